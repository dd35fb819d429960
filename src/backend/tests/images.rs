//! The backends against each other, on the same histograms.

use crate::backend::cpu::Cpu;
use crate::backend::gpu::{self, Gpu};
use crate::backend::reference::Reference;
use crate::counts::Counts;
use crate::error::Result;
use crate::fit::memory::fit_all;
use crate::io::values::to_f64;
use crate::model::{Model, Prior, Span};
use crate::posterior::{Backend, Detail, PixelFit, Problem, Solver};
use crate::tools::simulate::{Simulation, SimulationFlags};

const FIXED: &str = "";
const FREE: &str = "--tau-short 0.1:1.5 --tau-long 1.5:5";

/// Draws from the prior that `args` describes, with the background free.
fn drawn(args: &str) -> (Problem, Counts) {
    let args = format!("--pattern prior --f-background 0:1 {args}");
    let simulation =
        Simulation::new(&SimulationFlags::parse(args.split_whitespace()).unwrap()).unwrap();
    let counts = simulation.counts(0..simulation.layout.pixels());
    (Problem::image(Model { instrument: simulation.instrument, prior: simulation.prior }), counts)
}

fn try_fit(solver: &dyn Solver, (problem, counts): &(Problem, Counts)) -> Result<Vec<PixelFit>> {
    fit_all(solver, problem, counts, 2, &|_, _| Ok(()))
}

fn fit(backend: &dyn Backend, case: &(Problem, Counts)) -> Vec<PixelFit> {
    try_fit(&*backend.prepare(&case.0).unwrap(), case).unwrap()
}

/// Each resolved pixel's worst difference, as a share of the contract's tolerance, in ascending order.
fn errors(got: &[PixelFit], want: &[PixelFit]) -> Vec<f32> {
    let mut errors: Vec<f32> = got
        .iter()
        .zip(want)
        .filter(|(got, want)| got.is_resolved() && want.is_resolved())
        .map(|(got, want)| got.distance(want))
        .collect();
    assert!(errors.len() * 10 >= want.len() * 9, "{} of {} are resolved", errors.len(), want.len());
    errors.sort_by(f32::total_cmp);
    errors
}

#[test]
fn every_instruction_set_gives_the_same_posteriors() {
    for prior in [FIXED, FREE] {
        let case = drawn(&format!("--shape 40 --photons 500 {prior}"));
        let results: Vec<_> = Cpu::every_level().iter().map(|cpu| fit(cpu, &case)).collect();
        for other in &results[1..] {
            let errors = errors(other, &results[0]);
            assert!(errors[20] < 0.05 && errors[39] < 1.0, "{errors:?}");
        }
    }
}

/// The worst error of an image's settings against all bins and sixteen times the points, on the
/// histograms of some simulations. A few may be flagged.
fn worst_shortcut(backend: &dyn Backend, prior: Prior, simulations: &[String]) -> f32 {
    let simulate =
        |args: &String| Simulation::new(&SimulationFlags::parse(args.split(' ')).unwrap()).unwrap();
    let draw = |simulation: Simulation| Ok(simulation.counts(0..simulation.layout.pixels()));
    let counts = crate::io::values::concat(simulations.iter().map(simulate).map(draw)).unwrap();
    let problem = Problem::image(Model { instrument: simulate(&simulations[0]).instrument, prior });
    let careful = Problem { histograms: 64, detail: Detail::Marginals, ..problem.clone() };
    let got = fit(backend, &(problem, counts.clone()));
    let errors = errors(&got, &fit(&Cpu::new(), &(careful, counts)));
    let (count, at) = (errors.len(), |share: usize| errors[(errors.len() - 1) * share / 100]);
    let evaluations = got.iter().map(|fit| fit.evaluations).sum::<u64>() / got.len() as u64;
    println!(
        "{:?} {:?} {}: {count} resolved, {evaluations} evaluations; median {:.2}, 99% {:.2}, worst {:.2}",
        prior.short(),
        prior.long(),
        simulations[0],
        at(50),
        at(99),
        at(100)
    );
    at(100)
}

#[test]
fn shortcuts_keep_the_contract_on_the_edges_of_the_prior() {
    let truths = [
        "--f-short 0:0.02",
        "--f-short 0.9:1 --f-background 0",
        "--f-short 0:0.5 --f-background 0:0.5",
        "--f-short 0:1 --f-background 0",
    ];
    let priors = [
        Prior::two(Span::fixed(0.6), Span::fixed(2.8), Span::UNIT).unwrap(),
        Prior::two(Span::new(0.1, 1.5), Span::new(1.5, 5.0), Span::UNIT).unwrap(),
        Prior::two(Span::new(0.1, 5.0), Span::new(0.1, 8.0), Span::UNIT).unwrap(),
        Prior::two(Span::new(0.1, 2.8), Span::fixed(2.8), Span::UNIT).unwrap(),
        Prior::one(Span::new(0.2, 8.0), Span::UNIT),
    ];
    let pixels: usize =
        std::env::var("FLIMGRID_STRESS_PIXELS").map_or(8, |pixels| pixels.parse().unwrap());
    let mut worst = 0.0f32;
    for (prior, photons) in priors
        .into_iter()
        .flat_map(|prior| [15, 100, 1000, 10_000, 100_000].map(|photons| (prior, photons)))
    {
        let image = format!(
            "--pattern gradient --shape 2x{} --photons {photons} --seed {photons}",
            pixels / 2
        );
        let simulations = truths.map(|truth| format!("{image} {truth}"));
        worst = worst.max(worst_shortcut(&Cpu::new(), prior, &simulations));
    }
    assert!(worst <= 1.0, "{worst}");
}

/// Posteriors with a faint arm, far from the peak, that sets a standard deviation or an interval's end.
fn faint_arms_are_found(backend: &dyn Backend) {
    let cases = [
        // The lifetime is anything, if all is background.
        (Prior::one(Span::new(0.2, 8.0), Span::UNIT), "--photons 20 --tau 0.3 --f-background 0.3"),
        // The long lifetime is anything, if the short one explains all.
        (
            Prior::two(Span::new(0.1, 1.5), Span::new(1.5, 5.0), Span::UNIT).unwrap(),
            "--photons 10000 --tau-short 1.3 --tau-long 2 --f-short 0.55:0.65",
        ),
        // The same with no background, so that a longer one multiplies the rates in the tail.
        (
            Prior::two(Span::new(0.1, 1.5), Span::new(1.5, 5.0), Span::fixed(0.0)).unwrap(),
            "--photons 100 --tau-short 0.3:0.9 --f-short 0.98:1 --f-background 0",
        ),
        // The fractions are anything, if the lifetimes are equal.
        (
            Prior::two(Span::fixed(0.6), Span::new(0.6, 6.0), Span::UNIT).unwrap(),
            "--photons 100000 --f-short 0.965:0.975",
        ),
    ];
    for (prior, truth) in cases {
        let worst =
            worst_shortcut(backend, prior, &[format!("--pattern gradient --shape 2x100 {truth}")]);
        assert!(worst <= 1.0, "{truth}: {worst}");
    }
}

#[test]
fn the_cpu_finds_faint_arms() {
    faint_arms_are_found(&Cpu::new());
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn the_gpu_finds_faint_arms() {
    faint_arms_are_found(&open_gpu());
}

#[test]
fn rates_may_vanish_where_there_is_no_background() {
    let (none, range) = (Span::fixed(0.0), Span::new(0.02, 20.0));
    let cases = [
        (Prior::one(range, none), "--tau 0.15"),
        (
            Prior::two(Span::new(0.02, 0.2), range, none).unwrap(),
            "--tau-short 0.05 --tau-long 0.25",
        ),
    ];
    for (prior, truth) in cases {
        let simulations = [15, 100, 3000].map(|photons| {
            format!("--pattern gradient --shape 2x15 --photons {photons} --f-background 0 {truth}")
        });
        let worst = worst_shortcut(&Cpu::new(), prior, &simulations);
        assert!(worst <= 1.0, "{truth}: {worst}");
    }
}

/// `a_short` is steep where the short component is all but absent, and `fret_efficiency` where the long
/// lifetime is short.
#[test]
fn the_reference_resolves_steep_derived_quantities() {
    let two = |short, long| Prior::two(short, long, Span::UNIT).unwrap();
    let cases = [
        (
            two(Span::fixed(0.05), Span::new(0.1, 3.0)),
            "--photons 4 --tau-long 0.25 --f-background 0",
        ),
        (
            two(Span::fixed(0.05), Span::new(0.1, 3.0)),
            "--photons 1000 --tau-long 2 --f-short 0:0.02",
        ),
        (two(Span::fixed(0.05), Span::fixed(6.0)), "--photons 4 --tau-long 6"),
    ];
    for (prior, truth) in cases {
        let args = format!("--pattern gradient --shape 2x4 --bins 64 --tau-short 0.05 {truth}");
        let worst = worst_shortcut(&Reference, prior, &[args]);
        assert!(worst <= 0.6, "{truth}: {worst}");
    }
}

fn a_photon_where_the_rate_vanishes_is_flagged(backend: &dyn Backend) {
    let (mut problem, counts) = drawn("--shape 2 --photons 3000 --tau 0.15");
    problem.model.prior = Prior::one(Span::new(0.02, 20.0), Span::fixed(0.0));
    let mut values = vec![0.0; counts.len()];
    for (histogram, stray) in values.chunks_mut(256).zip([0.0, 1.0]) {
        histogram[20..26].copy_from_slice(&[300.0, 500.0, 500.0, 400.0, 300.0, 200.0]);
        histogram[250] = stray;
    }
    let fits = fit(backend, &(problem, Counts::F64(values)));
    assert_eq!([fits[0].is_resolved(), fits[1].is_resolved()], [true, false]);
}

#[test]
fn the_cpu_flags_a_stray_photon() {
    a_photon_where_the_rate_vanishes_is_flagged(&Cpu::new());
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn the_gpu_flags_a_stray_photon() {
    a_photon_where_the_rate_vanishes_is_flagged(&open_gpu());
}

fn open_gpu() -> Gpu {
    Gpu::open(&gpu::choose(None).unwrap()).unwrap()
}

/// The two sum the same cells, so they agree far better than the contract asks, in the evidence too.
#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn the_gpu_agrees_with_the_cpu() {
    let gpu = open_gpu();
    let cases = [
        "--shape 200 --photons 300",
        "--shape 60 --photons 300 --tau 0.2:8",
        "--shape 40 --photons 3000 --tau-short 0.1:1.5 --tau-long 1.5:5",
        "--shape 6 --photons 1e6 --bins 511 --tau-short 0.1:1.5 --tau-long 1.5:5",
        "--shape 3 --photons 1e6 --bins 65536",
        "--shape 2 --photons 1e6 --bins 1500 --tau 0.2:8",
    ];
    for args in cases {
        let case = drawn(args);
        let (got, want) = (fit(&gpu, &case), fit(&Cpu::new(), &case));
        let errors = errors(&got, &want);
        assert!(
            errors[errors.len() / 2] < 0.05 && errors[errors.len() - 1] < 1.0,
            "{args}: {errors:?}"
        );
        let (instrument, values) = (&case.0.model.instrument, to_f64(&case.1));
        for ((got, want), counts) in got.iter().zip(&want).zip(values.chunks(instrument.time.bins))
        {
            let [ours, theirs] =
                [got, want].map(|fit| case.0.model.log_likelihood(counts, &fit.centre));
            assert!((ours - theirs).abs() < 2.0, "{args}: centres {ours} {theirs}");
            assert!(
                (ours + got.log_evidence - theirs - want.log_evidence).abs() < 0.1,
                "{args}: evidence"
            );
        }
    }
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn the_gpu_reads_every_type_of_count() {
    let (gpu, (problem, counts)) = (open_gpu(), drawn("--shape 5 --photons 200 --bins 101"));
    let values = to_f64(&counts);
    let narrow = Counts::U8(values.iter().map(|&count| count as u8).collect());
    let wide = Counts::U32(values.iter().map(|&count| count as u32).collect());
    for problem in [Problem { histograms: 5, ..problem.clone() }, problem] {
        let want = fit(&gpu, &(problem.clone(), counts.clone()));
        for counts in [narrow.clone(), wide.clone(), Counts::F64(values.clone())] {
            assert_eq!(errors(&fit(&gpu, &(problem.clone(), counts)), &want), [0.0; 5]);
        }
    }
}

/// Members of a cell share their integration error, so that must have no lean to one side.
#[test]
fn errors_average_out_over_an_image() {
    let usual = [(FIXED, 30), (FIXED, 10_000), (FREE, 100), (FREE, 3000)].map(|case| (case, 0.95));
    let narrow = [((FIXED, 30), 0.05), ((FIXED, 10_000), 0.5), ((FREE, 100), 0.68)];
    for ((prior, photons), interval) in usual.into_iter().chain(narrow) {
        let args = format!("--pattern gradient --shape 300 --bins 128 --photons {photons}");
        let simulation =
            Simulation::new(&SimulationFlags::parse(args.split(' ')).unwrap()).unwrap();
        let model = Model {
            instrument: simulation.instrument.clone(),
            prior: drawn(&format!("--shape 1 {prior}")).0.model.prior,
        };
        let image = (Problem { interval, ..Problem::image(model) }, simulation.counts(0..300));
        let (got, want) = (
            fit(&Cpu::new(), &image),
            fit(&Cpu::new(), &(Problem { histograms: 1, ..image.0.clone() }, image.1)),
        );
        for (quantity, summary) in
            image.0.model.prior.quantities().into_iter().flat_map(|q| [0, 2, 3, 4].map(|i| (q, i)))
        {
            let error = |(got, want): (&PixelFit, &PixelFit)| {
                (got.of(quantity).values()[summary] - want.of(quantity).values()[summary])
                    / want.of(quantity).sd
            };
            let mean = got.iter().zip(&want).map(error).sum::<f32>() / 300.0;
            println!("{photons} {prior} {interval} {} {summary}: {mean:.4}", quantity.name());
            assert!(
                mean.abs() < 0.03,
                "{photons} {prior} {interval} {quantity:?} {summary}: {mean}"
            );
        }
    }
}

#[test]
fn an_odd_pixel_is_fitted_alike_alone_and_in_a_crowd() {
    let (problem, crowd) = drawn(&format!("--shape 2000 --photons 300 {FREE}"));
    let mut values = to_f64(&crowd);
    // No decay looks like this.
    values[..256]
        .iter_mut()
        .enumerate()
        .for_each(|(bin, count)| *count = f64::from(bin % 64 == 40) * 500.0);
    let among = fit(&Cpu::new(), &(problem.clone(), Counts::F64(values.clone())));
    let two = Counts::F64(values[..512].to_vec());
    assert_eq!(errors(&among[..2], &fit(&Cpu::new(), &(problem.clone(), two.clone()))), [0.0; 2]);
    assert!(
        errors(&among[..2], &fit(&Cpu::new(), &(Problem { histograms: 1, ..problem }, two)))[1]
            <= 1.0
    );
}
