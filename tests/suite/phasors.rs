//! `--phasor`. The Python tests compare it with phasorpy.

use std::f64::consts::TAU;

use ndarray::Array1;

use crate::support::{Folder, H5, assert_near, mean};

fn place(tau_ns: f64) -> [f64; 2] {
    let omega_tau = TAU * tau_ns / 12.5;
    [1.0, omega_tau].map(|part| part / (1.0 + omega_tau * omega_tau))
}

/// With 2 million photons a phasor's noise is 0.0005, and a corrected window leaves a bias of up to 0.002.
#[track_caller]
fn assert_at(result: &H5, group: &str, want: [f64; 2]) {
    for (part, want) in ["g", "s"].into_iter().zip(want) {
        assert_near(mean(&result.values(&format!("{group}phasor/{part}"))), want, 0.003);
    }
}

#[test]
fn one_lifetime_lies_on_the_semicircle_whatever_the_instrument() {
    let folder = Folder::new();
    for (tau, instrument, flags) in [
        (2.5, "", ""),
        (0.4, "--bins 64 --irf-fwhm 0.5 --irf-center 3", ""),
        (1.0, "--irf-shift 0.3 --irf-tail 0.1 --irf-background 20 --irf-photons 1e7", ""),
        (4.0, "--bin-width 39ps", ""),
        (3.0, "--bin-width 60ps", ""),
        (2.5, "", "--window 0.4:10 --exclude 4:5 --rebin-time 2"),
    ] {
        let sample = format!("--shape 1 --photons 2e6 --tau {tau} --f-background 0 {instrument}");
        folder.simulate("in.h5", &sample);
        let result = folder.fit(&format!("in.h5 --phasor --tau 0.1:8 {flags}"));
        assert_at(&result, "", place(tau));
        assert!(!result.warnings().iter().any(|warning| warning.contains("Phasors")));
    }
}

#[test]
fn a_mixture_lies_on_the_chord_in_pixels_regions_and_the_pooled_decay() {
    let folder = Folder::new();
    let sample = "--shape 4x5 --photons 1e5 --pattern gradient --tau-short 0.6 --tau-long 2.8";
    let input = folder.simulate("in.h5", &format!("{sample} --f-short 0.3 --f-background 0"));
    folder.write("labels.h5", &[("labels", ndarray::ArrayD::ones(vec![4, 5]).view())], None);
    // Bins of uneven width, which the DNL states.
    let dnl = Array1::from_shape_fn(256, |bin| if bin < 60 { 2.0 } else { 1.0 });
    folder.write("dnl.h5", &[("dnl", dnl.view().into_dyn())], None);
    folder.write_like("uneven.h5", &input, &(input.array("counts") * &dnl));
    let want = [0, 1].map(|part| 0.3 * place(0.6)[part] + 0.7 * place(2.8)[part]);
    for flags in ["in.h5", "in.h5 --window 0:9.5 --bin 1", "uneven.h5 --dnl dnl.h5"] {
        let result = folder.fit(&format!("{flags} --phasor --labels labels.h5"));
        for group in ["", "regions/", "pooled/"] {
            assert_at(&result, group, want);
        }
    }
    let result = folder.fit("in.h5 --phasor --window 0:4 --min-photons 1e9");
    result.assert_warns(&["Phasors", "32%", "--window"]);
    assert!(result.values("phasor/g").iter().all(|g| g.is_nan()));
    assert!(!folder.fit("in.h5").has("phasor"));
}
