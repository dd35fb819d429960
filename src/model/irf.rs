//! Turning a recorded curve into an instrument response.

mod gate;
mod period;
mod spline;
mod spread;

use std::ops::Range;

pub(crate) use self::period::one_period;
pub(crate) use self::spline::{refine, sharpen};
pub(crate) use self::spread::Spread;
use super::{Response, TimeBase};

/// FWHM over standard deviation.
pub(crate) const FWHM_PER_SD: f64 = 2.354_820_045_030_949;

/// A Gaussian integrated over bins of `width`, and where the first of them starts.
pub(crate) fn gaussian(fwhm: f64, centre: f64, width: f64) -> (Vec<f64>, f64) {
    let sd = fwhm / FWHM_PER_SD;
    let half = (7.0 * sd / width).ceil() as i32;
    let beyond = |edge: f64| libm::erfc(edge * width / sd / std::f64::consts::SQRT_2) / 2.0;
    let share = |bin: i32| beyond(f64::from(bin.abs()) - 0.5) - beyond(f64::from(bin.abs()) + 0.5);
    ((-half..=half).map(share).collect(), centre - (f64::from(half) + 0.5) * width)
}

/// The same photons in bins `ratio` times as wide, each old bin taken as constant.
pub(crate) fn resample(values: &[f64], ratio: f64) -> Vec<f64> {
    let mut out = vec![0.0; ((values.len() as f64 / ratio - 1e-9).ceil() as usize).max(1)];
    for (bin, out) in out.iter_mut().enumerate() {
        let (from, to) = (bin as f64 * ratio, (bin + 1) as f64 * ratio);
        for (old, value) in values.iter().enumerate().take(to.ceil() as usize).skip(from as usize) {
            *out += value * (to.min(old as f64 + 1.0) - from.max(old as f64)).max(0.0);
        }
    }
    out
}

/// The share of a response that falls in each bin of the record, every pulse counted.
pub(crate) fn on_record(time: &TimeBase, response: &Response) -> Vec<f64> {
    let (step, period) =
        ((response.oversampling as f64).recip(), time.period_ns / time.bin_width_ns);
    let mut shares = vec![0.0; time.bins];
    for (index, weight) in response.weights.iter().enumerate() {
        let mut from = (response.start_ns / time.bin_width_ns + (index + 1) as f64 * step)
            .rem_euclid(period)
            - step;
        while from < time.bins as f64 {
            let first = ((from.floor() + 1.0 - from) / step).min(1.0);
            for (bin, share) in [(from.floor(), first), (from.floor() + 1.0, 1.0 - first)] {
                if let Some(sum) = shares.get_mut(bin as isize as usize) {
                    *sum += weight * share;
                }
            }
            from += period;
        }
    }
    shares
}

/// From the first value that is not zero to the last.
pub(crate) fn occupied(values: &[f64]) -> Range<usize> {
    let first = values.iter().position(|&value| value != 0.0).unwrap_or(0);
    first..values.iter().rposition(|&value| value != 0.0).map_or(first, |last| last + 1)
}

pub(crate) fn peak(values: &[f64]) -> usize {
    (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)
}

/// How many bins the values stay above half their peak, with the crossings found by interpolation.
fn width_at_half(values: &[f64]) -> f64 {
    let half = values[peak(values)] / 2.0;
    let above = |pair: &[f64]| {
        let (low, high) = (pair[0].min(pair[1]), pair[0].max(pair[1]));
        if low >= half { 1.0 } else { ((high - half) / (high - low)).max(0.0) }
    };
    [&[0.0], values, &[0.0]].concat().windows(2).map(above).sum()
}

/// The full width at half maximum, in bins, of the continuous pulse behind the values.
pub(crate) fn fwhm(values: &[f64]) -> f64 {
    let binned = width_at_half(values);
    // Beyond 8 bins, the bins add under half a percent.
    if binned > 8.0 { binned } else { width_at_half(&refine(values, 8)) / 8.0 }
}

/// Running means over `2·half + 1` bins, fewer at the ends.
pub(crate) fn smooth(values: &[f64], half: usize) -> Vec<f64> {
    let sums = cumulative(values.iter().copied());
    (0..values.len())
        .map(|i| (i.saturating_sub(half), values.len().min(i + half + 1)))
        .map(|(from, to)| (sums[to] - sums[from]) / (to - from) as f64)
        .collect()
}

fn cumulative(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let sums = values.scan(0.0, |sum, value| {
        *sum += value;
        Some(*sum)
    });
    std::iter::once(0.0).chain(sums).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

/// From the differences of neighbours, so that a slow trend does not count.
fn noise_variance(values: &[f64]) -> f64 {
    mean(&values.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) / 2.0).collect::<Vec<_>>())
}

/// What stands out from a floor. A bin that does so alone keeps its value. Of the rest, ever wider
/// stretches are tried, and one that stands out gives its mean: noise is averaged, never clipped.
fn excess(values: &[f64], floor: f64, noise: f64, quantum: f64) -> Vec<f64> {
    let mut kept = vec![0.0; values.len()];
    let mut half = 0;
    while half <= values.len() / 16 {
        let open = |i: usize| f64::from(kept[i] == 0.0);
        let sums = cumulative((0..values.len()).map(|i| open(i) * (values[i] - floor)));
        let counts = cumulative((0..values.len()).map(open));
        for (i, kept) in kept.iter_mut().enumerate().filter(|(_, kept)| **kept == 0.0) {
            let (from, to) = (i.saturating_sub(half), values.len().min(i + half + 1));
            let (sum, count) = (sums[to] - sums[from], counts[to] - counts[from]);
            let sum = if half == 0 { values[i] - floor } else { sum };
            // The second term allows for the long tail of Poisson noise in sparse bins.
            if sum > 4.5 * noise * count.sqrt() + 3.0 * quantum {
                *kept = sum / count;
            }
        }
        half = 3 * half + 1;
    }
    kept
}

/// The response without its flat floor, and the floor per bin.
///
/// A curve with no long flat stretch has been cropped or gated already, and has no floor to find.
pub(crate) fn remove_floor(values: &[f64], period_bins: f64) -> (Vec<f64>, f64) {
    if let Some(found) = gate::remove_floor(values, period_bins) {
        return found;
    }
    let unchanged = || (values.iter().map(|value| value.max(0.0)).collect(), 0.0);
    let live = occupied(values);
    let recorded = &values[live.clone()];
    if recorded.len() < 32 || 2 * recorded.len() < values.len() {
        return unchanged();
    }
    // The end bins may be partly filled. The quieter stretches of the rest give the first guess.
    let inner = 1..recorded.len() - 1;
    let mut stretches: Vec<&[f64]> =
        recorded[inner.clone()].chunks_exact(inner.len() / 8).collect();
    stretches.sort_by(|a, b| mean(a).total_cmp(&mean(b)));
    let mut quiet = stretches[1..4].concat();
    let (mut floor, mut kept) = (0.0, Vec::new());
    for _ in 0..3 {
        floor = mean(&quiet);
        let variance = noise_variance(&quiet).max((1e-9 * floor).powi(2));
        let counted = floor > 0.0 && quiet.iter().all(|&value| value >= 0.0);
        kept =
            excess(recorded, floor, variance.sqrt(), if counted { variance / floor } else { 0.0 });
        quiet = inner.clone().filter(|&i| kept[i] == 0.0).map(|i| recorded[i]).collect();
        if 4 * quiet.len() < recorded.len() {
            return unchanged();
        }
    }
    if kept.iter().all(|&value| value == 0.0) {
        return (kept, floor);
    }
    ([&vec![0.0; live.start], kept.as_slice(), &vec![0.0; values.len() - live.end]].concat(), floor)
}

/// The least-squares fit that never falls, by pooling adjacent violators.
fn ascending(values: &[f64]) -> Vec<f64> {
    let mut pools: Vec<(f64, usize)> = Vec::new();
    for &value in values {
        let (mut sum, mut count) = (value, 1);
        while let Some((before, length)) =
            pools.pop_if(|(before, length)| *before / *length as f64 > sum / count as f64)
        {
            (sum, count) = (sum + before, count + length);
        }
        pools.push((sum, count));
    }
    pools
        .into_iter()
        .flat_map(|(sum, count)| std::iter::repeat_n(sum / count as f64, count))
        .collect()
}

/// The response behind the decay of a dye whose lifetime is `tau_bins`, and the dye's flat floor.
/// The response's bins start half a bin after the decay's.
///
/// `R + τ·R′` undoes the exponential. Its integral is used instead, because the noise there is that
/// of `R`, not of its derivative; over the pulse, that integral is made to ascend, and differenced.
pub(crate) fn deconvolve(decay: &[f64], tau_bins: f64) -> (Vec<f64>, f64) {
    let live = occupied(decay);
    let smoothed = smooth(decay, decay.len() / 1024);
    let top = peak(&smoothed);
    let base = smoothed[live.start..=top.max(live.start)].iter().copied().fold(f64::MAX, f64::min);
    let reaches = |share: f64| {
        (live.start..top).rfind(|&i| smoothed[i] < base + share * (smoothed[top] - base))
    };
    let (foot, shoulder) =
        (reaches(0.1).unwrap_or(live.start), reaches(0.8).map_or(top, |i| i + 1));
    let rise = shoulder.saturating_sub(foot).max(1);
    let last = live.end.saturating_sub(2);
    let pulse = foot.saturating_sub(rise).max(live.start)..(shoulder + 4 * rise).min(last);
    if pulse.len() < 2 {
        return (Vec::new(), 0.0);
    }
    let lag = (1.0 / tau_bins).exp_m1().recip();
    let sums = cumulative(decay.iter().copied());
    let integral: Vec<f64> = (0..decay.len()).map(|i| sums[i + 1] + lag * decay[i]).collect();
    let (early, late) = integral[pulse.end..=last].split_at((last + 1 - pulse.end) / 2);
    let floor = if early.is_empty() {
        0.0
    } else {
        ((mean(late) - mean(early)) * 2.0 / (early.len() + late.len()) as f64).max(0.0)
    };
    let level =
        |range: Range<usize>| range.map(|i| integral[i] - floor * i as f64).collect::<Vec<_>>();
    let before = mean(&level(pulse.start.saturating_sub(rise).max(live.start)..pulse.start + 1));
    let after = mean(&level(pulse.end..(pulse.end + 2 * rise).min(last) + 1)).max(before);
    let mut rising = ascending(&level(pulse.start..pulse.end + 1));
    rising.iter_mut().for_each(|value| *value = value.clamp(before, after));
    let mut response = vec![0.0; pulse.start];
    response.extend(rising.windows(2).map(|pair| pair[1] - pair[0]));
    (response, floor)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::SeedableRng;
    use rand_distr::{Distribution, Poisson};

    use super::*;

    fn pulse(bins: usize, photons: f64, floor: f64) -> Vec<f64> {
        let shape = |i: usize| {
            (-0.5 * ((i as f64 - bins as f64 / 8.0) / (bins as f64 / 128.0)).powi(2)).exp()
        };
        let total: f64 = (0..bins).map(shape).sum();
        (0..bins).map(|i| floor + photons * shape(i) / total).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn resampling_conserves_photons(values in prop::collection::vec(0.0..9.0f64, 1..99), ratio in 0.05..30.0f64) {
            let (before, after): (f64, f64) = (values.iter().sum(), resample(&values, ratio).iter().sum());
            prop_assert!((before - after).abs() <= 1e-7 * before);
        }

        #[test]
        fn no_noise_is_left_of_a_floor(seed: u64, fine: bool, floor in 0.02..60.0f64, scale in 1e-6..1.0f64) {
            let bins = if fine { 4096 } else { 256 };
            let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
            let noisy = pulse(bins, 2e4, floor).into_iter().map(|mean| Poisson::new(mean).unwrap().sample(&mut rng));
            let (kept, found) = remove_floor(&noisy.map(|count| count * scale).collect::<Vec<_>>(), bins as f64);
            let far: f64 = kept[bins / 4..].iter().sum();
            prop_assert!(far / scale < 60.0, "{far}");
            prop_assert!((kept.iter().sum::<f64>() / scale / 2e4 - 1.0).abs() < 0.06);
            prop_assert!((found / scale - floor).abs() < 5.0 * (floor / bins as f64).sqrt() + 0.02);
        }
    }

    #[test]
    fn a_clean_or_cropped_response_is_left_alone() {
        let clean = pulse(256, 1.0, 0.0);
        for (floor, values) in [(0.0, clean.clone()), (0.5, pulse(256, 1.0, 0.5))] {
            let (kept, found) = remove_floor(&values, 256.0);
            assert!((found - floor).abs() < 1e-9);
            assert!(kept.iter().zip(&clean).all(|(a, b)| (a - b).abs() < 1e-7));
        }
        assert_eq!(remove_floor(&clean[26..38], 256.0), (clean[26..38].to_vec(), 0.0));
    }
}
