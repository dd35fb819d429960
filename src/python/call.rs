//! A call from Python: the GIL released, Ctrl-C heard, the log passed on and errors translated.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, Once};
use std::time::Duration;

use log::{Level, LevelFilter, Log, Metadata, Record};
use pyo3::exceptions::{
    PyFileExistsError, PyFileNotFoundError, PyKeyboardInterrupt, PyOSError, PyRuntimeError,
    PyValueError,
};
use pyo3::prelude::*;

use super::signal::ARRAY;
use crate::Progress;
use crate::error::{Error, Result};
use crate::parallel::lock;

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// That of a program's main thread, which the command line works on.
const STACK_BYTES: usize = 8 << 20;

/// Writes the flags in a message as keywords: `--bin-width` as `` `bin_width` ``.
pub(super) fn with_keywords(message: &str) -> String {
    let respell = |word: &str| {
        let bare = word.trim_start_matches(['(', '\'']);
        let Some(flag) = bare.strip_prefix("--").or((bare == "-o").then_some("output")) else {
            return word.to_owned();
        };
        let end = flag.find(|c: char| !c.is_ascii_lowercase() && c != '-').unwrap_or(flag.len());
        let before = &word[..word.len() - bare.len()];
        format!("{before}`{}`{}", flag[..end].replace('-', "_"), &flag[end..])
    };
    message.split(' ').map(respell).collect::<Vec<_>>().join(" ")
}

fn exception(error: &Error) -> PyErr {
    let text = with_keywords(&error.to_string());
    match error {
        Error::File { path, message } if path.as_os_str() == ARRAY => {
            PyValueError::new_err(with_keywords(message).replace("the file", "the array"))
        }
        Error::File { message, .. } => {
            let says = |words: &[&str]| words.iter().any(|words| message.contains(words));
            if says(&["no such file", "does not exist"]) {
                PyFileNotFoundError::new_err(text)
            } else if says(&["exists already"]) {
                PyFileExistsError::new_err(text)
            } else if says(&["cannot be read", "cannot be written", "cannot write", "is a folder"])
            {
                PyOSError::new_err(text)
            } else {
                PyValueError::new_err(text)
            }
        }
        Error::Usage(_) | Error::Data(_) => PyValueError::new_err(text),
        Error::Gpu(_) => PyRuntimeError::new_err(text),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
    }
}

/// Passes this crate's log to Python's logger `flimgrid`.
struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("flimgrid")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let method = if record.level() <= Level::Warn { "warning" } else { "info" };
        let message = with_keywords(&record.args().to_string());
        // A broken handler is no reason to stop a fit.
        let _ = Python::try_attach(|py| {
            let logger = py.import("logging")?.call_method1("getLogger", ("flimgrid",))?;
            logger.call_method1(method, (message,)).map(drop)
        });
    }

    fn flush(&self) {}
}

/// Runs `work` on a thread of its own. Only Python's main thread sees signals, so the caller's
/// stays free to look for them, and stops the work through its progress if a handler raises.
pub(super) fn detached<T: Send>(
    py: Python<'_>,
    work: impl FnOnce(Progress<'_>) -> Result<T> + Send,
) -> PyResult<T> {
    watched(py, None, work)
}

/// As [`detached`]. The caller's thread also tells `watcher` how far the work is, and stops it if that raises.
pub(super) fn watched<T: Send>(
    py: Python<'_>,
    watcher: Option<Py<PyAny>>,
    work: impl FnOnce(Progress<'_>) -> Result<T> + Send,
) -> PyResult<T> {
    // Not on import, which would keep the `flimgrid` command from installing its own.
    static LOGGER: Once = Once::new();
    LOGGER.call_once(|| {
        if log::set_logger(&Logger).is_ok() {
            log::set_max_level(LevelFilter::Info);
        }
    });
    let stop = AtomicBool::new(false);
    let furthest = Mutex::new((0, 0));
    let progress = |done: usize, total: usize| {
        let mut furthest = lock(&furthest);
        *furthest = (done, total).max(*furthest);
        if stop.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    };
    let tell = |py: Python<'_>| {
        let state = *lock(&furthest);
        watcher.as_ref().map_or(Ok(()), |watcher| watcher.call1(py, state).map(drop))
    };
    let value = py.detach(|| {
        std::thread::scope(|scope| {
            let (running, ended) = channel::<()>();
            let worker =
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || {
                    let _running = running;
                    work(&progress)
                })?;
            let mut signals = Ok(());
            while signals.is_ok()
                && ended.recv_timeout(SIGNAL_INTERVAL) == Err(RecvTimeoutError::Timeout)
            {
                signals = Python::attach(|py| py.check_signals().and_then(|()| tell(py)));
            }
            stop.store(true, Ordering::Relaxed);
            let outcome = worker.join();
            signals?;
            outcome
                .map_err(|_| PyRuntimeError::new_err("flimgrid failed internally; this is a bug"))?
                .map_err(|error| exception(&error))
        })
    })?;
    tell(py).map(|()| value)
}
