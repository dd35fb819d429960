//! An image's shared cells against cells of one, on all bins and far more points.

use rayon::prelude::*;

use super::dice::{Dice, two_decays};
use crate::backend::cpu::Cpu;
use crate::backend::gpu::{self, Gpu};
use crate::backend::reference::Reference;
use crate::counts::Counts;
use crate::model::{
    Component, Instrument, Model, Parameters, Prior, Quantity, Response, Span, TimeBase, irf,
};
use crate::posterior::{Backend, Detail, Method, PixelFit, Problem, Solver};

const PIXELS: usize = 24;

fn fit(solver: &dyn Solver, histograms: &[Vec<u32>]) -> Vec<PixelFit> {
    solver.fit_each(&Counts::U32(histograms.concat())).unwrap()
}

/// Each histogram's error as a share of the tolerance, or `None` if it is flagged.
fn judge(backend: &dyn Backend, image: &Problem, histograms: &[Vec<u32>]) -> Vec<Option<f32>> {
    let [fine, finest] = [Detail::Summaries, Detail::Joint].map(|detail| {
        Cpu::new()
            .prepare(&Problem { histograms: 1, detail, method: Method::Adaptive, ..image.clone() })
            .unwrap()
    });
    let fits = fit(&*backend.prepare(image).unwrap(), histograms);
    let error = |(got, counts): (&PixelFit, &[Vec<u32>])| {
        let against = |solver: &dyn Solver| got.distance(&fit(solver, counts)[0]);
        let error = got.is_resolved().then(|| against(&*fine))?;
        // Near the tolerance, the finer lattice's own error matters.
        Some(if error > 0.7 { against(&*finest) } else { error })
    };
    fits.iter().zip(histograms.chunks(1)).map(error).collect()
}

/// One trial in three has a wrong model.
fn trial(backend: &dyn Backend, method: Method, interval: f64, seed: u64) -> Vec<Option<f32>> {
    let (mut dice, strays) = (Dice::new(seed), seed % 3 == 2);
    let (instrument, prior, photons) = (dice.instrument(), dice.prior(), dice.ratio(5.0, 2e5));
    let model = Model { instrument, prior };
    let histogram = |_| {
        let truth = dice.truth(&prior, strays);
        dice.histogram(&model, &truth, photons)
    };
    let histograms = Vec::from_iter((0..PIXELS).map(histogram));
    let errors =
        judge(backend, &Problem { method, interval, ..Problem::image(model) }, &histograms);
    for error in errors.iter().flatten().filter(|&&error| error > 1.0) {
        println!("seed {seed}: {error:.2} at {photons:.0} photons; {prior:?}");
    }
    errors
}

/// The error estimate is not a bound, so one pixel in 10,000 may miss. With the usual number of trials, that is none.
fn random_settings_keep_the_contract(
    backend: &dyn Backend,
    method: Method,
    interval: f64,
    trials: u64,
) {
    let pixels: Vec<_> = (0..trials)
        .into_par_iter()
        .flat_map(|seed| trial(backend, method.clone(), interval, seed))
        .collect();
    let mut errors = Vec::from_iter(pixels.iter().copied().flatten());
    errors.sort_by(f32::total_cmp);
    let (flagged, misses) =
        (pixels.len() - errors.len(), errors.iter().filter(|&&error| error > 1.0).count());
    let [median, most, worst] = [50, 99, 100].map(|share| errors[(errors.len() - 1) * share / 100]);
    println!(
        "interval {interval}: {} pixels, {flagged} flagged, {misses} missed; median {median:.2}, 99% {most:.2}, worst {worst:.2}",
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
    let mut dice = Dice::new(0);
    for (excluded, prior, [tau_short_ns, tau_long_ns, f_background]) in cases {
        let mut efficiency = [1.0; 256];
        efficiency[excluded].fill(0.0);
        let instrument =
            Instrument::new(time, Response::new(&pulse, 1, start_ns), 0..256, &efficiency);
        let any = Model { instrument: instrument.clone(), prior: two(0.5, 2.5, 0.05) };
        let histograms = [(2000.0, 0.85), (30_000.0, 0.3), (30_000.0, 0.85), (120_000.0, 0.6)].map(
            |(photons, f_short)| {
                dice.histogram(
                    &any,
                    &two_decays([f_short, f_background], [tau_short_ns, tau_long_ns]),
                    photons,
                )
            },
        );
        let model = Model { instrument, prior };
        let errors = judge(backend, &Problem::image(model), &histograms);
        assert!(
            errors.iter().all(|error| error.is_some_and(|error| error <= 1.0)),
            "{prior:?}: {errors:?}"
        );
    }
}

/// The standard deviation of `a_short` where only the share is free, on a grid that is even in its log-odds.
fn exact_amplitude_sd(model: &Model, truth: &Parameters, counts: &[u32]) -> f64 {
    let (instrument, f_background, tau_ns) =
        (&model.instrument, truth.fractions[2], [truth.tau_ns[0], truth.tau_ns[1]]);
    let [short, long] = [1.0 - f_background, 0.0]
        .map(|f_short| model.probabilities(&two_decays([f_short, f_background], tau_ns)));
    let [per_short, per_long] = tau_ns.map(|tau| (tau * instrument.decay(tau).seen).recip());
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
    let mut dice = Dice::new(0);
    for &start in starts {
        let instrument =
            Instrument::new(time, Response::new(&pulse, 1, start_ns), start..128, &[1.0; 128]);
        let (model, truth) =
            (Model { instrument, prior }, |f_short| two_decays([f_short, 0.02], [0.2, 2.0]));
        let histograms = Vec::from_iter(
            (0..60).map(|i| dice.histogram(&model, &truth(0.005 * f64::from(i)), 1000.0)),
        );
        let image = Problem { method: method.clone(), ..Problem::image(model.clone()) };
        let fits = fit(&*backend.prepare(&image).unwrap(), &histograms);
        let resolved =
            Vec::from_iter(fits.iter().zip(&histograms).filter(|(fit, _)| fit.is_resolved()));
        assert!(resolved.len() >= 30, "from bin {start}: {}", resolved.len());
        for (fit, counts) in resolved {
            let got = f64::from(fit.of(Quantity::AShort).sd);
            let want = exact_amplitude_sd(&model, &truth(0.0), counts);
            assert!((got / want - 1.0).abs() <= 0.1, "from bin {start}: {got} for {want}");
        }
    }
}

/// Three free lifetimes, light of the IRF's shape and a background: five components and seven free parameters.
/// MCMC is the ruler, since it shares no placement with a cell. At 2×10⁴ photons neither of them resolves `a_short`.
fn the_largest_model_keeps_the_contract(backend: &dyn Backend) {
    let time = TimeBase { bins: 64, bin_width_ns: 12.5 / 64.0, period_ns: 12.5 };
    let (pulse, start_ns) = irf::gaussian(0.3, 1.0, time.bin_width_ns / 4.0);
    let response = Response::new(&pulse, 4, start_ns);
    let instrument = Instrument::new(time, response, 0..64, &[1.0; 64]);
    let [short, middle, long] = [(0.2, 0.8), (0.5, 2.0), (2.0, 5.0)]
        .map(|(low, high)| Component::Decay(Span::new(low, high)));
    let prior = Prior::new(&[short, middle, long, Component::Scatter], Span::UNIT).unwrap();
    let (model, mut dice) = (Model { instrument, prior }, Dice::new(0));
    let truth = Parameters { fractions: [0.2, 0.3, 0.4, 0.05, 0.05], tau_ns: [0.4, 1.2, 3.5] };
    let histograms = [50.0, 1000.0, 4000.0].map(|photons| dice.histogram(&model, &truth, photons));
    let image = Problem::image(model);
    let chains =
        Cpu::new().prepare(&Problem { method: Method::Mcmc { seed: 0 }, ..image.clone() }).unwrap();
    for (got, want) in
        fit(&*backend.prepare(&image).unwrap(), &histograms).iter().zip(fit(&*chains, &histograms))
    {
        assert!(
            got.is_resolved() && want.is_resolved() && got.distance(&want) <= 1.0,
            "{got:?}\n{want:?}"
        );
    }
}

fn trials(usual: u64) -> u64 {
    std::env::var("FLIMGRID_TRIALS").map_or(usual, |trials| trials.parse().unwrap())
}

#[test]
fn on_the_cpu() {
    a_late_window_keeps_the_contract(&Cpu::new(), Method::Adaptive, &[12, 18, 24, 30]);
    a_fixed_background_keeps_the_contract(&Cpu::new());
    the_largest_model_keeps_the_contract(&Cpu::new());
    random_settings_keep_the_contract(&Cpu::new(), Method::Adaptive, 0.95, trials(400));
}

#[test]
fn with_other_intervals() {
    for (interval, usual) in [(0.05, 40), (0.68, 40), (0.99, 200)] {
        random_settings_keep_the_contract(&Cpu::new(), Method::Adaptive, interval, trials(usual));
    }
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn on_the_gpu() {
    let gpu = Gpu::open(&gpu::choose(None).unwrap()).unwrap();
    a_late_window_keeps_the_contract(&gpu, Method::Adaptive, &[12, 18, 24, 30]);
    a_fixed_background_keeps_the_contract(&gpu);
    the_largest_model_keeps_the_contract(&gpu);
    random_settings_keep_the_contract(&gpu, Method::Adaptive, 0.95, 100);
}

#[test]
fn on_the_reference() {
    a_late_window_keeps_the_contract(&Reference, Method::Adaptive, &[30]);
}

#[test]
fn by_mcmc() {
    a_late_window_keeps_the_contract(&Cpu::new(), Method::Mcmc { seed: 0 }, &[12, 18, 24, 30]);
    random_settings_keep_the_contract(&Cpu::new(), Method::Mcmc { seed: 0 }, 0.95, trials(6));
}
