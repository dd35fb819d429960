//! The typed Rust API, against the command.

use std::ops::ControlFlow;
use std::sync::Mutex;

use flimgrid::{Analysis, Error, Flag, Quantity, Settings};
use ndarray::{Array1, Array2, ArrayD, Ix1, s};

use crate::support::{Folder, H5, without_children};

fn cells(folder: &Folder) -> (H5, ArrayD<u16>, Analysis<'static>) {
    let input = folder.simulate("in.h5", "--shape 6x9 --bins 64 --irf-fwhm 0.4");
    let irf = input.array("irf").into_dimensionality::<Ix1>().unwrap();
    let settings = Settings::new().with("backend", "cpu").unwrap().with("phasor", true).unwrap();
    let analysis = Analysis::from(settings).time_base(12.5 / 64.0, 12.5).irf(&irf);
    let counts = input.array("counts").mapv(|count| count as u16);
    (input, counts, analysis.tau_short(0.6).tau_long(1.5..=5.0))
}

fn bits(values: impl IntoIterator<Item = f32>) -> Vec<u32> {
    values.into_iter().map(f32::to_bits).collect()
}

#[test]
fn gives_the_numbers_of_the_command() {
    let folder = Folder::new();
    let (input, counts, analysis) = cells(&folder);
    let labels = Array2::from_shape_fn((6, 9), |(_, x)| [0_i32, 7, -2][x / 3]);
    let mask = Array2::from_shape_fn((6, 9), |(y, _)| y > 0);
    for (name, image) in [("labels", labels.mapv(f64::from)), ("mask", mask.mapv(f64::from))] {
        folder.write(&format!("{name}.h5"), &[(name, image.into_dyn().view())], None);
    }
    let want = folder
        .fit("in.h5 --tau-short 0.6 --tau-long 1.5:5 --labels labels.h5 --mask mask.h5 --phasor");
    let analysis = analysis.labels(&labels).mask(&mask);
    let column_major = counts.t().mapv(f32::from).as_standard_layout().into_owned().reversed_axes();
    let before = folder.names();
    let from_file = without_children(|| analysis.fit_file(&input.0));
    for fit in [analysis.fit(&counts), analysis.fit(&column_major), from_file] {
        let fit = fit.unwrap();
        let regions = fit.regions.as_ref().unwrap();
        for (group, own) in [("", &fit.pixels), ("regions/", regions), ("pooled/", &fit.pooled)] {
            let tau = own.summary(Quantity::TauLong).unwrap();
            let maps = [tau.mean, tau.mode, tau.sd, tau.lower, tau.upper];
            let names =
                ["mean", "mode", "sd", "lower", "upper"].map(|name| format!("tau_long/{name}"));
            let phasor = ("phasor/g".to_owned(), own.map("phasor/g").unwrap());
            for (name, got) in names.into_iter().zip(maps).chain([phasor]) {
                let want = want.array(&format!("{group}{name}"));
                assert_eq!(got.shape(), want.shape());
                assert_eq!(
                    bits(got.iter().copied()),
                    bits(want.iter().map(|&x| x as f32)),
                    "{name}"
                );
            }
            assert_eq!(own.photons(), want.array(&format!("{group}photons")));
        }
        assert_eq!(fit.labels, [-2, 7]);
        assert_eq!(fit.pixels.flagged(Flag::NotFitted), mask.mapv(|inside| !inside).into_dyn());
        assert!(fit.pixels.summary(Quantity::TauShort).is_none());
    }
    assert_eq!(folder.names(), before);
}

#[test]
fn a_later_choice_replaces_an_earlier_one() {
    let (_, counts, analysis) = cells(&Folder::new());
    let fit = analysis.tau(0.5..=4.0).irf_fwhm(0.4).fit(&counts.slice(s![0, 0, ..])).unwrap();
    assert_eq!(fit.pixels.summary(Quantity::Tau).unwrap().mean.ndim(), 0);
    assert!(fit.pixels.summary(Quantity::FShort).is_none() && fit.regions.is_none());
}

#[test]
fn progress_rises_to_the_total_and_can_stop_the_fit() {
    let (_, counts, analysis) = cells(&Folder::new());
    let heard = Mutex::new(Vec::new());
    let listen = |done, total| {
        heard.lock().unwrap().push((done, total));
        ControlFlow::Continue(())
    };
    analysis.clone().on_progress(listen).fit(&counts).unwrap();
    let heard = heard.into_inner().unwrap();
    assert!(heard.is_sorted() && heard.last() == Some(&(54, 54)), "{heard:?}");
    let stop = |done, _| if done > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
    assert!(matches!(analysis.on_progress(stop).fit(&counts), Err(Error::Interrupted)));
}

#[test]
fn bad_input_is_an_error_that_names_its_cause() {
    let (_, counts, analysis) = cells(&Folder::new());
    let with =
        |change: fn(Analysis<'static>) -> Analysis<'static>| change(analysis.clone()).fit(&counts);
    for (outcome, words) in [
        (Analysis::new().irf_fwhm(0.2).fit(&counts), "time_base"),
        (Analysis::new().time_base(0.2, 12.5).fit(&counts), "no IRF"),
        (with(|own| own.tau_short(f64::NAN)), "tau-short"),
        (with(|own| own.tau_long(5.0..=1.5)), "reversed"),
        (with(|own| own.threads(0)), "threads"),
        (with(|own| own.irf(&Array1::from_elem(64, f64::NAN))), "NaN"),
        (with(|own| own.irf(&Array1::<u8>::zeros(64))), "IRF"),
        (with(|own| own.irf(&Array1::<u8>::zeros(0))), "IRF"),
        (with(|own| own.mask(&Array2::from_elem((2, 2), true))), "shape"),
        (analysis.fit(&counts.mapv(|count| i32::from(count) - 1)), "negative"),
        (analysis.fit(&Array2::<u8>::zeros((0, 64))), "no histogram"),
        (analysis.fit(&ndarray::arr0(3_u8)), "no histogram"),
    ] {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(words), "`{words}` is not in: {message}");
    }
}
