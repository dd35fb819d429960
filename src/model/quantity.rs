//! The one table of the quantities that a result reports.

use std::ops::{Add, Div, Mul, Sub};

use super::{Component, MAX_DECAYS, Parameters, Prior, Span};

/// A component, by the part that it plays in a model.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// The first and the last of several decays.
    Short,
    Long,
    /// The second of three.
    Middle,
    /// The decay of a model that has one.
    Only,
    Scatter,
    BackgroundDecay,
    Background,
}

/// How a quantity follows from the parameters. `A` is a decay's amplitude.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Formula {
    Fraction(Role),
    Lifetime(Role),
    /// `A / Σ A`
    AmplitudeShare(Role),
    /// `Σ A·τⁿ / Σ A·τⁿ⁻¹`
    MeanLifetime(u8),
    /// `1 − τ_short/τ_long`
    Quenching,
}

use Formula::{AmplitudeShare, Fraction, Lifetime, MeanLifetime, Quenching};
use Role::{Background, BackgroundDecay, Long, Middle, Only, Scatter, Short};

macro_rules! quantities {
    ($($quantity:ident, $name:literal, $description:literal, $formula:expr;)*) => {
        /// Something that has a posterior. The order of the variants is no part of the API.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Quantity { $(#[doc = concat!("`", $name, "`: the ", $description, ".")] $quantity),* }

        impl Quantity {
            pub(crate) const ALL: [Self; TABLE.len()] = [$(Self::$quantity),*];
        }

        const TABLE: &[(&str, &str, Formula)] = &[$(($name, $description, $formula)),*];
    };
}

quantities! {
    FShort, "f_short", "photon fraction of the short lifetime", Fraction(Short);
    FMiddle, "f_middle", "photon fraction of the middle lifetime", Fraction(Middle);
    FLong, "f_long", "photon fraction of the long lifetime", Fraction(Long);
    FScatter, "f_scatter", "photon fraction of scattered light", Fraction(Scatter);
    FBackgroundDecay, "f_background_decay", "photon fraction of the measured background decay", Fraction(BackgroundDecay);
    FBackground, "f_background", "photon fraction of the background", Fraction(Background);
    TauShort, "tau_short", "short lifetime", Lifetime(Short);
    TauMiddle, "tau_middle", "middle lifetime", Lifetime(Middle);
    TauLong, "tau_long", "long lifetime", Lifetime(Long);
    Tau, "tau", "lifetime", Lifetime(Only);
    AShort, "a_short", "amplitude fraction of the short lifetime", AmplitudeShare(Short);
    AMiddle, "a_middle", "amplitude fraction of the middle lifetime", AmplitudeShare(Middle);
    TauMean, "tau_mean", "amplitude-weighted mean lifetime", MeanLifetime(1);
    FretEfficiency, "fret_efficiency", "FRET efficiency", Quenching;
    TauIntensity, "tau_intensity", "intensity-weighted mean lifetime", MeanLifetime(2);
}

/// A number, or a vector of them.
pub(crate) trait Arithmetic:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
}

impl<T: Copy + Add<Output = T> + Sub<Output = T> + Mul<Output = T> + Div<Output = T>> Arithmetic
    for T
{
}

/// What the quantities are computed from.
#[derive(Clone, Copy)]
pub(crate) struct Point<T> {
    pub parameters: Parameters<T>,
    /// Of the decays, on any common scale. They are not all zero.
    pub amplitudes: [T; MAX_DECAYS],
}

impl Point<f64> {
    /// `per_photon` is each decay's [amplitude for a photon](super::Template::amplitude).
    pub(crate) fn new(parameters: Parameters, per_photon: &[f64]) -> Self {
        let mut amplitudes = [0.0; MAX_DECAYS];
        for (k, per_photon) in per_photon.iter().enumerate() {
            // Pure background has no amplitudes; the shares are then those of equal fractions.
            amplitudes[k] = parameters.fractions[k].max(1e-300) * per_photon;
        }
        Self { parameters, amplitudes }
    }
}

impl Role {
    #[inline(always)]
    fn component(self, prior: &Prior) -> usize {
        match self {
            Short | Only => 0,
            Middle => 1,
            Long => prior.decays() - 1,
            Scatter | BackgroundDecay => {
                prior.decays() + usize::from(prior.shapes().first() != self.shape().as_ref())
            }
            Background => prior.background(),
        }
    }

    #[inline(always)]
    fn shape(self) -> Option<Component> {
        match self {
            Scatter => Some(Component::Scatter),
            BackgroundDecay => Some(Component::BackgroundDecay),
            _ => None,
        }
    }

    fn exists(self, prior: &Prior) -> bool {
        match self {
            Short | Long => prior.has_short(),
            Middle => prior.middle().is_some(),
            Only => !prior.has_short(),
            Scatter | BackgroundDecay => {
                prior.shapes().iter().any(|&shape| Some(shape) == self.shape())
            }
            Background => true,
        }
    }
}

impl Quantity {
    /// Its name in a result, such as `tau_mean`.
    pub fn name(self) -> &'static str {
        TABLE[self as usize].0
    }

    pub(crate) fn description(self) -> &'static str {
        TABLE[self as usize].1
    }

    #[inline(always)]
    fn formula(self) -> Formula {
        TABLE[self as usize].2
    }

    /// `ns`, or `1` for a fraction.
    pub fn unit(self) -> &'static str {
        if matches!(self.formula(), Lifetime(_) | MeanLifetime(_)) { "ns" } else { "1" }
    }

    /// Whether it is a lifetime whose range a flag sets.
    pub(crate) fn is_lifetime(self) -> bool {
        matches!(self.formula(), Lifetime(_))
    }

    /// Whether the fractions have no part in it.
    pub(crate) fn is_of_lifetimes_alone(self) -> bool {
        matches!(self.formula(), Lifetime(_) | Quenching)
    }

    pub(crate) fn is_derived(self) -> bool {
        !matches!(self.formula(), Fraction(_) | Lifetime(_))
    }

    /// Whether a model has it, be it constant.
    pub(crate) fn exists(self, prior: &Prior) -> bool {
        match self.formula() {
            Fraction(role) | Lifetime(role) | AmplitudeShare(role) => role.exists(prior),
            // It does not follow from the mean lifetimes of a donor's populations.
            MeanLifetime(2) if prior.has_donor => false,
            MeanLifetime(_) | Quenching => prior.has_short(),
        }
    }

    /// The place among a model's components of the one that it is the fraction or the lifetime of.
    pub(crate) fn component(self, prior: &Prior) -> Option<usize> {
        match self.formula() {
            Fraction(role) | Lifetime(role) if role.exists(prior) => Some(role.component(prior)),
            _ => None,
        }
    }

    /// The values that it can take.
    pub(crate) fn support(self, prior: &Prior) -> Span {
        let (short, long) = (prior.short(), prior.long());
        match self.formula() {
            Fraction(Background) => prior.f_background,
            Fraction(_) => Span::new(0.0, 1.0 - prior.f_background.low),
            Lifetime(role) => prior.lifetime(role.component(prior)),
            AmplitudeShare(_) => Span::UNIT,
            MeanLifetime(_) => Span::new(short.low, long.high),
            Quenching => {
                Span::new((1.0 - short.high / long.low).max(0.0), 1.0 - short.low / long.high)
            }
        }
    }

    #[inline(always)]
    pub(crate) fn value<T: Arithmetic>(self, prior: &Prior, point: &Point<T>) -> T {
        let (Parameters { fractions, tau_ns }, decays) = (&point.parameters, prior.decays());
        match self.formula() {
            Fraction(role) => fractions[role.component(prior)],
            Lifetime(role) => tau_ns[role.component(prior)],
            AmplitudeShare(role) => {
                point.amplitudes[role.component(prior)] / moment(point, decays, 0)
            }
            MeanLifetime(n) => moment(point, decays, n) / moment(point, decays, n - 1),
            Quenching => (tau_ns[decays - 1] - tau_ns[0]) / tau_ns[decays - 1],
        }
    }
}

/// `Σ A·τⁿ`
#[inline(always)]
fn moment<T: Arithmetic>(point: &Point<T>, decays: usize, n: u8) -> T {
    let mut sum = point.amplitudes[0];
    for k in 0..decays {
        let mut term = point.amplitudes[k];
        for _ in 0..n {
            term = term * point.parameters.tau_ns[k];
        }
        sum = if k == 0 { term } else { sum + term };
    }
    sum
}

impl Prior {
    /// The quantities that are not constant.
    pub(crate) fn quantities(&self) -> Vec<Quantity> {
        let varies =
            |quantity: &Quantity| quantity.exists(self) && quantity.support(self).is_free();
        Quantity::ALL.into_iter().filter(varies).collect()
    }

    /// The quantity that a map of this model is made for: `f_short`, or else `tau`.
    pub(crate) fn leading(&self) -> Quantity {
        let quantities = self.quantities();
        if quantities.contains(&Quantity::Tau) { Quantity::Tau } else { quantities[0] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn constants_are_not_reported() {
        let names =
            |prior: Prior| -> Vec<_> { prior.quantities().iter().map(|q| q.name()).collect() };
        let fixed = Prior::two(Span::fixed(0.6), Span::fixed(2.8), Span::fixed(0.1)).unwrap();
        assert_eq!(names(fixed), ["f_short", "f_long", "a_short", "tau_mean", "tau_intensity"]);
        let one = Prior::one(Span::new(1.0, 2.0), Span::UNIT);
        assert_eq!(names(one), ["f_background", "tau"]);
    }

    #[test]
    fn derived_quantities_follow_their_definitions() {
        let prior = Prior::two(Span::fixed(0.5), Span::fixed(2.0), Span::UNIT).unwrap();
        let at = Parameters { fractions: [0.2, 0.6, 0.2, 0.0, 0.0], tau_ns: [0.5, 2.0, 0.0] };
        // The amplitudes are 0.4 and 0.3.
        let point = Point::new(at, &[2.0, 0.5]);
        for (quantity, want) in [
            (Quantity::AShort, 4.0 / 7.0),
            (Quantity::TauMean, 0.8 / 0.7),
            (Quantity::TauIntensity, 1.3 / 0.8),
            (Quantity::FretEfficiency, 0.75),
        ] {
            assert!((quantity.value(&prior, &point) - want).abs() < 1e-12, "{quantity:?}");
        }
    }
}
