//! A backend's answer.

use bytemuck::{Pod, Zeroable};

use super::{BINS, Detail, Method, Problem};
use crate::model::{Parameters, Quantity};

/// A mark on a histogram's fit. Its value is its bit in a result's `flags`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flag {
    /// It is empty, masked, or has too few photons, and its summaries are NaN.
    NotFitted = 1,
    /// Its summaries may miss the stated accuracy.
    Unresolved = 2,
    /// The range of a lifetime cuts its posterior off.
    AtRangeEdge = 4,
    /// Its p-value is below 0.001.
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

/// One marginal, summarised.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub(crate) struct Summary {
    pub mean: f32,
    pub mode: f32,
    pub sd: f32,
    pub lower: f32,
    pub upper: f32,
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

    /// Whether its error is within the contract, and it is all numbers.
    pub(crate) fn is_settled(&self) -> bool {
        (self.error <= 1.0)
            & (self.mean + self.mode + self.sd + self.lower + self.upper).is_finite()
    }

    fn is_resolved(&self) -> bool {
        // Below this, a float32 cannot hold the mean to a tenth of the standard deviation.
        self.is_settled() & (self.sd >= 4.0 * f32::EPSILON * self.mean.abs())
    }
}

/// What a posterior has besides its summaries.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Head {
    /// A point near the posterior's peak.
    pub centre: Parameters<f32>,
    /// The log of the prior's average of the likelihood, less the log-likelihood at `centre`. MCMC leaves it 0.
    pub log_evidence: f32,
    /// At how many points the likelihood was evaluated.
    pub evaluations: u32,
}

/// One histogram's posterior, apart from its batch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PixelFit {
    /// In the order of [`Quantity::ALL`]; zero for a constant.
    summaries: [Summary; Quantity::ALL.len()],
    /// As in [`Head`].
    pub centre: Parameters,
    pub log_evidence: f64,
    pub evaluations: u64,
}

impl PixelFit {
    pub(crate) fn of(&self, quantity: Quantity) -> &Summary {
        &self.summaries[quantity as usize]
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
        is_resolved(&self.summaries)
    }
}

pub(crate) fn is_resolved(summaries: &[Summary]) -> bool {
    summaries.iter().fold(true, |resolved, summary| resolved & summary.is_resolved())
}

/// The posteriors of a batch, as rows in the order in which they were computed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Fits {
    /// Those that are not constant.
    pub quantities: Vec<Quantity>,
    /// For each member of the batch.
    pub rows: Vec<u32>,
    pub heads: Vec<Head>,
    /// By row and quantity.
    pub summaries: Vec<Summary>,
    /// By row: the probability in each bin of each quantity, and then in each pair of bins of each pair of
    /// parameters. Empty unless asked for.
    pub details: Vec<f32>,
    /// How many of those a row has.
    pub detail_length: usize,
    /// By row and quantity, under MCMC: R-hat and the effective sample size.
    pub convergence: Vec<[f32; 2]>,
}

/// Consecutive rows of [`Fits`], to be filled in.
pub(crate) struct Rows<'a> {
    pub heads: &'a mut [Head],
    pub summaries: &'a mut [Summary],
    pub details: &'a mut [f32],
}

impl Rows<'_> {
    /// Splits off the first `count` rows.
    pub(crate) fn take(&mut self, count: usize) -> Self {
        fn front<'a, T>(all: &mut &'a mut [T], count: usize, rows: usize) -> &'a mut [T] {
            let (front, rest);
            let length = all.len() / rows * count;
            (front, rest) = std::mem::take(all).split_at_mut(length);
            *all = rest;
            front
        }
        let rows = self.heads.len().max(1);
        Self {
            heads: front(&mut self.heads, count, rows),
            summaries: front(&mut self.summaries, count, rows),
            details: front(&mut self.details, count, rows),
        }
    }
}

impl Fits {
    /// With each member's row at its own place, and no rows yet.
    pub(crate) fn new(problem: &Problem, members: usize) -> Self {
        let quantities = problem.model.prior.quantities();
        let marginals = if problem.detail == Detail::Summaries { 0 } else { quantities.len() };
        let chains = if matches!(problem.method, Method::Mcmc { .. }) { members } else { 0 };
        // Room for some second attempts, so that the rows are not moved for them.
        let room = members + members / 4;
        Self {
            rows: (0..members as u32).collect(),
            heads: Vec::with_capacity(room),
            summaries: Vec::with_capacity(room * quantities.len()),
            details: Vec::new(),
            detail_length: (marginals + problem.pairs().len() * BINS) * BINS,
            convergence: Vec::with_capacity(chains * quantities.len()),
            quantities,
        }
    }

    /// Appends rows of zeros.
    pub(crate) fn grow(&mut self, count: usize) -> Rows<'_> {
        fn more<T: Clone + Default>(all: &mut Vec<T>, count: usize) -> &mut [T] {
            let length = all.len();
            all.resize(length + count, T::default());
            &mut all[length..]
        }
        Rows {
            heads: more(&mut self.heads, count),
            summaries: more(&mut self.summaries, count * self.quantities.len()),
            details: more(&mut self.details, count * self.detail_length),
        }
    }

    /// A member's, by its position in the batch.
    pub(crate) fn head(&self, position: usize) -> &Head {
        &self.heads[self.rows[position] as usize]
    }

    pub(crate) fn summaries(&self, position: usize) -> &[Summary] {
        &self.summaries[self.rows[position] as usize * self.quantities.len()..]
            [..self.quantities.len()]
    }

    pub(crate) fn details(&self, position: usize) -> &[f32] {
        &self.details[self.rows[position] as usize * self.detail_length..][..self.detail_length]
    }

    /// Gives a member the summaries and marginals that one of another batch has. Its head stays.
    pub(crate) fn adopt(&mut self, position: usize, other: &Self, at: usize) {
        let (row, quantities) = (self.rows[position] as usize, self.quantities.len());
        self.heads[row].evaluations += other.head(at).evaluations;
        self.summaries[row * quantities..][..quantities].copy_from_slice(other.summaries(at));
        self.details[row * self.detail_length..][..self.detail_length]
            .copy_from_slice(other.details(at));
    }

    pub(crate) fn pixel(&self, position: usize) -> PixelFit {
        let Head { centre, log_evidence, evaluations } = *self.head(position);
        let mut summaries = [Summary::default(); Quantity::ALL.len()];
        for (&quantity, summary) in self.quantities.iter().zip(self.summaries(position)) {
            summaries[quantity as usize] = *summary;
        }
        PixelFit {
            summaries,
            centre: centre.map(f64::from),
            log_evidence: log_evidence.into(),
            evaluations: evaluations.into(),
        }
    }

    pub(crate) fn pixels(&self) -> impl Iterator<Item = PixelFit> {
        (0..self.rows.len()).map(|position| self.pixel(position))
    }
}
