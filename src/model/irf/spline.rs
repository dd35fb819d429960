//! The continuous pulse behind a binned IRF.
//!
//! Data and IRF are each blurred by one bin. An IRF taken as constant within its bins is blurred once
//! more, which adds Δ²/6 to its variance, and a fit pays for that with too short a lifetime. Here the
//! logarithm of the pulse is a cubic spline with a knot at the centre of each bin, and the knots
//! are moved until every bin holds its photons. That is exact for a Gaussian and for an exponential
//! tail, and never negative.

/// Bins below this share of the peak stay flat. Their logarithms would be those of rounding errors.
const NEGLIGIBLE: f64 = 1e-9;

/// Of the fixed-point iteration that moves the knots. The tests below hold what it must reach.
const SWEEPS: usize = 16;

/// How far a knot may lie from the logarithm of its bin's mean. Without a limit, a noisy dip between
/// two full bins would deepen without end.
const REACH: f64 = 8.0;

/// The value one step beyond the first of these knots, and the slope there, away from the others.
/// They continue the parabola through the first three, or a line if that bends up.
fn beyond<'a>(mut knots: impl Iterator<Item = &'a f64>) -> (f64, f64) {
    let first = knots.next().copied().unwrap_or(0.0);
    let second = knots.next().copied().unwrap_or(first);
    let bend = knots.next().map_or(0.0, |third| (first - 2.0 * second + third).min(0.0));
    (2.0 * first - second + bend, first - second + 1.5 * bend)
}

/// The exponential of the spline, at the centres of `parts` equal parts of each bin.
fn sample(knots: &[f64], parts: usize) -> Vec<f64> {
    let (before, after) = (beyond(knots.iter()), beyond(knots.iter().rev()));
    let y = [&[before.0], knots, &[after.0]].concat();
    // A continuous curvature asks m[i−1] + 4·m[i] + m[i+1] = 3·(y[i+1] − y[i−1]) of the slopes, which
    // Thomas's algorithm solves.
    let (mut m, mut upper) = (vec![-before.1; y.len()], vec![0.0; y.len()]);
    for i in 1..=knots.len() {
        upper[i] = 1.0 / (4.0 - upper[i - 1]);
        m[i] = (3.0 * (y[i + 1] - y[i - 1]) - m[i - 1]) * upper[i];
    }
    m[knots.len() + 1] = after.1;
    for i in (1..=knots.len()).rev() {
        m[i] -= upper[i] * m[i + 1];
    }
    let at = |index: usize| {
        let position = 0.5 + (index as f64 + 0.5) / parts as f64;
        let (i, t) = (position as usize, position.fract());
        let rise = y[i + 1] - y[i];
        let bulge = (m[i] - rise) * (1.0 - t) - (m[i + 1] - rise) * t;
        (y[i] + t * (rise + (1.0 - t) * bulge)).exp()
    };
    (0..knots.len() * parts).map(at).collect()
}

/// The knots for a run of positive values.
fn knots(values: &[f64], parts: usize) -> Vec<f64> {
    let targets: Vec<f64> = values.iter().map(|value| value.ln()).collect();
    let mut knots = targets.clone();
    for _ in 0..SWEEPS {
        let samples = sample(&knots, parts);
        for ((knot, target), bin) in knots.iter_mut().zip(&targets).zip(samples.chunks(parts)) {
            let mean = bin.iter().sum::<f64>() / parts as f64;
            *knot = (*knot + target - mean.ln()).clamp(target - REACH, target + REACH);
        }
    }
    knots
}

/// Maps each run of values that all matter, or are all negligible. `map` sees them with a peak of 1.
fn map_runs(values: &[f64], map: impl Fn(&[f64], bool) -> Vec<f64>) -> Vec<f64> {
    let top = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let scaled: Vec<f64> = values.iter().map(|value| value / top).collect();
    let runs = scaled.chunk_by(|a, b| (*a > NEGLIGIBLE) == (*b > NEGLIGIBLE));
    runs.flat_map(|run| map(run, run[0] > NEGLIGIBLE)).map(|value| value * top).collect()
}

/// Each bin's photons, shared among `parts` equal parts of it as the pulse runs there.
///
/// The parts get the pulse's value at their centres, not its integral over them, which halves the
/// blur that is left when they are taken as constant in their turn.
pub(crate) fn refine(values: &[f64], parts: usize) -> Vec<f64> {
    map_runs(values, |run, matters| {
        let mut fine =
            if matters { sample(&knots(run, parts), parts) } else { vec![1.0; run.len() * parts] };
        for (bin, value) in fine.chunks_mut(parts).zip(run) {
            let scale = value / bin.iter().sum::<f64>();
            bin.iter_mut().for_each(|part| *part *= scale);
        }
        fine
    })
}

/// The pulse at the centre of each bin: the values without the blur of one bin.
pub(crate) fn sharpen(values: &[f64]) -> Vec<f64> {
    map_runs(values, |run, matters| {
        if matters { knots(run, 8).into_iter().map(f64::exp).collect() } else { run.to_vec() }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn every_bin_keeps_its_photons(logs in prop::collection::vec(-30.0..9.0f64, 1..40), parts in 1..17usize) {
            let values: Vec<f64> = logs.iter().map(|log| if *log < -25.0 { 0.0 } else { log.exp() }).collect();
            for (bin, value) in refine(&values, parts).chunks(parts).zip(&values) {
                prop_assert!(bin.iter().all(|part| *part >= 0.0));
                prop_assert!((bin.iter().sum::<f64>() - value).abs() <= 1e-12 * value);
            }
        }

        #[test]
        fn a_gaussian_gets_its_centre_and_width_back(sd in 0.6..3.0f64, centre in 20.0..21.0f64) {
            let below = |edge: i32| libm::erfc((centre - f64::from(edge)) / sd / std::f64::consts::SQRT_2) / 2.0;
            let fine = refine(&(0..40).map(|bin| below(bin + 1) - below(bin)).collect::<Vec<_>>(), 16);
            let moment = |power| (0..).zip(&fine).map(|(i, part)| part * ((f64::from(i) + 0.5) / 16.0 - centre).powi(power)).sum::<f64>();
            // Steps would add a sixth to the variance.
            prop_assert!(moment(1).abs() < 1e-3 && (moment(2) - sd * sd).abs() < 1e-3);
        }
    }
}
