//! One laser period of a longer curve.

use std::ops::Range;

use super::{cumulative, occupied, smooth};

/// A cut through a bin counts as the loss of this many such bins. So of two stretches that hold the
/// same photons but for their noise, the one that leaves its pulse whole is taken.
const CUT_PENALTY: f64 = 10.0;

/// The bins of one period, the last perhaps in part, or all of them if the photons span no more.
///
/// The templates repeat the IRF every period, so what it shows of the next pulse would count twice.
pub(crate) fn one_period(values: &[f64], period_bins: f64) -> Range<usize> {
    let (live, length) = (occupied(values), ((period_bins - 1e-6).ceil() as usize).max(1));
    if live.len() <= length {
        return 0..values.len();
    }
    let (sums, level) = (cumulative(values.iter().copied()), smooth(values, length / 256));
    let merit = |start: usize| {
        let last = start + length - 1;
        sums[last + 1] - sums[start] - CUT_PENALTY * level[start].max(level[last])
    };
    let starts = live.start..=live.end - length;
    let start = starts.max_by(|&a, &b| merit(a).total_cmp(&merit(b))).unwrap_or(live.start);
    start..start + length
}
