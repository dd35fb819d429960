//! NumPy's .npy.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store, offsets, reverse_axes, strides};
use super::input::{Input, corrupt, field, read_error};
use super::plain::Plain;
use super::source::{Layout, Selection};
use super::values::Number;
use super::{axes, limits};

const MAX_HEADER_BYTES: u64 = 1 << 16;

pub(super) fn open(path: &Path, input: Input, selection: &Selection) -> Result<ArraySource> {
    let mut store: Box<dyn Store> = Box::new(NpyStore::new(input)?.plain_from(path));
    let mut layout = Layout { format: "NumPy .npy".to_owned(), ..Layout::default() };
    if limits::volume(store.shape()) == 1 {
        return Err(Error::Data("the array is a single number, not a histogram".into()));
    }
    let letters = match &selection.axes {
        Some(text) => axes::parse(text, "--axes", store.shape())?,
        None => {
            let mut letters = vec![None; store.shape().len()];
            store = axes::find_histogram(store, &mut letters, None, &mut layout.notes)?;
            axes::complete(&letters)?
        }
    };
    ArraySource::new(store, Arrangement::in_stored_order(&letters), selection.channel, layout)
}

/// Presents the array as NumPy does, be it stored in C or in Fortran order.
pub(super) struct NpyStore {
    input: Input,
    offset: u64,
    shape: Vec<usize>,
    number: Number,
    big_endian: bool,
    fortran: bool,
    plain: Option<Plain>,
}

impl NpyStore {
    pub(super) fn new(input: Input) -> Result<Self> {
        let preamble = input.bytes(0, 12, "the .npy header")?;
        let (start, length) = match preamble[6] {
            1 => (10, u16::from_le_bytes(field(&preamble, 8)).into()),
            2 | 3 => (12, u32::from_le_bytes(field(&preamble, 8)).into()),
            version => {
                return Err(Error::Data(format!(
                    "version {version} of the .npy format is not read"
                )));
            }
        };
        if length > MAX_HEADER_BYTES {
            return Err(corrupt(format!("its header claims {length} bytes")));
        }
        let header = String::from_utf8_lossy(&input.bytes(start, length, "the .npy header")?)
            .replace('"', "'");
        let entry = |key: &str| {
            let value = header
                .split_once(&format!("'{key}'"))
                .and_then(|(_, rest)| rest.trim_start().strip_prefix(':'));
            value.map(str::trim_start).ok_or_else(|| corrupt(format!("its header has no {key}")))
        };
        let (number, big_endian) = parse_type(entry("descr")?)?;
        let shape = parse_shape(entry("shape")?)
            .ok_or_else(|| corrupt("its shape cannot be understood"))?;
        let fortran = entry("fortran_order")?.starts_with("True");
        limits::check_array(&shape)?;
        input.section(
            start + length,
            limits::volume(&shape) * number.size() as u64,
            "the array",
        )?;
        Ok(Self { input, offset: start + length, shape, number, big_endian, fortran, plain: None })
    }

    /// Lets many threads read the file at `path` at once, if its numbers need no decoding.
    fn plain_from(mut self, path: &Path) -> Self {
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

fn parse_type(entry: &str) -> Result<(Number, bool)> {
    let name =
        entry.strip_prefix('\'').and_then(|rest| rest.split('\'').next()).unwrap_or("a record");
    let number = match name.trim_start_matches(['<', '>', '|', '=']) {
        "b1" | "u1" => Number::U8,
        "u2" => Number::U16,
        "u4" => Number::U32,
        "u8" => Number::U64,
        "i1" => Number::I8,
        "i2" => Number::I16,
        "i4" => Number::I32,
        "i8" => Number::I64,
        "f2" => Number::F16,
        "f4" => Number::F32,
        "f8" => Number::F64,
        "O" => {
            return Err(Error::Data(
                "this file holds pickled Python objects, as Cellpose's _seg.npy does; save the array \
                 itself with numpy.save, or the masks as PNG or TIFF"
                    .into(),
            ));
        }
        _ => {
            return Err(Error::Data(format!(
                "the array's type is {name}; save it as integers or floats"
            )));
        }
    };
    Ok((number, name.starts_with('>')))
}

fn parse_shape(entry: &str) -> Option<Vec<usize>> {
    let lengths = entry.strip_prefix('(')?.split_once(')')?.0.split(',').map(str::trim);
    let shape: Option<Vec<usize>> = lengths
        .filter(|length| !length.is_empty())
        .map(|length| length.trim_end_matches('L').parse().ok())
        .collect();
    shape.filter(|shape| shape.len() <= 64)
}

impl Store for NpyStore {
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
