//! `flimgrid._core`, the extension module behind the Python package.

mod arrays;
mod call;
mod chunks;
mod contents;
mod flags;
mod reader;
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
use crate::report::regions::{self, Table};
use crate::settings::DataFlags;
use crate::tools::simulate::Simulation;

/// Runs the command line, and returns its exit status.
#[pyfunction]
fn run(py: Python<'_>, args: Vec<OsString>) -> u8 {
    py.detach(|| crate::run(args))
}

/// Fits a file or an array, and gives the result with the letter of each of the input's axes.
#[pyfunction]
fn fit(
    py: Python<'_>,
    counts: Origin,
    request: Request,
    output: Option<PathBuf>,
    force: bool,
    watcher: Option<Py<PyAny>>,
) -> PyResult<(Contents, String)> {
    call::watched(py, watcher, |progress| {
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
fn is_result(py: Python<'_>, path: PathBuf) -> PyResult<bool> {
    call::detached(py, |_| Ok(ResultFile::try_open(&path)?.is_some()))
}

/// The header and the rows that `flimgrid report --csv` writes.
#[pyfunction]
fn table_of_regions(py: Python<'_>, path: PathBuf) -> PyResult<(Vec<String>, Vec<Vec<String>>)> {
    call::detached(py, |_| {
        let Table { header, rows } = regions::table(&ResultFile::open(&path)?)?;
        Ok((header, rows))
    })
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
    module.add_class::<reader::Reader>()?;
    module.add_function(wrap_pyfunction!(flags::flag_names, module)?)?;
    module.add_function(wrap_pyfunction!(flags::describe_flags, module)?)?;
    module.add_function(wrap_pyfunction!(is_result, module)?)?;
    module.add_function(wrap_pyfunction!(table_of_regions, module)?)?;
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
