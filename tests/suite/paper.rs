//! The measurements of Kaye, Foster, Yoo and Needleman.

use ndarray::{ArrayD, Axis, s};
use rand::SeedableRng;
use rand_distr::{Distribution, Poisson};

use crate::support::*;

const INSTRUMENT: &str = "--window 0bin:2927bin --irf-shift -0.5bin --irf-background 0";
const DYES: &str = "--tau-short 0.4533 --tau-long 3.9205";
const LOW_PHOTON: &str = "--tau-short 0.4836 --tau-long 4.03 --window 245bin:3848bin --irf-shift 0.5bin --irf-background 0";

fn figure_1(backend: &str) {
    let folder = Folder::new();
    let result = folder.fit(&format!("@kaye/figure1.h5 {DYES} {INSTRUMENT} --backend {backend}"));
    assert_near(result.one("f_short/mean"), 0.49885, 0.0001);
    assert_near(result.one("f_short/sd"), 0.000335, 0.05 * 0.000335);
}
on_backends!(#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")] figure_1: cpu, gpu, reference);

fn lifetimes_of_the_dyes(backend: &str) {
    let folder = Folder::new();
    let result =
        folder.fit(&format!("@kaye/masters.h5 --tau 0.1:8 {INSTRUMENT} --backend {backend}"));
    assert_near(result.values("tau/mean")[0], 0.450, 0.002);
    assert_near(result.values("tau/mean")[1], 3.900, 0.002);
    assert_eq!(result.flagged(UNRESOLVED), 0);
}
on_backends!(#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")] lifetimes_of_the_dyes: cpu, gpu);

fn figure_2(backend: &str) {
    const ORACLE: [f64; 11] =
        [0.1397, 0.1121, 0.0889, 0.0803, 0.0716, 0.0665, 0.0659, 0.0644, 0.0646, 0.0636, 0.0639];
    const PHOTONS: [f64; 11] =
        [50.0, 100.0, 200.0, 400.0, 800.0, 1600.0, 3200.0, 6400.0, 12800.0, 25600.0, 1e5];
    let folder = Folder::new();
    let means = folder
        .fit(&format!("@kaye/low_photon.h5 {LOW_PHOTON} --backend {backend}"))
        .array("f_short/mean");
    for (got, want) in means.mean_axis(Axis(1)).unwrap().into_iter().zip(ORACLE) {
        assert_near(got, want, 0.002);
    }
    let spreads: Vec<f64> = means.std_axis(Axis(1), 1.0).iter().map(|spread| spread.ln()).collect();
    assert_near(regress(&PHOTONS.map(f64::ln)[4..], &spreads[4..]).0, -0.48, 0.04);
}
on_backends!(#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")] figure_2: cpu, gpu);

fn figure_3(backend: &str) {
    let (folder, masters) = (Folder::new(), H5(data("kaye/masters.h5")));
    let curves = masters.array("counts");
    let curves = &curves / &curves.sum_axis(Axis(2)).insert_axis(Axis(2));
    let shares: Vec<f64> = (1..=18).map(|power| 0.5f64.powi(power)).collect();
    let repeats = if backend == "cpu" { 10 } else { 1 };
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(3);
    let counts = ArrayD::from_shape_fn(vec![3, shares.len(), repeats, curves.shape()[2]], |at| {
        let mean = shares[at[1]] * curves[[at[0], 0, at[3]]]
            + (1.0 - shares[at[1]]) * curves[[at[0], 1, at[3]]];
        Poisson::new(5e7 * mean).map_or(0.0, |counts| counts.sample(&mut rng))
    });
    folder.write_like("in.h5", &masters, &counts);
    let means =
        folder.fit(&format!("in.h5 {DYES} {INSTRUMENT} --backend {backend}")).array("f_short/mean");
    for (rate, (slope, offset)) in
        [(0.9933, 0.0020), (1.0085, 0.0044), (1.0106, 0.0095)].into_iter().enumerate()
    {
        let averages = means.slice(s![rate, .., ..]).mean_axis(Axis(1)).unwrap().to_vec();
        let line = regress(&shares, &averages);
        assert_near(line.0, slope, 0.005);
        assert_near(line.1, offset, 0.0005);
    }
}
on_backends!(#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")] figure_3: cpu, gpu);
