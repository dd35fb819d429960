//! The tagged header. That of a .pt3 file is given the same tags.

use std::collections::HashMap;

use crate::error::Result;
use crate::io::input::{Input, corrupt, field};

const PREAMBLE_BYTES: u64 = 16;
const TAG_BYTES: u64 = 48;
const MAX_TAGS: usize = 1 << 17;

const EMPTY: u32 = 0xffff_0008;
const BOOLEAN: u32 = 0x0000_0008;
const INTEGER: u32 = 0x1000_0008;
const BIT_SET: u32 = 0x1100_0008;
const COLOUR: u32 = 0x1200_0008;
const FLOAT: u32 = 0x2000_0008;
const DATE: u32 = 0x2100_0008;
const FLOAT_ARRAY: u32 = 0x2001_ffff;
const ANSI_STRING: u32 = 0x4001_ffff;
const WIDE_STRING: u32 = 0x4002_ffff;
const BLOB: u32 = 0xffff_ffff;

pub(super) struct Header {
    /// Writers disagree on which tags are booleans, integers or floats.
    pub numbers: HashMap<String, f64>,
    pub creator: String,
    pub records_offset: u64,
}

impl Header {
    pub(super) fn read(input: &Input) -> Result<Self> {
        let mut header = Self {
            numbers: HashMap::new(),
            creator: String::new(),
            records_offset: PREAMBLE_BYTES,
        };
        for _ in 0..MAX_TAGS {
            let tag = input.bytes(header.records_offset, TAG_BYTES, "the PTU header")?;
            header.records_offset += TAG_BYTES;
            let name = text(&tag[..32]);
            let value: [u8; 8] = field(&tag, 40);
            if name == "Header_End" {
                return Ok(header);
            }
            match u32::from_le_bytes(field(&tag, 36)) {
                BOOLEAN | INTEGER | BIT_SET => {
                    header.numbers.insert(name, i64::from_le_bytes(value) as f64);
                }
                FLOAT => {
                    header.numbers.insert(name, f64::from_le_bytes(value));
                }
                EMPTY | COLOUR | DATE => {}
                FLOAT_ARRAY | ANSI_STRING | WIDE_STRING | BLOB => {
                    let length = u64::from_le_bytes(value);
                    input.section(header.records_offset, length, &format!("the tag {name:?}"))?;
                    if name == "CreatorSW_Name" {
                        header.creator =
                            text(&input.bytes(header.records_offset, length.min(256), "a tag")?);
                    }
                    header.records_offset += length;
                }
                kind => {
                    return Err(corrupt(format!(
                        "the tag {name:?} has the unknown type {kind:#x}"
                    )));
                }
            }
        }
        Err(corrupt(format!("the header has more than {MAX_TAGS} tags")))
    }

    pub(super) fn number(&self, name: &str) -> Option<f64> {
        self.numbers.get(name).copied().filter(|value| value.is_finite())
    }

    pub(super) fn whole(&self, name: &str) -> Option<u64> {
        self.number(name).filter(|&value| value >= 0.0).map(|value| value as u64)
    }
}

fn text(bytes: &[u8]) -> String {
    bytes.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect()
}
