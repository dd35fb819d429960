//! An image's shortcuts against all bins and far more points, under random instruments and priors.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Poisson;
use rayon::prelude::*;

use super::cpu::Cpu;
use super::gpu::{self, Gpu};
use super::reference::Reference;
use crate::counts::Counts;
use crate::model::{Instrument, Model, Parameters, Prior, Quantity, Response, Span, TimeBase, irf};
use crate::posterior::{Backend, Batch, Detail, Method, PixelFit, Problem, Solver};

const PIXELS: usize = 24;

struct Dice(ChaCha8Rng);

impl Dice {
    fn even(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    fn ratio(&mut self, low: f64, high: f64) -> f64 {
        self.even(low.ln(), high.ln()).exp()
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.0.random_ratio(1, count)
    }

    /// The IRF may have a tail and noise, the record may not be a period, the window may be cut, and
    /// bins may be excluded or of uneven widths.
    fn instrument(&mut self) -> Instrument {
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

    fn lifetimes(&mut self, around_ns: f64) -> Span {
        if self.one_in(2) {
            return Span::fixed(around_ns);
        }
        Span::new(around_ns / self.ratio(1.1, 5.0), around_ns * self.ratio(1.1, 3.0))
    }

    fn prior(&mut self) -> Prior {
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
    fn truth(&mut self, prior: &Prior, strays: bool) -> Parameters {
        let mut truth = prior.sample(|| self.0.random());
        let share = match self.0.random_range(0..4) {
            0 if prior.has_short() => self.ratio(1e-4, 0.05),
            1 if prior.has_short() => 1.0 - self.ratio(1e-4, 0.05),
            _ => truth.f_short / (truth.f_short + truth.f_long),
        };
        if strays {
            truth.tau_short_ns *= self.ratio(0.6, 1.6);
            truth.tau_long_ns *= self.ratio(0.6, 1.6);
            truth.f_background = self.ratio(1e-4, 0.2);
        } else if !self.one_in(3) {
            truth.f_background = prior.f_background.clamp(self.ratio(1e-5, 0.1));
        }
        let signal = 1.0 - truth.f_background;
        Parameters { f_short: signal * share, f_long: signal * (1.0 - share), ..truth }
    }

    /// Of every bin of the record. It is not empty.
    fn histogram(&mut self, instrument: &Instrument, truth: &Parameters, photons: f64) -> Vec<u32> {
        let (probabilities, mut counts) =
            (instrument.probabilities(truth), vec![0; instrument.time.bins]);
        while counts.iter().all(|&count| count == 0) {
            for (&bin, probability) in instrument.used.iter().zip(&probabilities) {
                let draws = Poisson::new(photons * probability);
                counts[bin] = draws.map_or(0, |draws| self.0.sample(draws) as u32);
            }
        }
        counts
    }
}

fn fit(solver: &dyn Solver, instrument: &Instrument, histograms: &[Vec<u32>]) -> Vec<PixelFit> {
    let photons = Vec::from_iter(histograms.iter().map(|counts| instrument.photons(counts)));
    let (counts, members) = (Counts::U32(histograms.concat()), Vec::from_iter(0..photons.len()));
    solver.fit(Batch { counts: &counts, photons: &photons, members: &members }).unwrap().pixels
}

/// Each histogram's error as a share of the tolerance, or `None` if it is flagged.
fn judge(
    backend: &dyn Backend,
    method: Method,
    model: Model,
    histograms: &[Vec<u32>],
) -> Vec<Option<f32>> {
    let image = Problem::image(model);
    let instrument = &image.model.instrument;
    let [fine, finest] = [Detail::Summaries, Detail::Joint]
        .map(|detail| Cpu::new().solver(&Problem { histograms: 1, detail, ..image.clone() }));
    let fits = fit(
        &*backend.prepare(&Problem { method, ..image.clone() }).unwrap(),
        instrument,
        histograms,
    );
    let error = |(got, counts): (&PixelFit, &[Vec<u32>])| {
        let against = |solver: &dyn Solver| got.distance(&fit(solver, instrument, counts)[0]);
        let error = got.is_resolved().then(|| against(&*fine))?;
        // Near the tolerance, the finer lattice's own error matters.
        Some(if error > 0.7 { against(&*finest) } else { error })
    };
    fits.iter().zip(histograms.chunks(1)).map(error).collect()
}

/// One trial in three has a wrong model.
fn trial(backend: &dyn Backend, method: Method, seed: u64) -> Vec<Option<f32>> {
    let (mut dice, strays) = (Dice(ChaCha8Rng::seed_from_u64(seed)), seed % 3 == 2);
    let (instrument, prior, photons) = (dice.instrument(), dice.prior(), dice.ratio(5.0, 2e5));
    let histogram = |_| {
        let truth = dice.truth(&prior, strays);
        dice.histogram(&instrument, &truth, photons)
    };
    let histograms = Vec::from_iter((0..PIXELS).map(histogram));
    let errors = judge(backend, method, Model { instrument, prior }, &histograms);
    for error in errors.iter().flatten().filter(|&&error| error > 1.0) {
        println!("seed {seed}: {error:.2} at {photons:.0} photons; {prior:?}");
    }
    errors
}

/// The error estimate is not a bound, so one pixel in 10,000 may miss. With the usual number of trials, that is none.
fn random_settings_keep_the_contract(backend: &dyn Backend, method: Method, trials: u64) {
    let pixels: Vec<_> =
        (0..trials).into_par_iter().flat_map(|seed| trial(backend, method.clone(), seed)).collect();
    let mut errors = Vec::from_iter(pixels.iter().copied().flatten());
    errors.sort_by(f32::total_cmp);
    let (flagged, misses) =
        (pixels.len() - errors.len(), errors.iter().filter(|&&error| error > 1.0).count());
    let [median, most, worst] = [50, 99, 100].map(|share| errors[(errors.len() - 1) * share / 100]);
    println!(
        "{} pixels, {flagged} flagged, {misses} missed; median {median:.2}, 99% {most:.2}, worst {worst:.2}",
        pixels.len()
    );
    assert!(flagged * 20 <= pixels.len() && misses * 10_000 <= pixels.len());
}

/// A fixed background leaves few pivots, which must still serve wherever the posterior lies.
fn a_fixed_background_keeps_the_contract(backend: &dyn Backend) {
    let time = TimeBase { bins: 256, bin_width_ns: 12.5 / 256.0, period_ns: 12.5 };
    let (pulse, start_ns) = irf::gaussian(0.2, 1.0, time.bin_width_ns);
    let two = |short, long, background| {
        Prior::two(Span::fixed(short), Span::fixed(long), Span::fixed(background)).unwrap()
    };
    // The bins that are excluded, the prior, and the true lifetimes and background.
    let cases = [
        // The background's share of the counted photons is not fixed.
        (50..70, two(0.5, 2.5, 0.05), [0.5, 2.5, 0.05]),
        (50..70, Prior::one(Span::new(0.3, 5.0), Span::fixed(0.03)), [0.4, 0.4, 0.03]),
        // The histogram is lit, and its fit is not.
        (0..0, two(0.3, 1.6, 0.0), [0.2, 1.6, 0.05]),
    ];
    let mut dice = Dice(ChaCha8Rng::seed_from_u64(0));
    for (excluded, prior, [tau_short_ns, tau_long_ns, f_background]) in cases {
        let mut efficiency = [1.0; 256];
        efficiency[excluded].fill(0.0);
        let instrument =
            Instrument::new(time, Response::new(&pulse, 1, start_ns), 0..256, &efficiency);
        let histograms = [(2000.0, 0.85), (30_000.0, 0.3), (30_000.0, 0.85), (120_000.0, 0.6)].map(
            |(photons, f_short)| {
                let f_long = 1.0 - f_short - f_background;
                let truth = Parameters { f_short, f_long, f_background, tau_short_ns, tau_long_ns };
                dice.histogram(&instrument, &truth, photons)
            },
        );
        let errors = judge(backend, Method::Adaptive, Model { instrument, prior }, &histograms);
        assert!(
            errors.iter().all(|error| error.is_some_and(|error| error <= 1.0)),
            "{prior:?}: {errors:?}"
        );
    }
}

/// The standard deviation of `a_short` where only the share is free, on a grid that is even in its log-odds.
fn exact_amplitude_sd(instrument: &Instrument, truth: &Parameters, counts: &[u32]) -> f64 {
    let signal = truth.f_short + truth.f_long;
    let [short, long] = [(signal, 0.0), (0.0, signal)].map(|(f_short, f_long)| {
        instrument.probabilities(&Parameters { f_short, f_long, ..*truth })
    });
    let [per_short, per_long] = [truth.tau_short_ns, truth.tau_long_ns]
        .map(|tau| (tau * instrument.component(tau).seen).recip());
    let points = Vec::from_iter((-1500..500).map(|step| {
        let share = 1.0 / (1.0 + (-0.02 * f64::from(step)).exp());
        let bins = instrument.select(counts).into_iter().zip(short.iter().zip(&long));
        let log: f64 =
            bins.map(|(count, (s, l))| count * (share * s + (1.0 - share) * l).ln()).sum();
        let amplitudes = [share * per_short, (1.0 - share) * per_long];
        (log + (share * (1.0 - share)).ln(), amplitudes[1] / (amplitudes[0] + amplitudes[1]))
    }));
    let peak = points.iter().map(|point| point.0).fold(f64::MIN, f64::max);
    let [total, first, second] = [0, 1, 2].map(|power| {
        points.iter().map(|(log, value)| (log - peak).exp() * value.powi(power)).sum::<f64>()
    });
    (second / total - (first / total).powi(2)).sqrt()
}

/// The later it starts, the more of the variance of `a_short` lies in a sliver next to `f_short = 0`.
fn a_late_window_keeps_the_contract(backend: &dyn Backend, method: Method, starts: &[usize]) {
    let time = TimeBase { bins: 128, bin_width_ns: 12.5 / 128.0, period_ns: 12.5 };
    let (pulse, start_ns) = irf::gaussian(0.2, 1.0, time.bin_width_ns);
    let prior = Prior::two(Span::fixed(0.2), Span::fixed(2.0), Span::fixed(0.02)).unwrap();
    let mut dice = Dice(ChaCha8Rng::seed_from_u64(0));
    for &start in starts {
        let instrument =
            Instrument::new(time, Response::new(&pulse, 1, start_ns), start..128, &[1.0; 128]);
        let truth = |f_short| Parameters {
            f_short,
            f_long: 0.98 - f_short,
            f_background: 0.02,
            tau_short_ns: 0.2,
            tau_long_ns: 2.0,
        };
        let histograms = Vec::from_iter(
            (0..60).map(|i| dice.histogram(&instrument, &truth(0.005 * f64::from(i)), 1000.0)),
        );
        let model = Model { instrument: instrument.clone(), prior };
        let image = Problem { method: method.clone(), ..Problem::image(model) };
        let fits = fit(&*backend.prepare(&image).unwrap(), &instrument, &histograms);
        let resolved =
            Vec::from_iter(fits.iter().zip(&histograms).filter(|(fit, _)| fit.is_resolved()));
        assert!(resolved.len() >= 30, "from bin {start}: {}", resolved.len());
        for (fit, counts) in resolved {
            let got = f64::from(fit.of(Quantity::AShort).sd);
            let want = exact_amplitude_sd(&instrument, &truth(0.0), counts);
            assert!((got / want - 1.0).abs() <= 0.1, "from bin {start}: {got} for {want}");
        }
    }
}

fn trials(usual: u64) -> u64 {
    std::env::var("FLIMGRID_TRIALS").map_or(usual, |trials| trials.parse().unwrap())
}

#[test]
fn on_the_cpu() {
    a_late_window_keeps_the_contract(&Cpu::new(), Method::Adaptive, &[12, 18, 24, 30]);
    a_fixed_background_keeps_the_contract(&Cpu::new());
    random_settings_keep_the_contract(&Cpu::new(), Method::Adaptive, trials(400));
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn on_the_gpu() {
    let gpu = Gpu::open(&gpu::choose(None).unwrap()).unwrap();
    a_late_window_keeps_the_contract(&gpu, Method::Adaptive, &[12, 18, 24, 30]);
    a_fixed_background_keeps_the_contract(&gpu);
    random_settings_keep_the_contract(&gpu, Method::Adaptive, 100);
}

#[test]
fn on_the_reference() {
    a_late_window_keeps_the_contract(&Reference, Method::Adaptive, &[30]);
}

#[test]
fn by_mcmc() {
    a_late_window_keeps_the_contract(&Cpu::new(), Method::Mcmc { seed: 0 }, &[12, 18, 24, 30]);
    random_settings_keep_the_contract(&Cpu::new(), Method::Mcmc { seed: 0 }, trials(6));
}
