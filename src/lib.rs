//! Bayesian analysis of fluorescence lifetime images: the posterior of every pixel, on the GPU or the CPU.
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

mod backend;
mod calibration;
mod cli;
mod counts;
mod error;
mod fit;
mod io;
mod lanes;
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

pub use error::{Error, Result};
pub use fit::outcome::Outcome;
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

    let (input, flags, progress) = (input.as_ref(), &settings.0, &|_, _| Ok(()));
    let output = claim_output(output.as_ref(), false, input, flags)?;
    let job = Job::prepare(Input::open(input, flags, Arrays::default())?, flags, progress)?;
    job.run(&fit::engine::Engine::new(flags)?, output, || Ok(Vec::new()), progress)
}

/// Runs the command line with these arguments, the program's name first, and returns its exit status.
/// It installs a logger and a handler for Ctrl-C unless the process has them.
pub fn run(args: impl IntoIterator<Item = impl Into<std::ffi::OsString>>) -> u8 {
    cli::run(args.into_iter().map(Into::into))
}
