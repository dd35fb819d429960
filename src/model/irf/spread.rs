//! The response of a sum of histograms whose IRFs have different shifts.

use super::peak;
use crate::model::Response;

/// A shift between two bins of a response is shared between them, which widens the pulse. With so many bins to
/// its FWHM, that adds under 0.1% to the width.
const BINS_IN_FWHM: usize = 48;
const MAX_BINS: usize = 1 << 15;

/// Shifts in ns, each with its share of the signal. It is empty for an IRF that stands still.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Spread(Vec<(f64, f64)>);

impl Spread {
    /// From shifts with weights on any scale.
    pub(crate) fn new(weighted: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut shifts = Vec::from_iter(weighted.filter(|&(_, weight)| weight > 0.0));
        let total: f64 = shifts.iter().map(|(_, weight)| weight).sum();
        shifts.iter_mut().for_each(|(_, weight)| *weight /= total);
        Self(shifts)
    }

    pub(crate) fn mean_ns(&self) -> f64 {
        self.0.iter().map(|(shift, share)| shift * share).sum()
    }

    pub(crate) fn moves(&self) -> bool {
        self.0.iter().any(|&(shift, _)| shift != self.0[0].0)
    }

    /// The mixture of the shifted copies of a response. `bin_width_ns` is the data's.
    pub(crate) fn apply(&self, response: Response, bin_width_ns: f64) -> Response {
        if !self.moves() {
            let start_ns = response.start_ns + self.0.first().map_or(0.0, |&(shift, _)| shift);
            return Response { start_ns, ..response };
        }
        let half = response.weights[peak(&response.weights)] / 2.0;
        let high = response.weights.iter().filter(|&&weight| weight >= half).count();
        let parts = BINS_IN_FWHM.div_ceil(high).min(MAX_BINS / response.weights.len()).max(1);
        let fine = response.weights.iter().flat_map(|&weight| std::iter::repeat_n(weight, parts));
        let (fine, oversampling) = (Vec::from_iter(fine), response.oversampling * parts);
        let (width_ns, mean_ns) = (bin_width_ns / oversampling as f64, self.mean_ns());

        let places = || self.0.iter().map(|&(shift, share)| ((shift - mean_ns) / width_ns, share));
        let first = places().map(|(place, _)| place).fold(0.0, f64::min).floor();
        let mut taps = Vec::new();
        for (place, share) in places() {
            let (tap, beyond) = ((place - first) as usize, (place - first).fract());
            taps.resize(taps.len().max(tap + 2), 0.0);
            taps[tap] += share * (1.0 - beyond);
            taps[tap + 1] += share * beyond;
        }
        let mut mixed = vec![0.0; fine.len() + taps.len() - 1];
        for (tap, share) in taps.into_iter().enumerate().filter(|&(_, share)| share > 0.0) {
            mixed[tap..].iter_mut().zip(&fine).for_each(|(sum, weight)| *sum += share * weight);
        }
        Response::new(&mixed, oversampling, response.start_ns + mean_ns + first * width_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{TimeBase, template};

    #[test]
    fn its_template_is_the_sum_of_the_shifted_ones() {
        let time = TimeBase { bins: 64, bin_width_ns: 0.2, period_ns: 12.5 };
        let response = Response::new(&[1.0, 6.0, 3.0, 0.5], 1, 0.9);
        let shifts = [(-0.13, 0.2), (0.021, 0.5), (0.37, 0.3)];
        let mixed = Spread::new(shifts.into_iter()).apply(response.clone(), time.bin_width_ns);
        let parts = shifts.map(|(shift, _)| template(&time, &response.shifted(shift), 0.5));
        for (bin, got) in template(&time, &mixed, 0.5).into_iter().enumerate() {
            let want: f64 = (0..3).map(|k| shifts[k].1 * parts[k][bin]).sum();
            assert!((got - want).abs() < 5e-5, "{bin}: {got} {want}");
        }
    }
}
