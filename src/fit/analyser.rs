//! Everything that is done to a tile of histograms: the posterior, fit quality, evidence and flags.

use std::sync::Arc;

use super::engine::Engine;
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::selection::{PixelMap, is_inside};
use crate::model::{Model, Prior, Quantity};
use crate::posterior::quality::{POOR_FIT, p_values};
use crate::posterior::{
    Batch, Detail, Exposure, Fits, Flag, Head, Method, Problem, Solver, Summary, is_resolved,
};

/// The answers for one tile.
#[derive(Default)]
pub(crate) struct Tile {
    /// For every histogram.
    pub photons: Vec<f64>,
    pub flags: Vec<u8>,
    /// The histograms that were fitted. The rest follows this list.
    pub members: Vec<usize>,
    pub fits: Fits,
    pub p_values: Vec<f32>,
    /// Empty without `--evidence`.
    pub log_bayes_factors: Vec<f32>,
}

/// The grids that `--evidence` needs besides the main one.
struct Evidence {
    /// `None` if the main fit is on a grid, and has its evidence already.
    two: Option<Arc<dyn Solver>>,
    /// `None` if the long lifetime and the background are both fixed.
    one: Option<Arc<dyn Solver>>,
}

pub(crate) struct Analyser {
    pub problem: Problem,
    pub solver: Arc<dyn Solver>,
    /// Of the histograms that it is given, under pile-up.
    pub exposure: Exposure,
    evidence: Option<Evidence>,
}

/// The flags of a histogram that was fitted.
pub(crate) fn flags(quantities: &[Quantity], summaries: &[Summary], p_value: f32) -> u8 {
    let is_cut =
        |(quantity, summary): (&Quantity, &Summary)| summary.cut != 0 && quantity.is_lifetime();
    let flags = [
        (Flag::Unresolved, !is_resolved(summaries)),
        (Flag::AtRangeEdge, quantities.iter().zip(summaries).any(is_cut)),
        (Flag::PoorFit, p_value < POOR_FIT),
    ];
    flags.iter().map(|&(flag, set)| flag as u8 * u8::from(set)).sum()
}

impl Analyser {
    pub(crate) fn new(engine: &Engine, problem: Problem, evidence: bool) -> Result<Self> {
        let Model { instrument, prior } = &problem.model;
        let adaptive = |prior: Prior| {
            engine.solver(&Problem {
                model: Model { instrument: instrument.clone(), prior },
                method: Method::Adaptive,
                detail: Detail::Summaries,
                ..problem
            })
        };
        let evidence = evidence.then(|| -> Result<_> {
            let one = prior.with_one_lifetime(prior.long());
            Ok(Evidence {
                two: matches!(problem.method, Method::Mcmc { .. })
                    .then(|| adaptive(*prior))
                    .transpose()?,
                one: (!one.quantities().is_empty()).then(|| adaptive(one)).transpose()?,
            })
        });
        Ok(Self {
            solver: engine.solver(&problem)?,
            exposure: Exposure::default(),
            evidence: evidence.transpose()?,
            problem,
        })
    }

    pub(crate) fn has_evidence(&self) -> bool {
        self.evidence.is_some()
    }

    fn log_bayes_factors(
        &self,
        evidence: &Evidence,
        batch: Batch<'_>,
        fits: &Fits,
    ) -> Result<Vec<f32>> {
        let two = &self.problem.model;
        let one = Model { prior: two.prior.with_one_lifetime(two.prior.long()), ..two.clone() };
        let refit = |solver: &Arc<dyn Solver>| {
            let grouped = &solver.groups().count_under(
                batch.grouped.exposure.clone(),
                batch.counts,
                batch.threads,
            );
            solver.fit(Batch { grouped, advance: &|_| (batch.advance)(0), ..batch })
        };
        let (refitted, ones) = (
            evidence.two.as_ref().map(refit).transpose()?,
            evidence.one.as_ref().map(refit).transpose()?,
        );
        let fixed = Head { centre: one.prior.corner().map(|x| x as f32), ..Head::default() };
        let factor = |(position, &member): (usize, &usize)| {
            let counts = with_counts!(batch.counts, values => two.instrument.select(&values[member * two.instrument.time.bins..]));
            let live = self.solver.groups().live(batch.counts, batch.grouped, member);
            let absolute = |model: &Model, head: &Head| {
                f64::from(head.log_evidence)
                    + model
                        .seen_by(live.as_deref())
                        .log_likelihood(&counts, &head.centre.map(f64::from))
            };
            let alone = absolute(&one, ones.as_ref().map_or(&fixed, |ones| ones.head(position)));
            (absolute(two, refitted.as_ref().unwrap_or(fits).head(position)) - alone) as f32
        };
        Ok(crate::parallel::map(batch.threads, batch.members.iter().enumerate(), factor))
    }

    /// `first` is the tile's first pixel. Those outside the mask or with too few photons are not fitted.
    /// `threads` and `advance` are as in a [`Batch`].
    pub(crate) fn analyse(
        &self,
        counts: &Counts,
        first: usize,
        mask: Option<&PixelMap>,
        min_photons: f64,
        threads: usize,
        advance: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Tile> {
        let grouped = self.solver.groups().count_under(self.exposure.skip(first), counts, threads);
        let photons = &grouped.photons;
        let wanted = |&pixel: &usize| {
            photons[pixel] > 0.0 && photons[pixel] >= min_photons && is_inside(mask, first + pixel)
        };
        let members: Vec<usize> = (0..photons.len()).filter(wanted).collect();
        let mut tile =
            Tile { flags: vec![Flag::NotFitted as u8; photons.len()], ..Tile::default() };
        if !members.is_empty() {
            let batch = Batch { counts, grouped: &grouped, members: &members, threads, advance };
            tile.fits = self.solver.fit(batch)?;
            if let Some(evidence) = &self.evidence {
                tile.log_bayes_factors = self.log_bayes_factors(evidence, batch, &tile.fits)?;
            }
        }
        let fits = &tile.fits;
        tile.p_values =
            p_values(self.solver.groups(), &grouped, &members, |at| fits.head(at).centre, threads);
        for (at, (&member, &p_value)) in members.iter().zip(&tile.p_values).enumerate() {
            tile.flags[member] = flags(&fits.quantities, fits.summaries(at), p_value);
        }
        Ok(Tile { photons: grouped.photons, members, ..tile })
    }
}
