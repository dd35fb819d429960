//! The one error type of the crate.

use std::fmt::Display;
use std::path::{Path, PathBuf};

/// Why a job could not be done. The message names the file, the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are malformed or contradict each other, whatever the data.
    #[error("{0}")]
    Usage(String),
    /// A file cannot be read or written, or does not hold what the job needs.
    #[error("{}: {message}", path.display())]
    #[non_exhaustive]
    File {
        /// The file at fault.
        path: PathBuf,
        /// The cause and the remedy.
        message: String,
    },
    /// The data and the settings do not fit together.
    #[error("{0}")]
    Data(String),
    /// The GPU is missing or failed.
    #[error("{0}")]
    Gpu(String),
    /// The caller asked the job to stop.
    #[error("interrupted")]
    Interrupted,
}

/// The result of anything in this crate that can fail.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn file(path: &Path, message: impl Display) -> Self {
        Self::File { path: path.to_owned(), message: message.to_string() }
    }

    /// Names the file that a complaint about the data refers to.
    pub(crate) fn about(self, path: &Path) -> Self {
        match self {
            Self::Data(message) => Self::file(path, message),
            other => other,
        }
    }
}
