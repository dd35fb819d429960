//! Simulation-based calibration: intervals and p-values mean what they say.

use crate::support::*;

/// Binomial standard deviations allowed. Some two hundred rates are checked.
const DEVIATIONS: f64 = 4.0;

/// `FLIMGRID_COVERAGE_PIXELS` makes the test more exacting, and slower.
pub fn pixels(quick: usize) -> usize {
    std::env::var("FLIMGRID_COVERAGE_PIXELS").map_or(quick, |pixels| pixels.parse().unwrap())
}

#[track_caller]
pub fn assert_rate(hits: usize, count: usize, rate: f64, what: &str) {
    let (got, sd) = (hits as f64 / count as f64, (rate * (1.0 - rate) / count as f64).sqrt());
    println!("{what}: {got:.4} for {rate}, {:+.1} sd", (got - rate) / sd);
    assert!((got - rate).abs() <= DEVIATIONS * sd, "{what}: {got} for {rate} ± {sd}");
}

/// Every quantity's intervals must hold the truths of a simulation from the prior at their stated rate.
pub fn assert_covers(result: &H5, truth: &H5, what: &str) {
    for quantity in result.quantities("/") {
        let [lower, upper] =
            ["lower", "upper"].map(|end| result.values(&format!("{quantity}/{end}")));
        let truths = truth.values(&format!("truth/{quantity}"));
        let inside =
            (0..truths.len()).filter(|&i| lower[i] <= truths[i] && truths[i] <= upper[i]).count();
        assert_rate(
            inside,
            truths.len(),
            result.setting("interval"),
            &format!("coverage {what} {quantity}"),
        );
    }
}

fn check_coverage(prior: &str) {
    let folder = Folder::new();
    for (photons, count) in [(50, pixels(4000)), (1000, pixels(4000)), (100_000, pixels(800))] {
        let truth = folder.simulate(
            "in.h5",
            &format!(
                "--shape {count} --pattern prior --f-background 0:1 --photons {photons} {prior}"
            ),
        );
        for interval in [0.95, 0.68] {
            let result = folder.fit(&format!("in.h5 {KNOWN} {prior} --interval {interval}"));
            assert_covers(&result, &truth, &format!("[{prior}] {photons} photons"));
        }
    }
}

#[test]
fn intervals_cover_with_fixed_lifetimes() {
    check_coverage(FIXED);
}

#[test]
fn intervals_cover_with_one_lifetime() {
    check_coverage("--tau 0.2:8");
}

#[test]
fn intervals_cover_with_free_lifetimes() {
    check_coverage(FREE);
}

#[test]
fn intervals_cover_with_overlapping_ranges() {
    check_coverage("--tau-short 0.2:3 --tau-long 1:5");
}

#[test]
fn hardly_a_pixel_is_unresolved() {
    let folder = Folder::new();
    for photons in [100, 1000, 10_000] {
        folder.simulate("in.h5", &format!("--shape 50x60 --pattern gradient --f-short 0:0.9 --f-background 0:0.1 --photons {photons}"));
        for prior in [FIXED, FREE, "--tau 0.2:8"] {
            assert!(
                folder.fit(&format!("in.h5 {KNOWN} {prior}")).flagged(UNRESOLVED) < 3,
                "{photons} {prior}"
            );
        }
    }
}

#[test]
fn p_values_are_uniform_down_to_a_tenth_of_a_count_per_bin() {
    let (folder, count) = (Folder::new(), 4000);
    for (truth, prior) in [("", FIXED), ("", FREE), ("--tau 1:4", "--tau 0.2:8")] {
        for photons in [25.6, 100.0, 1000.0, 20_000.0] {
            folder.simulate(
                "in.h5",
                &format!("--shape {count} --pattern gradient --photons {photons} {truth}"),
            );
            let mut p_values = folder.fit(&format!("in.h5 {KNOWN} {prior}")).values("p_value");
            p_values.retain(|p| !p.is_nan());
            assert!(
                p_values.len() > count * 9 / 10,
                "{photons} photons, {prior}: {} tested",
                p_values.len()
            );
            for level in [0.01, 0.05, 0.25, 0.5, 0.9] {
                let below = p_values.iter().filter(|&&p| p < level).count();
                assert_rate(
                    below,
                    p_values.len(),
                    level,
                    &format!("p-value [{prior}] {photons} photons"),
                );
            }
        }
    }
}

#[test]
fn a_wrong_irf_is_a_poor_fit() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 200 --pattern gradient --photons 5000");
    for (irf, flagged) in [
        ("--irf-shift 0", 0..3),
        ("--irf-shift 2bin", 195..201),
        ("--irf-fwhm 0.45 --irf-center 1 --irf-shift 0", 195..201),
    ] {
        let count = folder.fit(&format!("in.h5 {FIXED} {irf}")).flagged(POOR_FIT);
        assert!(flagged.contains(&count), "{irf}: {count}");
    }
}

#[test]
fn a_lifetime_beyond_its_range_is_a_poor_fit() {
    let folder = Folder::new();
    folder
        .simulate("in.h5", "--shape 50 --pattern gradient --photons 5000 --tau 4 --f-background 0");
    assert_eq!(
        folder.fit(&format!("in.h5 {KNOWN} --tau 1:3 --f-background 0")).flagged(POOR_FIT),
        50
    );
}
