//! Bad input gets one clear message, and costs nothing that was there before.

use ndarray::Array2;

use crate::support::*;

#[track_caller]
fn assert_refused(folder: &Folder, args: &str, status: i32, words: &[&str]) {
    assert_eq!(folder.refuse(args, words), status, "{args}");
}

#[test]
fn wrong_usage() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3x4");
    let cases = [
        ("--tau-short nan", "not a time"),
        ("--tau-short 2:1", "reversed"),
        ("--tau-short 30bin:1", "reversed"),
        ("--tau-short 3 --tau-long 1", "below --tau-long"),
        ("--tau-short -1", "above zero"),
        ("--tau-long 1e9", "beyond"),
        ("--tau 1 --tau-long 2", "one-lifetime"),
        ("--tau 1 --f-background 0", "nothing to fit"),
        ("--f-background 0.5:1.5", "fraction"),
        ("--f-background 1", "no photon"),
        ("--window 5bin:5bin", "empty"),
        ("--window 9:3", "reversed"),
        ("--period 0MHz", "above zero"),
        ("--irf-shift inf", "not a time"),
        ("--interval 1", "probability"),
        ("--threads 0", "from 1 up"),
        ("--grid f_short=1", "nodes"),
        ("--grid tau=9", "not a free parameter"),
        ("--grid f_short=9999", "too large"),
        ("--method mcmc --backend gpu", "CPU"),
        ("--irf-center 1", "--irf-fwhm"),
    ];
    for (flags, word) in cases {
        assert_refused(&folder, &format!("fit in.h5 -o out.h5 {flags}"), 2, &[word]);
    }
}

#[test]
fn files_that_cannot_be_fitted() {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", "--shape 3x4");
    let (counts, irf) = (input.array("counts"), input.array("irf"));
    for (name, value) in [("negative.h5", -1.0), ("nan.h5", f64::NAN)] {
        let mut counts = counts.clone();
        counts[[2, 3, 77]] = value;
        folder.write_like(name, &input, &counts);
    }
    let native = |times| Some(("YXH", times));
    folder.write(
        "no_period.h5",
        &[("counts", counts.view()), ("irf", irf.view())],
        native([0.05, 0.0]),
    );
    folder.write("no_irf.h5", &[("counts", counts.view())], native(input.times()));
    folder.write(
        "zero_irf.h5",
        &[("counts", counts.view()), ("irf", (&irf * 0.0).view())],
        native(input.times()),
    );
    folder.write("mask.h5", &[("mask", Array2::ones((4, 3)).view().into_dyn())], None);
    folder.write("short.h5", &[("dnl", ndarray::Array1::ones(100).view().into_dyn())], None);
    let bytes = std::fs::read(&input.0).unwrap();
    std::fs::write(folder.path("cut.h5"), &bytes[..bytes.len() / 2]).unwrap();

    let cases: [(&str, &[&str]); 14] = [
        ("absent.h5", &["absent.h5"]),
        ("in.h5 --dataset /decays", &["in.h5", "/decays", "/counts"]),
        ("negative.h5", &["negative.h5", "77"]),
        ("nan.h5", &["nan.h5", "NaN"]),
        ("no_period.h5", &["no_period.h5", "--period"]),
        ("no_irf.h5", &["no_irf.h5", "--irf"]),
        ("zero_irf.h5", &["zero_irf.h5", "all zero"]),
        ("cut.h5", &["cut.h5", "truncated"]),
        ("in.h5 --window 20:30", &["in.h5", "--window", "empty"]),
        ("in.h5 --exclude 0bin:256bin", &["in.h5", "empty"]),
        ("in.h5 --mask mask.h5", &["mask.h5", "[4, 3]", "[3, 4]"]),
        ("in.h5 --dnl short.h5", &["short.h5", "100", "256"]),
        ("in.h5 --period 12.5ps", &["in.h5", "--period"]),
        ("in.h5 --irf-background 5", &["in.h5", "--irf-background"]),
    ];
    for (args, words) in cases {
        assert_refused(&folder, &format!("fit {args} -o out.h5 --backend cpu"), 1, words);
    }
}

#[test]
fn no_file_is_lost() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3x4");
    folder.simulate("irf.h5", "--shape 1");
    std::fs::write(folder.path("out.h5"), "precious").unwrap();
    assert_refused(&folder, "fit in.h5 -o out.h5", 1, &["out.h5", "--force"]);
    assert_refused(&folder, "fit in.h5 -o ./in.h5 --force", 1, &["in.h5", "input"]);
    assert_refused(
        &folder,
        "fit in.h5 --irf irf.h5:/irf -o irf.h5 --force",
        1,
        &["irf.h5", "input"],
    );
    assert_refused(&folder, "convert in.h5 -o in.h5 --force", 1, &["in.h5", "input"]);
    assert_refused(&folder, "fit in.h5 -o absent/out.h5", 1, &["absent"]);
    assert_refused(&folder, "fit in.h5 -o out.h5 --force --window 20:30", 1, &["--window"]);
    assert_eq!(std::fs::read(folder.path("out.h5")).unwrap(), b"precious");
}

#[test]
#[cfg(unix)]
fn an_interrupted_run_leaves_the_old_output() {
    use std::io::BufRead;

    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 100x100 --photons 50");
    std::fs::write(folder.path("out.h5"), "precious").unwrap();
    let mut child = folder.start(&format!("fit in.h5 -o out.h5 --force {FREE} --method mcmc"), &[]);
    let mut lines =
        std::io::BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    lines.find(|line| line.starts_with("IRF shift")).unwrap();
    let mut kill = std::process::Command::new("kill");
    assert!(spawn(kill.args(["-INT", &child.id().to_string()])).wait().unwrap().success());
    assert_eq!(lines.last().unwrap(), "error: interrupted");
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(folder.names(), ["in.h5", "out.h5"]);
    assert_eq!(std::fs::read(folder.path("out.h5")).unwrap(), b"precious");
}

#[test]
fn an_image_with_no_photons_is_all_flagged() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3x4 --photons 0");
    let result = folder.fit("in.h5");
    assert_eq!(result.flagged(1), 12);
    assert!(result.text("warnings").contains("no photons"));
}
