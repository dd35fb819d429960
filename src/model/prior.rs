//! The components of a model, its parameters, and their prior.

pub(crate) const MAX_COMPONENTS: usize = 5;
pub(crate) const MAX_DECAYS: usize = 3;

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

/// One source of photons.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Component {
    /// An exponential decay, with the range of its lifetime in ns.
    Decay(Span),
    /// Light that comes with no delay, and so has the shape of the IRF.
    Scatter,
    /// A [measured shape](super::Controls::background_decay).
    BackgroundDecay,
    /// The background, which is the same in every bin.
    Flat,
}

/// One point of parameter space. Both lists follow [`Prior::components`], and end in zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Parameters<T = f64> {
    /// Shares of the window's photons. They sum to 1.
    pub fractions: [T; MAX_COMPONENTS],
    pub tau_ns: [T; MAX_DECAYS],
}

impl<T: Copy> Parameters<T> {
    pub(crate) fn map<U>(&self, convert: impl Fn(T) -> U) -> Parameters<U> {
        Parameters { fractions: self.fractions.map(&convert), tau_ns: self.tau_ns.map(&convert) }
    }
}

/// A list of components, with a density that is uniform on the simplex of their fractions and on the
/// ranges of their lifetimes, as long as those ascend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Prior {
    components: [Component; MAX_COMPONENTS],
    count: usize,
    decays: usize,
    pub f_background: Span,
    /// Whether each decay is a [donor](super::Donor) of several states, whose lifetime is their mean.
    pub has_donor: bool,
}

impl Prior {
    /// `signal` is the decays, shortest first, and then any fixed shapes; the background is added.
    /// The ranges are trimmed to the values that their order leaves possible. `None` if it leaves none, or if
    /// the components are too many.
    pub(crate) fn new(signal: &[Component], f_background: Span) -> Option<Self> {
        if signal.len() >= MAX_COMPONENTS {
            return None;
        }
        let range = |component: &Component| match component {
            Component::Decay(range) => Some(*range),
            _ => None,
        };
        let ranges: Vec<Span> = signal.iter().map_while(range).collect();
        let mut components = [Component::Flat; MAX_COMPONENTS];
        components[..signal.len()].copy_from_slice(signal);
        for (k, range) in ranges.iter().enumerate() {
            let low = ranges[..k].iter().map(|range| range.low).fold(0.0, f64::max);
            let high = ranges[k + 1..].iter().map(|range| range.high).fold(f64::MAX, f64::min);
            if low >= range.high || high <= range.low {
                return None;
            }
            components[k] = Component::Decay(Span::new(range.low.max(low), range.high.min(high)));
        }
        let (count, decays) = (signal.len() + 1, ranges.len());
        Some(Self { components, count, decays, f_background, has_donor: false })
    }

    /// The same with other decays, shortest first. The fixed shapes stay.
    pub(crate) fn with_lifetimes(&self, ranges: &[Span]) -> Option<Self> {
        let decays = ranges.iter().map(|&range| Component::Decay(range));
        let signal = Vec::from_iter(decays.chain(self.shapes().iter().copied()));
        Some(Self { has_donor: self.has_donor, ..Self::new(&signal, self.f_background)? })
    }

    /// The same with a single decay.
    pub(crate) fn with_one_lifetime(&self, range: Span) -> Self {
        self.with_lifetimes(&[range]).expect("one lifetime is in order, and adds no component")
    }

    /// The same with one more fixed shape, if there is room for it.
    pub(crate) fn with_shape(&self, shape: Component) -> Option<Self> {
        let signal = [&self.components[..self.background()], &[shape]].concat();
        Some(Self { has_donor: self.has_donor, ..Self::new(&signal, self.f_background)? })
    }

    pub(crate) fn two(short: Span, long: Span, f_background: Span) -> Option<Self> {
        Self::new(&[Component::Decay(short), Component::Decay(long)], f_background)
    }

    pub(crate) fn one(tau: Span, f_background: Span) -> Self {
        let mut components = [Component::Flat; MAX_COMPONENTS];
        components[0] = Component::Decay(tau);
        Self { components, count: 2, decays: 1, f_background, has_donor: false }
    }

    /// The decays come first, and the background last.
    pub(crate) fn components(&self) -> &[Component] {
        &self.components[..self.count]
    }

    /// The components that are neither a decay nor the background.
    pub(crate) fn shapes(&self) -> &[Component] {
        &self.components[self.decays..self.background()]
    }

    /// How many of the components are decays.
    pub(crate) fn decays(&self) -> usize {
        self.decays
    }

    /// The background's place among the components.
    pub(crate) fn background(&self) -> usize {
        self.count - 1
    }

    pub(crate) fn lifetime(&self, decay: usize) -> Span {
        match self.components[decay] {
            Component::Decay(range) => range,
            _ => unreachable!("component {decay} is no decay"),
        }
    }

    pub(crate) fn has_short(&self) -> bool {
        self.decays > 1
    }

    pub(crate) fn short(&self) -> Span {
        self.lifetime(0)
    }

    pub(crate) fn middle(&self) -> Option<Span> {
        (self.decays > 2).then(|| self.lifetime(1))
    }

    /// The longest lifetime, or the only one.
    pub(crate) fn long(&self) -> Span {
        self.lifetime(self.decays - 1)
    }

    /// The decays whose lifetimes are free.
    pub(crate) fn free_lifetimes(&self) -> Vec<usize> {
        (0..self.decays).filter(|&decay| self.lifetime(decay).is_free()).collect()
    }

    /// The components whose fractions are free coordinates, the background first. The last component of
    /// the signal is not among them: it takes [the rest](Self::rest).
    pub(crate) fn free_fractions(&self) -> Vec<usize> {
        let background = self.f_background.is_free().then_some(self.background());
        background.into_iter().chain(0..self.rest()).collect()
    }

    /// The component whose fraction is what the others leave.
    pub(crate) fn rest(&self) -> usize {
        self.count - 2
    }

    /// The number of free parameters.
    pub(crate) fn dimensions(&self) -> usize {
        self.free_lifetimes().len() + self.free_fractions().len()
    }

    /// The prior's volume in its free coordinates: the reciprocal of its density.
    pub(crate) fn volume(&self) -> f64 {
        // Given the second lifetime, the first and the third are independent. The integrand is at most
        // quadratic between the ranges' ends, where Simpson's rule is exact.
        let second = self.decays.min(2) - 1;
        let room = |tau: f64| -> f64 {
            let beside = |decay: usize| match self.lifetime(decay) {
                range if !range.is_free() => 1.0,
                range if decay < second => range.clamp(tau) - range.low,
                range => range.high - range.clamp(tau),
            };
            (0..self.decays).filter(|&decay| decay != second).map(beside).product()
        };
        let range = self.lifetime(second);
        let ends = (0..self.decays).flat_map(|k| [self.lifetime(k).low, self.lifetime(k).high]);
        let mut ends: Vec<f64> = ends.map(|end| range.clamp(end)).collect();
        ends.sort_by(f64::total_cmp);
        let lifetimes = match range.is_free() {
            true => ends.windows(2).map(|ends| simpson(Span::new(ends[0], ends[1]), room)).sum(),
            false => room(range.low),
        };
        // At a background b, the n free fractions of the signal fill a simplex of volume (1 − b)ⁿ/n!.
        let n = self.rest() as i32;
        let simplex = |b: f64| (1.0 - b).powi(n) / f64::from((1..=n).product::<i32>());
        let range = self.f_background;
        lifetimes * if range.is_free() { simpson(range, simplex) } else { simplex(range.low) }
    }

    /// A draw from the prior, given a source of uniform numbers.
    pub(crate) fn sample(&self, mut uniform: impl FnMut() -> f64) -> Parameters {
        let mut draw = Parameters::default();
        loop {
            (0..self.decays).for_each(|k| draw.tau_ns[k] = self.lifetime(k).at(uniform()));
            if draw.tau_ns[..self.decays].is_sorted() {
                break;
            }
        }
        // The signal's total has a density in proportion to its simplex's volume.
        let power = (self.rest() + 1) as f64;
        let Span { low, high } = self.f_background;
        let powers = Span::new((1.0 - high).powf(power), (1.0 - low).powf(power));
        let mut left = powers.at(uniform()).powf(power.recip());
        draw.fractions[self.background()] = self.f_background.clamp(1.0 - left);
        for k in 0..self.rest() {
            draw.fractions[k] =
                left * (1.0 - (1.0 - uniform()).powf(1.0 / (self.rest() - k) as f64));
            left -= draw.fractions[k];
        }
        draw.fractions[self.rest()] = left;
        draw
    }

    pub(crate) fn allows(&self, at: &Parameters) -> bool {
        let within = |range: Span, value: f64| range.low <= value && value <= range.high;
        at.fractions.iter().all(|&fraction| fraction >= 0.0)
            && within(self.f_background, at.fractions[self.background()])
            && (0..self.decays).all(|k| within(self.lifetime(k), at.tau_ns[k]))
            && at.tau_ns[..self.decays].is_sorted()
    }

    /// Parameters with the longest lifetime at its low end, and no other signal.
    pub(crate) fn corner(&self) -> Parameters {
        let mut corner = Parameters::default();
        (0..self.decays).for_each(|k| corner.tau_ns[k] = self.lifetime(k).low);
        corner.fractions[self.background()] = self.f_background.low;
        corner.fractions[self.decays - 1] = 1.0 - self.f_background.low;
        corner
    }
}

fn simpson(range: Span, integrand: impl Fn(f64) -> f64) -> f64 {
    let [low, middle, high] = [0.0, 0.5, 1.0].map(|share| integrand(range.at(share)));
    range.length() * (low + 4.0 * middle + high) / 6.0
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
        let decay = Component::Decay(range);
        let prior = Prior::new(&[decay, decay, decay, Component::Scatter], Span::UNIT).unwrap();
        assert_eq!(prior.dimensions(), 7);
        assert!((prior.volume() - 8.0 / 6.0 / 24.0).abs() < 1e-12);
    }
}
