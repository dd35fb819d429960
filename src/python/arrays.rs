//! NumPy arrays in and out. NumPy does the slicing and copying, so any stride or byte order serves.

use std::ops::Range;

use bytemuck::Pod;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyBytes, PySlice, PyTuple};

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::array::Store;
use crate::io::values::{Number, to_f64};

/// An array that Python holds, of which one region at a time is copied.
pub(super) struct Array {
    array: Py<PyAny>,
    shape: Vec<usize>,
    /// What NumPy is asked to convert to, and the same for the decoder.
    dtype: &'static str,
    number: Number,
}

impl FromPyObject<'_, '_> for Array {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let dtype = array.getattr("dtype")?;
        let size: usize = dtype.getattr("itemsize")?.extract()?;
        let (dtype, number) = match (dtype.getattr("kind")?.extract()?, size) {
            ('b' | 'u', 1) => ("u1", Number::U8),
            ('u', 2) => ("<u2", Number::U16),
            ('u', 4) => ("<u4", Number::U32),
            ('i', ..=4) => ("<i4", Number::I32),
            ('f', ..=4) => ("<f4", Number::F32),
            ('u' | 'i' | 'f', _) => ("<f8", Number::F64),
            _ => return Err(PyTypeError::new_err(format!("an array of {dtype} holds no counts"))),
        };
        let shape = array.getattr("shape")?.extract()?;
        Ok(Self { array: array.to_owned().unbind(), shape, dtype, number })
    }
}

impl Array {
    pub(super) fn read_all(&mut self) -> Result<Vec<f64>> {
        let whole: Vec<_> = self.shape.iter().map(|&length| 0..length).collect();
        Ok(to_f64(&self.read(&whole)?))
    }
}

impl Store for Array {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        self.number.size()
    }

    /// Any chunk has the array read in slabs, which matters because each read has to wait for the GIL.
    fn chunk(&self) -> Option<Vec<usize>> {
        Some(vec![1; self.shape.len()])
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        let bytes = Python::attach(|py| -> PyResult<Vec<u8>> {
            let slice = |range: &Range<usize>| {
                PySlice::new(py, range.start as isize, range.end as isize, 1)
            };
            let part = self.array.bind(py).get_item(PyTuple::new(py, region.iter().map(slice))?)?;
            let part = py.import("numpy")?.call_method1("ascontiguousarray", (part, self.dtype))?;
            Ok(part.call_method0("tobytes")?.cast_into::<PyBytes>()?.as_bytes().to_vec())
        });
        let bytes =
            bytes.map_err(|error| Error::Data(format!("the array cannot be read: {error}")))?;
        if bytes.len() != region.iter().map(Range::len).product::<usize>() * self.number.size() {
            return Err(Error::Data("the array changed its shape during the fit".into()));
        }
        Ok(self.number.decode(bytes, false))
    }
}

/// A number type that NumPy knows.
pub(super) trait Element: Pod + Send {
    const DTYPE: &'static str;
}

macro_rules! elements {
    ($($kind:ty => $dtype:literal),*) => {$(
        impl Element for $kind {
            const DTYPE: &'static str = $dtype;
        }
    )*};
}
elements!(u8 => "u1", u16 => "u2", u32 => "u4", i64 => "i8", f32 => "f4", f64 => "f8");

trait Bytes: Send {
    fn bytes(&self) -> &[u8];
}

impl<T: Element> Bytes for Vec<T> {
    fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(self)
    }
}

/// Row-major values that reach Python as a writable NumPy array.
pub(super) struct Block {
    values: Box<dyn Bytes>,
    dtype: &'static str,
    shape: Vec<usize>,
}

impl Block {
    pub(super) fn new<T: Element>(values: Vec<T>, shape: Vec<usize>) -> Self {
        Self { values: Box::new(values), dtype: T::DTYPE, shape }
    }

    pub(super) fn line<T: Element>(values: Vec<T>) -> Self {
        let shape = vec![values.len()];
        Self::new(values, shape)
    }
}

impl<'py> IntoPyObject<'py> for Block {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let bytes = self.values.bytes();
        let buffer = PyByteArray::new_with(py, bytes.len(), |buffer| {
            buffer.copy_from_slice(bytes);
            Ok(())
        })?;
        let flat = py.import("numpy")?.call_method1("frombuffer", (buffer, self.dtype))?;
        flat.call_method1("reshape", (self.shape,))
    }
}
