//! Each sampled pixel's likelihood of every state, with the nuisances integrated out along the state's tangent.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::sample::Pixel;
use super::states::{PARTS, Row, State, dot};
use crate::lanes::{Lanes, V, exp, flat, flat_mut, splat};
use crate::model::population::{MAX_COORDINATES, Population, STATES, Vector};
use crate::posterior::groups::{GROUPS, Groups};
use crate::posterior::tangent::{Blur, Matrix, Tangent};

/// From this many photons on, the counts' roots are taken as normal. A parabola through the exact likelihood of a
/// distant state would then rise above the true peak; below it, groups are too sparse for their roots.
const BRIGHT: f64 = 1000.0;

/// The parabola also overshoots in a dimmer pixel, where a state leaves groups dark that have photons. So a state
/// wins back no more than it would by the roots, or than this: what chance gives a state that fits.
const PLAUSIBLE_GAIN: f32 = 4.0;

/// What the pixels of one class say of one state's nuisances, each counted by its probability of that state.
#[derive(Clone, Default)]
pub(super) struct Evidence {
    pub pixels: f64,
    /// The sums of the gradients by the means, and of their squares.
    pub gradient: Vector,
    pub squares: Vector,
    /// On the means, from one pixel.
    pub information: Matrix,
}

/// Linear functions of a histogram, for every state at once.
struct Table {
    coordinates: usize,
    is_bright: bool,
    /// Of the pixel that it is made for.
    photons: f32,
    /// By function and group: the log-likelihood, the whitened scores, the gradients, and the whitened scores of roots.
    rows: Vec<Row>,
    log_narrowing: Row,
}

impl Table {
    /// Also gives each state's information.
    fn new(
        level: Level,
        groups: &Groups,
        population: &Population,
        pixels: &[Pixel],
    ) -> (Self, Vec<Matrix>) {
        let (class, count) = (pixels[0].class, population.coordinates.len());
        let mean = |power: i32| {
            pixels.iter().map(|pixel| f64::from(pixel.photons).powi(power)).sum::<f64>()
                / pixels.len() as f64
        };
        // Bright pixels are scaled to one count. With their harmonic mean, their noise is right on average.
        let photons = if mean(1) >= BRIGHT { mean(-1).recip() } else { mean(1) };
        let rows = vec![Row::default(); (1 + 3 * count) * GROUPS];
        let mut table = Self {
            coordinates: count,
            is_bright: mean(1) >= BRIGHT,
            photons: photons as f32,
            rows,
            log_narrowing: Row::default(),
        };
        let fill = |state: usize| {
            let tangent =
                Tangent::at_index(level, groups, population, class, population.middle(state));
            // The index is spread over its state, which matters once a pixel can tell the states apart.
            let mut sd = population.classes[class].sd;
            sd[0] = population.width(state) / 3.0;
            let blur = Blur::new(&tangent, photons, sd);
            flat_mut(&mut table.log_narrowing)[state] = blur.log_narrowing() as f32;
            for group in 0..groups.len() {
                let p = tangent.probabilities[group];
                let (log, scale) =
                    if table.is_bright { (4.0 * p.sqrt(), 2.0 * p.sqrt()) } else { (p.ln(), 1.0) };
                let scores = tangent.scores.map(|row| scale * row[group]);
                let (whitened, gradient) = (blur.whiten(&scores), blur.gradient(&scores));
                let of_root = whitened.map(|value| 2.0 * p.sqrt() / scale * value);
                let values = [&[log], &whitened[..count], &gradient[..count], &of_root[..count]];
                for (function, value) in values.into_iter().flatten().enumerate() {
                    flat_mut(&mut table.rows[function * GROUPS + group])[state] = *value as f32;
                }
            }
            blur.information()
        };
        let information = (0..STATES).map(fill).collect();
        (table, information)
    }

    #[inline(always)]
    fn apply<S: Simd>(&self, simd: S, function: usize, terms: &[(usize, f32)]) -> State<S> {
        let mut sums = [splat(simd, 0.0); PARTS];
        for &(group, count) in terms {
            for (sum, part) in sums.iter_mut().zip(&self.rows[function * GROUPS + group]) {
                *sum = part.load(simd).mul_add(count, *sum);
            }
        }
        sums
    }

    /// What the nuisances win back, by the whitened scores that start at this function.
    #[inline(always)]
    fn gains<S: Simd>(&self, simd: S, first: usize, terms: &[(usize, f32)]) -> State<S> {
        let mut gains = [splat(simd, 0.0); PARTS];
        for function in first..first + self.coordinates {
            for (gain, whitened) in gains.iter_mut().zip(self.apply(simd, function, terms)) {
                *gain = (whitened * 0.5).mul_add(whitened, *gain);
            }
        }
        gains
    }
}

#[inline(always)]
fn add<S: Simd>(sum: &mut Lanes, term: V<S>) {
    *sum = (sum.load(term.simd) + term).into();
}

/// Fills in the likelihoods, with a peak of 1. It gives the sums of [`Evidence`], in its order.
#[simd]
fn evaluate<S: Simd>(
    simd: S,
    table: &Table,
    prior: &Row,
    pixels: &[Pixel],
    likelihoods: &mut [Row],
) -> [Row; 1 + 2 * MAX_COORDINATES] {
    let (mut sums, mut terms) =
        ([Row::default(); 1 + 2 * MAX_COORDINATES], Vec::with_capacity(GROUPS));
    for (pixel, likelihood) in pixels.iter().zip(likelihoods) {
        terms.clear();
        for (group, &count) in pixel.counts.iter().enumerate() {
            if table.is_bright {
                // A quarter of a photon takes the bias off a root. With more photons than the table's, the tangent
                // would win back more than a distant state has lost.
                terms.push((group, table.photons * ((count + 0.25) / pixel.photons).sqrt()));
            } else if count > 0.0 {
                terms.push((group, count));
            }
        }
        let (mut logs, mut gains) = (table.apply(simd, 0, &terms), table.gains(simd, 1, &terms));
        if !table.is_bright && gains.iter().any(|gain| gain.simd_gt(PLAUSIBLE_GAIN).any_true()) {
            let root = |&(group, count): &(usize, f32)| {
                (group, table.photons * (count / pixel.photons).sqrt())
            };
            let by_roots = table.gains(
                simd,
                1 + 2 * table.coordinates,
                &Vec::from_iter(terms.iter().map(root)),
            );
            for (gain, by_roots) in gains.iter_mut().zip(by_roots) {
                *gain = gain.min(by_roots.max(PLAUSIBLE_GAIN));
            }
        }
        let mut top = splat(simd, f32::MIN);
        for ((log, gain), narrowing) in logs.iter_mut().zip(gains).zip(&table.log_narrowing) {
            *log += gain - narrowing.load(simd);
            top = top.max(*log);
        }
        let (top, mut posterior) = (top.reduce_max(), logs);
        for (value, likelihood) in posterior.iter_mut().zip(likelihood) {
            *value = exp(*value - top);
            *likelihood = (*value).into();
        }
        let per_total = dot(&posterior, prior).recip();
        for part in 0..PARTS {
            // The floor of a distant state's likelihood must not weigh its vast gradient.
            let value = posterior[part] * prior[part].load(simd) * per_total;
            posterior[part] = value.simd_gt(1e-9).select(value, splat(simd, 0.0));
            add(&mut sums[0][part], posterior[part]);
        }
        for coordinate in 1..table.coordinates {
            let gradient = table.apply(simd, 1 + table.coordinates + coordinate, &terms);
            for part in 0..PARTS {
                add(&mut sums[1 + coordinate][part], posterior[part] * gradient[part]);
                add(
                    &mut sums[1 + MAX_COORDINATES + coordinate][part],
                    posterior[part] * gradient[part] * gradient[part],
                );
            }
        }
    }
    sums
}

/// For the pixels of one class: their likelihoods, and the evidence of each state.
pub(super) fn of_class(
    level: Level,
    groups: &Groups,
    population: &Population,
    pixels: &[Pixel],
    likelihoods: &mut [Row],
) -> Vec<Evidence> {
    let (table, information) = Table::new(level, groups, population, pixels);
    let prior = super::states::row(&population.probabilities);
    let sums = dispatch!(level, simd => evaluate(simd, &table, &prior, pixels, likelihoods));
    let evidence = |(state, information)| {
        let sum = |which: usize| f64::from(flat(&sums[which])[state]);
        Evidence {
            pixels: sum(0),
            gradient: std::array::from_fn(|a| sum(1 + a)),
            squares: std::array::from_fn(|a| sum(1 + MAX_COORDINATES + a)),
            information,
        }
    };
    information.into_iter().enumerate().map(evidence).collect()
}
