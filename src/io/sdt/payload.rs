//! The bytes of a block, plain or in a zip archive of one entry.

use std::io::Read;

use flate2::read::DeflateDecoder;

use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt, field};
use crate::io::limits::MAX_DEFLATE_RATIO;

use super::header::Block;

const ZIP_HEADER_BYTES: u64 = 30;

#[derive(Clone, Debug)]
pub(super) struct Payload {
    offset: u64,
    stored: u64,
    pub deflated: bool,
    /// Once inflated.
    pub length: u64,
    pub crc: Option<u32>,
}

impl Payload {
    pub(super) fn locate(input: &Input, block: &Block) -> Result<Self> {
        let what = format!("block {}", block.index);
        let payload = if block.compressed {
            Self::in_zip(input, block, &what)?
        } else {
            Self {
                offset: block.offset,
                stored: block.length,
                deflated: false,
                length: block.length,
                crc: None,
            }
        };
        input.section(payload.offset, payload.stored, &what)?;
        if payload.offset + payload.stored > block.end {
            return Err(corrupt(format!("{what} runs into the next")));
        }
        let ratio = if payload.deflated { MAX_DEFLATE_RATIO } else { 1 };
        if payload.length > payload.stored.saturating_mul(ratio) {
            return Err(corrupt(format!(
                "{what} claims {} bytes, more than its {} can hold",
                payload.length, payload.stored
            )));
        }
        Ok(payload)
    }

    fn in_zip(input: &Input, block: &Block, what: &str) -> Result<Self> {
        let header = input.bytes(block.offset, ZIP_HEADER_BYTES, what)?;
        if header.starts_with(b"\x04\x22\x4d\x18") {
            return Err(Error::Data(format!(
                "{what} is compressed with LZ4, which is not read; save the file with zip compression or none"
            )));
        }
        let short = |at| u64::from(u16::from_le_bytes(field(&header, at)));
        let long = |at| u32::from_le_bytes(field(&header, at));
        if !header.starts_with(b"PK\x03\x04") || !matches!(short(8), 0 | 8) {
            return Err(corrupt(format!("{what} is marked as compressed, but is no zip archive")));
        }
        // A streaming writer puts the sizes and the checksum after the data instead.
        let streamed = short(6) & 8 != 0;
        let size = |at| Some(long(at)).filter(|&size| !streamed && size != u32::MAX).map(u64::from);
        let offset = block.offset + ZIP_HEADER_BYTES + short(26) + short(28);
        Ok(Self {
            offset,
            stored: size(18).unwrap_or(block.end.saturating_sub(offset)),
            deflated: short(8) == 8,
            length: size(22).unwrap_or(block.length),
            crc: (!streamed).then(|| long(14)),
        })
    }

    /// The bytes from `start` on. A deflated block has to be inflated up to there.
    pub(super) fn stream(&self, input: &Input, start: u64) -> Result<Stream> {
        if !self.deflated {
            let bytes = input.section(self.offset + start, self.length - start, "a block")?;
            return Ok(Stream { bytes: Box::new(bytes), at: start });
        }
        let bytes = DeflateDecoder::new(input.section(self.offset, self.stored, "a block")?);
        let mut stream = Stream { bytes: Box::new(bytes), at: 0 };
        stream.skip_to(start)?;
        Ok(stream)
    }
}

pub(super) struct Stream {
    bytes: Box<dyn Read + Send>,
    pub at: u64,
}

impl Stream {
    pub(super) fn take(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.bytes.read_exact(&mut bytes).map_err(|error| {
            Error::Data(format!("the file is truncated or corrupt: a block cannot be decoded ({error}); copy or export it again"))
        })?;
        self.at += length;
        Ok(bytes)
    }

    pub(super) fn skip_to(&mut self, position: u64) -> Result<()> {
        while self.at < position {
            self.take((position - self.at).min(1 << 20))?;
        }
        Ok(())
    }

    pub(super) fn is_spent(&mut self) -> bool {
        matches!(self.bytes.read(&mut [0]), Ok(0))
    }
}
