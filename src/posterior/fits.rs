//! A backend's answer.

use bytemuck::{Pod, Zeroable};

use super::{BINS, Detail, Problem};
use crate::model::{Parameters, Quantity, SLOTS};

/// The bits of a result's `flags`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flag {
    NotFitted = 1,
    Unresolved = 2,
    AtRangeEdge = 4,
    PoorFit = 8,
}

impl Flag {
    pub(crate) const ALL: [Self; 4] =
        [Self::NotFitted, Self::Unresolved, Self::AtRangeEdge, Self::PoorFit];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NotFitted => "not_fitted",
            Self::Unresolved => "unresolved",
            Self::AtRangeEdge => "at_range_edge",
            Self::PoorFit => "poor_fit",
        }
    }

    pub(crate) fn is_in(self, flags: u8) -> bool {
        flags & self as u8 != 0
    }
}

/// One marginal, summarised. `shaders/marginal.wgsl` writes these fields in this order.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub(crate) struct Summary {
    pub mean: f32,
    pub mode: f32,
    pub sd: f32,
    pub lower: f32,
    pub upper: f32,
    /// The left edge of the marginal's first bin.
    pub left: f32,
    pub bin_width: f32,
    /// The integration's estimate of its own error. Above 1, the accuracy contract is in doubt.
    pub error: f32,
    /// Bit 0 is set if the low end of the prior's range cuts the marginal off, bit 1 for the high end.
    pub cut: u32,
}

impl Summary {
    pub(crate) const NAMES: [&str; 5] = ["mean", "mode", "sd", "lower", "upper"];

    /// In the order of [`Self::NAMES`].
    pub(crate) fn values(&self) -> &[f32; 5] {
        bytemuck::from_bytes(&bytemuck::bytes_of(self)[..size_of::<[f32; 5]>()])
    }
}

/// One histogram's posterior.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PixelFit {
    /// By [`Quantity::slot`]; zero for a constant.
    pub summaries: [Summary; SLOTS],
    /// A point near the posterior's peak.
    pub centre: Parameters,
    /// The log of the prior's average of the likelihood, less the log-likelihood at `centre`.
    /// MCMC leaves it 0.
    pub log_evidence: f64,
    /// How many times the likelihood was evaluated or expanded, counting one expansion for each node of a lattice.
    pub evaluations: u64,
    /// R-hat and effective sample size by slot, under MCMC.
    pub convergence: [[f32; 2]; SLOTS],
}

impl PixelFit {
    pub(crate) fn of(&self, quantity: Quantity) -> &Summary {
        &self.summaries[quantity.slot()]
    }

    /// The largest of its summaries' errors; infinite if anything is not a number.
    pub(crate) fn error(&self) -> f32 {
        let (mut sums, mut largest) = ([0.0; 8], 0.0);
        for summary in &self.summaries {
            let numbers = &bytemuck::cast_ref::<_, [f32; 9]>(summary)[..8];
            sums.iter_mut().zip(numbers).for_each(|(sum, number)| *sum += number);
            largest = if summary.error > largest { summary.error } else { largest };
        }
        if sums.iter().fold(true, |sound, sum| sound & sum.is_finite()) {
            largest
        } else {
            f32::INFINITY
        }
    }

    /// The worst difference of a summary from `exact`'s, as a share of the contract's tolerance.
    #[cfg(test)]
    pub(crate) fn distance(&self, exact: &Self) -> f32 {
        let pairs = self.summaries.iter().zip(&exact.summaries).filter(|(_, want)| want.sd > 0.0);
        let errors = pairs.flat_map(|(got, want)| {
            [(0, 0.1), (2, 0.1), (3, 0.25), (4, 0.25)].map(|(i, tolerance)| {
                (got.values()[i] - want.values()[i]).abs() / want.sd / tolerance
            })
        });
        errors.fold(0.0, f32::max)
    }

    pub(crate) fn is_resolved(&self) -> bool {
        // Below this, a float32 cannot hold the mean to a tenth of the standard deviation.
        let representable = |s: &Summary| s.sd >= 4.0 * f32::EPSILON * s.mean.abs();
        // A grid far above or below its own centre has lost the peak, or its weights have overflowed.
        let centred = (-500.0..10.0).contains(&self.log_evidence);
        centred && self.error() <= 1.0 && self.summaries.iter().all(representable)
    }
}

/// The posteriors of a batch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fits {
    pub pixels: Vec<PixelFit>,
    /// Probability by pixel, varying quantity and bin. Empty unless asked for.
    pub marginals: Vec<f32>,
    /// Probability by pixel, pair, and the bins of the pair's two marginals. Empty unless asked for.
    pub joints: Vec<f32>,
}

impl Fits {
    pub(crate) fn zeroed(problem: &Problem, pixels: usize) -> Self {
        let marginals = match problem.detail {
            Detail::Summaries => 0,
            _ => problem.model.prior.quantities().len(),
        };
        Self {
            pixels: vec![PixelFit::default(); pixels],
            marginals: vec![0.0; pixels * marginals * BINS],
            joints: vec![0.0; pixels * problem.pairs().len() * BINS * BINS],
        }
    }

    /// One pixel's fit, marginals and joint marginals.
    pub(crate) fn pixel_mut(&mut self, index: usize) -> (&mut PixelFit, &mut [f32], &mut [f32]) {
        let count = self.pixels.len();
        let (marginals, joints) = (self.marginals.len() / count, self.joints.len() / count);
        (
            &mut self.pixels[index],
            &mut self.marginals[index * marginals..][..marginals],
            &mut self.joints[index * joints..][..joints],
        )
    }
}
