//! HDF5: the native layout, and what h5py, xarray and MATLAB write.

pub(crate) mod attributes;
mod deflated;
mod search;
mod store;

use std::io::Read;
use std::path::Path;

use hdf5::types::VarLenArray;
use hdf5::{Dataset, File, ObjectReference1, ReferencedObject};

use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store, StoredCurve};
use super::container::rules;
use super::limits::{self, volume};
use super::pulses::Pulses;
use super::source::{Curve, Layout, Selection, Source};
use super::units::{PixelSize, even_step, positive, unit_in_ns, unit_in_um};
use super::{axes, detectors, times};
use attributes::{read_number, read_string, read_strings};
use store::DatasetStore;
pub(crate) use store::hyperslab;

/// The innermost cause of a library error, without the stack of function names above it.
pub(crate) fn reason(error: &hdf5::Error) -> String {
    let text = match error {
        hdf5::Error::HDF5(stack) => {
            stack.clone().expand().ok().and_then(|frames| Some(frames.last()?.desc().to_owned()))
        }
        hdf5::Error::Internal(text) => Some(text.clone()),
    };
    let text = text.unwrap_or_else(|| "unknown error".to_owned());
    // Failed system calls come with a dump of descriptors and addresses around their message.
    match text.split_once("error message = '").and_then(|(_, rest)| rest.split_once('\'')) {
        Some((message, _)) => message.to_owned(),
        None => text.split_whitespace().collect::<Vec<_>>().join(" "),
    }
}

pub(crate) fn open_file(path: &Path) -> Result<File> {
    File::open(path).map_err(|error| {
        let reason = reason(&error);
        let message = if reason.contains("truncated") {
            "the HDF5 file is truncated; copy or export it again".to_owned()
        } else if reason.contains("temporarily unavailable")
            || reason.contains("already open for write")
        {
            "another program has the HDF5 file open for writing; close it there".to_owned()
        } else {
            format!("the HDF5 file cannot be opened, and may be truncated or corrupt: {reason}")
        };
        Error::file(path, message)
    })
}

/// The dataset that holds the file's own `irf` or `dnl`.
pub(super) fn curve_dataset(path: &Path, role: &str) -> Result<Option<String>> {
    Ok(search::curve(&open_file(path)?, role).map(|dataset| dataset.name()))
}

/// A mask or label image, and whether its axes are stored in reverse.
pub(super) fn open_labels(path: &Path, name: Option<&str>) -> Result<(Box<dyn Store>, bool)> {
    let file = open_file(path)?;
    let dataset = name.map_or_else(|| search::labels(&file), |name| search::named(&file, name))?;
    Ok((Box::new(DatasetStore::new(&dataset, 1)?), is_matlab(path, &dataset)))
}

pub(super) fn open(path: &Path, selection: &Selection) -> Result<ArraySource> {
    let file = open_file(path)?;
    let mut notes = Vec::new();
    let dataset = match &selection.dataset {
        Some(name) => search::named(&file, name)?,
        None => search::counts(&file, &mut notes)?,
    };
    let name = dataset.name();
    let mut store: Box<dyn Store> = Box::new(DatasetStore::new(&dataset, selection.threads)?);
    let mut shape = store.shape().to_vec();
    limits::check_array(&shape)?;
    if volume(&shape) == 1 {
        return Err(Error::Data(format!(
            "{name} is a single number, not a histogram; see --dataset PATH"
        )));
    }
    let group = name.rsplit_once('/').map_or("", |(group, _)| group);
    let [irf, dnl] = ["irf", "dnl"]
        .map(|role| search::beside(&file, group, role).filter(|curve| curve.name() != name));
    let matlab = is_matlab(path, &dataset);
    let mut scales = dimension_scales(&file, &dataset);

    let mut letters = stated_letters(&dataset, &scales, selection)?;
    let mut table = Layout::default();
    if letters.iter().all(Option::is_none) && times::split_table(&mut store, &mut table)? {
        (shape, letters, scales) = (store.shape().to_vec(), vec![Some('H')], vec![None]);
        notes.append(&mut table.notes);
    }
    if !letters.contains(&Some('H')) {
        let curve =
            dnl.as_ref().or(irf.as_ref()).filter(|curve| curve.attr("bin_width_ns").is_err());
        match curve.and_then(|curve| axes::as_long_as(volume(&curve.shape()), &shape, &letters)) {
            Some(axis) => letters[axis] = Some('H'),
            None => store = axes::find_histogram(store, &mut letters, None, &mut notes)?,
        }
    } else if matlab && selection.axes.is_some() {
        store = axes::check_matlab_order(store, &letters, &mut notes)?;
    }
    let arrangement = if matlab {
        axes::matlab_order(letters, &shape)?
    } else {
        Arrangement::in_stored_order(&axes::complete(&letters)?)
    };

    let time_axis = scales[arrangement.histogram].as_ref().and_then(time_axis);
    let time_axis = time_axis.or(table.start_ns.zip(table.bin_width_ns));
    let mut time = |attribute| {
        rules::positive_time(attribute, stated_number(&file, &dataset, attribute), &mut notes)
    };
    let mut bin_width_ns = time("bin_width_ns").or(time_axis.map(|(_, width)| width));
    let period_ns = time("period_ns");
    if matches!(name.as_str(), "/irf" | "/dnl") {
        let of_counts = || positive(read_number(&*file.dataset("counts").ok()?, "bin_width_ns")?);
        bin_width_ns = bin_width_ns.or_else(of_counts);
    }
    let side = |letter| {
        let &(_, axis) = arrangement.image.iter().find(|entry| entry.0 == letter)?;
        coordinate(scales[axis].as_ref()?, unit_in_um).map(|(_, step)| step)
    };
    let pixel_size = PixelSize::from_named(|name| stated_number(&file, &dataset, name))
        .or_else(|| PixelSize::new(side('X'), side('Y')));
    let mut layout = Layout {
        format: if matlab { "MATLAB v7.3" } else { "HDF5" }.to_owned(),
        bin_width_ns,
        period_ns,
        start_ns: read_number(&dataset, "start_ns")
            .filter(|start| start.is_finite())
            .or(time_axis.map(|(start, _)| start)),
        pixel_size,
        pulses: read_number(&dataset, Pulses::NAME).and_then(Pulses::each),
        dataset: Some(name.clone()),
        detectors: detectors::from_attribute(read_string(&dataset, detectors::ATTRIBUTE)),
        notes,
        ..Layout::default()
    };
    if layout.bin_width_ns.is_none()
        && let Some(vector) = search::times(&file, &name, shape[arrangement.histogram])
    {
        match (coordinate(&vector, unit_in_ns), stored_curve(&vector)) {
            (Some((start, width)), _) => {
                (layout.start_ns, layout.bin_width_ns) = (Some(start), Some(width));
            }
            (None, Ok(curve)) => times::set_from(&vector.name(), &curve.values, &mut layout),
            (None, Err(_)) => {}
        }
    }
    let mut source = ArraySource::new(store, arrangement, selection.channel, layout)?;
    [source.irf, source.dnl] =
        [irf, dnl].map(|curve| curve.map(|curve| curve_of_channel(&curve, source.layout())));
    Ok(source)
}

fn is_matlab(path: &Path, dataset: &Dataset) -> bool {
    let mut head = [0; 6];
    dataset.attr("MATLAB_class").is_ok()
        || std::fs::File::open(path)
            .and_then(|mut file| file.read_exact(&mut head))
            .is_ok_and(|()| &head == b"MATLAB")
}

/// The letters that the user or the file gives, as far as they go.
fn stated_letters(
    dataset: &Dataset,
    scales: &[Option<Dataset>],
    selection: &Selection,
) -> Result<Vec<Option<char>>> {
    let shape = dataset.shape();
    let all = |letters: Vec<char>| letters.into_iter().map(Some).collect();
    if let Some(text) = &selection.axes {
        return axes::parse(text, "--axes", &shape).map(all);
    }
    let one_each = |names: &Vec<String>| names.len() == shape.len();
    if let Some(entries) = read_strings(dataset, "axes") {
        let text = entries.join(",");
        let words: Vec<_> = text
            .split([',', ' ', ':'])
            .filter(|word| !word.is_empty())
            .map(|word| Some(word.to_owned()))
            .collect();
        let letters = axes::from_names(&words);
        if letters.len() == shape.len() && letters.iter().all(Option::is_some) {
            return Ok(letters);
        }
        return axes::parse(&text, "the attribute axes =", &shape).map(all);
    }
    let labels = ["DIMENSION_LABELS", "dims", "_ARRAY_DIMENSIONS"]
        .iter()
        .find_map(|name| read_strings(dataset, name).filter(one_each));
    let name_of = |axis: usize| {
        let label =
            labels.as_ref().map(|labels| labels[axis].clone()).filter(|label| !label.is_empty());
        label.or_else(|| Some(scales[axis].as_ref()?.name().rsplit('/').next()?.to_owned()))
    };
    let mut letters = axes::from_names(&(0..shape.len()).map(name_of).collect::<Vec<_>>());
    // Whatever its name, an axis in steps of at most some nanoseconds is not a time lapse.
    let is_fast = |scale: &Option<Dataset>| {
        scale.as_ref().and_then(time_axis).is_some_and(|(_, width)| width < 100.0)
    };
    if let Some(axis) = scales.iter().position(is_fast).filter(|_| !letters.contains(&Some('H'))) {
        letters[axis] = Some('H');
    }
    Ok(letters)
}

/// The coordinate dataset attached to each axis.
pub(crate) fn dimension_scales(file: &File, dataset: &Dataset) -> Vec<Option<Dataset>> {
    let lists = dataset
        .attr("DIMENSION_LIST")
        .and_then(|list| list.read_raw::<VarLenArray<ObjectReference1>>())
        .unwrap_or_default();
    let scale = |axis: usize| match file.dereference(lists.get(axis)?.first()?) {
        Ok(ReferencedObject::Dataset(scale)) => Some(scale),
        _ => None,
    };
    (0..dataset.ndim()).map(scale).collect()
}

fn time_axis(scale: &Dataset) -> Option<(f64, f64)> {
    coordinate(scale, unit_in_ns)
}

/// The start and the step of an even coordinate that states a unit known to `size_of_unit`.
fn coordinate(scale: &Dataset, size_of_unit: fn(&str) -> Option<f64>) -> Option<(f64, f64)> {
    let unit = size_of_unit(&read_string(scale, "units").or_else(|| read_string(scale, "unit"))?)?;
    let times = stored_curve(scale).ok()?.values;
    Some((times[0] * unit, positive(even_step(&times)? * unit)?))
}

/// An attribute of the dataset or of a group above it, or a variable beside it, as MATLAB saves numbers.
fn stated_number(file: &File, dataset: &Dataset, name: &str) -> Option<f64> {
    let path = dataset.name();
    let in_group = |(end, _): (usize, &str)| {
        let group = file.group(&path[..=end]).ok()?;
        read_number(&group, name).or_else(|| attributes::number(&*group.dataset(name).ok()?))
    };
    read_number(dataset, name).or_else(|| path.rmatch_indices('/').find_map(in_group))
}

fn stored_curve(dataset: &Dataset) -> StoredCurve {
    curve_of_channel(dataset, &Layout::default())
}

fn curve_of_channel(dataset: &Dataset, layout: &Layout) -> StoredCurve {
    let name = dataset.name();
    let values = rules::curve(&name, &dataset.shape(), layout, |region| {
        DatasetStore::new(dataset, 1)?.read(region)
    })?;
    let bin_width_ns = read_number(dataset, "bin_width_ns");
    if let Some(width) = bin_width_ns.filter(|&width| positive(width).is_none()) {
        return Err(format!("the bin_width_ns of {name} is {width}; it must be positive"));
    }
    let start_ns = read_number(dataset, "start_ns").filter(|start| start.is_finite());
    Ok(Curve { values, bin_width_ns, start_ns, notes: Vec::new() })
}
