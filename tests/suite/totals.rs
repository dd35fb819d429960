//! The regions' total intervals hold the truth as often as they say.

use ndarray::ArrayD;

use crate::support::*;

/// One sample in every pixel, on few bins for speed.
pub const EVEN: &str = "--pattern gradient --f-short 0.15 --bins 128 --irf-fwhm 0.25";

/// `FLIMGRID_COVERAGE_RUNS` enlarges the sample.
pub fn runs() -> usize {
    std::env::var("FLIMGRID_COVERAGE_RUNS").map_or(50, |runs| runs.parse().unwrap())
}

/// How often the intervals of regions held the truth, and the squares of their errors in `sd_total`.
#[derive(Default)]
pub struct Record {
    conditional: Vec<f64>,
    total: Vec<f64>,
    squares: Vec<f64>,
}

impl Record {
    /// Of the first region, whose first pixel is the input's.
    pub fn add(&mut self, input: &H5, result: &H5, quantity: &str) {
        let truth = input.values(&format!("truth/{quantity}"))[0];
        let [mean, sd, lower, upper, sd_total, lower_total, upper_total] =
            ["mean", "sd", "lower", "upper", "sd_total", "lower_total", "upper_total"]
                .map(|name| result.values(&format!("regions/{quantity}/{name}"))[0]);
        assert!(sd_total >= sd && lower_total <= lower && upper_total >= upper);
        self.conditional.push(f64::from((lower..=upper).contains(&truth)));
        self.total.push(f64::from((lower_total..=upper_total).contains(&truth)));
        self.squares.push(((mean - truth) / sd_total).powi(2));
    }

    /// Both the rate and the size of the errors must be right, within three standard deviations of their own.
    #[track_caller]
    pub fn assert_covers(&self, name: &str) {
        let (runs, rms) = (self.total.len() as f64, mean(&self.squares).sqrt());
        let [conditional, total] = [&self.conditional, &self.total].map(|held| mean(held));
        println!(
            "{name}: conditional {conditional:.3}, total {total:.3}, rms error {rms:.2} sd_total, {runs} runs"
        );
        assert_near(total, 0.95, 3.0 * (0.95 * 0.05 / runs).sqrt());
        assert_near(rms, 1.0, 3.0 / (2.0 * runs).sqrt());
    }
}

/// Labels the first `count` pixels of a shape with 1.
pub fn label_first(folder: &Folder, shape: &[usize], count: usize) {
    let values = (0..shape.iter().product()).map(|pixel: usize| f64::from(pixel < count));
    let labels = ArrayD::from_shape_vec(shape, values.collect()).unwrap();
    folder.write("labels.h5", &[("labels", labels.view())], None);
}

fn assert_covers(shape: &[usize], labelled: usize, scene: &str, flags: &str) -> Record {
    let (folder, mut records) = (Folder::new(), [Record::default(), Record::default()]);
    label_first(&folder, shape, labelled);
    let shape = Vec::from_iter(shape.iter().map(usize::to_string)).join("x");
    for seed in 0..runs() {
        let input =
            folder.simulate("in.h5", &format!("{EVEN} --shape {shape} {scene} --seed {seed}"));
        folder.run(&format!(
            "fit in.h5 -o out.h5 --force --labels labels.h5:/labels --min-photons 1e12 --threads 1 {flags}"
        ));
        for (record, quantity) in records.iter_mut().zip(["a_short", "tau_mean"]) {
            record.add(&input, &H5(folder.path("out.h5")), quantity);
        }
    }
    let [a_short, tau_mean] = records;
    a_short.assert_covers(&format!("{scene} {flags}: a_short"));
    tau_mean.assert_covers(&format!("{scene} {flags}: tau_mean"));
    a_short
}

#[test]
fn one_region_that_is_the_whole_image_is_covered() {
    let record = assert_covers(&[2], 2, "--photons 1e5 --irf-shift 0.03", "");
    assert!(mean(&record.conditional) < 0.8);
}

#[test]
fn a_frame_of_a_drifting_series_is_covered() {
    assert_covers(
        &[3, 1, 1],
        1,
        "--photons 3e4 --irf-drift 0.15",
        "--irf-shift frames --tau-long 2.8",
    );
}

#[test]
fn a_region_has_the_mixture_of_its_pixels_irfs() {
    let folder = Folder::new();
    label_first(&folder, &[2, 2], 4);
    let input =
        folder.simulate("in.h5", &format!("{EVEN} --shape 5x2x2 --photons 2e5 --irf-drift 0.4"));
    let result =
        folder.fit(&format!("in.h5 {FIXED} --labels labels.h5:/labels --irf-shift frames"));
    let [mean, sd] =
        ["mean", "sd_total"].map(|name| result.one(&format!("regions/a_short/{name}")));
    assert_near(mean, input.values("truth/a_short")[0], 3.0 * sd);
    assert!(sd < 0.002 && result.one("regions/p_value") > 0.001);
}

#[test]
fn totals_carry_what_was_estimated_or_stated_and_nothing_else() {
    let folder = Folder::new();
    label_first(&folder, &[4], 2);
    folder.simulate("in.h5", "--shape 4 --photons 1e5 --pattern gradient --f-short 0.3");
    let fit =
        |flags: &str| folder.fit(&format!("in.h5 --labels labels.h5:/labels {KNOWN} {flags}"));
    let of = |result: &H5, name: &str| result.one(&format!("regions/tau_mean/{name}"));
    let known = fit(FIXED);
    for name in ["sd", "lower", "upper"] {
        assert_eq!(of(&known, &format!("{name}_total")), of(&known, name));
    }
    // A stated error of the long lifetime adds what a fit with that lifetime differs by.
    let stated = fit(&format!("{FIXED} --tau-covariance 0,0,0.0025"));
    let moved = of(&fit("--tau-short 0.6 --tau-long 2.85"), "mean") - of(&known, "mean");
    assert_near(of(&stated, "sd_total") / moved.hypot(of(&known, "sd")), 1.0, 0.05);
    assert_eq!(of(&stated, "sd"), of(&known, "sd"));
    let narrow = fit("--interval 0.6827");
    assert_near(
        (of(&narrow, "upper_total") - of(&narrow, "lower_total")) / of(&narrow, "sd_total"),
        2.0,
        0.1,
    );

    folder.run(&format!("report {} --csv regions.csv", narrow.0.file_name().unwrap().display()));
    let table = std::fs::read_to_string(folder.path("regions.csv")).unwrap();
    assert!(
        table.contains(",tau_mean_sd_total_ns,tau_mean_lower_total_ns,tau_mean_upper_total_ns")
    );
    for (values, word) in
        [("1,2", "3 numbers"), ("1,2,1", "not a covariance"), ("-1,0,1", "not a covariance")]
    {
        let args = format!("fit in.h5 -o out.h5 {FIXED} --tau-covariance {values}");
        assert_eq!(folder.refuse(&args, &[word]), 2);
    }
}
