//! A fit says what its model lacks, and says nothing of data that it describes.

use crate::support::*;

const FLAGS: [&str; 3] = ["--scatter", "--pile-up", "--tau-middle"];

/// Fits the pooled decay alone, and gives the flags that its warnings ask for.
fn asked(folder: &Folder, args: &str) -> (Vec<&'static str>, H5) {
    let result = folder.fit(&format!("{args} --min-photons 1e12"));
    let warnings = result.warnings().join(" ");
    (FLAGS.into_iter().filter(|flag| warnings.contains(&format!("Give {flag}"))).collect(), result)
}

#[test]
fn each_fault_is_named_alone_and_its_flag_ends_the_warning() {
    let folder = Folder::new();
    let image = "--shape 8x8 --pattern gradient --photons 50000";
    let three = "--tau-short 0.3 --tau-middle 1.2 --tau-long 3.5";
    for (sample, given, flag, remedy) in [
        ("--f-scatter 0.04", "", "--scatter", "--scatter"),
        ("--f-scatter 0.04 --irf-shift 0.05", FIXED, "--scatter", "--scatter"),
        ("--f-scatter 0.04", "--tau-short 0.4 --tau-long 2.5", "--scatter", "--scatter"),
        ("--f-scatter 0.04 --tau 1:4", "--tau 0.5:6", "--scatter", "--scatter"),
        (three, "", "--tau-middle", "--tau-middle 1.2"),
        (three, "--tau-short 0.3 --tau-long 3.5", "--tau-middle", "--tau-middle 1.2"),
        ("--photons-per-pulse 0.05", "", "--pile-up", "--pile-up"),
    ] {
        folder.simulate("in.h5", &format!("{image} {sample}"));
        let (flags, result) = asked(&folder, &format!("in.h5 {given}"));
        assert_eq!(flags, [flag], "{sample} {given}");
        result.assert_warns(&[flag, "moves tau", " from "]);
        assert!(result.json("diagnosis").as_array().unwrap().iter().any(|row| row["flag"] == flag));
        assert_eq!(
            asked(&folder, &format!("in.h5 {given} {remedy}")).0,
            [""; 0],
            "{sample} {given}"
        );
    }
}

#[test]
fn pile_up_is_found_from_the_shape_where_the_file_states_no_rate() {
    let folder = Folder::new();
    let input = folder.simulate("stated.h5", "--shape 1 --photons 2e6 --photons-per-pulse 0.3");
    folder.write_like("in.h5", &input, &input.array("counts"));
    let (flags, result) = asked(&folder, "in.h5");
    assert_eq!(flags, ["--pile-up"]);
    result.assert_warns(&["pile-up at 0.", "--photons-per-pulse"]);
}

#[test]
fn the_cases_that_went_wrong_in_silence_are_warned_of() {
    let folder = Folder::new();
    assert_eq!(asked(&folder, "%scatter.h5").0, ["--scatter"]);
    let (flags, result) = asked(&folder, "%pileup.ptu --irf %irf.txt --tau-long 2.5");
    assert_eq!(flags, ["--pile-up"]);
    result.assert_warns(&["0.26 photons a pulse", "tau_mean"]);
}

#[test]
fn clean_data_get_no_warning() {
    let folder = Folder::new();
    let varied = "--tau-short 0.3:0.9 --tau-long 2:3.5";
    let real = "--irf-tail 0.1 --irf-afterpulse 0.02 --irf-photons 1e6 --irf-background 10 --irf-shift 0.03";
    for (seed, photons) in [20, 1000, 50_000].into_iter().enumerate() {
        for (sample, fits) in [
            (
                "",
                &["", FIXED, FREE, "--tau-short 0.5 --tau-long 3", "--tau 0.2:8", "--window 2:12"]
                    [..],
            ),
            (real, &["", FIXED]),
            ("--irf-shift 0.05", &["--irf-shift 0"]),
            (varied, &[FREE]),
            ("--tau 1:4", &["--tau 0.2:8"]),
            ("--f-short 0", &[FIXED, "--tau-long 2.8"]),
            ("--photons-per-pulse 0.005", &[""]),
        ] {
            folder.simulate(
                "in.h5",
                &format!("--shape 12x12 --photons {photons} --seed {seed} {sample}"),
            );
            for given in fits {
                assert_eq!(
                    asked(&folder, &format!("in.h5 {given}")).0,
                    [""; 0],
                    "{photons} [{sample}] [{given}]"
                );
            }
        }
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn public_decays_fit_better_with_what_they_are_told_to_add() {
    let folder = Folder::new();
    for (files, flag, value, most) in [
        ("sdt/vf21_minus80mv.sdt --irf @instruments/sdt/vf21_irf.sdt", "--scatter", "", 1.2),
        (
            "sdt/neutrophils_nadh.sdt --irf @instruments/text/neutrophils_irf.asc --period 80MHz",
            "--tau-middle",
            "0.84",
            2.2,
        ),
        ("ptu/mtfp1_picoharp.ptu --irf estimate", "--pile-up", "", 1.6),
    ] {
        let chi_squared =
            |result: &H5| result.json("calibration")["chi_squared_per_bin"].as_f64().unwrap();
        let (flags, plain) = asked(&folder, &format!("@instruments/{files}"));
        assert_eq!(flags, [flag], "{files}");
        let (flags, extended) = asked(&folder, &format!("@instruments/{files} {flag} {value}"));
        assert!(
            flags.is_empty() && chi_squared(&extended) < most && chi_squared(&plain) > 1.5 * most,
            "{files}"
        );
    }
}
