//! Histograms that are in memory already.

use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::limits::volume;
use super::source::{Curve, Layout, Source};
use super::values::{check_counts, map_counts};

pub(crate) struct InMemory {
    layout: Layout,
    counts: Counts,
    pub irf: Option<Curve>,
    pub dnl: Option<Curve>,
}

impl InMemory {
    /// `counts` holds the histograms of `layout` in row-major order. They are checked when read.
    pub(crate) fn new(counts: Counts, layout: Layout) -> Result<Self> {
        let expected = volume(&layout.shape).saturating_mul(layout.bins as u64);
        if expected == 0 || counts.len() as u64 != expected {
            return Err(Error::Data(format!(
                "{} counts do not make histograms of {} bins in the shape {:?}",
                counts.len(),
                layout.bins,
                layout.shape
            )));
        }
        Ok(Self { layout, counts, irf: None, dnl: None })
    }
}

impl Source for InMemory {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let counts = self.read_unchecked(pixels.clone())?;
        check_counts(&counts, &self.layout, pixels.start)?;
        Ok(counts)
    }

    fn read_unchecked(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let range = pixels.start * self.layout.bins..pixels.end * self.layout.bins;
        Ok(map_counts!(&self.counts, values => values[range].to_vec()))
    }

    fn irf(&mut self) -> Result<Option<Curve>> {
        Ok(self.irf.clone())
    }

    fn dnl(&mut self) -> Result<Option<Curve>> {
        Ok(self.dnl.clone())
    }
}
