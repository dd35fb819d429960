//! Everything that is done to a tile of histograms: the posterior, fit quality, evidence and flags.

mod learned;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::engine::Engine;
use super::irfs::Irfs;
use super::planes::Planes;
use super::totals::{Total, Totals};
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::selection::{PixelMap, is_inside};
use crate::io::values::map_counts;
use crate::model::{Model, Prior, Quantity};
use crate::parallel;
use crate::posterior::groups::GROUPS;
use crate::posterior::quality::{POOR_FIT, p_values};
use crate::posterior::window::{Belief, Learned};
use crate::posterior::{
    Batch, Detail, Exposure, Fits, Flag, Head, Method, Problem, Solver, Summary, Tiling,
    is_resolved,
};

/// Which pixels are fitted, and under which prior.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pixels<'a> {
    pub mask: Option<&'a PixelMap>,
    pub min_photons: f64,
    /// `None` for the uniform prior.
    pub planes: Option<&'a Planes>,
}

impl Pixels<'_> {
    fn has_enough(&self, photons: f64) -> bool {
        photons > 0.0 && photons >= self.min_photons
    }
}

/// A member's learned prior, if its plane has one.
pub(super) type Held<'a> = Option<(&'a Learned, Belief)>;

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
    /// Empty under the uniform prior.
    pub gains: Vec<f32>,
    /// By member and quantity. Empty but for regions.
    pub totals: Vec<Total>,
}

impl Tile {
    /// The answers for all of a tile's members, from those for shares of them. A share has its members' positions.
    fn joined(problem: &Problem, shares: &[(Vec<usize>, Self)]) -> Self {
        let mut origins = vec![(0, 0); shares.iter().map(|(positions, _)| positions.len()).sum()];
        for (share, (positions, _)) in shares.iter().enumerate() {
            positions
                .iter()
                .enumerate()
                .for_each(|(at, &position)| origins[position] = (share, at));
        }
        let mut tile = Self { fits: Fits::new(problem, origins.len()), ..Self::default() };
        for (share, at) in origins {
            let Self { fits, p_values, log_bayes_factors, gains, .. } = &shares[share].1;
            let quantities = fits.quantities.len();
            tile.fits.heads.push(*fits.head(at));
            tile.fits.summaries.extend(fits.summaries(at));
            tile.fits.details.extend(fits.details(at));
            let convergence = fits.convergence.get(at * quantities..(at + 1) * quantities);
            tile.fits.convergence.extend(convergence.unwrap_or_default());
            tile.gains.extend(gains.get(at));
            tile.p_values.push(p_values[at]);
            tile.log_bayes_factors.extend(log_bayes_factors.get(at));
        }
        tile
    }
}

/// The grids that `--evidence` needs besides the main one.
struct Evidence {
    /// `None` if the main fit is on a grid, and has its evidence already.
    two: Option<Arc<dyn Solver>>,
    /// `None` if the long lifetime and the background are both fixed.
    one: Option<Arc<dyn Solver>>,
}

pub(crate) struct Analyser<'a> {
    engine: &'a Engine,
    pub problem: Problem,
    pub solver: Arc<dyn Solver>,
    /// Of the histograms that it is given, under pile-up.
    pub exposure: Exposure,
    evidence: Option<Evidence>,
    /// In place of the problem's IRF, if the histograms differ in theirs.
    irfs: Option<Irfs<'a>>,
    totals: Option<Totals<'a>>,
    /// By the key of an IRF: what [`Self::correction`] has found.
    corrections: Mutex<BTreeMap<u64, [f32; GROUPS]>>,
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

impl<'a> Analyser<'a> {
    pub(crate) fn new(engine: &'a Engine, problem: Problem, evidence: bool) -> Result<Self> {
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
        let (solver, evidence) = (engine.solver(&problem)?, evidence.transpose()?);
        Ok(Self {
            engine,
            problem,
            solver,
            exposure: Exposure::default(),
            evidence,
            irfs: None,
            totals: None,
            corrections: Mutex::default(),
        })
    }

    pub(super) fn with_irfs(self, irfs: Option<Irfs<'a>>) -> Self {
        Self { irfs, ..self }
    }

    pub(super) fn with_totals(self, totals: Totals<'a>) -> Self {
        Self { totals: Some(totals), ..self }
    }

    pub(super) fn irfs(&self) -> Option<&Irfs<'a>> {
        self.irfs.as_ref()
    }

    pub(crate) fn has_totals(&self) -> bool {
        self.totals.is_some()
    }

    /// Large tiles build each cell the fewest times where cells are not kept for long. Where IRFs differ, each has a
    /// solver only while its share of a tile is fitted, which bounds the memory. A learned prior's serve one plane only.
    pub(crate) fn tiling(&self, is_learned: bool) -> Tiling {
        match self.solver.tiling() {
            Tiling::Apart(_) if self.irfs.is_some() => Tiling::Together(1 << 18),
            Tiling::Apart(2..) if is_learned => Tiling::Together(1 << 17),
            tiling => tiling,
        }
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
        Ok(parallel::map(batch.threads, batch.members.iter().enumerate(), factor))
    }

    /// The posteriors, p-values and evidence of a batch, which is not empty. `held` is empty under the uniform prior.
    /// The p-values and the evidence are under that in any case: they are to judge the model, not the neighbours.
    fn fit(&self, batch: Batch<'_>, held: &[&Held<'_>]) -> Result<Tile> {
        let silent = Batch { advance: &|_| (batch.advance)(0), ..batch };
        let (mut fits, Batch { grouped, members, threads, .. }) =
            (self.solver.fit(if held.is_empty() { batch } else { silent })?, batch);
        let factors =
            self.evidence.as_ref().map(|evidence| self.log_bayes_factors(evidence, batch, &fits));
        Ok(Tile {
            p_values: p_values(
                self.solver.groups(),
                grouped,
                members,
                |at| fits.head(at).centre,
                threads,
            ),
            log_bayes_factors: factors.transpose()?.unwrap_or_default(),
            gains: self.reweigh(batch, held, &mut fits)?,
            fits,
            ..Tile::default()
        })
    }

    /// The same, with the members split among solvers by their IRFs.
    fn fit_apart(
        &self,
        irfs: &Irfs<'_>,
        first: usize,
        batch: Batch<'_>,
        held: &[&Held<'_>],
    ) -> Result<Tile> {
        let shares = irfs.shares(first, batch.members);
        // Threads take a share each if there are enough to keep them busy.
        let [apart, threads] =
            if shares.len() >= 2 * batch.threads { [batch.threads, 1] } else { [1, batch.threads] };
        let fit_share = |(key, positions): (u64, Vec<usize>)| {
            (batch.advance)(0)?;
            let (mut problem, time) = (self.problem.clone(), self.problem.model.instrument.time);
            problem.model.instrument.irf = irfs.response(key, time.bin_width_ns);
            problem.histograms = problem.histograms.min(irfs.most_histograms());
            let own = Analyser::new(self.engine, problem, self.has_evidence())?;
            let counts = &map_counts!(batch.counts, values => {
                let histogram = |&position: &usize| &values[batch.members[position] * time.bins..][..time.bins];
                Vec::from_iter(positions.iter().map(histogram)).concat()
            });
            let histograms = positions.iter().map(|&position| batch.members[position]);
            let exposure = batch.grouped.exposure.pick(histograms, time.bins);
            let (grouped, members) = (
                &own.solver.groups().count_under(exposure, counts, threads),
                &Vec::from_iter(0..positions.len()),
            );
            let held = Vec::from_iter(
                positions.iter().filter_map(|&position| held.get(position).copied()),
            );
            Ok((positions, own.fit(Batch { counts, grouped, members, threads, ..batch }, &held)?))
        };
        let shares = parallel::map(apart, shares.into_iter(), fit_share);
        Ok(Tile::joined(&self.problem, &shares.into_iter().collect::<Result<Vec<_>>>()?))
    }

    /// `first` is the tile's first pixel. Those outside the mask or with too few photons are not fitted.
    /// `threads` and `advance` are as in a [`Batch`].
    pub(crate) fn analyse(
        &self,
        counts: &Counts,
        first: usize,
        pixels: Pixels<'_>,
        threads: usize,
        advance: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Tile> {
        let grouped = self.solver.groups().count_under(self.exposure.skip(first), counts, threads);
        let photons = &grouped.photons;
        let wanted = |&pixel: &usize| {
            pixels.has_enough(photons[pixel]) && is_inside(pixels.mask, first + pixel)
        };
        let members: Vec<usize> = (0..photons.len()).filter(wanted).collect();
        let batch =
            Batch { counts, grouped: &grouped, members: &members, beliefs: None, threads, advance };
        let held = pixels.planes.map(|planes| {
            planes.beliefs(&self.see(&grouped, first, &members, pixels, &planes.pooled), threads)
        });
        let held = Vec::from_iter(held.iter().flatten());
        let mut tile = match &self.irfs {
            _ if members.is_empty() => Tile::default(),
            Some(irfs) => self.fit_apart(irfs, first, batch, &held)?,
            None => self.fit(batch, &held)?,
        };
        tile.flags = vec![Flag::NotFitted as u8; photons.len()];
        for (at, (&member, &p_value)) in members.iter().zip(&tile.p_values).enumerate() {
            tile.flags[member] = flags(&tile.fits.quantities, tile.fits.summaries(at), p_value);
        }
        tile = Tile { photons: grouped.photons, members, ..tile };
        if let Some(totals) = &self.totals {
            tile.totals = totals.of(self, (counts, first), &tile, threads, advance)?;
        }
        Ok(tile)
    }
}
