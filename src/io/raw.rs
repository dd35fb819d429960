//! An array whose numbers lie one after another in a file.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use crate::counts::Counts;
use crate::error::Result;

use super::array::{Store, offsets, reverse_axes, strides};
use super::input::{Input, read_error};
use super::limits;
use super::plain::Plain;
use super::values::Number;

/// How the numbers are laid out.
#[derive(Clone, Debug)]
pub(crate) struct Encoding {
    pub shape: Vec<usize>,
    pub number: Number,
    pub big_endian: bool,
    /// The first axis changes fastest, instead of the last.
    pub fortran: bool,
}

impl Encoding {
    /// The length of the whole array, if that is within the limits.
    pub(crate) fn bytes(&self) -> Result<u64> {
        limits::check_array(&self.shape)?;
        Ok(limits::volume(&self.shape) * self.number.size() as u64)
    }
}

pub(crate) struct RawStore {
    input: Input,
    offset: u64,
    shape: Vec<usize>,
    number: Number,
    big_endian: bool,
    fortran: bool,
    plain: Option<Plain>,
}

impl RawStore {
    pub(crate) fn new(input: Input, offset: u64, encoding: Encoding) -> Result<Self> {
        input.section(offset, encoding.bytes()?, "the array")?;
        let Encoding { shape, number, big_endian, fortran } = encoding;
        Ok(Self { input, offset, shape, number, big_endian, fortran, plain: None })
    }

    /// Lets many threads read the file at `path` at once, if its numbers need no decoding.
    pub(crate) fn plain_from(mut self, path: &Path) -> Self {
        let is_native = self.big_endian == cfg!(target_endian = "big");
        if matches!(self.number, Number::U8 | Number::U16 | Number::U32)
            && is_native
            && !self.fortran
        {
            let counts = self.shape.iter().product();
            self.plain = Plain::open(path.to_owned(), self.offset, self.number.size(), counts);
        }
        self
    }

    /// `region` of a C-ordered array of `shape`, in as few reads as there are gaps.
    fn read_stored(&self, shape: &[usize], region: &[Range<usize>]) -> Result<Counts> {
        let strides = strides(shape);
        let partial =
            (0..shape.len()).rfind(|&axis| region[axis].len() != shape[axis]).unwrap_or_default();
        let (skip, run) = region.get(partial).map_or((0, 1), |range| {
            (range.start * strides[partial], range.len() * strides[partial])
        });
        let starts = offsets(&region[..partial], &strides);
        let size = self.number.size();
        let mut bytes = vec![0; starts.len() * run * size];
        for (start, part) in starts.into_iter().zip(bytes.chunks_exact_mut(run * size)) {
            let offset = self.offset + ((start + skip) * size) as u64;
            self.input
                .section(offset, part.len() as u64, "the array")?
                .read_exact(part)
                .map_err(read_error)?;
        }
        Ok(self.number.decode(bytes, self.big_endian))
    }
}

impl Store for RawStore {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The bytes and their decoded copy are held together for a moment.
    fn item_bytes(&self) -> usize {
        2 * self.number.size()
    }

    fn chunk(&self) -> Option<Vec<usize>> {
        let first = self.shape.iter().position(|&length| length > 1).filter(|_| self.fortran)?;
        Some(
            (0..self.shape.len())
                .map(|axis| if axis == first { self.shape[axis] } else { 1 })
                .collect(),
        )
    }

    fn plain(&self) -> Option<Plain> {
        self.plain.clone()
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        if !self.fortran {
            return self.read_stored(&self.shape, region);
        }
        let (shape, region): (Vec<usize>, Vec<_>) =
            self.shape.iter().zip(region.iter().cloned()).rev().unzip();
        let extents: Vec<usize> = region.iter().map(Range::len).collect();
        Ok(reverse_axes(&self.read_stored(&shape, &region)?, &extents))
    }
}
