//! Many inputs, one folder of results.

mod names;
pub(crate) mod origin;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::error::{Error, Result};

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

/// An input, and the place of its result.
pub(crate) struct Item {
    pub input: PathBuf,
    pub output: PathBuf,
    /// Its position among the sorted inputs. Shells sort by locale, which may differ between nodes.
    pub rank: usize,
}

impl Item {
    pub(crate) fn is_in(&self, shard: Option<Shard>) -> bool {
        shard.is_none_or(|shard| self.rank % shard.count == shard.index)
    }
}

/// The items in the order of `inputs`. A file that is named twice counts once.
pub(crate) fn items(inputs: &[PathBuf], folder: &Path) -> Vec<Item> {
    let mut first = BTreeMap::new();
    for (position, input) in inputs.iter().enumerate() {
        first.entry(names::located(input)).or_insert(position);
    }
    let (located, positions): (Vec<_>, Vec<_>) = first.into_iter().unzip();
    let names = names::result_names(&located);
    let mut ranks: Vec<usize> = (0..names.len()).collect();
    ranks.sort_by_key(|&rank| positions[rank]);
    let item = |rank: usize| Item {
        input: inputs[positions[rank]].clone(),
        output: folder.join(&names[rank]),
        rank,
    };
    ranks.into_iter().map(item).collect()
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
