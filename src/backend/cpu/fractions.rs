//! The posterior of the fractions at given lifetimes: where it lies, and a grid that follows it.
//!
//! The model is linear in the *detected* fractions, so the log-likelihood is concave in them. They
//! are reached from two unit coordinates: the background's place in its range, and then the place on
//! the line of that background from all long to all short. Each is placed at the maximum of the
//! log-likelihood plus `log x + log(1 − x)`, which stays inside the range as the mean does, and is
//! spread with heavy tails out to both ends. So the grid covers the prior, and never leaves it.

use fearless_simd::prelude::*;

use super::unit::{Spread, Unit};
use crate::lanes::{V, recip, rsqrt, splat};
use crate::model::Model;

/// What the kernels need of the prior.
#[derive(Clone, Copy)]
pub(super) struct Ranges {
    pub has_short: bool,
    pub even: bool,
    pub background_low: f32,
    /// 0 if the background is fixed.
    pub background_length: f32,
    /// One minus the top of the background's range.
    pub signal_low: f32,
}

impl Ranges {
    pub(super) fn new(Model { instrument, prior }: &Model) -> Self {
        Self {
            has_short: prior.has_short(),
            even: instrument.is_even(),
            background_low: prior.f_background.low as f32,
            background_length: prior.f_background.length() as f32,
            signal_low: (1.0 - prior.f_background.high) as f32,
        }
    }

    /// The background at a place in its range, and the signal.
    #[inline(always)]
    fn split<S: Simd>(&self, place: Unit<S>) -> (V<S>, V<S>) {
        (
            place.x.mul_add(self.background_length, self.background_low),
            place.rest.mul_add(self.background_length, self.signal_low),
        )
    }
}

/// The log-likelihood to second order around `origin` (short, long, background). Its two directions
/// are from long to short, and from the origin's mixture of the two to the background.
#[derive(Clone, Copy)]
pub(super) struct Quadratic<S: Simd> {
    pub share: Unit<S>,
    pub background: V<S>,
    pub gradient: [V<S>; 2],
    /// Minus the Hessian: first, mixed and second.
    pub curvature: [V<S>; 3],
}

#[inline(always)]
fn dot<S: Simd>(a: [V<S>; 2], b: [V<S>; 2]) -> V<S> {
    a[0].mul_add(b[0], a[1] * b[1])
}

impl<S: Simd> Quadratic<S> {
    #[inline(always)]
    pub(super) fn empty(origin: [V<S>; 3]) -> Self {
        let zero = splat(origin[0].simd, 0.0);
        Self {
            share: Unit::from_odds(origin[0], origin[1]),
            background: origin[2],
            gradient: [zero; 2],
            curvature: [zero; 3],
        }
    }

    /// The two directions in one column, before division by its reference rate.
    #[inline(always)]
    pub(super) fn directions(&self, shapes: [V<S>; 2]) -> [V<S>; 2] {
        [shapes[0] - shapes[1], -dot([self.share.x, self.share.rest], shapes) + 1.0]
    }

    #[inline(always)]
    pub(super) fn add_column(&mut self, directions: [V<S>; 2], count: V<S>, residual: V<S>) {
        let [a, b] = directions;
        let weighted = count * a;
        self.gradient =
            [residual.mul_add(a, self.gradient[0]), residual.mul_add(b, self.gradient[1])];
        let [aa, ab, bb] = self.curvature;
        self.curvature =
            [weighted.mul_add(a, aa), weighted.mul_add(b, ab), (count * b).mul_add(b, bb)];
    }

    #[inline(always)]
    pub(super) fn times(&self, step: [V<S>; 2]) -> [V<S>; 2] {
        let [aa, ab, bb] = self.curvature;
        [dot([aa, ab], step), dot([ab, bb], step)]
    }

    #[inline(always)]
    fn gradient_at(&self, step: [V<S>; 2]) -> [V<S>; 2] {
        let change = self.times(step);
        [self.gradient[0] - change[0], self.gradient[1] - change[1]]
    }

    /// [`Line::mode`] where detected fractions are the window's.
    #[inline(always)]
    fn even_mode(&self, background: V<S>, signal: V<S>) -> (Unit<S>, V<S>) {
        let slope = (self.background - background).mul_add(self.curvature[1], self.gradient[0]);
        let curvature = self.curvature[0] * signal * signal;
        (self.share.climb(slope * signal, curvature), curvature)
    }

    /// The step from the origin to some detected fractions.
    #[inline(always)]
    pub(super) fn step_to(&self, to: [V<S>; 3]) -> [V<S>; 2] {
        [to[0].mul_sub(self.share.rest, to[1] * self.share.x), to[2] - self.background]
    }
}

/// The mixtures that have one background fraction.
#[derive(Clone, Copy)]
pub(super) struct Line<S: Simd> {
    pub background: V<S>,
    pub signal: V<S>,
    /// The share of all photons that is detected if the signal is all short, or all long, inverted.
    scale: [V<S>; 2],
    /// The detected share of the signal at those two ends.
    ends: [V<S>; 2],
}

impl<S: Simd> Line<S> {
    #[inline(always)]
    pub(super) fn new(ranges: &Ranges, detected: [V<S>; 2], place: Unit<S>) -> Self {
        let (background, signal) = ranges.split(place);
        let (short, long) = (signal * detected[0], signal * detected[1]);
        let totals = [short + background, long + background];
        let both = recip(totals[0] * totals[1]);
        let scale = [totals[1] * both, totals[0] * both];
        Self { background, signal, scale, ends: [short * scale[0], long * scale[1]] }
    }

    /// Short, long, background.
    #[inline(always)]
    pub(super) fn detected_at(&self, place: Unit<S>) -> [V<S>; 3] {
        let background = self.background * dot([place.x, place.rest], self.scale);
        [place.x * self.ends[0], place.rest * self.ends[1], background]
    }

    /// The steps from the origin to all short and to all long.
    #[inline(always)]
    fn steps_to_ends(&self, quadratic: &Quadratic<S>) -> [[V<S>; 2]; 2] {
        let Quadratic { share, background, .. } = *quadratic;
        [
            [self.ends[0] * share.rest, self.background.mul_sub(self.scale[0], background)],
            [-self.ends[1] * share.x, self.background.mul_sub(self.scale[1], background)],
        ]
    }

    /// The mode along the line, and the curvature there.
    #[inline(always)]
    fn mode(&self, quadratic: &Quadratic<S>) -> (Unit<S>, V<S>) {
        let [short, long] = self.steps_to_ends(quadratic);
        let along = [short[0] - long[0], short[1] - long[1]];
        let curvature = dot(along, quadratic.times(along)).max(0.0);
        let slope_0 = dot(along, quadratic.gradient_at(long));
        let slope_1 = dot(along, quadratic.gradient_at(short));
        (Unit::mode(slope_0, slope_1, curvature), curvature)
    }
}

/// One point of the grid.
#[derive(Clone, Copy)]
pub(super) struct Point<S: Simd> {
    /// Short, long, background: among the photons that are counted.
    pub detected: [V<S>; 3],
    /// The same among the window's photons: the model's parameters.
    pub fractions: [V<S>; 3],
    /// The volume of fractions per unit of the lattice.
    pub jacobian: V<S>,
}

/// The grid of fractions for one pair of lifetimes.
#[derive(Clone, Copy)]
pub(super) struct Placement<S: Simd> {
    pub quadratic: Quadratic<S>,
    /// Each component's detected share, relative to the background's.
    pub detected: [V<S>; 2],
    /// The background's place in its range.
    pub centre: Unit<S>,
    spread: Spread<S>,
}

impl<S: Simd> Placement<S> {
    #[inline(always)]
    pub(super) fn blank(simd: S) -> Self {
        let (zero, centre) = (splat(simd, 0.0), Unit::splat(simd, 0.0, 0.0));
        let quadratic = Quadratic {
            share: centre,
            background: zero,
            gradient: [zero; 2],
            curvature: [zero; 3],
        };
        let spread = Spread { location: centre, scale: zero, first: zero, length: zero };
        Self { quadratic, detected: [zero; 2], centre, spread }
    }

    /// Leaves it to be settled, with the background at `start`.
    #[inline(always)]
    pub(super) fn reset(
        &mut self,
        mut quadratic: Quadratic<S>,
        detected: [V<S>; 2],
        start: Unit<S>,
    ) {
        // Pivots have counts of either sign, so a curvature that should be 0 may come out below it.
        let [aa, ab, bb] = quadratic.curvature;
        let (aa, bb) = (aa.max(0.0), bb.max(0.0));
        let most = aa.sqrt() * bb.sqrt();
        quadratic.curvature = [aa, ab.max(-most).min(most), bb];
        (self.quadratic, self.detected, self.centre) = (quadratic, detected, start);
    }

    /// Finds the background's marginal. Each coordinate in turn is put at the mode of its marginal,
    /// with its own ends exact and the other's to second order. Newton's method on both at once
    /// would crawl away from an end when the two are strongly correlated. One pass is
    /// enough from a pixel's centre, and two from a guess.
    ///
    /// Each step waits on the one before, so it is taken for all `N` before the next: their waits overlap.
    #[inline(always)]
    pub(super) fn settle<const N: usize>(ranges: &Ranges, passes: usize, all: &mut [Self; N]) {
        let (length, zero) = (ranges.background_length, splat(all[0].centre.x.simd, 0.0));
        let mut shares = [all[0].centre; N];
        for (share, one) in shares.iter_mut().zip(&*all) {
            *share = one.quadratic.share;
        }
        // The slope and the curvature across the lines, those along one, and the mixed derivative.
        let [mut slope, mut stiffness, mut rise, mut curvature, mut coupling] = [[zero; N]; 5];
        for _ in 0..if length > 0.0 { passes } else { 0 } {
            for (i, Self { quadratic, detected, centre, .. }) in all.iter().enumerate() {
                let share = shares[i];
                if ranges.even {
                    let (background, signal) = ranges.split(*centre);
                    let aside =
                        share.x.mul_sub(quadratic.share.rest, share.rest * quadratic.share.x);
                    let across = [aside * -length, zero + length];
                    let gradient =
                        quadratic.gradient_at([aside * signal, background - quadratic.background]);
                    let bent = quadratic.times(across);
                    (slope[i], stiffness[i]) = (dot(across, gradient), dot(across, bent).max(0.0));
                    (rise[i], coupling[i]) = (signal * gradient[0], signal * bent[0]);
                    curvature[i] = quadratic.curvature[0] * signal * signal;
                    continue;
                }
                let line = Line::new(ranges, *detected, *centre);
                let short = share.x * detected[0] * line.scale[0] * line.scale[0] * length;
                let long = share.rest * detected[1] * line.scale[1] * line.scale[1] * length;
                let across =
                    [long.mul_sub(quadratic.share.x, short * quadratic.share.rest), short + long];
                let gradient = quadratic.gradient_at(quadratic.step_to(line.detected_at(share)));
                let bent = quadratic.times(across);
                (slope[i], stiffness[i]) = (dot(across, gradient), dot(across, bent).max(0.0));
                let [short, long] = line.steps_to_ends(quadratic);
                let along = [short[0] - long[0], short[1] - long[1]];
                (rise[i], coupling[i]) = (dot(along, gradient), dot(along, bent));
                curvature[i] = dot(along, quadratic.times(along)).max(0.0);
            }
            if ranges.has_short {
                let mut pulls = [(zero, zero); N];
                for i in 0..N {
                    let (push, walls) = all[i].centre.walls();
                    let yields = coupling[i] / (stiffness[i] + walls);
                    pulls[i] =
                        (rise[i] - yields * (slope[i] + push), curvature[i] - yields * coupling[i]);
                }
                let mut steps = [zero; N];
                for i in 0..N {
                    let moved = shares[i].climb(pulls[i].0, pulls[i].1);
                    steps[i] = moved.x.mul_sub(shares[i].rest, moved.rest * shares[i].x);
                    shares[i] = moved;
                }
                for i in 0..N {
                    let (push, walls) = shares[i].walls();
                    let variance = recip(curvature[i] + walls);
                    // The triangle narrows toward pure background. That matters as far as its sides,
                    // rather than the data, limit the share.
                    let signal = ranges.split(all[i].centre).1;
                    let (confined, narrowing) = (walls * variance, recip(signal) * length);
                    let moves =
                        (rise[i] - curvature[i] * steps[i] + push).mul_add(variance, steps[i]);
                    slope[i] -= coupling[i] * moves + confined * narrowing;
                    stiffness[i] = (stiffness[i] - coupling[i] * variance * coupling[i]).max(0.0)
                        + confined * narrowing * narrowing;
                }
            }
            for i in 0..N {
                all[i].centre = all[i].centre.climb(slope[i], stiffness[i]);
            }
        }
        for (one, stiffness) in all.iter_mut().zip(stiffness) {
            one.spread = Spread::new(one.centre, stiffness);
        }
    }

    /// The points at the lattice's coordinates for the background and the share. Their steps overlap too.
    #[inline(always)]
    pub(super) fn points<const N: usize>(
        &self,
        ranges: &Ranges,
        backgrounds: [V<S>; N],
        shares: [V<S>; N],
    ) -> [Point<S>; N] {
        if ranges.even && ranges.has_short && ranges.background_length > 0.0 {
            return self.even_points(ranges, backgrounds, shares);
        }
        let simd = self.centre.x.simd;
        let (one, all_long) = (splat(simd, 1.0), Unit::splat(simd, 0.0, 1.0));
        let (mut lines, mut jacobians) =
            ([Line::new(ranges, self.detected, self.centre); N], [one; N]);
        if ranges.background_length > 0.0 {
            for i in 0..N {
                let (place, slope) = self.spread.at(backgrounds[i]);
                (lines[i], jacobians[i]) =
                    (Line::new(ranges, self.detected, place), slope * ranges.background_length);
            }
        }
        let (mut places, mut windows) = ([(all_long, one); N], [all_long; N]);
        if ranges.has_short {
            let mut spreads = [self.spread; N];
            for i in 0..N {
                places[i] = lines[i].mode(&self.quadratic);
            }
            for i in 0..N {
                spreads[i] = Spread::new(places[i].0, places[i].1);
            }
            for i in 0..N {
                places[i] = spreads[i].at(shares[i]);
            }
            for i in 0..N {
                let (line, (place, slope)) = (&lines[i], places[i]);
                let (short, long) = (place.x * line.scale[0], place.rest * line.scale[1]);
                let scale = recip(short + long);
                windows[i] = Unit { x: short * scale, rest: long * scale };
                jacobians[i] *=
                    line.signal * slope * (line.scale[0] * scale) * (line.scale[1] * scale);
            }
        }
        let mut points = [Point { detected: [one; 3], fractions: [one; 3], jacobian: one }; N];
        for (i, (point, line)) in points.iter_mut().zip(&lines).enumerate() {
            *point = Point {
                detected: line.detected_at(places[i].0),
                fractions: [
                    line.signal * windows[i].x,
                    line.signal * windows[i].rest,
                    line.background,
                ],
                jacobian: jacobians[i],
            };
        }
        points
    }

    /// [`Self::points`] for the usual case, in which detected fractions are the window's.
    #[inline(always)]
    fn even_points<const N: usize>(
        &self,
        ranges: &Ranges,
        backgrounds: [V<S>; N],
        shares: [V<S>; N],
    ) -> [Point<S>; N] {
        let (any, quadratic) = (self.centre.x, &self.quadratic);
        let mut points = [Point { detected: [any; 3], fractions: [any; 3], jacobian: any }; N];
        let mut modes = [(self.centre, any); N];
        for (point, y) in points.iter_mut().zip(backgrounds) {
            let (place, slope) = self.spread.at(y);
            let (background, signal) = ranges.split(place);
            point.fractions = [signal, signal, background];
            point.jacobian = slope * signal * ranges.background_length;
        }
        for (mode, point) in modes.iter_mut().zip(&points) {
            let [signal, _, background] = point.fractions;
            *mode = quadratic.even_mode(background, signal);
        }
        for mode in &mut modes {
            *mode = Spread::uncut(mode.0, mode.1);
        }
        let mut levels = [[any; 2]; N];
        for (levels, &uncut) in levels.iter_mut().zip(&modes) {
            let Spread { first, length, .. } = Spread::cut(uncut);
            *levels = [first, length];
        }
        for (i, (point, y)) in points.iter_mut().zip(shares).enumerate() {
            let ((location, scale), [first, length]) = (modes[i], levels[i]);
            let (place, slope) = Spread { location, scale, first, length }.at(y);
            let [signal, _, background] = point.fractions;
            point.fractions = [signal * place.x, signal * place.rest, background];
            (point.detected, point.jacobian) = (point.fractions, point.jacobian * slope);
        }
        points
    }

    /// The detected fractions at the mode, and the posterior's volume around it up to a constant.
    #[inline(always)]
    pub(super) fn middle(&self, ranges: &Ranges) -> ([V<S>; 3], V<S>) {
        if ranges.even && ranges.has_short {
            let (background, signal) = ranges.split(self.centre);
            let (place, curvature) = self.quadratic.even_mode(background, signal);
            let width = place.x * place.rest * rsqrt(place.precision(curvature));
            let detected = [signal * place.x, signal * place.rest, background];
            return (detected, self.spread.scale * signal * width);
        }
        let line = Line::new(ranges, self.detected, self.centre);
        let (mut place, mut volume) =
            (Unit::splat(self.centre.x.simd, 0.0, 1.0), self.spread.scale);
        if ranges.has_short {
            let curvature;
            (place, curvature) = line.mode(&self.quadratic);
            let scale = recip(dot([place.x, place.rest], line.scale));
            let width = place.x * place.rest * rsqrt(place.precision(curvature));
            volume *= line.signal * width * (line.scale[0] * scale) * (line.scale[1] * scale);
        }
        (line.detected_at(place), volume)
    }

    /// One lane's placement in every lane.
    #[inline(always)]
    pub(super) fn broadcast(&self, lane: usize) -> Self {
        let (simd, q, spread) = (self.centre.x.simd, &self.quadratic, &self.spread);
        Self {
            quadratic: Quadratic {
                share: Unit::splat(simd, q.share.x[lane], q.share.rest[lane]),
                background: splat(simd, q.background[lane]),
                gradient: [splat(simd, q.gradient[0][lane]), splat(simd, q.gradient[1][lane])],
                curvature: [
                    splat(simd, q.curvature[0][lane]),
                    splat(simd, q.curvature[1][lane]),
                    splat(simd, q.curvature[2][lane]),
                ],
            },
            detected: [splat(simd, self.detected[0][lane]), splat(simd, self.detected[1][lane])],
            centre: Unit::splat(simd, self.centre.x[lane], self.centre.rest[lane]),
            spread: Spread {
                location: Unit::splat(simd, spread.location.x[lane], spread.location.rest[lane]),
                scale: splat(simd, spread.scale[lane]),
                first: splat(simd, spread.first[lane]),
                length: splat(simd, spread.length[lane]),
            },
        }
    }
}
