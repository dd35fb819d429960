//! The hash of a whole file, for which what is read anyway need not be read again.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_128;

use super::format::{companions, open_file};
use crate::counts::Counts;
use crate::error::{Error, Result};

/// Few enough to stay in the cache between being read and being hashed.
const BLOCK_BYTES: usize = 1 << 18;

/// Counts that come early wait for their turn, up to this size. Then what is missing is read.
const MOST_WAITING_BYTES: usize = 16 << 20;

pub(crate) struct Digest {
    path: PathBuf,
    /// `None` for a folder.
    file: Option<File>,
    hasher: XxHash3_128,
    /// How many of the file's bytes are in the hash.
    hashed: u64,
    /// By their place in the file.
    waiting: BTreeMap<u64, Counts>,
    used: Vec<Counts>,
}

impl Digest {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Ok(Self {
            file: (!path.is_dir()).then(|| open_file(path)).transpose()?,
            path: path.to_owned(),
            hasher: XxHash3_128::new(),
            hashed: 0,
            waiting: BTreeMap::new(),
            used: Vec::new(),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Reads on to `end`, or to the end of the file.
    pub(crate) fn read_to(&mut self, end: u64, go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        let fail = |error| Error::file(&self.path, format!("cannot be read: {error}"));
        let Some(mut file) = self.file.as_ref() else { return Ok(()) };
        file.seek(SeekFrom::Start(self.hashed)).map_err(fail)?;
        let (mut rest, mut block) =
            (file.take(end.saturating_sub(self.hashed)), vec![0; BLOCK_BYTES]);
        loop {
            go_on()?;
            match rest.read(&mut block) {
                Ok(0) => return Ok(()),
                Ok(length) => {
                    self.hasher.write(&block[..length]);
                    self.hashed += length as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(fail(error)),
            }
        }
    }

    /// Takes counts that are the file's bytes from `offset` on. They may come in any order, or never.
    /// Those that have to wait are exchanged for used ones, as fresh memory costs more than the hash.
    pub(crate) fn offer(
        &mut self,
        offset: u64,
        counts: &mut Counts,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        if offset <= self.hashed {
            self.add(offset, counts);
        } else {
            let spare = self.used.pop().unwrap_or_default();
            self.waiting.insert(offset, std::mem::replace(counts, spare));
        }
        let mut bytes: usize = self.waiting.values().map(|counts| counts.bytes().len()).sum();
        while let Some(next) = self.waiting.first_entry()
            && (*next.key() <= self.hashed || bytes > MOST_WAITING_BYTES)
        {
            let (offset, counts) = next.remove_entry();
            if offset > self.hashed {
                self.read_to(offset, go_on)?;
            }
            self.add(offset, &counts);
            bytes -= counts.bytes().len();
            self.used.push(counts);
        }
        Ok(())
    }

    /// Counts that come too late have been read in the meantime.
    fn add(&mut self, offset: u64, counts: &Counts) {
        if offset == self.hashed {
            self.hasher.write(counts.bytes());
            self.hashed += counts.bytes().len() as u64;
        }
    }

    /// Reads the rest, and the other files of the input if it has any. Gives the hash in hexadecimal.
    pub(crate) fn finish(mut self, go_on: &dyn Fn() -> Result<()>) -> Result<String> {
        self.read_to(u64::MAX, go_on)?;
        for path in companions(&self.path) {
            // In a folder, the names give the order of the bins.
            if self.path.is_dir() {
                self.hasher.write(path.file_name().unwrap_or_default().as_encoded_bytes());
            }
            (self.file, self.hashed) = (Some(open_file(&path)?), 0);
            self.read_to(u64::MAX, go_on)?;
        }
        Ok(format!("{:032x}", self.hasher.finish_128()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_the_hash_of_the_file_whatever_is_offered_and_in_whatever_order() {
        const PIECE: usize = MOST_WAITING_BYTES / 3;
        let bytes: Vec<u8> = (0..6 * PIECE + 99).map(|i| (i % 251) as u8).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, &bytes).unwrap();
        let want = format!("{:032x}", XxHash3_128::oneshot(&bytes));
        let digest = |order: &[usize], piece: &dyn Fn(usize) -> Vec<u8>| {
            let mut digest = Digest::open(file.path()).unwrap();
            digest.read_to(7, &|| Ok(())).unwrap();
            for start in order.iter().map(|piece| 7 + piece * PIECE) {
                digest.offer(start as u64, &mut Counts::U8(piece(start)), &|| Ok(())).unwrap();
                assert!(digest.waiting.len() <= 3);
            }
            digest.finish(&|| Ok(())).unwrap()
        };
        for order in [&[][..], &[0, 1, 2, 3, 4, 5], &[1, 0, 3, 2, 5], &[5, 4, 3, 1, 0, 2]] {
            assert_eq!(digest(order, &|start| bytes[start..][..PIECE].to_vec()), want, "{order:?}");
        }
        assert_ne!(digest(&[1, 0], &|_| vec![0; PIECE]), want, "what is offered is not read");
    }
}
