//! The fractions at given lifetimes: their peak, and a heavy-tailed distribution around it.
//!
//! The peak is that of `log L + Σ log s`, where each slack `s` is the distance to a face of the prior. With
//! this log barrier, Laplace's approximation also suits a posterior that presses against a face: an
//! exponential `exp(−λs)` gets its mean and its standard deviation, both `1/λ`.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::{Lanes, V, ln, recip, splat};
use crate::model::{MAX_COMPONENTS, Prior};
use crate::posterior::likelihood::total;
use crate::posterior::templates::{Fractions, LEAST_RATE, Nodes};

/// The most free fractions.
pub(super) const MAX_FREE: usize = MAX_COMPONENTS - 1;

/// Newton's method stops at this squared step, in standard deviations. The step is still taken.
const CONVERGED: f32 = 0.1;
const MAX_STEPS: usize = 40;

/// A step goes at most this share of the way to a face.
const TO_FACE: f32 = 0.95;

/// The free coordinates `x` of the fractions, and their limits.
pub(super) struct Simplex {
    /// The component of each coordinate.
    pub free: Vec<usize>,
    rest: usize,
    background: usize,
    /// The background's fraction if that is fixed, else 0.
    fixed: f32,
    low: [f32; MAX_FREE],
    /// Of the first coordinate, if that is a background with an upper limit under 1.
    high: Option<f32>,
}

/// Laplace's approximation at sixteen nodes: a normal distribution, as a chain of conditionals.
#[derive(Clone, Copy, Default)]
pub(super) struct Laplace {
    pub peak: [Lanes; MAX_FREE],
    /// Of each coordinate, given those before it.
    sd: [Lanes; MAX_FREE],
    /// `pull[j][i]` is how far the mean of coordinate `j` falls for a rise in an earlier one, `i`.
    pull: [[Lanes; MAX_FREE]; MAX_FREE],
}

impl Simplex {
    pub(super) fn new(prior: &Prior) -> Self {
        let (range, mut low) = (prior.f_background, [0.0; MAX_FREE]);
        let fixed = if range.is_free() { 0.0 } else { range.low as f32 };
        low[0] = range.low as f32 - fixed;
        Self {
            free: prior.free_fractions(),
            rest: prior.rest(),
            background: prior.background(),
            fixed,
            low,
            high: (range.is_free() && range.high < 1.0).then_some(range.high as f32),
        }
    }

    /// A point well inside.
    pub(super) fn middle(&self) -> [f32; MAX_FREE] {
        let (mut middle, mut left) = ([0.0; MAX_FREE], 1.0 - self.fixed);
        for (j, x) in middle.iter_mut().enumerate().take(self.free.len()) {
            let high = self.high.filter(|_| j == 0).unwrap_or(left);
            *x = self.low[j] + (high - self.low[j]) / (self.free.len() + 1 - j) as f32;
            left -= *x;
        }
        middle
    }

    #[inline(always)]
    pub(super) fn fractions<S: Simd>(&self, simd: S, x: &[V<S>]) -> Fractions<S> {
        let mut fractions = [splat(simd, 0.0); MAX_COMPONENTS];
        fractions[self.background] = splat(simd, self.fixed);
        let mut left = splat(simd, 1.0 - self.fixed);
        for (&component, &x) in self.free.iter().zip(x) {
            (fractions[component], left) = (x, left - x);
        }
        fractions[self.rest] = left.max(0.0);
        fractions
    }

    /// Finds the peak for these counts at each node, from `start`.
    pub(super) fn solve<S: Simd>(
        &self,
        simd: S,
        nodes: &Nodes,
        counts: &[f32],
        start: &[Lanes; MAX_FREE],
    ) -> Laplace {
        match self.free.len() {
            0 => Laplace::default(),
            1 => newton::<S, 1>(simd, self, nodes, counts, start),
            2 => newton::<S, 2>(simd, self, nodes, counts, start),
            3 => newton::<S, 3>(simd, self, nodes, counts, start),
            _ => newton::<S, MAX_FREE>(simd, self, nodes, counts, start),
        }
    }

    /// The fractions at the peak, and the log of the volume around it, up to a constant.
    #[inline(always)]
    pub(super) fn peak<S: Simd>(&self, simd: S, laplace: &Laplace) -> (Fractions<S>, V<S>) {
        let (mut x, mut volume) = ([splat(simd, 0.0); MAX_FREE], splat(simd, 1.0));
        for (j, x) in x.iter_mut().enumerate().take(self.free.len()) {
            (*x, volume) = (laplace.peak[j].load(simd), volume * laplace.sd[j].load(simd));
        }
        (self.fractions(simd, &x), ln(volume))
    }

    /// Maps numbers `u` between 0 and 1 onto the simplex, and gives the map's Jacobian.
    ///
    /// Each coordinate is drawn given those before it, from the density `(1 + z⁴)^(−5/4)` cut to the room that is
    /// left. Its flat top serves every member of a cell alike, and its tails outlast any likelihood's. `spread` is
    /// the unit of `z`, in standard deviations.
    #[inline(always)]
    pub(super) fn draw<S: Simd>(
        &self,
        simd: S,
        laplace: &Laplace,
        spread: f32,
        u: &[V<S>; MAX_FREE],
    ) -> (Fractions<S>, V<S>) {
        let (mut x, mut jacobian) = (*u, splat(simd, 1.0));
        let mut left = splat(simd, 1.0 - self.fixed);
        for j in 0..self.free.len() {
            let high = match self.high {
                Some(high) if j == 0 => splat(simd, high),
                _ => left,
            };
            let mut mean = laplace.peak[j].load(simd);
            for (i, &x) in x.iter().enumerate().take(j) {
                mean -= laplace.pull[j][i].load(simd) * (x - laplace.peak[i].load(simd));
            }
            // Beyond a face the cumulative would have no digits left, and the face is what matters.
            let (mean, scale) =
                (mean.max(self.low[j]).min(high), laplace.sd[j].load(simd) * spread);
            let before = cumulative((mean - self.low[j]) / scale);
            let mass = cumulative((high - mean) / scale) + before;
            let c = u[j].mul_sub(mass, before);
            // The inverse is c/(1 − c⁴)^¼, and its slope (1 − c⁴)^(−5/4).
            let power = recip(((-c + 1.0) * (c + 1.0) * c.mul_add(c, 1.0)).max(1e-7));
            let stretch = scale * power.sqrt().sqrt();
            x[j] = c.mul_add(stretch, mean).max(self.low[j]).min(high);
            jacobian *= mass * stretch * power;
            left -= x[j];
        }
        (self.fractions(simd, &x), jacobian)
    }
}

/// The integral of `(1 + z⁴)^(−5/4)` from 0.
#[inline(always)]
fn cumulative<S: Simd>(z: V<S>) -> V<S> {
    let z = z.min(1e3);
    z / (z * z).mul_add(z * z, 1.0).sqrt().sqrt()
}

/// The gradient of the log-likelihood in `x`, and the lower triangle of the information `Σ h·(∂log p)²`.
#[inline(always)]
fn expand<S: Simd, const D: usize>(
    simd: S,
    simplex: &Simplex,
    nodes: &Nodes,
    counts: &[f32],
    x: &[V<S>; D],
) -> ([V<S>; D], [[V<S>; D]; D]) {
    let zero = splat(simd, 0.0);
    let (free, rest) = (&simplex.free[..D], simplex.rest);
    // A coordinate moves photons from the rest to its own component, which changes how many are counted.
    let (mut detected, mut gained) = (nodes.detected[rest].load(simd), [zero; D]);
    let to_fixed = nodes.detected[simplex.background].load(simd) - detected;
    for j in 0..D {
        gained[j] = nodes.detected[free[j]].load(simd) - nodes.detected[rest].load(simd);
        detected = x[j].mul_add(gained[j], detected);
    }
    let per_detected = recip(to_fixed.mul_add(simplex.fixed, detected));
    for gained in &mut gained {
        *gained *= per_detected;
    }
    let (mut gradient, mut information) = ([zero; D], [[zero; D]; D]);
    for (column, &count) in counts.iter().enumerate() {
        if count == 0.0 {
            continue;
        }
        let templates = nodes.column(column);
        let (base, mut score) = (templates[rest].load(simd), [zero; D]);
        let mut rate = base.mul_add(1.0 - simplex.fixed, simplex.fixed);
        for j in 0..D {
            score[j] = templates[free[j]].load(simd) - base;
            rate = x[j].mul_add(score[j], rate);
        }
        let per_rate = recip(rate.max(LEAST_RATE));
        for j in 0..D {
            score[j] = score[j].mul_sub(per_rate, gained[j]);
            let weighted = score[j] * count;
            gradient[j] += weighted;
            for i in 0..=j {
                information[j][i] = weighted.mul_add(score[i], information[j][i]);
            }
        }
    }
    (gradient, information)
}

/// A primal-dual interior-point method (Nocedal and Wright, chapter 19), with the barrier's weight kept at 1.
/// Each face has a multiplier `z` that tends to `1/s`, and adds `z/s` to the curvature along its normal.
#[simd]
fn newton<S: Simd, const D: usize>(
    simd: S,
    simplex: &Simplex,
    nodes: &Nodes,
    counts: &[f32],
    start: &[Lanes; MAX_FREE],
) -> Laplace {
    let (zero, mut laplace) = (splat(simd, 0.0), Laplace::default());
    let mut x = [zero; D];
    for (x, start) in x.iter_mut().zip(start) {
        *x = start.load(simd);
    }
    // The rounding of a bright histogram's gradient leaves steps of this squared length.
    let converged = CONVERGED + 1e-11 * total(counts);
    // The faces: each coordinate's lower limit, then the rest's, then the background's upper limit.
    let faces = D + 1 + usize::from(simplex.high.is_some());
    let mut z = [zero; MAX_FREE + 2];
    for turn in 0..MAX_STEPS {
        let (mut gradient, mut h) = expand(simd, simplex, nodes, counts, &x);
        let mut per_slack = [splat(simd, 1.0 - simplex.fixed); MAX_FREE + 2];
        for j in 0..D {
            (per_slack[j], per_slack[D]) = (x[j] - simplex.low[j], per_slack[D] - x[j]);
        }
        (per_slack[D], per_slack[D + 1]) =
            (per_slack[D].max(1e-8), -x[0] + simplex.high.unwrap_or(2.0));
        for face in 0..faces {
            per_slack[face] = recip(per_slack[face].max(1e-14));
            z[face] = if turn == 0 { per_slack[face] } else { z[face] };
        }
        for j in 0..D {
            gradient[j] += per_slack[j] - per_slack[D];
            h[j][j] = z[j].mul_add(per_slack[j], h[j][j]);
            for entry in &mut h[j][..=j] {
                *entry = z[D].mul_add(per_slack[D], *entry);
            }
        }
        if simplex.high.is_some() {
            gradient[0] -= per_slack[D + 1];
            h[0][0] = z[D + 1].mul_add(per_slack[D + 1], h[0][0]);
        }

        // Eliminate the coordinates from last to first. Each Schur complement is the precision of those left.
        let (whole, mut variance) = (h, [zero; D]);
        for j in (0..D).rev() {
            variance[j] = recip(h[j][j].max(whole[j][j] * 1e-6));
            let row = h[j];
            for i in 0..j {
                h[j][i] = row[i] * variance[j];
                gradient[i] -= h[j][i] * gradient[j];
                for k in 0..=i {
                    h[i][k] -= h[j][i] * row[k];
                }
            }
        }
        // How each slack changes with the step.
        let (mut change, mut squared_length) = ([zero; MAX_FREE + 2], zero);
        for j in 0..D {
            change[j] = gradient[j] * variance[j];
            squared_length = change[j].mul_add(gradient[j], squared_length);
            for i in 0..j {
                change[j] -= h[j][i] * change[i];
            }
            change[D] -= change[j];
        }
        change[D + 1] = -change[0];
        let mut used = splat(simd, TO_FACE);
        for face in 0..faces {
            let relative = change[face] * per_slack[face];
            used = used.max(-relative);
            // A multiplier that is still too large would pass for convergence, with too narrow a peak.
            let excess = z[face] / per_slack[face] - 1.0;
            squared_length = (excess * excess).mul_add(0.25, squared_length);
            z[face] = (per_slack[face] - z[face] * relative).max(z[face] * (1.0 - TO_FACE));
        }
        let length = splat(simd, TO_FACE) / used;
        for j in 0..D {
            x[j] = change[j].mul_add(length, x[j]);
        }
        if turn + 1 == MAX_STEPS || squared_length.simd_le(converged).all_true() {
            for j in 0..D {
                (laplace.peak[j], laplace.sd[j]) = (x[j].into(), variance[j].sqrt().into());
                for (pull, &entry) in laplace.pull[j].iter_mut().zip(&h[j][..j]) {
                    *pull = entry.into();
                }
            }
            break;
        }
    }
    laplace
}
