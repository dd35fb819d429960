//! Which cell a histogram belongs to: it is rounded, and those that round alike share one.
//!
//! The groups' counts are scaled to a class of brightness and taken to `y = 2·√(h + ½)`, in which Poisson noise
//! is about 1 in every direction. Rounding `y` along the principal axes of the model's histograms gives the
//! **signature**, and undoing all this gives the cell's centre. So a cell depends on no other pixel, and a result
//! depends on neither threads, tiles nor chunks.

use std::hash::{Hash, Hasher};
use std::sync::OnceLock;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::groups::{GROUPS, Grouped, Groups};
use crate::lanes::{LANES, Lanes, flat, splat};
use crate::model::Span;

/// More than a model has free parameters.
const AXES: usize = 8;

/// Class `c` holds the histograms within a factor √2 of 2^c photons. Above the last, few would share a cell.
const CLASSES: usize = 22;

/// The principal axes are those of this many draws from the prior. More leave the number of cells as it is.
const DRAWS: usize = 512;

/// A cell's side in standard deviations of a posterior, with up to two free parameters and with more. The cells
/// number about the reciprocal of its fourth power in the second case, but at 3.4 random trials began to miss.
const SIDES: [f32; 2] = [1.8, 2.8];

type Vector = [f32; GROUPS];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Signature {
    pub class: usize,
    steps: [i16; AXES],
    /// As in [`Grouped`]; 0 without pile-up. The other steps are those of the light before any photon was missed.
    pub rate_steps: u8,
}

/// The hash sets the shift of a cell's lattice, which a rate of 0 leaves as it is without pile-up.
impl Hash for Signature {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.class, self.steps).hash(state);
        if self.rate_steps > 0 {
            self.rate_steps.hash(state);
        }
    }
}

/// The principal axes of one class.
struct Axes {
    origin: Vector,
    /// For each axis: its direction, and the length of a step along it.
    axes: Vec<(Vector, f32)>,
}

pub(crate) struct Signatures {
    /// The probability of each group, for each draw.
    draws: Vec<Vector>,
    dimensions: usize,
    classes: [OnceLock<Axes>; CLASSES],
}

/// The mean of `y` for a mean count. The term taken off is the root's bias, which vanishes with the count.
fn to_root(count: f32) -> f32 {
    2.0 * (count + 0.5 - 0.25 * count / (count + 1.0)).sqrt()
}

/// Its inverse, to a few percent of a photon.
fn from_root(y: f32) -> f32 {
    let count = (y.max(0.0).powi(2) / 4.0 - 0.5).max(0.0);
    count + 0.25 * count / (count + 0.75)
}

fn dot(a: &Vector, b: &Vector) -> f32 {
    let mut strands = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        (0..8).for_each(|i| strands[i] += a[i] * b[i]);
    }
    strands.iter().sum()
}

fn add(sum: &mut Vector, scale: f32, term: &Vector) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += scale * term);
}

impl Axes {
    /// By power iteration with deflation. `step` takes an axis's number, and the draws' variance along it.
    fn new(draws: &[Vector], step: impl Fn(usize, f32) -> f32) -> Self {
        let (mut origin, mut covariance) = ([0.0; GROUPS], [[0.0; GROUPS]; GROUPS]);
        let share = (draws.len() as f32).recip();
        draws.iter().for_each(|draw| add(&mut origin, share, draw));
        for mut draw in draws.iter().copied() {
            add(&mut draw, -1.0, &origin);
            covariance.iter_mut().zip(draw).for_each(|(row, y)| add(row, share * y, &draw));
        }
        let mut axes: Vec<(Vector, f32)> = Vec::new();
        for axis in 0..AXES {
            let widest = (0..GROUPS).max_by(|&a, &b| covariance[a][a].total_cmp(&covariance[b][b]));
            let (mut direction, mut variance) = ([0.0; GROUPS], 0.0);
            direction[widest.unwrap_or(0)] = 1.0;
            // Axes of like variance stay mixed, which does no harm: they get like steps.
            for _ in 0..6 {
                let mut next = [0.0; GROUPS];
                covariance
                    .iter()
                    .zip(direction)
                    .for_each(|(row, along)| add(&mut next, along, row));
                axes.iter().for_each(|(earlier, _)| {
                    let along = dot(&next, earlier);
                    add(&mut next, -along, earlier)
                });
                variance = dot(&next, &next).sqrt();
                direction = next.map(|y| y / variance.max(1e-15));
            }
            // The prior leaves next to no room in this direction, or in any that is left.
            if variance < 1e-3 {
                break;
            }
            covariance
                .iter_mut()
                .zip(direction)
                .for_each(|(row, y)| add(row, -variance * y, &direction));
            axes.push((direction, step(axis, variance)));
        }
        Self { origin, axes }
    }
}

impl Signatures {
    pub(crate) fn new(level: Level, groups: &Groups) -> Self {
        let (templates, mut rng) = (&groups.templates, ChaCha8Rng::seed_from_u64(0));
        let (mut prior, mut rates) = (templates.prior, vec![Lanes::default(); templates.width()]);
        let range = prior.f_background;
        let draw = |_| {
            // Images have far less background than the prior, and `y` changes fastest where there is little.
            prior.f_background = Span::fixed(range.at(rng.random::<f64>().powi(3)));
            let at = prior.sample(|| rng.random()).map(|x| x as f32);
            dispatch!(level, simd => templates.rates_at(simd, &at, &mut rates));
            std::array::from_fn(|group| {
                templates.efficiency.get(group).map_or(0.0, |e| e * flat(&rates)[group])
            })
        };
        Self {
            draws: (0..DRAWS).map(draw).collect(),
            dimensions: templates.prior.dimensions(),
            classes: Default::default(),
        }
    }

    fn axes(&self, class: usize) -> &Axes {
        self.classes[class].get_or_init(|| {
            let draws =
                self.draws.iter().map(|draw| draw.map(|p| to_root((1 << class) as f32 * p)));
            let side = match self.dimensions {
                3.. => SIDES[1],
                // Few photons make skewed posteriors, which cover each other less, and few cells.
                _ if class <= 7 => SIDES[0] / 2.0,
                _ => SIDES[0],
            };
            // Along an axis in which the prior has the variance v, a unit of `y` moves a posterior by √(v/(1 + v))
            // of its standard deviations. Axes beyond the model's dimensions only follow its curvature, and move less.
            let step = |axis: usize, variance: f32| {
                side * (1.0 + variance.recip()).sqrt()
                    * if axis < self.dimensions { 1.0 } else { 1.5 }
            };
            Axes::new(&Vec::from_iter(draws), step)
        })
    }

    /// For each of some histograms; `None` for one that is too bright to share a cell, or has no one rate of pile-up.
    pub(crate) fn of(
        &self,
        level: Level,
        grouped: &Grouped,
        histograms: &[usize],
    ) -> Vec<Option<Signature>> {
        dispatch!(level, simd => sign(simd, self, grouped, histograms))
    }

    /// The counts, in each group, of the histogram in the middle of a cell.
    pub(crate) fn centre(&self, signature: Signature, groups: usize) -> Vec<f32> {
        let &Axes { origin: mut y, ref axes } = self.axes(signature.class);
        for ((direction, step), count) in axes.iter().zip(signature.steps) {
            add(&mut y, step * f32::from(count), direction);
        }
        let counts = Vec::from_iter(y[..groups].iter().map(|&y| from_root(y)));
        let scale = (1 << signature.class) as f32 / counts.iter().sum::<f32>().max(1e-9);
        counts.into_iter().map(|count| count * scale).collect()
    }
}

#[simd]
fn sign<S: Simd>(
    simd: S,
    signatures: &Signatures,
    grouped: &Grouped,
    histograms: &[usize],
) -> Vec<Option<Signature>> {
    let mut found = Vec::with_capacity(histograms.len());
    for histograms in histograms.chunk_by(|a, b| a / LANES == b / LANES) {
        let (mut classes, mut scales) = ([CLASSES; LANES], Lanes::default());
        for &histogram in histograms {
            let (photons, lane) = (grouped.photons[histogram], histogram % LANES);
            classes[lane] = ((photons * std::f64::consts::SQRT_2) as u64).max(1).ilog2() as usize;
            scales[lane] = (1u64 << classes[lane]) as f32 / photons as f32;
        }
        let mut y = [scales.load(simd); GROUPS];
        for (y, live) in
            y.iter_mut().zip(grouped.live.get(histograms[0] / LANES).into_iter().flatten())
        {
            *y /= live.load(simd);
        }
        for (y, counts) in y.iter_mut().zip(&grouped.blocks[histograms[0] / LANES]) {
            *y = counts.load(simd).mul_add(*y, 0.5).sqrt() * 2.0;
        }
        // All lanes are rounded for each class that occurs among them, which is seldom more than a few.
        let mut block = [None; LANES];
        for first in 0..LANES {
            let class = classes[first];
            if class >= CLASSES || block[first].is_some() {
                continue;
            }
            let (Axes { origin, axes }, mut steps) =
                (signatures.axes(class), [Lanes::default(); AXES]);
            for (steps, (direction, step)) in steps.iter_mut().zip(axes) {
                let mut sums = [splat(simd, 0.0); 2];
                for group in 0..GROUPS {
                    sums[group % 2] =
                        (y[group] - origin[group]).mul_add(direction[group], sums[group % 2]);
                }
                *steps = (sums[0] + sums[1]).mul_add(step.recip(), 0.5).floor().into();
            }
            for lane in (first..LANES).filter(|&lane| classes[lane] == class) {
                block[lane] = Some(Signature {
                    class,
                    steps: std::array::from_fn(|axis| steps[axis][lane] as i16),
                    rate_steps: 0,
                });
            }
        }
        found.extend(histograms.iter().map(|&histogram| {
            let rate_steps = *grouped.rate_steps.get(histogram).unwrap_or(&Some(0));
            Some(Signature { rate_steps: rate_steps?, ..block[histogram % LANES]? })
        }));
    }
    found
}
