//! Newton's method for the fractions, on sixteen histograms or sixteen pairs of lifetimes at once.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Line, Placement, Quadratic, Ranges};
use super::node::Node;
use super::unit::Unit;
use crate::lanes::{V, recip, splat};
use crate::posterior::LEAST_RATE;

const MAX_STEPS: u32 = 40;

/// It has converged when the square of a step, in standard deviations, is less than this.
const SETTLED: f32 = 0.3;

/// So must this share of its rise be. Toward the end of a range, a short step can be a steep one.
const RISE_SHARE: f32 = 0.1;

pub(super) struct Centred<S: Simd> {
    /// Where the last expansion was made.
    pub detected: [V<S>; 3],
    pub placement: Placement<S>,
    pub steps: V<S>,
}

/// Detected fractions, with the background's place in its range.
pub(super) type Start<S> = ([V<S>; 3], Unit<S>);

/// A mixture with some of everything.
#[inline(always)]
pub(super) fn first_guess<S: Simd>(simd: S, ranges: &Ranges, node: &Node<'_, S>) -> Start<S> {
    let (share, place) = (if ranges.has_short { 0.4 } else { 0.0 }, Unit::splat(simd, 0.05, 0.95));
    (
        Line::new(ranges, node.detected, place).detected_at(Unit::splat(simd, share, 1.0 - share)),
        place,
    )
}

/// Newton's method overshoots toward a zero of `log`, and climbs back by only a factor of two a step.
/// So a step that would take over seven eighths of any fraction goes seven eighths of the way.
#[inline(always)]
pub(super) fn damp<S: Simd>(from: [V<S>; 3], mut to: [V<S>; 3]) -> [V<S>; 3] {
    let shrinks = (to[0] * 8.0).simd_lt(from[0])
        | (to[1] * 8.0).simd_lt(from[1])
        | (to[2] * 8.0).simd_lt(from[2]);
    for (to, from) in to.iter_mut().zip(from) {
        *to = shrinks.select((from - *to).mul_add(0.125, *to), *to);
    }
    to
}

/// `counts` has a number or a vector for each column. A step shorter than `slack` per photon also ends it.
#[simd]
pub(super) fn centre<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &Node<'_, S>,
    counts: impl Iterator<Item = impl SimdInto<V<S>, S>> + Clone,
    photons: V<S>,
    (mut at, mut place): Start<S>,
    slack: f32,
) -> Centred<S> {
    let mut steps = splat(simd, 1.0);
    let mut step_number = 0;
    loop {
        let mut quadratic = Quadratic::empty(at);
        for ((count, (&short, &long)), &width) in
            counts.clone().zip(node.shapes()).zip(&node.tier.widths)
        {
            let count: V<S> = count.simd_into(simd);
            let rate = at[0].mul_add(short, at[1].mul_add(long, at[2])).max(LEAST_RATE);
            let ([a, b], inverse) = (quadratic.directions([short, long]), recip(rate));
            quadratic.add_column([a * inverse, b * inverse], count, count - photons * width * rate);
        }
        let mut placement = Placement::blank(simd);
        placement.reset(quadratic, node.detected, place);
        Placement::settle(ranges, 2, std::array::from_mut(&mut placement));
        let to = placement.middle(ranges).0;
        let step = quadratic.step_to(to);
        let bent = quadratic.times(step);
        let rise = step[0].mul_add(quadratic.gradient[0], step[1] * quadratic.gradient[1]);
        let length = step[0].mul_add(bent[0], step[1] * bent[1]).max(rise * RISE_SHARE);
        let moving = length.simd_gt(photons.mul_add(slack, SETTLED));
        step_number += 1;
        if moving.all_false() || step_number == MAX_STEPS {
            return Centred { detected: at, placement, steps };
        }
        // Lanes that have converged stay put, so no histogram's answer depends on its neighbours.
        let to = damp(at, to);
        for (at, to) in at.iter_mut().zip(to) {
            *at = moving.select(to, *at);
        }
        place.x = moving.select(placement.centre.x, place.x);
        place.rest = moving.select(placement.centre.rest, place.rest);
        steps = moving.select(steps + 1.0, steps);
    }
}
