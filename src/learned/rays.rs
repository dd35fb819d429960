//! The prior that keeps edges: eight **rays** of blocks run out from a pixel, and each may share its state.
//!
//! A ray has a block in each of four square **rings**, and all together they tile 25 × 25 pixels but the middle
//! one. Each block has the state of the one before it, with a probability that falls as their brightness differs,
//! or else draws its own from the population. That is a hidden Markov chain, and one sweep inward sums it.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::gauge::Gauge;
use super::plane::{Block, Sums};
use super::sample::Pixel;
use super::states::{PARTS, Row, State, dot, from_logs, load, sum};
use crate::lanes::{LANES, Lanes, exp, flat, flat_mut, ln, recip, splat};
use crate::model::linear::Cholesky;
use crate::parallel;

const DIRECTIONS: [[isize; 2]; 8] =
    [[-1, -1], [-1, 0], [-1, 1], [0, -1], [0, 1], [1, -1], [1, 0], [1, 1]];

/// For each ring: how far from the pixel it starts and ends, and how far the blocks of the four straight rays reach to
/// either side. The diagonal ones have the rest. Of the tilings that were tried, this gave small spots the least error.
const RINGS: [[isize; 3]; 4] = [[0, 1, 0], [1, 2, 0], [2, 5, 1], [5, 12, 4]];
const RAYS: usize = DIRECTIONS.len();
const BLOCKS: usize = RINGS.len() * RAYS;

/// Rays are taken as independent, which they are not, and so their product is tempered. That also blunts what they
/// agree on; blocks are sharpened by this to give some of it back. It raised the pixels' likelihood in every scene
/// with edges that was tried, and leaves a photon less than its full weight at the powers that are learned.
const SHARPENING: f32 = 1.75;

/// No block is surer than this, in log-odds, to share a state. That keeps the rays' product within an `f32`.
const MOST_ODDS: f32 = 6.0;

/// What is learned: the power of the rays' product; for each ring, the log-odds that a block shares the state before
/// it; and how far a contrast in brightness lowers those of the first ring, and of the others.
pub(super) type Coupling = [f32; UNKNOWNS];
const UNKNOWNS: usize = 3 + RINGS.len();

/// Before the data: the means and standard deviations of those, from simulated cells and spots.
const EXPECTED: Coupling = [0.35, 3.0, 1.5, 1.0, 0.5, 0.3, 0.3];
const LATITUDE: Coupling = [0.5, 2.0, 2.0, 2.0, 2.0, 1.5, 1.5];

/// The coupling is learned from no more pixels than this, as each costs far more than it does the population.
const MOST_PIXELS: usize = 1 << 14;

/// The search ends when a step gains less than this in log-likelihood, or after so many.
const ENOUGH: f64 = 1.0;
const MOST_STEPS: usize = 8;

/// One pixel's blocks, by ring and then by ray.
pub(super) struct Rays<S: Simd> {
    likelihoods: [State<S>; BLOCKS],
    /// How far each differs in brightness from all that its ring surrounds: the log of one plus the log of
    /// the likelihood ratio of their Poisson rates.
    contrasts: [Lanes; BLOCKS / LANES],
}

impl<S: Simd> Rays<S> {
    #[inline(always)]
    pub(super) fn new(simd: S) -> Self {
        Self { likelihoods: [[splat(simd, 0.0); PARTS]; BLOCKS], contrasts: Default::default() }
    }
}

/// Moves to a pixel. Its own photons are counted for its brightness, and their times are not looked at.
#[simd]
pub(super) fn look<S: Simd>(simd: S, rays: &mut Rays<S>, gauge: &Gauge, sums: &Sums, place: usize) {
    let ([row, column], mut blocks) = (sums.locate(place), [Block::default(); BLOCKS]);
    for (ring, [start, end, side]) in RINGS.into_iter().enumerate() {
        let inner = Block::between(
            sums.over([row - start, row + start + 1], [column - start, column + start + 1]),
            [0.0; 4],
        );
        let (inner_root, contrasts) = (
            (inner.photons / inner.pixels).sqrt(),
            &mut flat_mut(&mut rays.contrasts)[ring * RAYS..],
        );
        for (ray, [down, across]) in DIRECTIONS.into_iter().enumerate() {
            let span = |middle: isize, direction: isize, reach: isize| match direction {
                0 => [middle - side, middle + side + 1],
                1 => [middle + side + 1, middle + reach + 1],
                _ => [middle - reach, middle - side],
            };
            let within =
                |reach: isize| sums.over(span(row, down, reach), span(column, across, reach));
            let block =
                Block::between(within(end), if start > side { within(start) } else { [0.0; 4] });
            let distance = inner_root - (block.photons / block.pixels.max(1.0)).sqrt();
            contrasts[ray] = 2.0 * distance * distance * inner.pixels * block.pixels
                / (inner.pixels + block.pixels);
            blocks[ring * RAYS + ray] = block;
        }
    }
    for contrasts in &mut rays.contrasts {
        *contrasts = ln(contrasts.load(simd) + 1.0).into();
    }
    for (likelihood, block) in rays.likelihoods.iter_mut().zip(blocks) {
        *likelihood =
            gauge.likelihood(simd, block.reading.value(), SHARPENING * block.reading.precision);
    }
}

/// The pixel's prior, which sums to 1.
#[simd]
pub(super) fn prior<S: Simd>(
    simd: S,
    rays: &Rays<S>,
    population: &Row,
    coupling: &Coupling,
) -> State<S> {
    // The probability that each block shares the state before it.
    let mut shares = rays.contrasts;
    for (block, odds) in flat_mut(&mut shares).iter_mut().enumerate() {
        *odds = coupling[1 + block / RAYS]
            - coupling[1 + RINGS.len() + usize::from(block >= RAYS)] * *odds;
    }
    for share in &mut shares {
        *share = recip(exp(-share.load(simd).min(MOST_ODDS)) + 1.0).into();
    }
    // For each ray: the likelihood of what lies further out given a block's state, over its mean under the population.
    let mut messages = [[splat(simd, 1.0); PARTS]; RAYS];
    for (likelihoods, shares) in
        rays.likelihoods.as_chunks::<RAYS>().0.iter().zip(flat(&shares).as_chunks::<RAYS>().0).rev()
    {
        for ((message, likelihood), share) in messages.iter_mut().zip(likelihoods).zip(shares) {
            let [a, b, c, d] = *message;
            let own = [a * likelihood[0], b * likelihood[1], c * likelihood[2], d * likelihood[3]];
            let scale = share / dot(&own, population);
            for (part, own) in message.iter_mut().zip(own) {
                *part = own.mul_add(scale, 1.0 - share);
            }
        }
    }
    let mut product = messages[0];
    for message in &messages[1..] {
        for (part, factor) in product.iter_mut().zip(message) {
            *part *= *factor;
        }
    }
    for part in &mut product {
        *part = ln(*part) * coupling[0];
    }
    let mut prior = from_logs(product);
    for (part, population) in prior.iter_mut().zip(load(simd, population)) {
        *part *= population;
    }
    let per_total = sum(&prior).recip();
    for part in &mut prior {
        *part *= per_total;
    }
    prior
}

/// The pixels on which the coupling is learned.
pub(super) struct Lesson<'a> {
    pub level: Level,
    pub gauge: &'a Gauge,
    pub sums: &'a Sums,
    pub population: Row,
    pub pixels: &'a [Pixel],
    pub likelihoods: &'a [Row],
    pub threads: usize,
}

/// By pixel and coupling: the probability of its photons.
#[simd]
fn predict<S: Simd>(
    simd: S,
    lesson: &Lesson<'_>,
    chosen: &[usize],
    couplings: &[Coupling],
) -> Vec<f32> {
    let (mut rays, mut found) =
        (Rays::new(simd), Vec::with_capacity(chosen.len() * couplings.len()));
    for &pixel in chosen {
        look(simd, &mut rays, lesson.gauge, lesson.sums, lesson.pixels[pixel].place);
        for coupling in couplings {
            found.push(
                dot(&prior(simd, &rays, &lesson.population, coupling), &lesson.likelihoods[pixel])
                    .max(1e-30),
            );
        }
    }
    found
}

impl Lesson<'_> {
    fn predict(&self, chosen: &[usize], couplings: &[Coupling]) -> Vec<f32> {
        let predict =
            |chosen| dispatch!(self.level, simd => predict(simd, self, chosen, couplings));
        parallel::map(self.threads, chosen.chunks(512), predict).concat()
    }

    /// The log of a coupling's posterior, and the step of Berndt, Hall, Hall and Hausman from it. That takes the
    /// outer products of the pixels' gradients for the curvature. The gradients are differences.
    fn assess(&self, chosen: &[usize], coupling: &Coupling) -> (f64, [f64; UNKNOWNS]) {
        let nudge = |which: usize| 0.02 * LATITUDE[which];
        let mut couplings = [*coupling; 1 + UNKNOWNS];
        let (mut score, mut gradient, mut curvature) =
            (0.0, [0.0; UNKNOWNS], [[0.0; UNKNOWNS]; UNKNOWNS]);
        for which in 0..UNKNOWNS {
            couplings[1 + which][which] += nudge(which);
            let (precision, distance) =
                (f64::from(LATITUDE[which]).powi(-2), f64::from(EXPECTED[which] - coupling[which]));
            score -= 0.5 * precision * distance * distance;
            // The excess damps the step where the pixels say little.
            (gradient[which], curvature[which][which]) = (precision * distance, 8.0 * precision);
        }
        for found in self.predict(chosen, &couplings).chunks(couplings.len()) {
            let slopes: [f64; UNKNOWNS] = std::array::from_fn(|which| {
                f64::from((found[1 + which] / found[0]).ln() / nudge(which))
            });
            score += f64::from(found[0].ln());
            for a in 0..UNKNOWNS {
                gradient[a] += slopes[a];
                (0..=a).for_each(|b| curvature[a][b] += slopes[a] * slopes[b]);
            }
        }
        let factor = Cholesky::new(curvature);
        (score, factor.backward(factor.forward(gradient)))
    }

    /// The coupling under which the pixels are most probable, each given its neighbours; and those probabilities.
    pub(super) fn learn(&self) -> (Coupling, Vec<f32>) {
        let all = Vec::from_iter(0..self.pixels.len());
        let count = all.len().min(MOST_PIXELS);
        let mut chosen = Vec::from_iter((0..count).map(|i| i * all.len() / count));
        // Row by row, the sums stay in the cache.
        chosen.sort_unstable_by_key(|&pixel| self.pixels[pixel].place);
        let (mut coupling, (mut score, mut step), mut length) =
            (EXPECTED, self.assess(&chosen, &EXPECTED), 1.0);
        for _ in 0..MOST_STEPS {
            let mut moved: Coupling =
                std::array::from_fn(|which| coupling[which] + length * step[which] as f32);
            // At a higher power a photon would count more than once.
            moved[0] = moved[0].clamp(0.0, SHARPENING.recip());
            let next = self.assess(&chosen, &moved);
            let gain = next.0 - score;
            if gain > 0.0 {
                (coupling, (score, step), length) = (moved, next, (2.0 * length).min(1.0));
            } else {
                length *= 0.3;
            }
            if gain.abs() < ENOUGH {
                break;
            }
        }
        (coupling, self.predict(&all, &[coupling]))
    }
}
