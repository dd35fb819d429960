//! The default window: the bins that the instrument really recorded.

use std::ops::Range;

use crate::model::TimeBase;

/// Empty bins at an end are dead if the fit of the rest expects more photons than this in them.
const MISSING_PHOTONS: f64 = 7.0;

/// A bin at an end is partly filled, or overfilled, if it is this far off in both senses.
const DEVIATIONS: f64 = 4.0;
const RELATIVE: f64 = 0.03;

/// Past the period, bins that hold this share of those a period earlier hold strays. Anything below
/// 0.4 is nearer to it, in likelihood, than to a true repetition.
const STRAY_SHARE: f64 = 0.1;

/// The log-likelihood ratio that tells strays from a repetition, and one end of them from another.
const STRAY_EVIDENCE: f64 = 3.0;

/// Where the record ends but for stray photons, such as those that follow a missed sync pulse.
///
/// A record that is truly longer than the period repeats itself. The strays start at the change point
/// of maximum likelihood, after which it no longer does; or at the period, if that is nearly as likely.
pub(super) fn end_before_strays(decay: &[f64], time: &TimeBase) -> usize {
    let period = time.period_ns / time.bin_width_ns;
    let whole = (period + 1e-3) as usize;
    let (mut ratio, mut best) = (0.0, (0.0, decay.len()));
    for bin in (whole..decay.len()).rev() {
        let earlier = decay[((bin as f64 + 0.5) % period) as usize];
        ratio += decay[bin] * STRAY_SHARE.ln() + (1.0 - STRAY_SHARE) * earlier;
        if ratio > best.0 {
            best = (ratio, bin);
        }
    }
    match best {
        (most, _) if most < STRAY_EVIDENCE => decay.len(),
        (most, _) if ratio > most - STRAY_EVIDENCE => whole,
        (_, bin) => bin,
    }
}

/// How many bins to drop from the start of `(observed, expected)` pairs.
fn unrecorded(bins: &[(f64, f64)]) -> usize {
    let empty = bins.iter().take_while(|bin| bin.0 == 0.0).count();
    let live = &bins[empty..];
    let reach = (live.len() / 24).max(3);
    // The fit may be off as a whole near an end, so bins are judged against their inner neighbours.
    let neighbours = live.get(reach..reach + reach.max(10)).unwrap_or_default();
    let (observed, expected) =
        neighbours.iter().fold((0.0, 0.0), |sum, bin| (sum.0 + bin.0, sum.1 + bin.1));
    let ratio = (observed + 1.0) / (expected + 1.0);
    let missing = ratio.min(1.0) * bins[..empty].iter().map(|bin| bin.1).sum::<f64>();
    if (empty > 0 && missing < MISSING_PHOTONS) || neighbours.is_empty() {
        return if missing < MISSING_PHOTONS { 0 } else { empty };
    }
    let residual = |&(observed, expected): &(f64, f64)| {
        2.0 * ((observed + 0.375).sqrt() - (ratio * expected + 0.375).sqrt())
    };
    let relative =
        |&(observed, expected): &(f64, f64)| observed / (ratio * expected).max(1e-9) - 1.0;
    let mean = |value: &dyn Fn(&(f64, f64)) -> f64| {
        neighbours.iter().map(value).sum::<f64>() / neighbours.len() as f64
    };
    // What the neighbours scatter by beyond their noise: uneven bins, or a fit that misses the rise.
    let roughness =
        mean(&|bin| relative(bin).powi(2) - 1.0 / (ratio * bin.1).max(1e-9)).max(0.0).sqrt();
    let is_off = |bin: &&(f64, f64)| {
        let noise = (1.0 + roughness * roughness * ratio * bin.1).sqrt();
        residual(bin).abs() > DEVIATIONS * noise && relative(bin).abs() > RELATIVE
    };
    empty + live[..reach].iter().take_while(is_off).count()
}

/// `expected` comes from a fit of the bins between the first photon and the last.
pub(super) fn recorded(observed: &[f64], expected: &[f64]) -> Range<usize> {
    let mut bins: Vec<_> = observed.iter().copied().zip(expected.iter().copied()).collect();
    let start = unrecorded(&bins);
    bins.reverse();
    start..bins.len() - unrecorded(&bins)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_dead_and_partial_bins_and_no_others() {
        let expected: Vec<f64> = (0..200).map(|i| 4000.0 * (-f64::from(i) / 80.0).exp()).collect();
        let mut observed = expected.clone();
        assert_eq!(recorded(&observed, &expected), 0..200);
        observed[..9].fill(0.0);
        observed[9] *= 0.8;
        observed[190..].fill(0.0);
        observed[189] *= 0.02;
        observed[188] *= 1.9;
        assert_eq!(recorded(&observed, &expected), 10..188);

        let faint: Vec<f64> = expected.iter().map(|count| count * 2e-4).collect();
        let sparse: Vec<f64> = (0..200).map(|i| f64::from(i % 4 == 3 && i < 170)).collect();
        assert_eq!(recorded(&sparse, &faint), 0..200);
    }
}
