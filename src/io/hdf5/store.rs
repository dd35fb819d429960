//! The values of one dataset.

use std::ops::Range;

use bytemuck::Pod;
use hdf5::dataset::Layout;
use hdf5::types::{FloatSize, IntSize, TypeDescriptor};
use hdf5::{Dataset, H5Type, Hyperslab, SliceOrIndex};
use ndarray::IxDyn;

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::array::Store;
use crate::io::plain::Plain;
use crate::io::values::narrow;

use super::deflated::Deflated;
use super::reason;

/// The type that the library is asked for.
#[derive(Clone, Copy)]
enum ReadAs {
    Bool,
    U8,
    U16,
    U32,
    I32,
    F32,
    F64,
}

impl ReadAs {
    fn of(dataset: &Dataset) -> Option<Self> {
        let dtype = dataset.dtype().ok()?;
        Some(match dtype.to_descriptor() {
            Ok(TypeDescriptor::Boolean) => Self::Bool,
            Ok(TypeDescriptor::Unsigned(IntSize::U1)) => Self::U8,
            Ok(TypeDescriptor::Unsigned(IntSize::U2)) => Self::U16,
            Ok(TypeDescriptor::Unsigned(IntSize::U4)) => Self::U32,
            Ok(TypeDescriptor::Integer(IntSize::U1 | IntSize::U2 | IntSize::U4)) => Self::I32,
            Ok(TypeDescriptor::Float(FloatSize::U4)) => Self::F32,
            Ok(
                TypeDescriptor::Integer(_) | TypeDescriptor::Unsigned(_) | TypeDescriptor::Float(_),
            ) => Self::F64,
            // Half and extended precision have no descriptor, yet the library converts them.
            Err(_) if dtype.size() <= 16 && dtype.conv_to::<f64>().is_some() => Self::F64,
            _ => return None,
        })
    }
}

pub(super) fn is_numeric(dataset: &Dataset) -> bool {
    ReadAs::of(dataset).is_some()
}

pub(crate) fn hyperslab(region: &[Range<usize>]) -> Hyperslab {
    region.iter().cloned().map(SliceOrIndex::from).collect::<Vec<_>>().into()
}

pub(super) struct DatasetStore {
    dataset: Dataset,
    shape: Vec<usize>,
    read_as: ReadAs,
    plain: Option<Plain>,
    deflated: Option<Deflated>,
}

/// The library reads on one thread at a time, so it is passed by where it has nothing to convert.
fn plain(dataset: &Dataset) -> Option<Plain> {
    let dtype = dataset.dtype().ok()?;
    let is_plain = (dtype.is::<u8>() || dtype.is::<u16>() || dtype.is::<u32>())
        && dataset.layout() == Layout::Contiguous
        && dataset.dcpl().ok()?.external().is_empty()
        && dataset.storage_size() == dataset.size().checked_mul(dtype.size())? as u64;
    let offset = dataset.offset().filter(|_| is_plain)?;
    Plain::open(dataset.filename().into(), offset, dtype.size(), dataset.size())
}

impl DatasetStore {
    pub(super) fn new(dataset: &Dataset, threads: usize) -> Result<Self> {
        let name = dataset.name();
        let read_as = ReadAs::of(dataset).ok_or_else(|| {
            Error::Data(format!(
                "{name} does not hold plain numbers; choose another with --dataset PATH"
            ))
        })?;
        if let Some(filter) = dataset.filters().iter().find(|filter| !filter.is_available()) {
            return Err(Error::Data(format!(
                "{name} is compressed with the HDF5 filter {} ({}), which is not installed; set \
                 HDF5_PLUGIN_PATH to a folder that holds it, or save the data with gzip or lzf",
                filter.id(),
                filter_name(filter.id())
            )));
        }
        Ok(Self {
            dataset: dataset.clone(),
            shape: dataset.shape(),
            read_as,
            plain: plain(dataset),
            deflated: Deflated::of(dataset, threads),
        })
    }

    fn values<T: H5Type + Pod + Send>(&self, region: &[Range<usize>]) -> Result<Vec<T>> {
        let inflated = self.deflated.as_ref().and_then(|chunks| chunks.read(&self.dataset, region));
        inflated.map_or_else(|| self.converted(region), Ok)
    }

    /// From the library, which converts any type and undoes any filter.
    fn converted<T: H5Type>(&self, region: &[Range<usize>]) -> Result<Vec<T>> {
        let array = self.dataset.read_slice::<T, _, IxDyn>(hyperslab(region)).map_err(|error| {
            let name = self.dataset.name();
            Error::Data(format!("{name} cannot be read, and may be corrupt: {}", reason(&error)))
        })?;
        Ok(array.into_raw_vec_and_offset().0)
    }
}

fn filter_name(id: i32) -> &'static str {
    match id {
        1 => "gzip",
        4 => "szip",
        305 => "LZO",
        307 => "bzip2",
        32001 => "Blosc",
        32004 => "LZ4",
        32008 => "bitshuffle",
        32013 => "ZFP",
        32015 => "Zstandard, zstd",
        32017 => "SZ",
        32026 => "Blosc2",
        _ => "a third-party filter",
    }
}

impl Store for DatasetStore {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// Wide types are held together with their narrowed copy for a moment.
    fn item_bytes(&self) -> usize {
        match self.read_as {
            ReadAs::Bool | ReadAs::U8 => 1,
            ReadAs::U16 => 2,
            ReadAs::U32 => 4,
            ReadAs::I32 | ReadAs::F32 => 8,
            ReadAs::F64 => 10,
        }
    }

    fn chunk(&self) -> Option<Vec<usize>> {
        self.dataset.chunk().filter(|chunk| chunk.len() == self.shape.len())
    }

    fn plain(&self) -> Option<Plain> {
        self.plain.clone()
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        Ok(match self.read_as {
            ReadAs::Bool => {
                Counts::U8(self.converted::<bool>(region)?.into_iter().map(u8::from).collect())
            }
            ReadAs::U8 => Counts::U8(self.values(region)?),
            ReadAs::U16 => Counts::U16(self.values(region)?),
            ReadAs::U32 => Counts::U32(self.values(region)?),
            ReadAs::I32 => narrow(&self.values::<i32>(region)?, f64::from),
            ReadAs::F32 => narrow(&self.values::<f32>(region)?, f64::from),
            ReadAs::F64 => narrow(&self.values::<f64>(region)?, |value| value),
        })
    }
}
