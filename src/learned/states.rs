//! Functions of the state, in vectors; and the states' probabilities and edges, as they are learned.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use crate::lanes::{LANES, Lanes, V, flat, flat_mut, splat};
use crate::model::population::{Population, STATES};

pub(super) const PARTS: usize = STATES / LANES;

/// A number for each state: in memory, and in registers.
pub(super) type Row = [Lanes; PARTS];
pub(super) type State<S> = [V<S>; PARTS];

/// No probability falls below this while it is learned, so that a state can come back and no number is subnormal.
const LEAST_PROBABILITY: f32 = 1e-7;

pub(super) fn row(values: &[f32; STATES]) -> Row {
    let mut row = Row::default();
    flat_mut(&mut row).copy_from_slice(values);
    row
}

#[inline(always)]
pub(super) fn load<S: Simd>(simd: S, row: &Row) -> State<S> {
    [row[0].load(simd), row[1].load(simd), row[2].load(simd), row[3].load(simd)]
}

#[inline(always)]
pub(super) fn dot<S: Simd>(values: &State<S>, row: &Row) -> f32 {
    let [a, b, c, d] = load(values[0].simd, row);
    (values[0].mul_add(a, values[1] * b) + values[2].mul_add(c, values[3] * d)).reduce_sum()
}

#[inline(always)]
pub(super) fn sum<S: Simd>(values: &State<S>) -> f32 {
    ((values[0] + values[1]) + (values[2] + values[3])).reduce_sum()
}

/// The exponentials of some logs, with a peak of 1.
#[inline(always)]
pub(super) fn from_logs<S: Simd>(mut logs: State<S>) -> State<S> {
    let top = logs[0].max(logs[1]).max(logs[2].max(logs[3])).reduce_max();
    for log in &mut logs {
        *log = crate::lanes::exp(*log - top);
    }
    logs
}

#[simd]
fn mean_posterior<S: Simd>(simd: S, prior: &Row, likelihoods: &[Row]) -> Row {
    let (mut sums, mut mean) = ([splat(simd, 0.0); PARTS], *prior);
    for likelihood in likelihoods {
        let likelihood = load(simd, likelihood);
        let per_total = dot(&likelihood, prior).recip();
        for (sum, value) in sums.iter_mut().zip(likelihood) {
            *sum = value.mul_add(per_total, *sum);
        }
    }
    for (mean, sum) in mean.iter_mut().zip(sums) {
        *mean = (mean.load(simd) * sum * (likelihoods.len() as f32).recip())
            .max(LEAST_PROBABILITY)
            .into();
    }
    mean
}

/// Steps of expectation–maximisation: each makes the prior the mean of the pixels' posteriors.
pub(super) fn improve(
    level: Level,
    population: &mut Population,
    likelihoods: &[Row],
    steps: usize,
) {
    let mut prior = row(&population.probabilities);
    for _ in 0..steps {
        prior = dispatch!(level, simd => mean_posterior(simd, &prior, likelihoods));
    }
    population.probabilities.copy_from_slice(flat(&prior));
}

/// Moves the edges so that states are narrow where the pixels are. Half of them stay evenly spread, and half follow
/// the root of the density, which gives rare values their due.
pub(super) fn relay(population: &mut Population) {
    let old = population.clone();
    let roots: [f64; STATES] = std::array::from_fn(|state| {
        (f64::from(old.probabilities[state]) * old.width(state)).sqrt()
    });
    let (total, length) = (roots.iter().sum::<f64>(), old.edges[STATES] - old.edges[0]);
    let due =
        |state: usize| (roots[state] / total + old.width(state) / length) * STATES as f64 / 2.0;
    // The old state that is being cut up, with the new states and the probability that lie below it.
    let (mut state, mut passed, mut below, mut assigned) = (0, 0.0, 0.0, 0.0);
    for edge in 1..=STATES {
        while state + 1 < STATES && passed + due(state) < edge as f64 {
            (passed, below) = (passed + due(state), below + f64::from(old.probabilities[state]));
            state += 1;
        }
        let share = ((edge as f64 - passed) / due(state)).min(1.0);
        let reached = below + share * f64::from(old.probabilities[state]);
        population.probabilities[edge - 1] = ((reached - assigned) as f32).max(LEAST_PROBABILITY);
        assigned = reached;
        if edge < STATES {
            population.edges[edge] = old.index_at(state as f64 + share);
        }
    }
}
