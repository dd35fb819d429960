//! Pile-up, against simulations of single photons and a dead detector, and against the paper's measurements.

use ndarray::{Array2, Axis, s};

use crate::coverage::{assert_covers, assert_rate, pixels};
use crate::support::*;

/// The first photon of each period; a detector that recovers within a period; one that takes several.
const DETECTORS: [(f64, &str); 3] = [(0.4, ""), (0.4, "--dead-time 5"), (0.15, "--dead-time 43")];

#[test]
fn intervals_cover_and_p_values_are_uniform() {
    let folder = Folder::new();
    for (rate, detector) in DETECTORS {
        for (prior, photons, count) in
            [(FIXED, 40, 2000), (FIXED, 3000, 1000), ("--tau 0.5:5", 1000, 1000), (FREE, 1000, 300)]
        {
            let truth = folder.simulate("in.h5", &format!(
                "--shape {} --pattern prior --f-background 0:1 --photons {photons} --photons-per-pulse {rate} {detector} {prior}",
                pixels(count)
            ));
            let result = folder.fit(&format!("in.h5 {KNOWN} {prior} --pile-up {detector}"));
            let what = format!("[{prior} {detector}] {photons} photons");
            assert_covers(&result, &truth, &what);
            assert!(result.flagged(UNRESOLVED) * 200 <= pixels(count), "{what}");
            let p_values = result.values("p_value");
            assert_rate(
                p_values.iter().filter(|&&p| p < 0.05).count(),
                p_values.len(),
                0.05,
                &what,
            );
        }
    }
}

/// The rate runs from 0.02 to 0.4 photons a pulse over the cells, and with it goes the false FRET of a plain fit.
#[test]
fn a_rate_that_varies_leaves_no_trace() {
    let folder = Folder::new();
    let mut labels = Array2::from_elem((24, 24), 1.0);
    labels.slice_mut(s![12.., ..]).fill(2.0);
    folder.write("labels.h5", &[("labels", labels.into_dyn().view())], None);
    for (rate, detector) in DETECTORS {
        let truth = folder.simulate("in.h5", &format!(
            "--shape 24x24 --photons 10000 --tau 2.5 --photons-per-pulse {rate} {detector} --irf-shift 0.02"
        ));
        let photons = truth.array("counts").sum_axis(Axis(2));
        assert_near(photons.iter().copied().fold(0.0, f64::max), 10_000.0, 400.0);
        let fit = |flags: &str| folder.fit(&format!("in.h5 --tau 1:5 --labels labels.h5 {flags}"));
        assert!((fit("").one("pooled/tau/mean") - 2.5).abs() > 0.1);
        for bin in [0, 1] {
            let result = fit(&format!("--pile-up {detector} --bin {bin}"));
            result.assert_pooled("tau", 2.5);
            assert!(
                result.one("pooled/p_value") > 1e-3 && result.warnings().is_empty(),
                "{detector}"
            );
            assert_near(result.setting("irf_shift"), 0.02, 0.001);
            for group in ["", "regions/"] {
                let [means, sds] =
                    ["mean", "sd"].map(|name| result.values(&format!("{group}tau/{name}")));
                let errors =
                    Vec::from_iter(means.iter().zip(sds).map(|(mean, sd)| (mean - 2.5) / sd));
                assert!(errors.iter().all(|error| error.abs() < 4.5), "{detector} {bin} {group}");
                assert!(errors.len() < 100 || mean(&errors).abs() < 0.3, "{detector} {bin}");
            }
        }
    }
}

/// With a few photons in a pixel, a photon must not be taken to block itself.
#[test]
fn sparse_pixels_pool_without_bias() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 300x300 --bins 64 --irf-fwhm 0.4 --pattern gradient --photons 3 --pulses 20 --tau 2.5");
    folder.fit("in.h5 --tau 1:5 --pile-up --min-photons 1e9").assert_pooled("tau", 2.5);
}

/// A fifth of the period is not recorded, and its photons block the detector all the same.
#[test]
fn one_rate_serves_a_record_that_is_shorter_than_the_period() {
    let folder = Folder::new();
    for (rate, detector) in DETECTORS {
        let flags = format!("--photons-per-pulse {rate} {detector}");
        folder.simulate(
            "in.h5",
            &format!("--shape 1 --photons 1e6 --tau 3 --bin-width 0.04 {flags}"),
        );
        folder.fit(&format!("in.h5 --tau 1:5 --irf-shift 0 {flags}")).assert_pooled("tau", 3.0);
    }
}

fn shared_cells_keep_the_contract(backend: &str) {
    let folder = Folder::new();
    for (prior, photons, (rate, detector)) in [
        (FIXED, 30, DETECTORS[0]),
        (FIXED, 30_000, DETECTORS[2]),
        (FREE, 300, DETECTORS[1]),
        (FREE, 10_000, DETECTORS[0]),
    ] {
        let input = folder.simulate(
            "in.h5",
            &format!("--shape 9x9 --photons {photons} --photons-per-pulse {rate} {detector}"),
        );
        let flags =
            format!("{KNOWN} {prior} --pulses {} {detector}", (f64::from(photons) / rate).round());
        // So few histograms get cells of their own, with all bins and their own efficiency.
        folder.write_like(
            "few.h5",
            &input,
            &input.array("counts").slice(s![1..2, .., ..]).to_owned().into_dyn(),
        );
        let (image, few) = (
            folder.fit(&format!("in.h5 {flags} --backend {backend}")),
            folder.fit(&format!("few.h5 {flags}")),
        );
        for quantity in few.quantities("/") {
            let sds = few.values(&format!("{quantity}/sd"));
            for (summary, tolerance) in CONTRACT {
                let path = format!("{quantity}/{summary}");
                for ((got, want), sd) in image.values(&path)[9..]
                    .iter()
                    .zip(few.values(&path))
                    .zip(&sds)
                    .filter(|(_, sd)| sd.is_finite())
                {
                    assert!(
                        (got - want).abs() <= tolerance * sd,
                        "{prior} {photons}: {path} is {got} for {want}"
                    );
                }
            }
        }
    }
}
on_backends!(shared_cells_keep_the_contract: cpu, gpu);

#[test]
fn every_method_agrees() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3 --bins 64 --irf-fwhm 0.4 --pattern gradient --photons 300 --photons-per-pulse 0.4");
    let fit = |flags: &str| {
        folder.fit(&format!("in.h5 --irf-shift 0 {FIXED} --pile-up --evidence {flags}"))
    };
    let reference = fit("--backend reference");
    for flags in ["", "--method mcmc", "--grid f_short=401"] {
        let result = fit(flags);
        result.assert_agrees(&reference);
        assert_near(
            result.values("log_bayes_factor")[0],
            reference.values("log_bayes_factor")[0],
            0.1,
        );
    }
}

#[test]
fn a_ptu_file_gives_the_rate_and_its_false_fret_goes() {
    let folder = Folder::new();
    let files = "%pileup.ptu --irf %irf.txt --labels %one_region.npy --pile-up";
    let result = folder.fit(&format!("{files} --tau-short 0.5 --tau-long 2.5 --evidence"));
    assert!(
        result.one("regions/a_short/mean") < 0.03 && result.one("regions/log_bayes_factor") < 0.0
    );
    let direct = folder.fit(&format!("{files} --tau 1:5"));
    direct.assert_pooled("tau", 2.5);
    folder.run("convert %pileup.ptu --irf %irf.txt -o converted.h5");
    folder.fit("converted.h5 --tau 1:5 --pile-up").assert_agrees(&direct);
}

#[test]
fn a_donor_has_its_own_pile_up_taken_out() {
    let folder = Folder::new();
    folder.simulate(
        "donor.h5",
        "--shape 10x10 --photons 30000 --tau 2.5 --photons-per-pulse 0.3 --seed 1",
    );
    folder.simulate(
        "in.h5",
        "--shape 1 --photons 1e5 --tau-long 2.5 --f-short 0 --photons-per-pulse 0.1",
    );
    let result = folder.fit("in.h5 --donor donor.h5 --tau-short 0.6 --pile-up");
    assert!(result.one("f_short/lower") < 0.005 && result.one("p_value") > 1e-3);
    assert_eq!(result.warnings(), [""; 0]);
}

#[test]
fn impossible_rates_are_refused() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 2x2 --pattern gradient");
    for (flags, words) in [
        ("--pile-up", ["in.h5", "does not state", "--pulses"]),
        ("--dead-time 20", ["in.h5", "does not state", "--photons-per-pulse"]),
        ("--pulses 500", ["in.h5", "500 pulses", "check --pulses"]),
        ("--pulses 2000 --dead-time 100", ["in.h5", "0.125", "--dead-time"]),
        ("--pulses 0", ["--pulses", "from 1", "dwell"]),
        ("--photons-per-pulse 1.2", ["--photons-per-pulse", "below one", "count rate"]),
        ("--photons-per-pulse 0.2 --dead-time 100", ["--dead-time", "0.125", "lower"]),
        ("--photons-per-pulse 0.2 --pulses 1e4", ["--pulses", "--photons-per-pulse", "leave out"]),
    ] {
        folder.refuse(&format!("fit in.h5 -o out.h5 {flags}"), &words);
    }
}

/// The paper states count rates of 1.5×10⁵, 1.2×10⁶ and 4.8×10⁶ a second, and its period is 12.58 ns.
#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn the_papers_false_fraction_is_pile_up() {
    let (folder, masters) = (Folder::new(), H5(data("kaye/masters.h5")));
    let fit = |flags: &str| {
        folder.fit(&format!("in.h5 --window 0bin:2927bin --irf-background 0 {flags}"))
    };
    let (mut with, mut without, mut fractions) = (Vec::new(), Vec::new(), Vec::new());
    for (row, rate) in [1.5e5, 1.2e6, 4.8e6].into_iter().enumerate() {
        folder.write_like(
            "in.h5",
            &masters,
            &masters.array("counts").slice(s![row, 1, ..]).to_owned().into_dyn(),
        );
        let rate = format!("--photons-per-pulse {}", rate * 12.58e-9);
        with.push(fit(&format!("--tau 3:5 {rate}")).one("tau/mean"));
        without.push(fit("--tau 3:5").one("tau/mean"));
        fractions
            .push(fit(&format!("--tau-short 0.4533 --tau-long 3.9205 {rate}")).one("f_short/mean"));
    }
    println!("tau {with:?}, and without pile-up {without:?}; f_short {fractions:?}");
    let spread = |taus: &[f64]| {
        taus.iter().copied().fold(0.0, f64::max) - taus.iter().copied().fold(f64::MAX, f64::min)
    };
    assert!(spread(&with) < 0.015 && spread(&without) > 0.18);
    assert!(fractions.iter().all(|&fraction| fraction < 0.001));
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn sdt_files_give_their_pulses() {
    let folder = Folder::new();
    // 20.05 s at 99.9 MHz; and 16 frames of 8 × 8 pixels of 1.6 µs at 80.5 MHz.
    for (name, pulses) in [("daspi", 2.0017e9), ("vf21_0mv", 131_881.0)] {
        folder.run(&format!("convert @instruments/sdt/{name}.sdt -o {name}.h5"));
        let stated = without_children(|| {
            hdf5::File::open(folder.path(&format!("{name}.h5")))?
                .dataset("counts")?
                .attr("pulses")?
                .read_scalar::<f64>()
        });
        assert_near(stated.unwrap(), pulses, 1e-3 * pulses);
    }
}
