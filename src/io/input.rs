//! Random access to a file's bytes, with every range checked against its length.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex, PoisonError};

use super::limits::{MAX_DEFLATE_RATIO, MAX_INFLATED_BYTES};
use crate::error::{Error, Result};

/// Inflated data beyond this size wait in a temporary file instead of in memory.
const HELD_INFLATED_BYTES: usize = 128 << 20;

trait Medium: Read + Seek + Send {}
impl<T: Read + Seek + Send> Medium for T {}

#[derive(Clone)]
pub(crate) struct Input {
    medium: Arc<Mutex<dyn Medium>>,
    start: u64,
    length: u64,
}

impl Input {
    pub(crate) fn new(mut medium: impl Read + Seek + Send + 'static) -> Result<Self> {
        let length = medium.seek(SeekFrom::End(0)).map_err(read_error)?;
        Ok(Self { medium: Arc::new(Mutex::new(medium)), start: 0, length })
    }

    /// The next `length` bytes of a decoder that reads `stored` bytes, for access in any order.
    /// The decoder is then run to its end, where it checks its sum.
    pub(crate) fn inflated(mut decoder: impl Read, length: u64, stored: u64) -> Result<Self> {
        check_inflation(length, stored)?;
        let mut spool = tempfile::spooled_tempfile(HELD_INFLATED_BYTES);
        let (mut block, mut left) = (vec![0; 1 << 16], length);
        while left > 0 {
            let block = &mut block[..left.min(1 << 16) as usize];
            decoder.read_exact(block).map_err(decode_error)?;
            spool.write_all(block).map_err(|error| {
                Error::Data(format!(
                    "its {length} inflated bytes cannot be kept in {} ({error}); set TMPDIR to a folder with room",
                    std::env::temp_dir().display()
                ))
            })?;
            left -= block.len() as u64;
        }
        io::copy(&mut decoder.take(MAX_INFLATED_BYTES), &mut io::sink()).map_err(decode_error)?;
        Self::new(spool)
    }

    /// `length` bytes from `offset`, as if they were a file of their own.
    pub(crate) fn part(&self, offset: u64, length: u64, what: &str) -> Result<Self> {
        let start = self.section(offset, length, what).map(|_| self.start + offset)?;
        Ok(Self { medium: self.medium.clone(), start, length })
    }

    /// The first `length` bytes, or all if there are fewer.
    pub(crate) fn head(&self, length: u64) -> Result<Vec<u8>> {
        self.bytes(0, length.min(self.length), "its start")
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    /// A stream of `length` bytes from `offset`. `what` names them if the file ends first.
    pub(crate) fn section(&self, offset: u64, length: u64, what: &str) -> Result<Section> {
        match offset.saturating_add(length) {
            end if end <= self.length => Ok(Section { input: self.clone(), at: offset, end }),
            end => Err(Error::Data(format!(
                "the file is truncated or corrupt: it has {} bytes, but {what} would end at byte {end}; \
                 copy or export it again",
                self.length
            ))),
        }
    }

    pub(crate) fn bytes(&self, offset: u64, length: u64, what: &str) -> Result<Vec<u8>> {
        let mut section = self.section(offset, length, what)?;
        let mut bytes = vec![0; length as usize];
        section.read_exact(&mut bytes).map_err(read_error)?;
        Ok(bytes)
    }
}

pub(crate) struct Section {
    input: Input,
    at: u64,
    end: u64,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut medium = self.input.medium.lock().unwrap_or_else(PoisonError::into_inner);
        medium.seek(SeekFrom::Start(self.input.start + self.at))?;
        let wanted = (self.end - self.at).min(buffer.len() as u64) as usize;
        let read = medium.read(&mut buffer[..wanted])?;
        self.at += read as u64;
        Ok(read)
    }
}

pub(crate) fn read_error(error: io::Error) -> Error {
    Error::Data(format!("cannot be read: {error}"))
}

pub(crate) fn decode_error(error: io::Error) -> Error {
    Error::Data(format!(
        "the file is truncated or corrupt: its data cannot be decoded ({error}); copy or export it again"
    ))
}

/// Refuses a claim that `stored` deflated bytes hold `length`.
pub(crate) fn check_inflation(length: u64, stored: u64) -> Result<()> {
    if length > stored.saturating_mul(MAX_DEFLATE_RATIO) {
        return Err(Error::Data(format!(
            "the file is truncated or corrupt: it claims {length} bytes, more than its {stored} \
             compressed ones can hold; copy or export it again"
        )));
    }
    if length > MAX_INFLATED_BYTES {
        return Err(Error::Data(format!(
            "an array inflates to {length} bytes, beyond the limit of {MAX_INFLATED_BYTES}; save it uncompressed"
        )));
    }
    Ok(())
}

pub(crate) fn corrupt(fault: impl std::fmt::Display) -> Error {
    Error::Data(format!("the file is corrupt: {fault}; copy or export it again"))
}

/// The `N` bytes at `offset`. Fields that an older, shorter record lacks read as zero.
pub(crate) fn field<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    record.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}
