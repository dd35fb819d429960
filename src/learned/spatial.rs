//! `--prior spatial`: a pixel's prior on the states, from the photons of its neighbours and never its own.
//!
//! It is a mixture of the [rays'](super::rays), the [smooth field's](super::smooth) and the population's.
//! All that is learned maximises the probability of each pixel's photons under the prior that its neighbours give it.

use fearless_simd::prelude::*;

use super::gauge::Gauge;
use super::plane::{Plane, Sums};
use super::rays::{self, Coupling, Lesson, Rays};
use super::sample::Pixel;
use super::smooth::{CONVINCING, Smooth};
use super::states::{self, PARTS, Row, State, load};
use crate::lanes::flat;
use crate::model::population::Population;

/// The least weights of the rays, the smooth field and the population. They let a pixel's photons overrule an image
/// that has no other edge or outlier to learn from.
const LEAST_WEIGHTS: [f32; 3] = [0.003, 0.0, 0.0003];

/// The rays draw from the population's density to this power. That lifts rare values, so that more intervals hold
/// inside faint spots; on simulated cells and spots it costs nothing in error.
const FLATTENING: f32 = 0.7;

fn flattened(population: &Population) -> Row {
    let masses: [f32; _] = std::array::from_fn(|state| {
        let width = population.width(state) as f32;
        width * (population.probabilities[state] / width).powf(FLATTENING)
    });
    let total: f32 = masses.iter().sum();
    states::row(&masses.map(|mass| mass / total))
}

pub(super) struct Spatial {
    pub sums: Sums,
    /// What the rays draw from.
    draws: Row,
    pub coupling: Coupling,
    pub smooth: Smooth,
    /// Of the rays, the smooth field and the population.
    pub weights: [f32; 3],
}

/// The mixture's weights, by expectation–maximisation, given each pixel's probability under each part.
/// A part that is not needed gets none.
fn mix(parts: [&[f32]; 3]) -> [f32; 3] {
    let pixels = || (0..parts[0].len()).map(|pixel| parts.map(|part| part[pixel]));
    let total =
        |weights: [f32; 3], p: [f32; 3]| weights[0] * p[0] + weights[1] * p[1] + weights[2] * p[2];
    let fit = |mut weights: [f32; 3]| {
        for _ in 0..if weights.contains(&1.0) { 1 } else { 60 } {
            let mut sums = [0.0; 3];
            for p in pixels() {
                let per_total = total(weights, p).max(1e-30).recip();
                (0..3).for_each(|part| sums[part] += weights[part] * p[part] * per_total);
            }
            weights = std::array::from_fn(|part| {
                (sums[part] / parts[0].len() as f32).max(LEAST_WEIGHTS[part])
            });
        }
        (pixels().map(|p| f64::from(total(weights, p).ln())).sum::<f64>(), weights)
    };
    let starts = [[0.0, 0.0, 1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.49, 0.49, 0.02]];
    let costs = [0.0, 0.0, 0.0, CONVINCING];
    let fits = starts
        .into_iter()
        .map(fit)
        .zip(costs)
        .map(|((score, weights), cost)| (score - cost, weights));
    fits.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(starts[0], |(_, weights)| weights)
}

impl Spatial {
    pub(super) fn learn(
        level: fearless_simd::Level,
        population: &Population,
        gauge: &Gauge,
        plane: &Plane,
        (pixels, likelihoods): (&[Pixel], &[Row]),
        threads: usize,
    ) -> Self {
        let (sums, prior) = (Sums::new(plane), flattened(population));
        let lesson =
            Lesson { level, gauge, sums: &sums, population: prior, pixels, likelihoods, threads };
        let (coupling, by_rays) = lesson.learn();
        let floor = Vec::from_iter(by_rays.iter().map(|p| LEAST_WEIGHTS[0] * p));
        let (smooth, by_smooth) = Smooth::learn(&lesson, plane, gauge.moments(population), &floor);
        let alone = |likelihood: &Row| {
            flat(likelihood).iter().zip(&population.probabilities).map(|(a, b)| a * b).sum()
        };
        let weights = mix([&by_rays, &by_smooth, &Vec::from_iter(likelihoods.iter().map(alone))]);
        Self { sums, draws: prior, coupling, smooth, weights }
    }

    /// `rays` is room to work in.
    #[inline(always)]
    pub(super) fn prior<S: Simd>(
        &self,
        simd: S,
        rays: &mut Rays<S>,
        gauge: &Gauge,
        population: &Row,
        place: usize,
    ) -> State<S> {
        rays::look(simd, rays, gauge, &self.sums, place);
        let (mut prior, smooth) = (
            rays::prior(simd, rays, &self.draws, &self.coupling),
            self.smooth.prior(simd, gauge, place),
        );
        let population = load(simd, population);
        for part in 0..PARTS {
            prior[part] = prior[part].mul_add(
                self.weights[0],
                smooth[part].mul_add(self.weights[1], population[part] * self.weights[2]),
            );
        }
        prior
    }
}
