//! Summaries of a list of weighted points, in `f64` and with exact quantiles.

use super::marginals::Marginals;
use super::{Fits, Head, Method, Problem, Summary};
use crate::model::{Point, Quantity};

#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub point: Point<f64>,
    pub weight: f64,
}

/// How far a marginal is smoothed to find its mode. The fewer the points, the rougher it is.
pub(super) fn bandwidth(sd: f32, effective_points: f64) -> f32 {
    1.1 * sd * effective_points.powf(-0.25) as f32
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

/// Appends a row to `fits`, with no estimate of the error but a uniform grid's. `effective_points` sets how much
/// the marginals are smoothed to find their modes.
pub(crate) fn summarise(
    problem: &Problem,
    samples: &[Sample],
    effective_points: f64,
    head: Head,
    fits: &mut Fits,
) {
    let total: f64 = samples.iter().map(|sample| sample.weight).sum();
    let moments = |quantity: &Quantity| {
        let pair = |sample: &Sample| {
            (quantity.value(&problem.model.prior, &sample.point), sample.weight / total)
        };
        let pairs: Vec<_> = samples.iter().map(pair).collect();
        let mean: f64 = pairs.iter().map(|(value, weight)| value * weight).sum();
        let variance: f64 =
            pairs.iter().map(|(value, weight)| (value - mean).powi(2) * weight).sum();
        let values = Vec::from_iter(pairs.iter().map(|pair| pair.0 as f32));
        let [lower, upper] = interval(pairs, problem.tail()).map(|end| end as f32);
        (
            Summary {
                mean: mean as f32,
                sd: variance.sqrt() as f32,
                lower,
                upper,
                ..Summary::default()
            },
            values,
        )
    };
    let (summaries, values): (Vec<_>, Vec<_>) = fits.quantities.iter().map(moments).unzip();
    let mut marginals = Marginals::new(problem, &summaries);
    let weights = Vec::from_iter(samples.iter().map(|sample| (sample.weight / total) as f32));
    marginals.add(&weights, &Vec::from_iter(values.iter().map(Vec::as_slice)));

    let row = fits.grow(1);
    row.heads[0] = head;
    for (q, (summary, frame)) in summaries.into_iter().zip(&marginals.frames).enumerate() {
        let (mode, cut) =
            frame.peak(&marginals.probabilities(q), bandwidth(summary.sd, effective_points));
        let error = match &problem.method {
            Method::Uniform(grid) => grid.error(frame.step, summary.sd, effective_points),
            _ => 0.0,
        };
        row.summaries[q] = Summary { mode, cut, error, ..summary };
    }
    marginals.write(row.details);
}
