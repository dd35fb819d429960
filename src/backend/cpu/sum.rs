//! The kernel in vectors, with a member in each lane. `posterior/sum.rs` is its specification.
//!
//! All lanes have the same point, and so the same bins: adding to a marginal is one vector addition.

use std::f32::consts::LOG2_E;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::LANES;
use crate::model::population::STATES;
use crate::posterior::cell::bins::{Bins, PAIRS, SMOOTHING, beyond};
use crate::posterior::cell::{MAX_RANK, Table};
use crate::posterior::sum::*;
use crate::posterior::{BINS, Summary};

/// One register: the loops here have too many values in hand for wider vectors.
type R<S> = <S as Simd>::f32s;

/// Points whose dot products are taken together. Eight independent sums fill the multipliers' pipelines.
const TOGETHER: usize = 8;

/// The exponential of a log-weight, within 10⁻⁴: a minimax cubic for `2^f`, and the exponent's bits for the rest.
#[inline(always)]
fn weight<S: Simd>(simd: S, log: R<S>) -> R<S> {
    // Adding 1.5·2²³ rounds to a whole number and leaves it in the low bits.
    let (log, round) =
        (log.max(-LOG_WEIGHT_LIMIT).min(LOG_WEIGHT_LIMIT), R::<S>::splat(simd, 12_582_912.0));
    let shifted = log.mul_add(LOG2_E, round);
    let f = log.mul_add(LOG2_E, round - shifted);
    let power =
        f.mul_add(0.055_171_67, 0.242_611_12).mul_add(f, 0.693_260_97).mul_add(f, 0.999_928_1);
    (power.bitcast::<S::i32s>() + (shifted.bitcast::<S::i32s>() << 23)).bitcast()
}

/// Adds every point to the marginals. It gives `Σw²`, the best log-likelihood, and its point.
///
/// A marginal has one register more than its bins, so that those of different quantities do not alias in the cache.
#[simd]
pub(super) fn accumulate<S: Simd>(
    simd: S,
    table: &Table,
    coefficients: &[R<S>],
    masses: &mut [[R<S>; BINS + 1]],
) -> [R<S>; 3] {
    let zero = R::<S>::splat(simd, 0.0);
    let (mut squares, mut best, mut best_point, mut point) = (zero, zero + f32::MIN, zero, zero);
    let (coefficients, own_weights) = coefficients.split_at(table.terms);
    let own_weights = own_weights.first_chunk::<STATES>();
    let blocks =
        table.rows.chunks_exact(1 + table.terms).zip(table.bin_of.chunks_exact(masses.len()));
    for (block, (row, bin_of)) in blocks.enumerate() {
        for first in (0..LANES / TOGETHER).map(|half| half * TOGETHER) {
            let mut values = [zero; TOGETHER];
            for (term, &coefficient) in row[1..].iter().zip(coefficients) {
                for (value, &term) in values.iter_mut().zip(&term[first..first + TOGETHER]) {
                    *value = coefficient.mul_add(term, *value);
                }
            }
            for i in (0..TOGETHER).step_by(CANDIDATE_STRIDE) {
                best_point = values[i].simd_gt(best).select(point, best_point);
                (best, point) = (best.max(values[i]), point + CANDIDATE_STRIDE as f32);
            }
            if let Some(own_weights) = own_weights {
                for (value, &state) in
                    values.iter_mut().zip(&table.states[block][first..first + TOGETHER])
                {
                    *value += own_weights[usize::from(state) % STATES];
                }
            }
            let mut own_squares = zero;
            for (value, &log_weight) in values.iter_mut().zip(&row[0][first..first + TOGETHER]) {
                *value = weight(simd, *value + log_weight);
                own_squares = value.mul_add(*value, own_squares);
            }
            squares += own_squares;
            for (mass, bin_of) in masses.iter_mut().zip(bin_of) {
                for (&value, &bin) in values.iter().zip(&bin_of[first..first + TOGETHER]) {
                    mass[usize::from(bin) % BINS] += value;
                }
            }
        }
    }
    [squares, best, best_point]
}

#[inline(always)]
fn quantile<S: Simd, const END: usize>(
    simd: S,
    bins: &Bins,
    p: &[R<S>; BINS],
    Goal { tail, band_doubts, .. }: Goal,
    squares: R<S>,
) -> [R<S>; 4] {
    let zero = R::<S>::splat(simd, 0.0);
    let reach = ((squares * tail.recip()).sqrt() * band_doubts).max(0.01).min(WIDEST_BAND);
    let middle = reach.mul_add(reach * (1.0 / 6.0), 1.0);
    let (low, high) = ((middle - reach) * tail, (middle + reach) * tail);
    let (mut passed, mut from, mut place, mut span, mut tail_squares) =
        (zero, low, zero, zero, zero);
    let mut plain = zero;
    for step in 0..BINS {
        let bin = if END == 0 { step } else { BINS - 1 - step };
        let next = passed + p[bin];
        tail_squares = (p[bin] * bins.unevenness[bin])
            .mul_add((-passed + tail).min(p[bin]).max(0.0), tail_squares);
        // Most bins lie before the band, and add nothing else.
        if next.simd_gt(low).any_true() {
            let (near, width) =
                (bins.edges[bin + END], bins.edges[bin + 1 - END] - bins.edges[bin + END]);
            let to = next.max(low).min(high);
            let slope = (zero + width) / p[bin].max(1e-30);
            let length = (to - from) * slope;
            plain = passed.simd_lt(tail).select((-passed + tail).mul_add(slope, near), plain);
            place += (to - from).mul_add(near, length * (from + to).mul_sub(0.5, passed));
            (span, from) = (span + length, to);
            if next.simd_ge(high).all_true() {
                break;
            }
        }
        passed = next;
    }
    let per_band = (zero + 1.0) / (high - low);
    [place * per_band, span.abs() * per_band, tail_squares, plain]
}

#[inline(always)]
fn peak<S: Simd>(simd: S, bins: &Bins, p: &[R<S>; BINS]) -> [R<S>; 2] {
    let zero = R::<S>::splat(simd, 0.0);
    let (mut pairs, mut smoothed, mut highest) = ([zero; PAIRS + 4], [zero; PAIRS], zero);
    for (pair, [a, b]) in pairs[2..].iter_mut().zip(p.as_chunks().0) {
        *pair = *a + *b;
    }
    for (i, sum) in smoothed.iter_mut().enumerate() {
        let sides = (pairs[i + 1] + pairs[i + 3]).mul_add(SMOOTHING[1], pairs[i] + pairs[i + 4]);
        *sum = pairs[i + 2].mul_add(SMOOTHING[2], sides) * bins.per_width[i];
        highest = highest.max(*sum);
    }
    let (mut area, mut moment, level) = (zero, zero, highest * MODE_LEVEL);
    for (i, &density) in smoothed.iter().enumerate() {
        let above = (density - level).max(0.0) * bins.width[i];
        (area, moment) = (area + above, above.mul_add(bins.place[i], moment));
    }
    let (mut mode, mut cut) = (moment / area.max(1e-30), zero);
    for (end, density) in [smoothed[0], smoothed[PAIRS - 1]].into_iter().enumerate() {
        if bins.beyond[end] == beyond::NO_PRIOR {
            cut += density.simd_ge(highest * CUT_DENSITY).select(zero + (1 + end) as f32, zero);
            mode = density.simd_ge(highest).select(zero + bins.edges[end * BINS], mode);
        }
    }
    [mode, cut]
}

/// The fields of a [`Summary`], in their order. `p` holds the bins' masses, and is left with their probabilities.
#[simd]
fn summarise<S: Simd>(
    simd: S,
    bins: &Bins,
    goal: Goal,
    p: &mut [R<S>; BINS],
    total: R<S>,
    squares: R<S>,
) -> [R<S>; 7] {
    let zero = R::<S>::splat(simd, 0.0);
    let (mut middles, mut widths) = ([0.0; BINS], [0.0; BINS]);
    for bin in 0..BINS {
        middles[bin] = (bins.edges[bin] + bins.edges[bin + 1]) / 2.0;
        widths[bin] = bins.edges[bin + 1] - bins.edges[bin];
    }
    let (per_total, mut first) = ((zero + 1.0) / total, [[zero; 2]; 3]);
    for (pair, p) in p.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        for (i, p) in p.iter_mut().enumerate() {
            *p *= per_total;
            first[0][i] = p.mul_add(middles[2 * pair + i], first[0][i]);
            let share = *p * widths[2 * pair + i];
            first[1][i] = share.mul_add(widths[2 * pair + i], first[1][i]);
            first[2][i] = share.mul_add(p.max(1e-15), first[2][i]);
        }
    }
    let (mean, coarseness) = (first[0][0] + first[0][1], first[1][0] + first[1][1]);
    let heaped = first[2][0] + first[2][1];
    // With d the squared distance from the mean and s = p²·unevenness: Σp·d, Σs, Σs·d and Σs·d².
    // Distances are in units of the bins' size, or their fourth powers would underflow.
    let (mut spread, mut s0, mut s1, mut s2) = (zero, zero, zero, zero);
    let per_size = (zero + 1.0) / coarseness.max(1e-30).sqrt();
    for ((&p, &middle), &unevenness) in p.iter().zip(&middles).zip(&bins.unevenness) {
        let distance = (mean - middle) * per_size;
        let (d, p) = (distance * distance, p.max(1e-15));
        let s = p * p * unevenness;
        (spread, s0, s1, s2) =
            (p.mul_add(d, spread), s0 + s, s.mul_add(d, s1), (s * d).mul_add(d, s2));
    }
    let relative = (spread - 1.0 / 12.0).max(1e-6);
    let (per_variance, sd) = ((zero + 1.0) / relative, (relative * coarseness).max(1e-30).sqrt());
    let squares = squares * per_total * per_total;
    let excess = (squares / s0).max(1.0);
    let variance_error =
        (excess * s2.mul_sub(per_variance, s1 * 2.0).mul_add(per_variance, s0)).max(0.0).sqrt();
    let mut error =
        (variance_error * goal.doubtful_variance.recip()).max(heaped / (sd * COARSEST_BINS));

    let ends = [
        quantile::<S, 0>(simd, bins, p, goal, squares),
        quantile::<S, 1>(simd, bins, p, goal, squares),
    ];
    for (end, [place, slope, tail_squares, plain]) in ends.into_iter().enumerate() {
        let tail_error = excess.mul_add(tail_squares, squares * (goal.tail * goal.tail)).sqrt();
        error = error
            .max(slope * tail_error / (sd * goal.doubtful_end))
            .max((place - plain).abs() / (sd * MOST_SMOOTHING));
        if bins.beyond[end] == beyond::POINTS {
            error = error.max(p[end * (BINS - 1)] * MOST_SPILT.recip());
        }
    }
    let near = total.simd_ge(LEAST_TOTAL) & total.simd_lt(LEAST_TOTAL.recip());
    let ([mode, cut], origin) = (peak(simd, bins, p), bins.origin);
    [
        mean + origin,
        mode + origin,
        sd,
        ends[0][0] + origin,
        ends[1][0] + origin,
        near.select(error, error.max(2.0)),
        cut,
    ]
}

#[simd]
pub(super) fn run<S: Simd>(simd: S, goal: Goal, sum: &mut Sum<'_>) {
    let (zero, table, lanes) = (R::<S>::splat(simd, 0.0), sum.table, R::<S>::LEN);
    let (mut masses, mut coefficients) =
        (vec![[zero; BINS + 1]; table.bins.len()], [zero; 1 + MAX_RANK + STATES]);
    let inputs = sum.coefficients.chunks(lanes * table.coefficients());
    let outputs = sum.totals.chunks_mut(lanes).zip(sum.summaries.chunks_mut(lanes * masses.len()));
    for (members, (totals, summaries)) in inputs.zip(outputs) {
        // Spare lanes repeat members, so that they too stay clear of subnormal numbers.
        for (lane, member) in (0..lanes).zip(members.chunks(table.coefficients()).cycle()) {
            coefficients
                .iter_mut()
                .zip(member)
                .for_each(|(lanes, &a)| lanes.as_mut_slice()[lane] = a);
        }
        masses.as_flattened_mut().fill(zero);
        let [squares, best, best_point] =
            accumulate(simd, table, &coefficients[..table.coefficients()], &mut masses);
        let mut total = zero;
        for &[a, b, c, d] in masses[0].as_chunks().0 {
            total += (a + b) + (c + d);
        }
        for (lane, totals) in totals.iter_mut().enumerate() {
            let [total, best, best_point] =
                [total, best, best_point].map(|lanes| lanes.as_slice()[lane]);
            *totals = Totals { log_evidence: total.ln() - best, best_point: best_point as u32 };
        }
        for (q, (bins, mass)) in table.bins.iter().zip(&mut masses).enumerate() {
            let [mass @ .., _] = mass;
            let fields = summarise(simd, bins, goal, mass, total, squares);
            for (lane, summary) in summaries[q..].iter_mut().step_by(table.bins.len()).enumerate() {
                let [mean, mode, sd, lower, upper, error, cut] =
                    std::array::from_fn(|i| fields[i].as_slice()[lane]);
                *summary = Summary { mean, mode, sd, lower, upper, error, cut: cut as u32 };
            }
        }
    }
}
