//! Newton's method for the fractions, on sixteen histograms or sixteen pairs of lifetimes at once.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Line, Placement, Quadratic, Ranges, Unit};
use super::lanes::{V, recip, splat};
use super::node::{LEAST_RATE, Node};

const MAX_STEPS: u32 = 40;

/// It has converged when the square of a step, in standard deviations, is less than this.
const SETTLED: f32 = 0.3;

pub(super) struct Centred<S: Simd> {
    /// Where the last expansion was made.
    pub detected: [V<S>; 3],
    pub placement: Placement<S>,
    pub steps: V<S>,
}

/// `counts` holds one vector per column. A step shorter than `slack` per photon also ends it.
#[simd]
pub(super) fn centre<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &Node<'_, S>,
    counts: &[V<S>],
    photons: V<S>,
    slack: f32,
) -> Centred<S> {
    let share = if ranges.has_short { 0.4 } else { 0.0 };
    let mut place = Unit::splat(simd, 0.05, 0.95);
    let mut at =
        Line::new(ranges, node.detected, place).detected_at(Unit::splat(simd, share, 1.0 - share));
    let mut steps = splat(simd, 1.0);
    let mut step_number = 0;
    loop {
        let mut quadratic = Quadratic::empty(at);
        for ((&count, (&short, &long)), &width) in
            counts.iter().zip(node.shapes()).zip(&node.tier.widths)
        {
            let rate = at[0].mul_add(short, at[1].mul_add(long, at[2])).max(LEAST_RATE);
            let ([a, b], inverse) = (quadratic.directions([short, long]), recip(rate));
            quadratic.add_column([a * inverse, b * inverse], count, count - photons * width * rate);
        }
        let placement = Placement::new(ranges, quadratic, node.detected, place);
        let to = placement.middle(ranges).0;
        let step = quadratic.step_to(to);
        let bent = quadratic.times(step);
        let shrinks = (to[0] * 8.0).simd_lt(at[0])
            | (to[1] * 8.0).simd_lt(at[1])
            | (to[2] * 8.0).simd_lt(at[2]);
        let moving =
            step[0].mul_add(bent[0], step[1] * bent[1]).simd_gt(photons.mul_add(slack, SETTLED));
        step_number += 1;
        if moving.all_false() || step_number == MAX_STEPS {
            return Centred { detected: at, placement, steps };
        }
        // Newton's method overshoots toward a zero of `log`, and climbs back by only a factor of two
        // a step. Lanes that have converged stay put, so no histogram's answer depends on its neighbours.
        let kept = shrinks.select(splat(simd, 0.125), splat(simd, 0.0));
        for (at, to) in at.iter_mut().zip(to) {
            *at = moving.select((*at - to).mul_add(kept, to), *at);
        }
        place.x = moving.select(placement.centre.x, place.x);
        place.rest = moving.select(placement.centre.rest, place.rest);
        steps = moving.select(steps + 1.0, steps);
    }
}
