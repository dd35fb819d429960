//! What the flags of the posterior do, on every backend.

use ndarray::{Array1, Axis, s};

use crate::support::*;

const SMALL: &str = "--shape 3 --pattern gradient --bins 64 --irf-fwhm 0.4";

fn marginals_and_joints_match_the_summaries(backend: &str) {
    let folder = Folder::new();
    folder.simulate("in.h5", &format!("{SMALL} --photons 400"));
    let result = folder.fit(&format!(
        "in.h5 --irf-shift 0 --tau-short 0.6 --tau-long 1:5 --joint --backend {backend}"
    ));
    for quantity in result.quantities("/") {
        let read = |name: &str| result.array(&format!("{quantity}/{name}"));
        let (mass, edges, sd) = (read("marginal"), read("marginal_edges"), read("sd"));
        let centres = (&edges.slice(s![.., 1..]) + &edges.slice(s![.., ..-1])) / 2.0;
        for pixel in 0..3 {
            let (mass, centres) = (mass.slice(s![pixel, ..]), centres.row(pixel));
            assert_near(mass.sum(), 1.0, 1e-3);
            // The reference has few nodes on an axis, so its bins hold the mean only to half their width.
            let tolerance = if backend == "reference" {
                (centres[1] - centres[0]) / 2.0
            } else {
                0.03 * sd[pixel]
            };
            assert_near(mass.dot(&centres), read("mean")[pixel], tolerance);
            let near_mode = centres
                .mapv(|centre| f64::from((centre - read("mode")[pixel]).abs() < 0.5 * sd[pixel]));
            assert!(mass.dot(&near_mode) > 0.17, "{quantity}");
        }
    }
    let joint = result.array("joint/f_short/tau_long");
    for (axis, quantity) in [(2, "f_short"), (1, "tau_long")] {
        let difference = joint.sum_axis(Axis(axis)) - result.array(&format!("{quantity}/marginal"));
        assert!(difference.iter().all(|difference| difference.abs() < 1e-4), "{quantity}");
    }
}
on_backends!(marginals_and_joints_match_the_summaries: cpu, gpu, reference);

fn marginals_are_stored_only_when_asked_for(backend: &str) {
    let folder = Folder::new();
    folder.simulate("in.h5", SMALL);
    let args = format!("in.h5 --irf-shift 0 {FIXED} --backend {backend}");
    assert!(!folder.fit(&args).has("f_short/marginal"));
    let result = folder.fit(&format!("{args} --marginals"));
    let totals = result.array("f_short/marginal").sum_axis(Axis(1));
    assert_eq!(totals.len(), 3);
    totals.iter().for_each(|&total| assert_near(total, 1.0, 1e-3));
    assert!(!result.has("joint"));
}
on_backends!(marginals_are_stored_only_when_asked_for: cpu, gpu, reference);

fn a_uniform_grid_is_taken_as_it_is(backend: &str) {
    let folder = Folder::new();
    folder.simulate("in.h5", &format!("{SMALL} --photons 100"));
    let fit = |flags: &str| folder.fit(&format!("in.h5 --irf-shift 0 {flags} --backend {backend}"));
    let adaptive = fit(FIXED);
    // The second grid comes in several chunks.
    for grid in ["f_short=201,f_long=201", "f_short=401"] {
        let uniform = fit(&format!("{FIXED} --grid {grid}"));
        uniform.assert_agrees(&adaptive);
        assert_eq!(uniform.flagged(UNRESOLVED), 0);
    }
    let coarse = fit(&format!("{FIXED} --grid f_short=6"));
    assert_eq!(coarse.flagged(UNRESOLVED), 3);
    assert_eq!(coarse.json("settings")["grid"], "f_short=6,f_background=6");
    coarse
        .values("f_short/mode")
        .iter()
        .for_each(|mode| assert_near(5.0 * mode, (5.0 * mode).round(), 1e-5));
    fit("--tau 0.5:4 --grid tau=301,f_background=201").assert_agrees(&fit("--tau 0.5:4"));
    let both = format!("{FREE} --f-background 0.02");
    fit(&format!("{both} --grid f_short=61,tau_short=41,tau_long=61")).assert_agrees(&fit(&both));
}
on_backends!(a_uniform_grid_is_taken_as_it_is: cpu, gpu, reference);

fn efficiencies_reweight_the_model_and_never_the_counts(backend: &str) {
    let folder = Folder::new();
    let input = folder.simulate("even.h5", &format!("{SMALL} --photons 4e6"));
    let widths = Array1::from_shape_fn(64, |bin| if bin % 20 < 12 { 0.5 } else { 1.0 });
    let mut counts = input.array("counts") * &widths;
    counts.slice_mut(s![.., 5..9]).fill(1e6);
    folder.write_like("in.h5", &input, &counts);
    folder.write("dnl.h5", &[("dnl", widths.view().into_dyn())], None);
    let truth = input.values("truth/f_short");
    let miss = |flags: &str| {
        let result = folder.fit(&format!(
            "in.h5 {FIXED} --irf-shift 0 --window 0bin:64bin {flags} --backend {backend}"
        ));
        let (means, sds) = (result.values("f_short/mean"), result.values("f_short/sd"));
        (0..3).map(|pixel| (means[pixel] - truth[pixel]).abs() / sds[pixel]).fold(0.0, f64::max)
    };
    assert!(miss("--dnl dnl.h5 --exclude 5bin:9bin") < 4.0);
    assert!(miss("--dnl dnl.h5") > 20.0);
    assert!(miss("--exclude 5bin:9bin") > 20.0);
}
on_backends!(efficiencies_reweight_the_model_and_never_the_counts: cpu, gpu, reference);

fn evidence_matches_direct_integration(backend: &str) {
    let folder = Folder::new();
    folder.simulate("in.h5", &format!("{SMALL} --photons 3000 --f-short 0:0.3"));
    for prior in [
        FIXED,
        "--tau-short 0.6 --tau-long 1:5",
        "--tau-short 0.2:1.5 --tau-long 2.8 --f-background 0.02",
    ] {
        let factors = |flags: &str| {
            folder
                .fit(&format!("in.h5 --irf-shift 0 {prior} --evidence {flags}"))
                .values("log_bayes_factor")
        };
        let (got, want) =
            (factors(&format!("--backend {backend}")), factors("--backend reference"));
        assert!(want[0] < 0.0 && want[2] > 5.0, "{want:?}");
        got.iter().zip(&want).for_each(|(got, want)| assert_near(*got, *want, 0.05));
    }
}
on_backends!(evidence_matches_direct_integration: cpu, gpu);

#[test]
fn evidence_is_the_same_by_every_method_and_in_an_image() {
    let folder = Folder::new();
    let input = folder
        .simulate("image.h5", "--shape 600x2 --pattern gradient --photons 200 --f-short 0:0.3");
    folder.write_like("in.h5", &input, &input.array("counts").index_axis(Axis(0), 0).to_owned());
    let factors = |args: &str| {
        folder.fit(&format!("{args} {KNOWN} {FIXED} --evidence")).values("log_bayes_factor")
    };
    let want = factors("in.h5 --backend reference");
    for args in ["in.h5 --method mcmc", "in.h5 --grid f_short=401", "image.h5"] {
        factors(args).iter().zip(&want).for_each(|(got, want)| assert_near(*got, *want, 0.05));
    }
}

fn a_range_that_cuts_the_posterior_is_named(backend: &str) {
    let folder = Folder::new();
    folder.simulate("in.h5", &format!("{SMALL} --tau 1:3 --photons 5000"));
    let (summary, _) =
        folder.run(&format!("fit in.h5 -o out.h5 --irf-shift 0 --tau 0.5:2.6 --backend {backend}"));
    let flags = H5(folder.path("out.h5")).values("flags");
    assert_eq!(
        flags.iter().map(|&flags| flags as u8 & AT_RANGE_EDGE != 0).collect::<Vec<_>>(),
        [false, false, true]
    );
    assert!(summary.contains("1 cut off at 2.60 ns: widen --tau above"), "{summary}");
}
on_backends!(a_range_that_cuts_the_posterior_is_named: cpu, gpu, reference);
