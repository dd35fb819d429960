//! The pulses in a pooled decay, of which interleaved excitation makes several a period.

use std::ops::Range;

use crate::model::irf;

/// A pulse raises the decay by this factor, and by this many standard deviations. Uneven bins stay
/// well under the first, and the noise of thousands of bins under the second.
const FACTOR: f64 = 1.5;
const DEVIATIONS: f64 = 6.0;

/// An earlier pulse's decay that changes by less than this share of the peak passes for background.
const TRIFLE: f64 = 1e-3;

/// The rise of each pulse, from its foot to its top.
pub(super) fn rises(decay: &[f64]) -> Vec<Range<usize>> {
    let live = irf::occupied(decay);
    let half = (live.len() / 256).max(1);
    let level = irf::smooth(&decay[live.clone()], half);
    let exceeds = |high: usize, low: usize| {
        // The square root of a Poisson count has the variance 1/4.
        let gap = (level[high].sqrt() - level[low].sqrt()) * (2.0 * (2 * half + 1) as f64).sqrt();
        level[high] > FACTOR * level[low] && gap > DEVIATIONS
    };
    let (mut rises, mut low, mut top) = (Vec::new(), 0, None);
    for bin in 0..=level.len() {
        match top {
            Some(high) if bin == level.len() || exceeds(high, bin) => {
                let ground = level[low] + 0.05 * (level[high] - level[low]);
                let foot = (low..high).rfind(|&bin| level[bin] <= ground).unwrap_or(low);
                rises.push(live.start + foot..live.start + high);
                (low, top) = (bin, None);
            }
            Some(high) if level[bin] > level[high] => top = Some(bin),
            None if bin < level.len() && level[bin] < level[low] => low = bin,
            None if bin < level.len() && exceeds(bin, low) => top = Some(bin),
            _ => {}
        }
    }
    rises
}

/// Whether the decay of the pulse before `rise` is still falling when that one comes, and `expected`
/// does not account for that. The last two fifths of the gap between the pulses are compared.
pub(super) fn overlaps_earlier(
    rises: &[Range<usize>],
    rise: &Range<usize>,
    [decay, expected]: [&[f64]; 2],
) -> bool {
    rises.iter().rfind(|earlier| earlier.end < rise.start).is_some_and(|earlier| {
        let length = (rise.start - earlier.end) / 5;
        let fifths = |values: &[f64]| {
            [1, 2].map(|back| values[rise.start - back * length..][..length].iter().sum::<f64>())
        };
        let ([last, before], [fitted_last, fitted_before]) = (fifths(decay), fifths(expected));
        let fall = before - last;
        fall > DEVIATIONS * (before + last).sqrt()
            && fall > TRIFLE * decay[rise.end] * length as f64
            && fall > 4.0 * (fitted_before - fitted_last)
    })
}

/// The pulse that a window shows: the highest that peaks within it, or else the last before it.
pub(super) fn of_window(
    rises: &[Range<usize>],
    decay: &[f64],
    window: &Range<usize>,
) -> Option<Range<usize>> {
    let within = rises.iter().filter(|rise| window.start < rise.end && rise.end < window.end);
    let highest = within.max_by(|a, b| decay[a.end].total_cmp(&decay[b.end]));
    highest.or_else(|| rises.iter().rfind(|rise| rise.end <= window.start)).cloned()
}
