//! The accuracy contract, against exact posteriors and between backends.

use ndarray::Axis;

use crate::support::*;

fn check_exact(case: &str, flags: &str, copies: usize) {
    let (folder, exact) = (Folder::new(), H5(fixture(&format!("exact/{case}.h5"))));
    let counts = exact.array("counts");
    folder.write_like(
        "in.h5",
        &exact,
        &ndarray::stack(Axis(0), &vec![counts.view(); copies]).unwrap(),
    );
    let result = folder.fit(&format!("in.h5 {} {flags}", exact.text("args")));
    let (error, place) = result.error(&exact, "exact");
    println!("{case} x{copies} {flags}: {error:.2} of the tolerance in {place}");
    assert!(error <= 1.0, "{case}: {error} of the tolerance in {place}");
    assert_eq!(result.flagged(UNRESOLVED), 0, "{case}");
}

fn exact_posteriors(backend: &str) {
    for case in ["fractions", "excluded", "mono"] {
        check_exact(case, &format!("--backend {backend}"), 1);
    }
}
on_backends!(exact_posteriors: cpu, gpu, reference);

fn exact_lifetimes(backend: &str) {
    check_exact("lifetimes", &format!("--backend {backend}"), 1);
}
on_backends!(exact_lifetimes: cpu, gpu, reference);

/// Among this many pixels, each gets pivot bins and the fewest points.
fn exact_posteriors_in_an_image(backend: &str) {
    for (case, copies) in [("fractions", 32), ("excluded", 32), ("mono", 8), ("lifetimes", 5)] {
        check_exact(case, &format!("--backend {backend}"), copies);
    }
}
on_backends!(exact_posteriors_in_an_image: cpu, gpu);

#[test]
fn exact_posteriors_by_mcmc() {
    for case in ["fractions", "excluded", "mono", "lifetimes"] {
        check_exact(case, "--method mcmc", 1);
    }
}

/// Priors and instruments that the exact cases lack.
fn other_priors_agree_with_the_reference(backend: &str) {
    let folder = Folder::new();
    folder.simulate("dim.h5", "--shape 3 --pattern gradient --bins 48 --irf-fwhm 0.4 --photons 150 --f-short 0:0.9 --f-background 0.05");
    folder.simulate("bright.h5", "--shape 3 --pattern gradient --bins 48 --irf-fwhm 0.4 --photons 2e5 --f-short 0:0.95 --f-background 0.05");
    let priors = [
        "--tau-short 0.6 --tau-long 2.8 --f-background 0.05",
        "--tau-short 0.6 --tau-long 2.8 --f-background 0.1:0.2",
        "--tau-short 0.6 --tau-long 2.8 --exclude 3bin:9bin --exclude 40bin:44bin --interval 0.68",
        "--tau-short 0.1:4 --tau-long 2.8",
        "--tau-short 0.6 --tau-long 0.2:30 --f-background 0",
        "--tau-short 0.2:5 --tau-long 0.2:5 --f-background 0.05",
        "--tau 2.8",
        "--tau 0.05:50 --f-background 0.05",
    ];
    for (input, prior) in
        ["dim.h5", "bright.h5"].into_iter().flat_map(|input| priors.map(|prior| (input, prior)))
    {
        let args = format!("{input} {prior} --irf-shift 0 --window 1bin:47bin --backend");
        let result = folder.fit(&format!("{args} {backend}"));
        let (error, place) = result.error(&folder.fit(&format!("{args} reference")), "/");
        assert!(error <= 1.0, "{input} {prior}: {error} of the tolerance in {place}");
        assert_eq!(result.flagged(UNRESOLVED), 0, "{input} {prior}");
    }
}
on_backends!(other_priors_agree_with_the_reference: cpu, gpu);

#[test]
fn neither_threads_nor_other_pixels_change_a_result() {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", "--shape 40x41 --pattern prior --photons 300");
    for prior in [FIXED, FREE] {
        let whole = folder.fit(&format!("in.h5 {KNOWN} {prior} --threads 1"));
        assert_eq!(
            whole.error(&folder.fit(&format!("in.h5 {KNOWN} {prior} --threads 3")), "/").0,
            0.0
        );
        // One row alone is a small job, with other tiles, a finer lattice and all bins.
        folder.write_like(
            "row.h5",
            &input,
            &input.array("counts").index_axis(Axis(0), 17).to_owned(),
        );
        let row = folder.fit(&format!("row.h5 {KNOWN} {prior}"));
        for quantity in row.quantities("/") {
            let sd = row.values(&format!("{quantity}/sd"));
            for (summary, tolerance) in CONTRACT {
                let [among, alone] =
                    [&whole, &row].map(|result| result.values(&format!("{quantity}/{summary}")));
                (0..41).for_each(|x| assert_near(among[17 * 41 + x], alone[x], tolerance * sd[x]));
            }
        }
    }
}

#[test]
fn mcmc_follows_its_seed_whatever_the_threads() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 3 --pattern gradient --bins 64");
    let fit = |flags: &str| folder.fit(&format!("in.h5 --irf-shift 0 {FIXED} {flags}"));
    let first = fit("--method mcmc --seed 5 --threads 1");
    assert_eq!(first.error(&fit("--method mcmc --seed 5 --threads 3"), "/").0, 0.0);
    assert!(first.error(&fit("--method mcmc --seed 6"), "/").0 > 0.0);
    first.assert_agrees(&fit(""));
    assert!(first.values("f_short/r_hat").iter().all(|r_hat| (1.0..1.02).contains(r_hat)));
    assert!(first.values("a_short/ess").iter().all(|&draws| draws > 10_000.0));
}

#[test]
fn what_cannot_be_integrated_is_flagged() {
    let folder = Folder::new();
    // One lifetime under overlapping ranges: two arms a ten-thousandth as wide as they are long.
    let input =
        folder.simulate("in.h5", "--shape 1 --bins 32 --irf-fwhm 0.6 --photons 3e7 --tau 1");
    let chains = folder.fit("in.h5 --irf-shift 0 --tau-short 0.1:5 --tau-long 0.1:8 --method mcmc");
    assert_eq!(chains.flagged(UNRESOLVED), 1);
    assert!(chains.one("tau_long/r_hat") > 1.05 || chains.one("tau_long/ess") < 4000.0);

    folder.write_like("absurd.h5", &input, &(input.array("counts") * 1e200));
    assert_eq!(
        folder.fit("absurd.h5 --irf-shift 0 --tau 0.2:8 --f-background 0").flagged(UNRESOLVED),
        1
    );
}
