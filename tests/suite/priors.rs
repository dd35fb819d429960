//! Priors that are learned from the image.

use ndarray::{ArrayD, Axis, s};

use crate::support::*;

/// How a result's posteriors of one quantity stand to the truth.
#[derive(Debug)]
struct Score {
    error: f64,
    sd: f64,
    held: f64,
}

fn score_where(
    result: &H5,
    stack: &H5,
    quantity: &str,
    is_scored: impl Fn(usize, f64) -> bool,
) -> Score {
    let [estimate, sd, lower, upper] =
        ["mean", "sd", "lower", "upper"].map(|name| result.values(&format!("{quantity}/{name}")));
    let truth = stack.values(&format!("truth/{quantity}"));
    let pixels = Vec::from_iter(
        (0..truth.len()).filter(|&i| estimate[i].is_finite() && is_scored(i, truth[i])),
    );
    let over =
        |value: &dyn Fn(usize) -> f64| mean(&Vec::from_iter(pixels.iter().map(|&i| value(i))));
    Score {
        error: over(&|i| (estimate[i] - truth[i]).powi(2)).sqrt(),
        sd: over(&|i| sd[i].powi(2)).sqrt(),
        held: over(&|i| f64::from((lower[i]..=upper[i]).contains(&truth[i]))),
    }
}

fn score(result: &H5, stack: &H5, quantity: &str) -> Score {
    score_where(result, stack, quantity, |_, _| true)
}

#[test]
fn a_spatial_prior_beats_the_best_binning_and_keeps_its_intervals() {
    for (scene, most) in
        [("nuclei", 0.85), ("smooth", 1.05), ("spots", 0.65), ("independent", 0.92)]
    {
        for photons in [20, 100] {
            let folder = Folder::new();
            let stack = folder.simulate(
                "a.h5",
                &format!("--pattern {scene} --shape 128x128 --photons {photons} --seed 7"),
            );
            let fit = |more: &str| folder.fit(&format!("a.h5 {KNOWN} {FIXED} {more}"));
            // The error falls and then rises with the radius.
            let mut binned = f64::INFINITY;
            for radius in 0.. {
                let error = score(&fit(&format!("--bin {radius}")), &stack, "f_short").error;
                if error > binned {
                    break;
                }
                binned = error;
            }
            let result = fit("--prior spatial");
            let found = score(&result, &stack, "f_short");
            let context = format!("{scene} at {photons}: {found:?} against {binned}");
            println!("{context}");
            assert!(found.error <= most * binned && found.held >= 0.92, "{context}");
            if scene == "spots" {
                let inside = score_where(&result, &stack, "f_short", |_, truth| truth > 0.5);
                assert!(inside.held >= 0.85, "{context}; {inside:?}");
            } else {
                assert!(found.sd <= 1.5 * found.error, "{context}");
            }
            assert!(result.flagged(UNRESOLVED) <= 16, "{context}");
        }
    }
}

/// The texture's photons, with dark counts at one rate in every pixel.
fn with_dark_counts(folder: &Folder, shape: &str) -> H5 {
    let light = folder.simulate(
        "light.h5",
        &format!("--pattern texture --shape {shape} --photons 30 --f-background 0"),
    );
    let dark = folder.simulate("dark.h5", &format!("--pattern gradient --shape {shape} --photons 4 --f-short 0 --f-background 0.999999 --seed 1"));
    folder.write_like("a.h5", &light, &(light.array("counts") + dark.array("counts")))
}

#[test]
fn neither_texture_nor_dark_counts_give_an_even_field_structure() {
    let folder = Folder::new();
    with_dark_counts(&folder, "96x96");
    let result = folder.fit(&format!("a.h5 {KNOWN} {FIXED} --prior spatial"));
    let [short, long, background, photons] =
        ["f_short/mean", "f_long/mean", "f_background/mean", "photons"]
            .map(|path| result.values(path));
    for range in [8.0..16.0, 16.0..32.0, 32.0..64.0, 64.0..999.0] {
        let over = |value: &dyn Fn(usize) -> f64| {
            mean(&Vec::from_iter(
                (0..photons.len()).filter(|&i| range.contains(&photons[i])).map(value),
            ))
        };
        let error = over(&|i| (short[i] / (short[i] + long[i]) - 0.4).powi(2)).sqrt();
        assert!(error < 0.015, "{error} at {range:?} photons");
        // The dark counts come back as a rate, whatever the brightness.
        assert_near(over(&|i| background[i] * photons[i]), 4.0, 1.0);
    }
}

#[test]
fn priors_are_learned_for_other_models() {
    let folder = Folder::new();
    let one = ("--tau 1:3", "--tau 0.3:6", "tau");
    let scatter = ("--f-scatter 0.05", "--tau-short 0.6 --tau-long 2.8 --scatter", "f_short");
    let pile_up =
        ("--photons-per-pulse 0.3", "--tau-short 0.6 --tau-long 2.8 --pile-up", "f_short");
    for (truth, model, quantity) in [
        one,
        scatter,
        pile_up,
        ("", FREE, "f_short"),
        ("--f-short 0.4 --tau-long 2:3.5", FREE, "tau_long"),
    ] {
        let pattern = if quantity == "tau_long" { "gradient" } else { "nuclei" };
        let stack = folder
            .simulate("a.h5", &format!("--pattern {pattern} --shape 64x64 --photons 100 {truth}"));
        let [uniform, image, spatial] = ["uniform", "image", "spatial"].map(|prior| {
            let result = folder.fit(&format!("a.h5 {KNOWN} {model} --prior {prior}"));
            // Under pile-up this scene's population has a deep gap, and an interval that ends there is rightly flagged.
            let has_gap = prior == "image" && model == pile_up.1;
            assert!(has_gap || result.flagged(UNRESOLVED) <= 4, "{model} {prior}");
            score(&result, &stack, quantity)
        });
        let context = format!("{quantity}: {uniform:?} {image:?} {spatial:?}");
        println!("{context}");
        assert!(image.error < uniform.error && spatial.error < 0.6 * uniform.error, "{context}");
        assert!(image.held > 0.9 && spatial.held > 0.9, "{context}");
    }
}

#[test]
fn very_bright_pixels_keep_their_intervals() {
    let folder = Folder::new();
    let stack = folder.simulate("a.h5", "--pattern nuclei --shape 16x16 --photons 3e5");
    let result = folder.fit(&format!("a.h5 {KNOWN} {FIXED} --prior image"));
    let found = score(&result, &stack, "f_short");
    assert!(found.held > 0.9, "{found:?}");
    assert_near(mean(&result.values("f_background/mean")), 0.02, 1e-3);
}

/// This image has next to no background, so a distant state leaves dark the bins in which a pixel has photons.
#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn a_slight_change_of_the_model_changes_a_learned_prior_slightly() {
    let folder = Folder::new();
    for tau_short in [0.91, 0.92, 0.93] {
        let result = folder.fit(&format!(
            "@instruments/sdt/vf21_0mv.sdt --irf @instruments/sdt/vf21_irf.sdt --prior spatial \
             --tau-short {tau_short} --tau-long 1.5:5"
        ));
        let mut lifetimes = result.values("tau_long/mean");
        lifetimes.retain(|tau| tau.is_finite());
        assert_near(mean(&lifetimes), result.one("pooled/tau_long/mean"), 0.1);
        assert!(result.flagged(UNRESOLVED) <= 4, "{tau_short}");
    }
}

fn agree(backend: &str, ruler: &str) {
    let folder = Folder::new();
    for (truth, model) in [
        ("--photons 30", FIXED),
        ("--photons 3000 --f-background 0:0.3 --pattern cells", FIXED),
        ("--photons 50 --tau 1:3", "--tau 1:3 --f-background 0.02"),
    ] {
        let pattern = if truth.contains("pattern") { "" } else { "--pattern nuclei" };
        folder
            .simulate("a.h5", &format!("{pattern} --shape 10x11 --bins 48 --irf-fwhm 0.6 {truth}"));
        let fit = |backend: &str| {
            folder.fit(&format!("a.h5 --irf-shift 0 {model} --prior spatial --backend {backend}"))
        };
        let result = fit(backend);
        assert_eq!(result.flagged(UNRESOLVED), 0, "{truth}");
        result.assert_agrees(&fit(ruler));
    }
}

#[test]
fn the_cpu_agrees_with_the_reference() {
    agree("cpu", "reference");
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn the_gpu_agrees_with_the_cpu() {
    agree("gpu", "cpu");
}

#[test]
fn each_plane_has_its_own_prior_and_regions_have_none() {
    let folder = Folder::new();
    let stack = folder.simulate("a.h5", "--pattern nuclei --shape 3x40x40 --photons 30");
    let mut counts = stack.array("counts");
    counts.slice_mut(s![2, 1.., .., ..]).fill(0.0);
    counts.slice_mut(s![0, 5, 5, ..]).fill(0.0);
    folder.write_like("b.h5", &stack, &counts);
    let mask = ArrayD::from_shape_fn(vec![40, 40], |at| f64::from(at[1] < 30));
    folder.write("mask.h5", &[("mask", mask.view())], None);
    let fit =
        |more: &str| folder.fit(&format!("{more} {KNOWN} {FIXED} --mask mask.h5 --labels mask.h5"));
    let (uniform, spatial) = (fit("b.h5"), fit("b.h5 --prior spatial --marginals"));
    assert_eq!(spatial.flagged(1), uniform.flagged(1));
    let [before, after, gain] =
        [uniform.array("f_short/sd"), spatial.array("f_short/sd"), spatial.array("prior_gain")];
    assert!(after[[0, 5, 5]].is_nan() && after[[1, 5, 35]].is_nan() && gain[[1, 5, 35]].is_nan());
    assert_near(
        gain[[1, 9, 9]],
        (before[[1, 9, 9]] / after[[1, 9, 9]]).powi(2),
        0.1 * gain[[1, 9, 9]],
    );
    assert_near(spatial.array("f_short/marginal").slice(s![1, 9, 9, ..]).sum(), 1.0, 1e-4);
    let [region, region_sd] =
        ["mean", "sd"].map(|name| uniform.one(&format!("regions/f_short/{name}")));
    assert_near(spatial.one("regions/f_short/mean"), region, 0.1 * region_sd);

    // The last plane has thirty pixels.
    spatial.assert_warns(&["uniform", "here 1."]);
    let totals = spatial.array("prior/probability").sum_axis(Axis(1));
    assert!((totals[0] - 1.0).abs() < 1e-3 && totals[2].is_nan() && gain[[2, 0, 0]] == 1.0);

    // Neither other planes, nor what is masked, nor the threads have a say.
    counts.slice_mut(s![.., .., 30.., ..100]).fill(9.0);
    let result = fit("b.h5 --prior spatial --threads 1");
    folder.write_like("c.h5", &stack, &counts);
    let bits =
        |result: &H5| Vec::from_iter(result.values("f_short/mean").into_iter().map(f64::to_bits));
    assert!(bits(&fit("c.h5 --prior spatial --threads 3")) == bits(&result));
    folder.write_like("d.h5", &stack, &counts.index_axis(Axis(0), 1).to_owned());
    let alone = fit("d.h5 --prior spatial").array("f_short/mean")
        - result.array("f_short/mean").index_axis(Axis(0), 1);
    assert!(alone.iter().all(|difference| difference.is_nan() || difference.abs() < 0.02));
}

#[test]
fn a_dim_image_is_told_of_the_spatial_prior() {
    let folder = Folder::new();
    for (photons, more, is_told) in
        [(20, "", true), (20, "--prior uniform", false), (20, "--bin 2", false), (500, "", false)]
    {
        folder.simulate("a.h5", &format!("--pattern smooth --shape 20x20 --photons {photons}"));
        let notes = folder.fit(&format!("a.h5 {KNOWN} {FIXED} {more}")).text("notes");
        assert_eq!(notes.contains("--prior spatial"), is_told, "{photons} {more}");
    }
    for (more, remedy) in
        [("spatial --bin 1", "leave out --bin"), ("image --method mcmc", "uniform prior only")]
    {
        assert_eq!(folder.refuse(&format!("fit a.h5 -o b.h5 --prior {more}"), &[remedy]), 2);
    }
}
