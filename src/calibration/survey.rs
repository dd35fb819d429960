//! The first pass over an input: it checks every count, and pools the unbinned photons.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Range};
use std::sync::Mutex;

use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;

use super::input::Input;
use super::parts::{Moments, Parts};
use super::pile_up::Light;
use crate::Progress;
use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};
use crate::io::census::Census;
use crate::io::digest::Digest;
use crate::io::selection::is_inside;
use crate::io::tiles::for_each_tile;
use crate::io::values::total;
use crate::parallel::lock;

/// Regions, or frames, times bins.
const MAX_REGION_VALUES: usize = 1 << 27;

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// The sum of the histograms inside the mask.
    pub pooled: Vec<f64>,
    /// How many histograms the input has.
    pub pixels: usize,
    /// The size of the widest type in which its counts came.
    pub count_bytes: usize,
    pub labels: Vec<i64>,
    /// For each label, the sum of its histograms inside the mask, and their number.
    pub regions: Vec<f64>,
    pub region_pixels: Vec<i64>,
    /// Of the pooled decay, and of each label.
    pub light: Light,
    pub region_light: Vec<Light>,
    pub parts: Parts,
    /// Of the counts as the file stores them.
    pub census: Census,
}

/// Adds up runs of consecutive histograms, in a type `S` that holds the sum of 65536 of them.
#[simd]
fn pool<L: Simd, T: Copy, S: Copy + Default + AddAssign + From<T> + Into<f64>>(
    _: L,
    histograms: &[T],
    runs: &[Range<usize>],
    bins: usize,
) -> Vec<f64> {
    let (mut total, mut sums, mut held) = (vec![0.0; bins], vec![S::default(); bins], 0);
    let mut carry = |sums: &mut [S]| {
        total.iter_mut().zip(sums).for_each(|(total, sum)| *total += std::mem::take(sum).into())
    };
    for run in runs {
        for histogram in histograms[run.start * bins..run.end * bins].chunks_exact(bins) {
            sums.iter_mut().zip(histogram).for_each(|(sum, &count)| *sum += count.into());
            held += 1;
            if held % (1 << 16) == 0 {
                carry(&mut sums);
            }
        }
    }
    carry(&mut sums);
    total
}

/// The pixels of a tile that have one label, and lie in one stretch of frames and one block.
#[derive(Default)]
struct Group {
    runs: Vec<Range<usize>>,
    decay: Vec<f64>,
    light: Light,
    /// Only if the IRF is followed.
    moments: Moments,
}

impl Survey {
    /// Whether the survey reads the bytes of a digest's file as they lie there, and so can feed it.
    pub(crate) fn feeds(input: &Input, digest: &Digest) -> bool {
        input.recording.source.plain().is_some_and(|plain| plain.path() == digest.path())
    }

    pub(crate) fn of(
        input: &mut Input,
        threads: usize,
        digest: Option<&mut Digest>,
        progress: Progress<'_>,
    ) -> Result<Self> {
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
        let division = &input.division;
        if division.stretches * bins > MAX_REGION_VALUES {
            let message = format!(
                "{} frames of {bins} bins are too many for --irf-shift frames; use --rebin-time",
                division.stretches
            );
            return Err(Error::file(&input.name, message));
        }
        let mut survey = Self {
            pooled: vec![0.0; bins],
            pixels: layout.pixels(),
            count_bytes: 0,
            regions: vec![0.0; labels.len() * bins],
            region_pixels: vec![0; labels.len()],
            light: Light::default(),
            region_light: vec![Light::default(); labels.len()],
            labels,
            parts: Parts::default(),
            census: Census::default(),
        };
        let (plain, go_on) = (input.recording.source.plain(), || progress(0, layout.pixels()));
        let digest = digest.filter(|digest| Self::feeds(input, digest)).map(Mutex::new);
        let hashing = digest.zip(plain.as_ref());
        if let Some((digest, plain)) = &hashing {
            lock(digest).read_to(plain.offset_of(0), &go_on)?;
        }
        let (mask, labels) = (input.mask.as_ref(), input.labels.as_ref());
        let (timing, name) = (&input.timing, &input.name);
        let label = |pixel| is_inside(mask, pixel).then(|| labels.map_or(0, |map| map.at(pixel)));
        let pool_runs = |counts: &mut Counts, first: usize| {
            let count_bytes = counts.bytes().len() / counts.len();
            let pixels = first..first + counts.len() / bins;
            let key = |(pixel, place)| Some((label(pixel)?, division.parts_of(place)));
            let keys: Vec<_> = pixels.clone().zip(division.places(pixels)).map(key).collect();
            let (mut groups, mut end) = (BTreeMap::<_, Group>::new(), 0);
            for run in keys.chunk_by(|a, b| a == b) {
                end += run.len();
                run[0].iter().for_each(|&key| {
                    groups.entry(key).or_default().runs.push(end - run.len()..end)
                });
            }
            let (mut census, mut end) = (Census::default(), 0);
            for run in keys.chunk_by(|a, b| a.is_some() == b.is_some()) {
                end += run.len();
                if run[0].is_some() {
                    census.add(Census::of(counts, (end - run.len()) * bins..end * bins));
                }
            }
            for Group { runs, decay, moments, light } in groups.values_mut() {
                *decay = dispatch!(Level::new(), simd => match &*counts {
                    Counts::U8(values) => pool::<_, _, u32>(simd, values, runs, bins),
                    Counts::U16(values) => pool::<_, _, u32>(simd, values, runs, bins),
                    Counts::U32(values) => pool::<_, _, f64>(simd, values, runs, bins),
                    Counts::F64(values) => pool::<_, _, f64>(simd, values, runs, bins),
                });
                for run in runs.iter() {
                    let more = timing.light(counts, &layout, first, run.clone());
                    light.add(&more.map_err(|error| error.about(name))?);
                }
                for run in runs.iter().filter(|_| division.along.is_some()) {
                    for (pixel, place) in
                        run.clone().zip(division.places(first + run.start..first + run.end))
                    {
                        let photons = with_counts!(&*counts, values => total(&values[pixel * bins..][..bins]));
                        moments.add(Moments::at(place, photons));
                    }
                }
            }
            if let Some((digest, plain)) = &hashing {
                lock(digest).offer(plain.offset_of(first * bins), counts, &go_on)?;
            }
            Ok((groups, census, count_bytes))
        };
        let take = |(groups, census, count_bytes): (BTreeMap<_, Group>, _, _), _| {
            survey.census.add(census);
            survey.count_bytes = survey.count_bytes.max(count_bytes);
            for (key @ (label, _), Group { runs, decay: sums, moments, light }) in groups {
                survey.parts.add(division, key, &sums, moments);
                let add = |total: &mut [f64]| {
                    total.iter_mut().zip(&sums).for_each(|(total, sum)| *total += sum)
                };
                add(&mut survey.pooled);
                survey.light.add(&light);
                if let Ok(region) = survey.labels.binary_search(&label) {
                    add(&mut survey.regions[region * bins..]);
                    survey.region_pixels[region] +=
                        runs.iter().map(|run| run.len() as i64).sum::<i64>();
                    survey.region_light[region].add(&light);
                }
            }
            go_on()
        };
        // Plain counts are whole numbers, whose sums do not depend on the order.
        let threads = if plain.is_some() { threads } else { 1 };
        let source = input.recording.source.as_mut();
        for_each_tile(source, layout.batch_pixels(), threads, pool_runs, || Ok(take))?;
        if let Some(stored) = &input.recording.stored_census {
            survey.census = *lock(stored);
        }
        Ok(survey)
    }
}
