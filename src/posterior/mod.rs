//! What is asked of a backend, what it answers, and the tables that the backends share.

mod basis;
pub(crate) mod convergence;
mod fits;
mod grouping;
pub(crate) mod lattice;
pub(crate) mod marginal;
mod pieces;
mod plan;
pub(crate) mod quality;
pub(crate) mod samples;
mod scale;
pub(crate) mod sliver;
mod steps;
mod table;
mod uniform;

use std::sync::Arc;

pub(crate) use fits::{Fits, Flag, PixelFit, Summary};
pub(crate) use grouping::Grouping;
pub(crate) use pieces::Pieces;
pub(crate) use plan::{Class, LEAST_RATE, Plan, Tier};
pub(crate) use scale::{BINS, Scale};
pub(crate) use table::{Axis, Block, SCALAR_COLUMNS, Table, Templates};
pub(crate) use uniform::{GridSizes, UniformGrid};

use crate::counts::Counts;
use crate::error::Result;
use crate::model::{Model, Quantity};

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
    /// The photons in the used bins, for each histogram of the tile.
    pub photons: &'a [f64],
    /// Which of them to fit. None is empty.
    pub members: &'a [usize],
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

    /// A tile size that keeps the hardware busy and the progress bar moving.
    fn tile_pixels(&self) -> usize;
}
