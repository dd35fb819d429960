//! What is wrong with an input is said, with its remedy, and nothing is said of a sound one.

use ndarray::{Array1, ArrayD, Axis, s};

use crate::support::*;

const SMALL: &str = "--shape 3x3 --pattern gradient";

#[test]
fn counts_that_are_not_whole_are_named() {
    let folder = Folder::new();
    for flags in ["", "--rebin-time 4"] {
        let result = folder.fit(&format!("%normalised.h5 --tau-short .5 --tau-long 2.5 {flags}"));
        result.assert_warns(&["whole numbers", "raw photon counts"]);
    }
}

#[test]
fn clipped_counts_are_named_in_any_type() {
    let folder = Folder::new();
    for flags in ["", "--rebin-time 2"] {
        let result = folder.fit(&format!("%clipped_uint8.h5 --tau 1:5 {flags}"));
        result.assert_warns(&["clipped", "1313 bins", "255", "more bits"]);
    }
    let input = folder.simulate("full.h5", "--shape 1 --photons 3e6");
    let counts = input.array("counts");
    folder.write_like("in.h5", &input, &counts.mapv(|count| count.min(65535.0)));
    folder.fit(&format!("in.h5 {FIXED}")).assert_warns(&["clipped", "65535"]);

    // A card that stops when its first bin is full has clipped nothing.
    let top = counts.iter().copied().fold(0.0, f64::max);
    folder.write_like("in.h5", &input, &counts.mapv(|count| (count * 65535.0 / top).round()));
    assert_eq!(folder.fit(&format!("in.h5 {FIXED}")).warnings(), [""; 0]);
}

fn reversed(mut values: ArrayD<f64>) -> ArrayD<f64> {
    values.invert_axis(Axis(values.ndim() - 1));
    values
}

#[test]
fn a_reversed_time_axis_is_named() {
    let folder = Folder::new();
    for irf in ["", "--irf estimate", "--irf-fwhm 0.25"] {
        let result = folder.fit(&format!("%reversed.h5 --tau 0.2:6 {irf}"));
        result.assert_warns(&["reversed", "Give --reverse-time"]);
    }
    let undone = folder.fit("%reversed.h5 --reverse-time");
    undone.assert_pooled("tau_short", 0.5);
    undone.assert_pooled("tau_long", 2.5);
    assert_eq!(undone.warnings(), [""; 0]);
    for decay in
        ["--photons 100", "--tau 0.3", "--tau 9 --f-background 0.3", "--irf-center 7 --bins 1024"]
    {
        folder.simulate("in.h5", &format!("{SMALL} {decay}"));
        let result = folder.fit(&format!("in.h5 {FIXED} --reverse-time"));
        result.assert_warns(&["reversed", "Leave out --reverse-time"]);
    }
}

#[test]
fn reverse_time_turns_the_data_the_irf_and_the_dnl() {
    let folder = Folder::new();
    let input = folder.simulate("plain.h5", SMALL);
    let dnl = Array1::from_shape_fn(256, |bin| 1.0 + 0.2 * (bin as f64 / 9.0).sin()).into_dyn();
    let curves = [("counts", input.array("counts")), ("irf", input.array("irf")), ("dnl", dnl)];
    for (name, turn) in [("forward.h5", false), ("backward.h5", true)] {
        let arrays = curves
            .clone()
            .map(|(name, values)| (name, if turn { reversed(values) } else { values }));
        let views: Vec<_> = arrays.iter().map(|(name, values)| (*name, values.view())).collect();
        folder.write(name, &views, Some(("YXH", input.times())));
    }
    // An IRF that ends early starts late once it is turned.
    let cropped = reversed(input.array("irf")).slice(s![..250]).to_owned().into_dyn();
    folder.write("cropped.h5", &[("irf", cropped.view())], None);
    folder.run("convert backward.h5 --reverse-time -o converted.h5");
    for flags in ["--window 5bin:200bin", "--rebin-time 3"] {
        let fit = |input: &str| folder.fit(&format!("{input} {FIXED} --irf-shift 0 {flags}"));
        let expected = fit("forward.h5");
        for input in [
            "backward.h5 --reverse-time",
            "converted.h5",
            "backward.h5 --reverse-time --irf cropped.h5",
        ] {
            assert!(fit(input).error(&expected, "/").0 < 1e-2, "{input} {flags}");
        }
    }
}

#[test]
fn a_dye_given_as_the_irf_is_named() {
    let folder = Folder::new();
    let words = ["dye", "--irf-lifetime"];
    folder.fit("%plain.h5 --irf %dye_300ps.txt").assert_warns(&words);
    let undone = folder.fit("%plain.h5 --irf %dye_300ps.txt --irf-lifetime 0.3");
    undone.assert_pooled("a_short", 0.4);
    assert_eq!(undone.warnings(), [""; 0]);
    for (seed, (bins, tau)) in
        [(256, 0.2), (256, 0.45), (256, 1.0), (256, 4.0), (2048, 0.3), (2048, 2.5), (100, 1.6)]
            .into_iter()
            .enumerate()
    {
        let common = format!("--bins {bins} --seed {seed}");
        folder.simulate("in.h5", &format!("{SMALL} --photons 3e4 {common}"));
        folder.simulate("dye.h5", &format!("--shape 1 --photons 1e6 --tau {tau} {common}"));
        folder.fit(&format!("in.h5 {FIXED} --irf dye.h5:/counts")).assert_warns(&words);
    }
}

#[test]
fn sound_data_get_no_warning() {
    let folder = Folder::new();
    let instruments = [
        "",
        "--irf-tail 0.25 --irf-photons 1e5 --irf-background 3",
        "--bins 64 --irf-fwhm 0.3 --irf-tail 0.2 --irf-photons 1e6",
        "--bins 1024 --irf-fwhm 0.06 --irf-tail 0.1 --irf-afterpulse 0.05 --irf-photons 2e4",
        "--irf-fwhm 3 --irf-center 6",
    ];
    let samples = ["", "--tau 0.15", "--tau 12", "--tau 2 --f-background 0.9"];
    for seed in 0..120 {
        let photons = [3, 30, 300, 1000, 5000, 50_000][seed / 20];
        let args = format!("{} {} --photons {photons}", instruments[seed % 5], samples[seed % 4]);
        folder.simulate("in.h5", &format!("{SMALL} {args} --seed {seed}"));
        assert_eq!(folder.fit(&format!("in.h5 {FIXED}")).warnings(), [""; 0], "{args} {seed}");
    }
}

#[test]
fn every_fit_prints_the_pooled_misfit() {
    let folder = Folder::new();
    let chi_squared = |args: &str| {
        let log = folder.run(&format!("fit {args} -o out.h5 --force --backend cpu")).1;
        let value = H5(folder.path("out.h5")).json("calibration")["chi_squared_per_bin"].as_f64();
        assert!(log.contains(&format!("χ² per bin is {:.2}", value.unwrap())), "{log}");
        value.unwrap()
    };
    for photons in [200, 100_000] {
        folder.simulate("in.h5", &format!("{SMALL} --photons {photons}"));
        assert_near(chi_squared(&format!("in.h5 {FIXED} {KNOWN}")), 1.0, 0.3);
    }
    chi_squared("in.h5 --tau 2");
    let result = H5(folder.path("out.h5"));
    let terms = result.values("pooled/decay").into_iter().zip(result.values("pooled/fit"));
    let terms: Vec<f64> = terms
        .map(|(count, mean)| (count - mean).powi(2) / mean)
        .filter(|term| !term.is_nan())
        .collect();
    assert_near(chi_squared("in.h5 --tau 2") / mean(&terms), 1.0, 1e-6);
}

#[test]
fn binning_says_what_its_intervals_describe() {
    let folder = Folder::new();
    folder.simulate("in.h5", SMALL);
    let says = |flags: &str| {
        folder.fit(&format!("in.h5 {FIXED} {flags}")).text("notes").contains("sum over 3 × 3")
    };
    assert!(says("--bin 1") && !says("--bin 0"));
}
