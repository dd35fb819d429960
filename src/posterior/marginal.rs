//! From a quantity's moments and histogram to its summaries. `shaders/marginal.wgsl` is the twin.

use bytemuck::Zeroable;
use fearless_simd::prelude::*;
use fearless_simd::u32x16;
use fearless_simd_macros::simd;

use super::{BINS, Scale, Summary};
use crate::lanes::{LANES, V, recip, splat, transpose};

/// The farthest that the smoothing kernel reaches, in bins.
pub(crate) const MAX_RADIUS: usize = 16;

/// A range cuts a marginal off if the density at its end is this share of the peak's.
const CUT_DENSITY: f32 = 0.2;

/// The errors that random points of the same weights would make in an interval's ends (in standard
/// deviations) and in the variance (relative). A lattice does far better than random points; at these
/// values its errors stay within the accuracy contract.
const DOUBTFUL_ENDS: f32 = 0.21;
const DOUBTFUL_VARIANCE: f32 = 0.1;

/// One quantity of one histogram, before it is summarised.
#[derive(Clone, Copy, Debug, Zeroable)]
pub(crate) struct Marginal {
    /// The probability in each bin.
    pub mass: [f32; BINS],
    /// From [`Scale::frame`].
    pub summary: Summary,
    /// `Σ w²` over weights that sum to 1: the reciprocal of the effective number of points.
    pub squares: f32,
    /// `Σ w²(z² − 1)²`, where `z` is the distance from the mean in standard deviations.
    pub kurtosis: f32,
}

impl Default for Marginal {
    #[inline(always)]
    fn default() -> Self {
        Self::zeroed()
    }
}

/// Sixteen marginals of one quantity, one in each lane.
pub(crate) struct Marginals<'a, S: Simd> {
    scale: &'a Scale,
    /// The probabilities, with room on either side to mirror them in.
    padded: [V<S>; BINS + 2 * MAX_RADIUS],
    pub mean: V<S>,
    pub sd: V<S>,
    pub left: V<S>,
    pub bin_width: V<S>,
    /// As in [`Marginal`].
    pub squares: V<S>,
    pub kurtosis: V<S>,
}

/// What [`finish`] adds to the frames of sixteen marginals.
pub(crate) struct Finished {
    mode: [f32; LANES],
    ends: [[f32; LANES]; 2],
    error: [f32; LANES],
    cut: [u32; LANES],
}

impl<'a, S: Simd> Marginals<'a, S> {
    #[inline(always)]
    pub(crate) fn new(simd: S, scale: &'a Scale) -> Self {
        let zero = splat(simd, 0.0);
        Self {
            scale,
            padded: [zero; _],
            mean: zero,
            sd: zero,
            left: zero,
            bin_width: zero,
            squares: zero,
            kurtosis: zero,
        }
    }

    /// Lays the bins around the moments.
    #[inline(always)]
    pub(crate) fn frame(&mut self) {
        (self.left, self.bin_width) = self.scale.frames(self.mean, self.sd);
    }

    /// Sets the probabilities of sixteen bins from `first` on, given a row of them for each lane.
    #[inline(always)]
    pub(crate) fn set_mass(&mut self, first: usize, rows: &[V<S>; LANES]) {
        self.padded[MAX_RADIUS + first..][..LANES].copy_from_slice(&transpose(rows));
    }

    #[inline(always)]
    pub(crate) fn gather(&mut self, marginals: [&Marginal; LANES]) {
        let simd = self.mean.simd;
        for (lane, Marginal { summary, squares, kurtosis, .. }) in marginals.into_iter().enumerate()
        {
            (self.mean[lane], self.sd[lane]) = (summary.mean, summary.sd);
            (self.left[lane], self.bin_width[lane]) = (summary.left, summary.bin_width);
            (self.squares[lane], self.kurtosis[lane]) = (*squares, *kurtosis);
        }
        for first in (0..BINS).step_by(LANES) {
            let mut rows = [splat(simd, 0.0); LANES];
            for (row, marginal) in rows.iter_mut().zip(marginals) {
                *row = V::from_slice(simd, &marginal.mass[first..][..LANES]);
            }
            self.set_mass(first, &rows);
        }
    }

    #[inline(always)]
    pub(crate) fn summary(&self, finished: &Finished, lane: usize) -> Summary {
        let lane = lane % LANES;
        Summary {
            mean: self.mean[lane],
            mode: finished.mode[lane],
            sd: self.sd[lane],
            lower: finished.ends[0][lane],
            upper: finished.ends[1][lane],
            left: self.left[lane],
            bin_width: self.bin_width[lane],
            error: finished.error[lane],
            cut: finished.cut[lane],
        }
    }

    #[inline(always)]
    fn mass(&self) -> &[V<S>] {
        &self.padded[MAX_RADIUS..][..BINS]
    }

    /// Where the bins' `edge`-th edge lies, kept within the prior's range.
    #[inline(always)]
    fn edge(&self, edge: V<S>) -> V<S> {
        edge.mul_add(self.bin_width, self.left).max(self.scale.low).min(self.scale.high)
    }

    #[inline(always)]
    fn is_near(&self, edge: V<S>, end: f32) -> <V<S> as SimdBase<S>>::Mask {
        (self.edge(edge) - end).abs().simd_lt(self.bin_width * 0.01)
    }

    /// The values with these probabilities below them, or above them if `FROM_TOP`. They ascend.
    #[inline(always)]
    fn quantiles<const FROM_TOP: bool>(&self, tails: [V<S>; 3]) -> [V<S>; 3] {
        let zero = splat(self.sd.simd, 0.0);
        // For each tail: the bin in which it ends, the probability before that, and the bin's own.
        let (mut found, mut passed) = ([[zero; 3]; 3], zero);
        for step in 0..BINS {
            let bin = if FROM_TOP { BINS - 1 - step } else { step };
            let here = [splat(zero.simd, bin as f32), passed, self.mass()[bin]];
            for (found, &tail) in found.iter_mut().zip(&tails) {
                for (found, here) in found.iter_mut().zip(here) {
                    *found = passed.simd_lt(tail).select(here, *found);
                }
            }
            passed += here[2];
            if step % 8 == 7 && passed.simd_ge(tails[2]).all_true() {
                break;
            }
        }
        let mut values = tails;
        for (value, [bin, before, mass]) in values.iter_mut().zip(found) {
            let along = ((*value - before) / mass.max(1e-30)).min(1.0);
            let (left, right) = (self.edge(bin), self.edge(bin + 1.0));
            *value = (right - left).mul_add(if FROM_TOP { -along + 1.0 } else { along }, left);
        }
        values
    }

    /// The density up to a factor: smoothed, and mirrored at the ends, unless the grid is uniform.
    #[inline(always)]
    fn density(&self) -> [V<S>; BINS] {
        let (simd, step) = (self.sd.simd, self.scale.step);
        let mut density = [self.sd; BINS];
        if step > 0.0 {
            for (bin, density) in density.iter_mut().enumerate() {
                let edge = splat(simd, bin as f32);
                let width = self.edge(edge + 1.0) - self.edge(edge);
                *density = self.mass()[bin] / width.max(0.25 * step);
            }
            return density;
        }
        // A triweight kernel, whose standard deviation is a third of its radius.
        let bandwidth = self.sd * self.squares.sqrt().sqrt() * 1.1;
        let radius = (bandwidth * 3.0 / self.bin_width).max_precise(1.0).min(MAX_RADIUS as f32);
        let (taps, scale) = (radius.reduce_max() as usize, recip(radius * radius));
        let mut weights = [radius; MAX_RADIUS];
        for (distance, weight) in (1..=taps).zip(&mut weights) {
            let height = scale.mul_add(-((distance * distance) as f32), 1.0).max(0.0);
            *weight = height * height * height;
        }
        for (part, density) in density.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            let around = &self.padded[8 * part..][..8 + 2 * MAX_RADIUS];
            let mut sums = [radius; 8];
            sums.copy_from_slice(&around[MAX_RADIUS..][..8]);
            for (distance, weight) in (1..=taps.min(MAX_RADIUS)).zip(&weights) {
                for (bin, sum) in (MAX_RADIUS..).zip(&mut sums) {
                    *sum = weight.mul_add(around[bin - distance] + around[bin + distance], *sum);
                }
            }
            *density = sums;
        }
        density
    }

    /// The mode, and the bits of [`Summary::cut`].
    #[inline(always)]
    fn peak(&self) -> (V<S>, V<S>) {
        let (density, &Scale { low, high, step, .. }) = (self.density(), self.scale);
        let zero = splat(self.sd.simd, 0.0);
        let last = ((-self.left + high) / self.bin_width - 0.01)
            .max_precise(0.0)
            .min((BINS - 1) as f32)
            .floor();
        let (mut peak, mut highest, mut before, mut after, mut at_last) =
            (zero, zero, zero, zero, zero);
        for (bin, &here) in density.iter().enumerate() {
            let higher = here.simd_ge(highest);
            peak = higher.select(splat(zero.simd, bin as f32), peak);
            before = higher.select(density[bin.saturating_sub(1)], before);
            after = higher.select(density[(bin + 1).min(BINS - 1)], after);
            highest = highest.max(here);
            at_last = last.simd_eq(bin as f32).select(here, at_last);
        }
        let (before, after) = (highest - before, highest - after);
        let inner =
            peak.simd_gt(0.0) & peak.simd_lt(if step > 0.0 { 0.0 } else { (BINS - 1) as f32 });
        let along = inner.select(before / (before + after).max(1e-30), zero + 0.5);
        let (left, right) = (self.edge(peak), self.edge(peak + 1.0));
        let mut mode = (right - left).mul_add(along, left);
        mode = self.is_near(peak + 1.0, high).select(zero + high, mode);
        mode = self.is_near(peak, low).select(zero + low, mode);

        let cuts_low = self.is_near(zero, low) & density[0].simd_ge(highest * CUT_DENSITY);
        let cuts_high = self.is_near(last + 1.0, high) & at_last.simd_ge(highest * CUT_DENSITY);
        (mode, cuts_low.select(zero + 1.0, zero) + cuts_high.select(zero + 2.0, zero))
    }
}

#[simd]
pub(crate) fn finish<S: Simd>(simd: S, lanes: &mut Marginals<'_, S>) -> Finished {
    let (zero, scale) = (splat(simd, 0.0), lanes.scale);
    for i in 0..MAX_RADIUS {
        lanes.padded[MAX_RADIUS - 1 - i] = lanes.mass()[i];
        lanes.padded[MAX_RADIUS + BINS + i] = lanes.mass()[BINS - 1 - i];
    }

    // The quantile of a tail is the average over three tails around it, which evens out the steps
    // of the few points there. They lie as far apart as random points would leave the tail in doubt,
    // and in even ratios, so an exponential tail is left as it is.
    let tail = zero + scale.tail;
    let doubt = (lanes.squares / tail).sqrt();
    let apart = (doubt * 1.2).min(1.0);
    let ratio = apart.mul_add(apart.mul_add(0.5, 1.0), 1.0);
    let tails = [tail / ratio, tail, (tail * ratio).min(0.99)];
    let (lowers, uppers) = (lanes.quantiles::<false>(tails), lanes.quantiles::<true>(tails));
    let mut ends = [zero; 2];
    for (end, [a, b, c]) in ends.iter_mut().zip([lowers, uppers]) {
        *end = ((a - b) + (c - b)).mul_add(1.0 / 3.0, b);
    }
    let (mode, cut) = lanes.peak();

    let per_sd = recip(lanes.sd.max(1e-30));
    let error = if scale.least_points > 0.0 {
        (per_sd * 2.0 * scale.step).max(lanes.squares * scale.least_points).min(1e30)
    } else {
        let span = (lowers[2] - lowers[0]).max(uppers[0] - uppers[2]);
        let of_ends = span * doubt * per_sd / (apart * (4.0 * DOUBTFUL_ENDS));
        let of_variance = lanes.kurtosis.sqrt() / DOUBTFUL_VARIANCE;
        of_ends.max_precise(of_variance) * scale.caution
    };
    // The first and last bins also hold whatever lies beyond them.
    let spills = (lanes.mass()[0].simd_gt(tail) & !lanes.is_near(zero, scale.low))
        | (lanes.mass()[BINS - 1].simd_gt(tail) & !lanes.is_near(zero + BINS as f32, scale.high));
    let error = spills.select(error.max(2.0), error);
    Finished {
        mode: *mode,
        ends: [*ends[0], *ends[1]],
        error: *error,
        cut: *cut.to_int::<u32x16<S>>(),
    }
}
