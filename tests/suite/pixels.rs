//! Which photons go together: stacks, masks, regions, binning and the pooled decay.

use ndarray::{Array2, Axis, s};

use crate::support::*;

fn a_stack_keeps_its_shape_and_its_empty_pixels(backend: &str) {
    let folder = Folder::new();
    let input = folder.simulate("full.h5", "--shape 2x3x5x7 --pattern gradient --photons 3000");
    let mut counts = input.array("counts");
    counts.slice_mut(s![1, 2, 3, 4, ..]).fill(0.0);
    folder.write_like("in.h5", &input, &counts);
    let result = folder.fit(&format!("in.h5 {KNOWN} {FIXED} --backend {backend}"));
    assert_eq!(result.array("photons"), counts.sum_axis(Axis(4)));
    assert_eq!((result.flagged(1), result.array("flags")[[1, 2, 3, 4]]), (1, 1.0));
    let errors =
        (result.array("f_short/mean") - input.array("truth/f_short")) / result.array("f_short/sd");
    assert!(errors[[1, 2, 3, 4]].is_nan());
    assert_eq!(errors.iter().filter(|error| error.abs() < 4.5).count(), errors.len() - 1);
    assert_eq!(result.text("backend"), backend);
}
on_backends!(a_stack_keeps_its_shape_and_its_empty_pixels: cpu, gpu);

fn regions_pool_the_unbinned_photons_inside_the_mask(backend: &str) {
    let folder = Folder::new();
    let input = folder.simulate("in.h5", "--shape 2x6x9 --pattern gradient --photons 200");
    let labels = Array2::from_shape_fn((6, 9), |(_, x)| [70_000.0, 0.0, 3.0][x / 3]);
    let mask = Array2::from_shape_fn((6, 9), |(y, _)| if y < 4 { 0.5 } else { 0.0 });
    folder.write(
        "maps.h5",
        &[("labels", labels.view().into_dyn()), ("mask", mask.view().into_dyn())],
        None,
    );
    let common = format!("{KNOWN} --tau-short 0.6 --tau-long 1:5 --evidence --backend {backend}");
    let result = folder
        .fit(&format!("in.h5 {common} --labels maps.h5:/labels --mask maps.h5:/mask --bin 1"));
    assert_eq!(
        (result.values("regions/label"), result.values("regions/pixels")),
        (vec![3.0, 70_000.0], vec![24.0, 24.0])
    );

    let counts = input.array("counts");
    let pool = |part: ndarray::ArrayView4<'_, f64>| {
        part.sum_axis(Axis(0)).sum_axis(Axis(0)).sum_axis(Axis(0)).into_dyn()
    };
    assert_eq!(result.array("pooled/decay"), pool(counts.slice(s![.., ..4, .., ..])));
    assert_eq!(result.flagged(1), 2 * 2 * 9);
    assert_eq!(result.array("photons")[[1, 3, 0]], counts.slice(s![1, 2..4, ..2, ..]).sum());

    folder.write_like("region.h5", &input, &pool(counts.slice(s![.., ..4, 6.., ..])));
    let alone = folder.fit(&format!("region.h5 {common}"));
    assert_eq!(result.values("regions/photons")[0], alone.one("photons"));
    assert_near(
        result.values("regions/tau_long/mean")[0],
        alone.one("tau_long/mean"),
        0.1 * alone.one("tau_long/sd"),
    );
    assert_near(result.values("regions/log_bayes_factor")[0], alone.one("log_bayes_factor"), 0.05);
    assert_near(result.values("regions/p_value")[0], alone.one("p_value"), 0.02);
}
on_backends!(regions_pool_the_unbinned_photons_inside_the_mask: cpu, gpu);

#[test]
fn dim_pixels_are_left_out_after_binning() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 40x50 --photons 100");
    for flags in ["--min-photons 50", "--min-photons 200 --bin 1"] {
        let result = folder.fit(&format!("in.h5 {FIXED} {flags}"));
        let least = result.setting("min_photons");
        let fitted: Vec<bool> =
            result.values("a_short/mean").iter().map(|mean| mean.is_finite()).collect();
        assert_eq!(
            fitted,
            result.values("photons").iter().map(|&photons| photons >= least).collect::<Vec<_>>()
        );
        assert!(fitted.contains(&true) && fitted.contains(&false));
    }
}

#[test]
fn lifetimes_not_given_come_from_the_pooled_decay() {
    let folder = Folder::new();
    folder.simulate("in.h5", "--shape 40x50 --photons 2000");
    let (_, log) = folder.run("fit in.h5 -o out.h5 --backend cpu");
    let result = H5(folder.path("out.h5"));
    assert!(log.contains("95% interval") && result.text("warnings") == "[]", "{log}");
    for (name, truth) in [("tau_short", 0.6), ("tau_long", 2.8)] {
        assert_near(result.setting(name), truth, 4.0 * result.one(&format!("pooled/{name}/sd")));
        assert!(!result.has(name));
    }
    let partly = folder.fit("in.h5 --tau-long 2:4");
    assert_near(partly.setting("tau_short"), 0.6, 0.03);
    assert!(partly.has("tau_long") && !partly.has("tau_short"));

    folder.simulate("single.h5", "--shape 1 --photons 1e5");
    let single = folder.fit("single.h5");
    assert_near(single.one("tau_short/mean"), 0.6, 4.0 * single.one("tau_short/sd"));
    assert!(single.array("tau_short/mean").shape().is_empty());
}

#[test]
fn one_true_lifetime_is_reported_as_such() {
    let folder = Folder::new();
    for seed in 0..4 {
        folder.simulate("in.h5", &format!("--shape 30x30 --photons 2000 --tau 2.4 --seed {seed}"));
        let result = folder.fit("in.h5");
        assert!(result.text("warnings").contains("does not support two lifetimes"));
        assert_near(result.setting("tau_long"), 2.4, 0.03);
    }
}
