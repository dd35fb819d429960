//! When the photons of one pixel reach the detector. Times are in bins.

use rand::{Rng, RngExt};
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, Exp1};

use super::Simulation;
use crate::model::{Component, Parameters};

pub(super) struct Light<'a> {
    simulation: &'a Simulation,
    /// The lifetimes of each decay's states, with their shares of its photons.
    decays: Vec<Vec<(f64, f64)>>,
    period: f64,
    /// How much later the pulse comes here than in the middle of the image.
    delay: f64,
}

/// The index of the share in which a number between 0 and 1 falls. The last takes what is left.
fn pick(shares: impl ExactSizeIterator<Item = f64>, uniform: f64) -> usize {
    let (last, mut sum) = (shares.len() - 1, 0.0);
    let mut sums = shares.map(|share| {
        sum += share;
        sum
    });
    sums.position(|sum| uniform < sum).unwrap_or(last)
}

impl<'a> Light<'a> {
    pub(super) fn new(simulation: &'a Simulation, truth: &Parameters, delay: f64) -> Self {
        let (time, donor) = (&simulation.instrument.time, &simulation.instrument.controls.donor);
        let states = |&tau_ns: &f64| {
            let states = donor.as_ref().map_or(vec![(tau_ns, 1.0)], |donor| donor.quenched(tau_ns));
            states.into_iter().map(|(tau_ns, share)| (tau_ns / time.bin_width_ns, share)).collect()
        };
        let decays = truth.tau_ns[..simulation.prior.decays()].iter().map(states).collect();
        Self { simulation, decays, period: time.period_ns / time.bin_width_ns, delay }
    }

    /// A component, drawn by these shares.
    pub(super) fn component(&self, shares: &[f64], rng: &mut impl Rng) -> usize {
        pick(shares[..self.simulation.prior.components().len()].iter().copied(), rng.random())
    }

    /// The components' shares of a whole period's photons, where the truth has those of the record's.
    pub(super) fn in_whole_period(&self, truth: &Parameters) -> Vec<f64> {
        let Simulation { instrument, prior, .. } = self.simulation;
        let seen = |k: usize| match prior.components()[k] {
            Component::Flat => (instrument.time.bins as f64 / self.period).min(1.0),
            Component::BackgroundDecay => 1.0,
            other => instrument.template(other, truth.tau_ns.get(k).copied().unwrap_or(0.0)).seen,
        };
        let photons =
            Vec::from_iter((0..=prior.background()).map(|k| truth.fractions[k] / seen(k)));
        photons.iter().map(|own| own / photons.iter().sum::<f64>()).collect()
    }

    fn measured(&self) -> &WeightedAliasIndex<f64> {
        self.simulation.background_decay.as_ref().expect("the component comes with its curve")
    }

    /// The time from the latest pulse to a photon of component `k`.
    pub(super) fn arrival(&self, k: usize, rng: &mut impl Rng) -> f64 {
        let arrival = match self.simulation.prior.components()[k] {
            Component::Decay(_) => {
                let tau = match &self.decays[k][..] {
                    [(tau, _)] => *tau,
                    states => states[pick(states.iter().map(|state| state.1), rng.random())].0,
                };
                self.simulation.pulse.draw(rng) + self.delay + tau * rng.sample::<f64, _>(Exp1)
            }
            Component::Scatter => self.simulation.pulse.draw(rng) + self.delay,
            Component::BackgroundDecay => self.measured().sample(rng) as f64 + rng.random::<f64>(),
            Component::Flat => self.period * rng.random::<f64>(),
        };
        if (0.0..self.period).contains(&arrival) {
            arrival
        } else {
            arrival.rem_euclid(self.period)
        }
    }

    /// The bin of a photon of component `k`, given that it falls in the record and that the detector never misses one.
    pub(super) fn bin(&self, k: usize, rng: &mut impl Rng) -> usize {
        let bins = self.simulation.layout.bins;
        // A record longer than the period holds a photon in any one of the periods that it spans.
        let periods = (bins as f64 / self.period - 1e-9).ceil() as u32;
        match self.simulation.prior.components()[k] {
            Component::Flat => rng.random_range(0..bins),
            Component::BackgroundDecay => self.measured().sample(rng),
            _ => loop {
                let mut arrival = self.arrival(k, rng);
                if periods > 1 {
                    arrival += self.period * f64::from(rng.random_range(0..periods));
                }
                if (arrival as usize) < bins {
                    break arrival as usize;
                }
            },
        }
    }
}
