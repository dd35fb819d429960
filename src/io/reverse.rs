//! `--reverse-time`: for electronics that time from the photon to the next pulse.

use std::ops::Range;

use super::source::{Curve, Layout, Source};
use crate::counts::{Counts, with_counts};
use crate::error::Result;

/// A source with the bins of each histogram in reverse order. It passes on neither IRF nor DNL.
pub(crate) struct Reversed(pub Box<dyn Source>);

fn reversed(mut counts: Counts, bins: usize) -> Counts {
    with_counts!(&mut counts, values => values.chunks_exact_mut(bins).for_each(<[_]>::reverse));
    counts
}

impl Source for Reversed {
    fn layout(&self) -> &Layout {
        self.0.layout()
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        Ok(reversed(self.0.read(pixels)?, self.layout().bins))
    }

    fn read_unchecked(&mut self, pixels: Range<usize>) -> Result<Counts> {
        Ok(reversed(self.0.read_unchecked(pixels)?, self.layout().bins))
    }
}

/// An IRF mirrored about the middle of the data's record, so that one which is cropped, or on other
/// bins, keeps its place relative to the data.
pub(crate) fn irf(mut irf: Curve, data: &Layout, bin_width_ns: Option<f64>) -> Curve {
    if let Some((width_ns, own_width_ns)) = bin_width_ns.zip(irf.bin_width_ns) {
        let origin_ns = data.start_ns.unwrap_or(0.0);
        let after_ns = data.bins as f64 * width_ns
            - irf.start_ns.map_or(0.0, |start| start - origin_ns)
            - irf.values.len() as f64 * own_width_ns;
        irf.start_ns = (after_ns != 0.0).then_some(origin_ns + after_ns);
    } else if irf.values.len() < data.bins {
        irf.values.resize(data.bins, 0.0);
    }
    irf.values.reverse();
    irf
}
