//! MAT-files of MATLAB 5 to 7, which MathWorks' "MAT-File Format" calls Level 5.
//!
//! After the header come elements, each a type and a length followed by its data. A variable is a
//! matrix element, perhaps inside a compressed one. Structures and cells hold matrices in turn.

use std::io::{self, BufReader, Read};

use flate2::read::ZlibDecoder;

use crate::error::{Error, Result};
use crate::io::input::{Input, check_inflation, corrupt, decode_error, field};
use crate::io::limits::volume;
use crate::io::raw::{Encoding, RawStore};
use crate::io::values::Number;

use super::{Container, MAX_ARRAYS};

const HEADER_BYTES: u64 = 128;
const TAG_BYTES: u64 = 8;
/// Of a matrix's flags, its dimensions, its name or all its field names.
const MAX_DESCRIPTION_BYTES: u64 = 1 << 20;
const MAX_AXES: usize = 64;
/// Of structures and cells within each other.
const MAX_DEPTH: usize = 16;
/// MATLAB allows 63 characters, and other writers a few more.
const MAX_NAME_BYTES: usize = 255;
/// The parts of one variable that are searched. A cell for each pixel is no way to a histogram.
const MAX_PARTS: usize = 10_000;

// Types of elements.
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;

// Classes of matrices, and a bit of their flags.
const CELL: u32 = 1;
const STRUCTURE: u32 = 2;
const NUMERIC: std::ops::RangeInclusive<u32> = 6..=15;
const COMPLEX: u32 = 0x800;

/// The type in which the values are stored, which may be narrower than the matrix's class.
fn number(kind: u32) -> Option<Number> {
    use Number::{F32, F64, I8, I16, I32, I64, U8, U16, U32, U64};
    let kinds = [1, 2, 3, 4, 5, 6, 7, 9, 12, 13];
    let numbers = [I8, U8, I16, U16, I32, U32, F32, F64, I64, U64];
    kinds.iter().position(|&known| known == kind).map(|at| numbers[at])
}

/// The bytes of one variable, from its matrix's tag on.
#[derive(Clone)]
struct Variable {
    stored: Input,
    compressed: bool,
    big_endian: bool,
}

impl Variable {
    fn stream(&self) -> Result<Stream> {
        let stored = BufReader::new(self.stored.section(0, self.stored.length(), "a variable")?);
        let bytes: Box<dyn Read> =
            if self.compressed { Box::new(ZlibDecoder::new(stored)) } else { Box::new(stored) };
        Ok(Stream { bytes, at: 0, big_endian: self.big_endian })
    }

    fn load(&self, offset: u64, encoding: &Encoding) -> Result<RawStore> {
        if !self.compressed {
            return RawStore::new(self.stored.clone(), offset, encoding.clone());
        }
        let mut stream = self.stream()?;
        stream.skip_to(offset)?;
        let values = Input::inflated(stream.bytes, encoding.bytes()?, self.stored.length())?;
        RawStore::new(values, 0, encoding.clone())
    }
}

fn word(bytes: &[u8], offset: usize, big_endian: bool) -> u32 {
    let bytes = field(bytes, offset);
    if big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) }
}

struct Tag {
    kind: u32,
    length: u64,
    /// Where the next element starts.
    next: u64,
}

struct Stream {
    bytes: Box<dyn Read>,
    at: u64,
    big_endian: bool,
}

impl Stream {
    fn take(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.bytes.read_exact(&mut bytes).map_err(decode_error)?;
        self.at += length;
        Ok(bytes)
    }

    fn skip_to(&mut self, position: u64) -> Result<()> {
        let length = position.checked_sub(self.at).ok_or_else(overrun)?;
        let mut skipped = self.bytes.by_ref().take(length);
        if io::copy(&mut skipped, &mut io::sink()).map_err(decode_error)? < length {
            return Err(decode_error(io::ErrorKind::UnexpectedEof.into()));
        }
        self.at = position;
        Ok(())
    }

    /// The tag of an element that must lie before `end`. The stream is left at its data.
    fn tag(&mut self, end: u64) -> Result<Tag> {
        let first = word(&self.take(4)?, 0, self.big_endian);
        let tag = match u64::from(first >> 16) {
            0 => {
                let length = u64::from(word(&self.take(4)?, 0, self.big_endian));
                Tag { kind: first, length, next: self.at + length.next_multiple_of(8) }
            }
            // Up to four bytes share eight with their tag.
            length @ 1..=4 => Tag { kind: first & 0xffff, length, next: self.at + 4 },
            _ => return Err(corrupt("an element has an unknown type")),
        };
        if self.at + tag.length > end { Err(overrun()) } else { Ok(tag) }
    }

    /// The data of an element that describes a matrix.
    fn description(&mut self, end: u64) -> Result<Vec<u8>> {
        let tag = self.tag(end)?;
        if tag.length > MAX_DESCRIPTION_BYTES {
            return Err(corrupt(format!("a variable's description claims {} bytes", tag.length)));
        }
        let bytes = self.take(tag.length)?;
        self.skip_to(tag.next)?;
        Ok(bytes)
    }
}

fn overrun() -> Error {
    corrupt("an element runs beyond the one that holds it")
}

fn name(bytes: &[u8]) -> String {
    let length = bytes.iter().take(MAX_NAME_BYTES).take_while(|&&byte| byte != 0).count();
    String::from_utf8_lossy(&bytes[..length]).into_owned()
}

/// Lists the numeric matrices of one variable.
struct Search<'a> {
    variable: Variable,
    stream: Stream,
    container: &'a mut Container,
    parts: usize,
}

impl Search<'_> {
    /// A matrix whose tag has been read. Only a variable's own has a name; its parts get `path`.
    fn matrix(&mut self, end: u64, path: Option<String>, depth: usize) -> Result<()> {
        let big_endian = self.variable.big_endian;
        // An empty cell or field.
        if self.stream.at == end {
            return Ok(());
        }
        let flags = word(&self.stream.description(end)?, 0, big_endian);
        let class = flags & 0xff;
        if flags & COMPLEX != 0 || !(NUMERIC.contains(&class) || matches!(class, CELL | STRUCTURE))
        {
            return Ok(());
        }
        let dimensions = self.stream.description(end)?;
        if dimensions.len() > 4 * MAX_AXES {
            return Err(corrupt(format!("a variable has more than {MAX_AXES} dimensions")));
        }
        let lengths = dimensions.chunks_exact(4).map(|bytes| word(bytes, 0, big_endian) as usize);
        let shape: Vec<usize> = lengths.rev().collect();
        let own = name(&self.stream.description(end)?);
        // MATLAB keeps the state of objects in a variable without a name.
        let Some(path) = path.or_else(|| (!own.is_empty()).then(|| format!("/{own}"))) else {
            return Ok(());
        };
        match class {
            _ if shape.contains(&0) => Ok(()),
            CELL | STRUCTURE if depth == MAX_DEPTH => Ok(()),
            CELL => self.parts(end, (1..=volume(&shape)).map(|at| format!("{path}/{at}")), depth),
            STRUCTURE => self.structure(end, &path, volume(&shape), depth),
            _ => self.numbers(end, path, shape),
        }
    }

    fn structure(&mut self, end: u64, path: &str, elements: u64, depth: usize) -> Result<()> {
        let width = word(&self.stream.description(end)?, 0, self.variable.big_endian) as usize;
        let names = self.stream.description(end)?;
        if width == 0 || names.is_empty() {
            return Ok(());
        }
        let fields = |at: u64| {
            let group = if elements == 1 { path.to_owned() } else { format!("{path}/{at}") };
            names.chunks(width).map(move |bytes| format!("{group}/{}", name(bytes)))
        };
        self.parts(end, (1..=elements).flat_map(fields), depth)
    }

    fn parts(&mut self, end: u64, paths: impl Iterator<Item = String>, depth: usize) -> Result<()> {
        for path in paths {
            let tag = self.stream.tag(end)?;
            if tag.kind != MATRIX {
                return Err(corrupt(format!("{path} is no matrix")));
            }
            self.matrix(self.stream.at + tag.length, Some(path), depth + 1)?;
            self.parts += 1;
            if self.parts >= MAX_PARTS || tag.next >= end {
                break;
            }
            self.stream.skip_to(tag.next)?;
        }
        Ok(())
    }

    fn numbers(&mut self, end: u64, path: String, shape: Vec<usize>) -> Result<()> {
        let tag = self.stream.tag(end)?;
        let fits =
            |number: &Number| volume(&shape).saturating_mul(number.size() as u64) == tag.length;
        let number = number(tag.kind)
            .filter(fits)
            .ok_or_else(|| corrupt(format!("the values of {path} do not match its size")))?;
        let (variable, offset) = (self.variable.clone(), self.stream.at);
        let big_endian = variable.big_endian;
        let encoding = Encoding { shape: shape.clone(), number, big_endian, fortran: false };
        self.container.push(path, shape, Box::new(move || variable.load(offset, &encoding)))
    }
}

pub(crate) fn read(input: &Input) -> Result<Container> {
    let big_endian = match input.bytes(0, HEADER_BYTES, "the MAT-file's header")?[124..] {
        [0, 1, b'I', b'M'] => false,
        [1, 0, b'M', b'I'] => true,
        _ => return Err(corrupt("its header states no known version")),
    };
    let mut container =
        Container { format: "MATLAB v5 to v7", is_matlab: true, ..Container::default() };
    let mut at = HEADER_BYTES;
    for _ in 0..MAX_ARRAYS {
        if at >= input.length() {
            return Ok(container);
        }
        let tag = input.bytes(at, TAG_BYTES, "a variable")?;
        let length = u64::from(word(&tag, 4, big_endian));
        let (stored, compressed) = match word(&tag, 0, big_endian) {
            COMPRESSED => (input.part(at + TAG_BYTES, length, "a variable")?, true),
            MATRIX => (input.part(at, TAG_BYTES + length, "a variable")?, false),
            kind => return Err(corrupt(format!("a variable has the unknown type {kind}"))),
        };
        // A compressed element is not padded.
        at += TAG_BYTES + if compressed { length } else { length.next_multiple_of(8) };
        let variable = Variable { stored, compressed, big_endian };
        let mut stream = variable.stream()?;
        let matrix = stream.tag(u64::MAX)?;
        check_inflation(matrix.length, variable.stored.length())?;
        if matrix.kind != MATRIX {
            return Err(corrupt("a compressed variable holds no matrix"));
        }
        let mut search = Search { variable, stream, container: &mut container, parts: 0 };
        search.matrix(TAG_BYTES + matrix.length, None, 0)?;
    }
    Err(Error::Data(format!(
        "it has more than the limit of {MAX_ARRAYS} variables; save the histograms alone"
    )))
}
