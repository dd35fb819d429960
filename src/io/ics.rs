//! The Image Cytometry Standard (Dean et al., Cytometry 11, 561): a header of text, and an array.
//!
//! Version 1 keeps the array in a file of its own, `.ids`; version 2 usually after the header.

use std::io::BufReader;
use std::path::{Path, PathBuf};

use flate2::bufread::GzDecoder;

use crate::error::{Error, Result};

use super::array::{ArraySource, Store};
use super::input::{Input, corrupt};
use super::raw::{Encoding, RawStore};
use super::source::{Layout, Selection};
use super::units::{PixelSize, positive, unit_in_ns, unit_in_um};
use super::values::Number;
use super::{axes, limits};

const MAX_HEADER_BYTES: u64 = 4 << 20;
/// The standard's own limit.
const MAX_AXES: usize = 10;
/// An axis in longer steps than this is a time lapse.
const MAX_BIN_WIDTH_NS: f64 = 100.0;

/// The first line holds only the separators, and the second the version.
pub(crate) fn is_header(head: &[u8]) -> bool {
    let start = &head[..head.len().min(24)];
    start.windows(11).any(|word| word.eq_ignore_ascii_case(b"ics_version"))
}

/// The header of the `.ids` file at `path`, which may end in `.gz` too.
pub(crate) fn header_beside(path: &Path) -> Option<PathBuf> {
    let is =
        |path: &Path, ending| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(ending));
    let data = if is(path, "gz") { path.with_extension("") } else { path.to_owned() };
    let mut names = ["ics", "ICS"].into_iter().map(|ending| data.with_extension(ending));
    names.find(|header| is(&data, "ids") && header.is_file())
}

pub(crate) struct Header {
    text: String,
    separator: char,
    /// Where the array starts, if it follows the header.
    end: Option<u64>,
}

impl Header {
    pub(crate) fn read(input: &Input) -> Result<Self> {
        let bytes = input.head(MAX_HEADER_BYTES)?;
        let first = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).first();
        let separator =
            first.filter(|byte| byte.is_ascii_punctuation()).map_or('\t', |&byte| byte.into());
        let line_end = if bytes.iter().take(64).any(|&byte| byte == b'\n') { b'\n' } else { b'\r' };
        let (mut header, mut at) = (Self { text: String::new(), separator, end: None }, 0);
        for line in bytes.split_inclusive(|&byte| byte == line_end) {
            at += line.len() as u64;
            // Old programs write the micro sign in Latin-1.
            let line = str::from_utf8(line)
                .map_or_else(|_| line.iter().copied().map(char::from).collect(), str::to_owned);
            if line.trim().trim_end_matches(separator).eq_ignore_ascii_case("end") {
                header.end = Some(at);
                return Ok(header);
            }
            header.text.extend([line.trim(), "\n"]);
        }
        if input.length() > MAX_HEADER_BYTES {
            return Err(corrupt(format!(
                "its header does not end within {MAX_HEADER_BYTES} bytes"
            )));
        }
        Ok(header)
    }

    /// What follows the two words of a key, such as `layout` and `sizes`.
    fn value(&self, key: [&str; 2]) -> Option<&str> {
        let is_gap = |c: char| c == self.separator || c.is_whitespace();
        self.text.lines().find_map(|line| {
            key.iter().try_fold(line, |rest, word| {
                let (first, rest) = rest.split_once(is_gap)?;
                first.eq_ignore_ascii_case(word).then(|| rest.trim_matches(is_gap))
            })
        })
    }

    /// The entries of a value. Some writers part them with spaces, and some have spaces in them.
    fn list(&self, key: [&str; 2]) -> Vec<&str> {
        let value = self.value(key).unwrap_or_default();
        let separator = if value.contains(self.separator) { self.separator } else { ' ' };
        let entries = value.split(separator).map(str::trim).filter(|entry| !entry.is_empty());
        entries.take(MAX_AXES + 2).collect()
    }

    /// One entry for each of the array's `axes`, the slowest first, or none if the list has not.
    /// Those of `layout` and `parameter` start with one for the values themselves.
    fn per_axis(&self, key: [&str; 2], axes: usize) -> Vec<&str> {
        let entries = self.list(key);
        let is_whole = entries.len() == axes + usize::from(key[0] != "history");
        entries.into_iter().rev().take(if is_whole { axes } else { 0 }).collect()
    }

    fn word(&self, name: &str) -> String {
        self.value(["representation", name]).unwrap_or_default().to_lowercase()
    }

    fn encoding(&self) -> Result<Encoding> {
        let sizes: Option<Vec<usize>> =
            self.list(["layout", "sizes"]).iter().map(|size| size.parse().ok()).collect();
        let order = self.list(["layout", "order"]);
        let mut shape = sizes
            .filter(|sizes| (2..=MAX_AXES + 1).contains(&sizes.len()) && sizes.len() == order.len())
            .filter(|_| order[0].eq_ignore_ascii_case("bits"))
            .ok_or_else(|| {
                corrupt(format!(
                    "its layout is not the bits and 1 to {MAX_AXES} axes, each with a size"
                ))
            })?;
        let bits = shape.remove(0);
        shape.reverse();
        let format = self.word("format");
        let number = match (format.as_str(), self.word("sign") == "signed", bits) {
            ("integer" | "", false, 8) => Number::U8,
            ("integer" | "", false, 16) => Number::U16,
            ("integer" | "", false, 32) => Number::U32,
            ("integer" | "", false, 64) => Number::U64,
            ("integer" | "", true, 8) => Number::I8,
            ("integer" | "", true, 16) => Number::I16,
            ("integer" | "", true, 32) => Number::I32,
            ("integer" | "", true, 64) => Number::I64,
            ("real" | "float", _, 32) => Number::F32,
            ("real" | "float", _, 64) => Number::F64,
            _ => {
                return Err(Error::Data(format!(
                    "{format} values of {bits} bits are not read; save them as integers or reals"
                )));
            }
        };
        // Each entry is the significance of one stored byte, with 1 for the least.
        let order = self.list(["representation", "byte_order"]);
        let ranks: Vec<u8> = order.iter().filter_map(|rank| rank.parse::<u8>().ok()).collect();
        let big_endian = !ranks.is_sorted();
        if big_endian && !ranks.iter().rev().is_sorted() {
            return Err(Error::Data(format!(
                "the byte order {ranks:?} is not read; save the image again on a current computer"
            )));
        }
        Ok(Encoding { shape, number, big_endian, fortran: false })
    }

    /// The file that holds the array of the header at `path`, unless that is the header's own.
    /// Only the header's folder is searched: a stated path is that of the computer that wrote it.
    pub(crate) fn data_file(&self, path: &Path) -> Option<PathBuf> {
        if let Some(source) = self.value(["source", "file"]) {
            return Some(path.with_file_name(source.rsplit(['/', '\\']).next().unwrap_or(source)));
        }
        let names = ["ids", "IDS", "ids.gz"].map(|ending| path.with_extension(ending));
        let is_alone =
            self.end.is_none_or(|end| path.metadata().is_ok_and(|file| file.len() <= end));
        is_alone.then(|| names.iter().find(|name| name.is_file()).unwrap_or(&names[0]).clone())
    }

    /// The distance between entries along each axis, in the units that `size_of_unit` knows.
    /// `unstated` is the unit of the Gray Institute's extents, where the file names none.
    fn steps(
        &self,
        shape: &[usize],
        size_of_unit: fn(&str) -> Option<f64>,
        unstated: &str,
    ) -> Vec<Option<f64>> {
        let [scales, units, extents, extent_units] = [
            ["parameter", "scale"],
            ["parameter", "units"],
            ["history", "extents"],
            ["history", "units"],
        ]
        .map(|key| self.per_axis(key, shape.len()));
        let measure = |value: &str, unit: &str| {
            positive(value.replace(',', ".").parse::<f64>().ok()? * size_of_unit(unit)?)
        };
        let step = |axis: usize| {
            let scale = scales.get(axis).zip(units.get(axis));
            scale.and_then(|(scale, unit)| measure(scale, unit)).or_else(|| {
                let unit = extent_units.get(axis).copied().unwrap_or(unstated);
                Some(measure(extents.get(axis)?, unit)? / shape[axis] as f64)
            })
        };
        (0..shape.len()).map(step).collect()
    }

    /// Writers that know only x, y and z give the true names as labels, or not at all.
    fn letters(&self, shape: &[usize]) -> Vec<Option<char>> {
        let axes = shape.len();
        let [history, labels, order] =
            [["history", "labels"], ["parameter", "labels"], ["layout", "order"]].map(|key| {
                let name = |name: &str| Some(name.to_lowercase().replace("-position", ""));
                axes::from_names(
                    &self.per_axis(key, axes).into_iter().map(name).collect::<Vec<_>>(),
                )
            });
        let is_telling = |letters: &Vec<Option<char>>| {
            let long = letters.iter().zip(shape).filter(|&(_, &length)| length > 1);
            long.filter_map(|(letter, _)| *letter).any(|letter| !"XYZ".contains(letter))
        };
        [history, labels, order].into_iter().find(is_telling).unwrap_or(vec![None; axes])
    }
}

/// `data` is the file of [`Header::data_file`], or else `None` for the array to be in `own`.
pub(crate) fn open(
    header: &Header,
    own: Input,
    data: Option<Input>,
    selection: &Selection,
) -> Result<ArraySource> {
    let encoding = header.encoding()?;
    let shape = encoding.shape.clone();
    if limits::volume(&shape) == 1 {
        return Err(Error::Data("the array is a single number, not a histogram".into()));
    }
    let stated_offset = header.value(["source", "offset"]).and_then(|offset| offset.parse().ok());
    let (input, offset) = match data {
        Some(data) => (data, stated_offset.unwrap_or(0)),
        None => (own, header.end.ok_or_else(|| corrupt("its header has no end"))?),
    };
    let mut store: Box<dyn Store> = Box::new(array(header, input, offset, encoding)?);
    let mut layout = Layout { format: "ICS".to_owned(), ..Layout::default() };
    let mut widths = header.steps(&shape, unit_in_ns, "s");
    widths.iter_mut().for_each(|width| *width = width.filter(|&width| width < MAX_BIN_WIDTH_NS));
    let mut letters = header.letters(&shape);
    if let Some(text) = &selection.axes {
        letters = axes::parse(text, "--axes", &shape)?.into_iter().map(Some).collect();
    } else if !letters.contains(&Some('H')) {
        let time = letters.iter().position(|&letter| letter == Some('T'));
        let is_fast = |&axis: &usize| widths[axis].is_some() && shape[axis] > 1;
        match time.into_iter().chain(0..shape.len()).find(is_fast) {
            Some(axis) => letters[axis] = Some('H'),
            None => store = axes::find_histogram(store, &mut letters, time, &mut layout.notes)?,
        }
    }
    let mut arrangement = axes::without_short_axes(&letters, &shape)?;
    arrangement.image.sort_by_key(|&(letter, _)| "YX".find(letter));
    layout.bin_width_ns = widths[arrangement.histogram];
    let sides = header.steps(&shape, unit_in_um, "");
    let side = |letter| sides[arrangement.image.iter().find(|entry| entry.0 == letter)?.1];
    layout.pixel_size = PixelSize::new(side('X'), side('Y'));
    ArraySource::new(store, arrangement, selection.channel, layout)
}

fn array(header: &Header, input: Input, offset: u64, encoding: Encoding) -> Result<RawStore> {
    let (length, stored) = (encoding.bytes()?, input.length().saturating_sub(offset));
    // An `.ids` file may have been packed afterwards, of which its header knows nothing.
    let is_packed = stored != length && input.head(3)? == b"\x1f\x8b\x08";
    match header.word("compression").as_str() {
        "" | "uncompressed" if !is_packed => RawStore::new(input, offset, encoding),
        "" | "uncompressed" | "gzip" => {
            let decoder =
                GzDecoder::new(BufReader::new(input.section(offset, stored, "the array")?));
            RawStore::new(Input::inflated(decoder, length, stored)?, 0, encoding)
        }
        other => Err(Error::Data(format!(
            "the compression {other:?} is not read; save the image uncompressed or with gzip"
        ))),
    }
}
