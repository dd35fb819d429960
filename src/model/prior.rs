//! Parameters, their prior, and the quantities that a result reports.

/// A closed range. Equal ends fix the parameter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    pub(crate) const UNIT: Self = Self::new(0.0, 1.0);

    pub(crate) const fn new(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    pub(crate) const fn fixed(value: f64) -> Self {
        Self::new(value, value)
    }

    pub(crate) fn is_free(self) -> bool {
        self.low < self.high
    }

    pub(crate) fn length(self) -> f64 {
        self.high - self.low
    }

    pub(crate) fn at(self, share: f64) -> f64 {
        self.low + share * self.length()
    }

    pub(crate) fn clamp(self, value: f64) -> f64 {
        value.max(self.low).min(self.high)
    }

    pub(crate) fn ln(self) -> Self {
        Self::new(self.low.ln(), self.high.ln())
    }
}

/// One point of parameter space. In the one-lifetime model the component is the long one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Parameters {
    pub f_short: f64,
    pub f_long: f64,
    pub f_background: f64,
    pub tau_short_ns: f64,
    pub tau_long_ns: f64,
}

/// Uniform on the triangle of fractions and on the lifetimes' ranges, with the short one shorter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prior {
    /// `None` in the one-lifetime model.
    pub tau_short_ns: Option<Span>,
    pub tau_long_ns: Span,
    pub f_background: Span,
}

impl Prior {
    /// Trims both ranges to the values that the order of the lifetimes leaves possible.
    /// `None` if it leaves none.
    pub(crate) fn two(short: Span, long: Span, f_background: Span) -> Option<Self> {
        (short.low < long.high).then_some(Self {
            tau_short_ns: Some(Span::new(short.low, short.high.min(long.high))),
            tau_long_ns: Span::new(long.low.max(short.low), long.high),
            f_background,
        })
    }

    pub(crate) fn one(tau: Span, f_background: Span) -> Self {
        Self { tau_short_ns: None, tau_long_ns: tau, f_background }
    }

    pub(crate) fn has_short(&self) -> bool {
        self.tau_short_ns.is_some()
    }

    /// The short range, or a placeholder that no photon uses in the one-lifetime model.
    pub(crate) fn short(&self) -> Span {
        self.tau_short_ns.unwrap_or(Span::fixed(self.tau_long_ns.low))
    }

    pub(crate) fn free_lifetimes(&self) -> usize {
        usize::from(self.short().is_free()) + usize::from(self.tau_long_ns.is_free())
    }

    /// The quantities that are not constant, in the order of [`Quantity::slot`].
    pub(crate) fn quantities(&self) -> Vec<Quantity> {
        let (two, long_free) = (self.has_short(), self.tau_long_ns.is_free());
        [
            (Quantity::FShort, two),
            (Quantity::FLong, two),
            (Quantity::FBackground, self.f_background.is_free()),
            (Quantity::TauShort, self.short().is_free()),
            (Quantity::TauLong, two && long_free),
            (Quantity::Tau, !two && long_free),
            (Quantity::AShort, two),
            (Quantity::TauMean, two),
            (Quantity::FretEfficiency, two && self.free_lifetimes() > 0),
        ]
        .into_iter()
        .filter_map(|(quantity, varies)| varies.then_some(quantity))
        .collect()
    }

    /// The values that a quantity can take.
    pub(crate) fn support(&self, quantity: Quantity) -> Span {
        let (short, long) = (self.short(), self.tau_long_ns);
        match quantity {
            Quantity::FShort | Quantity::FLong => Span::new(0.0, 1.0 - self.f_background.low),
            Quantity::FBackground => self.f_background,
            Quantity::TauShort => short,
            Quantity::TauLong | Quantity::Tau => long,
            Quantity::AShort => Span::UNIT,
            Quantity::TauMean => Span::new(short.low, long.high),
            Quantity::FretEfficiency => {
                Span::new((1.0 - short.high / long.low).max(0.0), 1.0 - short.low / long.high)
            }
        }
    }

    /// The prior's volume in its free coordinates among `f_short`, `f_background` and the lifetimes.
    /// At a fixed background, `f_short` runs over a length of `1 − f_background`.
    pub(crate) fn volume(&self) -> f64 {
        let measure = |span: Span| if span.is_free() { span.length() } else { 1.0 };
        let (short, long) = (self.short(), self.tau_long_ns);
        let overlap = (short.high - long.low).max(0.0);
        let lifetimes = measure(short) * measure(long) - overlap * overlap / 2.0;
        let signal = if self.has_short() { 1.0 - self.f_background.at(0.5) } else { 1.0 };
        lifetimes * signal * measure(self.f_background)
    }

    /// A draw from the prior, given a source of uniform numbers.
    pub(crate) fn sample(&self, mut uniform: impl FnMut() -> f64) -> Parameters {
        let (tau_short_ns, tau_long_ns) = loop {
            let pair = (self.short().at(uniform()), self.tau_long_ns.at(uniform()));
            if pair.0 <= pair.1 {
                break pair;
            }
        };
        let signal = Span::new(1.0 - self.f_background.high, 1.0 - self.f_background.low);
        let (signal, share) = if self.has_short() {
            let squares = Span::new(signal.low.powi(2), signal.high.powi(2));
            (squares.at(uniform()).sqrt(), uniform())
        } else {
            (signal.at(uniform()), 0.0)
        };
        Parameters {
            f_short: signal * share,
            f_long: signal * (1.0 - share),
            f_background: self.f_background.clamp(1.0 - signal),
            tau_short_ns,
            tau_long_ns,
        }
    }
}

/// Something that has a posterior.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quantity {
    FShort,
    FLong,
    FBackground,
    TauShort,
    TauLong,
    Tau,
    AShort,
    TauMean,
    FretEfficiency,
}

/// How many quantities a model can have: `tau` and `tau_long` share a slot.
pub(crate) const SLOTS: usize = 8;

impl Quantity {
    pub(crate) const ALL: [Self; 9] = [
        Self::FShort,
        Self::FLong,
        Self::FBackground,
        Self::TauShort,
        Self::TauLong,
        Self::Tau,
        Self::AShort,
        Self::TauMean,
        Self::FretEfficiency,
    ];

    /// Its place among the values of a grid point, on every backend.
    pub(crate) fn slot(self) -> usize {
        match self {
            Self::FShort => 0,
            Self::FLong => 1,
            Self::FBackground => 2,
            Self::TauShort => 3,
            Self::TauLong | Self::Tau => 4,
            Self::AShort => 5,
            Self::TauMean => 6,
            Self::FretEfficiency => 7,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::FShort => "f_short",
            Self::FLong => "f_long",
            Self::FBackground => "f_background",
            Self::TauShort => "tau_short",
            Self::TauLong => "tau_long",
            Self::Tau => "tau",
            Self::AShort => "a_short",
            Self::TauMean => "tau_mean",
            Self::FretEfficiency => "fret_efficiency",
        }
    }

    pub(crate) fn description(self) -> &'static str {
        match self {
            Self::FShort => "photon fraction of the short lifetime",
            Self::FLong => "photon fraction of the long lifetime",
            Self::FBackground => "photon fraction of the background",
            Self::TauShort => "short lifetime",
            Self::TauLong => "long lifetime",
            Self::Tau => "lifetime",
            Self::AShort => "amplitude fraction of the short lifetime",
            Self::TauMean => "amplitude-weighted mean lifetime",
            Self::FretEfficiency => "FRET efficiency",
        }
    }

    pub(crate) fn unit(self) -> &'static str {
        if self.is_lifetime() || self == Self::TauMean { "ns" } else { "1" }
    }

    /// Whether it is a lifetime whose range a flag sets.
    pub(crate) fn is_lifetime(self) -> bool {
        matches!(self, Self::TauShort | Self::TauLong | Self::Tau)
    }

    pub(crate) fn is_derived(self) -> bool {
        matches!(self, Self::AShort | Self::TauMean | Self::FretEfficiency)
    }
}

impl Parameters {
    /// Every quantity by slot, given the share of each component's photons that the window sees.
    pub(crate) fn values(&self, seen_short: f64, seen_long: f64) -> [f64; SLOTS] {
        let short = self.f_short * self.tau_long_ns * seen_long;
        let long = self.f_long * self.tau_short_ns * seen_short;
        let a_short = short / (short + long).max(f64::MIN_POSITIVE);
        [
            self.f_short,
            self.f_long,
            self.f_background,
            self.tau_short_ns,
            self.tau_long_ns,
            a_short,
            a_short * self.tau_short_ns + (1.0 - a_short) * self.tau_long_ns,
            1.0 - self.tau_short_ns / self.tau_long_ns,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_ranges_lose_the_unordered_corner() {
        let range = Span::new(1.0, 3.0);
        let prior = Prior::two(range, range, Span::UNIT).unwrap();
        assert!((prior.volume() - 2.0 * 0.5).abs() < 1e-12);
        let prior = Prior::two(range, Span::fixed(2.0), Span::fixed(0.25)).unwrap();
        assert!((prior.volume() - 0.75).abs() < 1e-12);
        assert_eq!(Prior::two(Span::fixed(3.0), range, Span::UNIT), None);
    }

    #[test]
    fn constants_are_not_reported() {
        let names =
            |prior: Prior| -> Vec<_> { prior.quantities().iter().map(|q| q.name()).collect() };
        let fixed = Prior::two(Span::fixed(0.6), Span::fixed(2.8), Span::fixed(0.1)).unwrap();
        assert_eq!(names(fixed), ["f_short", "f_long", "a_short", "tau_mean"]);
        let one = Prior::one(Span::new(1.0, 2.0), Span::UNIT);
        assert_eq!(names(one), ["f_background", "tau"]);
    }
}
