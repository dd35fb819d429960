//! Unsigned counts that lie in a file just as they would in memory, which many threads can read at once.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

#[derive(Clone)]
pub(crate) struct Plain {
    path: PathBuf,
    file: Arc<File>,
    offset: u64,
    /// Of a count: 1, 2 or 4.
    bytes: usize,
}

#[cfg(unix)]
fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

#[cfg(not(unix))]
fn read_at(_: &File, _: &mut [u8], _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

impl Plain {
    /// `None` if the last of the `counts` cannot be read this way.
    pub(crate) fn open(path: PathBuf, offset: u64, bytes: usize, counts: usize) -> Option<Self> {
        let plain = Self { file: Arc::new(File::open(&path).ok()?), path, offset, bytes };
        plain.read(counts.checked_sub(1)?..counts, &mut Counts::default()).is_ok().then_some(plain)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where in the file a count lies.
    pub(crate) fn offset_of(&self, count: usize) -> u64 {
        self.offset.saturating_add((count as u64).saturating_mul(self.bytes as u64))
    }

    /// Some of the counts, in stored order. The memory of `counts` is used again, if it is of their type.
    pub(crate) fn read(&self, range: Range<usize>, counts: &mut Counts) -> Result<()> {
        match (self.bytes, &*counts) {
            (1, Counts::U8(_)) | (2, Counts::U16(_)) | (4, Counts::U32(_)) => {}
            (1, _) => *counts = Counts::U8(Vec::new()),
            (2, _) => *counts = Counts::U16(Vec::new()),
            _ => *counts = Counts::U32(Vec::new()),
        }
        let bytes = with_counts!(counts, values => {
            values.resize(range.len(), Default::default());
            bytemuck::cast_slice_mut(values)
        });
        read_at(&self.file, bytes, self.offset_of(range.start)).map_err(|error| {
            Error::file(
                &self.path,
                format!("cannot be read, and may have changed since it was opened: {error}"),
            )
        })
    }
}
