//! The cells and lattices that a histogram tries in turn, until its error is no longer in doubt.

use super::{Detail, Problem};
use crate::model::Model;

/// No lattice has more than 2 to this power of points.
pub(super) const LAST_LEVEL: usize = 16;

/// The last attempt of a member that pivots serve. A window of its own would have no more points.
pub(super) const FINEST_WINDOW: Kind = Kind::Windowed(3);

/// A job of up to this many histograms gives each a cell of its own.
pub(crate) const FEW: usize = 64;

/// Up to here, 2^10.5, under one histogram in ten needs more than half the usual points. Brighter ones have narrow
/// ridges, and too many would try twice.
pub(super) const DIM_PHOTONS: f64 = 1448.0;

/// One try at a histogram.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Attempt {
    pub kind: Kind,
    /// The lattice has 2 to this power of points.
    pub level: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// A shared cell with half the usual points, for a histogram of up to [`DIM_PHOTONS`].
    Dim,
    Shared,
    Own,
    /// Under a learned prior: in a window of this [fineness](super::window::Learned::window), shared or not.
    Windowed(usize),
    OwnWindow,
}

/// The levels to add for an interval wider than 95%. Its ends lie where points are sparse, and an error estimate cannot
/// see the weight of points that are not there. In trials, twice the points serve a quarter of the tail.
fn levels_for_thin_tails(problem: &Problem) -> usize {
    // A little under 0.025, so that rounding does not count 95% as wider.
    (0.0249 / problem.tail()).log(4.0).ceil().max(0.0) as usize
}

/// The level of the lattice on which an image's pixels start: the least at which few need another attempt.
pub(crate) fn first_level(problem: &Problem) -> usize {
    let prior = &problem.model.prior;
    let level = match (prior.dimensions(), prior.free_lifetimes().len()) {
        (0..=2, 0) => 8,
        (0..=2, _) => 10,
        (3..=4, _) => 12,
        (dimensions, _) => 8 + dimensions,
    } + levels_for_thin_tails(problem);
    // A marginal's bins need many more points than its summaries do, and those of a pair more still.
    match problem.detail {
        Detail::Summaries => level,
        Detail::Marginals => (level + 2).max(12),
        Detail::Joint => 16,
    }
    .min(LAST_LEVEL)
}

/// Whether one late photon can decide if there is a long component: the prior rules out a background, and lets the
/// decay die away. Histograms that round alike then need not have like posteriors.
fn hangs_on_single_photons(model: &Model) -> bool {
    let prior = &model.prior;
    let has_arms = prior.has_short() && !prior.free_lifetimes().is_empty();
    has_arms
        && model.rates(&prior.corner()).iter().any(|&rate| rate + prior.f_background.high < 1e-3)
}

/// Those under the uniform prior.
pub(super) fn attempts(problem: &Problem) -> Vec<Attempt> {
    let first = first_level(problem);
    let attempt = |kind, level: usize| Attempt { kind, level: level.min(LAST_LEVEL) };
    let mut attempts = if problem.histograms <= FEW {
        // Their time is not noticed, so they get more points.
        vec![attempt(
            Kind::Own,
            (first + 1).max(((1 << 18) / problem.histograms.max(16)).ilog2() as usize),
        )]
    } else if hangs_on_single_photons(&problem.model) {
        vec![attempt(Kind::Own, first)]
    } else {
        let has_spare_points = problem.detail == Detail::Summaries
            && matches!(problem.model.prior.dimensions(), 3 | 4);
        let usual = [(Kind::Shared, first), (Kind::Shared, first + 2), (Kind::Own, first)];
        let all = has_spare_points.then_some((Kind::Dim, first - 1)).into_iter().chain(usual);
        all.map(|(kind, level)| attempt(kind, level)).collect()
    };
    while let Some(&last) = attempts.last().filter(|&&last| last != attempt(Kind::Own, LAST_LEVEL))
    {
        attempts.push(attempt(Kind::Own, last.level + 2));
    }
    attempts.dedup();
    attempts
}

/// Those under a learned prior. Its nuisances are nearly normal, so they need fewer points than free parameters do.
pub(super) fn windowed_attempts(problem: &Problem) -> Vec<Attempt> {
    let first = match problem.detail {
        Detail::Summaries => {
            9 + problem.model.prior.dimensions().div_ceil(2) + levels_for_thin_tails(problem)
        }
        _ => first_level(problem),
    };
    let levels = [first, first + 2, first + 4, LAST_LEVEL].into_iter().enumerate();
    let shared = levels.map(|(fineness, level)| Attempt {
        kind: Kind::Windowed(fineness),
        level: level.min(LAST_LEVEL),
    });
    shared.chain([Attempt { kind: Kind::OwnWindow, level: LAST_LEVEL }]).collect()
}
