//! Where the bins of a quantity's marginal lie.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;

use super::{Method, Problem, Summary};
use crate::lanes::V;
use crate::model::Quantity;

/// Bins of a marginal.
pub(crate) const BINS: usize = 64;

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
    #[inline(always)]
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

    /// The left edge and the width of the bins, as [`Self::frame`] sets them for a lattice.
    #[inline(always)]
    pub(crate) fn frames<S: Simd>(&self, mean: V<S>, sd: V<S>) -> (V<S>, V<S>) {
        let reach = (sd * self.reach).max(mean.abs() * 4e-6).max(1e-18);
        let (left, right) = ((mean - reach).max(self.low), (mean + reach).min(self.high));
        (left, ((right - left) / BINS as f32).max(1e-20))
    }
}

impl Summary {
    /// The bin of the marginal that holds a value.
    pub(crate) fn bin(&self, value: f32) -> usize {
        (((value - self.left) / self.bin_width) as usize).min(BINS - 1)
    }
}
