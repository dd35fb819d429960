//! One coordinate between 0 and 1: the mode of a posterior along it, and a distribution spread around that.

use fearless_simd::prelude::*;

use crate::lanes::{V, recip, rsqrt, splat};
use crate::posterior::lattice::SPREAD;

/// A number between 0 and 1 with its complement, so that both ends keep their precision.
#[derive(Clone, Copy)]
pub(super) struct Unit<S: Simd> {
    pub x: V<S>,
    pub rest: V<S>,
}

impl<S: Simd> Unit<S> {
    #[inline(always)]
    pub(super) fn splat(simd: S, x: f32, rest: f32) -> Self {
        Self { x: splat(simd, x), rest: splat(simd, rest) }
    }

    #[inline(always)]
    pub(super) fn from_odds(x: V<S>, rest: V<S>) -> Self {
        let scale = recip((x + rest).max(1e-30));
        Self { x: x * scale, rest: rest * scale }
    }

    /// The maximum of a parabola plus `log x + log(1 − x)`, from the parabola's slopes at 0 and 1 and
    /// its curvature. The farther logarithm is replaced by the parabola that matches it at ½.
    #[inline(always)]
    pub(super) fn mode(slope_0: V<S>, slope_1: V<S>, curvature: V<S>) -> Self {
        let low = (slope_0 + slope_1).simd_le(0.0);
        // The root of a quadratic, in a unit that keeps the square of a steep slope finite.
        const UNIT: f32 = 1.0 / (1u64 << 40) as f32;
        let half = low.select(slope_0, -slope_1) * (0.5 * UNIT);
        let precision = curvature.mul_add(UNIT * UNIT, 4.0 * UNIT * UNIT);
        let (sum, rises) = (half.mul_add(half, precision).sqrt() + half.abs(), half.simd_gt(0.0));
        let above = rises.select(sum * UNIT, splat(sum.simd, UNIT));
        let near = (above / rises.select(precision, sum)).max(1e-15).min(0.5);
        let far = -near + 1.0;
        Self { x: low.select(near, far), rest: low.select(far, near) }
    }

    /// The same, from the parabola's slope here.
    #[inline(always)]
    pub(super) fn climb(self, slope: V<S>, curvature: V<S>) -> Self {
        let curvature = curvature.max(0.0);
        Self::mode(curvature.mul_add(self.x, slope), slope - curvature * self.rest, curvature)
    }

    /// The slope and curvature here of the two logarithms, as [`Self::mode`] has them.
    #[inline(always)]
    pub(super) fn walls(self) -> (V<S>, V<S>) {
        let near = self.x.min(self.rest);
        let inverse = recip(near);
        let push = inverse - near * 4.0;
        (self.x.simd_le(self.rest).select(push, -push), inverse.mul_add(inverse, 4.0))
    }

    /// The curvature with the two logarithms added, times `(x·(1 − x))²`.
    #[inline(always)]
    pub(super) fn precision(self, curvature: V<S>) -> V<S> {
        let slope = self.x * self.rest;
        (curvature * slope).mul_add(slope, self.x.mul_add(self.x, self.rest * self.rest))
    }
}

/// Student's distribution with two degrees of freedom, cut to the unit range. Its distribution
/// function is `u/√(1 + u²)`, whose inverse is as cheap.
#[derive(Clone, Copy)]
pub(super) struct Spread<S: Simd> {
    pub location: Unit<S>,
    pub scale: V<S>,
    /// The distribution function at 0, and its rise from there to 1.
    pub first: V<S>,
    pub length: V<S>,
}

impl<S: Simd> Spread<S> {
    #[inline(always)]
    pub(super) fn new(mode: Unit<S>, curvature: V<S>) -> Self {
        Self::cut(Self::uncut(mode, curvature))
    }

    /// The location and the scale.
    #[inline(always)]
    pub(super) fn uncut(mode: Unit<S>, curvature: V<S>) -> (Unit<S>, V<S>) {
        let (area, softness) = (mode.x * mode.rest, rsqrt(mode.precision(curvature)));
        // Undo the pull of the two logarithms: a posterior that peaks at an end is spread from there.
        let pull = area * softness * softness * (mode.rest - mode.x);
        (Unit { x: mode.x - pull, rest: mode.rest + pull }, area * softness * SPREAD)
    }

    #[inline(always)]
    pub(super) fn cut((location, scale): (Unit<S>, V<S>)) -> Self {
        let Unit { x, rest } = location;
        let first = -x * rsqrt(x.mul_add(x, scale * scale));
        let length = rest.mul_sub(rsqrt(rest.mul_add(rest, scale * scale)), first);
        Self { location, scale, first, length }
    }

    /// The quantile `y`, and its derivative.
    #[inline(always)]
    pub(super) fn at(&self, y: V<S>) -> (Unit<S>, V<S>) {
        let level = y.mul_add(self.length, self.first);
        let stretch = rsqrt((-level).mul_add(level, 1.0));
        let reach = self.scale * stretch;
        let place = Unit {
            x: level.mul_add(reach, self.location.x).max(1e-15).min(1.0),
            rest: (-level).mul_add(reach, self.location.rest).max(1e-15).min(1.0),
        };
        (place, reach * self.length * (stretch * stretch))
    }
}
