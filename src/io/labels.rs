//! `--mask` and `--labels`.

use std::io::BufReader;
use std::path::Path;

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::array::{Store, reverse_axes};
use super::container::{mat, npz};
use super::curve::split_spec;
use super::format::{Format, open_file};
use super::input::Input;
use super::limits::check_held;
use super::values::{Number, to_f64};
use super::{hdf5, npy, tiff};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LabelImage {
    pub shape: Vec<usize>,
    /// Row-major. 0 is outside, and so is NaN, which ImageJ uses for the background.
    pub values: Vec<i64>,
    /// Some values were not whole and were rounded away from zero: a fine mask, but no labels.
    pub rounded: bool,
}

/// Reads `FILE[:/dataset]`.
pub(crate) fn read_labels(spec: &str) -> Result<LabelImage> {
    let (path, dataset) = split_spec(spec);
    read(&path, dataset.as_deref()).map_err(|error| match error {
        Error::Data(message) => {
            Error::file(&path, message.replace("--dataset PATH", "FILE:/dataset"))
        }
        other => other,
    })
}

fn read(path: &Path, dataset: Option<&str>) -> Result<LabelImage> {
    let input = || Input::new(open_file(path)?);
    match (Format::of(path)?, dataset) {
        (Format::Hdf5, _) => {
            let (mut store, reversed) = hdf5::open_labels(path, dataset)?;
            from_store(store.as_mut(), reversed)
        }
        (Format::Mat, _) => from_store(&mut mat::read(&input()?)?.labels(dataset)?, true),
        (Format::Npz, _) => from_store(&mut npz::read(&input()?)?.labels(dataset)?, false),
        (Format::Tiff, _) => {
            let mut store = tiff::open_labels(&input()?, dataset)?;
            let image = from_store(&mut store, false)?;
            Ok(if store.is_colour() { from_colours(image) } else { image })
        }
        (_, Some(name)) => Err(super::no_datasets(name)),
        (Format::Npy, _) => from_store(&mut npy::store(input()?)?, false),
        (Format::Png, _) => read_png(path),
        _ => Err(Error::Data(
            "a mask or label image must be TIFF, PNG, .npy, .npz, HDF5 or a MAT-file".into(),
        )),
    }
}

/// `reversed` says that the axes are stored in reverse, as MATLAB's are.
fn from_store(store: &mut dyn Store, reversed: bool) -> Result<LabelImage> {
    let mut shape = store.shape().to_vec();
    check_held("the image", &shape)?;
    let mut counts = store.read(&shape.iter().map(|&length| 0..length).collect::<Vec<_>>())?;
    if reversed {
        counts = reverse_axes(&counts, &shape);
        shape.reverse();
    }
    Ok(from_numbers(shape, &counts))
}

pub(crate) fn from_numbers(shape: Vec<usize>, counts: &Counts) -> LabelImage {
    let numbers = to_f64(counts);
    let rounded = numbers.iter().any(|value| value.fract().abs() > 0.0);
    let values =
        numbers.into_iter().map(|value| value.abs().ceil().copysign(value) as i64).collect();
    LabelImage { shape, values, rounded }
}

/// Folds the last axis (grey and alpha, RGB, or RGBA) into one label for each colour.
/// Black and fully transparent pixels are outside.
fn from_colours(mut image: LabelImage) -> LabelImage {
    let samples = image.shape.pop().unwrap_or(1);
    let colours = if samples < 3 { 1 } else { 3 };
    let pixels = || {
        image
            .values
            .chunks_exact(samples)
            .map(|pixel| (&pixel[..colours], pixel.get(colours) != Some(&0)))
    };
    let is_grey =
        pixels().all(|(colour, opaque)| !opaque || colour.iter().all(|&part| part == colour[0]));
    // Black drawn on a transparent sheet leaves the alpha as the only mark.
    let only_alpha = pixels().all(|(colour, _)| colour.iter().all(|&part| part == 0))
        && pixels().any(|(_, opaque)| !opaque);
    let base = if image.values.iter().all(|&part| part < 256) { 1 << 8 } else { 1 << 16 };
    let label = |(colour, opaque): (&[i64], bool)| match opaque {
        false => 0,
        true if only_alpha => 1,
        true if is_grey => colour[0],
        true => {
            colour.iter().fold(0_i64, |label, &part| label.wrapping_mul(base).wrapping_add(part))
        }
    };
    let values = pixels().map(label).collect();
    LabelImage { values, ..image }
}

/// A palette's indices are the labels; its colours are only how they are shown.
fn read_png(path: &Path) -> Result<LabelImage> {
    let fail = |error| Error::Data(format!("the PNG file is truncated or corrupt: {error}"));
    let mut reader =
        png::Decoder::new(BufReader::new(open_file(path)?)).read_info().map_err(fail)?;
    let info = reader.info();
    let (height, width) = (info.height as usize, info.width as usize);
    let (samples, bits) = (info.color_type.samples(), info.bit_depth as usize);
    check_held("the image", &[height, width, samples])?;
    let row_bytes = (width * samples * bits).div_ceil(8);
    let mut bytes = vec![0; height * row_bytes];
    reader.next_frame(&mut bytes).map_err(fail)?;
    if bits < 8 {
        let unpack = |row: &[u8], bit: usize| (row[bit / 8] << (bit % 8)) >> (8 - bits);
        bytes = bytes
            .chunks_exact(row_bytes)
            .flat_map(|row| (0..width).map(move |at| unpack(row, at * bits)))
            .collect();
    }
    let counts = if bits == 16 { Number::U16 } else { Number::U8 }.decode(bytes, true);
    Ok(match samples {
        1 => from_numbers(vec![height, width], &counts),
        _ => from_colours(from_numbers(vec![height, width, samples], &counts)),
    })
}
