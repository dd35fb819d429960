//! The kernel in vectors, with a member in each lane. `posterior/sum.rs` is its specification.
//!
//! All lanes have the same point, and so the same bins: adding to a marginal is one vector addition.

use std::f32::consts::LOG2_E;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::{LANES, Lanes, ROUNDER, flat, flat_mut};
use crate::model::population::STATES;
use crate::posterior::cell::bins::{Bins, PAIRS, SMOOTHING, Slot, beyond};
use crate::posterior::cell::table::{RUN, RUN_BLOCKS, Run, Table};
use crate::posterior::sum::*;
use crate::posterior::{BINS, Summary};

/// One register: the loops here have too many values in hand for wider vectors.
type R<S> = <S as Simd>::f32s;

/// Independent sums that fill the multipliers' pipelines.
const TOGETHER: usize = 8;

/// A number for each point of a run and each member of a register.
type Values<S> = [R<S>; RUN];

/// The memory of one marginal: a register for each bin, and a little more. Different quantities then do not alias in
/// the cache, and no [`Slot`] can lie outside, which spares a check.
const fn masses_length<S: Simd>() -> usize {
    BINS * R::<S>::LEN / LANES + 1
}

/// The exponential of a log-weight, within 10⁻⁴: a minimax cubic for `2^f`, and the exponent's bits for the rest.
#[inline(always)]
fn weight<S: Simd>(simd: S, log: R<S>) -> R<S> {
    let (log, round) =
        (log.max(-LOG_WEIGHT_LIMIT).min(LOG_WEIGHT_LIMIT), R::<S>::splat(simd, ROUNDER));
    let shifted = log.mul_add(LOG2_E, round);
    let f = log.mul_add(LOG2_E, round - shifted);
    let power =
        f.mul_add(0.055_171_67, 0.242_611_12).mul_add(f, 0.693_260_97).mul_add(f, 0.999_928_1);
    (power.bitcast::<S::i32s>() + (shifted.bitcast::<S::i32s>() << 23)).bitcast()
}

#[inline(always)]
fn add<S: Simd>(simd: S, masses: &mut [Lanes], slot: Slot, weight: R<S>) {
    let mass = &mut flat_mut(masses)[slot.quarters() * (R::<S>::LEN / 4)..][..R::<S>::LEN];
    (R::<S>::from_slice(simd, mass) + weight).store_slice(mass);
}

/// The logs of the weights in one run, for `N` registers of members. Two share their loads, which sets the pace.
#[inline(always)]
fn multiply<S: Simd, const N: usize>(
    simd: S,
    row: &[Run],
    coefficients: &[[R<S>; N]],
    logs: &mut [Values<S>; N],
) {
    for first in (0..RUN).step_by(TOGETHER / N) {
        let mut sums = [R::<S>::splat(simd, 0.0); TOGETHER];
        for (i, sum) in sums.iter_mut().enumerate() {
            *sum = R::<S>::splat(simd, flat(&row[0])[first + i / N]);
        }
        for (term, coefficients) in row[1..].iter().zip(coefficients) {
            for (i, sum) in sums.iter_mut().enumerate() {
                *sum = coefficients[i % N].mul_add(flat(term)[first + i / N], *sum);
            }
        }
        for (i, sum) in sums.into_iter().enumerate() {
            logs[i % N][first + i / N] = sum;
        }
    }
}

/// What the members of one register have gathered from the points so far.
pub(super) struct Gathered<S: Simd> {
    /// By quantity and bin.
    masses: Vec<Lanes>,
    /// `Σw²`
    squares: R<S>,
    /// The best log-likelihood, and its point.
    best: R<S>,
    best_point: R<S>,
}

impl<S: Simd> Gathered<S> {
    pub(super) fn new(simd: S, table: &Table) -> Self {
        let masses = vec![Lanes::default(); masses_length::<S>() * table.bins.len()];
        let zero = R::<S>::splat(simd, 0.0);
        Self { masses, squares: zero, best: zero, best_point: zero }
    }

    #[inline(always)]
    fn clear(&mut self, simd: S) {
        self.masses.fill(Lanes::default());
        (self.squares, self.best) = (R::<S>::splat(simd, 0.0), R::<S>::splat(simd, f32::MIN));
        self.best_point = self.squares;
    }

    #[inline(always)]
    fn seek_best(&mut self, simd: S, run: usize, log_weights: &Run, logs: &Values<S>) {
        let (mut best, mut best_point) = (self.best, self.best_point);
        let mut point = R::<S>::splat(simd, (run * RUN) as f32);
        for at in (0..RUN).step_by(CANDIDATE_STRIDE) {
            let log = logs[at] - flat(log_weights)[at];
            best_point = log.simd_gt(best).select(point, best_point);
            (best, point) = (best.max(log), point + CANDIDATE_STRIDE as f32);
        }
        (self.best, self.best_point) = (best, best_point);
    }

    /// Turns logs into weights.
    #[inline(always)]
    fn exponentiate(&mut self, simd: S, values: &mut Values<S>) {
        let mut squares = [R::<S>::splat(simd, 0.0); 2];
        for pair in values.as_chunks_mut::<2>().0 {
            for (value, squares) in pair.iter_mut().zip(&mut squares) {
                *value = weight(simd, *value);
                *squares = value.mul_add(*value, *squares);
            }
        }
        self.squares += squares[0] + squares[1];
    }

    /// Adds the weights to the marginals, two nodes at a time.
    #[inline(always)]
    fn scatter(&mut self, simd: S, slots: &[[Slot; RUN]], by_node: &[bool], weights: &Values<S>) {
        for lane in (0..LANES).step_by(2) {
            let at = |i: usize| i / 2 * LANES + lane + i % 2;
            let own: [_; 2 * RUN_BLOCKS] = std::array::from_fn(|i| weights[at(i)]);
            let [a, b, c, d, e, f, g, h] = own;
            let nodes = [(a + c) + (e + g), (b + d) + (f + h)];
            let quantities = self.masses.chunks_exact_mut(masses_length::<S>()).zip(slots);
            for ((masses, slots), &is_by_node) in quantities.zip(by_node) {
                if is_by_node {
                    add(simd, masses, slots[at(0)], nodes[0]);
                    add(simd, masses, slots[at(1)], nodes[1]);
                } else {
                    for (i, &weight) in own.iter().enumerate() {
                        add(simd, masses, slots[at(i)], weight);
                    }
                }
            }
        }
    }
}

/// Sums over every point. Each step is a loop of its own over a run, since a processor cannot look far enough ahead to
/// overlap the long chain of all of them.
#[simd]
pub(super) fn accumulate<S: Simd, const N: usize>(
    simd: S,
    table: &Table,
    coefficients: &[[R<S>; N]],
    gathered: &mut [Gathered<S>],
) {
    let (coefficients, own_weights) = coefficients.split_at(table.terms);
    let mut values = [[R::<S>::splat(simd, 0.0); RUN]; N];
    gathered.iter_mut().take(N).for_each(|gathered| gathered.clear(simd));
    let slots = table.slots.chunks_exact(table.bins.len());
    for (run, (row, slots)) in table.rows.chunks_exact(1 + table.terms).zip(slots).enumerate() {
        multiply(simd, row, coefficients, &mut values);
        for (n, (values, gathered)) in values.iter_mut().zip(&mut *gathered).enumerate() {
            gathered.seek_best(simd, run, &row[0], values);
            if let Some(own_weights) = own_weights.first_chunk::<STATES>() {
                for (value, &state) in values.iter_mut().zip(&table.states[run]) {
                    *value += own_weights[usize::from(state) % STATES][n];
                }
            }
            gathered.exponentiate(simd, values);
            gathered.scatter(simd, slots, &table.by_node, values);
        }
    }
}

#[inline(always)]
fn quantile<S: Simd, const END: usize>(
    simd: S,
    bins: &Bins,
    p: &[R<S>; BINS],
    Goal { tail, band_doubts, widest_band, .. }: Goal,
    squares: R<S>,
) -> [R<S>; 4] {
    let zero = R::<S>::splat(simd, 0.0);
    let reach = ((squares * tail.recip()).sqrt() * band_doubts).max(0.01).min(widest_band);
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

/// The fields of a [`Summary`], in their order.
#[simd]
fn summarise<S: Simd>(
    simd: S,
    bins: &Bins,
    goal: Goal,
    masses: &[Lanes],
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
    let (p, masses) = (&mut [zero; BINS], &flat(masses)[..BINS * R::<S>::LEN]);
    for (pair, p) in p.as_chunks_mut::<2>().0.iter_mut().enumerate() {
        for (i, p) in p.iter_mut().enumerate() {
            let mass = &masses[(2 * pair + i) * R::<S>::LEN..][..R::<S>::LEN];
            *p = R::<S>::from_slice(simd, mass) * per_total;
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

/// Sums the members that fill `N` registers, or all but some lanes of the last.
#[simd]
fn gather<S: Simd, const N: usize>(
    simd: S,
    table: &Table,
    members: &[f32],
    gathered: &mut [Gathered<S>],
) {
    let (lanes, count) = (R::<S>::LEN, table.coefficients());
    let mut coefficients = vec![[R::<S>::splat(simd, 0.0); N]; count];
    // Spare lanes repeat members, so that they too stay clear of subnormal numbers.
    let mut starts = [[0; LANES]; N];
    let all = starts.iter_mut().flat_map(|starts| &mut starts[..lanes]);
    all.zip((0..members.len()).step_by(count).cycle()).for_each(|(start, own)| *start = own);
    for (term, registers) in coefficients.iter_mut().enumerate() {
        for (register, starts) in registers.iter_mut().zip(&starts) {
            *register = R::<S>::from_fn(simd, |lane| members[starts[lane] + term]);
        }
    }
    accumulate(simd, table, &coefficients, gathered);
}

#[simd]
fn report<S: Simd>(
    simd: S,
    goal: Goal,
    table: &Table,
    Gathered { masses, squares, best, best_point }: &Gathered<S>,
    totals: &mut [Totals],
    summaries: &mut [Summary],
) {
    let (lanes, mut total) = (R::<S>::LEN, R::<S>::splat(simd, 0.0));
    for bin in (0..BINS).step_by(4) {
        let mass = |i: usize| R::<S>::from_slice(simd, &flat(masses)[(bin + i) * lanes..][..lanes]);
        total += (mass(0) + mass(1)) + (mass(2) + mass(3));
    }
    for (lane, totals) in totals.iter_mut().enumerate() {
        let [total, best, best_point] =
            [&total, best, best_point].map(|lanes| lanes.as_slice()[lane]);
        *totals = Totals { log_evidence: total.ln() - best, best_point: best_point as u32 };
    }
    for (q, (bins, mass)) in table.bins.iter().zip(masses.chunks(masses_length::<S>())).enumerate()
    {
        let fields = summarise(simd, bins, goal, mass, total, *squares);
        for (lane, summary) in summaries[q..].iter_mut().step_by(table.bins.len()).enumerate() {
            let [mean, mode, sd, lower, upper, error, cut] =
                std::array::from_fn(|i| fields[i].as_slice()[lane]);
            *summary = Summary { mean, mode, sd, lower, upper, error, cut: cut as u32 };
        }
    }
}

pub(super) fn run<S: Simd>(simd: S, goal: Goal, sum: &mut Sum<'_>) {
    let (table, lanes) = (sum.table, R::<S>::LEN);
    let mut gathered = [(); 2].map(|()| Gathered::new(simd, table));
    let mut outputs =
        sum.totals.chunks_mut(lanes).zip(sum.summaries.chunks_mut(lanes * table.bins.len()));
    for members in sum.coefficients.chunks(2 * lanes * table.coefficients()) {
        if members.len() > lanes * table.coefficients() {
            gather::<S, 2>(simd, table, members, &mut gathered);
        } else {
            gather::<S, 1>(simd, table, members, &mut gathered);
        }
        for (gathered, (totals, summaries)) in gathered.iter().zip(&mut outputs) {
            report(simd, goal, table, gathered, totals, summaries);
        }
    }
}
