//! From a quantity's moments and histogram to its summaries. `shaders/marginal.wgsl` is the twin.

use bytemuck::{Pod, Zeroable};

use super::{Method, Problem, Summary};
use crate::model::Quantity;

/// Bins of a marginal.
pub(crate) const BINS: usize = 64;

/// The farthest that the smoothing kernel reaches, in bins.
pub(crate) const MAX_RADIUS: usize = 16;

/// A range cuts a marginal off if the density at its end is this share of the peak's.
const CUT_DENSITY: f32 = 0.2;

/// The errors that random points of the same weights would make in an interval's ends (in standard
/// deviations) and in the variance (relative). A lattice does far better than random points; at these
/// values its errors stay within the accuracy contract.
const DOUBTFUL_ENDS: f32 = 0.21;
const DOUBTFUL_VARIANCE: f32 = 0.1;

/// What a marginal's bins depend on, besides its mean and standard deviation.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub(crate) struct Scale {
    /// The values that the prior allows.
    pub low: f32,
    pub high: f32,
    /// The spacing of its values on a uniform grid, else 0.
    pub step: f32,
    /// The probability beyond each end of the interval.
    pub tail: f32,
    /// How many standard deviations the bins span on each side of the mean.
    pub reach: f32,
    /// On a uniform grid, the effective number of points below which it is too coarse, else 0.
    pub least_points: f32,
    pub slot: u32,
    /// What the error estimate is multiplied by.
    pub caution: f32,
}

/// The sums that say how far to trust the summaries. Weights `w` sum to 1, and `z` is the distance
/// from the mean in standard deviations.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scatter {
    /// `Σ w²`, the reciprocal of the effective number of points.
    pub squares: f32,
    /// `Σ w²(z² − 1)²`
    pub kurtosis: f32,
}

impl Scale {
    pub(crate) fn new(problem: &Problem, quantity: Quantity) -> Self {
        let support = problem.model.prior.support(quantity);
        let tail = (1.0 - problem.interval) / 2.0;
        let (step, least_points) = match &problem.method {
            Method::Uniform(grid) => {
                (grid.steps[quantity.slot()], 4f32.powi(grid.sizes.len() as i32))
            }
            _ => (0.0, 0.0),
        };
        Self {
            low: support.low as f32,
            high: support.high as f32,
            step,
            tail: tail as f32,
            // Cantelli's inequality bounds how far from the mean a quantile can be.
            reach: (1.0 / tail - 1.0).sqrt().clamp(5.0, 12.0) as f32,
            least_points,
            slot: quantity.slot() as u32,
            // A lattice gains more on random points in two dimensions than in three or four.
            caution: if problem.model.prior.free_lifetimes() == 0 { 0.71 } else { 1.0 },
        }
    }

    /// A summary with its moments and its bins set.
    pub(crate) fn frame(&self, mean: f32, sd: f32) -> Summary {
        let reach = (self.reach * sd).max(4e-6 * mean.abs()).max(1e-18);
        let (mut left, right) = ((mean - reach).max(self.low), (mean + reach).min(self.high));
        let mut bin_width = ((right - left) / BINS as f32).max(1e-20);
        if self.step > 0.0 {
            // Every bin holds the same number of the grid's nodes.
            left = self.low + (((left - self.low) / self.step).floor() - 0.5) * self.step;
            bin_width = ((right - left) / self.step / BINS as f32 + 0.01).ceil() * self.step;
        }
        Summary { mean, sd, left, bin_width, ..Summary::default() }
    }

    /// Where the bins' `edge`-th edge lies, kept within the prior's range.
    #[inline(always)]
    fn edge(&self, summary: &Summary, edge: usize) -> f32 {
        (summary.left + edge as f32 * summary.bin_width).max(self.low).min(self.high)
    }

    /// The value with probability `level` below it, given the probability below each bin's right edge.
    #[inline(always)]
    fn quantile(
        &self,
        summary: &Summary,
        mass: &[f32; BINS],
        below: &[f32; BINS],
        level: f32,
    ) -> f32 {
        let bin = (below.iter().map(|&below| u32::from(below < level)).sum::<u32>() as usize)
            .min(BINS - 1);
        let (left, right) = (self.edge(summary, bin), self.edge(summary, bin + 1));
        right - (right - left) * ((below[bin] - level) / mass[bin].max(1e-30)).clamp(0.0, 1.0)
    }

    /// The density up to a factor: smoothed, and mirrored at the ends, unless the grid is uniform.
    #[inline(always)]
    fn density(&self, summary: &Summary, mass: &[f32; BINS], scatter: Scatter) -> [f32; BINS] {
        let mut density = [0.0; BINS];
        if self.step > 0.0 {
            for (bin, density) in density.iter_mut().enumerate() {
                let width = self.edge(summary, bin + 1) - self.edge(summary, bin);
                *density = mass[bin] / width.max(0.25 * self.step);
            }
            return density;
        }
        let mut padded = [0.0; BINS + 2 * MAX_RADIUS];
        padded[MAX_RADIUS..][..BINS].copy_from_slice(mass);
        for i in 0..MAX_RADIUS {
            padded[MAX_RADIUS - 1 - i] = mass[i];
            padded[MAX_RADIUS + BINS + i] = mass[BINS - 1 - i];
        }
        // A triweight kernel, whose standard deviation is a third of its radius.
        let bandwidth = 1.1 * summary.sd * scatter.squares.sqrt().sqrt();
        let radius = (3.0 * bandwidth / summary.bin_width).clamp(1.0, MAX_RADIUS as f32);
        let (taps, scale) = (radius as usize, (radius * radius).recip());
        for offset in MAX_RADIUS - taps..=MAX_RADIUS + taps {
            let distance = offset as f32 - MAX_RADIUS as f32;
            let weight = 1.0 - distance * distance * scale;
            let weight = weight * weight * weight;
            for (density, mass) in density.iter_mut().zip(&padded[offset..][..BINS]) {
                *density += weight * mass;
            }
        }
        density
    }

    /// Completes a framed summary from the probability in each of its bins.
    #[inline(always)]
    pub(crate) fn finish(&self, summary: &mut Summary, mass: &[f32; BINS], scatter: Scatter) {
        // The quantile of a tail is the average over three tails around it, which evens out the steps
        // of the few points there. They lie as far apart as random points would leave the tail in doubt,
        // and in even ratios, so an exponential tail is left as it is.
        let doubt = (scatter.squares / self.tail).sqrt();
        let apart = (1.2 * doubt).min(1.0);
        let ratio = 1.0 + apart * (1.0 + apart / 2.0);
        let tails = [self.tail / ratio, self.tail, (self.tail * ratio).min(0.99)];
        let mut below = *mass;
        // In two levels, so that no chain of additions is longer than eight.
        let (rows, mut passed) = (below.as_chunks_mut::<8>().0, 0.0);
        for row in rows {
            for bin in 1..8 {
                row[bin] += row[bin - 1];
            }
            *row = row.map(|sum| sum + passed);
            passed = row[7];
        }
        let (mut lower, mut upper) = ([0.0; 3], [0.0; 3]);
        for (i, tail) in tails.into_iter().enumerate() {
            lower[i] = self.quantile(summary, mass, &below, tail);
            upper[i] = self.quantile(summary, mass, &below, below[BINS - 1] - tail);
        }
        [summary.lower, summary.upper] =
            [lower, upper].map(|[a, b, c]| b + ((a - b) + (c - b)) / 3.0);

        let density = self.density(summary, mass, scatter);
        // Densities are not negative, so their bits order them; the low bits carry the bin.
        let keys = density
            .iter()
            .zip(0..)
            .map(|(density, bin): (&f32, u32)| density.to_bits() & !63 | bin);
        let peak = (keys.max().unwrap_or(0) & 63) as usize;
        let (left, right) = (self.edge(summary, peak), self.edge(summary, peak + 1));
        let near = |value: f32, end: f32| (value - end).abs() < 0.01 * summary.bin_width;
        summary.mode = if near(left, self.low) {
            self.low
        } else if near(right, self.high) {
            self.high
        } else if self.step > 0.0 || peak == 0 || peak == BINS - 1 {
            (left + right) / 2.0
        } else {
            let (before, after) =
                (density[peak] - density[peak - 1], density[peak] - density[peak + 1]);
            left + (right - left) * (before / (before + after).max(1e-30)).clamp(0.0, 1.0)
        };

        let last = (((self.high - summary.left) / summary.bin_width - 0.01) as usize).min(BINS - 1);
        let cuts = |bin: usize, edge: usize, end: f32| {
            u32::from(
                near(self.edge(summary, edge), end) && density[bin] >= CUT_DENSITY * density[peak],
            )
        };
        summary.cut = cuts(0, 0, self.low) | cuts(last, last + 1, self.high) << 1;

        let sd = summary.sd.max(1e-30);
        summary.error = if self.least_points > 0.0 {
            (2.0 * self.step / sd).max(self.least_points * scatter.squares).min(1e30)
        } else {
            let ends = (lower[2] - lower[0]).max(upper[0] - upper[2]) * doubt / (4.0 * sd * apart);
            self.caution * (ends / DOUBTFUL_ENDS).max(scatter.kurtosis.sqrt() / DOUBTFUL_VARIANCE)
        };
        // The first and last bins also hold whatever lies beyond them.
        let (first, last) = (self.edge(summary, 0), self.edge(summary, BINS));
        if (mass[0] > self.tail && !near(first, self.low))
            || (mass[BINS - 1] > self.tail && !near(last, self.high))
        {
            summary.error = summary.error.max(2.0);
        }
    }
}

impl Summary {
    /// The bin of the marginal that holds a value.
    pub(crate) fn bin(&self, value: f32) -> usize {
        (((value - self.left) / self.bin_width) as usize).min(BINS - 1)
    }
}
