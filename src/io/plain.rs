//! Unsigned counts that lie in a file just as they would in memory, which many threads can read at once.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytemuck::Pod;

use crate::counts::Counts;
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
        plain.read(counts.checked_sub(1)?..counts).is_ok().then_some(plain)
    }

    fn values<T: Pod>(&self, range: Range<usize>) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); range.len()];
        let offset =
            self.offset.saturating_add((range.start as u64).saturating_mul(self.bytes as u64));
        read_at(&self.file, bytemuck::cast_slice_mut(&mut values), offset).map_err(|error| {
            Error::file(
                &self.path,
                format!("cannot be read, and may have changed since it was opened: {error}"),
            )
        })?;
        Ok(values)
    }

    /// Some of the counts, in stored order.
    pub(crate) fn read(&self, range: Range<usize>) -> Result<Counts> {
        Ok(match self.bytes {
            1 => Counts::U8(self.values(range)?),
            2 => Counts::U16(self.values(range)?),
            _ => Counts::U32(self.values(range)?),
        })
    }
}
