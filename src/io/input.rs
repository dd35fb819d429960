//! Random access to a file's bytes, with every range checked against its length.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::{Error, Result};

trait Medium: Read + Seek + Send {}
impl<T: Read + Seek + Send> Medium for T {}

#[derive(Clone)]
pub(crate) struct Input {
    medium: Arc<Mutex<dyn Medium>>,
    length: u64,
}

impl Input {
    pub(crate) fn new(mut medium: impl Read + Seek + Send + 'static) -> Result<Self> {
        let length = medium.seek(SeekFrom::End(0)).map_err(read_error)?;
        Ok(Self { medium: Arc::new(Mutex::new(medium)), length })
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
        medium.seek(SeekFrom::Start(self.at))?;
        let wanted = (self.end - self.at).min(buffer.len() as u64) as usize;
        let read = medium.read(&mut buffer[..wanted])?;
        self.at += read as u64;
        Ok(read)
    }
}

pub(crate) fn read_error(error: io::Error) -> Error {
    Error::Data(format!("cannot be read: {error}"))
}

pub(crate) fn corrupt(fault: impl std::fmt::Display) -> Error {
    Error::Data(format!("the file is corrupt: {fault}; copy or export it again"))
}

/// The `N` bytes at `offset`. Fields that an older, shorter record lacks read as zero.
pub(crate) fn field<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    record.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}
