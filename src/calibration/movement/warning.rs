//! An IRF that moves although the flags hold it still.

use super::local::Gauge;
use super::search::{self, Search};
use crate::calibration::decay::SHIFT;
use crate::calibration::estimates::Estimates;
use crate::calibration::extensions::Comparison;
use crate::calibration::parts::{Division, Parts};
use crate::model::{Prior, Quantity, Span};
use crate::notes::{Notes, rounded};
use crate::settings::shift::Along;

/// The log Bayes factor that a warning needs: odds of 3000 to 1.
const CLEARLY: f64 = 8.0;

/// A difference between the earliest part and the latest matters from this much in a fraction, or this share of
/// a lifetime. That is about 12 ps, with lifetimes of 0.5 and 2.5 ns in like amounts.
const MATTERS: f64 = 0.025;

/// The share of the signal that is left out at either end of the range of shifts.
const TRIMMED: f64 = 0.03;

/// What following the IRF would change.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub along: Along,
    /// The log Bayes factor of a movement against one shift.
    pub evidence: f64,
    /// From the earliest part to the latest.
    pub range_ns: f64,
    /// What the pooled decay's sample would read in those two.
    pub quantity: Quantity,
    pub values: [f64; 2],
}

impl Finding {
    fn matters(&self) -> bool {
        let [early, late] = self.values;
        let scale = if self.quantity.unit() == "ns" { early.min(late) } else { 1.0 };
        self.evidence > CLEARLY && (late - early).abs() > MATTERS * scale
    }

    /// Its row among the other models of the pooled decay.
    pub(crate) fn row(&self) -> Comparison {
        let ([early, late], along) = (self.values.map(|value| rounded(value, 3)), self.along);
        Comparison {
            model: format!(
                "a shift that changes by {:.0} ps over the {along}",
                1e3 * self.range_ns
            ),
            gain: self.evidence,
            chi_squared_per_bin: None,
            change: format!("{} from {early} to {late}, earliest to latest", self.quantity.name()),
            taken: false,
            flag: self.matters().then(|| format!("--irf-shift {along}")),
        }
    }

    pub(crate) fn warn(&self, notes: &mut Notes) {
        if self.matters() {
            let Self { along, quantity, .. } = self;
            let [early, late] = self.values.map(|value| rounded(value, 3));
            notes.warn(format!(
                "The IRF's shift changes by {} ps over the {along}. With one shift for all, the same sample reads {} = \
                 {early}{unit} where the IRF is earliest and {late}{unit} where it is latest. Give --irf-shift {along}.",
                rounded(1e3 * self.range_ns, 2),
                quantity.name(),
                unit = if quantity.unit() == "ns" { " ns" } else { "" },
            ));
        }
    }
}

/// The range of the shifts about their mean, without the faintest ends.
fn bulk(mut shifts: Vec<(f64, f64)>) -> Span {
    shifts.sort_by(|a, b| a.0.total_cmp(&b.0));
    let total: f64 = shifts.iter().map(|(_, weight)| weight).sum();
    let mean = shifts.iter().map(|(shift, weight)| shift * weight).sum::<f64>() / total;
    let end = |from_end: &mut dyn Iterator<Item = &(f64, f64)>| {
        let mut passed = 0.0;
        let mut inside = from_end.skip_while(|(_, weight)| {
            passed += weight;
            passed < TRIMMED * total
        });
        inside.next().map_or(0.0, |(shift, _)| shift - mean)
    };
    Span::new(end(&mut shifts.iter()), end(&mut shifts.iter().rev()))
}

/// Tries a movement along the frames and over the field. `prior` is the pixels'.
pub(crate) fn findings(
    estimates: &Estimates,
    prior: &Prior,
    (division, parts): (&Division, &Parts),
    threads: usize,
) -> Vec<Finding> {
    let mut tried = vec![Along::Frames, Along::Field];
    tried.retain(|&along| division.along.is_none() && search::is_worth_trying(parts, along));
    let gauge = tried.first().and_then(|_| Gauge::new(&estimates.placing, estimates.placed));
    let Some(gauge) = gauge else { return Vec::new() };
    let mut pixel = estimates.own.clone();
    pixel.model.prior = *prior;
    let telling = [Quantity::AShort, Quantity::Tau, Quantity::FBackground];
    let quantities = prior.quantities();
    let quantity = telling.into_iter().find(|quantity| quantities.contains(quantity));
    let finding = |along| {
        let search = Search::new((division, parts), along, &gauge, threads);
        let (course, evidence) = search.course()?;
        let (range, quantity) = (bulk(search.along_course(&course)), quantity?);
        let values = [range.low, range.high].map(|offset_ns| {
            // Photons that come late are to the fit as an IRF that is early.
            let mut start = estimates.used;
            start[SHIFT] -= offset_ns;
            pixel.value(quantity, &pixel.climb(start, &pixel.ranges(&start)))
        });
        Some(Finding { along, evidence, range_ns: range.length(), quantity, values })
    };
    tried.into_iter().filter_map(finding).collect()
}
