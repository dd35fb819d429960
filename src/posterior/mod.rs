//! From histograms to posteriors: what is asked of a backend, what it answers, and all that the backends share.
//! `docs/method.md` derives it.

pub(crate) mod attempts;
pub(crate) mod cell;
mod convergence;
mod exposure;
mod fits;
mod grid;
mod grouping;
pub(crate) mod groups;
mod likelihood;
pub(crate) mod marginals;
mod mcmc;
pub(crate) mod quality;
pub(crate) mod samples;
mod signature;
pub(crate) mod solver;
pub(crate) mod sum;
pub(crate) mod tangent;
mod templates;
mod uniform;
pub(crate) mod window;

use std::sync::Arc;

use fearless_simd::Level;

pub(crate) use self::exposure::Exposure;
pub use self::fits::Flag;
pub(crate) use self::fits::{Fits, Head, PixelFit, Summary, is_resolved};
use self::groups::{Grouped, Groups};
pub(crate) use self::uniform::{GridSizes, UniformGrid};
use crate::counts::Counts;
use crate::error::Result;
use crate::model::{Model, Quantity};

/// Bins of a marginal.
pub(crate) const BINS: usize = 64;

/// How the posterior is integrated.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Method {
    Adaptive,
    Uniform(Arc<UniformGrid>),
    Mcmc { seed: u64 },
}

/// How much of the posterior is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub(crate) enum Detail {
    Summaries,
    Marginals,
    Joint,
}

/// Everything about a job but the histograms.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Problem {
    pub model: Model,
    pub method: Method,
    pub detail: Detail,
    /// The probability inside `lower..upper`.
    pub interval: f64,
    /// The number of histograms in the job. A few are given more points each, and no shortcuts.
    pub histograms: usize,
}

impl Problem {
    /// An adaptive fit, to summaries, of a job too large to spend spare time on.
    pub(crate) fn image(model: Model) -> Self {
        Self {
            model,
            method: Method::Adaptive,
            detail: Detail::Summaries,
            interval: 0.95,
            histograms: usize::MAX,
        }
    }

    /// The probability beyond each end of the interval.
    pub(crate) fn tail(&self) -> f64 {
        (1.0 - self.interval) / 2.0
    }

    /// Its solver. That uses `kernel` for the sums over cells, and this instruction set for all else.
    pub(crate) fn solver(&self, simd: Level, kernel: Arc<dyn sum::Kernel>) -> Arc<dyn Solver> {
        let (problem, groups) = (self.clone(), Groups::new(&self.model));
        match self.method.clone() {
            Method::Adaptive => Arc::new(solver::CellSolver::new(problem, groups, simd, kernel)),
            Method::Uniform(grid) => Arc::new(grid::GridSolver { problem, grid, groups, simd }),
            Method::Mcmc { seed } => Arc::new(mcmc::Sampler { problem, seed, groups, simd }),
        }
    }

    /// The pairs of parameters whose joint marginal is kept.
    pub(crate) fn pairs(&self) -> Vec<[Quantity; 2]> {
        let mut parameters = self.model.prior.quantities();
        parameters.retain(|quantity| self.detail == Detail::Joint && !quantity.is_derived());
        let later = |i: usize| parameters[i + 1..].iter().copied();
        (parameters.iter().enumerate())
            .flat_map(|(i, &first)| later(i).map(move |second| [first, second]))
            .collect()
    }
}

/// The histograms of one tile that are to be fitted.
#[derive(Clone, Copy)]
pub(crate) struct Batch<'a> {
    /// The whole tile, with every bin of the record.
    pub counts: &'a Counts,
    /// The same, in the solver's groups.
    pub grouped: &'a Grouped,
    /// Which of them to fit, in ascending order. None is empty.
    pub members: &'a [usize],
    /// In place of the uniform prior. Only the adaptive method takes them.
    pub beliefs: Option<window::Beliefs<'a>>,
    /// How many threads may work on it.
    pub threads: usize,
    /// Hears that so many more members are done, from any thread, and stops the work by failing.
    pub advance: &'a (dyn Fn(usize) -> Result<()> + Sync),
}

/// How a solver would have its work shared among threads, with the most pixels that a tile should have.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tiling {
    /// Each thread has a tile of its own.
    Apart(usize),
    /// All threads work on one large tile, so that each of its cells is built once.
    Together(usize),
}

impl Tiling {
    /// For histograms of this many bytes: the pixels of a tile, the tiles at a time, and the threads for each.
    pub(crate) fn plan(self, histogram_bytes: usize, threads: usize) -> [usize; 3] {
        match self {
            // A tile then stays in the cache from being read to being projected.
            Self::Apart(pixels) => [pixels.min((4 << 20) / histogram_bytes).max(1), threads, 1],
            // This is one plane of 512 × 512 × 256 counts of 16 bits.
            Self::Together(pixels) => {
                [pixels.min((128 << 20) / histogram_bytes).max(1), 1, threads]
            }
        }
    }
}

/// A kind of hardware.
pub(crate) trait Backend: Send + Sync {
    /// As `--backend` spells it.
    fn name(&self) -> &'static str;

    /// The adapter or the instruction set.
    fn device(&self) -> String;

    /// Builds what all the tiles of a job share.
    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>>;
}

/// A backend that is ready for one problem. Several threads may each hand it a tile at once.
pub(crate) trait Solver: Send + Sync {
    /// One fit for each member of the batch, in their order.
    fn fit(&self, batch: Batch<'_>) -> Result<Fits>;

    /// Those in which it expects a batch.
    fn groups(&self) -> &Groups;

    fn tiling(&self) -> Tiling;

    /// Fits all of some histograms, none of which is empty, on this thread.
    fn fit_each(&self, counts: &Counts) -> Result<Vec<PixelFit>> {
        let grouped = &self.groups().count(counts, 1);
        let members = &Vec::from_iter(0..grouped.photons.len());
        Ok(self
            .fit(Batch {
                counts,
                grouped,
                members,
                beliefs: None,
                threads: 1,
                advance: &|_| Ok(()),
            })?
            .pixels()
            .collect())
    }
}
