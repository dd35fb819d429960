//! The Poisson fit of a few shapes to a histogram, with amplitudes that are not negative.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8};
use fearless_simd_macros::simd;

use crate::model::MAX_COMPONENTS;
use crate::model::linear::{Cholesky, dot};

/// The least mean count that a bin is given.
const LEAST_MEAN: f64 = 1e-12;

/// The first eight values, or all and zeros.
#[inline(always)]
fn load<S: Simd>(simd: S, values: &[f64]) -> f64x8<S> {
    match values.first_chunk::<8>() {
        Some(values) => f64x8::load_array_ref(simd, values),
        None => f64x8::from_fn(simd, |lane| values.get(lane).copied().unwrap_or(0.0)),
    }
}

/// The gradient of `Σ count·log(mean)` by the amplitudes, and the lower triangle of minus its Hessian.
#[simd]
fn derivatives<S: Simd, const N: usize>(
    simd: S,
    counts: &[f64],
    shapes: [&[f64]; N],
    at: [f64; N],
) -> ([f64; N], [[f64; N]; N]) {
    let zero = f64x8::splat(simd, 0.0);
    let (mut gradient, mut curvature) = ([zero; N], [[zero; N]; N]);
    for first in (0..counts.len()).step_by(8) {
        let (count, mut slopes, mut mean) = (load(simd, &counts[first..]), [zero; N], zero);
        for j in 0..N {
            slopes[j] = load(simd, &shapes[j][first..]);
            mean += slopes[j] * at[j];
        }
        let inverse = f64x8::splat(simd, 1.0) / mean.max(LEAST_MEAN);
        for slope in &mut slopes {
            *slope *= inverse;
        }
        for j in 0..N {
            gradient[j] += count * slopes[j];
            for k in 0..=j {
                curvature[j][k] += count * slopes[j] * slopes[k];
            }
        }
    }
    let total = |strands: f64x8<S>| strands.iter().sum();
    (gradient.map(total), curvature.map(|row| row.map(total)))
}

/// Newton's method on the amplitudes that are positive or want to be.
fn newton<const N: usize>(counts: &[f64], shapes: [&[f64]; N]) -> ([f64; N], f64) {
    let totals = shapes.map(|shape| shape.iter().sum::<f64>());
    let photons: f64 = counts.iter().sum();
    let mean =
        |a: &[f64; N], i: usize| (0..N).map(|j| a[j] * shapes[j][i]).sum::<f64>().max(LEAST_MEAN);
    let mut at = totals.map(|total| if total > 1e-100 { photons / N as f64 / total } else { 0.0 });
    for _ in 0..60 {
        let (slope, curvature) =
            dispatch!(Level::new(), simd => derivatives(simd, counts, shapes, at));
        let gradient: [f64; N] = std::array::from_fn(|j| slope[j] - totals[j]);
        // An amplitude that would cross zero goes nine tenths of the way, and the others make up for it.
        let (mut step, mut held) = ([0.0; N], [false; N]);
        loop {
            let bent = |j: usize| {
                (0..N)
                    .filter(|&k| held[k])
                    .map(|k| curvature[j.max(k)][j.min(k)] * step[k])
                    .sum::<f64>()
            };
            let open = std::array::from_fn(|j| {
                std::array::from_fn(|k| if held[j] || held[k] { 0.0 } else { curvature[j][k] })
            });
            let factor = Cholesky::<N>::new(open);
            let free =
                factor.backward(factor.forward(std::array::from_fn(|j| gradient[j] - bent(j))));
            step = std::array::from_fn(|j| if held[j] { step[j] } else { free[j] });
            let crossing = (0..N).filter(|&j| !held[j] && step[j] < -0.9 * at[j]);
            match crossing.min_by(|&a, &b| (step[a] / at[a]).total_cmp(&(step[b] / at[b]))) {
                Some(j) => (held[j], step[j]) = (true, -0.9 * at[j]),
                None => break,
            }
        }
        at = std::array::from_fn(|j| at[j] + step[j]);
        if dot(&step, &gradient).abs() < 1e-4 {
            break;
        }
    }
    // Measured from the saturated model, which keeps the sum small.
    let term = |(i, &count): (usize, &f64)| {
        count - mean(&at, i) + if count > 0.0 { count * (mean(&at, i) / count).ln() } else { 0.0 }
    };
    (at, counts.iter().enumerate().map(term).sum())
}

/// The amplitudes of three to five shapes, and the log-likelihood relative to the saturated model.
pub(super) fn fit(counts: &[f64], shapes: &[&[f64]]) -> (Vec<f64>, f64) {
    fn of<const N: usize>(counts: &[f64], shapes: &[&[f64]]) -> (Vec<f64>, f64) {
        let (amplitudes, log_likelihood) = newton::<N>(counts, std::array::from_fn(|j| shapes[j]));
        (amplitudes.to_vec(), log_likelihood)
    }
    match shapes.len() {
        3 => of::<3>(counts, shapes),
        4 => of::<4>(counts, shapes),
        _ => of::<MAX_COMPONENTS>(counts, shapes),
    }
}
