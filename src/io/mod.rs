//! Files: one reader per format behind one trait, and the writers.

pub(crate) mod array;
pub(crate) mod axes;
pub(crate) mod binning;
pub(crate) mod census;
mod channels;
mod container;
pub(crate) mod curve;
pub(crate) mod describe;
pub(crate) mod detectors;
pub(crate) mod digest;
mod flimlabs;
mod foreign;
pub(crate) mod format;
pub(crate) mod hdf5;
mod ics;
mod input;
pub(crate) mod labels;
pub(crate) mod limits;
pub(crate) mod memory;
pub(crate) mod native;
mod npy;
pub(crate) mod output;
mod plain;
mod ptu;
pub(crate) mod pulses;
mod raw;
pub(crate) mod rebin;
pub(crate) mod result;
pub(crate) mod reverse;
mod sdt;
pub(crate) mod selection;
pub(crate) mod source;
mod symphotime;
#[cfg(test)]
mod tests;
mod text;
mod tiff;
pub(crate) mod tiles;
mod times;
mod totals;
pub(crate) mod units;
pub(crate) mod values;

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::counts::Counts;
use crate::error::{Error, Result};

use container::{mat, npz};
pub(crate) use curve::{CurveChannel, CurveRole, read_curve, split_spec};
pub(crate) use describe::describe;
use format::Format;
use input::Input;
pub(crate) use labels::read_labels;
use source::{Curve, Layout, Selection, Source};
pub(crate) use text::decode::characters;

/// Opens a file of histograms in any readable format, which is told by its content.
pub(crate) fn open(path: &Path, selection: &Selection) -> Result<Box<dyn Source>> {
    let reader = open_reader(path, selection).map_err(|error| error.about(path))?;
    Ok(checked(reader, path))
}

/// `reader` with its counts checked, and with `path` named in its errors.
pub(crate) fn checked(reader: Box<dyn Source>, path: &Path) -> Box<dyn Source> {
    Box::new(Checked { reader, path: path.to_owned() })
}

fn open_reader(path: &Path, selection: &Selection) -> Result<Box<dyn Source>> {
    let format = Format::of(path)?;
    if let Some(name) = &selection.dataset
        && !matches!(format, Format::Hdf5 | Format::Mat | Format::Npz | Format::Tiff)
    {
        return Err(no_datasets(name));
    }
    let has_fixed_axes = matches!(
        format,
        Format::Sdt
            | Format::Ptu
            | Format::SymPhoTime
            | Format::FlimLabs
            | Format::TiffFolder
            | Format::Text
    );
    if has_fixed_axes {
        selection.refuse_axes()?;
    }
    if format != Format::Ptu {
        selection.lines.refuse()?;
    }
    let input = || Input::new(format::open_file(path)?);
    Ok(match format {
        Format::Hdf5 => Box::new(hdf5::open(path, selection)?),
        Format::Mat => Box::new(mat::read(&input()?)?.open(selection)?),
        Format::Npz => Box::new(npz::read(&input()?)?.open(selection)?),
        Format::Npy => Box::new(npy::open(path, input()?, selection)?),
        Format::Sdt => Box::new(sdt::open(input()?, selection.channel)?),
        Format::Ptu => ptu::open(input()?, selection)?,
        Format::SymPhoTime => Box::new(symphotime::open(input()?, selection.channel)?),
        Format::FlimLabs => Box::new(flimlabs::open(&input()?, selection.channel)?),
        Format::Ics => Box::new(open_ics(path, selection)?),
        Format::Tiff => tiff::open(input()?, selection)?,
        Format::TiffFolder => Box::new(tiff::folder::open(path, selection.channel)?),
        Format::Text => Box::new(text::open(&input()?, selection.channel)?),
        Format::Png => {
            return Err(Error::Data(
                "a PNG image holds no histograms; it can serve as --mask or --labels".into(),
            ));
        }
    })
}

fn no_datasets(name: &str) -> Error {
    Error::Data(format!(
        "this is not an HDF5 file, a MAT-file, .npz or TIFF, so it has no dataset {name}"
    ))
}

/// Either file of a pair may be named.
fn open_ics(path: &Path, selection: &Selection) -> Result<array::ArraySource> {
    let path = &ics::header_beside(path).unwrap_or_else(|| path.to_owned());
    let own = Input::new(format::open_file(path)?)?;
    let header = ics::Header::read(&own)?;
    let data = header.data_file(path).map(|file| match format::open_file(&file) {
        Ok(file) => Input::new(file),
        Err(error) => Err(Error::Data(format!(
            "the array of this ICS header belongs in {error}; put it beside the header"
        ))),
    });
    ics::open(&header, own, data.transpose()?, selection)
}

/// The dataset that holds the own `irf` or `dnl` of a file of named arrays.
fn curve_dataset(path: &Path, role: &str) -> Result<Option<String>> {
    let input = || Input::new(format::open_file(path)?);
    Ok(match Format::of(path)? {
        Format::Hdf5 => hdf5::curve_dataset(path, role)?,
        Format::Mat => mat::read(&input()?)?.curve_dataset(role),
        Format::Npz => npz::read(&input()?)?.curve_dataset(role),
        _ => None,
    })
}

/// Does for every reader what none of them need do: checks the counts, and names the file in errors.
struct Checked {
    reader: Box<dyn Source>,
    path: PathBuf,
}

impl Source for Checked {
    fn layout(&self) -> &Layout {
        self.reader.layout()
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let counts = self.read_unchecked(pixels.clone())?;
        values::check_counts(&counts, self.layout(), pixels.start)
            .map_err(|error| error.about(&self.path))?;
        Ok(counts)
    }

    fn read_unchecked(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let available = self.layout().pixels();
        if pixels.start > pixels.end || pixels.end > available {
            return Err(Error::file(
                &self.path,
                format!("pixels {pixels:?} are not among its {available}"),
            ));
        }
        self.reader.read_unchecked(pixels).map_err(|error| error.about(&self.path))
    }

    fn plain(&self) -> Option<plain::Plain> {
        self.reader.plain()
    }

    fn photon_bins(&self, pixel: usize) -> Option<&[u16]> {
        self.reader.photon_bins(pixel)
    }

    fn irf(&mut self) -> Result<Option<Curve>> {
        self.reader.irf().map_err(|error| error.about(&self.path))
    }

    fn dnl(&mut self) -> Result<Option<Curve>> {
        self.reader.dnl().map_err(|error| error.about(&self.path))
    }
}
