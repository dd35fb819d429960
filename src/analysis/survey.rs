//! The first pass over an input: it checks every count, and pools the unbinned photons.

use std::ops::AddAssign;

use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;

use super::Progress;
use super::input::Input;
use super::selection::is_inside;
use crate::counts::Counts;
use crate::error::{Error, Result};

/// Regions times bins.
const MAX_REGION_VALUES: usize = 1 << 27;

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// The sum of the histograms inside the mask.
    pub pooled: Vec<f64>,
    /// How many histograms the input has.
    pub pixels: usize,
    pub labels: Vec<i64>,
    /// For each label, the sum of its histograms inside the mask, and their number.
    pub regions: Vec<f64>,
    pub region_pixels: Vec<i64>,
}

/// Adds up consecutive histograms, in a type `S` that holds the sum of 65536 of them.
#[simd]
fn pool<L: Simd, T: Copy, S: Copy + Default + AddAssign + From<T> + Into<f64>>(
    _: L,
    histograms: &[T],
    bins: usize,
) -> Vec<f64> {
    let mut total = vec![0.0; bins];
    for histograms in histograms.chunks(bins << 16) {
        let mut sums = vec![S::default(); bins];
        for histogram in histograms.chunks_exact(bins) {
            sums.iter_mut().zip(histogram).for_each(|(sum, &count)| *sum += count.into());
        }
        total.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum.into());
    }
    total
}

impl Survey {
    pub(crate) fn of(input: &mut Input, progress: Progress<'_>) -> Result<Self> {
        let layout = input.recording.layout().clone();
        let bins = layout.bins;
        let labels = input.labels.as_ref().map(|map| map.labels()).unwrap_or_default();
        if labels.len() * bins > MAX_REGION_VALUES {
            let message = format!(
                "{} labels of {bins} bins are too many; use --rebin-time, or --mask for a mask",
                labels.len()
            );
            return Err(Error::file(&input.name, message));
        }
        let mut survey = Self {
            pooled: vec![0.0; bins],
            pixels: layout.pixels(),
            regions: vec![0.0; labels.len() * bins],
            region_pixels: vec![0; labels.len()],
            labels,
        };
        let label = |pixel| {
            is_inside(input.mask.as_ref(), pixel)
                .then(|| input.labels.as_ref().map_or(0, |map| map.at(pixel)))
        };
        for batch in layout.batches() {
            progress(0, layout.pixels())?;
            let counts = input.recording.source.read(batch.clone())?;
            let mut first = 0;
            for run in batch.map(label).collect::<Vec<_>>().chunk_by(|a, b| a == b) {
                let range = first * bins..(first + run.len()) * bins;
                first += run.len();
                let Some(label) = run[0] else { continue };
                let sums = dispatch!(Level::new(), simd => match &counts {
                    Counts::U8(values) => pool::<_, _, u32>(simd, &values[range], bins),
                    Counts::U16(values) => pool::<_, _, u32>(simd, &values[range], bins),
                    Counts::U32(values) => pool::<_, _, f64>(simd, &values[range], bins),
                    Counts::F64(values) => pool::<_, _, f64>(simd, &values[range], bins),
                });
                let add = |total: &mut [f64]| {
                    total.iter_mut().zip(&sums).for_each(|(total, sum)| *total += sum)
                };
                add(&mut survey.pooled);
                if let Ok(region) = survey.labels.binary_search(&label) {
                    add(&mut survey.regions[region * bins..]);
                    survey.region_pixels[region] += run.len() as i64;
                }
            }
        }
        Ok(survey)
    }
}
