//! NumPy's .npz: a zip archive of .npy files.

use std::io::{self, Read};

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use rawzip::{CompressionMethod, ReaderAt, ZipLocator};

use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt, decode_error};
use crate::io::npy::Header;
use crate::io::raw::{Encoding, RawStore};

use super::{Container, MAX_ARRAYS};

/// Enough for six letters with separators, at four bytes each.
const MAX_AXES_BYTES: u64 = 256;

impl ReaderAt for Input {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let rest = self.section(offset, self.length().saturating_sub(offset), "the archive");
        rest.map_or(Ok(0), |mut rest| rest.read(buffer))
    }
}

/// One file of the archive.
struct Member {
    stored: Input,
    deflated: bool,
    crc: u32,
}

impl Member {
    fn stream(&self) -> Result<Box<dyn Read>> {
        let stored = self.stored.section(0, self.stored.length(), "an array")?;
        Ok(if self.deflated { Box::new(DeflateDecoder::new(stored)) } else { Box::new(stored) })
    }

    /// The array that starts at `offset`, once the member's checksum has proved it sound.
    fn load(&self, offset: u64, encoding: &Encoding) -> Result<RawStore> {
        let mut stream = CrcReader::new(self.stream()?);
        let input = if self.deflated {
            Input::inflated(&mut stream, offset + encoding.bytes()?, self.stored.length())?
        } else {
            io::copy(&mut stream, &mut io::sink()).map_err(decode_error)?;
            self.stored.clone()
        };
        if stream.crc().sum() != self.crc {
            return Err(corrupt("an array does not match its checksum"));
        }
        RawStore::new(input, offset, encoding.clone())
    }
}

pub(crate) fn read(input: &Input) -> Result<Container> {
    let damaged = |error: rawzip::Error| {
        Error::Data(format!(
            "the zip archive is truncated or corrupt ({error}); copy or export it again"
        ))
    };
    let mut buffer = vec![0; rawzip::RECOMMENDED_BUFFER_SIZE];
    let archive = ZipLocator::new()
        .locate_in_reader(input.clone(), &mut buffer, input.length())
        .map_err(|(_, error)| damaged(error))?;
    let mut container = Container { format: "NumPy .npz", ..Container::default() };
    let (mut records, mut members, mut refusal) = (archive.entries(&mut buffer), 0, None);
    while let Some(record) = records.next_entry().map_err(damaged)? {
        let name = String::from_utf8_lossy(record.file_path().as_ref()).into_owned();
        // The Finder adds a file of attributes for each one that it packs.
        let Some(name) = name.strip_suffix(".npy").filter(|_| !name.starts_with("__MACOSX")) else {
            continue;
        };
        members += 1;
        let method = record.compression_method();
        if members > MAX_ARRAYS {
            return Err(corrupt(format!("it lists more than the limit of {MAX_ARRAYS} arrays")));
        } else if ![CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&method) {
            return Err(Error::Data(format!(
                "{name} is compressed with {method}, which is not read; save it with numpy.savez_compressed"
            )));
        }
        let (start, end) =
            archive.get_entry(record.wayfinder()).map_err(damaged)?.compressed_data_range();
        let member = Member {
            stored: input.part(start, end.saturating_sub(start), name)?,
            deflated: method == CompressionMethod::DEFLATE,
            crc: record.crc32(),
        };
        let mut stream = member.stream()?;
        let header = Header::read(&mut stream)?;
        match header.encoding() {
            Ok(encoding) if encoding.shape.contains(&0) => {}
            Ok(encoding) => {
                let shape = encoding.shape.clone();
                let loader = Box::new(move || member.load(header.length, &encoding));
                container.push(format!("/{name}"), shape, loader)?;
            }
            Err(_) if name == "axes" => container.axes = letters(stream)?,
            // Strings and pickled objects may lie beside the counts.
            Err(error) => refusal = Some(error),
        }
    }
    match refusal {
        _ if members == 0 => Err(Error::Data(
            "this is a zip archive without NumPy arrays (such as .xlsx); unpack it, or save the data as text".into(),
        )),
        Some(error) if container.entries.is_empty() => Err(error),
        _ => Ok(container),
    }
}

/// A string of single letters, in any of NumPy's encodings, which differ only in their zeros.
fn letters(stream: impl Read) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    stream.take(MAX_AXES_BYTES).read_to_end(&mut bytes).map_err(decode_error)?;
    bytes.retain(|byte| !b"\0, ".contains(byte));
    let is_axes = bytes.iter().all(|byte| b"HTZCYX".contains(&byte.to_ascii_uppercase()));
    Ok(String::from_utf8(bytes).ok().filter(|text| is_axes && !text.is_empty()))
}
