//! Random instruments, priors, truths and histograms.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Poisson;

use crate::model::{Instrument, Model, Parameters, Prior, Response, Span, TimeBase, irf};

/// A point of the two-lifetime model.
pub(super) fn two_decays(
    [f_short, f_background]: [f64; 2],
    [short_ns, long_ns]: [f64; 2],
) -> Parameters {
    let fractions = [f_short, 1.0 - f_short - f_background, f_background, 0.0, 0.0];
    Parameters { fractions, tau_ns: [short_ns, long_ns, 0.0] }
}

pub(super) struct Dice(ChaCha8Rng);

impl Dice {
    pub(super) fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub(super) fn even(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    pub(super) fn ratio(&mut self, low: f64, high: f64) -> f64 {
        self.even(low.ln(), high.ln()).exp()
    }

    pub(super) fn one_in(&mut self, count: u32) -> bool {
        self.0.random_ratio(1, count)
    }

    /// The IRF may have a tail and noise, the record may not be a period, the window may be cut, and
    /// bins may be excluded or of uneven widths.
    pub(super) fn instrument(&mut self) -> Instrument {
        let most_bins = if self.one_in(10) { 2000.0 } else { 400.0 };
        let (bins, period_ns) = (self.ratio(48.0, most_bins) as usize, self.ratio(10.0, 50.0));
        let record_ns = period_ns * if self.one_in(3) { self.even(0.7, 1.1) } else { 1.0 };
        let time = TimeBase { bins, bin_width_ns: record_ns / bins as f64, period_ns };
        let (fwhm_ns, centre_ns) = (self.ratio(0.05, 0.8), self.even(0.08, 0.2) * period_ns);
        let (mut pulse, start_ns) = irf::gaussian(fwhm_ns, centre_ns, time.bin_width_ns / 4.0);
        if self.one_in(2) {
            let height = self.ratio(0.003, 0.1) * pulse[irf::peak(&pulse)];
            let (peak, length) = (irf::peak(&pulse), 3 * pulse.len());
            pulse.resize(length, 0.0);
            for (step, value) in pulse[peak..].iter_mut().enumerate() {
                *value += height * (-5.0 * step as f64 / length as f64).exp();
            }
        }
        if self.one_in(3) {
            pulse.iter_mut().for_each(|value| *value *= self.ratio(0.5, 2.0));
        }
        let mut bin = |low, high| (self.even(low, high) * bins as f64) as usize;
        let (window, gap) = (bin(0.0, 0.2)..bin(0.7, 1.0), bin(0.25, 0.3)..bin(0.32, 0.45));
        let mut efficiency = vec![1.0; bins];
        if self.one_in(4) {
            efficiency[gap].fill(0.0);
        }
        if self.one_in(4) {
            efficiency.iter_mut().for_each(|width| *width *= self.even(0.9, 1.1));
        }
        let window = if self.one_in(2) { window } else { 0..bins };
        Instrument::new(time, Response::new(&pulse, 4, start_ns), window, &efficiency)
    }

    pub(super) fn lifetimes(&mut self, around_ns: f64) -> Span {
        if self.one_in(2) {
            return Span::fixed(around_ns);
        }
        Span::new(around_ns / self.ratio(1.1, 5.0), around_ns * self.ratio(1.1, 3.0))
    }

    pub(super) fn prior(&mut self) -> Prior {
        let background = match self.0.random_range(0..8) {
            0 => Span::fixed(0.0),
            1 => Span::fixed(self.ratio(0.001, 0.3)),
            2 => Span::new(0.0, self.ratio(0.003, 0.3)),
            3 => Span::new(self.ratio(0.001, 0.1), self.even(0.15, 1.0)),
            _ => Span::UNIT,
        };
        let long_ns = self.ratio(1.0, 5.0);
        let short_ns = long_ns / self.ratio(1.5, 12.0);
        let (short, long) = (self.lifetimes(short_ns), self.lifetimes(long_ns));
        if self.one_in(5) && (long.is_free() || background.is_free()) {
            return Prior::one(long, background);
        }
        Prior::two(short, long, background).unwrap()
    }

    /// Often on an edge of the prior. With `strays`, its lifetimes and its background may lie outside.
    pub(super) fn truth(&mut self, prior: &Prior, strays: bool) -> Parameters {
        let mut truth = prior.sample(|| self.0.random());
        let background = prior.background();
        let share = match self.0.random_range(0..4) {
            0 if prior.has_short() => self.ratio(1e-4, 0.05),
            1 if prior.has_short() => 1.0 - self.ratio(1e-4, 0.05),
            _ => truth.fractions[0] / (1.0 - truth.fractions[background]),
        };
        if strays {
            truth.tau_ns.iter_mut().for_each(|tau| *tau *= self.ratio(0.6, 1.6));
            truth.fractions[background] = self.ratio(1e-4, 0.2);
        } else if !self.one_in(3) {
            truth.fractions[background] = prior.f_background.clamp(self.ratio(1e-5, 0.1));
        }
        let signal = 1.0 - truth.fractions[background];
        truth.fractions[prior.rest()] = signal * (1.0 - share);
        truth.fractions[0] = signal * share;
        truth
    }

    /// Of every bin of the record. It is not empty.
    pub(super) fn histogram(
        &mut self,
        model: &Model,
        truth: &Parameters,
        photons: f64,
    ) -> Vec<u32> {
        let instrument = &model.instrument;
        let (probabilities, mut counts) =
            (model.probabilities(truth), vec![0; instrument.time.bins]);
        while counts.iter().all(|&count| count == 0) {
            for (&bin, probability) in instrument.used.iter().zip(&probabilities) {
                let draws = Poisson::new(photons * probability);
                counts[bin] = draws.map_or(0, |draws| self.0.sample(draws) as u32);
            }
        }
        counts
    }
}
