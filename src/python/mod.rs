//! `flimgrid._core`, the extension module behind the Python package.

mod arrays;
mod call;
mod chunks;
mod contents;
mod request;
mod signal;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

use self::arrays::Block;
use self::contents::{Contents, Histograms};
use self::request::{Origin, Request, parse_keywords};
use crate::fit::job::Job;
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::io::source::Channel;
use crate::settings::{DataFlags, Flags, command};
use crate::tools::simulate::{Simulation, SimulationFlags};

/// Runs the command line, and returns its exit status.
#[pyfunction]
fn run(py: Python<'_>, args: Vec<OsString>) -> u8 {
    py.detach(|| crate::run(args))
}

/// The keywords of `fit` or `simulate` that are flags.
#[pyfunction]
fn flag_names(of: &str) -> Vec<String> {
    let command = if of == "fit" { command::<Flags>() } else { command::<SimulationFlags>() };
    command.get_arguments().map(|arg| arg.get_id().to_string()).collect()
}

/// Fits a file or an array, and gives the result with the letter of each of the input's axes.
#[pyfunction]
fn fit(
    py: Python<'_>,
    counts: Origin,
    request: Request,
    output: Option<PathBuf>,
    force: bool,
) -> PyResult<(Contents, String)> {
    call::detached(py, |progress| {
        let opened = request.open(counts)?;
        let saved = output.map(|path| opened.claim(&path, force)).transpose()?;
        let job = Job::prepare(opened.input, &opened.flags, progress)?;
        Ok((contents::of_job(job, saved, &opened.attributes, progress)?, opened.letters))
    })
}

/// The keywords that hand on the lifetimes of some inputs, as JSON, and the warnings about them.
#[pyfunction]
fn share_lifetimes(
    py: Python<'_>,
    inputs: Vec<(Origin, Request)>,
) -> PyResult<(String, Vec<String>)> {
    call::detached(py, |progress| {
        let opened = inputs.into_iter().map(|(counts, request)| {
            request.open(counts).map(|opened| (opened.input, opened.flags))
        });
        let shared = crate::fit::batch::shared::of_inputs(opened, progress)?;
        let warnings = shared.warnings.iter().map(|warning| call::with_keywords(warning)).collect();
        Ok((serde_json::Value::Object(shared.flags).to_string(), warnings))
    })
}

#[pyfunction]
fn open_result(py: Python<'_>, path: PathBuf) -> PyResult<Contents> {
    call::detached(py, |progress| Contents::of(&ResultFile::open(&path)?, progress))
}

#[pyfunction]
fn read(py: Python<'_>, path: PathBuf, keywords: &str) -> PyResult<Histograms> {
    call::detached(py, |progress| {
        let flags: DataFlags = parse_keywords(keywords)?;
        let source = crate::io::open(&path, &flags.selection(Channel::Main))?;
        Histograms::read(source, &flags, progress).map_err(|error| error.about(&path))
    })
}

/// The histograms, and the true value of each quantity with its unit.
type Simulated = (Histograms, Vec<(&'static str, &'static str, Block)>);

#[pyfunction]
fn simulate(
    py: Python<'_>,
    keywords: &str,
    output: Option<PathBuf>,
    force: bool,
) -> PyResult<Simulated> {
    call::detached(py, |progress| {
        let simulation = Simulation::new(&parse_keywords(keywords)?)?;
        let folder = contents::scratch()?;
        let path = output.unwrap_or_else(|| folder.path().join("simulated.h5"));
        let pending = PendingFile::create(&path, force, &[])?;
        // The threads of rayon's global pool would be missing in a forked child.
        rayon::ThreadPoolBuilder::new()
            .build()
            .map_err(|error| crate::Error::Data(format!("no thread can be started: {error}")))?
            .install(|| simulation.write(pending, progress))?;
        let flags = DataFlags::default();
        let source = crate::io::open(&path, &flags.selection(Channel::All))?;
        let truths = simulation.truths().into_iter().map(|(quantity, map)| {
            (quantity.name(), quantity.unit(), Block::new(map, simulation.layout.shape.clone()))
        });
        Ok((Histograms::read(source, &flags, progress)?, truths.collect()))
    })
}

#[pymodule]
#[pyo3(name = "_core")]
fn extension(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(run, module)?)?;
    module.add_function(wrap_pyfunction!(flag_names, module)?)?;
    module.add_function(wrap_pyfunction!(fit, module)?)?;
    module.add_function(wrap_pyfunction!(share_lifetimes, module)?)?;
    module.add_function(wrap_pyfunction!(open_result, module)?)?;
    module.add_function(wrap_pyfunction!(read, module)?)?;
    module.add_function(wrap_pyfunction!(simulate, module)?)?;
    module.add_function(wrap_pyfunction!(chunks::plan, module)?)?;
    module.add_function(wrap_pyfunction!(chunks::survey_chunk, module)?)?;
    module.add_function(wrap_pyfunction!(chunks::calibrate, module)?)?;
    module.add_function(wrap_pyfunction!(chunks::fit_chunk, module)?)
}
