//! A measured IRF is the integral of a continuous pulse over each bin, not a staircase.

use crate::support::*;

/// So many photons leave `tau_short` a standard deviation of 0.4%.
const BRIGHT: &str = "--shape 4 --pattern gradient --photons 8e6 --f-short 0.2 --tau-short 0.5";
const RECORDED: &str = "--irf-afterpulse 0.02 --irf-photons 1e6";

#[test]
fn an_irf_on_the_datas_bins_gives_the_truth() {
    let folder = Folder::new();
    for (case, tau_short) in [("coarse64", 0.5), ("coarse128", 0.5), ("narrow256", 0.3)] {
        let result = folder.fit(&format!("%{case}.h5"));
        result.assert_pooled("tau_short", tau_short);
        result.assert_pooled("a_short", 0.4);
        assert_eq!(result.json("settings")["irf_interpolation"], "smooth");
    }
    // The same pulse on bins a sixteenth as wide leaves nothing to interpolate.
    let fine = folder.fit("%coarse64.h5 --irf %irf_fine.txt").setting("tau_short");
    assert_near(folder.fit("%coarse64.h5").setting("tau_short"), fine, 0.003 * fine);
}

#[test]
fn an_irf_as_stored_keeps_its_steps() {
    let folder = Folder::new();
    for flags in ["--irf-background 0", "--irf-interpolation steps"] {
        let result = folder.fit(&format!("%coarse64.h5 {flags}"));
        assert_eq!(result.json("settings")["irf_interpolation"], "steps");
        assert_near(result.setting("tau_short"), 0.315, 0.002);
    }
    let smooth = folder.fit("%coarse64.h5 --irf-background 0 --irf-interpolation smooth");
    smooth.assert_pooled("tau_short", 0.5);

    folder.simulate("steps.h5", &format!("{BRIGHT} --bins 64 --irf-interpolation steps"));
    folder.fit("steps.h5 --irf-background 0").assert_pooled("tau_short", 0.5);
}

#[test]
fn the_short_lifetime_is_within_two_percent_from_one_and_a_half_bins() {
    let folder = Folder::new();
    // With its tail, a Gaussian of 1.25 bins is 1.5 bins wide.
    let instruments = [
        (64, 1.25, 0.5),
        (64, 1.5, 0.01),
        (128, 1.25, 0.5),
        (256, 3.0, 2.0),
        (1024, 1.25, 0.5),
        (4096, 40.0, 25.0),
    ];
    for (seed, (bins, fwhm, tail)) in instruments.into_iter().enumerate() {
        let shift = 0.37 * seed as f64 - 0.7;
        let floor = 5000.0 / f64::from(bins);
        folder.simulate(
            "in.h5",
            &format!(
                "{BRIGHT} {RECORDED} --bins {bins} --irf-fwhm {fwhm}bin --irf-tail {tail}bin \
                 --irf-background {floor} --irf-shift {shift}bin --seed {seed}"
            ),
        );
        let result = folder.fit("in.h5");
        println!("{bins} bins, FWHM {fwhm}, tail {tail}: {}", result.setting("tau_short"));
        assert_near(result.setting("tau_short"), 0.5, 0.01);
        let width_ns = 12.5 / f64::from(bins);
        assert_near(result.setting("irf_shift"), shift * width_ns, 0.002);
        assert_eq!(result.warnings(), [""; 0], "{bins} bins");
    }
}

#[test]
fn substitutes_and_other_bins_are_smooth_too() {
    let (folder, pulse) = (Folder::new(), "--irf-fwhm 0.3");
    folder.simulate("in.h5", &format!("{BRIGHT} {pulse} --bins 64"));
    folder.simulate("dye.h5", &format!("--shape 1 --photons 3e7 --tau 0.8 {pulse} --bins 64"));
    folder.simulate("odd.h5", &format!("--shape 1 {pulse} --bins 75"));
    for irf in ["--irf dye.h5:/counts --irf-lifetime 0.8", "--irf odd.h5"] {
        assert_near(folder.fit(&format!("in.h5 {irf}")).setting("tau_short"), 0.5, 0.01);
    }
    // Many bins need not be fine ones.
    folder.simulate("long.h5", &format!("{BRIGHT} {pulse} --bins 2048 --period 400"));
    assert_near(folder.fit(&format!("long.h5 {pulse}")).setting("tau_short"), 0.5, 0.01);
}

#[test]
fn a_narrower_irf_is_warned_of() {
    let folder = Folder::new();
    for (fwhm, centre) in [(1.3, 9.5), (1.3, 9.0), (0.9, 9.3), (0.2, 9.0), (0.2, 9.5)] {
        let pulse = format!("--irf-fwhm {fwhm}bin --irf-center {centre}bin --irf-photons 1e5");
        folder.simulate("in.h5", &format!("--shape 4 --bins 64 {pulse} --irf-background 5"));
        folder.fit(&format!("in.h5 {FIXED}")).assert_warns(&[
            "narrower",
            "short lifetime",
            "finer",
        ]);
    }
}
