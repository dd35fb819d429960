//! Attributes: written one way, read in every way that other programs write them.

use hdf5::types::{FixedAscii, FixedUnicode, TypeDescriptor, VarLenAscii, VarLenUnicode};
use hdf5::{Container, H5Type, Location};

/// Longer fixed strings are cut; the attributes that are read hold a few letters.
const FIXED_LENGTH: usize = 1024;
const MAX_ENTRIES: usize = 64;

/// Writes a variable-length UTF-8 string, which h5py reads as `str`.
pub(crate) fn write_string(location: &Location, name: &str, value: &str) -> hdf5::Result<()> {
    let value: VarLenUnicode =
        value.parse().map_err(|error| format!("attribute {name}: {error}"))?;
    write_number(location, name, value)
}

pub(crate) fn write_number<T: H5Type>(
    location: &Location,
    name: &str,
    value: T,
) -> hdf5::Result<()> {
    location.new_attr::<T>().create(name)?.write_scalar(&value)
}

/// The entries of a string attribute, fixed or variable, scalar or array.
pub(crate) fn read_strings(location: &Location, name: &str) -> Option<Vec<String>> {
    strings(&*location.attr(name).ok()?)
}

/// An array of strings is joined, so that `["Y", "X", "H"]` reads as `YXH`.
pub(crate) fn read_string(location: &Location, name: &str) -> Option<String> {
    read_strings(location, name).map(|entries| entries.concat())
}

pub(crate) fn read_number(location: &Location, name: &str) -> Option<f64> {
    number(&*location.attr(name).ok()?)
}

/// The single number in an attribute or a dataset, be it stored as text.
pub(super) fn number(container: &Container) -> Option<f64> {
    if container.shape().iter().any(|&length| length != 1) {
        return None;
    }
    match strings(container) {
        Some(entries) => entries.first()?.parse().ok(),
        None => container.read_raw::<f64>().ok()?.first().copied(),
    }
}

fn strings(container: &Container) -> Option<Vec<String>> {
    fn read<T: H5Type>(container: &Container, bytes: fn(&T) -> &[u8]) -> Option<Vec<String>> {
        let text =
            |entry| String::from_utf8_lossy(bytes(entry)).trim_matches(['\0', ' ']).to_owned();
        let entries = container.read_raw::<T>().ok()?;
        Some(entries.iter().map(text).collect())
    }
    if crate::io::limits::volume(&container.shape()) > MAX_ENTRIES as u64 {
        return None;
    }
    match container.dtype().ok()?.to_descriptor().ok()? {
        TypeDescriptor::VarLenUnicode => read(container, VarLenUnicode::as_bytes),
        TypeDescriptor::VarLenAscii => read(container, VarLenAscii::as_bytes),
        TypeDescriptor::FixedAscii(_) => read(container, FixedAscii::<FIXED_LENGTH>::as_bytes),
        TypeDescriptor::FixedUnicode(_) => read(container, FixedUnicode::<FIXED_LENGTH>::as_bytes),
        _ => None,
    }
}
