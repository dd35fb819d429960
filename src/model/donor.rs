//! A donor whose decay is a sum of exponentials, and the same donor under FRET.
//!
//! Transfer adds one rate `k` to the decay rate of every state of the donor, and leaves their amplitudes `α` alone:
//! the decay `Σ α·exp(−t/τ)` becomes `Σ α·exp(−t/τ − k·t)`. Each `k` has one amplitude-weighted mean lifetime,
//! `Σ α/(1/τ + k)`, and that is the parameter. The formulas for amplitudes and efficiency then hold as they do for a
//! single exponential.

/// The states of a donor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Donor(Vec<State>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct State {
    pub tau_ns: f64,
    /// Above zero, on a scale that all states share.
    pub amplitude: f64,
}

impl Donor {
    /// There is at least one state.
    pub(crate) fn new(states: Vec<State>) -> Self {
        Self(states)
    }

    pub(crate) fn states(&self) -> &[State] {
        &self.0
    }

    /// `Σ α·τⁿ / Σ α` under the rate of transfer `k`, per ns.
    fn moment(&self, k: f64, n: i32) -> f64 {
        let term = |state: &State| state.amplitude * (state.tau_ns.recip() + k).powi(-n);
        self.0.iter().map(term).sum::<f64>()
            / self.0.iter().map(|state| state.amplitude).sum::<f64>()
    }

    /// Amplitude-weighted, without FRET.
    pub(crate) fn mean_ns(&self) -> f64 {
        self.moment(0.0, 1)
    }

    /// Each state's lifetime and its share of the photons, when the mean lifetime is `mean_ns`.
    pub(crate) fn quenched(&self, mean_ns: f64) -> Vec<(f64, f64)> {
        // The mean lies between the lifetimes of the slowest state and the fastest, which brackets `k`. It falls
        // with `k` for as long as the slowest rate is positive.
        let rates = || self.0.iter().map(|state| state.tau_ns.recip());
        let (slowest, fastest) = (rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max));
        let (mut low, mut high) =
            ((mean_ns.recip() - fastest).max(-slowest), mean_ns.recip() - slowest);
        for _ in 0..f64::MANTISSA_DIGITS {
            let middle = (low + high) / 2.0;
            *if self.moment(middle, 1) > mean_ns { &mut low } else { &mut high } = middle;
        }
        let lifetime = |state: &State| (state.tau_ns.recip() + high).recip();
        let photons: f64 = self.0.iter().map(|state| state.amplitude * lifetime(state)).sum();
        let share = |state: &State| (lifetime(state), state.amplitude * lifetime(state) / photons);
        self.0.iter().map(share).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfer_adds_one_rate_to_every_state() {
        let state = |tau_ns, amplitude| State { tau_ns, amplitude };
        let donor = Donor::new(vec![state(1.0, 1.0), state(4.0, 3.0)]);
        assert!((donor.mean_ns() - 3.25).abs() < 1e-12);
        // A rate of 1 per ns leaves lifetimes of 0.5 and 0.8 ns.
        let quenched = donor.quenched((0.5 + 3.0 * 0.8) / 4.0);
        for (got, want) in quenched.into_iter().zip([(0.5, 0.5 / 2.9), (0.8, 2.4 / 2.9)]) {
            assert!((got.0 - want.0).abs() < 1e-12 && (got.1 - want.1).abs() < 1e-12, "{got:?}");
        }
    }
}
