//! Pile-up in an input: each pixel's rate, and the live shares of sums of pixels.
//!
//! The pixels of a sum differ in rate, so its live shares do not follow from its histogram. But a pixel's counts over
//! its live shares estimate its **light**, the photons that reached the detector, without bias, and light adds up.
//! The live share of the sum is its counts over its light. The fit still sees the counts.

use std::ops::Range;

use super::input::{Arrays, Input, Recording};
use super::survey::Survey;
use super::{Calibration, Setup};
use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};
use crate::io::binning::Binned;
use crate::io::memory::InMemory;
use crate::io::pulses::Pulses;
use crate::io::source::{Layout, Source};
use crate::io::values::{to_f64, total};
use crate::model::{Instrument, Load, PileUp, TimeBase};
use crate::notes::{Notes, rounded};
use crate::posterior::Exposure;
use crate::settings::pile_up::PileUpFlags;
use crate::settings::values::{Period, Time};
use crate::settings::{DataFlags, Flags};

/// Terms are rounded to multiples of 2⁻²⁰. Their sums are then exact up to 10¹⁰, and so the same in any order.
const QUANTA: f64 = (1 << 20) as f64;

fn quantised(value: f64) -> f64 {
    (value * QUANTA + 0.5).floor() / QUANTA
}

fn widen(count: impl Into<f64>) -> f64 {
    count.into()
}

/// What is known of an input's count rates.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timing {
    /// From `--pulses` or the file. `None` under `--photons-per-pulse`.
    pub pulses: Option<Pulses>,
    /// If the flags ask for it.
    pub pile_up: Option<PileUp>,
}

/// The sums over some pixels that pile-up needs. They are empty unless the pulses are known.
#[derive(Clone, Debug, Default)]
pub(crate) struct Light {
    /// `Σ N·(N − 1)/P`. Over `Σ N` it is the rate that a photon meets on average, without the part that is its own.
    pub pairs: f64,
    /// In each bin. Only under pile-up.
    pub bins: Vec<f64>,
}

impl Light {
    pub(crate) fn add(&mut self, other: &Self) {
        self.pairs += other.pairs;
        self.bins.resize(self.bins.len().max(other.bins.len()), 0.0);
        self.bins.iter_mut().zip(&other.bins).for_each(|(sum, light)| *sum += light);
    }

    /// The live shares of the sum, which has these counts. An empty bin takes that of the last one that is not.
    fn live(&self, counts: &[f64]) -> Vec<f64> {
        let share = |bin: usize| {
            self.bins.get(bin).filter(|&&light| light > 0.0).map(|light| counts[bin] / light)
        };
        let mut last = (0..counts.len()).find_map(share).unwrap_or(1.0);
        let carried = |bin| {
            last = share(bin).unwrap_or(last);
            last
        };
        (0..counts.len()).map(carried).collect()
    }
}

impl Timing {
    pub(super) fn new(recording: &Recording, time: &TimeBase, flags: &Flags) -> Result<Self> {
        let own = &flags.detector;
        let pulses =
            own.pulses.and_then(Pulses::each).or_else(|| recording.layout().pulses.clone());
        let pulses = pulses.filter(|_| own.photons_per_pulse.is_none());
        if !flags.pile_up && !own.are_given() {
            return Ok(Self { pulses, pile_up: None });
        }
        let load = own
            .photons_per_pulse
            .map(Load::Rate)
            .or(pulses.as_ref().map(|pulses| Load::Pulses(pulses.mean())));
        let load = load.ok_or_else(|| {
            Error::Data(
                "pile-up needs the count rate, and the file does not state the laser pulses of a pixel; \
                 give --pulses N, or --photons-per-pulse X"
                    .into(),
            )
        })?;
        let pile_up = own.detector(load, time, time.bin_width_ns / recording.rebin as f64)?;
        Ok(Self { pulses, pile_up: Some(pile_up) })
    }

    /// Of some of a tile's consecutive histograms, whose first is the input's pixel `first`. It refuses a pixel with more
    /// photons than the detector can record.
    pub(super) fn light(
        &self,
        counts: &Counts,
        layout: &Layout,
        first: usize,
        histograms: Range<usize>,
    ) -> Result<Light> {
        let (Some(all), bins) = (&self.pulses, layout.bins) else { return Ok(Light::default()) };
        let mut light =
            Light { pairs: 0.0, bins: vec![0.0; if self.pile_up.is_some() { bins } else { 0 }] };
        for index in histograms {
            let (pulses, range) = (all.at(first + index), index * bins..(index + 1) * bins);
            let photons = with_counts!(counts, values => total(&values[range.clone()]));
            if photons == 0.0 {
                continue;
            }
            light.pairs += quantised(photons * (photons - 1.0).max(0.0) / pulses.max(1.0));
            let Some(pile_up) = self.pile_up else { continue };
            // A pixel's first photon needs no time to recover before it.
            if photons > pulses * pile_up.highest_rate() + 1.0 {
                return Err(Error::Data(format!(
                    "the pixel at {:?} has {photons} photons in {pulses:.0} pulses, and pile-up allows for at most {} \
                     a pulse; check --pulses, which counts those of all frames, and --dead-time",
                    layout.position(first + index),
                    rounded(pile_up.highest_rate(), 3)
                )));
            }
            with_counts!(counts, values => {
                let live = pile_up.under(Load::Pulses(pulses)).live(&values[range.clone()]).0;
                for ((sum, &count), live) in light.bins.iter_mut().zip(&values[range]).zip(live) {
                    let count = widen(count);
                    if count > 0.0 {
                        *sum += quantised(count / live);
                    }
                }
            });
        }
        Ok(light)
    }

    /// The live shares of a sum of pixels, if there is pile-up.
    fn live(&self, counts: &[f64], light: &Light) -> Option<Vec<f64>> {
        self.pile_up.map(|pile_up| match self.pulses {
            Some(_) => light.live(counts),
            None => pile_up.live(counts).0,
        })
    }

    /// Of a survey's regions.
    pub(crate) fn of_regions(&self, survey: &Survey) -> Exposure {
        if self.pile_up.is_none() || self.pulses.is_none() {
            return Exposure::default();
        }
        let regions = survey.regions.chunks(survey.pooled.len()).zip(&survey.region_light);
        Exposure::of_live(regions.flat_map(|(counts, light)| light.live(counts)).collect())
    }
}

impl Survey {
    /// The photons a pulse that a photon meets on average. It is 0 unless the pulses are known.
    pub(super) fn rate(&self) -> f64 {
        self.light.pairs / self.pooled.iter().sum::<f64>().max(1.0)
    }
}

impl Input {
    /// Of the pixels as they are fitted, after `--bin` with this radius.
    ///
    /// A square's rate is the mean of its pixels' rates, each weighted by its light. That needs a pass over the input.
    pub(crate) fn exposure(
        &mut self,
        radius: usize,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Exposure> {
        let (Some(pulses), Some(pile_up)) = (&self.timing.pulses, self.timing.pile_up) else {
            return Ok(Exposure::default());
        };
        let layout = self.recording.layout().clone();
        if radius == 0 {
            return Ok(Exposure::of_pulses(
                (0..layout.pixels()).map(|pixel| pulses.at(pixel) as f32).collect(),
            ));
        }
        // For each pixel: its photons, its light, and its light times its rate.
        let mut terms = Vec::with_capacity(3 * layout.pixels());
        for batch in layout.batches() {
            go_on()?;
            let counts = self.recording.source.read(batch.clone())?;
            let photons = with_counts!(&counts, values => Vec::from_iter(values.chunks(layout.bins).map(total)));
            for (pixel, photons) in batch.zip(photons) {
                let rate = (photons - 1.0).max(0.0) / (pulses.at(pixel) - 1.0).max(1.0);
                let light = photons / (1.0 - rate * pile_up.duty()).max(0.01);
                terms.extend([photons, quantised(light), quantised(light * rate)]);
            }
        }
        let mut terms = InMemory::new(Counts::F64(terms), Layout { bins: 3, ..layout.clone() })?;
        let (mut sums, mut pulses) =
            (Binned::new(&mut terms, self.mask.as_ref(), radius)?, Vec::new());
        for batch in layout.batches() {
            let sums = to_f64(&sums.read(batch)?);
            pulses
                .extend(sums.chunks(3).map(|sums| (sums[0] * sums[1] / sums[2].max(1e-12)) as f32));
        }
        Ok(Exposure::of_pulses(pulses))
    }
}

impl Setup {
    /// The same for a histogram with these live shares.
    pub(super) fn with_live(&self, live: &[f64]) -> Self {
        let efficiency = self.efficiency.iter().zip(live).map(|(e, live)| e * live).collect();
        Self { efficiency, ..self.clone() }
    }

    /// The pooled decay is fitted with its live shares as its efficiency. The pixels then get their own.
    pub(crate) fn calibrate(
        &self,
        input: &Input,
        flags: &Flags,
        survey: &Survey,
        notes: &mut Notes,
    ) -> Result<Calibration> {
        let timing = &input.timing;
        let Some((mut pile_up, live)) =
            timing.pile_up.zip(timing.live(&survey.pooled, &survey.light))
        else {
            return self.calibrate_pooled(input, flags, survey, notes);
        };
        if let Load::Pulses(pulses) = &mut pile_up.load {
            notes.choose(format!(
                "Pile-up: a pixel has {pulses:.0} pulses, and a photon meets a rate of {} a pulse on average.",
                rounded(survey.rate(), 3)
            ));
            // For whoever fits binned pixels without their exposure.
            *pulses *= (2.0 * flags.bin.unwrap_or(0) as f64 + 1.0).powi(2);
        }
        let mut calibration =
            self.with_live(&live).calibrate_pooled(input, flags, survey, notes)?;
        let Instrument { time, irf, window, controls, .. } = calibration.pooled_instrument.clone();
        calibration.model.instrument = Instrument {
            controls,
            pile_up: Some(pile_up),
            ..Instrument::new(time, irf, window, &self.efficiency)
        };
        calibration.resolved.pile_up = true;
        Ok(calibration)
    }
}

/// The live shares of the donor-only measurement, whose counts are `donor`, if the data have pile-up.
pub(super) fn of_donor(
    input: &Input,
    donor: &[f64],
    flags: &Flags,
    notes: &mut Notes,
) -> Option<Vec<f64>> {
    let pile_up = input.timing.pile_up?;
    if input.timing.pulses.is_none() {
        return Some(pile_up.live(donor).0);
    }
    let surveyed = |spec: &String| {
        let (path, dataset) = crate::io::split_spec(spec);
        let data = DataFlags {
            dataset,
            axes: None,
            irf: None,
            irf_channel: None,
            dnl: None,
            bin_width: input.recording.stored_bin_width_ns.map(Time::Ns),
            period: Some(Period(Time::Ns(input.time.period_ns))),
            ..flags.data.clone()
        };
        // No IRF is needed for a survey, but an input must have one.
        let own = Flags {
            data,
            pile_up: true,
            detector: flags.detector.clone(),
            irf_fwhm: Some(Time::Bins(1.0)),
            ..Flags::default()
        };
        let stated =
            Flags { detector: PileUpFlags { pulses: None, ..own.detector.clone() }, ..own.clone() };
        let open = |flags: &Flags| Input::open(&path, flags, Arrays::default());
        // The file's own pulses come before those that were given for the data.
        let mut control = open(&stated).or_else(|_| open(&own)).ok()?;
        let survey = Survey::of(&mut control, 1, None, &|_, _| Ok(())).ok()?;
        // It may have taken another channel, or a few more bins.
        let is_same = survey.pooled.iter().zip(donor).all(|(own, counts)| own == counts);
        is_same.then(|| survey.light.live(donor))
    };
    let live = flags.components.donor.as_ref().and_then(surveyed);
    if live.is_none() {
        notes.warn(
            "The donor's count rate is not known, so its decay is taken to be free of pile-up. If it is not, \
             give it as an image whose file states its timing, or that has the pulses of --pulses.",
        );
    }
    live
}
