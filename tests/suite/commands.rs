//! The subcommands around `fit`, and the library's entry point.

use serde_json::{Value, json};

use crate::support::*;

/// Hides every adapter.
const NO_ADAPTER: [(&str, &str); 1] = [("WGPU_BACKEND", "noop")];

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn the_stored_settings_repeat_a_run() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 20x30 --irf-shift 0.1");
    for flags in ["--exclude 100bin:110bin --bin 1", "--irf estimate --rebin-time 2 --tau-long 2:4"]
    {
        let first = folder.fit(&format!("in.h5 {flags}"));
        let mut settings = flimgrid::Settings::new();
        for (name, value) in first.json("settings").as_object().unwrap() {
            let value = value.get(0).unwrap_or(value);
            settings = settings
                .with(name, value.as_str().map_or(value.to_string(), String::from))
                .unwrap();
        }
        let again = first.0.with_extension("again.h5");
        let outcome =
            without_children(|| flimgrid::fit(folder.path("in.h5"), &again, &settings)).unwrap();
        assert_eq!((outcome.pixels(), outcome.fitted(), outcome.unresolved()), (600, 600, 0));
        assert!(H5(again).error(&first, "/").0 < 1e-3);
    }
}

#[test]
fn info_describes_inputs_and_results() {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", "--shape 3x5 --bins 100");
    let facts = parse(&folder.run("info in.h5 --json").0);
    assert_eq!((&facts["shape"], &facts["axes"]), (&json!([3, 5, 100]), &json!("YXH")));
    assert_eq!(facts["photons"].as_f64(), Some(input.array("counts").sum()));
    let (_, log) = folder.run(&format!("fit in.h5 -o out.h5 {FIXED} --backend cpu --quiet"));
    assert_eq!(log, "");
    let facts = parse(&folder.run("info out.h5 --json").0);
    assert_eq!(
        (&facts["format_version"], &facts["backend"], &facts["axes"]),
        (&json!(1), &json!("cpu"), &json!("YX"))
    );
    assert_eq!(facts["settings"]["tau_long"], 2.8);
    assert!(folder.run("info out.h5").0.contains("tau_long = 2.8"));
}

/// A promise: this file, written by the first release, opens whole in every later one.
#[test]
fn a_version_1_result_still_opens() {
    let folder = Folder::new();
    std::fs::copy(
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/result_v1.h5"),
        folder.path("old.h5"),
    )
    .unwrap();
    let facts = parse(&folder.run("info old.h5 --json").0);
    assert_eq!(
        (&facts["format_version"], &facts["shape"], &facts["regions"]),
        (&json!(1), &json!([2, 3]), &json!(2))
    );
    assert_eq!(facts["quantities"].as_array().unwrap().len(), 7);
    folder.run("report old.h5 -o old.html --csv old.csv");
    let table = std::fs::read_to_string(folder.path("old.csv")).unwrap();
    assert!(table.lines().count() == 3 && table.contains("tau_long_mean"), "{table}");
}

#[test]
fn fit_writes_its_report_on_request() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 4x5");
    folder.run(&format!("fit in.h5 -o out.h5 {FIXED} --backend cpu --report"));
    assert!(std::fs::read_to_string(folder.path("out.html")).unwrap().contains("a_short"));
    // A page that is in the way stops the run before any result is made.
    std::fs::remove_file(folder.path("out.h5")).unwrap();
    assert_eq!(
        folder.try_run(&format!("fit in.h5 -o out.h5 {FIXED} --report")).status.code(),
        Some(1)
    );
    assert_eq!(folder.names(), ["in.h5", "out.html"]);
}

#[test]
fn a_simulation_follows_its_seed() {
    let folder = Folder::new();
    let counts =
        |seed: u32| folder.simulate("in.h5", &format!("--shape 9x9 --seed {seed}")).array("counts");
    assert_eq!(counts(1), counts(1));
    assert_ne!(counts(1), counts(2));
}

#[test]
fn records_shorter_and_longer_than_the_period_are_modelled() {
    let folder = Folder::new();
    for width in [0.02, 0.0771] {
        let input = folder.simulate(
            "in.h5",
            &format!(
                "--shape 4 --pattern gradient --photons 2e6 --bin-width {width} --irf-shift -0.013"
            ),
        );
        let result = folder.fit(&format!("in.h5 {FIXED} --irf-shift -0.013"));
        let errors = (result.array("a_short/mean") - input.array("truth/a_short"))
            / result.array("a_short/sd");
        assert!(
            errors.iter().all(|error| error.abs() < 4.0) && result.flagged(POOR_FIT) == 0,
            "{width}: {errors}"
        );
    }
}

#[test]
fn without_an_adapter_auto_takes_the_cpu_and_says_so() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 2");
    let run = |args: &str| {
        let output = folder.start(args, &NO_ADAPTER).wait_with_output().unwrap();
        (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let (status, text) = run(&format!("fit in.h5 -o out.h5 {FIXED} --backend gpu"));
    assert!(
        status == Some(1) && text.contains("no GPU adapter") && folder.names() == ["in.h5"],
        "{text}"
    );
    let (status, text) = run(&format!("fit in.h5 -o out.h5 {FIXED}"));
    assert!(status == Some(0) && text.contains("so the CPU is used"), "{text}");
    assert_eq!(H5(folder.path("out.h5")).text("backend"), "cpu");
    assert!(run("devices").1.contains("auto takes the cpu"));
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn validate_passes_the_gpu_and_the_cpu() {
    let folder = Folder::new();
    let verdict = parse(&folder.run("validate --json --backend gpu").0);
    assert_eq!(
        (&verdict["passed"], verdict["results"].as_array().unwrap().len()),
        (&json!(true), 20)
    );
    folder.simulate("in.h5", "--shape 40x40 --bins 64");
    let (table, _) = folder.run(&format!("validate in.h5 {FIXED} --pixels 5 --backend gpu"));
    assert!(
        table.matches("5 pixels, 0 unresolved").count() == 2 && table.contains("Passed"),
        "{table}"
    );
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn bench_counts_the_same_work_on_the_gpu_as_on_the_cpu() {
    let report = parse(&Folder::new().run("bench --json --seconds 0 --backend gpu").0);
    let (cpu, gpu) = report["measurements"].as_array().unwrap().split_at(12);
    for (cpu, gpu) in cpu.iter().zip(gpu) {
        let [cpu, gpu] = [cpu, gpu].map(|row| row["evaluations_per_pixel"].as_f64().unwrap());
        assert_near(gpu / cpu, 1.0, 0.05);
    }
    // Coefficients and tables go up in place of the counts, and only summaries come back.
    let per_pixel =
        |name: &str| gpu[1]["gpu"][name].as_f64().unwrap() / gpu[1]["pixels"].as_f64().unwrap();
    assert!(per_pixel("bytes_uploaded") > 0.0 && per_pixel("bytes_read_back") < 256.0);
    assert!(per_pixel("round_trips") < 0.05);
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn a_named_device_takes_the_gpu_or_is_refused() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3 --pattern gradient");
    let result = folder.fit(&format!("in.h5 {FIXED} --backend auto --device 0"));
    assert_eq!(result.text("backend"), "gpu");
    let refused = folder.try_run(&format!("fit in.h5 -o out.h5 {FIXED} --device nonesuch"));
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("matches no adapter"));
}
