//! The distribution of the parameters over the pixels of a plane, in the form in which it is learned.
//!
//! Few photons tell of little but one combination of the parameters, the **index** `ξ`. Its range is cut into
//! **states**, which may have any probabilities. The other coordinates are **nuisances**: each has a logistic
//! distribution about a mean that is linear in `ξ`, and the background's depends on the pixel's brightness.

use super::{MAX_COMPONENTS, MAX_DECAYS, Parameters, Prior, Quantity, Span};

pub(crate) const STATES: usize = 64;

/// Classes of brightness are half an octave wide, from a sixteenth of an expected photon to 10⁷.
pub(crate) const CLASSES: usize = 56;
const DIMMEST: f64 = 1.0 / 16.0;

pub(crate) const MAX_COORDINATES: usize = MAX_COMPONENTS - 1 + MAX_DECAYS;

/// A number for each coordinate, and zeros after the last.
pub(crate) type Vector = [f64; MAX_COORDINATES];

/// A logistic distribution's scale for each unit of its standard deviation: `√3/π`.
pub(crate) const LOGISTIC_SCALE: f64 = 0.551_328_895_4;

pub(crate) fn class_of(photons: f64) -> usize {
    ((2.0 * (photons / DIMMEST).log2()).round() as usize).min(CLASSES - 1)
}

pub(crate) fn class_photons(class: usize) -> f64 {
    DIMMEST * (class as f64 / 2.0).exp2()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Coordinate {
    /// A component's share of the photons that are not background. The longest decay has what the others leave.
    Share(usize),
    LogLifetime(usize),
    Background,
}

/// A model's free parameters, in terms that an image's brightness leaves alone. The first leads the index.
#[derive(Clone, Debug)]
pub(crate) struct Coordinates {
    pub prior: Prior,
    pub list: Vec<Coordinate>,
}

impl Coordinates {
    pub(crate) fn new(prior: &Prior) -> Self {
        let shares = (0..prior.background()).filter(|&component| component + 1 != prior.decays());
        let shares = Vec::from_iter(shares.map(Coordinate::Share));
        let lifetimes =
            Vec::from_iter(prior.free_lifetimes().into_iter().map(Coordinate::LogLifetime));
        let mut list =
            if prior.has_short() { [shares, lifetimes] } else { [lifetimes, shares] }.concat();
        list.extend(prior.f_background.is_free().then_some(Coordinate::Background));
        Self { prior: *prior, list }
    }

    pub(crate) fn len(&self) -> usize {
        self.list.len()
    }

    /// The background's place, if it is a nuisance.
    pub(crate) fn background(&self) -> Option<usize> {
        self.list
            .iter()
            .position(|&coordinate| coordinate == Coordinate::Background)
            .filter(|&place| place > 0)
    }

    /// After the quantity that it stands for: `share_short`, `log_tau`, `f_background`.
    pub(crate) fn name(&self, place: usize) -> String {
        let (component, is_lifetime) = match self.list[place] {
            Coordinate::Share(component) => (component, false),
            Coordinate::LogLifetime(decay) => (decay, true),
            Coordinate::Background => return Quantity::FBackground.name().into(),
        };
        let is_its = |quantity: &Quantity| {
            quantity.component(&self.prior) == Some(component)
                && quantity.is_lifetime() == is_lifetime
        };
        let name = Quantity::ALL.into_iter().find(is_its).map_or("", Quantity::name);
        if is_lifetime { format!("log_{name}") } else { name.replacen("f_", "share_", 1) }
    }

    pub(crate) fn range(&self, place: usize) -> Span {
        match self.list[place] {
            Coordinate::Share(_) => Span::UNIT,
            Coordinate::LogLifetime(decay) => self.prior.lifetime(decay).ln(),
            Coordinate::Background => self.prior.f_background,
        }
    }

    pub(crate) fn of(&self, at: &Parameters) -> Vector {
        let (background, mut values) = (at.fractions[self.prior.background()], Vector::default());
        for (place, coordinate) in self.list.iter().enumerate() {
            values[place] = match *coordinate {
                Coordinate::Share(component) => {
                    at.fractions[component] / (1.0 - background).max(1e-9)
                }
                Coordinate::LogLifetime(decay) => at.tau_ns[decay].ln(),
                Coordinate::Background => background,
            };
        }
        self.nearest(values)
    }

    /// A point within every range and the simplex, which is the given one if that is.
    pub(crate) fn nearest(&self, mut values: Vector) -> Vector {
        let mut left = 1.0;
        for (place, coordinate) in self.list.iter().enumerate() {
            values[place] = self.range(place).clamp(values[place]);
            if let Coordinate::Share(_) = coordinate {
                values[place] = values[place].min(left);
                left -= values[place];
            }
        }
        values
    }

    pub(crate) fn parameters(&self, values: &Vector) -> Parameters {
        let (prior, mut at) = (&self.prior, self.prior.corner());
        at.fractions[..prior.background()].fill(0.0);
        at.fractions[prior.decays() - 1] = 1.0;
        for (coordinate, &value) in self.list.iter().zip(values) {
            match *coordinate {
                Coordinate::Share(component) => {
                    at.fractions[component] = value;
                    at.fractions[prior.decays() - 1] -= value;
                }
                Coordinate::LogLifetime(decay) => at.tau_ns[decay] = value.exp(),
                Coordinate::Background => at.fractions[prior.background()] = value,
            }
        }
        let signal = 1.0 - at.fractions[prior.background()];
        at.fractions[..prior.background()].iter_mut().for_each(|share| *share *= signal);
        at
    }
}

/// The nuisances of one class of brightness. The first entries, being the index's, are zero.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Nuisances {
    /// At the origin's index.
    pub mean: Vector,
    pub sd: Vector,
}

#[derive(Clone, Debug)]
pub(crate) struct Population {
    pub coordinates: Coordinates,
    /// The pooled decay's coordinates.
    pub origin: Vector,
    /// The index is the first coordinate plus `shear·(coordinates − origin)`.
    pub shear: Vector,
    /// How the nuisances' means change with the index.
    pub slope: Vector,
    pub classes: [Nuisances; CLASSES],
    /// Of the states. Within one, the index is uniform.
    pub edges: [f64; STATES + 1],
    pub probabilities: [f32; STATES],
}

impl Population {
    /// The index at a **position**, which runs from 0 to [`STATES`] and is whole at the states' edges.
    pub(crate) fn index_at(&self, position: f64) -> f64 {
        let state = (position as usize).min(STATES - 1);
        self.edges[state] + (position - state as f64) * self.width(state)
    }

    pub(crate) fn state_of(&self, index: f64) -> usize {
        self.edges[1..STATES].partition_point(|&edge| edge <= index)
    }

    pub(crate) fn width(&self, state: usize) -> f64 {
        self.edges[state + 1] - self.edges[state]
    }

    pub(crate) fn middle(&self, state: usize) -> f64 {
        self.edges[state] + self.width(state) / 2.0
    }

    /// A nuisance's mean, within its range.
    pub(crate) fn mean(&self, class: usize, place: usize, index: f64) -> f64 {
        let mean = self.classes[class].mean[place] + self.slope[place] * (index - self.origin[0]);
        self.coordinates.range(place).clamp(mean)
    }

    /// The coordinates of an **offset**: the index, and then each nuisance's distance from its mean.
    pub(crate) fn locate(&self, class: usize, offset: &Vector) -> Vector {
        let mut values = *offset;
        for place in 1..self.coordinates.len() {
            values[place] += self.mean(class, place, offset[0]);
            values[0] -= self.shear[place] * (values[place] - self.origin[place]);
        }
        values
    }

    /// The offsets that keep a nuisance within its range.
    pub(crate) fn room(&self, class: usize, place: usize, index: f64) -> Span {
        let (range, mean) = (self.coordinates.range(place), self.mean(class, place, index));
        Span::new(range.low - mean, range.high - mean)
    }

    /// The density of a nuisance's offset. A logistic distribution is like a normal one, with tails that leave room
    /// for odd pixels; it is cut to the range.
    pub(crate) fn density(&self, class: usize, place: usize, index: f64, offset: f64) -> f64 {
        let (scale, room) =
            (LOGISTIC_SCALE * self.classes[class].sd[place], self.room(class, place, index));
        let below = |offset: f64| (1.0 + (-offset / scale).exp()).recip();
        below(offset) * below(-offset) / (scale * (below(room.high) - below(room.low)))
    }

    /// The parameters at an offset; `None` if the model does not allow them.
    pub(crate) fn parameters(&self, class: usize, offset: &Vector) -> Option<Parameters> {
        let values = self.locate(class, offset);
        let nearest = self.coordinates.nearest(values);
        let at = self.coordinates.parameters(&nearest);
        // The margin is for rounding.
        let is_inside =
            values.iter().zip(nearest).all(|(value, nearest)| (value - nearest).abs() < 1e-9);
        (is_inside && at.tau_ns[..self.coordinates.prior.decays()].is_sorted()).then_some(at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinates_lead_back_to_their_parameters() {
        let prior = Prior::two(Span::new(0.1, 1.0), Span::fixed(2.8), Span::UNIT).unwrap();
        let at = Parameters { fractions: [0.3, 0.5, 0.2, 0.0, 0.0], tau_ns: [0.6, 2.8, 0.0] };
        let coordinates = Coordinates::new(&prior);
        let (values, want) = (coordinates.of(&at), [0.375, 0.6f64.ln(), 0.2]);
        assert!(values.iter().zip(want).all(|(got, want)| (got - want).abs() < 1e-12));
        let back = coordinates.parameters(&values);
        assert!(
            back.fractions.iter().zip(at.fractions).all(|(got, want)| (got - want).abs() < 1e-12)
        );
        assert!((back.tau_ns[0] - 0.6).abs() < 1e-12);
    }
}
