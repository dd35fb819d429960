//! The log-likelihood of one histogram, on all of its columns, in single precision.
//!
//! With `x` a column's rate over that of a reference whose expected counts are `μ`, it is
//! `Σ h·log x − μ·(x − 1)` above the reference's. The second term sums to zero, but it cancels the rounding
//! of `x` in the first, which the photons would otherwise multiply.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::templates::{Fractions, LEAST_RATE, Nodes, Templates};
use crate::lanes::{V, ln, splat};

#[derive(Clone, Copy)]
struct Term {
    count: f32,
    /// `μ`
    expected: f32,
    /// One over the reference's rate.
    per_rate: f32,
}

pub(crate) struct Likelihood(Vec<Term>);

impl Likelihood {
    /// Measured from a reference with these rates.
    pub(crate) fn new(templates: &Templates, counts: &[f32], rates: &[f32]) -> Self {
        let photons = total(counts);
        let term = |((&count, &efficiency), &rate): ((&f32, &f32), &f32)| {
            let rate = rate.max(LEAST_RATE);
            Term { count, expected: photons * efficiency * rate, per_rate: rate.recip() }
        };
        Self(counts.iter().zip(&templates.efficiency).zip(rates).map(term).collect())
    }

    /// Measured from the histogram itself, which makes it minus half the deviance.
    pub(crate) fn saturated(templates: &Templates, counts: &[f32]) -> Self {
        let photons = total(counts);
        let rate = |(count, efficiency): (&f32, &f32)| count / (photons * efficiency).max(1e-30);
        Self::new(
            templates,
            counts,
            &Vec::from_iter(counts.iter().zip(&templates.efficiency).map(rate)),
        )
    }

    /// At a point for each node.
    #[inline(always)]
    pub(crate) fn at<S: Simd>(&self, simd: S, nodes: &Nodes, fractions: &Fractions<S>) -> V<S> {
        evaluate(simd, &self.0, nodes, fractions)
    }
}

pub(crate) fn total(counts: &[f32]) -> f32 {
    counts.iter().map(|&count| f64::from(count)).sum::<f64>() as f32
}

#[simd]
fn evaluate<S: Simd>(simd: S, terms: &[Term], nodes: &Nodes, fractions: &Fractions<S>) -> V<S> {
    let (weights, mut sum) = (nodes.normalise(simd, fractions), splat(simd, 0.0));
    for (column, term) in terms.iter().enumerate() {
        let x = nodes.rate(simd, column, &weights) * term.per_rate;
        let excess = (x - 1.0) * term.expected;
        sum += if term.count > 0.0 { ln(x).mul_sub(term.count, excess) } else { -excess };
    }
    sum
}
