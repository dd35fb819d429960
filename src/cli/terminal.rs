//! Standard output, the log, the progress bar and Ctrl-C.

use std::fmt::Display;
use std::io::Write;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use log::{Level, LevelFilter};

use crate::error::{Error, Result};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Standard error, with the progress bar out of the way.
struct Messages;

impl Write for Messages {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        BARS.suspend(|| std::io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub(super) fn start(quiet: bool, verbose: u8) {
    let own = match (quiet, verbose) {
        (true, _) => LevelFilter::Error,
        (false, 0) => LevelFilter::Info,
        (false, _) => LevelFilter::Debug,
    };
    // Either fails only if a host program has its own logger or handler, which then serves.
    let _ = env_logger::Builder::new()
        .filter_level(if verbose > 1 { LevelFilter::Info } else { LevelFilter::Off })
        .filter_module("flimgrid", own)
        .target(env_logger::Target::Pipe(Box::new(Messages)))
        .format(|out, record| match record.level() {
            Level::Error => writeln!(out, "error: {}", record.args()),
            Level::Warn => writeln!(out, "warning: {}", record.args()),
            _ => writeln!(out, "{}", record.args()),
        })
        .try_init();
    // The first signal lets the work unwind and remove its unfinished file; a second does not wait.
    let _ = ctrlc::set_handler(|| {
        if INTERRUPTED.swap(true, Ordering::Relaxed) {
            std::process::exit(1);
        }
    });
}

pub(super) fn stop_if_interrupted() -> Result<()> {
    if INTERRUPTED.load(Ordering::Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
}

/// Runs `work` without its notes and warnings.
pub(super) fn quietly<T>(work: impl FnOnce() -> T) -> T {
    let level = log::max_level();
    log::set_max_level(LevelFilter::Error);
    let outcome = work();
    log::set_max_level(level);
    outcome
}

pub(super) fn complain(error: &Error) {
    let _ = writeln!(Messages, "error: {error}");
}

/// Prints a line of results. A reader that has gone away, as `head` does, is no error.
pub(super) fn say(text: impl Display) -> Result<()> {
    match BARS.suspend(|| writeln!(std::io::stdout(), "{text}")) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::Data(format!("standard output cannot be written: {error}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn say_json(value: &impl serde::Serialize) -> Result<()> {
    say(format_args!("{:#}", serde_json::json!(value)))
}

/// A progress bar, drawn only on a terminal, and gone when dropped.
pub(super) struct Bar(ProgressBar);

impl Bar {
    pub(super) fn new() -> Self {
        if !log::log_enabled!(Level::Info) {
            return Self(ProgressBar::hidden());
        }
        let style =
            ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} pixels, {eta} left");
        Self(
            BARS.add(ProgressBar::no_length())
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar())),
        )
    }

    /// Fails once the user has interrupted.
    pub(super) fn update(&self, done: usize, total: usize) -> Result<()> {
        if done == 0 {
            self.0.reset_eta();
        }
        self.0.update(|state| {
            state.set_len(total as u64);
            state.set_pos(done as u64);
        });
        stop_if_interrupted()
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
