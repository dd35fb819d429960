//! A folder of TIFF files, one for each time bin, in the order of the numbers in their names.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::array::{Arrangement, ArraySource, Store};
use crate::io::input::{Input, read_error};
use crate::io::limits::MAX_BINS;
use crate::io::source::{Channel, Layout};
use crate::io::units::even_step;
use crate::io::values::concat;

use super::series::{Series, Tiff};

/// The TIFF files of a folder, by name. Hidden ones, as macOS leaves on other disks, do not count.
pub(crate) fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let fail = |error| Error::Data(format!("the folder cannot be read: {error}"));
    let mut files = Vec::new();
    for entry in folder.read_dir().map_err(fail)? {
        let path = entry.map_err(fail)?.path();
        let name = name_of(&path).to_lowercase();
        if (name.ends_with(".tif") || name.ends_with(".tiff"))
            && !name.starts_with('.')
            && path.is_file()
        {
            files.push(path);
        }
        if files.len() > MAX_BINS {
            return Err(Error::Data(format!(
                "the folder has more than the limit of {MAX_BINS} TIFF files"
            )));
        }
    }
    files.sort_unstable();
    Ok(files)
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// A name without its numbers, and those. With `decimals`, a point between digits is part of one.
fn split_numbers(name: &str, decimals: bool) -> (String, Vec<f64>) {
    let (mut pattern, mut numbers, mut rest) = (String::new(), Vec::new(), name);
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    while let Some(start) = rest.find(|c: char| c.is_ascii_digit()) {
        let mut end = start + digits(&rest[start..]);
        if let Some(fraction @ 1..) = rest[end..].strip_prefix('.').filter(|_| decimals).map(digits)
        {
            end += 1 + fraction;
        }
        pattern.extend([&rest[..start], "/"]);
        numbers.push(rest[start..end].parse().unwrap_or(f64::NAN));
        rest = &rest[end..];
    }
    ((pattern + rest).to_lowercase(), numbers)
}

/// The positions among `names` of those that most names are like, in the order of their numbers.
fn sequence(names: &[String], decimals: bool) -> Result<Vec<usize>> {
    let mut groups = BTreeMap::<String, Vec<(Vec<f64>, usize)>>::new();
    for (at, name) in names.iter().enumerate() {
        let (pattern, numbers) = split_numbers(name, decimals);
        groups.entry(pattern).or_default().push((numbers, at));
    }
    let Some(mut group) =
        groups.into_values().find(|group| 2 * group.len() > names.len() && group.len() > 1)
    else {
        return Err(Error::Data(
            "this folder is not one numbered series of TIFF files, one for each time bin; name a file \
             in it, or keep each series in a folder of its own"
                .into(),
        ));
    };
    let varies = |&field: &usize| group.iter().any(|entry| entry.0[field] != group[0].0[field]);
    let field = (0..group[0].0.len()).find(varies).unwrap_or_default();
    let number = |entry: &(Vec<f64>, usize)| entry.0.get(field).copied().unwrap_or_default();
    group.sort_by(|a, b| number(a).total_cmp(&number(b)));
    let numbers: Vec<f64> = group.iter().map(number).collect();
    if even_step(&numbers).is_some() {
        return Ok(group.into_iter().map(|entry| entry.1).collect());
    }
    let step = |&at: &usize| numbers[at] - numbers[at - 1];
    let widest = (1..numbers.len()).max_by(|a, b| step(a).total_cmp(&step(b))).unwrap_or(1);
    let (at, fault) = match (1..numbers.len()).find(|at| step(at) == 0.0) {
        Some(at) => (at, "share a number; keep each channel or frame in a folder of its own"),
        None => (
            widest,
            "are further apart than the others; bins must have one width, with none missing",
        ),
    };
    Err(Error::Data(format!(
        "in this folder, {} and {} {fault}",
        names[group[at - 1].1],
        names[group[at].1]
    )))
}

/// The positions among `names` of the bins' files, in order. `t1.10` may be the tenth, or 1.1 ns.
pub(crate) fn order(names: &[String]) -> Result<Vec<usize>> {
    match (sequence(names, false), sequence(names, true)) {
        (Ok(whole), Ok(decimal)) if decimal.len() > whole.len() => Ok(decimal),
        (Err(_), Ok(decimal)) => Ok(decimal),
        (whole, _) => whole,
    }
}

/// The file of one bin. It is opened for each read, as a process may hold few files open.
fn image(path: &Path) -> Result<Series> {
    let read = || {
        let file = std::fs::File::open(path).map_err(read_error)?;
        let series = Tiff::read(&Input::new(file)?)?.series(None, |_| Ok(true), &mut Vec::new())?;
        if series.store.is_stack() || series.store.is_colour() {
            return Err(Error::Data(format!(
                "it has the shape {:?}, but a folder must hold one grey image for each time bin; to fit \
                 stacks, name their files",
                series.store.shape()
            )));
        }
        Ok(series)
    };
    read().map_err(|error| in_file(path, &error))
}

fn in_file(path: &Path, error: &Error) -> Error {
    Error::Data(format!("{} in this folder: {error}", name_of(path)))
}

pub(crate) fn open(folder: &Path, channel: Channel) -> Result<ArraySource> {
    let all = files(folder)?;
    if all.is_empty() {
        return Err(Error::Data("is a folder without TIFF files; name a file in it".into()));
    }
    let names: Vec<String> = all.iter().map(|path| name_of(path)).collect();
    let order = order(&names)?;
    let Series { store: first, stack, .. } = image(&all[order[0]])?;
    let mut layout = Layout {
        format: "folder of TIFF files".to_owned(),
        pixel_size: stack.pixel_size,
        ..Layout::default()
    };
    layout.notes.push(format!(
        "The {} files from {} to {} are the time bins.",
        order.len(),
        names[order[0]],
        names[order[order.len() - 1]]
    ));
    if let Some(other) =
        (0..names.len()).find(|at| order.len() < names.len() && !order.contains(at))
    {
        layout.warnings.push(format!(
            "{} TIFF files with names of another kind, such as {}, are left out.",
            names.len() - order.len(),
            names[other]
        ));
    }
    let store = FolderStore {
        shape: [&[order.len()], first.shape()].concat(),
        files: order.into_iter().map(|at| all[at].clone()).collect(),
        chunk: first.chunk().map(|chunk| [vec![1], chunk].concat()),
        item_bytes: first.item_bytes(),
    };
    (0..store.files.len()).try_for_each(|bin| store.bin(bin).map(drop))?;
    let letters: Vec<char> =
        "HYX".chars().filter(|&letter| letter != 'Y' || store.shape.len() == 3).collect();
    let arrangement = Arrangement::in_stored_order(&letters[..store.shape.len()]);
    ArraySource::new(Box::new(store), arrangement, channel, layout)
}

struct FolderStore {
    files: Vec<PathBuf>,
    /// The bins, then the axes of an image.
    shape: Vec<usize>,
    chunk: Option<Vec<usize>>,
    item_bytes: usize,
}

impl FolderStore {
    fn bin(&self, bin: usize) -> Result<Series> {
        let series = image(&self.files[bin])?;
        if series.store.shape() != &self.shape[1..] {
            return Err(Error::Data(format!(
                "{} in this folder has the shape {:?}, and the first file {:?}; keep only the bins of one image there",
                name_of(&self.files[bin]),
                series.store.shape(),
                &self.shape[1..]
            )));
        }
        Ok(series)
    }
}

impl Store for FolderStore {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        self.item_bytes
    }

    fn chunk(&self) -> Option<Vec<usize>> {
        self.chunk.clone()
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        concat(region[0].clone().map(|bin| {
            self.bin(bin)?
                .store
                .read(&region[1..])
                .map_err(|error| in_file(&self.files[bin], &error))
        }))
    }
}
