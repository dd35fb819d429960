//! `--rebin-time`: sums neighbouring bins as they are read.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::census::Census;
use super::source::{Curve, Layout, Source};
use super::values::{concat, narrow, total};
use crate::parallel::lock;

pub(crate) struct Rebinned {
    inner: Box<dyn Source>,
    factor: usize,
    layout: Layout,
    /// Of the counts that have been read, before they were summed.
    pub census: Arc<Mutex<Census>>,
}

impl Rebinned {
    pub(crate) fn new(inner: Box<dyn Source>, factor: usize) -> Result<Self> {
        let mut layout = inner.layout().clone();
        if factor == 0 || factor > layout.bins {
            return Err(Error::Data(format!(
                "--rebin-time {factor} must be between 1 and the number of bins, {}",
                layout.bins
            )));
        }
        let dropped = layout.bins % factor;
        if dropped > 0 {
            layout.notes.push(format!(
                "The last {dropped} of {} bins do not fill a group of {factor} and are dropped.",
                layout.bins
            ));
        }
        layout.bins /= factor;
        for width in
            layout.channel_bin_widths_ns.iter_mut().chain([&mut layout.bin_width_ns]).flatten()
        {
            *width *= factor as f64;
        }
        Ok(Self { inner, factor, layout, census: Arc::default() })
    }

    /// Reads a little at a time, since the fine bins of `pixels` may be far larger than their sums.
    fn sum(
        &mut self,
        pixels: Range<usize>,
        read: fn(&mut dyn Source, Range<usize>) -> Result<Counts>,
    ) -> Result<Counts> {
        let (fine, bins, factor) = (self.inner.layout().bins, self.layout.bins, self.factor);
        let step = ((1 << 20) / fine).max(1);
        concat(pixels.clone().step_by(step).map(|start| {
            let part = start..pixels.end.min(start + step);
            let sums = match self.sum_photons(part.clone()) {
                Some(sums) => sums,
                None => {
                    let counts = read(self.inner.as_mut(), part)?;
                    lock(&self.census).add(Census::of(&counts, 0..counts.len()));
                    with_counts!(counts, values => {
                        let mut sums = Vec::with_capacity(values.len() / fine * bins);
                        for histogram in values.chunks_exact(fine) {
                            sums.extend(histogram.chunks_exact(factor).map(total));
                        }
                        sums
                    })
                }
            };
            Ok(narrow(&sums, |sum| sum))
        }))
    }

    fn sum_photons(&self, pixels: Range<usize>) -> Option<Vec<f64>> {
        self.inner.photon_bins(pixels.start)?;
        let mut sums = vec![0.0; pixels.len() * self.layout.bins];
        for (pixel, histogram) in pixels.zip(sums.chunks_exact_mut(self.layout.bins)) {
            for &bin in self.inner.photon_bins(pixel)? {
                if let Some(sum) = histogram.get_mut(usize::from(bin) / self.factor) {
                    *sum += 1.0;
                }
            }
        }
        Some(sums)
    }

    /// Relative widths on the fine bins, such as those of `--dnl`, as widths of the summed bins.
    pub(crate) fn rebin_dnl(mut dnl: Curve, factor: usize) -> Curve {
        dnl.values =
            dnl.values.chunks_exact(factor).map(|group| total(group) / factor as f64).collect();
        dnl.bin_width_ns = dnl.bin_width_ns.map(|width| width * factor as f64);
        dnl
    }
}

impl Source for Rebinned {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        self.sum(pixels, |source, part| source.read(part))
    }

    fn read_unchecked(&mut self, pixels: Range<usize>) -> Result<Counts> {
        self.sum(pixels, |source, part| source.read_unchecked(part))
    }

    /// The response keeps its fine bins if their width is known, and is summed like the counts if not.
    fn irf(&mut self) -> Result<Option<Curve>> {
        Ok(self.inner.irf()?.map(|mut irf| {
            irf.bin_width_ns = irf.bin_width_ns.or(self.inner.layout().bin_width_ns);
            if irf.bin_width_ns.is_none() {
                irf.values = irf.values.chunks(self.factor).map(total).collect();
            }
            irf
        }))
    }

    fn dnl(&mut self) -> Result<Option<Curve>> {
        Ok(self.inner.dnl()?.map(|dnl| Self::rebin_dnl(dnl, self.factor)))
    }
}
