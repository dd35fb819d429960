//! Finds the dataset that is meant.

use std::collections::VecDeque;

use hdf5::{Dataset, File, Group};

use crate::error::{Error, Result};
use crate::io::container::rules::{self, Entry};

use super::attributes::read_string;
use super::store::is_numeric;

/// Links may form cycles, and a file may hold millions of objects.
const MAX_VISITED: usize = 10_000;

/// Every numeric dataset, the shallowest first.
fn numeric_datasets(file: &File) -> Vec<Dataset> {
    let mut found = Vec::new();
    let mut seen = Vec::new();
    let mut groups = VecDeque::from([Group::clone(file)]);
    while let Some(group) = groups.pop_front() {
        // MATLAB keeps the contents of cells and objects under names such as `#refs#`.
        for name in
            group.member_names().unwrap_or_default().iter().filter(|name| !name.starts_with('#'))
        {
            let Ok(info) = group.loc_info_by_name(name) else {
                continue;
            };
            if seen.len() == MAX_VISITED {
                return found;
            }
            if seen.contains(&(info.fileno, info.token)) {
                continue;
            }
            seen.push((info.fileno, info.token));
            match group.dataset(name) {
                Ok(dataset) => found.extend(is_numeric(&dataset).then_some(dataset)),
                Err(_) => groups.extend(group.group(name)),
            }
        }
    }
    found
}

/// The numeric datasets, and what the rules need to know of each.
fn catalogue(file: &File) -> (Vec<Dataset>, Vec<Entry>) {
    let entry = |dataset: &Dataset| {
        let is = |name, value| read_string(dataset, name).as_deref() == Some(value);
        Entry {
            path: dataset.name(),
            shape: dataset.shape(),
            is_auxiliary: is("CLASS", "DIMENSION_SCALE") || is("MATLAB_class", "char"),
            names_histogram: read_string(dataset, "axes").is_some_and(|axes| axes.contains('H')),
        }
    };
    let datasets = numeric_datasets(file);
    let entries = datasets.iter().map(entry).collect();
    (datasets, entries)
}

pub(super) fn named(file: &File, name: &str) -> Result<Dataset> {
    file.dataset(name).map_err(|error| {
        let fault = if file.group(name).is_ok() {
            format!("{name} is a group, not a dataset")
        } else if file.link_exists(name) {
            format!("{name} cannot be opened ({})", super::reason(&error))
        } else {
            format!("there is no dataset {name}")
        };
        Error::Data(format!(
            "{fault}; the numeric datasets are: {}",
            rules::list(&catalogue(file).1)
        ))
    })
}

pub(super) fn counts(file: &File, notes: &mut Vec<String>) -> Result<Dataset> {
    if file.link_exists("counts") && file.group("counts").is_err() {
        return named(file, "/counts");
    }
    if file.attr("format_version").is_ok() && file.link_exists("flags") {
        return Err(Error::Data(
            "this is a result of flimgrid, not a file of photon counts".into(),
        ));
    }
    if ["photon_data", "photon_data0"].iter().any(|group| file.group(group).is_ok()) {
        return Err(Error::Data(
            "this is Photon-HDF5, a list of photons, which is not read; give the PTU file that it was \
             made from, or save a histogram of /photon_data/nanotimes as .npy or text"
                .into(),
        ));
    }
    let (mut datasets, entries) = catalogue(file);
    Ok(datasets.swap_remove(rules::counts(&entries, notes)?))
}

/// The dataset called `irf` or `dnl`: that of `group`, or else that of the root.
pub(super) fn beside(file: &File, group: &str, role: &str) -> Option<Dataset> {
    rules::beside(group, role).find_map(|path| file.dataset(&path).ok())
}

pub(super) fn curve(file: &File, role: &str) -> Option<Dataset> {
    beside(file, "", role).or_else(|| {
        let (mut datasets, entries) = catalogue(file);
        rules::only_called(&entries, &[role]).map(|at| datasets.swap_remove(at))
    })
}

/// The times of the `bins` of the dataset at `path`.
pub(super) fn times(file: &File, path: &str, bins: usize) -> Option<Dataset> {
    let (mut datasets, entries) = catalogue(file);
    rules::times(&entries, path, bins).map(|at| datasets.swap_remove(at))
}

pub(super) fn labels(file: &File) -> Result<Dataset> {
    let (mut datasets, entries) = catalogue(file);
    Ok(datasets.swap_remove(rules::labels(&entries)?))
}
