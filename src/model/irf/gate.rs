//! The floor under a gate that is open for much of the period.

use super::{excess, mean, noise_variance};

/// A response that is above half its peak for this share of the period is a wide gate. The floor of a
/// pulse is first guessed from the quieter half of the curve, which beyond this may lie in the gate.
const WIDE: f64 = 0.35;

/// The gate must shut to this share of its peak. A weak pulse on a high floor does not.
const SHUT: f64 = 0.4;

/// A wide gate without its floor, and the floor per bin. `None` for any other response.
///
/// The floor is the mean of the middle half of the longest stretch in which the gate is shut. If that
/// is not flat, the gate never quite shuts, and has no floor to find.
pub(super) fn remove_floor(values: &[f64], period_bins: f64) -> Option<(Vec<f64>, f64)> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    // The highest bin of a noisy gate lies about three standard deviations above its top. The upper
    // quartile of the differences between neighbours is 1.63 of those.
    let mut steps: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    steps.sort_by(f64::total_cmp);
    let (highest, noise) = (*sorted.last()?, steps.get(3 * steps.len() / 4)? / 1.63);
    let top = (highest - 3.0 * noise).max(0.7 * highest);
    let is_open = |value: &f64| 2.0 * value >= top;
    let open = values.iter().filter(|value| is_open(value)).count();
    // A pulse on a floor of over half its height is all open too, but stands far above its median.
    let plateau = sorted[sorted.len() - open.div_ceil(2).max(1)];
    if (open as f64) < WIDE * period_bins || plateau < 0.7 * top || sorted[0] > SHUT * top {
        return None;
    }
    // The shut stretch may run over the end of the record, and on at its start.
    let first_open = values.iter().position(is_open)?;
    let turned = [&values[first_open..], &values[..first_open]].concat();
    let shut = turned.split(is_open).max_by_key(|stretch| stretch.len())?;
    let margin = (shut.len() + 1) / 4;
    let quiet = &shut[margin..shut.len() - margin];
    let (floor, variance) = (mean(quiet), noise_variance(quiet));
    let scatter = mean(&quiet.iter().map(|value| (value - floor).powi(2)).collect::<Vec<_>>());
    Some(if quiet.len() >= 2 && scatter <= 2.0 * variance + (0.003 * top).powi(2) {
        (excess(values, floor, variance.sqrt().max(1e-9 * top), 0.0), floor)
    } else {
        (values.iter().map(|value| value.max(0.0)).collect(), 0.0)
    })
}
