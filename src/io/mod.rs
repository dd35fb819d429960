//! Files: one reader per format behind one trait, and the writers.

mod array;
mod axes;
pub(crate) mod curve;
pub(crate) mod describe;
pub(crate) mod format;
pub(crate) mod hdf5;
mod limits;
pub(crate) mod memory;
pub(crate) mod native;
pub(crate) mod output;
pub(crate) mod rebin;
pub(crate) mod source;
mod totals;
mod units;
mod values;

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::counts::Counts;
use crate::error::{Error, Result};

pub(crate) use curve::{CurveChannel, CurveRole, read_curve, split_spec};
pub(crate) use describe::describe;
use format::Format;
use source::{Curve, Layout, Selection, Source};

/// Opens a file of histograms in any readable format, which is told by its content.
pub(crate) fn open(path: &Path, selection: &Selection) -> Result<Box<dyn Source>> {
    let reader = open_reader(path, selection).map_err(|error| error.about(path))?;
    Ok(Box::new(Checked {
        reader,
        path: path.to_owned(),
    }))
}

fn open_reader(path: &Path, selection: &Selection) -> Result<Box<dyn Source>> {
    Ok(match Format::of(path)? {
        Format::Hdf5 => Box::new(hdf5::open(path, selection)?),
        _ => return Err(Error::Data("this format is not read".into())),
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
        self.reader
            .read_unchecked(pixels)
            .map_err(|error| error.about(&self.path))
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
