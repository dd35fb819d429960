//! A GPU that fails, by way of a Vulkan driver that loses the device or drops work without a word.

use std::process::{Command, Output};

use crate::support::*;

/// A folder with the driver, and an image that takes several dispatches.
fn bench() -> Folder {
    let folder = Folder::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gpu/faulty_driver.c");
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", source, "-o"]).arg(folder.path("faulty.so"));
    let built = spawn(&mut compiler).wait();
    assert!(built.unwrap().success(), "the driver needs a C compiler and Vulkan's headers");
    let manifest = r#"{"file_format_version": "1.0.0", "ICD": {"library_path": "./faulty.so", "api_version": "1.3.230"}}"#;
    std::fs::write(folder.path("faulty.json"), manifest).unwrap();
    folder.simulate("in.h5", "--shape 130x130 --bins 128 --photons 60");
    folder
}

fn fit(folder: &Folder, flags: &str, fault: (&str, &str)) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flimgrid"));
    command.args(format!("fit in.h5 -o faulty.h5 --force {KNOWN} {FIXED} {flags}").split(' '));
    command
        .current_dir(folder.path(""))
        .env("VK_ICD_FILENAMES", folder.path("faulty.json"))
        .env(fault.0, fault.1);
    spawn_piped(&mut command).wait_with_output().unwrap()
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn a_failing_card_gives_the_right_result_or_a_clear_error() {
    let folder = bench();
    let want = folder.fit(&format!("in.h5 {KNOWN} {FIXED} --backend cpu"));
    let faults = ["LOSE_AT", "DROP"]
        .into_iter()
        .flat_map(|kind| ["0", "1", "2", "3", "5", "8", "999"].map(|when| (kind, when)));
    let mut endings = std::collections::BTreeSet::new();
    for fault in faults.chain([("DROP", "all")]) {
        for flags in ["--backend auto --device 0 --threads 2", "--backend gpu --threads 1"] {
            let output = fit(&folder, flags, fault);
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(!said.contains("panicked"), "{fault:?} {flags}: {said}");
            if output.status.success() {
                let got = H5(folder.path("faulty.h5"));
                got.assert_agrees(&want);
                assert_eq!(got.flagged(UNRESOLVED), 0, "{fault:?} {flags}");
                assert_eq!(
                    got.text("backend") != "gpu",
                    said.contains("the CPU takes over"),
                    "{fault:?} {flags}"
                );
                endings.insert(got.text("backend"));
            } else {
                assert!(
                    flags.contains("gpu") && output.status.code() == Some(1),
                    "{fault:?} {flags}: {said}"
                );
                assert!(said.contains("--backend cpu"), "{fault:?}: {said}");
                endings.insert("error".into());
            }
        }
    }
    assert!(
        ["gpu", "gpu, then cpu", "error"].iter().all(|ending| endings.contains(*ending)),
        "{endings:?}"
    );
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn a_light_job_passes_the_card_over() {
    let folder = bench();
    let output = fit(&folder, "--backend auto", ("DROP", "all"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("too light to repay a GPU"));
    assert_eq!(H5(folder.path("faulty.h5")).text("backend"), "cpu");
}
