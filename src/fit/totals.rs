//! The regions' intervals with the calibration's uncertainty in them. `docs/calibration.md` derives it.
//!
//! The regions are fitted again under the best calibration, and under those at either end of each of its
//! independent errors. How far an estimate moves is added in quadrature to each side of its interval, as in Zou and
//! Donner's method of variance estimates recovery.

use super::analyser::{Analyser, Pixels, Tile};
use super::engine::Engine;
use super::irfs::Irfs;
use crate::calibration::Calibration;
use crate::calibration::estimates::{REACH, Scenario};
use crate::counts::Counts;
use crate::error::Result;
use crate::model::{Model, Span};
use crate::posterior::attempts::FEW;
use crate::posterior::{Detail, Fits, Method, Problem, Summary};

pub(crate) const NAMES: [&str; 3] = ["sd_total", "lower_total", "upper_total"];

/// In the order of [`NAMES`].
pub(crate) type Total = [f32; 3];

type Variant<'a> = (Model, Option<Irfs<'a>>);

pub(crate) struct Totals<'a> {
    /// `None` if nothing was estimated.
    best: Option<Variant<'a>>,
    pairs: Vec<[Variant<'a>; 2]>,
}

/// The number of standard deviations that hold `interval` of a normal distribution, by bisection.
fn normal_reach(interval: f64) -> f64 {
    let narrow = |range: Span, _| match range.at(0.5) {
        z if libm::erf(z / std::f64::consts::SQRT_2) < interval => Span::new(z, range.high),
        z => Span::new(range.low, z),
    };
    (0..40).fold(Span::new(0.0, 10.0), narrow).low
}

/// `own` is the summary under the calibration that was used. The total interval holds its interval too: a shift
/// that is not significant is left at 0, so the best calibration may lie a little beside that one.
fn total(
    own: &Summary,
    best: &Summary,
    pairs: &[[&Summary; 2]],
    scale: f32,
    support: Span,
) -> Total {
    let mut variance = own.sd.powi(2);
    let mut sides =
        [best.mean - best.lower, best.upper - best.mean].map(|side| side.max(0.0).powi(2));
    for pair in pairs {
        let moves = pair.map(|end| end.mean - best.mean);
        variance += (moves[0].powi(2) + moves[1].powi(2)) / 2.0 / (REACH as f32).powi(2);
        // Against an end of its range, a posterior's mean may move more than its quantile, or less.
        let down = pair.map(|end| (best.mean - end.mean).max(best.lower - end.lower));
        let up = pair.map(|end| (end.mean - best.mean).max(end.upper - best.upper));
        for (side, [first, second]) in sides.iter_mut().zip([down, up]) {
            *side += (scale * first.max(second).max(0.0)).powi(2);
        }
    }
    let lower = (best.mean - sides[0].sqrt()).max(support.low as f32);
    let upper = (best.mean + sides[1].sqrt()).min(support.high as f32);
    [variance.sqrt(), lower.min(own.lower), upper.max(own.upper)]
}

impl<'a> Totals<'a> {
    pub(crate) fn new(calibration: &'a Calibration, labels: &'a [i64]) -> Self {
        let Model { instrument, prior } = &calibration.model;
        let movement = calibration.movement.as_ref().filter(|movement| movement.moves());
        let variant = |Scenario { irf, prior }: Scenario, error| {
            let irfs = movement.map(|movement| Irfs::Regions {
                movement,
                labels,
                common: irf.clone(),
                error,
            });
            (Model { instrument: instrument.with_irf(irf), prior }, irfs)
        };
        let Some(found) = calibration.estimates.as_ref().and_then(|own| own.alternatives(prior))
        else {
            return Self { best: None, pairs: Vec::new() };
        };
        let mut pairs =
            Vec::from_iter(found.pairs.into_iter().map(|pair| pair.map(|end| variant(end, 0.0))));
        if movement.is_some_and(|movement| movement.is_estimated()) {
            pairs.push([-REACH, REACH].map(|error| variant(found.best.clone(), error)));
        }
        Self { best: Some(variant(found.best, 0.0)), pairs }
    }

    /// For each member of a tile that has been fitted, and each of its quantities. The rest is as in [`Analyser::analyse`].
    pub(crate) fn of(
        &self,
        fitted_by: &Analyser<'_>,
        (counts, first): (&Counts, usize),
        tile: &Tile,
        threads: usize,
        advance: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Vec<Total>> {
        let problem = &fitted_by.problem;
        let own = || (0..tile.members.len()).flat_map(|position| tile.fits.summaries(position));
        let Some(best) = &self.best else {
            return Ok(own().map(|own| [own.sd, own.lower, own.upper]).collect());
        };
        let refit = |(model, irfs): &Variant<'_>| -> Result<Fits> {
            let problem = Problem {
                model: model.clone(),
                method: Method::Adaptive,
                detail: Detail::Summaries,
                interval: problem.interval,
                // A difference needs none of the further points that a very few histograms get.
                histograms: problem.histograms.max(FEW),
            };
            // As with the pooled decay, every backend is given the same calibration.
            let engine = Engine::on_cpu(threads);
            let mut analyser = Analyser::new(&engine, problem, false)?.with_irfs(irfs.clone());
            analyser.exposure = fitted_by.exposure.clone();
            Ok(analyser.analyse(counts, first, Pixels::default(), threads, &|_| advance(0))?.fits)
        };
        let refit_pair = |[low, high]: &[Variant<'_>; 2]| Ok([refit(low)?, refit(high)?]);
        let (centre, pairs) =
            (refit(best)?, self.pairs.iter().map(refit_pair).collect::<Result<Vec<_>>>()?);

        let quantities = &tile.fits.quantities;
        let supports = Vec::from_iter(quantities.iter().map(|quantity| {
            let variants = self.pairs.iter().flatten().chain([best]);
            let all = variants.map(|(model, _)| quantity.support(&model.prior));
            all.fold(quantity.support(&problem.model.prior), |a, b| {
                Span::new(a.low.min(b.low), a.high.max(b.high))
            })
        }));
        let scale = (normal_reach(problem.interval) / REACH) as f32;
        let totals = own().enumerate().map(|(index, own)| {
            let (position, q) = (index / quantities.len(), index % quantities.len());
            let ends =
                pairs.iter().map(|pair| pair.each_ref().map(|fits| &fits.summaries(position)[q]));
            total(own, &centre.summaries(position)[q], &Vec::from_iter(ends), scale, supports[q])
        });
        Ok(totals.collect())
    }
}
