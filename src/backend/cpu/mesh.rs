//! The search for a posterior's lifetimes, and the mesh that maps the unit square onto them.
//!
//! The outer lifetime is the short one if that is free. Rows are added where the profile along it is
//! steep and high, and none is dropped, so the mesh spans the whole prior however sharp the peak.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::centre::{centre, damp, first_guess};
use super::fractions::{Ranges, Unit};
use super::lanes::{V, splat};
use super::node::{Centre, Node, Pixel};
use super::rows::{Best, DEPTH, DROP, DROP_PER_DEPTH, GAIN, HIDDEN_DEPTH, Row, TEMPER, explore};
use crate::posterior::lattice::{INNER_KNOTS, MAX_ROUNDS, OUTER_KNOTS, knot_level};
use crate::posterior::{Axis, LANES};

/// The centre moves only for a rise in log-likelihood of more than this.
const WORTH_MOVING: f32 = 0.5;

#[derive(Default)]
pub(super) struct Mesh {
    pub outer: [f32; OUTER_KNOTS],
    pub inner: [[f32; INNER_KNOTS]; OUTER_KNOTS],
    rows: Vec<Row>,
    rough: Vec<usize>,
    passed: Vec<f32>,
}

/// The outer range stops just short of where the inner one has no length.
fn outer_range([short, long]: [Axis; 2]) -> (f32, f32) {
    match (short.is_free(), long.is_free()) {
        (true, true) => {
            (short.low, short.high.min(long.high - 1e-3 * (long.high - long.low.max(short.low))))
        }
        (true, false) => (short.low, short.high),
        _ => (long.low, long.high),
    }
}

/// How far a parabola through a cell and a neighbouring row strays from the cell's chord, times four.
/// Positive is above it. One value for each side. What `noise` in the values could explain is left out,
/// or a narrow neighbour would magnify it.
fn bulges(rows: &[Row], cell: usize, noise: f32, value: impl Fn(&Row) -> f32) -> [f32; 2] {
    let slope = |a: &Row, b: &Row| (value(b) - value(a)) / (b.log_tau - a.log_tau);
    let width = rows[cell + 1].log_tau - rows[cell].log_tau;
    [cell.wrapping_sub(1), cell].map(|first| {
        let Some([a, b, c]) = rows.get(first..).and_then(|rest| rest.first_chunk()) else {
            return 0.0;
        };
        let (turn, narrower) =
            (slope(a, b) - slope(b, c), (b.log_tau - a.log_tau).min(c.log_tau - b.log_tau));
        (turn.abs() - noise / narrower).max(0.0).copysign(turn) / (c.log_tau - a.log_tau)
            * width
            * width
    })
}

/// Whether a cell needs more rows: it may hide a peak, is too steep, or the ridge turns within it.
fn is_rough(rows: &[Row], cell: usize, top: f32) -> bool {
    // These knots lie about one and a half standard deviations to either side of the ridge.
    const FLANKS: [usize; 2] = [4, INNER_KNOTS - 5];
    let (left, right) = (&rows[cell], &rows[cell + 1]);
    let (depth, fall) =
        (top - left.log_mass.max(right.log_mass), (left.log_mass - right.log_mass).abs());
    let bulge = bulges(rows, cell, 0.5, |row| row.log_mass).into_iter().fold(1e-9, f32::max);
    let gain = (bulge - fall).max(0.0).powi(2) / (4.0 * bulge);
    let breadth = |row: &Row| row.knots[FLANKS[1]] - row.knots[FLANKS[0]];
    let turns = || {
        let breadth = (breadth(left) + breadth(right)) / 2.0;
        let mut strays = FLANKS
            .iter()
            .flat_map(|&knot| bulges(rows, cell, 0.1 * breadth, |row| row.knots[knot]));
        strays.any(|stray| stray.abs() > (1.0 + depth) * breadth)
    };
    right.log_tau - left.log_tau > 4e-6
        && ((gain > GAIN && depth - gain < HIDDEN_DEPTH)
            || (depth < DEPTH && (fall > DROP + DROP_PER_DEPTH * depth || turns())))
}

impl Mesh {
    /// The next round's rows, spread over the cells that are too rough, if any is.
    fn next_rows(&mut self) -> Option<[f32; LANES]> {
        let rows = &self.rows;
        let top = rows.iter().map(|row| row.log_mass).fold(f32::MIN, f32::max);
        self.rough.clear();
        self.rough.extend((0..rows.len() - 1).filter(|&cell| is_rough(rows, cell, top)));
        let cells = self.rough.len().min(LANES);
        (cells > 0).then(|| {
            std::array::from_fn(|row| {
                let (cell, siblings) =
                    (self.rough[row % cells], (LANES - 1 - row % cells) / cells + 1);
                let along = (row / cells + 1) as f32 / (siblings + 1) as f32;
                rows[cell].log_tau + along * (rows[cell + 1].log_tau - rows[cell].log_tau)
            })
        })
    }

    /// Places the outer knots, and gives each the inner knots of the rows on either side, blended.
    #[inline(always)]
    fn weave(&mut self) {
        let rows = &self.rows;
        let top = rows.iter().map(|row| row.log_mass).fold(f32::MIN, f32::max);
        let fall = |cell: usize| {
            ((rows[cell].log_mass - rows[cell + 1].log_mass).abs() * TEMPER).max(0.01)
        };
        self.passed.clear();
        self.passed.push(0.0);
        for (cell, ends) in rows.windows(2).enumerate() {
            let height = ((ends[0].log_mass.max(ends[1].log_mass) - top) * TEMPER).max(-40.0).exp();
            let mean = height * (1.0 - (-fall(cell).min(40.0)).exp()) / fall(cell);
            self.passed.push(self.passed[cell] + mean * (ends[1].log_tau - ends[0].log_tau));
        }
        let (passed, last) = (&self.passed, rows.len() - 1);
        let mut cell = 0;
        for knot in 1..OUTER_KNOTS - 1 {
            let target = passed[last] * knot_level(knot, OUTER_KNOTS);
            while cell + 1 < last && passed[cell + 1] <= target {
                cell += 1;
            }
            let (left, right) = (&rows[cell], &rows[cell + 1]);
            let (high, low, share) = if right.log_mass > left.log_mass {
                (right, left, passed[cell + 1] - target)
            } else {
                (left, right, target - passed[cell])
            };
            let share = share / (passed[cell + 1] - passed[cell]).max(1e-30);
            let along =
                (-(1.0 - share * (1.0 - (-fall(cell).min(40.0)).exp())).ln() / fall(cell)).min(1.0);
            self.outer[knot] = high.log_tau + along * (low.log_tau - high.log_tau);
            for ((inner, high), low) in self.inner[knot].iter_mut().zip(high.knots).zip(low.knots) {
                *inner = high + along * (low - high);
            }
        }
        for (knot, row) in [(0, &rows[0]), (OUTER_KNOTS - 1, &rows[last])] {
            (self.outer[knot], self.inner[knot]) = (row.log_tau, row.knots);
        }
    }
}

/// The best of sixteen pairs of lifetimes spread over the prior, each with its fractions roughly fitted.
#[inline(always)]
fn scout<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &mut Node<'_, S>,
    pixel: &Pixel,
    counts: &[V<S>],
) -> Best {
    let [short, long] = node.tier.table.axes;
    let side = if short.is_free() && long.is_free() { 4 } else { LANES };
    let along = V::from_fn(simd, |lane| ((lane % side) as f32 + 0.5) / side as f32);
    let across = V::from_fn(simd, |lane| ((lane * side / LANES) as f32 + 0.5) / side as f32);
    let log_short = along.mul_add(short.high - short.low, short.low);
    let low = log_short.max(long.low);
    node.move_to([log_short, across.mul_add(-low + long.high, low)]);
    let start = first_guess(simd, ranges, node);
    let centred = centre(simd, ranges, node, counts, splat(simd, pixel.photons), start, 0.03);
    let detected = damp(centred.detected, centred.placement.middle(ranges).0);
    let [log_likelihood] = pixel.log_likelihood(node, &[detected]);
    let lane = log_likelihood.simd_eq(log_likelihood.reduce_max()).to_bitmask().trailing_zeros()
        as usize
        % LANES;
    Best {
        centre: Centre::of_lane(node, &detected, &centred.placement.centre, lane),
        log_likelihood: 0.0,
        log_density: -1e30,
        evaluations: centred.steps.reduce_sum() as u64 + LANES as u64,
    }
}

/// Fits the fractions at the best lifetimes, and centres the pixel there. Returns the rise in log-likelihood.
#[simd]
fn settle<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &mut Node<'_, S>,
    pixel: &mut Pixel,
    counts: &[V<S>],
    best: &mut Best,
) -> f32 {
    let Centre { detected: [s, l, b], place, log_tau } = best.centre;
    let old = pixel.centre.detected;
    node.move_to([splat(simd, log_tau[0]), splat(simd, log_tau[1])]);
    let old = [splat(simd, old[0]), splat(simd, old[1]), splat(simd, old[2])];
    let start = (
        damp(old, [splat(simd, s), splat(simd, l), splat(simd, b)]),
        Unit::splat(simd, place[0], place[1]),
    );
    let centred = centre(simd, ranges, node, counts, splat(simd, pixel.photons), start, 0.0);
    let [gain] = pixel.log_likelihood(node, &[centred.detected]);
    pixel.recentre(node, 0, Centre::of_lane(node, &centred.detected, &centred.placement.centre, 0));
    best.evaluations += centred.steps[0] as u64 + 1;
    gain[0]
}

/// Fills in the mesh, centres the pixel near its peak, and returns the number of evaluations.
#[simd]
pub(super) fn search<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &mut Node<'_, S>,
    pixel: &mut Pixel,
    counts: &[V<S>],
    mesh: &mut Mesh,
) -> u64 {
    let mut best = scout(simd, ranges, node, pixel, counts);
    pixel.centre = best.centre;
    settle(simd, ranges, node, pixel, counts, &mut best);
    let (low, high) = outer_range(node.tier.table.axes);
    let mut outer = std::array::from_fn(|row| low + (high - low) * row as f32 / (LANES - 1) as f32);
    mesh.rows.clear();
    for round in 1..=MAX_ROUNDS {
        let rows = explore(simd, ranges, node, pixel, V::load_array(simd, outer), &mut best);
        let mut gain = 0.0;
        if std::mem::take(&mut best.log_likelihood) > WORTH_MOVING {
            gain = settle(simd, ranges, node, pixel, counts, &mut best);
            best.log_density -= gain;
        }
        // The rows come from an expansion around the old centre, whose error grows as gain²/photons.
        let stale = gain * gain > 0.1 * pixel.photons + 100.0 && round < MAX_ROUNDS;
        if !stale {
            mesh.rows.extend(rows);
        }
        for row in &mut mesh.rows {
            row.log_mass -= gain;
        }
        if stale {
            continue;
        }
        mesh.rows.sort_by(|a, b| a.log_tau.total_cmp(&b.log_tau));
        match mesh.next_rows() {
            Some(next) => outer = next,
            None => break,
        }
    }
    mesh.weave();
    best.evaluations
}
