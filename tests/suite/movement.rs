//! An IRF that moves from frame to frame or over the field is followed, or warned of, and never made up.

use ndarray::{Array2, ArrayD, Axis, s};

use crate::support::*;

/// For a fit that only calibrates.
const NO_PIXELS: &str = "--min-photons 1e12";

/// The mean of a map at each index along an axis.
fn along(map: &ArrayD<f64>, axis: usize) -> Vec<f64> {
    map.axis_iter(Axis(axis)).map(|slice| slice.mean().unwrap()).collect()
}

/// The root mean square of the difference of a result's shifts from `truth`, which takes Y and X from −½ to ½.
fn field_error_ns(result: &H5, truth: impl Fn(f64, f64) -> f64) -> f64 {
    let shifts = result.array("irf_shift");
    let from_middle =
        |index: usize, axis: usize| index as f64 / (shifts.shape()[axis] - 1) as f64 - 0.5;
    let errors = shifts
        .indexed_iter()
        .map(|(at, got)| got - truth(from_middle(at[0], 0), from_middle(at[1], 1)));
    mean(&Vec::from_iter(errors.map(|error| error * error))).sqrt()
}

#[test]
fn a_drift_is_warned_of_and_followed() {
    let folder = Folder::new();
    let still = folder.fit("%drift.h5");
    still.assert_warns(&["over the frames", "a_short = 0.4", "--irf-shift frames"]);
    assert!(still.warnings().len() == 1 && !still.has("irf_shift"));
    let result = folder.fit("%drift.h5 --irf-shift frames");
    assert_eq!(result.warnings(), [""; 0]);
    for (frame, shift_ns) in along(&result.array("irf_shift"), 0).into_iter().enumerate() {
        assert_near(shift_ns, 0.1 * frame as f64 / 3.0, 0.006);
    }
    along(&result.array("a_short/mean"), 0).into_iter().for_each(|got| assert_near(got, 0.4, 0.02));
    result.assert_pooled("tau_short", 0.5);
}

#[test]
fn a_delay_over_the_field_is_warned_of_and_followed() {
    let folder = Folder::new();
    folder.fit("%delay_over_x.h5").assert_warns(&["over the field", "--irf-shift field"]);
    let result = folder.fit("%delay_over_x.h5 --irf-shift field");
    assert_eq!(result.warnings(), [""; 0]);
    // A column's mean has a standard deviation of 0.015.
    along(&result.array("a_short/mean"), 1).into_iter().for_each(|got| assert_near(got, 0.4, 0.04));
}

#[test]
fn a_map_is_found_beside_a_gradient_in_the_sample() {
    let folder = Folder::new();
    for (scene, tilt, bowl) in [
        ("--pattern gradient", 0.1, 0.0),
        ("--pattern cells --irf-tail 0.1", -0.05, 0.1),
        ("--pattern gradient --tau 2.5", 0.6, 0.0),
        ("--pattern cells --photons-per-pulse 0.3", 0.1, 0.0),
    ] {
        folder.simulate(
            "in.h5",
            &format!("--shape 24x30 --photons 4000 {scene} --irf-tilt {tilt} --irf-bowl {bowl}"),
        );
        let pile_up = if scene.contains("per-pulse") { "--pile-up" } else { "" };
        let result = folder.fit(&format!("in.h5 --irf-shift field {pile_up} {NO_PIXELS}"));
        let error_ns = field_error_ns(&result, |y, x| tilt * x + bowl * 2.0 * (x * x + y * y));
        println!("{scene}: {:.1} ps", 1e3 * error_ns);
        assert!(error_ns < 0.004, "{scene}: {error_ns}");
    }
}

/// The limit that the manual states: the pooled decay's one mixture of IRFs does not suit every lifetime here.
#[test]
fn a_lifetime_that_changes_with_the_shift_offsets_the_map_and_leaves_its_shape() {
    let folder = Folder::new();
    folder.simulate(
        "in.h5",
        "--shape 24x30 --photons 4000 --pattern gradient --tau 1:4 --irf-tilt 0.6",
    );
    let result = folder.fit(&format!("in.h5 --irf-shift field {NO_PIXELS}"));
    let offset_ns = mean(&result.values("irf_shift"));
    assert!(offset_ns.abs() < 0.01 * 0.6, "{offset_ns}");
    assert!(field_error_ns(&result, |_, x| offset_ns + 0.6 * x) < 0.004);
}

#[test]
fn a_gradient_in_the_sample_is_no_movement() {
    let folder = Folder::new();
    for scene in [
        "--pattern gradient --f-short 0:0.9",
        "--pattern gradient --tau 0.4:5",
        "--pattern gradient --tau-short 0.1:1.2 --tau-long 1.5:5 --f-background 0:0.3",
        "--pattern cells --tau-short 0.15:1.2 --tau-long 1.5:5",
    ] {
        for photons in [200, 20_000] {
            let input =
                folder.simulate("field.h5", &format!("--shape 16x16 --photons {photons} {scene}"));
            // The columns become frames, each a row of pixels.
            let frames = input.array("counts").permuted_axes(vec![1, 0, 2]).insert_axis(Axis(1));
            folder.write_like("frames.h5", &input, &frames.insert_axis(Axis(1)));
            for along in ["field", "frames"] {
                let fit =
                    |flags: &str| folder.fit(&format!("{along}.h5 {FIXED} {NO_PIXELS} {flags}"));
                let (still, followed) = (fit(""), fit(&format!("--irf-shift {along}")));
                assert!(!still.warnings().concat().contains("--irf-shift"), "{scene}, {photons}");
                let common = f64::from(still.setting("irf_shift") as f32);
                assert!(
                    followed.values("irf_shift").iter().all(|&shift| shift == common),
                    "{scene}, {photons}"
                );
            }
        }
    }
}

#[test]
fn scatter_that_changes_over_the_field_is_told_from_a_movement() {
    let folder = Folder::new();
    let scene = "--shape 24x24 --photons 3000 --pattern gradient";
    folder.simulate("still.h5", &format!("{scene} --f-scatter 0:0.1"));
    folder.simulate("tilted.h5", &format!("{scene} --f-scatter 0.05 --irf-tilt 0.1"));
    assert!(
        !folder.fit(&format!("still.h5 {NO_PIXELS}")).warnings().concat().contains("--irf-shift")
    );
    for flags in ["", "--scatter"] {
        let shifts = |input: &str| {
            folder.fit(&format!("{input} --irf-shift field {flags} {NO_PIXELS}")).array("irf_shift")
        };
        let (still, tilted) = (shifts("still.h5"), along(&shifts("tilted.h5"), 1));
        assert!(still.iter().all(|&shift| shift == still[[0, 0]]), "{flags}");
        let tilt_ns = tilted[23] - tilted[0];
        println!("{flags}: {tilt_ns}");
        // Scatter that the model lacks is still read as part of the shift, but does not hide the movement.
        match flags {
            "" => assert!(tilt_ns > 0.085, "{tilt_ns}"),
            _ => assert_near(tilt_ns, 0.1, 0.015),
        }
    }
}

#[test]
fn dim_and_empty_frames_lean_on_their_neighbours() {
    let folder = Folder::new();
    let input = folder
        .simulate("all.h5", "--shape 300x1x2x2 --photons 100 --pattern gradient --irf-drift 0.2");
    let mut counts = input.array("counts");
    counts.slice_mut(s![100..120, .., .., .., ..]).fill(0.0);
    folder.write_like("in.h5", &input, &counts);
    let shifts =
        along(&folder.fit(&format!("in.h5 --irf-shift frames {NO_PIXELS}")).array("irf_shift"), 0);
    for (frame, shift_ns) in shifts.into_iter().enumerate() {
        assert_near(shift_ns, 0.2 * (frame as f64 / 299.0 - 0.5), 0.025);
    }
}

#[test]
fn an_estimated_irf_is_not_widened_by_a_drift() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 5x2x2 --photons 1e5 --pattern gradient --irf-drift 0.3");
    let result = folder.fit(&format!("in.h5 --irf estimate --irf-shift frames {NO_PIXELS}"));
    assert_near(result.setting("irf_fwhm"), 0.1884, 0.005);
    assert_near(result.setting("tau_short"), 0.6, 0.015);
}

fn each_frame_is_as_if_fitted_alone(backend: &str) {
    let folder = Folder::new();
    let input =
        folder.simulate("in.h5", "--shape 3x9x9 --photons 500 --irf-drift 0.2 --pattern gradient");
    let mask = Array2::from_shape_fn((9, 9), |(y, x)| f64::from((x + y) % 5 > 0)).into_dyn();
    folder.write("mask.h5", &[("mask", mask.view())], None);
    let flags = format!(
        "{FIXED} --window 0bin:256bin --mask mask.h5 --evidence --marginals --phasor --backend {backend}"
    );
    let shifts = ["-0.1", "0.003", "0.1"];
    let whole =
        folder.fit(&format!("in.h5 {flags} --irf-shift frames --irf-shifts {}", shifts.join(",")));
    for (frame, shift) in shifts.into_iter().enumerate() {
        folder.write_like(
            "one.h5",
            &input,
            &input.array("counts").index_axis(Axis(0), frame).to_owned(),
        );
        let alone = folder.fit(&format!("one.h5 {flags} --irf-shift {shift}"));
        for path in [
            "a_short/mean",
            "f_short/marginal",
            "p_value",
            "log_bayes_factor",
            "flags",
            "photons",
            "phasor/g",
        ] {
            let bits = |value: &f64| value.to_bits();
            assert_eq!(
                whole.array(path).index_axis(Axis(0), frame).map(bits),
                alone.array(path).map(bits),
                "{path}"
            );
        }
    }
}
on_backends!(each_frame_is_as_if_fitted_alone: cpu, gpu);

#[test]
fn the_settings_repeat_the_run_and_the_report_draws_the_shifts() {
    let folder = Folder::new();
    for (along, scene) in [("frames", "4x8x8 --irf-drift 0.1"), ("field", "2x12x16 --irf-tilt 0.1")]
    {
        folder.simulate("in.h5", &format!("--pattern gradient --shape {scene}"));
        folder.run(&format!(
            "fit in.h5 --irf-shift {along} -o {along}.h5 --report --threads 3 --backend cpu"
        ));
        let toml = folder.run(&format!("info {along}.h5 --toml")).0;
        std::fs::write(folder.path("again.toml"), toml).unwrap();
        let (first, again) = (
            H5(folder.path(&format!("{along}.h5"))),
            folder.fit("in.h5 --config again.toml --threads 1"),
        );
        for path in ["irf_shift", "a_short/mean", "tau_mean/upper"] {
            assert_eq!(first.values(path), again.values(path), "{path}");
        }
        let page = std::fs::read_to_string(folder.path(&format!("{along}.html"))).unwrap();
        assert!(page.contains("IRF shift (ps)"));
        folder.run(&format!("report {along}.h5 --png {along}"));
        assert!(folder.path(along).join("irf_shift.png").exists());
    }
}

#[test]
fn what_cannot_move_is_refused() {
    let folder = Folder::new();
    folder.simulate("one.h5", "--shape 1");
    for (args, words) in [
        ("%plain.h5 --irf-shift frames", ["plain.h5", "one frame", "--keep-frames"]),
        ("one.h5 --irf-shift field", ["one.h5", "no image", "--irf-shift auto"]),
        ("%drift.h5 --irf-shift frames --irf-shifts 0,1", ["drift.h5", "2 values", "takes 4"]),
        (
            "%drift.h5 --irf-shift frames --irf-shifts 0,0,0,90",
            ["drift.h5", "two periods", "in ns"],
        ),
        ("%drift.h5 --irf-shifts 0.1", ["--irf-shifts", "frames or field", "give one"]),
        ("%drift.h5 --irf-shift frame", ["`frame`", "`frames`", "`field`"]),
    ] {
        folder.refuse(&format!("fit {args} -o out.h5"), &words);
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn public_images_show_no_movement() {
    let folder = Folder::new();
    for files in [
        "@instruments/sdt/vf21_0mv.sdt --irf @instruments/sdt/vf21_irf.sdt",
        "@instruments/sdt/neutrophils_nadh.sdt --irf @instruments/text/neutrophils_irf.asc --period 80MHz",
    ] {
        assert!(
            !folder
                .fit(&format!("{files} {NO_PIXELS}"))
                .warnings()
                .concat()
                .contains("--irf-shift")
        );
        let shifts =
            folder.fit(&format!("{files} {NO_PIXELS} --irf-shift field")).values("irf_shift");
        let [low, high] =
            [f64::min, f64::max].map(|end| shifts.iter().copied().reduce(end).unwrap());
        assert!(high - low < 0.02, "{files}: {low} to {high}");
    }
}
