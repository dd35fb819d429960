//! The search for a posterior's lifetimes, and the mesh that maps the unit square onto them.
//!
//! The outer lifetime is the short one if that is free. Rows are added where the profile along it is
//! steep and high, and none is dropped, so the mesh spans the whole prior however sharp the peak.

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::centre::{damp, first_guess};
use super::fractions::Ranges;
use super::node::Node;
use super::pixel::{Centre, Pixel};
use super::rows::{
    Best, DEPTH, DROP, DROP_PER_DEPTH, FIRST_PROBES, GAIN, HIDDEN_DEPTH, Row, TEMPER, cell_height,
    cell_quantile, explore, first_probe,
};
use crate::lanes::{LANES, V, exp, splat};
use crate::posterior::Axis;
use crate::posterior::lattice::{INNER_KNOTS, MAX_ROUNDS, OUTER_KNOTS, knot_level};

/// The centre moves only for a rise in log-likelihood of more than this.
const WORTH_MOVING: f32 = 0.5;

/// These knots lie about one and a half standard deviations to either side of the ridge.
const FLANKS: [usize; 2] = [4, INNER_KNOTS - 5];

/// A ridge that widens by more than this share from one row to the next is turning into an arm,
/// whose foot may lie between them.
const WIDENING: f32 = 0.35;

/// With more photons than this, by number of free lifetimes, an arm too faint for the usual
/// tempering can be long enough to set a standard deviation. The outer knots then follow a flatter profile.
const BRIGHT: [f32; 2] = [4096.0, 32768.0];
const FLATTER: f32 = 0.6;

/// The most rows that a search can leave, with room to read a vector from one before the first to two past the last.
const PADDED_ROWS: usize = (MAX_ROUNDS + 1) * LANES + 3;

/// Both fields have room to read four numbers from any knot on.
pub(super) struct Mesh {
    pub outer: [f32; OUTER_KNOTS + 3],
    /// Each inner knot, and its rise to the next outer one.
    pub inner: [[[f32; 2]; INNER_KNOTS]; OUTER_KNOTS + 1],
}

impl Default for Mesh {
    fn default() -> Self {
        Self { outer: [0.0; _], inner: [[[0.0; _]; _]; _] }
    }
}

/// What one thread keeps from one search to the next.
pub(super) struct Search<'a, S: Simd> {
    /// The first probes of the first rows are the same for every histogram.
    opening: Option<[Node<'a, S>; FIRST_PROBES]>,
    rows: Vec<Row>,
    /// From the second entry on: each row's `log τ`, log-mass and flanks.
    fields: [[f32; PADDED_ROWS]; 4],
    /// The largest log-mass.
    top: f32,
}

/// The first rows. The outer range stops just short of where the inner one has no length.
#[inline(always)]
fn first_rows<S: Simd>(simd: S, [short, long]: [Axis; 2]) -> V<S> {
    let (low, high) = match (short.is_free(), long.is_free()) {
        (true, true) => {
            (short.low, short.high.min(long.high - 1e-3 * (long.high - long.low.max(short.low))))
        }
        (true, false) => (short.low, short.high),
        _ => (long.low, long.high),
    };
    V::from_fn(simd, |row| low + (high - low) * row as f32 / (LANES - 1) as f32)
}

/// A field at the row before each of sixteen cells, at its two ends, and at the row after it.
type Around<S> = [V<S>; 4];

/// How far a parabola through a cell and the row on one `side` strays from the cell's chord, times
/// four. Positive is above it. What `noise` in the values could explain is left out, or a narrow
/// neighbour would magnify it.
#[inline(always)]
fn bulge<S: Simd>(x: &Around<S>, values: &Around<S>, side: usize, noise: V<S>) -> V<S> {
    let spans = [(x[side + 1] - x[side]).max(1e-9), (x[side + 2] - x[side + 1]).max(1e-9)];
    let turn = (values[side + 1] - values[side]) / spans[0]
        - (values[side + 2] - values[side + 1]) / spans[1];
    let width = x[2] - x[1];
    (turn.abs() - noise / spans[0].min(spans[1])).max(0.0).copysign(turn) / (spans[0] + spans[1])
        * width
        * width
}

impl<'a, S: Simd> Search<'a, S> {
    /// `spacious` says whether a few more nodes fit in the cache.
    pub(super) fn new(simd: S, node: &Node<'a, S>, spacious: bool) -> Self {
        let axes = node.tier.table.axes;
        let probe = |probe| {
            let (mut node, outer) = (node.clone(), first_rows(simd, axes));
            node.move_to([outer, first_probe(axes[1], outer, probe)]);
            node
        };
        let opening =
            (spacious && axes.iter().all(Axis::is_free)).then(|| std::array::from_fn(probe));
        Self { opening, rows: Vec::new(), fields: [[0.0; PADDED_ROWS]; 4], top: 0.0 }
    }

    /// Sorts the rows, and lays them out for vectors.
    #[inline(always)]
    fn tabulate(&mut self) {
        self.rows.sort_by(|a, b| a.log_tau.total_cmp(&b.log_tau));
        self.top = self.rows.iter().map(|row| row.log_mass).fold(f32::MIN, f32::max);
        for (at, row) in (1..PADDED_ROWS).zip(&self.rows) {
            let values = [row.log_tau, row.log_mass, row.knots[FLANKS[0]], row.knots[FLANKS[1]]];
            self.fields.iter_mut().zip(values).for_each(|(field, value)| field[at] = value);
        }
    }

    #[inline(always)]
    fn around(&self, simd: S, field: usize, first: usize) -> Around<S> {
        let mut values = [splat(simd, 0.0); 4];
        for (offset, values) in values.iter_mut().enumerate() {
            *values = V::from_slice(simd, &self.fields[field][first + offset..][..LANES]);
        }
        values
    }

    /// A bit for each of sixteen cells that needs more rows: it may hide a peak, is too steep, or the ridge turns or widens within it.
    #[inline(always)]
    fn rough(&self, simd: S, first: usize) -> u64 {
        let (x, y) = (self.around(simd, 0, first), self.around(simd, 1, first));
        let flanks = [self.around(simd, 2, first), self.around(simd, 3, first)];
        let (depth, fall) = (-y[1].max(y[2]) + self.top, (y[1] - y[2]).abs());
        let (left, right) = (flanks[1][1] - flanks[0][1], flanks[1][2] - flanks[0][2]);
        let breadth = (left + right) * 0.5;
        let (cell, cells) =
            (V::from_fn(simd, |lane| (first + lane) as f32), self.rows.len() as f32 - 1.0);
        let (mut highest, mut stray) = (splat(simd, 1e-9), splat(simd, 0.0));
        for (side, has_row) in
            [cell.simd_gt(0.0), cell.simd_lt(cells - 1.0)].into_iter().enumerate()
        {
            highest = has_row.select(highest.max(bulge(&x, &y, side, splat(simd, 0.5))), highest);
            for flank in &flanks {
                stray =
                    has_row.select(stray.max(bulge(&x, flank, side, breadth * 0.1).abs()), stray);
            }
        }
        let along = (highest - fall).max(0.0) / highest * 0.5;
        let gain = highest * along * along;
        let hides = gain.simd_gt(GAIN) & (depth - gain).simd_lt(HIDDEN_DEPTH);
        let steep = fall.simd_gt(depth.mul_add(DROP_PER_DEPTH, DROP));
        let turns = stray.simd_gt((depth + 1.0) * breadth);
        let widens = (left - right).abs().simd_gt((depth + 1.0) * left.min(right) * WIDENING);
        let divisible = cell.simd_lt(cells) & (x[2] - x[1]).simd_gt(4e-6);
        (divisible & (hides | (depth.simd_lt(DEPTH) & (steep | turns | widens)))).to_bitmask()
    }

    /// The next round's rows, spread over the cells that are too rough, if any is.
    #[inline(always)]
    fn next_rows(&self, simd: S) -> Option<[f32; LANES]> {
        let (rows, mut rough, mut cells) = (&self.rows, [0; LANES], 0);
        for first in (0..rows.len() - 1).step_by(LANES) {
            let mut bits = self.rough(simd, first);
            while bits != 0 && cells < LANES {
                rough[cells] = first + bits.trailing_zeros() as usize;
                (cells, bits) = (cells + 1, bits & (bits - 1));
            }
        }
        (cells > 0).then(|| {
            std::array::from_fn(|row| {
                let (cell, siblings) = (rough[row % cells], (LANES - 1 - row % cells) / cells + 1);
                let along = (row / cells + 1) as f32 / (siblings + 1) as f32;
                rows[cell].log_tau + along * (rows[cell + 1].log_tau - rows[cell].log_tau)
            })
        })
    }

    /// Places the outer knots, and gives each the inner knots of the rows on either side, blended.
    #[inline(always)]
    fn weave(&self, simd: S, power: f32, mesh: &mut Mesh) {
        let (rows, last) = (&self.rows, self.rows.len() - 1);
        let mut passed = [0.0; PADDED_ROWS];
        for first in (0..last).step_by(LANES) {
            let (x, y) = (self.around(simd, 0, first), self.around(simd, 1, first));
            let temper = power * TEMPER;
            let (left, right) = (exp((y[1] - self.top) * temper), exp((y[2] - self.top) * temper));
            let masses = (x[2] - x[1]) * cell_height(left, right, (y[2] - y[1]) * power);
            for (cell, mass) in (first..).zip(*masses) {
                passed[cell + 1] = passed[cell] + mass;
            }
        }
        let mut inner = [splat(simd, 0.0); OUTER_KNOTS];
        for first in (0..OUTER_KNOTS).step_by(LANES) {
            let target =
                V::from_fn(simd, |lane| knot_level(first + lane, OUTER_KNOTS)) * passed[last];
            let [mut cell, mut rise, mut from, mut to] = [splat(simd, 0.0); 4];
            for (index, ends) in rows.windows(2).enumerate() {
                let reached = target.simd_ge(passed[index]);
                cell = reached.select(splat(simd, index as f32), cell);
                rise = reached.select(splat(simd, ends[1].log_mass - ends[0].log_mass), rise);
                from = reached.select(splat(simd, passed[index]), from);
                to = reached.select(splat(simd, passed[index + 1]), to);
            }
            let (cells, alongs) =
                (*cell.to_int::<i32x16<S>>(), *cell_quantile(rise * power, [from, to], target));
            for (knot, (cell, along)) in (first..).zip(cells.into_iter().zip(alongs)) {
                let (left, right) = (&rows[cell as usize], &rows[cell as usize + 1]);
                mesh.outer[knot] = left.log_tau + along * (right.log_tau - left.log_tau);
                let (left, right) =
                    (V::load_array(simd, left.knots), V::load_array(simd, right.knots));
                inner[knot] = (right - left).mul_add(along, left);
            }
        }
        for (knot, row) in [(0, &rows[0]), (OUTER_KNOTS - 1, &rows[last])] {
            (mesh.outer[knot], inner[knot]) = (row.log_tau, V::load_array(simd, row.knots));
        }
        for (out, ends) in mesh.inner.iter_mut().zip(inner.windows(2)) {
            let (low, high) = ends[0].interleave(ends[1] - ends[0]);
            *out = bytemuck::cast([*low, *high]);
        }
    }
}

/// Centres the pixel on the best of sixteen pairs of lifetimes spread over the prior, each with its
/// fractions roughly fitted.
#[inline(always)]
fn scout<S: Simd>(simd: S, ranges: &Ranges, node: &mut Node<'_, S>, pixel: &mut Pixel) -> Best {
    let [short, long] = node.tier.table.axes;
    let side = if short.is_free() && long.is_free() { 4 } else { LANES };
    let along = V::from_fn(simd, |lane| ((lane % side) as f32 + 0.5) / side as f32);
    let across = V::from_fn(simd, |lane| ((lane * side / LANES) as f32 + 0.5) / side as f32);
    let log_short = along.mul_add(short.high - short.low, short.low);
    let low = log_short.max(long.low);
    node.move_to([log_short, across.mul_add(-low + long.high, low)]);
    let start = first_guess(simd, ranges, node);
    let centred = pixel.fit_fractions(ranges, node, start, 0.03);
    let detected = damp(centred.detected, centred.placement.middle(ranges).0);
    let [log_likelihood] = pixel.log_likelihood(node, &[detected]);
    let lane = log_likelihood.simd_eq(log_likelihood.reduce_max()).to_bitmask().trailing_zeros()
        as usize
        % LANES;
    pixel.recentre(node, lane, Centre::of_lane(node, &detected, &centred.placement.centre, lane));
    Best {
        centre: pixel.centre,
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
    best: &mut Best,
) -> f32 {
    let ((detected, place), log_tau) = (best.centre.start(simd), best.centre.log_tau);
    node.move_to([splat(simd, log_tau[0]), splat(simd, log_tau[1])]);
    let start = (damp(pixel.centre.start(simd).0, detected), place);
    let centred = pixel.fit_fractions(ranges, node, start, 0.0);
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
    (node, search): (&mut Node<'_, S>, &mut Search<'_, S>),
    pixel: &mut Pixel,
    mesh: &mut Mesh,
) -> u64 {
    let mut best = scout(simd, ranges, node, pixel);
    let mut outer = first_rows(simd, node.tier.table.axes);
    search.rows.clear();
    for round in 1..=MAX_ROUNDS {
        let opening = search.opening.as_ref().filter(|_| search.rows.is_empty());
        let rows = explore(simd, ranges, (node, opening), pixel, outer, &mut best);
        let mut gain = 0.0;
        if std::mem::take(&mut best.log_likelihood) > WORTH_MOVING {
            gain = settle(simd, ranges, node, pixel, &mut best);
            best.log_density -= gain;
        }
        // The rows come from an expansion around the old centre, whose error grows as gain²/photons.
        let stale = gain * gain > 0.1 * pixel.photons + 100.0 && round < MAX_ROUNDS;
        if !stale {
            search.rows.extend(rows);
        }
        for row in &mut search.rows {
            row.log_mass -= gain;
        }
        if stale {
            continue;
        }
        search.tabulate();
        match search.next_rows(simd) {
            Some(next) => outer = V::load_array(simd, next),
            None => break,
        }
    }
    let both_free = node.tier.table.axes.iter().all(Axis::is_free);
    let bright = pixel.photons > BRIGHT[usize::from(both_free)];
    search.weave(simd, if bright { FLATTER } else { 1.0 }, mesh);
    best.evaluations
}
