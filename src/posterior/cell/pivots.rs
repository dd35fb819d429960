//! The few bins that stand for all, within one cell.
//!
//! Let `x_i` be bin `i`'s rate at a point over its rate `c_i` at the cell's reference, and `φ(x) = log x − (x − 1)`.
//! A histogram of `N` photons has
//!
//! ```text
//! log L = N·Σ_i e_i·c_i·φ(x_i) + Σ_i (h_i − N·e_i·c_i)·log x_i
//! ```
//!
//! The first sum is minus the Kullback–Leibler divergence from the reference, and the second holds only the
//! histogram's residuals. Neither is a difference of large numbers, so `f32` serves. Over the cell's points, `log x`
//! in every bin is nearly a fixed combination of its values in a few **pivot** bins. This interpolative decomposition
//! turns the second sum into one over the pivots. The bins that would be the next pivots are the **probes**. The first
//! sum is a fitted combination of `φ` in the pivots and the probes, and the probes also show where the table is wrong.
//!
//! Under pile-up a member has an efficiency of its own, and expects the shares `q` at the reference where the cell
//! expects `e·c`. With `δ = Σ q·(x − 1)`, its `log L` is `Σ h·log x − N·log(1 + δ)`, and to first order in `δ` that is
//! the sum above with `q` for `e·c`. The pivots' `φ` then become terms of the table too, for `N·Σ (q − e·c)·φ(x)`.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::decomposition::{Decomposition, LeastSquares};
use super::points::Points;
use crate::lanes::{LANES, Lanes, V, flat, ln, part, parts, recip, splat, sums};
use crate::model::{Parameters, Prior};
use crate::posterior::templates::Templates;

/// A cell that needs more pivots than this is of no use, and its members get cells of their own.
const MAX_RANK: usize = 47;

/// The root-mean-square error in `log L` at which to stop. It moves a mean by at most as many standard deviations.
/// At twice this, random trials began to miss.
const TOLERANCE: f32 = 0.008;

/// An error at a single point that calls for other pivots. In random trials, tables that misled had far larger ones.
const WRONG: f32 = 0.15;

/// The first sample is several times the rank, or pivots would fit it and not the other points. The rank
/// hardly falls below three dimensions.
const SAMPLES_PER_DIMENSION: usize = 24;

/// A member's posterior reaches about this far below its cell's peak in `log L`: three standard deviations from the
/// centre, and three more.
const RELEVANT_DROP: f32 = 16.0;

/// Far below that, an error counts as the cube of the drop at first, and then only as this multiple of it: a point
/// must not rise to where it matters.
const FAR_LENIENCE: f32 = 10.0;

/// There are at least so many probes, and more until the divergence is within this root-mean-square error.
const PROBES: usize = 4;
const DIVERGENCE_TOLERANCE: f32 = 0.005;

/// A histogram this bright gets no pivots if any rate is this low. In random trials they then missed the contract
/// now and then, unnoticed.
const DARK_PHOTONS: f32 = 5e4;
const DARK_RATE: f32 = 1e-3;

/// Real histograms stray from the model by about this much in each bin, besides their noise.
const MISFIT: f32 = 0.03;

/// A member that strays by more than so many times that is not served by the pivots.
const MOST_MISFIT: f32 = 5.0;

/// Nor is one whose `q` differs from the cell's shares by more than this in relative variance. What the first order
/// leaves out is at most that share of the curvature of `log L`. Only a histogram of a few photons comes near it.
const MOST_UNLIKE: f32 = 0.02;

pub(super) struct Pivots {
    /// The pivots, and then the probes.
    pub columns: Vec<usize>,
    /// The number of pivots.
    pub rank: usize,
    /// The reference's rates `c`, on every column.
    pub rates: Vec<Lanes>,
    /// `e·c`
    pub probabilities: Vec<Lanes>,
    /// For each pivot: its share in every column.
    weights: Vec<Lanes>,
    /// For each pivot and probe: the weight of its `φ` in the divergence.
    pub quadrature: Vec<f32>,
    /// For each probe: the factors of its `log x`, and of the pivots', in [`Self::squared_error`].
    checks: Vec<f32>,
    /// One over the size of residual that was allowed for in each column; 0 in one that is excluded.
    per_scale: Vec<Lanes>,
    /// The most that the squares of a member's residuals may sum to, in those units.
    most_squares: f32,
    /// Only under pile-up: `e·c` before it, on any scale.
    light: Option<Vec<Lanes>>,
}

/// The points on which pivots are first chosen. They are the farthest along each parameter, where the logarithms
/// differ most, and then random ones, as a stride would pick a few lines of the lattice.
#[simd]
pub(super) fn first_sample<S: Simd>(simd: S, points: &Points, prior: &Prior) -> Vec<usize> {
    let mut chosen = Vec::new();
    for component in 0..prior.components().len() {
        chosen.extend(extremes(simd, points, |at| &at.fractions[component]));
    }
    for decay in prior.free_lifetimes() {
        chosen.extend(extremes(simd, points, |at| &at.tau_ns[decay]));
    }
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let count = SAMPLES_PER_DIMENSION * prior.dimensions().max(3);
    chosen.resize_with(count, || rng.random_range(0..points.blocks.len() * LANES));
    chosen
}

/// The points at which a parameter is least and greatest.
#[inline(always)]
fn extremes<S: Simd>(
    simd: S,
    points: &Points,
    parameter: impl Fn(&Parameters<Lanes>) -> &Lanes,
) -> [usize; 2] {
    let (mut ends, mut blocks) = ([splat(simd, f32::MIN); 2], [splat(simd, 0.0); 2]);
    for (index, block) in points.blocks.iter().enumerate() {
        let values = parameter(&block.at).load(simd);
        for (end, values) in [-values, values].into_iter().enumerate() {
            blocks[end] = values.simd_gt(ends[end]).select(splat(simd, index as f32), blocks[end]);
            ends[end] = ends[end].max(values);
        }
    }
    std::array::from_fn(|end| {
        let lane = (0..LANES).max_by(|&a, &b| ends[end][a].total_cmp(&ends[end][b])).unwrap_or(0);
        blocks[end][lane] as usize * LANES + lane
    })
}

/// Up to sixteen points at which the table is too far off, given each point's [squared error](Pivots::squared_error).
/// Their number is a multiple of four, as a sample's must be.
pub(super) fn worst_points(errors: &[Lanes]) -> Vec<usize> {
    let errors = flat(errors);
    let mut points =
        Vec::from_iter((0..errors.len()).filter(|&point| errors[point] > WRONG.powi(2)));
    points.sort_by(|&a, &b| errors[b].total_cmp(&errors[a]));
    points.iter().copied().cycle().take(points.len().next_multiple_of(4).min(16)).collect()
}

/// How much an error counts at a point this far below the reference in `log L`. One that is far down need only stay there.
#[inline(always)]
fn relevance<S: Simd>(drop: V<S>) -> V<S> {
    let ratio = drop.max(0.0) * RELEVANT_DROP.recip();
    recip((ratio * ratio).min(FAR_LENIENCE).mul_add(ratio, splat(drop.simd, 1.0)))
}

/// The cell's reference, and what is known of its members' residuals from it.
struct Reference {
    /// `c` and `e·c`
    rates: Vec<Lanes>,
    probabilities: Vec<Lanes>,
    /// The size of a residual in each column, by which an error there is multiplied; 0 in one that is excluded.
    scales: Vec<Lanes>,
}

/// The reference is the `peak` with a photon's worth of the `sampled` rates' mean, so that no `x` is vast where it is dark.
#[simd]
fn reference<S: Simd>(
    simd: S,
    templates: &Templates,
    peak: Vec<Lanes>,
    sampled: &[Lanes],
    photons: f32,
    room: &[Lanes],
) -> Reference {
    let (width, efficiency) = (peak.len(), Lanes::pack(templates.efficiency.iter().copied()));
    let (admixture, samples) = ((photons + 10.0).recip(), (sampled.len() / width) as f32);
    let mut all = Reference { probabilities: peak.clone(), scales: peak.clone(), rates: peak };
    for strip in 0..width {
        let mut sum = splat(simd, 0.0);
        for rates in sampled.chunks_exact(width) {
            sum += rates[strip].load(simd);
        }
        let rate =
            sum.mul_add(admixture / samples, all.rates[strip].load(simd) * (1.0 - admixture));
        let share = efficiency[strip].load(simd);
        (all.rates[strip], all.probabilities[strip]) = (rate.into(), (rate * share).into());
        let variance = (rate * share * photons).max(room[strip].load(simd))
            * (1.0 + MISFIT * MISFIT * photons);
        all.scales[strip] = share.simd_gt(0.0).select(variance.sqrt(), share).into();
    }
    all
}

/// The functions to be matched, at a sample of the points. Each is in units of `log L`, times its point's relevance.
struct Sample {
    /// `log x`, as a [`Decomposition`] takes it.
    logs: Vec<Lanes>,
    /// By point: `φ` in every column, which is still to be multiplied by its factor.
    phis: Vec<Lanes>,
    factors: Vec<f32>,
    divergences: Vec<f32>,
}

/// `rates` has a row for each point.
#[simd]
fn sample<S: Simd>(simd: S, reference: &Reference, mut rates: Vec<Lanes>, photons: f32) -> Sample {
    let (mut logs, mut row) = (vec![Lanes::default(); rates.len()], reference.rates.clone());
    let (mut per_rate, points) = (row.clone(), rates.len() / row.len());
    for rate in &mut per_rate {
        *rate = recip(rate.load(simd)).into();
    }
    let (mut factors, mut divergences) = (Vec::with_capacity(points), Vec::with_capacity(points));
    for (point, rates) in rates.chunks_exact_mut(row.len()).enumerate() {
        let mut divergence = splat(simd, 0.0);
        for (strip, (rate, scaled)) in rates.iter_mut().zip(&mut row).enumerate() {
            let x = rate.load(simd) * per_rate[strip].load(simd);
            let log = ln(x);
            let phi = log - (x - 1.0);
            divergence = reference.probabilities[strip].load(simd).mul_add(phi, divergence);
            (*scaled, *rate) = ((log * reference.scales[strip].load(simd)).into(), phi.into());
        }
        let divergence = photons * divergence.reduce_sum();
        let relevance = relevance(splat(simd, -divergence));
        for (to, log) in logs[point..].iter_mut().step_by(points).zip(&row) {
            *to = (log.load(simd) * relevance).into();
        }
        divergences.push(divergence * relevance[0]);
        factors.push(photons * relevance[0]);
    }
    Sample { logs, phis: rates, factors, divergences }
}

/// Adds probes to what is `found`, and gives the weights of all in the divergence. `None` if too many are needed.
#[simd]
fn probe<S: Simd>(simd: S, found: &mut Decomposition, sample: &Sample) -> Option<Vec<f32>> {
    let (points, least) = (sample.factors.len(), found.pivots.len() + PROBES);
    let mut fit = LeastSquares::new(&sample.divergences);
    loop {
        let (count, error) = (fit.weights.len(), (fit.left(simd) / points as f32).sqrt());
        if count >= least && error <= DIVERGENCE_TOLERANCE {
            return Some(fit.weights);
        }
        // A fit of nearly as many weights as points would say nothing of the other points.
        if count == found.pivots.len() && (count > points * 2 / 3 || found.grow(simd).is_none()) {
            return (count <= points * 2 / 3 && error <= TOLERANCE).then_some(fit.weights);
        }
        let rows = sample.phis.chunks_exact(sample.phis.len() / points).zip(&sample.factors);
        fit.add(simd, rows.map(|(row, factor)| flat(row)[found.pivots[count]] * factor));
    }
}

/// Chooses the pivots on a sample of the points, for members of about `photons` whose counts may reach `room`
/// in each column. Under pile-up, `before_pile_up` is the efficiency without it. `None` if too many are needed.
#[simd]
pub(super) fn choose<S: Simd>(
    simd: S,
    templates: &Templates,
    points: &Points,
    chosen: &[usize],
    photons: f32,
    room: &[Lanes],
    before_pile_up: Option<&[f32]>,
) -> Option<Pivots> {
    let width = templates.width();
    let (mut rates, mut peak) =
        (vec![Lanes::default(); width * chosen.len()], vec![Lanes::default(); width]);
    templates.rates_at(simd, &points.peak, &mut peak);
    if photons > DARK_PHOTONS
        && flat(&peak)[..templates.columns()].iter().any(|&rate| rate < DARK_RATE)
    {
        return None;
    }
    for (row, &point) in rates.chunks_exact_mut(width).zip(chosen) {
        templates.rates_at(simd, &points.at(point), row);
    }
    let reference = reference(simd, templates, peak, &rates, photons, room);
    let mut sample = sample(simd, &reference, rates, photons);
    let Reference { rates, probabilities, scales } = reference;

    // Under pile-up each pivot has two terms.
    let most = MAX_RANK / (1 + usize::from(before_pile_up.is_some()));
    let mut found = Decomposition::new(simd, std::mem::take(&mut sample.logs), chosen.len());
    while found.left(simd) > TOLERANCE.powi(2) * chosen.len() as f32 {
        found.grow(simd).filter(|_| found.pivots.len() <= most.min(chosen.len() / 2))?;
    }
    let mut per_scale = scales.clone();
    for scale in &mut per_scale {
        let own = scale.load(simd);
        *scale = own.simd_gt(0.0).select(recip(own), own).into();
    }
    let mut weights = found.shares.clone();
    for (row, &column) in weights.chunks_exact_mut(width).zip(&found.pivots) {
        for (weight, per_scale) in row.iter_mut().zip(&per_scale) {
            *weight = (weight.load(simd) * per_scale.load(simd) * flat(&scales)[column]).into();
        }
    }

    let (rank, left, squares) = (found.pivots.len(), found.left(simd), found.squares.clone());
    let quadrature = probe(simd, &mut found, &sample)?;
    // The probes hold a share of what the pivots leave, and stand for the whole.
    let (probes, mut checks) = (&found.pivots[rank..], Vec::new());
    let seen: f32 = probes.iter().map(|&column| flat(&squares)[column]).sum();
    for &column in probes {
        let scale = flat(&scales)[column] * (left / seen).sqrt();
        checks.push(-scale);
        checks.extend(weights.chunks_exact(width).map(|row| scale * flat(row)[column]));
    }
    // Noise gives 1 for each bin, and up to twice that in the brightest members; the allowed misfit gives 1 in all.
    let most_squares = (2.0 * templates.columns() as f32 + 100.0)
        / (1.0 + MISFIT * MISFIT * photons)
        + MOST_MISFIT.powi(2);
    let light = before_pile_up.map(|efficiency| {
        Lanes::pack(efficiency.iter().zip(flat(&rates)).map(|(e, rate)| e * rate))
    });
    Some(Pivots {
        columns: found.pivots,
        rank,
        rates,
        probabilities,
        weights,
        quadrature,
        checks,
        per_scale,
        most_squares,
        light,
    })
}

impl Pivots {
    /// A sample can miss a corner in which the logarithms behave otherwise. So at every point, the probes' are held
    /// against what the pivots make of them. This gives the square of the error in `log L` if all bins were as far
    /// off. `logs` has all [`Self::columns`], and `drop` is as in [`relevance`].
    #[inline(always)]
    pub(super) fn squared_error<S: Simd>(&self, simd: S, logs: &[Lanes], drop: V<S>) -> V<S> {
        let ((known, probes), mut sum) = (logs.split_at(self.rank), splat(simd, 0.0));
        for (log, check) in probes.iter().zip(self.checks.chunks_exact(1 + self.rank)) {
            let mut miss = log.load(simd) * check[0];
            for (known, &share) in known.iter().zip(&check[1..]) {
                miss = known.load(simd).mul_add(share, miss);
            }
            sum = miss.mul_add(miss, sum);
        }
        let relevance = relevance(drop);
        sum * relevance * relevance
    }

    /// The coefficients of a member: one for the divergence, one for each pivot's `log x`, and under pile-up one for
    /// each pivot's `φ(x)`.
    pub(super) fn terms(&self) -> usize {
        1 + self.rank * (1 + usize::from(self.light.is_some()))
    }

    /// Appends a histogram's coefficients: `N`, and its residuals as the pivots share them. `counts` becomes the
    /// residuals. It says whether those are small enough for the pivots to serve. Under pile-up, a member without
    /// `live` shares has the cell's.
    #[inline(always)]
    pub(super) fn project<S: Simd>(
        &self,
        simd: S,
        counts: &mut [Lanes],
        photons: f32,
        mut live: Option<&mut [Lanes]>,
        out: &mut Vec<f32>,
    ) -> bool {
        let (mut squares, mut unlike) = (splat(simd, 0.0), splat(simd, 0.0));
        if let Some((live, light)) = live.as_deref_mut().zip(self.light.as_ref()) {
            // `live` becomes N·(q − e·c), which the member expects beyond what the cell does.
            let mut total = splat(simd, 0.0);
            for (live, light) in live.iter_mut().zip(light) {
                *live = (live.load(simd) * light.load(simd)).into();
                total += live.load(simd);
            }
            let scale = total.reduce_sum().recip();
            for ((live, count), probability) in
                live.iter_mut().zip(counts.iter_mut()).zip(&self.probabilities)
            {
                let excess = live.load(simd).mul_sub(scale, probability.load(simd));
                unlike = (excess / probability.load(simd).max(1e-30)).mul_add(excess, unlike);
                *live = (excess * photons).into();
                *count = (count.load(simd) - live.load(simd)).into();
            }
        }
        for ((count, probability), per_scale) in
            counts.iter_mut().zip(&self.probabilities).zip(&self.per_scale)
        {
            let residual = probability.load(simd).mul_add(-photons, count.load(simd));
            let scaled = residual * per_scale.load(simd);
            (*count, squares) = (residual.into(), scaled.mul_add(scaled, squares));
        }
        out.push(photons);
        push_products(simd, &self.weights, counts, out);
        match (&self.light, live) {
            (Some(_), Some(excess)) => push_products(simd, &self.weights, excess, out),
            (Some(_), None) => out.resize(out.len() + self.rank, 0.0),
            (None, _) => {}
        }
        squares.reduce_sum() <= self.most_squares && unlike.reduce_sum() <= MOST_UNLIKE
    }
}

/// Appends the dot product of each row of `matrix` with `vector`. Four rows at a time share its loads.
#[inline(always)]
fn push_products<S: Simd>(simd: S, matrix: &[Lanes], vector: &[Lanes], out: &mut Vec<f32>) {
    let width = vector.len();
    for rows in matrix.chunks(LANES * width) {
        let (mut totals, count) = ([S::f32s::splat(simd, 0.0); LANES], rows.len() / width);
        for first in (0..count).step_by(4) {
            let row = |i: usize| &rows[(first + i).min(count - 1) * width..][..width];
            let (rows, mut sums) = ([row(0), row(1), row(2), row(3)], [splat(simd, 0.0); 4]);
            for (strip, value) in vector.iter().enumerate() {
                for (sum, row) in sums.iter_mut().zip(rows) {
                    *sum = row[strip].load(simd).mul_add(value.load(simd), *sum);
                }
            }
            for (total, sum) in totals[first..][..4].iter_mut().zip(&sums) {
                for index in 0..parts::<S>() {
                    *total += part(sum, index);
                }
            }
        }
        out.extend_from_slice(&sums(simd, &totals).as_slice()[..count]);
    }
}
