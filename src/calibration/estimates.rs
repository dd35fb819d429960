//! What the pooled decay has decided, and what else it would allow. `docs/calibration.md` derives it.

use super::Setup;
use super::decay::{
    COORDINATES, Decay, LIFETIMES, Ranges, SHIFT, State, Vector, WIDTH, factor, holding, widened,
    with_lifetimes,
};
use super::placement::Placement;
use crate::error::{Error, Result};
use crate::model::linear::dot;
use crate::model::{MAX_DECAYS, Model, Parameters, Prior, Response, Span};
use crate::settings::Flags;

/// The alternatives lie this many standard deviations from the best calibration: at the ends of a 95% interval.
pub(crate) const REACH: f64 = 1.96;

/// The pooled decay, with the coordinates that were estimated from it.
#[derive(Clone)]
pub(crate) struct Estimates {
    /// In the window, with the lifetimes free that were not given; and its fit, with the IRF that is used.
    pub(super) own: Decay,
    pub(super) used: Vector,
    /// The same as it placed the IRF, which may have taken more bins or another lifetime.
    pub(super) placing: Decay,
    pub(super) placed: Vector,
    /// The IRF's coordinates that were estimated, and the lifetimes that were not given.
    pub(super) of_irf: Vec<usize>,
    pub(super) unknown: Vec<usize>,
    /// For `--tau-covariance`: independent changes of the lifetimes by one standard deviation, in ns.
    given_errors: Vec<[f64; MAX_DECAYS]>,
}

/// A calibration that the pixels could have been given.
#[derive(Clone)]
pub(crate) struct Scenario {
    /// If the IRF moves, the one at its mean shift.
    pub irf: Response,
    pub prior: Prior,
}

/// The calibration that fits best, and for each independent error, the two that are [`REACH`] from it.
pub(crate) struct Alternatives {
    pub best: Scenario,
    pub pairs: Vec<[Scenario; 2]>,
}

/// The columns of the Cholesky factor of `--tau-covariance`.
pub(super) fn given_errors(flags: &Flags, prior: &Prior) -> Result<Vec<[f64; MAX_DECAYS]>> {
    let Some(given) = &flags.tau_covariance else { return Ok(Vec::new()) };
    let (decays, refuse) = (prior.decays(), |fault: String| Err(Error::Usage(fault)));
    if given.0.len() != decays * (decays + 1) / 2 {
        return refuse(format!(
            "--tau-covariance is the lower triangle of a matrix, row by row: give {} numbers for {decays} lifetimes",
            decays * (decays + 1) / 2
        ));
    }
    let mut columns = Vec::<[f64; MAX_DECAYS]>::new();
    for k in 0..decays {
        let entry = |j: usize| given.0[j * (j + 1) / 2 + k];
        let rest = |j: usize| entry(j) - columns.iter().map(|c| c[j] * c[k]).sum::<f64>();
        let is_certain = rest(k).abs() <= 1e-4 * entry(k);
        if !is_certain && rest(k) < 0.0 || entry(k) == 0.0 && (k..decays).any(|j| entry(j) != 0.0) {
            return refuse("--tau-covariance is not a covariance: a variance is negative, or a correlation is beyond 1".into());
        }
        if entry(k) > 0.0 && prior.lifetime(k).is_free() {
            return refuse("--tau-covariance is for lifetimes that are given as values; give those, and 0 for one that is free".into());
        }
        if !is_certain {
            let column = |j| if (k..decays).contains(&j) { rest(j) / rest(k).sqrt() } else { 0.0 };
            columns.push(std::array::from_fn(column));
        }
    }
    Ok(columns)
}

impl Setup {
    /// The pooled decay as it placed the IRF, and a start for its fit. `fit` has the components of the flags.
    pub(super) fn placing(&self, placement: &Placement<'_>, fit: &Parameters) -> (Decay, Vector) {
        let decay = self.decay(placement, placement.aligned.clone());
        let start = decay.coordinates(fit, placement.shift_ns);
        if placement.task.prior.decays() == self.prior.decays() {
            return (decay, start);
        }
        widened(&decay, start).unwrap_or((decay, start))
    }

    pub(super) fn decay(&self, placement: &Placement<'_>, window: std::ops::Range<usize>) -> Decay {
        let instrument = self.instrument(placement, window);
        Decay {
            counts: instrument.select(placement.task.pooled),
            model: Model { instrument, prior: self.prior },
            shape: placement.shape.clone(),
            spread: placement.task.spread.clone(),
            anchor: None,
        }
    }

    /// `fit` is near the peak of the pooled decay's posterior.
    pub(super) fn estimates(&self, placement: &Placement<'_>, fit: &Parameters) -> Estimates {
        let (task, (placing, placed)) = (&placement.task, self.placing(placement, fit));
        let own = self.decay(placement, task.window.clone());
        let where_true = |choices: [(usize, bool); 2]| {
            choices.into_iter().filter(|choice| choice.1).map(|choice| choice.0).collect()
        };
        let long = own.lifetimes().end - 1;
        Estimates {
            used: own.coordinates(fit, placement.shift_ns),
            of_irf: where_true([(SHIFT, task.shift_ns.is_none()), (WIDTH, task.fit_width)]),
            unknown: where_true([(LIFETIMES, self.unknown[0]), (long, self.unknown[1])]),
            given_errors: self.given_errors.clone(),
            own,
            placing,
            placed,
        }
    }
}

/// The points on either side of `peak` at which the profile likelihood of coordinate `j` has fallen by
/// `REACH²/2`, or its range ends. The other free coordinates are at their best there.
fn profile_ends(decay: &Decay, peak: &State, ranges: &Ranges, j: usize) -> [Vector; 2] {
    let (_, information) = decay.derivatives(peak, ranges);
    let unit = factor(&information, &[true; COORDINATES])
        .forward(std::array::from_fn(|k| f64::from(k == j)));
    let (sd, stride) = (dot(&unit, &unit).sqrt(), decay.strides()[j]);
    [-1.0, 1.0].map(|sign| {
        let room = (ranges[j].clamp(sign * f64::MAX) - peak.at[j]).abs();
        let mut distance = if sd > 0.0 { (REACH * sd).min(stride) } else { stride };
        // The end lies between these distances, and `inside` is the point at the first.
        let (mut bracket, mut inside) = (Span::new(0.0, f64::INFINITY), peak.at);
        for _ in 0..16 {
            distance = distance.min(room);
            let mut start = inside;
            start[j] = peak.at[j] + sign * distance;
            let state = decay.climb(start, &holding(*ranges, &start, [j]));
            // The share of the reach that has been gone. For a normal likelihood it is linear in the distance.
            let gone = (2.0 * (peak.log_likelihood - state.log_likelihood)).max(0.0).sqrt() / REACH;
            if (gone - 1.0).abs() < 0.015 || (gone < 1.0 && distance == room) {
                return state.at;
            }
            match gone < 1.0 {
                true => (bracket.low, inside) = (distance, state.at),
                false => bracket.high = distance,
            }
            distance /= gone.max(0.3);
            if !(bracket.low..bracket.high).contains(&distance) || gone > 10.0 {
                distance = bracket.at(0.5);
            }
        }
        inside
    })
}

impl Estimates {
    /// Whether the IRF was placed with the model and the bins of the fit.
    pub(super) fn is_placed_by_own(&self) -> bool {
        self.own.model == self.placing.model
    }

    /// The ranges of a decay's coordinates, with those of the IRF free that were estimated.
    pub(super) fn ranges_with_irf(&self, decay: &Decay, at: &Vector) -> Ranges {
        let mut ranges = decay.ranges(at);
        for &j in &self.of_irf {
            let reach = if j == SHIFT { decay.model.instrument.time.period_ns / 2.0 } else { 2.0 };
            ranges[j] = Span::new(at[j] - reach, at[j] + reach);
        }
        ranges
    }

    /// The best fit in the window with the IRF of `placed`, from `start`.
    fn with_irf_of(&self, placed: &Vector, mut start: Vector) -> State {
        start[WIDTH..].copy_from_slice(&placed[WIDTH..]);
        self.own.climb(start, &self.own.ranges(&start))
    }

    /// The point with given lifetimes moved by so many ns, and the IRF following them.
    fn with_error(&self, mut at: Vector, error_ns: [f64; MAX_DECAYS]) -> Vector {
        for j in self.own.lifetimes() {
            // On a log scale a lifetime stays positive.
            at[j] += (error_ns[j - LIFETIMES] / at[j].exp()).clamp(-2.0, 2.0);
        }
        if !self.is_placed_by_own() {
            return at;
        }
        let given = self.own.lifetimes().filter(|&j| !self.own.ranges(&at)[j].is_free());
        self.own.climb(at, &holding(self.ranges_with_irf(&self.own, &at), &at, given)).at
    }

    /// `prior` is the pixels'. `None` if nothing that they take as known is in doubt.
    ///
    /// The errors are made independent by taking the coordinates in turn: each moves along its profile likelihood,
    /// with the earlier ones held and the later ones following. For a normal likelihood these are the columns of
    /// the covariance's Cholesky factor. For another they follow its ridge and stop at its ranges.
    pub(crate) fn alternatives(&self, prior: &Prior) -> Option<Alternatives> {
        let fixed = Vec::from_iter(
            self.own.lifetimes().filter(|j| !prior.lifetime(j - LIFETIMES).is_free()),
        );
        let estimated = Vec::from_iter(self.unknown.iter().copied().filter(|j| fixed.contains(j)));
        if self.of_irf.is_empty() && estimated.is_empty() && self.given_errors.is_empty() {
            return None;
        }
        let mut ranges = self.ranges_with_irf(&self.placing, &self.placed);
        let placed = self.placing.climb(self.placed, &ranges);
        let start = |placed: &Vector| if self.is_placed_by_own() { *placed } else { self.used };
        let best = self.with_irf_of(&placed.at, start(&placed.at));

        let mut pairs = Vec::new();
        for error_ns in &self.given_errors {
            pairs.push(
                [-REACH, REACH]
                    .map(|reach| self.with_error(best.at, error_ns.map(|ns| reach * ns))),
            );
        }
        for &j in &self.of_irf {
            let ends = profile_ends(&self.placing, &placed, &ranges, j);
            pairs.push(ends.map(|end| self.with_irf_of(&end, start(&end)).at));
            ranges = holding(ranges, &placed.at, [j]);
        }
        let mut ranges = self.own.ranges(&best.at);
        for &j in &estimated {
            pairs.push(profile_ends(&self.own, &best, &ranges, j));
            ranges = holding(ranges, &best.at, [j]);
        }
        let scenario = |at: Vector| Scenario {
            irf: self.own.response(&at),
            prior: with_lifetimes(&self.own.model.prior, &at, &fixed).unwrap_or(*prior),
        };
        let pairs = pairs.into_iter().map(|pair| pair.map(scenario)).collect();
        Some(Alternatives { best: scenario(best.at), pairs })
    }
}
