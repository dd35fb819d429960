//! One number that stands for a pixel's photons when they are pooled with others': its **reading**.
//!
//! It is the photons' mean score for the index. Being linear in the counts, it has no bias however few they are,
//! and a sum of readings, weighted by their precisions, is as good as the reading of the summed histograms.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::sample::Pixel;
use super::states::{self, PARTS, Row, State};
use crate::lanes::{exp, flat, recip, splat};
use crate::model::linear::dot;
use crate::model::population::{CLASSES, Population, STATES, Vector, class_photons};
use crate::posterior::groups::{GROUPS, Groups};
use crate::posterior::tangent::{Blur, Tangent, probabilities};

/// A background that varies may do so alike in neighbours. The score discounts it as if this many pixels shared it.
const COHERENT_PIXELS: f64 = 30.0;

/// One pixel's, or the sum of several pixels'.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub precision: f32,
    /// The reading times its precision.
    pub weighted: f32,
}

impl Reading {
    #[inline(always)]
    pub(super) fn value(self) -> f32 {
        self.weighted / (self.precision + 1e-6)
    }
}

/// In one class, a photon's mean score is `offset + gain·reading`.
#[derive(Clone, Copy)]
struct Response {
    offset: f64,
    gain: f64,
    /// The variance of the score between photons, and of its mean between pixels of one state.
    noise: f64,
    scatter: f64,
}

pub(super) struct Gauge {
    scores: [f32; GROUPS],
    classes: [Response; CLASSES],
    /// For each state: the mean reading, the stretch of readings that it covers, and the noise over the mean noise.
    pub means: Row,
    pub widths: Row,
    pub noises: Row,
}

impl Gauge {
    /// `pixels` are sorted by class.
    pub(super) fn new(
        level: Level,
        groups: &Groups,
        population: &Population,
        pixels: &[Pixel],
    ) -> Self {
        let mean = |value: &dyn Fn(usize) -> f64| {
            (0..STATES)
                .map(|state| f64::from(population.probabilities[state]) * value(state))
                .sum::<f64>()
        };
        // The score is that of the median photon's class, at the mean index.
        let mut left = pixels.iter().map(|pixel| f64::from(pixel.photons)).sum::<f64>() / 2.0;
        let is_past = |pixel: &&Pixel| {
            left -= f64::from(pixel.photons);
            left <= 0.0
        };
        let (typical, index) = (
            pixels.iter().find(is_past).map_or(0, |pixel| pixel.class),
            mean(&|state| population.middle(state)),
        );
        let (tangent, mut sd) = (
            Tangent::at_index(level, groups, population, typical, index),
            population.classes[typical].sd,
        );
        population
            .coordinates
            .background()
            .into_iter()
            .for_each(|place| sd[place] *= COHERENT_PIXELS.sqrt());
        let blur = Blur::new(&tangent, class_photons(typical), sd);
        // It is scaled so that the reading changes as the index does.
        let slope = (blur.information()[0][0] / class_photons(typical)).max(1e-9);
        let scores: [f64; GROUPS] = std::array::from_fn(|group| {
            blur.gradient(&tangent.scores.map(|row| row[group]))[0] / slope
        });

        let moments = |class: usize, index: f64| {
            let mut offset = Vector::default();
            offset[0] = index;
            let p = probabilities(
                level,
                groups,
                population,
                &population.coordinates.nearest(population.locate(class, &offset)),
            );
            let mean = dot(&p, &scores);
            (mean, dot(&p, &scores.map(|score| (score - mean).powi(2))))
        };
        let of_class = |class: usize| -> [(f64, f64); STATES] {
            std::array::from_fn(|state| moments(class, population.middle(state)))
        };
        let (reference, classes) = (of_class(typical), (0..CLASSES).map(of_class));
        let centre = mean(&|state| reference[state].0);
        let respond = |(class, own): (usize, [(f64, f64); STATES])| {
            let regress = |on: &[(f64, f64); STATES]| {
                mean(&|state| on[state].0 * (reference[state].0 - centre))
            };
            let gain = regress(&own) / regress(&reference).max(1e-18);
            let tangent = Tangent::at_index(level, groups, population, class, index);
            let weighted: [f64; GROUPS] =
                std::array::from_fn(|group| tangent.probabilities[group] * scores[group]);
            let moves = tangent
                .scores
                .iter()
                .zip(population.classes[class].sd)
                .map(|(row, sd)| (sd * dot(row, &weighted)).powi(2));
            Response {
                offset: mean(&|state| own[state].0) - gain * centre,
                gain,
                noise: mean(&|state| own[state].1),
                scatter: moves.sum(),
            }
        };
        let classes = Vec::from_iter(classes.enumerate().map(respond));
        let edges = population.edges.map(|edge| moments(typical, edge).0);
        let row = |value: &dyn Fn(usize) -> f64| {
            states::row(&std::array::from_fn(|state| value(state) as f32))
        };
        Self {
            scores: scores.map(|score| score as f32),
            means: row(&|state| reference[state].0),
            widths: row(&|state| {
                (edges[state + 1] - edges[state]).abs().max(0.01 * population.width(state))
            }),
            noises: row(&|state| (reference[state].1 / classes[typical].noise).max(0.01)),
            classes: std::array::from_fn(|class| classes[class]),
        }
    }

    pub(super) fn read(&self, counts: &[f32; GROUPS], photons: f64, class: usize) -> Reading {
        let Response { offset, gain, noise, scatter } = self.classes[class];
        let score = f64::from(
            counts.iter().zip(&self.scores).map(|(count, score)| count * score).sum::<f32>(),
        ) / photons;
        let weight = gain / (noise / photons + scatter).max(1e-12);
        Reading { precision: (weight * gain) as f32, weighted: (weight * (score - offset)) as f32 }
    }

    /// The likelihood of each state, to a common factor, if a reading's error is normal.
    #[inline(always)]
    pub(super) fn likelihood<S: Simd>(&self, simd: S, value: f32, precision: f32) -> State<S> {
        let mut likelihood = [splat(simd, 0.0); PARTS];
        for (part, likelihood) in likelihood.iter_mut().enumerate() {
            // The state's own width adds to the variance: enough that no reading falls between two states.
            let (width, distance) =
                (self.widths[part].load(simd), self.means[part].load(simd) - value);
            let per_variance =
                recip((width * width).mul_add(0.25 * precision, self.noises[part].load(simd)));
            *likelihood =
                exp(distance * distance * per_variance * (-0.5 * precision)) * per_variance.sqrt();
        }
        likelihood
    }

    /// The mean and the variance of the reading over a population.
    pub(super) fn moments(&self, population: &Population) -> [f32; 2] {
        let mean = |value: &dyn Fn(f32) -> f32| {
            flat(&self.means)
                .iter()
                .zip(&population.probabilities)
                .map(|(&x, p)| p * value(x))
                .sum::<f32>()
        };
        let centre = mean(&|x| x);
        [centre, mean(&|x| (x - centre).powi(2))]
    }
}
