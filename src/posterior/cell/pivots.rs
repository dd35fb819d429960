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
//! in every bin is nearly a fixed combination of its values in a few **pivot** bins, and so is `φ(x)`. This
//! interpolative decomposition turns each sum into one over its pivots.
//!
//! Under pile-up a member has an efficiency of its own, and expects the shares `q` at the reference where the cell
//! expects `e·c`. With `δ = Σ q·(x − 1)`, its `log L` is `Σ h·log x − N·log(1 + δ)`, and to first order in `δ` that is
//! the sum above with `q` for `e·c`. The pivots of `φ` then become terms of the table too, for `N·Σ (q − e·c)·φ(x)`.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::points::Points;
use crate::lanes::{LANES, Lanes, V, flat, ln, part, parts, recip, splat, sums};
use crate::posterior::templates::Templates;

/// A cell that needs more pivots than this is of no use, and its members get cells of their own.
pub(crate) const MAX_RANK: usize = 47;

/// The root-mean-square error in `log L` at which to stop. It moves a mean by at most as many standard deviations.
const TOLERANCE: f32 = 0.008;

/// An error at a single point that calls for other pivots. In random trials, tables that misled had far larger ones.
const WRONG: f32 = 0.15;

/// The first sample is several times the rank, or pivots would fit it and not the other points.
const SAMPLES_PER_DIMENSION: usize = 24;

/// A member's posterior reaches about this far below its cell's peak in `log L`: three standard deviations from the
/// centre, and three more.
const RELEVANT_DROP: f32 = 16.0;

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

/// What a member needs whose efficiency is its own.
struct Corrections {
    /// `e·c` before pile-up, on any scale.
    light: Vec<Lanes>,
    /// For each pivot of `φ(x)`: its share in every column.
    shares: Vec<Lanes>,
}

pub(super) struct Pivots {
    /// Those of `log x`, and then those of `φ(x)`.
    pub columns: Vec<usize>,
    /// The reference's rates `c`, on every column.
    pub rates: Vec<Lanes>,
    /// `e·c`
    pub probabilities: Vec<Lanes>,
    /// For each pivot of `log x`: its share in every column.
    weights: Vec<Lanes>,
    /// For each pivot of `φ(x)`: its weight in the divergence.
    pub quadrature: Vec<f32>,
    /// For each pivot of `φ(x)`: the factors of its `log x`, and of the other pivots', in [`Self::squared_error`].
    checks: Vec<f32>,
    /// One over the size of residual that was allowed for in each column; 0 in one that is excluded.
    per_scale: Vec<Lanes>,
    /// The most that the squares of a member's residuals may sum to, in those units.
    most_squares: f32,
    /// Only under pile-up.
    corrections: Option<Corrections>,
}

/// Column-pivoted Gram–Schmidt on a matrix that is stored in strips of sixteen columns, each with all its `rows`.
/// It stops once the squares of what is left sum to `enough`. It gives the pivots, and the rows of the factor `R`.
#[inline(always)]
fn factor<S: Simd>(
    simd: S,
    matrix: &mut [Lanes],
    rows: usize,
    enough: f32,
) -> Option<(Vec<usize>, Vec<Lanes>)> {
    let (mut pivots, mut r, mut q) = (Vec::new(), Vec::new(), vec![0.0; rows]);
    let mut squares = vec![Lanes::default(); matrix.len() / rows];
    loop {
        // Take `q` out of every column. At first it is zero, and this only sums the squares.
        let (mut left, mut largest) = (splat(simd, 0.0), splat(simd, 0.0));
        for (strip, squares) in matrix.chunks_exact_mut(rows).zip(&mut squares) {
            let mut sums = [splat(simd, 0.0); 4];
            for (rows, q) in strip.as_chunks::<4>().0.iter().zip(q.as_chunks::<4>().0) {
                for i in 0..4 {
                    sums[i] = rows[i].load(simd).mul_add(q[i], sums[i]);
                }
            }
            let along = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            sums = [splat(simd, 0.0); 4];
            for (rows, q) in strip.as_chunks_mut::<4>().0.iter_mut().zip(q.as_chunks::<4>().0) {
                for i in 0..4 {
                    let rest = along.mul_add(-q[i], rows[i].load(simd));
                    (rows[i], sums[i]) = (rest.into(), rest.mul_add(rest, sums[i]));
                }
            }
            let sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
            (*squares, left, largest) = (sum.into(), left + sum, largest.max(sum));
            r.extend((!pivots.is_empty()).then_some(Lanes::from(along)));
        }
        if left.reduce_sum() <= enough {
            return Some((pivots, r));
        }
        let largest = largest.reduce_max();
        let pivot = flat(&squares).iter().position(|&square| square == largest)?;
        if pivots.len() == MAX_RANK.min(rows * 3 / 4) {
            return None;
        }
        let scale = largest.sqrt().recip();
        for (q, row) in q.iter_mut().zip(&matrix[pivot / LANES * rows..]) {
            *q = row[pivot % LANES] * scale;
        }
        pivots.push(pivot);
    }
}

/// The pivots of a matrix as [`factor`] takes it, whose columns have been multiplied by `scales`; and for each pivot,
/// its share in every column as that was before.
#[simd]
fn decompose<S: Simd>(
    simd: S,
    matrix: &mut [Lanes],
    scales: &[Lanes],
    tolerance: f32,
) -> Option<(Vec<usize>, Vec<Lanes>)> {
    let (width, rows) = (scales.len(), matrix.len() / scales.len());
    let (columns, mut weights) = factor(simd, matrix, rows, tolerance * tolerance * rows as f32)?;
    // Back substitution turns R into the combinations of the scaled columns.
    for k in (0..columns.len()).rev() {
        let (above, row) = weights.split_at_mut(k * width);
        let (inverse, row) = (flat(row)[columns[k]].recip(), &mut row[..width]);
        for values in row.iter_mut() {
            *values = (values.load(simd) * inverse).into();
        }
        for above in above.chunks_exact_mut(width) {
            let amount = -flat(above)[columns[k]];
            for (above, row) in above.iter_mut().zip(row.iter()) {
                *above = row.load(simd).mul_add(amount, above.load(simd)).into();
            }
        }
    }
    for (row, &column) in weights.chunks_exact_mut(width).zip(&columns) {
        for (weight, scale) in row.iter_mut().zip(scales) {
            *weight =
                (weight.load(simd) * flat(scales)[column] / scale.load(simd).max(1e-20)).into();
        }
    }
    Some((columns, weights))
}

/// The points on which pivots are first chosen. They are random, as a stride would pick a few lines of the lattice.
pub(super) fn first_sample(points: &Points, dimensions: usize) -> Vec<usize> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    (0..SAMPLES_PER_DIMENSION * dimensions.max(2))
        .map(|_| rng.random_range(0..points.blocks.len() * LANES))
        .collect()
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
    recip(drop.mul_add(RELEVANT_DROP.recip(), 1.0).max(1.0))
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
    let (width, efficiency) =
        (templates.width(), Lanes::pack(templates.efficiency.iter().copied()));
    let samples = chosen.len();
    let (mut matrix, mut row) =
        (vec![Lanes::default(); width * samples], vec![Lanes::default(); width]);
    let mut rates = row.clone();
    templates.rates_at(simd, &points.peak, &mut rates);
    if photons > DARK_PHOTONS
        && flat(&rates)[..templates.columns()].iter().any(|&rate| rate < DARK_RATE)
    {
        return None;
    }
    let mut mean = vec![Lanes::default(); width];
    for (sample, &point) in chosen.iter().enumerate() {
        templates.rates_at(simd, &points.at(point), &mut row);
        for (strip, rate) in row.iter().enumerate() {
            matrix[strip * samples + sample] = *rate;
            mean[strip] = (mean[strip].load(simd) + rate.load(simd)).into();
        }
    }
    // The reference is the peak with a photon's worth of the samples' mean, so that no `x` is vast where it is dark.
    let admixture = (photons + 10.0).recip();
    let (mut probabilities, mut scales) = (rates.clone(), rates.clone());
    for strip in 0..width {
        let rate = mean[strip]
            .load(simd)
            .mul_add(admixture / samples as f32, rates[strip].load(simd) * (1.0 - admixture));
        let share = efficiency[strip].load(simd);
        (rates[strip], probabilities[strip]) = (rate.into(), (rate * share).into());
        // An error in a column is multiplied by the residual there, whose variance this is.
        let variance = (rate * share * photons).max(room[strip].load(simd))
            * (1.0 + MISFIT * MISFIT * photons);
        scales[strip] = share.simd_gt(0.0).select(variance.sqrt(), share).into();
    }

    let mut excesses = matrix.clone();
    for sample in 0..samples {
        let mut divergence = splat(simd, 0.0);
        for strip in 0..width {
            let (place, scale) = (strip * samples + sample, scales[strip].load(simd));
            let x = matrix[place].load(simd) * recip(rates[strip].load(simd));
            let log = ln(x);
            divergence = probabilities[strip].load(simd).mul_add(x - 1.0 - log, divergence);
            (matrix[place], excesses[place]) =
                ((log * scale).into(), ((log - (x - 1.0)) * scale).into());
        }
        let relevance = relevance(splat(simd, photons * divergence.reduce_sum()));
        for place in (sample..matrix.len()).step_by(samples) {
            matrix[place] = (matrix[place].load(simd) * relevance).into();
            excesses[place] = (excesses[place].load(simd) * relevance).into();
        }
    }
    let (mut columns, weights) = decompose(simd, &mut matrix, &scales, TOLERANCE)?;
    // An error in `φ` is multiplied by the counts, not by their noise. That bound is loose, as it mostly averages out.
    let tolerance = 2.0 * TOLERANCE * (photons.recip() + MISFIT * MISFIT).sqrt();
    let (more, shares) = decompose(simd, &mut excesses, &scales, tolerance)?;
    let mut quadrature = Vec::new();
    for row in shares.chunks_exact(width) {
        let mut sum = splat(simd, 0.0);
        for (share, probability) in row.iter().zip(&probabilities) {
            sum = share.load(simd).mul_add(probability.load(simd), sum);
        }
        quadrature.push(sum.reduce_sum());
    }
    let mut checks = Vec::new();
    for &column in &more {
        let scale = flat(&scales)[column] * (templates.columns() as f32 / more.len() as f32).sqrt();
        checks.push(-scale);
        checks.extend(weights.chunks_exact(width).map(|row| scale * flat(row)[column]));
    }
    columns.extend(more);
    let per_scale = Lanes::pack(
        flat(&scales).iter().map(|&scale| if scale > 0.0 { scale.recip() } else { 0.0 }),
    );
    // Noise gives 1 for each bin, and up to twice that in the brightest members; the allowed misfit gives 1 in all.
    let most_squares = (2.0 * templates.columns() as f32 + 100.0)
        / (1.0 + MISFIT * MISFIT * photons)
        + MOST_MISFIT.powi(2);
    let corrections = before_pile_up.map(|efficiency| Corrections {
        light: Lanes::pack(efficiency.iter().zip(flat(&rates)).map(|(e, rate)| e * rate)),
        shares,
    });
    if corrections.is_some() && columns.len() > MAX_RANK {
        return None;
    }
    Some(Pivots {
        corrections,
        columns,
        rates,
        probabilities,
        weights,
        quadrature,
        checks,
        per_scale,
        most_squares,
    })
}

impl Pivots {
    /// A sample can miss a corner in which the logarithms behave otherwise. So at every point, those of the pivots
    /// of `φ`, which are at hand, are held against what the pivots of `log x` make of them. This gives the square of
    /// the error in `log L` if all bins were as far off. `logs` has both, and `drop` is as in [`relevance`].
    #[inline(always)]
    pub(super) fn squared_error<S: Simd>(&self, simd: S, logs: &[Lanes], drop: V<S>) -> V<S> {
        let ((known, probes), mut sum) = (logs.split_at(self.rank()), splat(simd, 0.0));
        for (log, check) in probes.iter().zip(self.checks.chunks_exact(1 + self.rank())) {
            let mut miss = log.load(simd) * check[0];
            for (known, &share) in known.iter().zip(&check[1..]) {
                miss = known.load(simd).mul_add(share, miss);
            }
            sum = miss.mul_add(miss, sum);
        }
        sum * relevance(drop) * relevance(drop)
    }

    /// The number of pivots of `log x`.
    pub(super) fn rank(&self) -> usize {
        self.columns.len() - self.quadrature.len()
    }

    pub(super) fn has_corrections(&self) -> bool {
        self.corrections.is_some()
    }

    /// The coefficients of a member: one for the divergence, one for each pivot of `log x`, and under pile-up one for
    /// each pivot of `φ(x)`.
    pub(super) fn terms(&self) -> usize {
        1 + if self.has_corrections() { self.columns.len() } else { self.rank() }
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
        if let Some((live, corrections)) = live.as_deref_mut().zip(self.corrections.as_ref()) {
            // `live` becomes N·(q − e·c), which the member expects beyond what the cell does.
            let mut total = splat(simd, 0.0);
            for (live, light) in live.iter_mut().zip(&corrections.light) {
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
        match (&self.corrections, live) {
            (Some(corrections), Some(excess)) => {
                push_products(simd, &corrections.shares, excess, out)
            }
            (Some(_), None) => out.resize(out.len() + self.quadrature.len(), 0.0),
            (None, _) => {}
        }
        squares.reduce_sum() <= self.most_squares && unlike.reduce_sum() <= MOST_UNLIKE
    }
}

/// Appends the dot product of each row of `matrix` with `vector`.
#[inline(always)]
fn push_products<S: Simd>(simd: S, matrix: &[Lanes], vector: &[Lanes], out: &mut Vec<f32>) {
    for rows in matrix.chunks(LANES * vector.len()) {
        let mut totals = [S::f32s::splat(simd, 0.0); LANES];
        for (total, row) in totals.iter_mut().zip(rows.chunks_exact(vector.len())) {
            let mut sum = splat(simd, 0.0);
            for (weight, value) in row.iter().zip(vector) {
                sum = weight.load(simd).mul_add(value.load(simd), sum);
            }
            for index in 0..parts::<S>() {
                *total += part(&sum, index);
            }
        }
        out.extend_from_slice(&sums(simd, &totals).as_slice()[..rows.len() / vector.len()]);
    }
}
