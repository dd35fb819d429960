//! NumPy's .npy.

use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store};
use super::input::{Input, corrupt, decode_error};
use super::raw::{Encoding, RawStore};
use super::source::{Layout, Selection};
use super::values::Number;
use super::{axes, limits, times};

const MAX_HEADER_BYTES: u64 = 1 << 16;

pub(super) fn open(path: &Path, input: Input, selection: &Selection) -> Result<ArraySource> {
    let mut store: Box<dyn Store> = Box::new(store(input)?.plain_from(path));
    let mut layout = Layout { format: "NumPy .npy".to_owned(), ..Layout::default() };
    if limits::volume(store.shape()) == 1 {
        return Err(Error::Data("the array is a single number, not a histogram".into()));
    }
    let letters = match &selection.axes {
        Some(text) => axes::parse(text, "--axes", store.shape())?,
        None => {
            times::split_table(&mut store, &mut layout)?;
            let mut letters = vec![None; store.shape().len()];
            store = axes::find_histogram(store, &mut letters, None, &mut layout.notes)?;
            axes::complete(&letters)?
        }
    };
    ArraySource::new(store, Arrangement::in_stored_order(&letters), selection.channel, layout)
}

/// The array as NumPy presents it, be it stored in C or in Fortran order.
pub(super) fn store(input: Input) -> Result<RawStore> {
    let header = Header::read(&mut input.section(0, input.length(), "the array")?)?;
    RawStore::new(input, header.length, header.encoding()?)
}

/// The Python dictionary that describes the array.
pub(super) struct Header {
    text: String,
    /// With the preamble: where the array starts.
    pub length: u64,
}

impl Header {
    pub(super) fn read(stream: &mut impl Read) -> Result<Self> {
        let mut take = |length: u64| {
            let mut bytes = vec![0; length as usize];
            stream.read_exact(&mut bytes).map_err(decode_error).map(|()| bytes)
        };
        let size_bytes = match take(8)?[..] {
            [0x93, b'N', b'U', b'M', b'P', b'Y', 1, _] => 2,
            [0x93, b'N', b'U', b'M', b'P', b'Y', 2 | 3, _] => 4,
            _ => return Err(corrupt("an array is not in version 1, 2 or 3 of the .npy format")),
        };
        let size = take(size_bytes)?.iter().rfold(0, |size, &byte| size << 8 | u64::from(byte));
        if size > MAX_HEADER_BYTES {
            return Err(corrupt(format!("its header claims {size} bytes")));
        }
        let text = String::from_utf8_lossy(&take(size)?).replace('"', "'");
        Ok(Self { text, length: 8 + size_bytes + size })
    }

    fn entry(&self, key: &str) -> Result<&str> {
        let value = (self.text.split_once(&format!("'{key}'")))
            .and_then(|(_, rest)| rest.trim_start().strip_prefix(':'));
        value.map(str::trim_start).ok_or_else(|| corrupt(format!("its header has no {key}")))
    }

    pub(super) fn encoding(&self) -> Result<Encoding> {
        let (number, big_endian) = parse_type(self.entry("descr")?)?;
        let shape = parse_shape(self.entry("shape")?)
            .ok_or_else(|| corrupt("its shape cannot be understood"))?;
        let fortran = self.entry("fortran_order")?.starts_with("True");
        Ok(Encoding { shape, number, big_endian, fortran })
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
