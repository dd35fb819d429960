//! Everything that is done to a tile of histograms: the posterior, fit quality, evidence and flags.

use std::sync::Arc;

use super::engine::Engine;
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::selection::{PixelMap, is_inside};
use crate::model::{Model, Parameters, Prior, Quantity};
use crate::posterior::quality::{POOR_FIT, Quality};
use crate::posterior::{Batch, Detail, Fits, Flag, Method, PixelFit, Problem, Solver};

/// Counts held at a time by one thread.
const TILE_VALUES: usize = 1 << 22;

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
    solver: Arc<dyn Solver>,
    quality: Quality,
    evidence: Option<Evidence>,
}

/// The flags of a histogram that was fitted.
pub(crate) fn flags(fit: &PixelFit, p_value: f32) -> u8 {
    let flags = [
        (Flag::Unresolved, !fit.is_resolved()),
        (Flag::AtRangeEdge, fit.of(Quantity::TauShort).cut | fit.of(Quantity::TauLong).cut != 0),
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
            let one = Prior::one(prior.tau_long_ns, prior.f_background);
            Ok(Evidence {
                two: matches!(problem.method, Method::Mcmc { .. })
                    .then(|| adaptive(*prior))
                    .transpose()?,
                one: (!one.quantities().is_empty()).then(|| adaptive(one)).transpose()?,
            })
        });
        Ok(Self {
            solver: engine.solver(&problem)?,
            quality: Quality::new(&problem.model),
            evidence: evidence.transpose()?,

            problem,
        })
    }

    pub(crate) fn has_evidence(&self) -> bool {
        self.evidence.is_some()
    }

    pub(crate) fn tile_pixels(&self) -> usize {
        self.solver.tile_pixels().min(TILE_VALUES / self.problem.model.instrument.time.bins).max(1)
    }

    fn log_bayes_factors(
        &self,
        evidence: &Evidence,
        batch: Batch<'_>,
        fits: &Fits,
    ) -> Result<Vec<f32>> {
        let Model { instrument, prior } = &self.problem.model;
        let refitted = evidence.two.as_ref().map(|solver| solver.fit(batch)).transpose()?;
        let ones = evidence.one.as_ref().map(|solver| solver.fit(batch)).transpose()?;
        let (tau_ns, f_background) = (prior.tau_long_ns.low, prior.f_background.low);
        let fixed = PixelFit {
            centre: Parameters {
                f_short: 0.0,
                f_long: 1.0 - f_background,
                f_background,
                tau_short_ns: tau_ns,
                tau_long_ns: tau_ns,
            },
            ..PixelFit::default()
        };
        let factor = |(position, &member): (usize, &usize)| {
            let counts = with_counts!(batch.counts, values => instrument.select(&values[member * instrument.time.bins..]));
            let absolute =
                |fit: &PixelFit| fit.log_evidence + instrument.log_likelihood(&counts, &fit.centre);
            let one = ones.as_ref().map_or(&fixed, |ones| &ones.pixels[position]);
            (absolute(&refitted.as_ref().unwrap_or(fits).pixels[position]) - absolute(one)) as f32
        };
        Ok(batch.members.iter().enumerate().map(factor).collect())
    }

    /// `first` is the tile's first pixel. Those outside the mask or with too few photons are not fitted.
    pub(crate) fn analyse(
        &self,
        counts: &Counts,
        first: usize,
        mask: Option<&PixelMap>,
        min_photons: f64,
    ) -> Result<Tile> {
        let grouped = self.quality.group(counts);
        let photons = &grouped.photons;
        let wanted = |&pixel: &usize| {
            photons[pixel] > 0.0 && photons[pixel] >= min_photons && is_inside(mask, first + pixel)
        };
        let members: Vec<usize> = (0..photons.len()).filter(wanted).collect();
        let mut tile =
            Tile { flags: vec![Flag::NotFitted as u8; photons.len()], ..Tile::default() };
        if !members.is_empty() {
            let batch = Batch { counts, photons, members: &members };
            tile.fits = self.solver.fit(batch)?;
            if let Some(evidence) = &self.evidence {
                tile.log_bayes_factors = self.log_bayes_factors(evidence, batch, &tile.fits)?;
            }
        }
        tile.p_values = self.quality.p_values(&grouped, &members, &tile.fits.pixels);
        for ((&member, fit), &p_value) in members.iter().zip(&tile.fits.pixels).zip(&tile.p_values)
        {
            tile.flags[member] = flags(fit, p_value);
        }
        Ok(Tile { photons: grouped.photons, members, ..tile })
    }
}
