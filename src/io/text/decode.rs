//! Bytes to text, in whatever encoding an instrument or a spreadsheet saved it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};

/// The text as it was typed.
pub(crate) fn characters(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes),
        _ => encoding(bytes).decode(bytes).0.into_owned(),
    };
    // DOS programs end a file with Ctrl-Z, and some pad it with zeros.
    let text = text.trim_end_matches(['\0', '\x1a']);
    if text.contains('\0')
        || text.chars().filter(|&c| c < ' ' && !c.is_whitespace()).count() > 2 + text.len() / 100
    {
        return Err(unknown_format());
    }
    Ok(text.to_owned())
}

/// The text, with plain digits and signs, and with every line ending in `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let tidy = |c: char| match c {
        '\r' | '\u{c}' | '\u{2028}' | '\u{2029}' => Some('\n'),
        '\u{2212}' | '\u{2013}' => Some('-'),
        '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}' => None,
        // The full-width forms of East Asian keyboards.
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0),
        _ => Some(c),
    };
    Ok(characters(bytes)?.replace("\r\n", "\n").chars().filter_map(tidy).collect())
}

pub(super) fn unknown_format() -> Error {
    Error::Data(
        "unknown format: it is not recognised, or the file is corrupt; HDF5, MATLAB, SDT, PTU, PT3, \
         SymPhoTime .bin, TIFF, FLIMage, FLIM LABS JSON, ICS, NumPy and text are read"
            .into(),
    )
}

/// For a file without a byte-order mark. Digits are the same in every legacy code page.
fn encoding(bytes: &[u8]) -> &'static Encoding {
    let zeros = |first: usize| {
        bytes.iter().skip(first).step_by(2).take(512).filter(|&&byte| byte == 0).count()
    };
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > 4 * even + 2 => UTF_16LE,
        (even, odd) if even > 4 * odd + 2 => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&item| char::from_u32(unit(item)).unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}
