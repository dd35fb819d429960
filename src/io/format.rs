//! Tells the formats apart by their content.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;

use crate::error::{Error, Result};

const HDF5_SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";

/// Files that people do bring, and what to do about each.
const UNREADABLE: &[(&[u8], &str)] = &[
    (b"MATLAB 5.0", "this MAT-file is older than version 7.3; save it again in MATLAB with -v7.3"),
    (b"MATLAB 7.3", "this MAT-file is truncated or corrupt: its HDF5 signature is missing"),
    (b"PQHISTO", "PicoQuant histogram files (.phu) are not read; export the curves as text"),
    (
        b"PK\x03\x04",
        "this is a zip archive (such as .npz or .xlsx); unpack it, or save the data as .npy or text",
    ),
    (b"\x1f\x8b", "this file is compressed with gzip; unpack it first"),
    (b"CDF\x01", "this is netCDF 3; save it as netCDF 4 (in xarray, engine=\"h5netcdf\")"),
    (b"CDF\x02", "this is netCDF 3; save it as netCDF 4 (in xarray, engine=\"h5netcdf\")"),
    (b"\xff\xd8\xff", "JPEG does not keep exact values; save the image as TIFF or PNG"),
    (
        b"Iout",
        "this is an ImageJ ROI; in Fiji, use Edit > Selection > Create Mask and save that as TIFF",
    ),
    (
        b"version https://git-lfs",
        "this is a Git LFS pointer, not the data; fetch it with `git lfs pull`",
    ),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Hdf5,
    Sdt,
    Ptu,
    Tiff,
    Png,
    Npy,
    /// Whatever has no signature.
    Text,
}

impl Format {
    pub(crate) fn of(path: &Path) -> Result<Self> {
        let mut file = open_file(path)?;
        let fail = |error| Error::file(path, error);
        let head = read_at(&mut file, 0, 512).map_err(fail)?;
        let format = match head.as_slice() {
            [] => return Err(Error::file(path, "the file is empty")),
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => Self::Tiff,
            head if head.starts_with(b"PQTTTR") => Self::Ptu,
            head if head.starts_with(b"\x93NUMPY") => Self::Npy,
            head if head.starts_with(b"\x89PNG") => Self::Png,
            _ if is_hdf5(&mut file).map_err(fail)? => Self::Hdf5,
            head if is_sdt(head) => Self::Sdt,
            head => match UNREADABLE.iter().find(|(signature, _)| head.starts_with(signature)) {
                Some((_, advice)) => return Err(Error::file(path, advice)),
                None => Self::Text,
            },
        };
        Ok(format)
    }
}

pub(crate) fn open_file(path: &Path) -> Result<File> {
    let fail = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound => Error::file(path, "no such file"),
        _ => Error::file(path, format!("cannot be read: {error}")),
    };
    // Asked before opening, because opening a pipe waits for its writer.
    match path.metadata().map_err(fail)? {
        metadata if metadata.is_file() => File::open(path).map_err(fail),
        metadata if metadata.is_dir() => Err(Error::file(path, "is a folder; name a file in it")),
        _ => Err(Error::file(path, "is a pipe or a device; save the data to a file first")),
    }
}

fn read_at(file: &mut File, offset: u64, length: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(offset))?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A user block moves the signature to 512 bytes times a power of two.
fn is_hdf5(file: &mut File) -> std::io::Result<bool> {
    let length = file.metadata()?.len();
    let offsets = std::iter::once(0).chain((9..40).map(|power| 1 << power));
    for offset in offsets.take_while(|&offset| offset < length) {
        if read_at(file, offset, 8)? == HDF5_SIGNATURE {
            return Ok(true);
        }
    }
    Ok(false)
}

/// SDT has no signature, but a binary header with a validity mark, followed by a known text.
fn is_sdt(head: &[u8]) -> bool {
    let marked = matches!(head.get(32..34), Some([0x55, 0x55] | [0x11, 0x11]));
    let identified = head.get(42..).is_some_and(|text| text.starts_with(b"*IDENTIFICATION"));
    (marked || identified) && head[..34].contains(&0)
}
