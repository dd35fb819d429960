//! The model of a histogram: pure mathematics, no files.

mod donor;
pub(crate) mod irf;
pub(crate) mod linear;
pub(crate) mod phasor;
mod pile_up;
pub(crate) mod population;
mod prior;
mod quantity;
mod template;

use std::borrow::Cow;
use std::ops::Range;

pub(crate) use donor::{Donor, State};
pub(crate) use pile_up::{Load, PileUp};
pub(crate) use prior::{Component, MAX_COMPONENTS, MAX_DECAYS, Parameters, Prior, Span};
pub(crate) use quantity::Point;
pub use quantity::Quantity;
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
    pub controls: Controls,
    /// If there is any, each histogram has [an efficiency of its own](Self::with_live).
    pub pile_up: Option<PileUp>,
}

/// What control samples say of the components.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Controls {
    /// The shape of [`Component::BackgroundDecay`] on the whole record, on any scale.
    pub background_decay: Option<Vec<f64>>,
    /// If there is one, every [`Component::Decay`] is this donor, quenched to the mean lifetime.
    pub donor: Option<Donor>,
}

impl Controls {
    /// A component's photons in each bin of the record. `tau_ns` matters to a decay only.
    pub(crate) fn curve(
        &self,
        time: &TimeBase,
        irf: &Response,
        component: Component,
        tau_ns: f64,
    ) -> Vec<f64> {
        match (component, &self.donor) {
            (Component::Decay(_), None) => template(time, irf, tau_ns),
            (Component::Decay(_), Some(donor)) => {
                let mut sum = vec![0.0; time.bins];
                for (tau_ns, share) in donor.quenched(tau_ns) {
                    let state = template(time, irf, tau_ns);
                    sum.iter_mut().zip(state).for_each(|(sum, value)| *sum += share * value);
                }
                sum
            }
            (Component::Scatter, _) => irf::on_record(time, irf),
            (Component::BackgroundDecay, _) => self
                .background_decay
                .clone()
                .expect("a prior has this component only with its curve"),
            (Component::Flat, _) => vec![1.0; time.bins],
        }
    }
}

/// One component's template on the used bins.
#[derive(Clone, Debug)]
pub(crate) struct Template {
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
            controls: Controls::default(),
            pile_up: None,
        }
    }

    /// As one histogram sees it, whose detector was live for these shares of each bin of the record.
    pub(crate) fn with_live(&self, live: &[f64]) -> Self {
        let mut efficiency =
            Vec::from_iter(self.used.iter().zip(&self.efficiency).map(|(&bin, e)| e * live[bin]));
        let total: f64 = efficiency.iter().sum();
        efficiency.iter_mut().for_each(|e| *e /= total);
        Self { efficiency, pile_up: None, ..self.clone() }
    }

    /// `tau_ns` matters to a decay only.
    pub(crate) fn template(&self, component: Component, tau_ns: f64) -> Template {
        let values = self.controls.curve(&self.time, &self.irf, component, tau_ns);
        let seen = values[self.window.clone()].iter().sum::<f64>().max(1e-280);
        let scale = self.window.len() as f64 / seen;
        let shape: Vec<f64> = self.used.iter().map(|&bin| values[bin] * scale).collect();
        Template { detected: linear::dot(&shape, &self.efficiency), shape, seen }
    }

    pub(crate) fn decay(&self, tau_ns: f64) -> Template {
        self.template(Component::Decay(Span::fixed(tau_ns)), tau_ns)
    }

    pub(crate) fn with_irf(&self, irf: Response) -> Self {
        Self { irf, ..self.clone() }
    }

    /// A histogram's counts in the used bins.
    pub(crate) fn select<T: Copy + Into<f64>>(&self, histogram: &[T]) -> Vec<f64> {
        self.used.iter().map(|&bin| histogram[bin].into()).collect()
    }

    pub(crate) fn photons<T: Copy + Into<f64>>(&self, histogram: &[T]) -> f64 {
        self.used.iter().map(|&bin| histogram[bin].into()).sum()
    }
}

impl Template {
    /// A decay's amplitude for each of its photons in the window, `1/(τ·seen)`.
    pub(crate) fn amplitude(&self, tau_ns: f64) -> f64 {
        (tau_ns * self.seen).recip()
    }
}

/// `p_i / e_i` on the used bins, given each component's fraction and template.
pub(crate) fn relative_rates(fractions: &[f64], templates: &[&Template]) -> Vec<f64> {
    let parts = || fractions.iter().zip(templates);
    let total: f64 = parts().map(|(fraction, template)| fraction * template.detected).sum();
    let mut rates = vec![0.0; templates[0].shape.len()];
    for (fraction, template) in parts() {
        let scale = fraction / total;
        rates.iter_mut().zip(&template.shape).for_each(|(rate, shape)| *rate += scale * shape);
    }
    rates
}

/// `Σ h_i log(p_i / e_i)`: the log-likelihood, relative to that of pure background.
pub(crate) fn log_likelihood(counts: &[f64], rates: &[f64]) -> f64 {
    (counts.iter().zip(rates))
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

impl Model {
    /// As one histogram sees it, given its live shares if there is pile-up.
    pub(crate) fn seen_by(&self, live: Option<&[f64]>) -> Cow<'_, Self> {
        live.map_or(Cow::Borrowed(self), |live| {
            Cow::Owned(Self { instrument: self.instrument.with_live(live), prior: self.prior })
        })
    }

    /// The most amplitude that a short photon can stand for, over a long one's. If that is large, as when the window
    /// starts late, `a_short` goes from 0 to 1 within a sliver of the simplex, which can hold most of its variance.
    pub(crate) fn steepness(&self) -> f64 {
        let amplitude = |tau_ns| self.instrument.decay(tau_ns).amplitude(tau_ns);
        if self.prior.has_short() {
            amplitude(self.prior.short().low) / amplitude(self.prior.long().high)
        } else {
            1.0
        }
    }

    /// One for each component.
    pub(crate) fn templates(&self, at: &Parameters) -> Vec<Template> {
        let lifetimes = at.tau_ns.into_iter().chain(std::iter::repeat(0.0));
        (self.prior.components().iter().zip(lifetimes))
            .map(|(&component, tau_ns)| self.instrument.template(component, tau_ns))
            .collect()
    }

    /// `p_i / e_i` on the used bins.
    pub(crate) fn rates(&self, at: &Parameters) -> Vec<f64> {
        relative_rates(&at.fractions, &Vec::from_iter(&self.templates(at)))
    }

    /// The probability of each used bin.
    pub(crate) fn probabilities(&self, at: &Parameters) -> Vec<f64> {
        self.rates(at).iter().zip(&self.instrument.efficiency).map(|(rate, e)| rate * e).collect()
    }

    pub(crate) fn log_likelihood(&self, counts: &[f64], at: &Parameters) -> f64 {
        log_likelihood(counts, &self.rates(at))
    }
}
