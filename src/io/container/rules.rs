//! Which of a file's named arrays is meant. HDF5, MAT-files and .npz share these rules.

use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::limits::{MAX_BINS, volume};
use crate::io::source::Layout;
use crate::io::units::positive;
use crate::io::values::to_f64;

const MAX_LISTED: usize = 20;
const TIME_NAMES: [&str; 8] =
    ["time", "times", "t", "time_ns", "time_ps", "time_s", "t_ns", "t_ps"];
const COUNT_NAMES: [&str; 5] = ["counts", "decay", "decays", "histogram", "histograms"];

/// A numeric array of a file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    /// From the root: `/sample/counts`.
    pub path: String,
    /// The axis that changes fastest comes last.
    pub shape: Vec<usize>,
    /// It is a coordinate, or a string in the guise of numbers.
    pub is_auxiliary: bool,
    /// It states its axes, with `H` among them.
    pub names_histogram: bool,
}

impl Entry {
    pub(super) fn is_called(&self, names: &[&str]) -> bool {
        names.iter().any(|name| split(&self.path).1.eq_ignore_ascii_case(name))
    }

    /// Data in its own right, unlike a scalar or a list of three sizes.
    fn is_array(&self) -> bool {
        !self.is_auxiliary && volume(&self.shape) > 3
    }
}

/// The group of a path, which is empty for the root, and the name in it.
pub(crate) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(crate) fn list<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> String {
    let mut entries = entries.into_iter();
    let describe = |entry: &Entry| format!("{} {:?}", entry.path, entry.shape);
    let mut listed: Vec<String> = entries.by_ref().take(MAX_LISTED).map(describe).collect();
    if let more @ 1.. = entries.count() {
        listed.push(format!("and {more} more"));
    }
    if listed.is_empty() { "none".to_owned() } else { listed.join(", ") }
}

/// The position of the one array that passes the test.
fn only(entries: &[Entry], test: impl Fn(&Entry) -> bool) -> Option<usize> {
    let mut passing = (0..entries.len()).filter(|&at| entries[at].is_array() && test(&entries[at]));
    passing.next().filter(|_| passing.next().is_none())
}

pub(crate) fn only_called(entries: &[Entry], names: &[&str]) -> Option<usize> {
    only(entries, |entry| entry.is_called(names))
}

fn undecided(entries: &[Entry], what: &str) -> Error {
    Error::Data(if entries.iter().any(Entry::is_array) {
        format!(
            "several datasets could hold {what}: {}; choose one with --dataset PATH",
            list(entries.iter().filter(|entry| entry.is_array()))
        )
    } else {
        format!("no dataset holds {what}; the numeric datasets are: {}", list(entries))
    })
}

/// The histograms of a file that has no `/counts`.
pub(crate) fn counts(entries: &[Entry], notes: &mut Vec<String>) -> Result<usize> {
    let may_be = |entry: &Entry| !entry.is_called(&["irf", "dnl"]) && !entry.is_called(&TIME_NAMES);
    let is_stack = |entry: &Entry| entry.shape.iter().filter(|&&length| length > 1).count() >= 3;
    if let Some(alone) = only(entries, |_| true) {
        return Ok(alone);
    }
    let chosen = only(entries, |entry| entry.names_histogram)
        .or_else(|| only(entries, may_be))
        .or_else(|| only(entries, |entry| may_be(entry) && is_stack(entry)))
        .or_else(|| only_called(entries, &COUNT_NAMES))
        .ok_or_else(|| undecided(entries, "the histograms"))?;
    notes.push(format!(
        "The histograms are taken from {}; --dataset picks another.",
        entries[chosen].path
    ));
    Ok(chosen)
}

pub(crate) fn labels(entries: &[Entry]) -> Result<usize> {
    only(entries, |_| true)
        .or_else(|| only_called(entries, &["mask", "masks", "labels", "roi"]))
        .ok_or_else(|| undecided(entries, "the mask or labels"))
}

/// Where the `irf` or `dnl` of the histograms in `group` may be, the likeliest first.
pub(crate) fn beside(group: &str, role: &str) -> impl Iterator<Item = String> {
    let in_group = |group| [format!("{group}/{role}"), format!("{group}/{}", role.to_uppercase())];
    [group, ""].map(in_group).into_iter().flatten()
}

/// The values of the curve at `path`, or of its row for the channel that `layout` has picked, if it
/// has one for each. `read` gives a region of the array.
pub(crate) fn curve(
    path: &str,
    shape: &[usize],
    layout: &Layout,
    read: impl FnOnce(&[Range<usize>]) -> Result<Counts>,
) -> std::result::Result<Vec<f64>, String> {
    let mut region: Vec<_> = shape.iter().map(|&length| 0..length).collect();
    let long: Vec<usize> = (0..shape.len()).filter(|&axis| shape[axis] > 1).collect();
    if let Some(&axis) =
        long.iter().find(|&&axis| long.len() == 2 && shape[axis] == layout.channels)
    {
        let channel = layout.channel.ok_or_else(|| {
            format!(
                "{path} has a curve for each of the {} channels; take one channel at a time with --channel",
                layout.channels
            )
        })?;
        region[axis] = channel..channel + 1;
    }
    let extents: Vec<usize> = region.iter().map(Range::len).collect();
    let length = volume(&extents);
    if !(1..=MAX_BINS as u64).contains(&length) || !extents.contains(&(length as usize)) {
        return Err(format!(
            "{path} has the shape {shape:?}, which is not one curve; name it as FILE:{path} to have it summed"
        ));
    }
    let values = to_f64(&read(&region).map_err(|error| error.to_string())?);
    match values.iter().position(|value| !value.is_finite()) {
        Some(bin) => Err(format!("{path} is {} in bin {bin}; it must be finite", values[bin])),
        None => Ok(values),
    }
}

/// The vector of times in the group of the histograms at `path`, with one for each of their `bins`.
pub(crate) fn times(entries: &[Entry], path: &str, bins: usize) -> Option<usize> {
    entries.iter().position(|entry| {
        entry.is_called(&TIME_NAMES)
            && entry.path != path
            && split(&entry.path).0 == split(path).0
            && entry.shape.contains(&bins)
            && volume(&entry.shape) == bins as u64
    })
}

/// The stated `bin_width_ns` or `period_ns`, unless it cannot be one.
pub(crate) fn positive_time(
    name: &str,
    value: Option<f64>,
    notes: &mut Vec<String>,
) -> Option<f64> {
    let value = value?;
    if positive(value).is_none() {
        notes.push(format!(
            "The file's {name} is {value}, which is no positive time, and is ignored."
        ));
    }
    positive(value)
}
