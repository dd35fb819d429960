//! Files: one reader per format behind one trait, and the writers.

pub(crate) mod array;
pub(crate) mod axes;
pub(crate) mod binning;
pub(crate) mod census;
mod channels;
pub(crate) mod curve;
pub(crate) mod describe;
pub(crate) mod detectors;
pub(crate) mod digest;
pub(crate) mod format;
pub(crate) mod hdf5;
mod input;
pub(crate) mod labels;
mod limits;
pub(crate) mod memory;
pub(crate) mod native;
mod npy;
pub(crate) mod output;
mod plain;
mod ptu;
pub(crate) mod rebin;
pub(crate) mod result;
pub(crate) mod reverse;
mod sdt;
pub(crate) mod selection;
pub(crate) mod source;
#[cfg(test)]
mod tests;
mod text;
mod tiff;
pub(crate) mod tiles;
mod totals;
pub(crate) mod units;
pub(crate) mod values;

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::counts::Counts;
use crate::error::{Error, Result};

pub(crate) use curve::{CurveChannel, CurveRole, read_curve, split_spec};
pub(crate) use describe::describe;
use format::Format;
use input::Input;
pub(crate) use labels::read_labels;
use source::{Curve, Layout, Selection, Source};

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
    if let Some(name) = selection.dataset.as_ref().filter(|_| format != Format::Hdf5) {
        return Err(Error::Data(format!("this is not an HDF5 file, so it has no dataset {name}")));
    }
    if selection.axes.is_some() && matches!(format, Format::Sdt | Format::Ptu | Format::Text) {
        return Err(Error::Data("this format fixes its own axes; leave out --axes".into()));
    }
    let input = || Input::new(format::open_file(path)?);
    Ok(match format {
        Format::Hdf5 => Box::new(hdf5::open(path, selection)?),
        Format::Sdt => Box::new(sdt::open(input()?, selection.channel)?),
        Format::Ptu => ptu::open(input()?, selection)?,
        Format::Tiff => Box::new(tiff::open(input()?, selection)?),
        Format::Npy => Box::new(npy::open(path, input()?, selection)?),
        Format::Text => Box::new(text::open(&input()?, selection.channel)?),
        Format::Png => {
            return Err(Error::Data(
                "a PNG image holds no histograms; it can serve as --mask or --labels".into(),
            ));
        }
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
