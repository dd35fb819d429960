//! The chain of image file directories, of classic TIFF and BigTIFF.

use std::collections::{HashMap, HashSet};

use crate::error::Result;
use crate::io::input::{Input, corrupt};

pub(super) const MAX_PAGES: usize = 1 << 20;
const MAX_ENTRIES: u64 = 4096;
const MAX_TAG_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy)]
struct Entry {
    item_bytes: u64,
    count: u64,
    offset: u64,
}

/// The tags of one page. Their values are read when asked for.
pub(super) struct Directory {
    input: Input,
    pub big_endian: bool,
    entries: HashMap<u16, Entry>,
}

fn unsigned(bytes: &[u8], big_endian: bool) -> u64 {
    let push = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
    if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
}

/// Hands `visit` each page's directory in turn.
pub(super) fn for_each(
    input: &Input,
    mut visit: impl FnMut(&Directory) -> Result<()>,
) -> Result<()> {
    let head = input.bytes(0, 4, "the TIFF header")?;
    let big_endian = head[0] == b'M';
    let (word, count_bytes) = if unsigned(&head[2..], big_endian) == 43 { (8, 8) } else { (4, 2) };
    let number_at = |offset, length| {
        Ok(unsigned(&input.bytes(offset, length, "a TIFF directory")?, big_endian))
    };
    let mut next: u64 = number_at(word, word)?;
    let mut seen = HashSet::new();
    while next != 0 {
        let count = number_at(next, count_bytes)?;
        if !seen.insert(next) || seen.len() > MAX_PAGES || count > MAX_ENTRIES {
            return Err(corrupt("its TIFF directories do not end"));
        }
        let (start, entry_bytes) = (next + count_bytes, 4 + 2 * word);
        let table = input.bytes(start, count * entry_bytes, "a TIFF directory")?;
        let mut entries = HashMap::new();
        for (entry, at) in table.chunks_exact(entry_bytes as usize).zip(0..) {
            let item_bytes = match unsigned(&entry[2..4], big_endian) {
                1 | 2 | 6 | 7 => 1,
                3 | 8 => 2,
                4 | 9 => 4,
                5 | 16 | 17 => 8,
                _ => continue,
            };
            let (count, value) = entry[4..].split_at(word as usize);
            let count = unsigned(count, big_endian);
            let inline = count.saturating_mul(item_bytes) <= word;
            let offset = if inline {
                start + at * entry_bytes + 4 + word
            } else {
                unsigned(value, big_endian)
            };
            entries.entry(unsigned(&entry[..2], big_endian) as u16).or_insert(Entry {
                item_bytes,
                count,
                offset,
            });
        }
        visit(&Directory { input: input.clone(), big_endian, entries })?;
        next = number_at(start + count * entry_bytes, word)?;
    }
    Ok(())
}

impl Directory {
    fn bytes(&self, tag: u16, most: u64) -> Result<(Vec<u8>, usize)> {
        let Some(entry) = self.entries.get(&tag) else {
            return Ok((Vec::new(), 1));
        };
        let length = entry.count.min(most).saturating_mul(entry.item_bytes);
        if length > MAX_TAG_BYTES {
            return Err(corrupt(format!("the TIFF tag {tag} claims {length} bytes")));
        }
        Ok((self.input.bytes(entry.offset, length, "a TIFF tag")?, entry.item_bytes as usize))
    }

    /// At most the first `most` values; none if the tag is absent.
    pub(super) fn numbers(&self, tag: u16, most: u64) -> Result<Vec<u64>> {
        let (bytes, size) = self.bytes(tag, most)?;
        Ok(bytes.chunks_exact(size).map(|item| unsigned(item, self.big_endian)).collect())
    }

    pub(super) fn number(&self, tag: u16) -> Result<Option<u64>> {
        Ok(self.numbers(tag, 1)?.pop())
    }

    /// A rational, if the tag is one and can be read. No count depends on it.
    pub(super) fn ratio(&self, tag: u16) -> Option<f64> {
        let (bytes, _) = self.bytes(tag, 1).ok().filter(|(bytes, _)| bytes.len() == 8)?;
        let [above, below] = [&bytes[..4], &bytes[4..]].map(|half| unsigned(half, self.big_endian));
        Some(above as f64 / below as f64)
    }

    /// At most the first `most` bytes.
    pub(super) fn text(&self, tag: u16, most: u64) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(tag, most)?.0)
            .trim_matches(['\0', ' ', '\n'])
            .to_owned())
    }
}
