//! Tells the formats apart by their content.

use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

use super::input::Input;
use super::{foreign, ics, ptu, symphotime, tiff};

const HDF5_SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Hdf5,
    Mat,
    Npz,
    Npy,
    Sdt,
    /// With its forerunner, .pt3.
    Ptu,
    SymPhoTime,
    FlimLabs,
    Ics,
    /// With FLIMage's .flim.
    Tiff,
    TiffFolder,
    Png,
    /// Whatever has no signature.
    Text,
}

impl Format {
    pub(crate) fn of(path: &Path) -> Result<Self> {
        if path.is_dir() {
            return Ok(Self::TiffFolder);
        }
        let mut file = open_file(path)?;
        let fail = |error| Error::file(path, error);
        let head = read_at(&mut file, 0, 512).map_err(fail)?;
        let length = file.metadata().map_err(fail)?.len();
        let ending = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let bin = symphotime::Header::parse(&head);
        Ok(match head.as_slice() {
            [] => return Err(Error::file(path, "the file is empty")),
            _ if ics::header_beside(path).is_some() => Self::Ics,
            _ if bin.as_ref().is_some_and(|bin| bin.file_bytes() == length) => Self::SymPhoTime,
            [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => Self::Tiff,
            head if head.starts_with(b"PQTTTR") || ptu::is_pt3(head) => Self::Ptu,
            head if head.starts_with(b"\x93NUMPY") => Self::Npy,
            head if head.starts_with(b"\x89PNG") => Self::Png,
            _ if is_hdf5(&mut file).map_err(fail)? => Self::Hdf5,
            head if is_mat(head) => Self::Mat,
            head if ics::is_header(head) => Self::Ics,
            head if is_sdt(head) => Self::Sdt,
            head if let Some(advice) = foreign::advice(head, &ending) => {
                return Err(Error::file(path, advice));
            }
            head if head.starts_with(b"PK\x03\x04") => Self::Npz,
            _ if bin.is_some() && ending == "bin" => Self::SymPhoTime,
            head if is_json(head, &ending) => Self::FlimLabs,
            _ => Self::Text,
        })
    }
}

/// The files besides `path` that an input consists of: those of a folder, or the other half of an ICS pair.
pub(crate) fn companions(path: &Path) -> Vec<PathBuf> {
    let data_file = || {
        let input = Input::new(open_file(path).ok()?).ok()?;
        ics::Header::read(&input).ok()?.data_file(path)
    };
    match Format::of(path) {
        Ok(Format::TiffFolder) => tiff::folder::files(path).unwrap_or_default(),
        Ok(Format::Ics) => ics::header_beside(path)
            .or_else(data_file)
            .into_iter()
            .filter(|file| file.is_file())
            .collect(),
        _ => Vec::new(),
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

/// The text at the start is the writer's own, so the version and the byte-order mark count too.
fn is_mat(head: &[u8]) -> bool {
    head.starts_with(b"MATLAB 5.0") || matches!(head.get(124..128), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// An object, in any Unicode encoding. A table of numbers may have a line of JSON for its header.
fn is_json(head: &[u8], ending: &str) -> bool {
    let text: Vec<u8> = head.iter().copied().filter(u8::is_ascii_graphic).collect();
    let starts = ["{\"header\":{", "{\"data\":[[", "{\"intensities_data\":", "{\"phasors_data\":"];
    starts.iter().any(|start| text.starts_with(start.as_bytes()))
        || (ending == "json" && text.starts_with(b"{"))
}
