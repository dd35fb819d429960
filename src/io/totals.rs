//! One pass over a source, for its sums and its range of values.

use crate::counts::with_counts;
use crate::error::Result;

use super::array::strides;
use super::source::Source;

/// What one index of the `C` axis holds, or all of a source that has none.
#[derive(Clone, Debug)]
pub(crate) struct ChannelTotals {
    pub decay: Vec<f64>,
    /// The first of the brightest pixels, and its photons.
    pub brightest: (usize, f64),
}

impl ChannelTotals {
    pub(crate) fn photons(&self) -> f64 {
        self.decay.iter().sum()
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    pub channels: Vec<ChannelTotals>,
    /// No value is larger in magnitude.
    pub bound: f64,
    pub fractional: bool,
    pub negative: u64,
    /// These are left out of every sum.
    pub not_finite: u64,
}

impl Totals {
    pub(crate) fn of(source: &mut dyn Source) -> Result<Self> {
        let layout = source.layout().clone();
        let axis = layout.axes.find('C');
        let (channels, stride) =
            axis.map_or((1, 1), |axis| (layout.shape[axis], strides(&layout.shape)[axis]));
        super::limits::check_held("the table of channels and bins", &[channels, layout.bins])?;
        let empty =
            ChannelTotals { decay: vec![0.0; layout.bins], brightest: (0, f64::NEG_INFINITY) };
        let mut totals = Self { channels: vec![empty; channels], ..Self::default() };
        let channel_of = |pixel: usize| pixel / stride % channels;
        if source.photon_bins(0).is_some() {
            for pixel in 0..layout.pixels() {
                totals.add_photons(
                    channel_of(pixel),
                    pixel,
                    source.photon_bins(pixel).unwrap_or_default(),
                );
            }
            return Ok(totals);
        }
        for batch in layout.batches() {
            let counts = source.read_unchecked(batch.clone())?;
            with_counts!(counts, values => {
                for (pixel, histogram) in batch.zip(values.chunks_exact(layout.bins)) {
                    totals.add_histogram(channel_of(pixel), pixel, histogram);
                }
            });
        }
        Ok(totals)
    }

    fn add_photons(&mut self, channel: usize, pixel: usize, bins: &[u16]) {
        for &bin in bins {
            self.channels[channel].decay[usize::from(bin)] += 1.0;
        }
        self.bound = self.bound.max(bins.len() as f64);
        self.rank(channel, pixel, bins.len() as f64);
    }

    fn add_histogram<T: Copy + Into<f64>>(
        &mut self,
        channel: usize,
        pixel: usize,
        histogram: &[T],
    ) {
        let mut photons = 0.0;
        for (sum, &value) in self.channels[channel].decay.iter_mut().zip(histogram) {
            let value: f64 = value.into();
            if !value.is_finite() {
                self.not_finite += 1;
            } else if value != 0.0 {
                *sum += value;
                photons += value;
                self.bound = self.bound.max(value.abs());
                self.negative += u64::from(value < 0.0);
                self.fractional |= value as i64 as f64 != value;
            }
        }
        self.rank(channel, pixel, photons);
    }

    fn rank(&mut self, channel: usize, pixel: usize, photons: f64) {
        let brightest = &mut self.channels[channel].brightest;
        if photons > brightest.1 {
            *brightest = (pixel, photons);
        }
    }
}

/// The index of the first of the largest values.
pub(crate) fn first_maximum(values: impl IntoIterator<Item = f64>) -> usize {
    let better = |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 { next } else { best };
    values.into_iter().enumerate().fold((0, f64::NEG_INFINITY), better).0
}
