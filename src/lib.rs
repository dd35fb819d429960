//! Bayesian analysis of fluorescence lifetime images: the posterior of every pixel, on the GPU or the CPU.
//!
//! An [`Analysis`] fits an array or a file, and gives the posteriors as arrays.
//!
//! ```
//! use flimgrid::ndarray::Array3;
//! use flimgrid::{Analysis, Quantity};
//!
//! // 8 × 8 decays of 2 ns, in 250 bins of 50 ps, with the pulse at 1 ns.
//! let counts = Array3::from_shape_fn((8, 8, 250), |(_, _, bin)| {
//!     let delay_ns = (0.05 * bin as f64 - 0.975).rem_euclid(12.5);
//!     (1000.0 * (-delay_ns / 2.0).exp()).round() as u16
//! });
//! let fit = Analysis::new().time_base(0.05, 12.5).irf_fwhm(0.02).tau(0.5..=5.0).fit(&counts)?;
//! let tau = fit.pixels.summary(Quantity::Tau).expect("the lifetime is free");
//! assert!((tau.mean[[3, 4]] - 2.0).abs() < 0.05);
//! # Ok::<(), flimgrid::Error>(())
//! ```
//!
//! [`fit()`] goes from a file to a result file instead, with the command's flags as [`Settings`]:
//!
//! ```no_run
//! let settings = flimgrid::Settings::new().with("irf", "irf.sdt")?.with("tau_long", 2.8)?;
//! println!("{}", flimgrid::fit("cells.sdt", "cells.h5", &settings)?);
//! # Ok::<(), flimgrid::Error>(())
//! ```
//!
//! Automatic choices and warnings go to the [`log`] crate, and into the result.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod api;
mod backend;
mod calibration;
mod cli;
mod counts;
mod error;
mod fit;
mod io;
mod lanes;
mod learned;
mod model;
mod notes;
mod parallel;
mod posterior;
#[cfg(feature = "python")]
mod python;
mod report;
mod settings;
#[cfg(test)]
mod testing;
mod tools;

use std::path::Path;

pub use api::{Analysis, Count, Fit, Parameter, Posteriors, Summary};
pub use error::{Error, Result};
pub use fit::outcome::Outcome;
pub use model::Quantity;
/// The version of `ndarray` whose arrays this crate takes and gives.
pub use ndarray;
pub use posterior::Flag;
pub use settings::Settings;

/// Hears how many histograms of how many are done, from any thread, and stops the work by failing.
type Progress<'a> = &'a (dyn Fn(usize, usize) -> Result<()> + Sync);

/// Fits every histogram of `input` and writes the result to `output`, as `flimgrid fit` does.
///
/// # Errors
/// If the input cannot be read, the settings do not suit it, or `output` exists or cannot be written.
pub fn fit(
    input: impl AsRef<Path>,
    output: impl AsRef<Path>,
    settings: &Settings,
) -> Result<Outcome> {
    use calibration::input::{Arrays, Input};
    use fit::job::{Job, claim_output};

    let (input, progress) = (input.as_ref(), &|_, _| Ok(()));
    let flags = &settings.0.for_input(input)?;
    let output = claim_output(output.as_ref(), false, input, flags)?;
    let job = Job::prepare(Input::open(input, flags, Arrays::default())?, flags, progress)?;
    job.run(&fit::engine::Engine::new(flags)?, output, || Ok(Vec::new()), progress)
}

/// Estimates one set of lifetimes from all of `inputs`, each with its own shift and fractions, as
/// `flimgrid fit --share-lifetimes` does. It gives `settings` with those lifetimes and their covariance, to fit
/// each input with.
///
/// # Errors
/// If an input cannot be read, the settings do not suit it, or they fix every lifetime.
pub fn share_lifetimes(
    inputs: impl IntoIterator<Item = impl AsRef<Path>>,
    settings: &Settings,
) -> Result<Settings> {
    use calibration::input::{Arrays, Input};

    let opened = inputs.into_iter().map(|input| {
        let flags = settings.0.for_input(input.as_ref())?;
        Ok((Input::open(input.as_ref(), &flags, Arrays::default())?, flags))
    });
    fit::batch::shared::of_inputs(opened, &|_, _| Ok(()))?.laid_over(&settings.0).map(Settings)
}

/// Runs the command line with these arguments, the program's name first, and returns its exit status.
/// It installs a logger and a handler for Ctrl-C unless the process has them.
pub fn run(args: impl IntoIterator<Item = impl Into<std::ffi::OsString>>) -> u8 {
    cli::run(args.into_iter().map(Into::into))
}
