//! Opens a result of any format version.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hdf5::types::{FloatSize, IntSize, TypeDescriptor};
use hdf5::{Dataset, File, Group, Hyperslab, SliceOrIndex};

use super::{FORMAT_VERSION, Values};
use crate::error::{Error, Result};
use crate::io::format::Format;
use crate::io::hdf5::attributes::{read_number, read_string};
use crate::io::hdf5::{dimension_scales, open_file, reason};
use crate::io::units::PixelSize;

/// One dataset of a result.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    /// Without the leading slash: `f_short/mean`.
    pub path: String,
    pub shape: Vec<usize>,
    /// The name of each axis's scale.
    pub axes: Vec<String>,
    pub description: String,
    pub unit: String,
}

pub(crate) struct ResultFile {
    file: File,
    pub path: PathBuf,
    pub format_version: u32,
    /// The root's text attributes. Some hold JSON.
    pub attributes: BTreeMap<String, String>,
    pub entries: Vec<Entry>,
}

fn walk(file: &File, group: &Group, depth: usize, entries: &mut Vec<Entry>) -> hdf5::Result<()> {
    let last_part =
        |dataset: &Dataset| dataset.name().rsplit('/').next().unwrap_or_default().to_owned();
    for dataset in group.datasets()? {
        let scales = dimension_scales(file, &dataset);
        entries.push(Entry {
            path: dataset.name().trim_start_matches('/').to_owned(),
            shape: dataset.shape(),
            axes: scales
                .iter()
                .map(|scale| last_part(scale.as_ref().unwrap_or(&dataset)))
                .collect(),
            description: read_string(&dataset, "long_name").unwrap_or_default(),
            unit: read_string(&dataset, "units").unwrap_or_default(),
        });
    }
    // The limit on depth ends a cycle of links.
    for child in group.groups()?.iter().filter(|_| depth < 4) {
        walk(file, child, depth + 1, entries)?;
    }
    Ok(())
}

impl ResultFile {
    /// `None` for a readable file that is not a result.
    pub(crate) fn try_open(path: &Path) -> Result<Option<Self>> {
        if Format::of(path).map_err(|error| error.about(path))? != Format::Hdf5 {
            return Ok(None);
        }
        let file = open_file(path)?;
        let ours = read_string(&file, "program").is_some_and(|program| program == "flimgrid");
        let Some(version) = read_number(&file, "format_version").filter(|_| ours) else {
            return Ok(None);
        };
        if version > f64::from(FORMAT_VERSION) {
            let message = format!(
                "this result has format version {version}, from a later flimgrid; upgrade to open it"
            );
            return Err(Error::file(path, message));
        }
        Self::of(file, path, version as u32).map(Some)
    }

    /// Lists a file that is known to be a result.
    pub(crate) fn of(file: File, path: &Path, format_version: u32) -> Result<Self> {
        let mut entries = Vec::new();
        let names = walk(&file, &file, 0, &mut entries).and_then(|()| file.attr_names());
        let names = names.map_err(|error| damaged(path, &error))?;
        let text = |name: String| Some((name.clone(), read_string(&file, &name)?));
        Ok(Self {
            attributes: names.into_iter().filter_map(text).collect(),
            format_version,
            path: path.to_owned(),
            entries,
            file,
        })
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::try_open(path)?
            .ok_or_else(|| Error::file(path, "this is not a result; make one with `flimgrid fit`"))
    }

    pub(crate) fn entry(&self, path: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.path == path)
    }

    pub(crate) fn pixel_size(&self) -> Option<PixelSize> {
        PixelSize::from_named(|name| read_number(&self.file, name))
    }

    /// A root attribute that holds JSON; null if there is none.
    pub(crate) fn json(&self, name: &str) -> serde_json::Value {
        let text = self.attributes.get(name);
        text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
    }

    pub(crate) fn read(&self, path: &str) -> Result<Values> {
        let read = || {
            let dataset = self.file.dataset(path)?;
            Ok(match dataset.dtype()?.to_descriptor()? {
                TypeDescriptor::Unsigned(IntSize::U1) => Values::U8(dataset.read_raw()?),
                TypeDescriptor::Integer(_) | TypeDescriptor::Unsigned(_) => {
                    Values::I64(dataset.read_raw()?)
                }
                TypeDescriptor::Float(FloatSize::U4) => Values::F32(dataset.read_raw()?),
                _ => Values::F64(dataset.read_raw()?),
            })
        };
        read().map_err(|error| damaged(&self.path, &error))
    }

    /// A whole dataset of any numeric type.
    pub(crate) fn numbers(&self, path: &str) -> Result<Vec<f64>> {
        let values = self.file.dataset(path).and_then(|dataset| dataset.read_raw());
        values.map_err(|error| damaged(&self.path, &error))
    }

    /// Part of a dataset, in row-major order: one index along some axes, and all of those with `None`.
    pub(crate) fn slice(&self, path: &str, indices: &[Option<usize>]) -> Result<Vec<f64>> {
        if indices.iter().all(Option::is_none) {
            return self.numbers(path);
        }
        let along = |index: &Option<usize>| index.map_or((..).into(), SliceOrIndex::from);
        let part = Hyperslab::from(indices.iter().map(along).collect::<Vec<_>>());
        let read = || self.file.dataset(path)?.read_slice::<f64, _, ndarray::IxDyn>(part);
        Ok(read().map_err(|error| damaged(&self.path, &error))?.into_iter().collect())
    }

    /// The complaint about a result whose datasets do not agree.
    pub(crate) fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::file(&self.path, format!("the result is damaged ({cause}); fit the input again"))
    }
}

fn damaged(path: &Path, error: &hdf5::Error) -> Error {
    Error::file(path, format!("the result is damaged ({}); fit the input again", reason(error)))
}
