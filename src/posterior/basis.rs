//! A few pivot bins that stand for all, and the check that says how many are enough.
//!
//! The posterior depends only on differences of `log p` between points that the data cannot tell
//! apart, so the samples here are such differences. Column-pivoted Gram–Schmidt picks bins until the
//! error of the log-likelihood is negligible on all of them, and on others that took no part in the choice.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::steps::{Sampler, draw};
use super::table::{Block, SCALAR_COLUMNS, Table};
use crate::lanes::{LANES, V, splat};
use crate::model::Model;

const MAX_PIVOTS: usize = 94;

/// The allowed error of the log-likelihood over a step of two to three standard deviations,
/// which would move a mean by about 0.02 of one.
const TOLERANCE: f64 = 0.05;

/// Real histograms differ from the model by more than their noise. This much is allowed for.
const MISFIT: f64 = 0.03;

/// A prior that allows less background than this cannot follow a real one, and this much misfit is allowed for.
pub(super) const LITTLE_BACKGROUND: f64 = 0.02;
const BARE_MISFIT: f64 = 0.3;

/// Samples to fit and to test on, by number of free lifetimes.
const SAMPLES: [(usize, usize); 3] = [(128, 128), (256, 192), (384, 256)];

/// A record of up to this many bins gets three times the samples to fit, which saves a few pivots.
const SHORT_RECORD: usize = 1024;

/// `log p_i = Σ_k weights[k][i]·log p_{pivots[k]} + constant`, for `i` among the used bins.
pub(crate) struct Basis {
    pub pivots: Vec<usize>,
    pub weights: Vec<Vec<f32>>,
    /// How far apart in `log τ` templates may be, if they are interpolated linearly.
    pub log_step: f64,
}

/// Sixteen bins.
struct Strip<S: Simd> {
    /// By sample: the probability, and what the pivots leave unexplained of the change of its logarithm.
    samples: Vec<[V<S>; 2]>,
    /// By pivot.
    weights: Vec<V<S>>,
}

struct Fit<S: Simd> {
    strips: Vec<Strip<S>>,
    /// How many of the samples are fitted. They come first.
    fitted: usize,
}

impl<S: Simd> Fit<S> {
    #[inline(always)]
    fn new(simd: S, mut sampler: Sampler<'_>, fitted: usize, tests: usize) -> Self {
        let strip = |_| Strip { samples: Vec::with_capacity(fitted + tests), weights: Vec::new() };
        let mut strips: Vec<Strip<S>> = sampler.changes.iter().map(strip).collect();
        for _ in 0..fitted + tests {
            draw(simd, &mut sampler);
            for (strip, (p, change)) in
                strips.iter_mut().zip(sampler.probabilities.iter().zip(&sampler.changes))
            {
                strip
                    .samples
                    .push([V::load_array_ref(simd, &p.0), V::load_array_ref(simd, &change.0)]);
            }
        }
        Self { strips, fitted }
    }

    /// The column that is fitted worst, where the samples that are fitted worst count most.
    #[inline(always)]
    fn worst(&self, simd: S, errors: &[f32]) -> Option<usize> {
        let (mut worst, mut column) = (0.0, None);
        for (index, strip) in self.strips.iter().enumerate() {
            let mut sums = splat(simd, 0.0);
            for (&[p, residual], &error) in strip.samples.iter().zip(&errors[..self.fitted]) {
                sums = (p * residual).mul_add(residual * error, sums);
            }
            for (lane, &sum) in sums.iter().enumerate() {
                if sum > worst {
                    (worst, column) = (sum, Some(index * LANES + lane));
                }
            }
        }
        column
    }

    /// Takes in a pivot. Returns, by sample, the mean of what is left over the photons, and its mean square.
    #[inline(always)]
    fn add(&mut self, simd: S, column: usize) -> Vec<[V<S>; 2]> {
        let (pivot, lane, zero) = (&self.strips[column / LANES], column % LANES, splat(simd, 0.0));
        // The new direction is the pivot less what the earlier pivots say of it.
        let direction: Vec<f32> =
            pivot.samples.iter().map(|[_, residual]| residual[lane]).collect();
        let said: Vec<f32> = pivot.weights.iter().map(|weights| weights[lane]).collect();
        let length: f32 = direction[..self.fitted].iter().map(|along| along * along).sum();
        let mut moments = vec![[zero; 2]; direction.len()];
        for Strip { samples, weights } in &mut self.strips {
            let mut shares = zero;
            for ([_, residual], &along) in samples.iter().zip(&direction[..self.fitted]) {
                shares = residual.mul_add(along, shares);
            }
            shares /= length;
            for (([p, residual], &along), [mean, square]) in
                samples.iter_mut().zip(&direction).zip(&mut moments)
            {
                *residual = shares.mul_add(-along, *residual);
                (*mean, *square) =
                    (p.mul_add(*residual, *mean), (*p * *residual).mul_add(*residual, *square));
            }
            for (weights, &said) in weights.iter_mut().zip(&said) {
                *weights = shares.mul_add(-said, *weights);
            }
            weights.push(shares);
        }
        moments
    }
}

#[simd]
fn search<S: Simd>(simd: S, model: &Model, sampler: Sampler<'_>, photons: f64) -> Option<Basis> {
    let bins = model.instrument.used.len();
    let (fitted, tests) = SAMPLES[model.prior.free_lifetimes()];
    let fitted = if bins <= SHORT_RECORD { 3 * fitted } else { fitted };
    let mut fit = Fit::new(simd, sampler, fitted, tests);
    let misfit =
        if model.prior.f_background.high < LITTLE_BACKGROUND { BARE_MISFIT } else { MISFIT };
    let spread = photons + (misfit * photons).powi(2);
    // The square of each sample's error in the log-likelihood.
    let (mut pivots, mut errors) = (Vec::new(), vec![1.0; fitted + tests]);
    while pivots.len() < MAX_PIVOTS.min(bins * 2 / 3).min(fitted / 2) {
        let column = fit.worst(simd, &errors)?;
        pivots.push(column - SCALAR_COLUMNS);
        for (error, [mean, square]) in errors.iter_mut().zip(fit.add(simd, column)) {
            *error =
                (photons as f32 * mean.reduce_sum()).powi(2) + spread as f32 * square.reduce_sum();
        }
        if errors.iter().all(|&error| f64::from(error) <= TOLERANCE * TOLERANCE) {
            let of_pivot = |pivot: usize| {
                let blocks: Vec<Block> =
                    fit.strips.iter().map(|strip| Block(*strip.weights[pivot])).collect();
                bytemuck::cast_slice(&blocks)[SCALAR_COLUMNS..][..bins].to_vec()
            };
            // A chord is off by about step²/4 of the template, which leaves a fifth of the tolerance.
            let log_step = (0.8 * TOLERANCE / spread.sqrt()).sqrt();
            return Some(Basis {
                weights: (0..pivots.len()).map(of_pivot).collect(),
                pivots,
                log_step,
            });
        }
    }
    None
}

impl Basis {
    /// The smallest basis that passes for histograms of up to `photons` whose probabilities it `serves`,
    /// if one is worth having. `table` has all bins.
    pub(crate) fn new(
        model: &Model,
        table: &Table,
        photons: f64,
        serves: &dyn Fn(&[f32]) -> bool,
    ) -> Option<Self> {
        let sampler = Sampler::new(model, table, photons, serves);
        dispatch!(Level::new(), simd => search(simd, model, sampler, photons))
    }
}
