//! Scatter, a measured background, a third lifetime, and a donor of several states.

use ndarray::{Array1, ArrayD};

use crate::coverage::{assert_covers, pixels};
use crate::support::*;

/// An unstained sample: two short lifetimes, and so many photons that its noise does not count.
const UNSTAINED: &str =
    "--shape 1 --photons 2e6 --tau-short 0.3 --tau-long 1.4 --f-short 0.3 --seed 7";

const DONOR: &str = "--donor-lifetimes 1.2=0.4,3.2=0.6";

#[test]
fn intervals_cover_with_each_component() {
    let folder = Folder::new();
    folder.simulate("unstained.h5", UNSTAINED);
    for (prior, added) in [
        (format!("{FIXED} --scatter"), "f_scatter"),
        (format!("{FIXED} --background-decay unstained.h5"), "f_background_decay"),
        (format!("{FIXED} --tau-middle 1.3"), "a_middle"),
        ("--tau-short 0.3 --tau-middle 0.8:1.8 --tau-long 3.5".into(), "tau_middle"),
        ("--tau 0.5:5 --scatter".into(), "f_scatter"),
        (format!("{DONOR} --tau-short 0.3:1.8"), "fret_efficiency"),
    ] {
        for (photons, count) in [(100, pixels(1000)), (10_000, pixels(300))] {
            let flags = format!(
                "--shape {count} --pattern prior --f-background 0:1 --photons {photons} {prior}"
            );
            let (truth, result) =
                (folder.simulate("in.h5", &flags), folder.fit(&format!("in.h5 {KNOWN} {prior}")));
            assert!(result.quantities("/").contains(&added.to_owned()), "{prior}");
            assert!(
                result.flagged(UNRESOLVED) * 100 <= count
                    && result.flagged(POOR_FIT) * 100 <= count,
                "{prior}"
            );
            assert_covers(&result, &truth, &format!("[{prior}] {photons} photons"));
        }
    }
}

#[test]
fn scatter_no_longer_passes_for_a_shift_and_a_short_lifetime() {
    let folder = Folder::new();
    let result = folder.fit("%scatter.h5 --scatter");
    for (quantity, truth) in
        [("tau_short", 0.5), ("tau_long", 2.5), ("a_short", 0.4), ("f_scatter", 0.05)]
    {
        result.assert_pooled(quantity, truth);
    }
    assert_near(result.setting("irf_shift"), 0.0, 0.01);
    assert_eq!(result.warnings(), [""; 0]);
}

#[test]
fn autofluorescence_no_longer_passes_for_fret_in_dim_pixels() {
    let folder = Folder::new();
    folder.simulate("unstained.h5", UNSTAINED);
    let sample =
        "--shape 4x8 --pattern gradient --photons 20000 --f-short 0 --f-background-decay 0.1:0.5";
    folder.simulate("in.h5", &format!("{sample} --background-decay unstained.h5"));
    let fret =
        |flags: &str| mean(&folder.fit(&format!("in.h5 {FIXED} {flags}")).values("f_short/lower"));
    assert!(fret("") > 0.1);
    for flags in ["", "--rebin-time 4"] {
        assert!(fret(&format!("--background-decay unstained.h5 {flags}")) < 0.01);
    }
    folder.simulate("dim.h5", &UNSTAINED.replace("2e6", "2e4"));
    folder
        .fit(&format!("in.h5 {FIXED} --background-decay dim.h5"))
        .assert_warns(&["dim.h5", "noise", "longer"]);
}

#[test]
fn a_third_lifetime_leaves_the_other_two_to_the_pooled_decay() {
    let folder = Folder::new();
    let truth = folder.simulate(
        "in.h5",
        "--shape 2x2 --pattern gradient --photons 1e6 --tau-short 0.3 --tau-middle 1.2 --tau-long 3.5 --f-short 0.2 --f-middle 0.3 --irf-shift 0.03",
    );
    let result = folder.fit("in.h5 --tau-middle 1.2");
    for quantity in ["tau_short", "tau_long", "a_short", "a_middle", "tau_mean", "tau_intensity"] {
        let want = truth.values(&format!("truth/{quantity}"))[0];
        assert_near(result.one(&format!("pooled/{quantity}/mean")), want, 0.03 * want);
    }
    assert_near(result.setting("irf_shift"), 0.03, 0.003);
    // Amplitudes go as a fraction over its lifetime, when the record is a whole period.
    let amplitudes = [0.2 / 0.3, 0.3 / 1.2, 0.48 / 3.5];
    let sum: f64 = amplitudes.iter().sum();
    assert_near(truth.values("truth/a_middle")[0], amplitudes[1] / sum, 1e-4);
    assert_near(truth.values("truth/tau_mean")[0], 0.98 / sum, 1e-4);
}

/// Noise-free photons of some exponentials with these amplitudes, under the IRF of `like`, by direct convolution.
fn decay(like: &H5, states: &[(f64, f64)], photons: f64) -> ArrayD<f64> {
    let (irf, [width, period]) = (like.values("irf"), like.times());
    let emitted = |lag: usize| -> f64 {
        let state = |&(tau, amplitude): &(f64, f64)| {
            let since = |bins: f64| (-bins * width / tau).exp() / (1.0 - (-period / tau).exp());
            // The bin of the excitation holds the decay's first half bin, and the last half bin of the one before.
            let lag = lag as f64;
            let share = match lag {
                0.0 => since(0.0) - since(0.5) + since(255.5) - since(256.0),
                _ => since(lag - 0.5) - since(lag + 0.5),
            };
            amplitude * tau * share
        };
        states.iter().map(state).sum()
    };
    let counts = Array1::from_shape_fn(256, |bin| {
        (0..256).map(|from| irf[from] * emitted((bin + 256 - from) % 256)).sum::<f64>()
    });
    (&counts * (0.98 * photons / counts.sum()) + 0.02 * photons / 256.0).mapv(f64::round).into_dyn()
}

#[test]
fn fret_is_measured_against_a_donor_of_two_states() {
    let folder = Folder::new();
    let like = folder.simulate("like.h5", "--shape 1 --irf-fwhm 0.4");
    // 30% of the molecules transfer at 0.8 per ns.
    let donor = [(1.2, 0.4), (3.2, 0.6)];
    let quenched =
        donor.map(|(tau, amplitude): (f64, f64)| ((tau.recip() + 0.8).recip(), 0.3 * amplitude));
    let efficiency =
        1.0 - quenched.iter().map(|(tau, amplitude)| tau * amplitude / 0.3).sum::<f64>() / 2.4;
    let mixture = [quenched, donor.map(|(tau, amplitude)| (tau, 0.7 * amplitude))].concat();
    folder.write_like("donor.h5", &like, &decay(&like, &donor, 1e7));
    folder.write_like("control.h5", &like, &decay(&like, &donor, 1e6));
    folder.write_like("in.h5", &like, &decay(&like, &mixture, 1e6));

    let result = folder.fit("in.h5 --donor donor.h5");
    assert_near(result.one("a_short/mean"), 0.3, 0.01);
    assert_near(result.one("fret_efficiency/mean"), efficiency, 0.015);
    assert!(result.warnings().is_empty() && !result.has("tau_intensity"));
    // The settings repeat the fit without the donor's file.
    let states = result.json("settings")["donor_lifetimes"].as_str().unwrap().to_owned();
    folder.fit(&format!("in.h5 --donor-lifetimes {states}")).assert_agrees(&result);

    let control =
        |flags: &str| folder.fit(&format!("control.h5 --tau-short 0.8 --evidence {flags}"));
    let (against_donor, against_mean) = (control("--donor donor.h5"), control("--tau-long 2.8"));
    assert!(
        against_donor.one("a_short/upper") < 0.02 && against_donor.one("log_bayes_factor") < 0.0
    );
    assert!(against_mean.one("a_short/lower") > 0.1);
}

#[test]
fn every_method_agrees_on_the_added_components() {
    let folder = Folder::new();
    for (prior, grid) in [
        (format!("{FIXED} --scatter"), "f_short=81"),
        (format!("{FIXED} --tau-middle 1.3 --f-background 0.02"), "f_middle=201,f_long=201"),
        ("--tau 1:5 --scatter".into(), "tau=61"),
    ] {
        folder.simulate(
            "in.h5",
            &format!("--shape 2 --bins 64 --irf-fwhm 0.4 --pattern gradient --photons 60 {prior}"),
        );
        let fit = |flags: &str| folder.fit(&format!("in.h5 --irf-shift 0 {prior} {flags}"));
        let reference = fit("--backend reference");
        for flags in ["".into(), "--method mcmc".into(), format!("--grid {grid}")] {
            fit(&flags).assert_agrees(&reference);
        }
    }
}

#[test]
fn bad_components_are_refused() {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", "--shape 2x2");
    folder.simulate("coarse.h5", "--shape 1 --bins 64");
    folder.simulate("slow.h5", "--shape 1 --period 25");
    folder.simulate("dim.h5", "--shape 1 --photons 100");
    for (name, value) in [("empty.h5", 0.0), ("flat.h5", 1000.0)] {
        folder.write_like(name, &input, &Array1::from_elem(256, value).into_dyn());
    }
    for (flags, words) in [
        ("--background-decay coarse.h5", ["coarse.h5", "64 bins", "same settings"]),
        ("--background-decay slow.h5", ["slow.h5", "97.66 ps", "same settings"]),
        ("--background-decay empty.h5", ["empty.h5", "no photons", "check"]),
        ("--donor coarse.h5", ["coarse.h5", "64 bins", "same settings"]),
        ("--donor dim.h5", ["dim.h5", "photons", "longer"]),
        ("--donor flat.h5", ["flat.h5", "flat", "check"]),
        ("--donor in.h5 --tau-long 2", ["donor", "long lifetime", "leave out"]),
        ("--donor-lifetimes 2=1 --tau-short 3", ["donor's mean", "2.000 ns", "lower"]),
        ("--donor-lifetimes 2", ["--donor-lifetimes", "amplitude", "such as"]),
        ("--tau-short 1:2 --tau-middle 0.2:0.9", ["order", "--tau-middle", "swap"]),
        ("--tau-short 30bin --tau-middle 1", ["order", "--tau-middle", "swap"]),
        ("--tau 2 --tau-middle 1", ["--tau", "--tau-middle", "leave out"]),
        (
            "--tau-middle 1 --scatter --background-decay in.h5",
            ["two of", "--scatter", "leave one out"],
        ),
    ] {
        folder.refuse(&format!("fit in.h5 -o out.h5 {flags}"), &words);
    }
}

#[test]
fn the_library_takes_controls_and_pile_up_as_the_command_does() {
    let folder = Folder::new();
    let control =
        |name: &str, flags: &str| Array1::from(folder.simulate(name, flags).values("counts"));
    let unstained = control("unstained.h5", UNSTAINED);
    let donor = control(
        "donor.h5",
        &format!("--shape 1 --photons 1e6 --f-short 0 {DONOR} --photons-per-pulse 0.1"),
    );
    folder.simulate("in.h5", &format!("--shape 3x3 {DONOR} --photons-per-pulse 0.1"));
    let command = folder.fit(
        "in.h5 --tau-short 0.6 --donor donor.h5 --background-decay unstained.h5 --scatter --photons-per-pulse 0.1",
    );
    let analysis = flimgrid::Analysis::new()
        .tau_short(0.6)
        .donor(&donor)
        .background_decay(&unstained)
        .scatter();
    let fit = without_children(|| analysis.photons_per_pulse(0.1).fit_file(folder.path("in.h5")))
        .unwrap();
    let scatter = fit.pixels.summary(flimgrid::Quantity::FScatter).unwrap();
    assert_eq!(
        Vec::from_iter(scatter.mean.iter().map(|&mean| f64::from(mean))),
        command.values("f_scatter/mean")
    );
}
