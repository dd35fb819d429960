//! `--share-lifetimes`

use crate::support::*;
use crate::totals::{EVEN, Record, label_first, runs};

const BATCH: &str = "--share-lifetimes --labels labels.h5:/labels --backend cpu";

/// A control with no FRET, which alone says nothing of the short lifetime, and two conditions with other shifts.
fn conditions(folder: &Folder, photons: f64, seed: usize) -> [H5; 3] {
    label_first(folder, &[2], 2);
    [("a", 0.05, 0.04), ("b", 0.0, -0.06), ("c", 0.4, 0.1)].map(|(name, f_short, shift)| {
        let even = EVEN.replace("0.15", &f_short.to_string());
        let seed = 3 * seed + usize::from(name.as_bytes()[0]);
        folder.simulate(
            &format!("{name}.h5"),
            &format!("{even} --shape 2 --photons {photons} --irf-shift {shift} --seed {seed}"),
        )
    })
}

fn results(folder: &Folder, name: &str) -> [H5; 3] {
    ["a", "b", "c"].map(|input| H5(folder.path(&format!("{name}/{input}.h5"))))
}

#[test]
fn conditions_get_the_same_lifetimes_and_their_own_shifts() {
    let folder = Folder::new();
    let inputs = conditions(&folder, 5e5, 0);
    let messages = folder.run(&format!("fit a.h5 b.h5 c.h5 -o out/ {BATCH}")).1;
    assert!(messages.contains("shared by 3 inputs") && !messages.contains("warning"), "{messages}");
    let shared = results(&folder, "out");
    assert_near(shared[0].setting("tau_short"), 0.6, 0.015);
    assert_near(shared[0].setting("tau_long"), 2.8, 0.015);
    for ((result, input), shift) in shared.iter().zip(&inputs).zip([0.04, -0.06, 0.1]) {
        for name in ["tau_short", "tau_long"] {
            assert_eq!(result.setting(name), shared[0].setting(name));
        }
        assert_near(result.setting("irf_shift"), shift, 0.002);
        assert_near(result.one("regions/a_short/mean"), input.values("truth/a_short")[0], 0.015);
        assert!(result.text("notes").contains("shared by 3 inputs"));
    }

    // The library gives the same, and a range limits the search.
    let settings = flimgrid::Settings::new().with("tau_short", "0.1:1.5").unwrap();
    let paths = inputs.each_ref().map(|input| &input.0);
    let fit = without_children(|| {
        flimgrid::Analysis::from(flimgrid::share_lifetimes(paths, &settings)?).fit_file(paths[2])
    });
    let a_short = fit.unwrap().pixels.summary(flimgrid::Quantity::AShort).unwrap().mean[0];
    assert_near(a_short.into(), shared[2].values("a_short/mean")[0], 2e-4);
}

#[test]
fn shards_and_resumed_runs_agree_and_a_new_input_starts_over() {
    let folder = Folder::new();
    conditions(&folder, 2e4, 0);
    let run =
        |inputs: &str, flags: &str| folder.run(&format!("fit {inputs} {BATCH} --resume {flags}")).0;
    run("a.h5 b.h5 c.h5", "-o whole/");
    assert!(run("c.h5 a.h5 b.h5", "-o parts/ --shard 0/2").contains("2 fitted"));
    // A shard that finds no record comes to the same lifetimes.
    std::fs::remove_file(folder.path("parts/shared-lifetimes.json")).unwrap();
    assert!(run("b.h5 a.h5 c.h5", "-o parts/ --shard 1/2").contains("1 fitted"));
    let table =
        |name: &str| std::fs::read_to_string(folder.path(name).join("regions.csv")).unwrap();
    assert_eq!(table("parts"), table("whole"));
    assert_eq!(table("parts").lines().count(), 4);
    assert!(run("a.h5 b.h5 c.h5", "-o parts/").contains("0 fitted, 3 skipped"));

    folder.simulate("d.h5", &format!("{EVEN} --shape 2 --photons 2e4"));
    assert!(run("a.h5 b.h5 c.h5 d.h5", "-o parts/").contains("4 fitted, 0 skipped"));
    folder.simulate("d.h5", &format!("{EVEN} --shape 2 --photons 2e4 --seed 1"));
    assert!(run("a.h5 b.h5 c.h5 d.h5", "-o parts/").contains("4 fitted, 0 skipped"));

    // A damaged input fails alone, and has no part in the lifetimes.
    std::fs::write(folder.path("d.h5"), "no histograms").unwrap();
    let output = folder.try_run(&format!("fit a.h5 b.h5 c.h5 d.h5 {BATCH} --resume -o whole/"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("0 fitted, 3 skipped, 1 failed"));
}

#[test]
fn what_cannot_be_shared_is_refused_or_warned_of() {
    let folder = Folder::new();
    conditions(&folder, 2e4, 0);
    let output = folder.try_run(&format!("fit a.h5 b.h5 {BATCH} {FIXED} -o out/"));
    assert!(
        output.status.code() == Some(2)
            && String::from_utf8_lossy(&output.stderr).contains("none to estimate")
    );
    folder.run(&format!("fit b.h5 {BATCH} -o out/"));
    H5(folder.path("out/b.h5")).assert_warns(&["tau_short", "--tau-short"]);
    std::fs::write(folder.path("out/shared-lifetimes.json"), "someone's notes").unwrap();
    let output = folder.try_run(&format!("fit b.h5 {BATCH} --resume -o out/"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("no record of shared lifetimes"));
    assert_near(folder.fit("b.h5 --tau 1:5 --share-lifetimes").setting("tau"), 2.8, 0.06);
}

#[test]
fn total_intervals_carry_the_shared_lifetimes() {
    let (folder, mut record) = (Folder::new(), Record::default());
    for seed in 0..runs() / 2 {
        let [input, ..] = conditions(&folder, 3e4, seed);
        // The first shard has a.h5 alone, whose little FRET leaves its short lifetime to the others.
        folder.run(&format!(
            "fit a.h5 b.h5 c.h5 -o out/ {BATCH} --force --min-photons 1e12 --threads 1 --shard 0/3"
        ));
        record.add(&input, &H5(folder.path("out/a.h5")), "f_short");
        std::fs::remove_dir_all(folder.path("out")).unwrap();
    }
    record.assert_covers("shared lifetimes: f_short");
}
