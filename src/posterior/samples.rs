//! Summaries of a list of weighted points, in `f64` and with exact quantiles.

use fearless_simd::{Level, dispatch};

use super::marginal::{Marginal, Marginals, finish};
use super::{BINS, Fits, Problem, Scale};
use crate::model::SLOTS;

/// Every quantity at one point, by slot.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub values: [f64; SLOTS],
    pub weight: f64,
}

/// The values with `tail` of the weight below and above them. A value that many points share, as on
/// an axis of a grid, has half of their weight on each side.
fn interval(mut pairs: Vec<(f64, f64)>, tail: f64) -> [f64; 2] {
    pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut passed = 0.0;
    let steps: Vec<(f64, f64)> = (pairs.chunk_by(|a, b| a.0 == b.0))
        .map(|same| {
            let weight: f64 = same.iter().map(|pair| pair.1).sum();
            passed += weight;
            (same[0].0, passed - weight / 2.0)
        })
        .collect();
    [tail, 1.0 - tail].map(|level| {
        let next = steps.partition_point(|step| step.1 < level);
        let (left, right) = (steps[next.saturating_sub(1)], steps[next.min(steps.len() - 1)]);
        left.0 + (right.0 - left.0) * (level - left.1) / (right.1 - left.1).max(1e-300)
    })
}

/// Fills in pixel `index` of `fits`, with no estimate of the error. `effective_points` sets how much
/// the marginals are smoothed to find their modes.
pub(crate) fn summarise(
    problem: &Problem,
    samples: &[Sample],
    effective_points: f64,
    fits: &mut Fits,
    index: usize,
) {
    let (fit, marginals, joints) = fits.pixel_mut(index);
    let total: f64 = samples.iter().map(|sample| sample.weight).sum();
    let mut marginals = marginals.chunks_mut(BINS);
    for quantity in problem.model.prior.quantities() {
        let slot = quantity.slot();
        let pairs: Vec<_> = samples.iter().map(|s| (s.values[slot], s.weight / total)).collect();
        let mean: f64 = pairs.iter().map(|(value, weight)| value * weight).sum();
        let variance: f64 =
            pairs.iter().map(|(value, weight)| (value - mean).powi(2) * weight).sum();
        let scale = Scale::new(problem, quantity);
        let mut summary = scale.frame(mean as f32, variance.sqrt() as f32);
        let mut mass = [0.0; BINS];
        for &(value, weight) in &pairs {
            mass[summary.bin(value as f32)] += weight;
        }
        let mass = mass.map(|mass| mass as f32);
        let squares = effective_points.recip() as f32;
        let marginal = Marginal { mass, summary, squares, kurtosis: 0.0 };
        summary = dispatch!(Level::new(), simd => {
            let mut lanes = Marginals::new(simd, &scale);
            lanes.gather([&marginal; _]);
            let finished = finish(simd, &mut lanes);
            lanes.summary(&finished, 0)
        });
        if scale.least_points == 0.0 {
            summary.error = 0.0;
        }
        [summary.lower, summary.upper] = interval(pairs, scale.tail.into()).map(|end| end as f32);
        fit.summaries[slot] = summary;
        if let Some(marginal) = marginals.next() {
            marginal.copy_from_slice(&mass);
        }
    }
    for (pair, joint) in problem.pairs().into_iter().zip(joints.chunks_mut(BINS * BINS)) {
        for sample in samples {
            let [row, column] =
                pair.map(|quantity| fit.of(quantity).bin(sample.values[quantity.slot()] as f32));
            joint[row * BINS + column] += (sample.weight / total) as f32;
        }
    }
}
