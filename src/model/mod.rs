//! The model of a histogram: pure mathematics, no files.

pub(crate) mod irf;
pub(crate) mod linear;
mod prior;
mod template;

use std::ops::Range;

pub(crate) use prior::{Parameters, Prior, Quantity, SLOTS, Span};
pub(crate) use template::{Response, TimeBase, template};

/// Everything between the sample and the histogram.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Instrument {
    pub time: TimeBase,
    pub irf: Response,
    pub window: Range<usize>,
    /// The bins of the window that are not excluded.
    pub used: Vec<usize>,
    /// The efficiency of each used bin, scaled to sum to 1.
    pub efficiency: Vec<f64>,
}

/// One lifetime's template on the used bins.
#[derive(Clone, Debug)]
pub(crate) struct Component {
    /// The template normalised over the window, in units of the background's: its mean there is 1.
    pub shape: Vec<f64>,
    /// `Σ efficiency·shape`: the share of its photons that is counted, relative to the background's.
    pub detected: f64,
    /// The share of a whole period's photons that falls in the window.
    pub seen: f64,
}

impl Instrument {
    /// `efficiency` has one entry per bin of the record, 0 for an excluded bin.
    pub(crate) fn new(
        time: TimeBase,
        irf: Response,
        window: Range<usize>,
        efficiency: &[f64],
    ) -> Self {
        let used: Vec<usize> = window.clone().filter(|&bin| efficiency[bin] > 0.0).collect();
        let total: f64 = used.iter().map(|&bin| efficiency[bin]).sum();
        Self {
            time,
            irf,
            window,
            efficiency: used.iter().map(|&bin| efficiency[bin] / total).collect(),
            used,
        }
    }

    /// Whether every bin of the window has the same efficiency, so that all components are detected alike.
    pub(crate) fn is_even(&self) -> bool {
        self.efficiency.iter().all(|share| (share * self.window.len() as f64 - 1.0).abs() < 1e-9)
    }

    pub(crate) fn component(&self, tau_ns: f64) -> Component {
        let values = template(&self.time, &self.irf, tau_ns);
        let seen = values[self.window.clone()].iter().sum::<f64>().max(1e-280);
        let scale = self.window.len() as f64 / seen;
        let shape: Vec<f64> = self.used.iter().map(|&bin| values[bin] * scale).collect();
        Component { detected: linear::dot(&shape, &self.efficiency), shape, seen }
    }

    /// A histogram's counts in the used bins.
    pub(crate) fn select<T: Copy + Into<f64>>(&self, histogram: &[T]) -> Vec<f64> {
        self.used.iter().map(|&bin| histogram[bin].into()).collect()
    }

    pub(crate) fn photons<T: Copy + Into<f64>>(&self, histogram: &[T]) -> f64 {
        self.used.iter().map(|&bin| histogram[bin].into()).sum()
    }

    pub(crate) fn log_likelihood(&self, counts: &[f64], at: &Parameters) -> f64 {
        log_likelihood(
            counts,
            at,
            &self.component(at.tau_short_ns),
            &self.component(at.tau_long_ns),
        )
    }

    /// The probability of each used bin.
    pub(crate) fn probabilities(&self, at: &Parameters) -> Vec<f64> {
        let (short, long) = (self.component(at.tau_short_ns), self.component(at.tau_long_ns));
        let rates = relative_rates(at, &short, &long).zip(&self.efficiency);
        rates.map(|(rate, efficiency)| rate * efficiency).collect()
    }
}

/// `p_i / e_i` on the used bins.
pub(crate) fn relative_rates<'a>(
    at: &Parameters,
    short: &'a Component,
    long: &'a Component,
) -> impl Iterator<Item = f64> + use<'a> {
    let total = at.f_short * short.detected + at.f_long * long.detected + at.f_background;
    let [s, l, b] = [at.f_short, at.f_long, at.f_background].map(|fraction| fraction / total);
    (short.shape.iter().zip(&long.shape)).map(move |(short, long)| s * short + l * long + b)
}

/// `Σ h_i log(p_i / e_i)`: the log-likelihood, relative to that of pure background.
pub(crate) fn log_likelihood(
    counts: &[f64],
    at: &Parameters,
    short: &Component,
    long: &Component,
) -> f64 {
    (counts.iter().zip(relative_rates(at, short, long)))
        .filter(|(count, _)| **count > 0.0)
        .map(|(count, rate)| count * rate.max(f64::MIN_POSITIVE).ln())
        .sum()
}

/// An instrument and a prior: with a histogram, they define a posterior.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Model {
    pub instrument: Instrument,
    pub prior: Prior,
}
