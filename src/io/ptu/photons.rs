//! Photons sorted by pixel: two bytes each, however many bins there are.

use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::input::corrupt;
use crate::io::source::{Layout, Source};

pub(super) struct PhotonList {
    layout: Layout,
    /// The photons of pixel `p` are `bins[starts[p]..starts[p + 1]]`.
    starts: Vec<u32>,
    bins: Vec<u16>,
}

impl PhotonList {
    /// `replay` hands every photon's pixel and bin to its argument, and is run twice.
    pub(super) fn collect(
        layout: Layout,
        replay: impl Fn(&mut dyn FnMut(usize, u16)) -> Result<()>,
    ) -> Result<Self> {
        let mut starts = vec![0_u32; layout.pixels() + 1];
        replay(&mut |pixel, _| starts[pixel] = starts[pixel].saturating_add(1))?;
        let mut total = 0_u32;
        for start in &mut starts {
            total = total.checked_add(*start).ok_or_else(|| {
                Error::Data(format!(
                    "more than {} photons cannot be held; read one --channel at a time",
                    u32::MAX
                ))
            })?;
            *start = total;
        }
        // Each entry is now its pixel's end, and filling backwards turns it into the start.
        let mut bins = vec![0; total as usize];
        replay(&mut |pixel, bin| {
            if let Some(at) = starts[pixel].checked_sub(1) {
                starts[pixel] = at;
                bins[at as usize] = bin;
            }
        })?;
        if starts[0] != 0 || !starts.is_sorted() {
            return Err(corrupt("it changed while it was being read"));
        }
        Ok(Self { layout, starts, bins })
    }

    pub(super) fn layout_mut(&mut self) -> &mut Layout {
        &mut self.layout
    }

    pub(super) fn photons(&self) -> u64 {
        self.bins.len() as u64
    }

    fn of(&self, pixel: usize) -> &[u16] {
        &self.bins[self.starts[pixel] as usize..self.starts[pixel + 1] as usize]
    }

    fn histograms<T: Copy + From<u8> + std::ops::AddAssign>(&self, pixels: Range<usize>) -> Vec<T> {
        let mut counts = vec![T::from(0); pixels.len() * self.layout.bins];
        for (pixel, histogram) in pixels.zip(counts.chunks_exact_mut(self.layout.bins)) {
            for &bin in self.of(pixel) {
                histogram[usize::from(bin)] += T::from(1);
            }
        }
        counts
    }
}

impl Source for PhotonList {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        Ok(if pixels.clone().all(|pixel| self.of(pixel).len() <= u16::MAX.into()) {
            Counts::U16(self.histograms(pixels))
        } else {
            Counts::U32(self.histograms(pixels))
        })
    }

    fn photon_bins(&self, pixel: usize) -> Option<&[u16]> {
        Some(self.of(pixel))
    }
}
