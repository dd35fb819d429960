//! One model of the pooled decay at its best fit, and the models that have one thing more.

use crate::calibration::decay::{Decay, LIFETIMES, SHIFT, State, Vector, WIDTH};
use crate::calibration::diagnosis::chi_squared_per_bin;
use crate::calibration::measurable;
use crate::model::{Component, Load, PileUp, Prior, Quantity, Span};

/// What a model can be given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Extension {
    Scatter,
    /// Of the first photon in each period, at this many photons a pulse.
    PileUp(f64),
    Lifetime,
}

/// A component starts with at least this weight, beside the others' sum of about 1.
const FIRST_WEIGHT: f64 = 0.03;

/// The log-likelihood is nearly a parabola in the rate of pile-up. It is taken at 0 and at once and twice this.
const PROBE_RATE: f64 = 0.05;
const HIGHEST_RATE: f64 = 0.6;

/// A climb starts with lifetimes at least this far apart in their logs. Two that are all but equal would hold it fast.
const FIRST_GAP: f64 = 0.1;

/// `at` with the shorter lifetimes lowered until they are apart, as far as their ranges allow.
fn parted(prior: &Prior, mut at: Vector) -> Vector {
    for k in (0..prior.decays() - 1).rev() {
        let j = LIFETIMES + k;
        at[j] = prior.lifetime(k).ln().clamp(at[j].min(at[j + 1] - FIRST_GAP));
    }
    at
}

#[derive(Clone)]
pub(super) struct Trial {
    decay: Decay,
    state: State,
    /// Those of the IRF's coordinates that are fitted.
    of_irf: Vec<usize>,
}

impl Trial {
    /// Climbs from `start`.
    pub(super) fn new(decay: Decay, start: Vector, of_irf: Vec<usize>) -> Self {
        let start = parted(&decay.model.prior, start);
        let mut trial = Self { state: decay.state(start), decay, of_irf };
        // A window that misses the rise says nothing of the IRF.
        if !trial.sees_the_pulse() {
            trial.of_irf.clear();
        }
        let mut ranges = trial.decay.ranges(&start);
        for &j in &trial.of_irf {
            let reach = if j == WIDTH { 1.0 } else { 4.0 * trial.decay.pulse_ns() };
            ranges[j] = Span::new(start[j] - reach, start[j] + reach);
        }
        trial.state = trial.decay.climb(start, &ranges);
        trial
    }

    fn sees_the_pulse(&self) -> bool {
        self.decay.model.instrument.template(Component::Scatter, 0.0).seen > 0.9
    }

    pub(super) fn prior(&self) -> &Prior {
        &self.decay.model.prior
    }

    pub(super) fn log_likelihood(&self) -> f64 {
        self.state.log_likelihood
    }

    pub(super) fn chi_squared_per_bin(&self) -> f64 {
        chi_squared_per_bin(&self.decay.counts, &self.state.means)
    }

    /// The log-likelihood that a perfect model would gain beyond what noise gives it.
    pub(super) fn misfit(&self) -> f64 {
        (self.chi_squared_per_bin() - 1.0) * self.decay.counts.len() as f64 / 2.0
    }

    pub(super) fn value(&self, quantity: Quantity) -> Option<f64> {
        quantity.exists(self.prior()).then(|| self.decay.value(quantity, &self.state))
    }

    pub(super) fn lifetimes_ns(&self) -> Vec<f64> {
        self.decay.lifetimes().map(|j| self.state.at[j].exp()).collect()
    }

    /// No component starts absent. To first order scatter is an earlier IRF, so no scatter is a saddle point.
    fn with_prior(&self, prior: Prior, mut start: Vector) -> Self {
        start[..prior.background()]
            .iter_mut()
            .for_each(|weight| *weight = weight.max(FIRST_WEIGHT));
        let mut decay = self.decay.clone();
        decay.model.prior = prior;
        Self::new(decay, start, self.of_irf.clone())
    }

    /// The coordinates with one more component, which is the `k`-th and has no weight yet.
    fn with_component(&self, k: usize) -> Vector {
        let mut at = self.state.at;
        at[k..LIFETIMES].rotate_right(1);
        at[k] = 0.0;
        at
    }

    /// With all free that flags have fixed or limited but a donor; `None` if that is nothing.
    pub(super) fn released(&self) -> Option<Self> {
        let (own, any) = (self.prior(), measurable(&self.decay.model.instrument.time));
        let range = |k: usize| match own.lifetime(k) {
            donor if own.has_donor && k + 1 == own.decays() => donor,
            given => Span::new(any.low.min(given.low), any.high.max(given.high)),
        };
        let mut prior = own.with_lifetimes(&Vec::from_iter((0..own.decays()).map(range)))?;
        prior.f_background = Span::UNIT;
        let mut free = self.clone();
        if !free.of_irf.contains(&SHIFT) && self.sees_the_pulse() {
            free.of_irf.push(SHIFT);
        }
        (prior != *own || free.of_irf != self.of_irf).then(|| free.with_prior(prior, self.state.at))
    }

    pub(super) fn with_scatter(&self) -> Option<Self> {
        let own = self.prior();
        let prior = own.with_shape(Component::Scatter)?;
        (self.sees_the_pulse() && !own.shapes().contains(&Component::Scatter))
            .then(|| self.with_prior(prior, self.with_component(own.background())))
    }

    /// The new lifetime starts below the others, between them and above, wherever their ranges allow that.
    pub(super) fn with_lifetime(&self) -> Option<Self> {
        let (own, any) = (self.prior(), measurable(&self.decay.model.instrument.time));
        let prior = match own.decays() {
            1 => own.with_lifetimes(&[any, any])?,
            2 => own.with_lifetimes(&[own.short(), any, own.long()])?,
            _ => return None,
        };
        let from = |k: usize| {
            let mut taus = self.lifetimes_ns();
            let new = match (k.checked_sub(1).map(|below| taus[below]), taus.get(k)) {
                (Some(below), Some(above)) => (below * above).sqrt(),
                (Some(below), None) => 2.0 * below,
                (None, above) => above? / 3.0,
            };
            taus.insert(k, new);
            let mut start = self.with_component(k);
            for (j, tau) in taus.into_iter().enumerate() {
                start[LIFETIMES + j] = prior.lifetime(j).clamp(tau).ln();
            }
            let start = parted(&prior, start);
            let are_apart =
                start[LIFETIMES..][..prior.decays()].is_sorted_by(|a, b| a + FIRST_GAP / 2.0 < *b);
            are_apart.then(|| self.with_prior(prior, start))
        };
        (0..=own.decays())
            .filter_map(from)
            .max_by(|a, b| a.log_likelihood().total_cmp(&b.log_likelihood()))
    }

    /// `pooled` is the whole record.
    pub(super) fn with_pile_up(&self, pooled: &[f64], rate: f64) -> Self {
        let (mut decay, time) = (self.decay.clone(), &self.decay.model.instrument.time);
        let pile_up = PileUp {
            period_bins: time.period_ns / time.bin_width_ns,
            dead_bins: None,
            load: Load::Rate(rate),
        };
        decay.model.instrument = decay.model.instrument.with_live(&pile_up.live(pooled).0);
        Self::new(decay, self.state.at, self.of_irf.clone())
    }

    /// With the rate of pile-up that fits best, and that rate. `None` if it is zero.
    pub(super) fn with_best_pile_up(&self, pooled: &[f64]) -> Option<(f64, Self)> {
        let gain = |steps: f64| {
            self.with_pile_up(pooled, steps * PROBE_RATE).log_likelihood() - self.log_likelihood()
        };
        let (once, twice) = (gain(1.0), gain(2.0));
        let (slope, bend) = (2.0 * once - twice / 2.0, 2.0 * once - twice);
        let rate = (PROBE_RATE * slope / bend.max(1e-9)).min(HIGHEST_RATE);
        (rate > 0.0).then(|| (rate, self.with_pile_up(pooled, rate)))
    }
}
