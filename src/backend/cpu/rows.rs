//! Sixteen values of the outer lifetime at once: the mass of each, and how it lies along the inner one.

use std::array::from_ref;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Placement, Ranges};
use super::node::Node;
use super::pixel::{Centre, Pixel, place};
use crate::lanes::{LANES, V, exp, ln, recip, splat, transpose};
use crate::posterior::Axis;
use crate::posterior::lattice::{INNER_KNOTS, knot_level};

pub(super) const FIRST_PROBES: usize = 4;
const MAX_PROBES: usize = 24;

/// A cell of a profile may hide a peak if a parabola through it and a neighbour rises more than
/// `GAIN` above its ends, to within `HIDDEN_DEPTH` of the top. It is too steep if it starts within
/// `DEPTH` of the top and falls by more than `DROP + DROP_PER_DEPTH·depth`. For a Gaussian, both ask
/// for nodes a little over two standard deviations apart.
pub(super) const GAIN: f32 = 0.7;
pub(super) const HIDDEN_DEPTH: f32 = 4.0;
pub(super) const DEPTH: f32 = 6.0;
pub(super) const DROP: f32 = 3.0;
pub(super) const DROP_PER_DEPTH: f32 = 2.5;

/// A new node cuts at least this much off its cell, or the search could crawl along a plateau.
const LEAST_STEP: f32 = 0.2;

/// The mesh follows this power of the posterior, so that its tails get their share of points.
pub(super) const TEMPER: f32 = 0.5;

/// A row that cannot come within this of the posterior's peak is left rough.
const HOPELESS: f32 = 30.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    pub log_tau: f32,
    pub log_mass: f32,
    /// The inner `log τ` at each [`knot_level`].
    pub knots: [f32; INNER_KNOTS],
}

/// The best that a search has seen, relative to the likelihood at the pixel's centre.
#[derive(Clone, Copy)]
pub(super) struct Best {
    pub centre: Centre,
    pub log_likelihood: f32,
    pub log_density: f32,
    pub evaluations: u64,
}

/// The log-density of some nodes' lifetimes with the fractions integrated out, by Laplace's method.
#[simd]
fn probe<S: Simd, const N: usize>(
    simd: S,
    ranges: &Ranges,
    nodes: &[Node<'_, S>; N],
    pixel: &Pixel,
    best: &mut Best,
) -> [V<S>; N] {
    let mut placements = [Placement::blank(simd); N];
    place(simd, ranges, nodes, pixel, &mut placements);
    let mut log_densities = [splat(simd, 0.0); N];
    let mut detected = [[log_densities[0]; 3]; N];
    for (i, node) in nodes.iter().enumerate() {
        let volume;
        (detected[i], volume) = placements[i].middle(ranges);
        log_densities[i] = ln(volume) + node.log_tau[0] + node.log_tau[1];
    }
    for (i, node) in nodes.iter().enumerate() {
        let [log_likelihood] = pixel.log_likelihood(node, &[detected[i]]);
        log_densities[i] = (log_densities[i] + log_likelihood).max_precise(-1e30);
        let top = log_likelihood.reduce_max();
        if top > best.log_likelihood {
            let lane = log_likelihood.simd_eq(top).to_bitmask().trailing_zeros() as usize % LANES;
            best.centre = Centre::of_lane(node, &detected[i], &placements[i].centre, lane);
            best.log_likelihood = top;
        }
        best.log_density = best.log_density.max(log_densities[i].reduce_max());
    }
    best.evaluations += (2 * N * LANES) as u64;
    log_densities
}

/// The mean height of a cell of a profile, from the tempered heights at its ends and the rise of the log-density.
#[inline(always)]
pub(super) fn cell_height<S: Simd>(left: V<S>, right: V<S>, rise: V<S>) -> V<S> {
    let fall = rise.abs() * TEMPER;
    fall.simd_lt(0.01).select((left + right) * 0.5, (left - right).abs() / fall.max(0.01))
}

/// How far across a cell its tempered integral reaches `target`, given the integral up to either end.
#[inline(always)]
pub(super) fn cell_quantile<S: Simd>(rise: V<S>, passed: [V<S>; 2], target: V<S>) -> V<S> {
    let (rises, fall) = (rise.simd_gt(0.0), (rise.abs() * TEMPER).max(0.01));
    let share =
        rises.select(passed[1] - target, target - passed[0]) / (passed[1] - passed[0]).max(1e-30);
    let along = (-ln(share.mul_add(exp(-fall) - 1.0, 1.0)) / fall).min(1.0);
    rises.select(-along + 1.0, along)
}

/// Nodes in ascending order, with the log-density at each.
struct Profile<S: Simd> {
    x: [V<S>; MAX_PROBES],
    y: [V<S>; MAX_PROBES],
    count: usize,
}

impl<S: Simd> Profile<S> {
    #[inline(always)]
    fn insert(&mut self, mut x: V<S>, mut y: V<S>) {
        for i in 0..self.count {
            let before = x.simd_lt(self.x[i]);
            (self.x[i], x) = (before.select(x, self.x[i]), before.select(self.x[i], x));
            (self.y[i], y) = (before.select(y, self.y[i]), before.select(self.y[i], y));
        }
        (self.x[self.count], self.y[self.count]) = (x, y);
        self.count += 1;
    }

    #[inline(always)]
    fn top(&self) -> V<S> {
        let mut top = self.y[0];
        for &y in &self.y[1..self.count] {
            top = top.max(y);
        }
        top
    }

    /// Where to look next, or `None` once no lane that could reach `floor` needs to.
    #[inline(always)]
    fn next(&self, floor: f32) -> Option<V<S>> {
        let (top, last) = (self.top(), self.count - 1);
        let zero = splat(top.simd, 0.0);
        // Minus the second divided difference at each node.
        let mut bends = [zero; MAX_PROBES];
        let mut before = zero;
        for (i, bend) in bends.iter_mut().enumerate().take(last) {
            let slope = (self.y[i + 1] - self.y[i]) / (self.x[i + 1] - self.x[i]).max(1e-9);
            if i > 0 {
                *bend = (before - slope) / (self.x[i + 1] - self.x[i - 1]).max(1e-9);
            }
            before = slope;
        }
        let (mut highest, mut vertex) = (zero - HIDDEN_DEPTH, zero);
        let (mut steepest, mut from, mut span, mut depth, mut drop) =
            (zero - 1.0, zero, zero, zero, zero);
        for i in 0..last {
            let (falls, width) = (self.y[i].simd_ge(self.y[i + 1]), self.x[i + 1] - self.x[i]);
            let (below, fall) =
                (top - self.y[i].max(self.y[i + 1]), (self.y[i] - self.y[i + 1]).abs());
            let (high, toward_low) =
                (falls.select(self.x[i], self.x[i + 1]), falls.select(width, -width));
            let bulge = (bends[i].max(bends[i + 1]) * width * width).max(1e-9);
            let along = ((bulge - fall) / bulge).max(0.0) * 0.5;
            let gain = bulge * along * along;
            let higher = gain.simd_gt(GAIN) & (gain - below).simd_gt(highest);
            highest = higher.select(gain - below, highest);
            vertex = higher.select(along.max(LEAST_STEP).mul_add(toward_low, high), vertex);

            let score = fall * below.mul_add(DROP_PER_DEPTH, DROP).approximate_recip();
            let steeper = below.simd_lt(DEPTH) & score.simd_gt(steepest);
            steepest = steeper.select(score, steepest);
            (from, span) = (steeper.select(high, from), steeper.select(toward_low, span));
            (depth, drop) = (steeper.select(below, depth), steeper.select(fall, drop));
        }
        // The square root of the depth is linear in distance from a Gaussian's peak.
        let along = recip(((depth + drop).sqrt() - depth.sqrt()).max(1e-3)) * 1.4;
        let split = along.max(LEAST_STEP).min(0.5).mul_add(span, from);
        let climbs = highest.simd_gt(-HIDDEN_DEPTH);
        // An unresolved peak rises above its best node by less than the fall beside that node.
        let wanted =
            (climbs | steepest.simd_gt(1.0)) & (top + highest.max(0.0) + drop).simd_gt(floor);
        wanted.any_true().then_some(climbs.select(vertex, split))
    }

    /// The log of the integral, and the knots, with the log-density linear between the nodes.
    #[inline(always)]
    fn integrate(&self) -> (V<S>, [V<S>; INNER_KNOTS]) {
        let (top, last) = (self.top(), self.count - 1);
        let zero = splat(top.simd, 0.0);
        let (mut heights, mut passed) = ([zero; MAX_PROBES], [zero; MAX_PROBES]);
        for (height, &y) in heights.iter_mut().zip(&self.y[..=last]) {
            *height = exp((y - top) * TEMPER);
        }
        let mut mass = zero;
        for i in 0..last {
            let (a, b) = (heights[i], heights[i + 1]);
            let tempered =
                (self.x[i + 1] - self.x[i]) * cell_height(a, b, self.y[i + 1] - self.y[i]);
            passed[i + 1] = passed[i] + tempered;
            // At a power of ½, the untempered integral is the tempered one times the mean height.
            mass = (tempered * 0.5).mul_add(a + b, mass);
        }
        let mut knots = [self.x[0]; INNER_KNOTS];
        knots[INNER_KNOTS - 1] = self.x[last];
        for (knot, out) in knots.iter_mut().enumerate().take(INNER_KNOTS - 1).skip(1) {
            let target = passed[last] * knot_level(knot, INNER_KNOTS);
            let (mut x, mut p, mut rise) = ([zero; 2], [zero; 2], zero);
            for i in 0..last {
                let reached = passed[i].simd_le(target);
                x = [reached.select(self.x[i], x[0]), reached.select(self.x[i + 1], x[1])];
                p = [reached.select(passed[i], p[0]), reached.select(passed[i + 1], p[1])];
                rise = reached.select(self.y[i + 1] - self.y[i], rise);
            }
            *out = cell_quantile(rise, p, target).mul_add(x[1] - x[0], x[0]);
        }
        (top + ln(mass), knots)
    }
}

/// Where a row's first probes lie, evenly over the inner lifetime's range.
#[inline(always)]
pub(super) fn first_probe<S: Simd>(long: Axis, outer: V<S>, probe: usize) -> V<S> {
    let low = outer.max(long.low);
    (-low + long.high).mul_add(probe as f32 / (FIRST_PROBES - 1) as f32, low)
}

/// With one free lifetime there is no inner axis, and a row is a single probe.
/// `opening` has the nodes of the first probes, if they are at hand.
#[simd]
pub(super) fn explore<S: Simd>(
    simd: S,
    ranges: &Ranges,
    (node, opening): (&mut Node<'_, S>, Option<&[Node<'_, S>; FIRST_PROBES]>),
    pixel: &Pixel,
    outer: V<S>,
    best: &mut Best,
) -> [Row; LANES] {
    let [short, long] = node.tier.table.axes;
    let mut rows = [Row::default(); LANES];
    node.set_lifetime(usize::from(!short.is_free()), outer);
    let log_mass = if short.is_free() && long.is_free() {
        let mut profile = Profile { x: [outer; MAX_PROBES], y: [outer; MAX_PROBES], count: 0 };
        if let Some(nodes) = opening {
            for (node, y) in nodes.iter().zip(probe(simd, ranges, nodes, pixel, best)) {
                profile.insert(node.log_tau[1], y);
            }
        }
        while profile.count < MAX_PROBES {
            let x = if profile.count < FIRST_PROBES {
                first_probe(long, outer, profile.count)
            } else if let Some(x) = profile.next(best.log_density - HOPELESS) {
                x
            } else {
                break;
            };
            node.set_lifetime(1, x);
            profile.insert(x, probe(simd, ranges, from_ref(node), pixel, best)[0]);
        }
        let (log_mass, knots) = profile.integrate();
        for (row, knots) in rows.iter_mut().zip(transpose(&knots)) {
            row.knots = *knots;
        }
        log_mass
    } else {
        probe(simd, ranges, from_ref(node), pixel, best)[0]
    };
    for (lane, row) in rows.iter_mut().enumerate() {
        (row.log_tau, row.log_mass) = (outer[lane], log_mass[lane]);
    }
    rows
}
