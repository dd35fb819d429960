//! The instrument response: its shift, its floor, other time bases, and the substitutes for it.

use ndarray::{Array1, Axis, s};
use rand::SeedableRng;
use rand_distr::{Distribution, Poisson};

use crate::support::*;

const STACK: &str = "--shape 20x25 --pattern gradient --photons 8000";
const BIN_NS: f64 = 12.5 / 256.0;

#[track_caller]
fn assert_lifetimes(result: &H5, within: f64) {
    assert_near(result.setting("tau_short"), 0.6, within * 0.6);
    assert_near(result.setting("tau_long"), 2.8, within * 2.8);
}

#[test]
fn the_shift_is_found_from_any_distance() {
    let folder = Folder::new();
    for bins in [0.0, 0.3, -1.7, -18.4, 60.25, 127.0, -90.6] {
        folder.simulate("in.h5", &format!("{STACK} --irf-shift {bins}bin"));
        for prior in [FIXED, "", "--tau 0.2:8"] {
            let result = folder.fit(&format!("in.h5 {prior}"));
            assert_near(result.setting("irf_shift") / BIN_NS, bins, 0.05);
            assert_eq!(result.json("settings")["window"], "0bin:256bin");
        }
    }
}

#[test]
fn substitutes_for_a_measured_irf_recover_the_lifetimes() {
    let folder = Folder::new();
    let input = folder.simulate("with.h5", STACK);
    folder.write(
        "in.h5",
        &[("counts", input.array("counts").view())],
        Some(("YXH", input.times())),
    );
    assert_lifetimes(&folder.fit("in.h5 --irf-fwhm 0.1884 --irf-center 1"), 0.02);
    assert_lifetimes(&folder.fit("in.h5 --irf-fwhm 0.1884"), 0.02);
    let estimated = folder.fit("in.h5 --irf estimate");
    assert_lifetimes(&estimated, 0.02);
    assert!(estimated.text("warnings").contains("estimated"));
    assert_near(estimated.setting("irf_center"), 1.0, 0.005);
    for (tau, background) in [(0.1, 0.0), (1.1, 0.1), (4.0, 0.02)] {
        folder.simulate(
            "dye.h5",
            &format!("--shape 1 --photons 2e7 --tau {tau} --f-background {background} --seed 1"),
        );
        assert_lifetimes(
            &folder.fit(&format!("in.h5 --irf dye.h5:/counts --irf-lifetime {tau}")),
            0.02,
        );
    }
}

#[test]
fn a_noisy_floor_is_removed_or_kept_as_asked() {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", STACK);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let noisy = input
        .array("irf")
        .mapv(|share| Poisson::new(2e5 * share + 800.0).unwrap().sample(&mut rng));
    folder.write("noisy.h5", &[("irf", noisy.view())], None);
    let cleaned = folder.fit("in.h5 --irf noisy.h5");
    assert_lifetimes(&cleaned, 0.02);
    assert_near(cleaned.json("calibration")["irf_background"].as_f64().unwrap(), 800.0, 8.0);
    assert_eq!(cleaned.array("pooled/irf").slice(s![40..]).sum(), 0.0);
    let raw = folder.fit("in.h5 --irf noisy.h5 --irf-background 0");
    assert_near(
        raw.array("pooled/irf").slice(s![40..]).sum(),
        216.0 * 800.0 / (2e5 + 256.0 * 800.0),
        0.005,
    );

    folder.write("raised.h5", &[("irf", (input.array("irf") + 0.25).view())], None);
    let subtracted =
        folder.fit(&format!("in.h5 {FIXED} --irf raised.h5 --irf-background 0.25 --irf-shift 0"));
    subtracted.assert_agrees(&folder.fit(&format!("in.h5 {FIXED} {KNOWN}")));
}

#[test]
fn an_irf_on_another_time_base_is_resampled() {
    let folder = Folder::new();
    let fine = folder.simulate("fine.h5", &format!("{STACK} --bins 2048"));
    folder.run("convert fine.h5 -o in.h5 --rebin-time 8");
    let rebinned = folder.fit(&format!("fine.h5 --rebin-time 8 {FIXED} --irf-shift 0"));
    assert_eq!(rebinned.error(&folder.fit(&format!("in.h5 {FIXED} --irf-shift 0")), "/").0, 0.0);
    assert!(rebinned.flagged(POOR_FIT) < 4);
    assert_eq!(rebinned.values("photons").iter().sum::<f64>(), fine.array("counts").sum());

    // Text with a time column: finer, coarser and cropped, none in step with the data.
    for (width, start, length) in [(0.0171, 0.0, 700), (0.061, 0.4, 30), (BIN_NS, 0.5, 20)] {
        let density = |t: f64| (-0.5 * ((t - 1.0) / 0.08f64).powi(2)).exp();
        let row = |i: i32| start + f64::from(i) * width;
        let rows: String = (0..length)
            .map(|i| format!("{:.9}\t{:.6}\n", row(i), 1e4 * density(row(i) + width / 2.0)))
            .collect();
        std::fs::write(folder.path("irf.txt"), format!("time (ns)\tcounts\n{rows}")).unwrap();
        let result = folder.fit("in.h5 --irf irf.txt");
        assert_near(result.setting("irf_shift") / BIN_NS, 0.0, 0.05);
        assert_lifetimes(&result, 0.02);
    }
}

#[test]
fn the_default_window_drops_dead_and_partial_bins_only() {
    let folder = Folder::new();
    let input = folder.simulate("full.h5", STACK);
    let mut counts = input.array("counts");
    let kept = Array1::from_shape_fn(256, |bin| match bin {
        ..7 | 241.. => 0.0,
        7 | 240 => 0.4,
        _ => 1.0,
    });
    counts *= &kept;
    folder.write_like("cut.h5", &input, &counts);
    let result = folder.fit("cut.h5");
    assert_eq!(result.json("settings")["window"], "8bin:240bin");
    assert_eq!(
        result.array("photons"),
        counts.slice(s![.., .., 8..240]).sum_axis(Axis(2)).into_dyn()
    );

    // Bins that are empty because nothing shines in them were recorded all the same.
    folder.simulate(
        "dark.h5",
        "--shape 9 --tau 0.4 --f-background 0 --photons 3000 --irf-interpolation steps",
    );
    assert_eq!(
        folder.fit("dark.h5 --tau 0.1:3 --irf-interpolation steps").json("settings")["window"],
        "0bin:256bin"
    );
}

#[test]
fn the_irf_is_taken_from_the_channel_that_is_named() {
    let folder = Folder::new();
    let irf = folder.simulate("in.h5", STACK).values("irf");
    let rows = (0..256).map(|bin| format!("{} {}\n", irf[bin], irf[(bin + 251) % 256]));
    std::fs::write(folder.path("irfs.txt"), rows.collect::<String>()).unwrap();
    for (channel, bins) in [(0, 0.0), (1, -5.0)] {
        let result = folder.fit(&format!("in.h5 {FIXED} --irf irfs.txt --irf-channel {channel}"));
        assert_near(result.setting("irf_shift"), bins * BIN_NS, 0.05 * BIN_NS);
    }
}
