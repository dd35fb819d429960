//! The samples of one page, as stored.
//!
//! Palettes and inverted grey scales are ignored: ImageJ saves a mask's look-up table that way,
//! and the stored numbers are what it means.

use std::io::Read;
use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt};
use crate::io::limits::check_held;
use crate::io::values::Number;

use super::directory::Directory;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Compression {
    None,
    Lzw,
    Deflate,
    PackBits,
}

#[derive(Clone, Debug)]
pub(super) struct Page {
    pub height: usize,
    pub width: usize,
    /// Samples side by side in a pixel, and samples in planes of their own. One of the two is 1.
    pub interleaved: usize,
    pub planes: usize,
    pub number: Number,
    pub is_colour: bool,
    bits: usize,
    big_endian: bool,
    compression: Compression,
    predictor: u64,
    /// The height and width of a strip or tile.
    piece: [usize; 2],
    /// The offset and stored length of each.
    pieces: Vec<(u64, u64)>,
}

impl Page {
    pub(super) fn parse(input: &Input, tags: &Directory) -> Result<Self> {
        let size = |tag, default: usize| {
            Ok::<_, Error>(tags.number(tag)?.map_or(default, |value| value as usize))
        };
        let (width, height, samples, bits) =
            (size(256, 0)?, size(257, 0)?, size(277, 1)?, size(258, 1)?);
        check_held("a TIFF page", &[height, width, samples])?;
        let (interleaved, planes) = if size(284, 1)? == 2 { (1, samples) } else { (samples, 1) };
        let tiled = tags.number(322)?.is_some();
        let piece = if tiled {
            [size(323, 0)?, size(322, 0)?]
        } else {
            [size(278, height)?.min(height), width]
        };
        check_held("a TIFF strip or tile", &[piece[0], piece[1], interleaved])?;
        let count = (planes * height.div_ceil(piece[0]) * width.div_ceil(piece[1])) as u64;
        let offsets = tags.numbers(if tiled { 324 } else { 273 }, count)?;
        let lengths = tags.numbers(if tiled { 325 } else { 279 }, count)?;
        if offsets.len().min(lengths.len()) as u64 != count {
            return Err(corrupt("a TIFF page lacks some of its strips or tiles"));
        }
        let page = Self {
            height,
            width,
            interleaved,
            planes,
            number: number(size(339, 1)?, bits)?,
            is_colour: interleaved > 1
                && interleaved <= 4
                && (size(262, 1)? == 2 || matches!(size(338, 0)?, 1 | 2)),
            bits,
            big_endian: tags.big_endian,
            compression: compression(size(259, 1)?)?,
            predictor: tags.number(317)?.unwrap_or(1),
            piece,
            pieces: offsets.into_iter().zip(lengths).collect(),
        };
        if size(266, 1)? != 1
            || !(page.predictor == 1 || (matches!(page.predictor, 2 | 3) && bits >= 8))
        {
            return Err(unsupported("bit order or predictor"));
        }
        page.check_pieces(input)?;
        Ok(page)
    }

    fn check_pieces(&self, input: &Input) -> Result<()> {
        // No codec here expands by more than LZW does with its longest strings.
        let ratio = if self.is_compressed() { 4096 } else { 1 };
        let (down, across) =
            (self.height.div_ceil(self.piece[0]), self.width.div_ceil(self.piece[1]));
        for (index, &(offset, length)) in self.pieces.iter().enumerate() {
            input.section(offset, length, "the image data")?;
            let rows = self.piece[0].min(self.height - index / across % down * self.piece[0]);
            if (rows * self.row_bytes()) as u64 > length.saturating_mul(ratio) {
                return Err(corrupt("a TIFF strip or tile is too short for its pixels"));
            }
        }
        Ok(())
    }

    fn is_compressed(&self) -> bool {
        self.compression != Compression::None
    }

    /// Planes, rows, columns and interleaved samples.
    pub(super) fn shape(&self) -> [usize; 4] {
        [self.planes, self.height, self.width, self.interleaved]
    }

    pub(super) fn piece_count(&self) -> usize {
        self.pieces.len()
    }

    /// How many rows have to be decoded together.
    pub(super) fn grain(&self) -> usize {
        if self.is_compressed() { self.piece[0] } else { 1 }
    }

    /// The stack of `count` pages that ImageJ stores back to back under a single directory.
    pub(super) fn repeated(&self, input: &Input, count: usize) -> Result<Vec<Self>> {
        let (start, length) = (self.pieces[0].0, (self.height * self.row_bytes()) as u64);
        if self.is_compressed() || self.piece[1] != self.width || self.planes > 1 || count > 1 << 20
        {
            return Err(corrupt(format!("it announces {count} images and holds one")));
        }
        input.section(start, length * count as u64, &format!("its {count} images"))?;
        let first = Self { piece: [self.height, self.width], pieces: Vec::new(), ..self.clone() };
        Ok((0..count as u64)
            .map(|at| Self { pieces: vec![(start + at * length, length)], ..first.clone() })
            .collect())
    }

    fn row_bytes(&self) -> usize {
        (self.piece[1] * self.interleaved * self.bits).div_ceil(8)
    }

    /// Whole rows of one plane.
    pub(super) fn read(&self, input: &Input, plane: usize, rows: Range<usize>) -> Result<Counts> {
        let [piece_height, piece_width] = self.piece;
        let (down, across) = (self.height.div_ceil(piece_height), self.width.div_ceil(piece_width));
        let pixel_bytes = self.interleaved * self.number.size();
        let mut bytes = vec![0; rows.len() * self.width * pixel_bytes];
        for band in rows.start / piece_height..rows.end.div_ceil(piece_height) {
            let top = band * piece_height;
            let wanted = rows.start.max(top)..rows.end.min(top + piece_height);
            for column in 0..across {
                let piece = self.pieces[(plane * down + band) * across + column];
                let mut stored =
                    self.piece_rows(input, piece, wanted.start - top..wanted.end - top)?;
                let left = column * piece_width;
                let length = piece_width.min(self.width - left) * pixel_bytes;
                for (row, stored) in wanted.clone().zip(stored.chunks_exact_mut(self.row_bytes())) {
                    let start = ((row - rows.start) * self.width + left) * pixel_bytes;
                    self.restore_row(stored, &mut bytes[start..start + length]);
                }
            }
        }
        Ok(self.number.decode(bytes, false))
    }

    fn piece_rows(
        &self,
        input: &Input,
        (offset, length): (u64, u64),
        rows: Range<usize>,
    ) -> Result<Vec<u8>> {
        let (start, end) = (rows.start * self.row_bytes(), rows.end * self.row_bytes());
        let stored = || input.bytes(offset, length, "the image data");
        let mut bytes = match self.compression {
            Compression::None => {
                return input.bytes(offset + start as u64, (end - start) as u64, "the image data");
            }
            Compression::Deflate => inflate(&stored()?, end),
            Compression::Lzw => expand_lzw(&stored()?, end),
            Compression::PackBits => unpack_bits(&stored()?, end),
        }
        .ok_or_else(|| corrupt("a compressed TIFF strip or tile cannot be decoded"))?;
        bytes.drain(..start);
        Ok(bytes)
    }

    /// Undoes bit packing, byte order and prediction, leaving little-endian samples in `row`.
    fn restore_row(&self, stored: &mut [u8], row: &mut [u8]) {
        let size = self.number.size();
        if self.bits < 8 {
            for (at, sample) in row.iter_mut().enumerate() {
                let bit = at * self.bits;
                *sample = (stored[bit / 8] << (bit % 8)) >> (8 - self.bits);
            }
        } else if self.predictor == 3 {
            // The floating-point predictor differences bytes, sorted from most to least significant.
            for at in self.interleaved..stored.len() {
                stored[at] = stored[at].wrapping_add(stored[at - self.interleaved]);
            }
            for (at, byte) in row.iter_mut().enumerate() {
                *byte = stored[(size - 1 - at % size) * (stored.len() / size) + at / size];
            }
        } else {
            row.copy_from_slice(&stored[..row.len()]);
            if self.big_endian {
                row.chunks_exact_mut(size).for_each(<[u8]>::reverse);
            }
            if self.predictor == 2 {
                accumulate(row, size, size * self.interleaved);
            }
        }
    }
}

/// Adds to each little-endian sample of `size` bytes the one `distance` bytes before it.
fn accumulate(row: &mut [u8], size: usize, distance: usize) {
    for sample in (distance..row.len()).step_by(size) {
        let mut carry = false;
        for at in sample..sample + size {
            (row[at], carry) = row[at].carrying_add(row[at - distance], carry);
        }
    }
}

/// The first `length` bytes. Reading one more makes the decoder check the sum of a whole piece.
fn inflate(stored: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    flate2::bufread::ZlibDecoder::new(stored)
        .take(length as u64 + 1)
        .read_to_end(&mut bytes)
        .ok()?;
    bytes.truncate(length);
    (bytes.len() == length).then_some(bytes)
}

fn expand_lzw(mut stored: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut decoder = weezl::decode::Decoder::with_tiff_size_switch(weezl::BitOrder::Msb, 8);
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while filled < length {
        let step = decoder.decode_bytes(stored, &mut bytes[filled..]);
        stored = &stored[step.consumed_in..];
        filled += step.consumed_out;
        if filled < length && !matches!(step.status, Ok(weezl::LzwStatus::Ok)) {
            return None;
        }
    }
    Some(bytes)
}

fn unpack_bits(stored: &[u8], length: usize) -> Option<Vec<u8>> {
    let (mut bytes, mut stored) = (Vec::new(), stored.iter().copied());
    while bytes.len() < length {
        match usize::from(stored.next()?) {
            code @ 0..128 => bytes.extend(stored.by_ref().take(code + 1)),
            128 => {}
            code => bytes.extend(std::iter::repeat_n(stored.next()?, 257 - code)),
        }
    }
    bytes.truncate(length);
    Some(bytes)
}

fn unsupported(what: &str) -> Error {
    Error::Data(format!(
        "this TIFF's {what} is not read; save it with 8, 16 or 32 bits, uncompressed or with deflate or LZW"
    ))
}

fn number(format: usize, bits: usize) -> Result<Number> {
    Ok(match (format, bits) {
        (1 | 4, 1 | 2 | 4 | 8) => Number::U8,
        (1 | 4, 16) => Number::U16,
        (1 | 4, 32) => Number::U32,
        (1 | 4, 64) => Number::U64,
        (2, 8) => Number::I8,
        (2, 16) => Number::I16,
        (2, 32) => Number::I32,
        (2, 64) => Number::I64,
        (3, 16) => Number::F16,
        (3, 32) => Number::F32,
        (3, 64) => Number::F64,
        _ => {
            return Err(unsupported(&format!("sample type (format {format}, {bits} bits)")));
        }
    })
}

fn compression(code: usize) -> Result<Compression> {
    let name = match code {
        1 => return Ok(Compression::None),
        5 => return Ok(Compression::Lzw),
        8 | 32946 => return Ok(Compression::Deflate),
        32773 => return Ok(Compression::PackBits),
        2..=4 => "CCITT fax",
        6 | 7 => "JPEG",
        33003 | 33005 | 34712 => "JPEG 2000",
        34925 => "LZMA",
        50000 => "Zstandard",
        _ => "unknown",
    };
    Err(unsupported(&format!("compression {code} ({name})")))
}
