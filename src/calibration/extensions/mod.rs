//! What the model lacks: scatter, pile-up and a further lifetime are tried on the pooled decay.
//!
//! Each of the three can stand in for part of another, so this is a forward selection. The one that gains most is
//! added if it gains clearly, and the others are then tried on top of it. Only those that are added are warned of.

mod trial;

use serde::Serialize;

use self::trial::{Extension, Trial};
use super::estimates::Estimates;
use super::input::Input;
use super::survey::Survey;
use crate::model::{Prior, Quantity};
use crate::notes::{Notes, rounded};

/// The log-likelihood that an extension must gain, in units of the χ² per bin that is left. Two parameters gain as
/// much by chance in 6 cases of a million.
const CLEARLY: f64 = 12.0;

/// It must also remove this share of the misfit. With many photons, any parameter removes a little of any fault.
const LEAST_SHARE: f64 = 0.2;

/// The log-likelihood by which a further lifetime must beat the other extensions. A very short one fits scattered
/// light as well as scatter does, and better by this much in 1 case of 400.
const HANDICAP: f64 = 4.0;

/// Models that differ by less than this in log-likelihood fit alike: two standard deviations of one parameter.
const ALIKE: f64 = 2.0;

/// A change matters from this much in a fraction, or this share of a lifetime.
const MATTERS: f64 = 0.025;

/// A rate that the file states is warned of from this many photons a pulse. That shortens a lifetime by about 2%.
const HIGH_RATE: f64 = 0.02;

/// What is known besides the pooled decay's model.
pub(super) struct Circumstances<'a> {
    /// The whole record.
    pooled: &'a [f64],
    rate: Rate,
    /// Whether each of several pixels has lifetimes of its own. Their sum then has any number of lifetimes.
    lifetimes_vary: bool,
}

impl<'a> Circumstances<'a> {
    /// `prior` is the pixels'.
    pub(super) fn new(input: &Input, survey: &'a Survey, prior: &Prior) -> Self {
        let rate = match (&input.timing.pile_up, &input.timing.pulses) {
            (Some(_), _) => Rate::Modelled,
            (None, Some(_)) => Rate::Stated(survey.rate()),
            (None, None) => Rate::Unknown,
        };
        Self {
            pooled: &survey.pooled,
            rate,
            lifetimes_vary: survey.pixels > 1 && !prior.free_lifetimes().is_empty(),
        }
    }
}

/// What is known of pile-up.
#[derive(Clone, Copy, PartialEq)]
enum Rate {
    Unknown,
    /// The photons a pulse, from the file's timing.
    Stated(f64),
    /// The model has it already.
    Modelled,
}

/// A row of the comparison, as a result stores it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Comparison {
    pub model: String,
    /// In log-likelihood, over the last row before it that was `taken`. For a moving IRF, the log Bayes factor.
    pub gain: f64,
    pub chi_squared_per_bin: Option<f64>,
    /// What the answer would be, in words.
    pub change: String,
    pub taken: bool,
    /// What a warning asks for.
    pub flag: Option<String>,
}

fn is_clearly_better(after: &Trial, before: &Trial) -> bool {
    let gain = after.log_likelihood() - before.log_likelihood();
    gain > CLEARLY * after.chi_squared_per_bin().max(1.0) && gain > LEAST_SHARE * before.misfit()
}

/// How the telling quantities change, in words, and whether that matters.
fn change(before: &Trial, after: &Trial) -> (String, bool) {
    // The split between two lifetimes that are all but equal means nothing.
    let is_split = |trial: &Trial| trial.value(Quantity::FretEfficiency).is_some_and(|e| e > 0.15);
    let (mut words, mut matters) = (Vec::new(), false);
    for quantity in [Quantity::Tau, Quantity::TauMean, Quantity::AShort] {
        let Some((from, to)) = before.value(quantity).zip(after.value(quantity)) else { continue };
        let name = quantity.name();
        if quantity.unit() == "ns" {
            words.push(format!("{name} from {} to {} ns", rounded(from, 4), rounded(to, 4)));
            matters |= (to - from).abs() > MATTERS * from;
        } else if is_split(before) && is_split(after) {
            words.push(format!("{name} from {from:.3} to {to:.3}"));
            matters |= (to - from).abs() > MATTERS;
        }
    }
    (words.join(" and "), matters)
}

fn list(lifetimes_ns: &[f64]) -> String {
    Vec::from_iter(lifetimes_ns.iter().map(|&tau| rounded(tau, 3))).join(", ")
}

impl Extension {
    fn describe(self, fit: &Trial) -> String {
        match self {
            Self::Scatter => {
                let share = fit.value(Quantity::FScatter).unwrap_or(0.0);
                format!("scattered light, {:.1}% of the photons", 100.0 * share)
            }
            Self::PileUp(rate) => format!("pile-up at {} photons a pulse", rounded(rate, 2)),
            Self::Lifetime => {
                let number = if fit.prior().decays() == 2 { "two" } else { "three" };
                format!("{number} lifetimes, {} ns", list(&fit.lifetimes_ns()))
            }
        }
    }

    /// The flag that adds it, and what goes with that.
    fn remedy(self, fit: &Trial) -> (&'static str, String) {
        match self {
            Self::Scatter => ("--scatter", String::new()),
            Self::PileUp(_) => {
                ("--pile-up", ", with the count rate as --pulses or --photons-per-pulse".into())
            }
            Self::Lifetime => (
                "--tau-middle",
                format!(
                    " {}; or ranges for the two lifetimes, if they vary over the sample",
                    rounded(fit.lifetimes_ns()[1], 3)
                ),
            ),
        }
    }
}

/// The selection so far.
struct Selection<'a> {
    circumstances: Circumstances<'a>,
    current: Trial,
    rows: Vec<Comparison>,
}

impl Selection<'_> {
    /// Every extension that `from` has room for, the most promising first.
    fn candidates(&self, from: &Trial) -> Vec<(Extension, Trial)> {
        let Circumstances { pooled, rate, .. } = self.circumstances;
        let piled = (rate == Rate::Unknown).then(|| from.with_best_pile_up(pooled)).flatten();
        let candidates = [
            from.with_scatter().map(|fit| (Extension::Scatter, fit)),
            piled.map(|(rate, fit)| (Extension::PileUp(rate), fit)),
            from.with_lifetime().map(|fit| (Extension::Lifetime, fit)),
        ];
        // Each contains the model that it extends, so one that fits worse has lost its way.
        let has_arrived =
            |(_, fit): &(Extension, Trial)| fit.log_likelihood() > from.log_likelihood() - ALIKE;
        let mut candidates = Vec::from_iter(candidates.into_iter().flatten().filter(has_arrived));
        let cost = |(extension, fit): &(Extension, Trial)| {
            HANDICAP * f64::from(*extension == Extension::Lifetime) - fit.log_likelihood()
        };
        candidates.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        candidates
    }

    /// Adds a row, which has not been taken yet.
    fn compare(&mut self, model: String, fit: &Trial) -> &mut Comparison {
        self.rows.push(Comparison {
            model,
            gain: fit.log_likelihood() - self.current.log_likelihood(),
            chi_squared_per_bin: Some(fit.chi_squared_per_bin()),
            change: change(&self.current, fit).0,
            taken: false,
            flag: None,
        });
        let last = self.rows.len() - 1;
        &mut self.rows[last]
    }

    /// A high rate is warned of whatever the fit: two lifetimes can mimic pile-up all but perfectly.
    fn try_stated_rate(&mut self, rate: f64, notes: &mut Notes) {
        let fit = self.current.with_pile_up(self.circumstances.pooled, rate.min(0.99));
        let is_refuted = is_clearly_better(&self.current, &fit);
        let row = self.compare(
            format!("{}, as the file states", Extension::PileUp(rate).describe(&fit)),
            &fit,
        );
        row.taken = !is_refuted;
        if rate >= HIGH_RATE {
            row.flag = Some("--pile-up".into());
            let (rate, change) = (rounded(rate, 2), &row.change);
            notes.warn(if is_refuted {
                format!(
                    "The count rate is {rate} photons a pulse, at which pile-up distorts a decay. This one does not look as if \
                     only the first photon of each period were kept, which would move {change}. Give --pile-up with the detector's --dead-time."
                )
            } else {
                format!(
                    "The count rate is {rate} photons a pulse, at which pile-up distorts a decay. Allowing for it moves \
                     {change}. Give --pile-up, and the detector's --dead-time if you know it."
                )
            });
        }
        if !is_refuted {
            self.current = fit;
        }
    }

    /// Any extension makes up for part of a lifetime or a shift that was given wrongly. So those are freed first,
    /// unless an extension alone does better than that, and about as well as both together.
    /// It gives the candidates for the model that it leaves.
    fn release(&mut self) -> Vec<(Extension, Trial)> {
        let own = self.candidates(&self.current);
        let Some(free) = self
            .current
            .released()
            .filter(|free| free.log_likelihood() > self.current.log_likelihood() + ALIKE)
        else {
            return own;
        };
        let theirs = self.candidates(&free);
        let best = |candidates: &[(Extension, Trial)]| {
            candidates.first().map_or(f64::MIN, |(_, fit)| fit.log_likelihood())
        };
        let to_beat = (free.log_likelihood() + ALIKE).max(best(&theirs) - 3.0 * ALIKE);
        if best(&own) > to_beat {
            return own;
        }
        self.compare(
            format!("the shift and the lifetimes free, {} ns", list(&free.lifetimes_ns())),
            &free,
        )
        .taken = true;
        self.current = free;
        theirs
    }

    /// Adds the first of the candidates if it is clearly better, and says whether it did.
    fn step(
        &mut self,
        mut candidates: Vec<(Extension, Trial)>,
        may_add_lifetime: bool,
        notes: &mut Notes,
    ) -> bool {
        // The best comes last in the table, so that each row follows the one that it is compared with.
        for (extension, fit) in candidates.iter().rev() {
            self.compare(extension.describe(fit), fit);
        }
        candidates.truncate(1);
        let Some((extension, fit)) =
            candidates.pop().filter(|(_, fit)| is_clearly_better(fit, &self.current))
        else {
            return false;
        };
        let (before, last) = (self.current.chi_squared_per_bin(), self.rows.len() - 1);
        let row = &mut self.rows[last];
        row.taken = true;
        if change(&self.current, &fit).1 && (may_add_lifetime || extension != Extension::Lifetime) {
            let (flag, more) = extension.remedy(&fit);
            row.flag = Some(flag.into());
            notes.warn(format!(
                "The pooled decay fits clearly better with {}: the log-likelihood gains {:.0}, and χ² per bin goes from \
                 {before:.2} to {:.2}. That moves {}. Give {flag}{more}.",
                row.model, row.gain, fit.chi_squared_per_bin(), row.change
            ));
        }
        if let Extension::PileUp(_) = extension {
            self.circumstances.rate = Rate::Modelled;
        }
        self.current = fit;
        true
    }
}

/// Warns of what the model lacks, and gives the comparison.
pub(super) fn diagnose(
    estimates: &Estimates,
    circumstances: Circumstances<'_>,
    notes: &mut Notes,
) -> Vec<Comparison> {
    let fit = Trial::new(estimates.own.clone(), estimates.used, estimates.of_irf.clone());
    // Whoever asks for one lifetime, or lets two vary, expects the pooled decay to have more.
    let may_add_lifetime = fit.prior().has_short() && !circumstances.lifetimes_vary;
    let mut selection = Selection { circumstances, current: fit.clone(), rows: Vec::new() };
    let first = selection.compare("as fitted".into(), &fit);
    (first.taken, first.change) = (true, String::new());
    if let Rate::Stated(rate) = selection.circumstances.rate {
        selection.try_stated_rate(rate, notes);
    }
    let mut candidates = selection.release();
    while selection.step(candidates, may_add_lifetime, notes) {
        candidates = selection.candidates(&selection.current);
    }
    selection.rows
}
