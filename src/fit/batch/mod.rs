//! Many inputs, one folder of results.

mod names;
pub(crate) mod origin;
pub(crate) mod plan;
pub(crate) mod shared;
mod sheet;
pub(crate) mod wildcards;

use std::collections::HashSet;
use std::path::PathBuf;
use std::str::FromStr;

use self::origin::Request;
use crate::error::{Error, Result};
use crate::settings::Flags;

/// `--shard I/N`
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shard {
    index: usize,
    count: usize,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let numbers = text.split_once('/').map(|(i, n)| (i.trim().parse(), n.trim().parse()));
        match numbers {
            Some((Ok(index), Ok(count))) if index < count => Ok(Self { index, count }),
            Some((Ok(_), Ok(count @ 1..))) => {
                Err(format!("shards count from 0, so the last is {}/{count}", count - 1))
            }
            _ => Err("give I/N with I from 0 to N-1, such as 0/8".into()),
        }
    }
}

/// An input, how it is to be fitted, and the place of its result.
pub(crate) struct Item {
    pub input: PathBuf,
    pub output: PathBuf,
    /// Its position among the sorted inputs. Shells sort by locale, which may differ between nodes.
    pub rank: usize,
    /// With its own files in place of patterns.
    pub flags: Flags,
    pub request: Request,
    /// Its row of the sample sheet, and that row's further cells.
    pub line: Option<u64>,
    pub cells: Vec<String>,
}

impl Item {
    pub(crate) fn is_in(&self, shard: Option<Shard>) -> bool {
        shard.is_none_or(|shard| self.rank % shard.count == shard.index)
    }
}

/// Refuses a batch in which any output, of whatever shard, would replace a file that is read.
pub(crate) fn protect<'a>(
    read: impl Iterator<Item = &'a PathBuf>,
    mut written: impl Iterator<Item = &'a PathBuf>,
) -> Result<()> {
    let read: HashSet<PathBuf> = read.filter_map(|path| path.canonicalize().ok()).collect();
    match written.find(|path| path.canonicalize().is_ok_and(|real| read.contains(&real))) {
        Some(path) => Err(Error::Usage(format!(
            "{}: this output is also an input, and inputs are never overwritten; give -o another folder",
            path.display()
        ))),
        None => Ok(()),
    }
}
