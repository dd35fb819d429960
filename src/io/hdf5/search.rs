//! Finds the dataset that is meant.

use std::collections::VecDeque;

use hdf5::{Dataset, File, Group};

use crate::error::{Error, Result};
use crate::io::limits::volume;

use super::attributes::read_string;
use super::store::is_numeric;

/// Links may form cycles, and a file may hold millions of objects.
const MAX_VISITED: usize = 10_000;
const MAX_LISTED: usize = 20;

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

fn list(datasets: &[Dataset]) -> String {
    let entry = |dataset: &Dataset| format!("{} {:?}", dataset.name(), dataset.shape());
    let mut entries: Vec<String> = datasets.iter().take(MAX_LISTED).map(entry).collect();
    if datasets.len() > MAX_LISTED {
        entries.push(format!("and {} more", datasets.len() - MAX_LISTED));
    }
    if entries.is_empty() { "none".to_owned() } else { entries.join(", ") }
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
        Error::Data(format!("{fault}; the numeric datasets are: {}", list(&numeric_datasets(file))))
    })
}

fn base_name(dataset: &Dataset) -> String {
    dataset.name().rsplit('/').next().unwrap_or_default().to_lowercase()
}

fn long_axes(dataset: &Dataset) -> usize {
    dataset.shape().iter().filter(|&&length| length > 1).count()
}

/// The arrays that are data in their own right: no scalars, coordinates or MATLAB strings.
fn arrays(file: &File) -> Vec<Dataset> {
    let is = |dataset: &Dataset, name, value| read_string(dataset, name).as_deref() == Some(value);
    let mut datasets = numeric_datasets(file);
    datasets.retain(|dataset| {
        volume(&dataset.shape()) > 3
            && !is(dataset, "CLASS", "DIMENSION_SCALE")
            && !is(dataset, "MATLAB_class", "char")
    });
    datasets
}

fn only(datasets: &[Dataset], test: impl Fn(&Dataset) -> bool) -> Option<Dataset> {
    let mut passing = datasets.iter().filter(|dataset| test(dataset));
    passing.next().filter(|_| passing.next().is_none()).cloned()
}

fn undecided(file: &File, what: &str, candidates: &[Dataset]) -> Error {
    Error::Data(if candidates.is_empty() {
        format!(
            "no dataset holds {what}; the numeric datasets are: {}",
            list(&numeric_datasets(file))
        )
    } else {
        format!(
            "several datasets could hold {what}: {}; choose one with --dataset PATH",
            list(candidates)
        )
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
    let arrays = arrays(file);
    let is_counts =
        |dataset: &Dataset| !matches!(base_name(dataset).as_str(), "irf" | "dnl" | "time" | "t");
    let chosen = only(&arrays, |_| true)
        .or_else(|| {
            only(&arrays, |dataset| {
                read_string(dataset, "axes").is_some_and(|axes| axes.contains('H'))
            })
        })
        .or_else(|| only(&arrays, is_counts))
        .or_else(|| only(&arrays, |dataset| is_counts(dataset) && long_axes(dataset) >= 3))
        .ok_or_else(|| undecided(file, "the histograms", &arrays))?;
    if arrays.len() > 1 {
        notes.push(format!(
            "The histograms are taken from {}; --dataset picks another.",
            chosen.name()
        ));
    }
    Ok(chosen)
}

/// The dataset called `irf` or `dnl`: that of `group`, or else that of the root.
pub(super) fn beside(file: &File, group: &str, role: &str) -> Option<Dataset> {
    let names = [role.to_owned(), role.to_uppercase()];
    let mut paths = [group, ""]
        .into_iter()
        .flat_map(|group| names.iter().map(move |name| format!("{group}/{name}")));
    paths.find_map(|path| file.dataset(&path).ok())
}

pub(super) fn curve(file: &File, role: &str) -> Option<Dataset> {
    beside(file, "", role).or_else(|| only(&arrays(file), |dataset| base_name(dataset) == role))
}

pub(super) fn labels(file: &File) -> Result<Dataset> {
    let arrays = arrays(file);
    only(&arrays, |_| true)
        .or_else(|| {
            only(&arrays, |dataset| {
                matches!(base_name(dataset).as_str(), "mask" | "masks" | "labels" | "roi")
            })
        })
        .ok_or_else(|| undecided(file, "the mask or labels", &arrays))
}
