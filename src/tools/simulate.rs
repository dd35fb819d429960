//! Stacks with a known truth, drawn photon by photon so that they owe nothing to the templates.

mod detector;
mod light;
mod pulse;
mod sample;
mod scenes;

use std::str::FromStr;
use std::sync::OnceLock;

use clap::{Args, ValueEnum};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, Poisson};
use rayon::prelude::*;
use serde::Serialize;

use self::detector::Detector;
use self::light::Light;
use self::pulse::{Pulse, PulseFlags};
use self::sample::SampleFlags;
use crate::Progress;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::CurveRole;
use crate::io::hdf5::attributes::write_string;
use crate::io::native::{CountType, NativeWriter};
use crate::io::output::PendingFile;
use crate::io::pulses::Pulses;
use crate::io::source::{Curve, Layout};
use crate::model::{
    Component, Controls, Instrument, MAX_COMPONENTS, Model, Parameters, Point, Prior, Quantity,
    Span, TimeBase,
};
use crate::settings::components::{TOO_MANY, UNORDERED};
use crate::settings::pile_up::PileUpFlags;
use crate::settings::values::{self, Extent, Number, Period, Time};

const MAX_PIXELS: usize = 1 << 26;
const MAX_BINS: usize = 1 << 16;
const MAX_PHOTONS: f64 = 1e9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Pattern {
    /// Round cells on a dim ground, each with its own values from the ranges
    Cells,
    /// Even brightness; f_short runs through its range along X, and the rest along Y
    Gradient,
    /// Even brightness; every pixel is an independent draw from the prior. Ignores the fractions but --f-background
    Prior,
    /// Overlapping cells with nuclei, each with its own f_short (or tau) from the range. So in those that follow
    Nuclei,
    /// Even brightness; a smooth random field
    Smooth,
    /// Even brightness; spots of radius 2, high in the range, on a ground that is low in it
    Spots,
    /// Even brightness; every pixel has its own value
    Independent,
    /// One value, under a strongly textured brightness
    Texture,
}

impl Pattern {
    /// No pixel has more than so many times `--photons`.
    fn brightest(self) -> f64 {
        match self {
            Self::Nuclei => 1.3,
            Self::Texture => scenes::BRIGHTEST,
            _ => 1.0,
        }
    }
}

/// Up to four lengths, for T, Z, Y and X; none for a single histogram.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Shape(pub Vec<usize>);

impl FromStr for Shape {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let lengths: Vec<usize> = text
            .split(['x', ','])
            .map(|length| values::at_least_one(length.trim()))
            .collect::<std::result::Result<_, _>>()?;
        if lengths.len() > 4
            || lengths.iter().fold(1usize, |n, &length| n.saturating_mul(length)) > MAX_PIXELS
        {
            return Err(format!(
                "give up to four lengths, such as 64x64, for at most {MAX_PIXELS} pixels"
            ));
        }
        Ok(Self(if lengths == [1] { Vec::new() } else { lengths }))
    }
}

#[derive(Args, Clone, Debug, PartialEq, Serialize)]
pub(crate) struct SimulationFlags {
    /// [[[T x] Z x] Y x] X, or 1 for a single histogram
    #[arg(long, default_value = "64x64")]
    pub shape: Shape,
    /// Bins per histogram
    #[arg(long, default_value = "256", value_parser = values::at_least_one)]
    pub bins: usize,
    /// Mean photons in a pixel at full brightness
    #[arg(long, default_value = "1000", value_parser = values::not_negative, allow_hyphen_values = true)]
    pub photons: f64,
    /// How the truth varies across the image
    #[arg(long, value_enum, default_value = "cells")]
    pub pattern: Pattern,
    /// The laser's period or rate
    #[arg(long, value_name = "TIME", default_value = "12.5", allow_hyphen_values = true)]
    pub period: Period,
    /// [default: the period over the bins]
    #[arg(long, value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    pub bin_width: Option<Time>,
    /// The short lifetime
    #[arg(long, value_name = "TIME|A:B", default_value = "0.6", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau_short: Extent<Time>,
    /// The long lifetime
    #[arg(long, value_name = "TIME|A:B", default_value = "2.8", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau_long: Extent<Time>,
    /// One lifetime instead of two
    #[arg(long, value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true, conflicts_with_all = ["tau_short", "tau_long", "f_short"])]
    pub tau: Option<Extent<Time>>,
    /// The short lifetime's share of the photons
    #[arg(long, value_name = "F|A:B", default_value = "0.1:0.7", value_parser = values::fractions, allow_hyphen_values = true)]
    pub f_short: Extent<Number>,
    /// The background's share of the photons
    #[arg(long, value_name = "F|A:B", default_value = "0.02", value_parser = values::fractions, allow_hyphen_values = true)]
    pub f_background: Extent<Number>,
    #[command(flatten)]
    #[serde(flatten)]
    pub sample: SampleFlags,
    #[command(flatten)]
    #[serde(flatten)]
    pub pulse: PulseFlags,
    /// The same seed gives the same file
    #[arg(long, value_name = "N", default_value = "0")]
    pub seed: u64,
    /// Store the counts with gzip
    #[arg(long)]
    pub compress: bool,
    #[command(flatten)]
    #[serde(flatten)]
    pub detector: PileUpFlags,
}

impl SimulationFlags {
    pub(crate) fn parse(args: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        crate::settings::parse(args.into_iter().map(Into::into))
    }

    /// The range of the share of a prior's component `k`. The longest decay has none, as it takes what is left.
    fn share(&self, prior: &Prior, k: usize) -> Option<Span> {
        match prior.components()[k] {
            _ if k + 1 == prior.decays() => None,
            _ if k == 0 => Some(self.f_short.span()),
            Component::Flat => Some(prior.f_background),
            other => Some(self.sample.share(other)),
        }
    }
}

pub(crate) struct Simulation {
    flags: SimulationFlags,
    pub layout: Layout,
    /// With the shift, as a fit should have it.
    pub instrument: Instrument,
    pub prior: Prior,
    pulse: Pulse,
    /// `None` for one that misses no photon.
    detector: Option<Detector>,
    /// Draws a bin of the background decay.
    background_decay: Option<WeightedAliasIndex<f64>>,
    /// For each plane, once it is needed.
    scenes: Vec<OnceLock<Option<Vec<[f32; 2]>>>>,
}

fn random(seed: u64, stream: u64) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(stream);
    rng
}

impl Simulation {
    pub(crate) fn new(flags: &SimulationFlags) -> Result<Self> {
        Self::with_controls(flags, flags.sample.controls(flags.bins)?)
    }

    /// With these controls in place of those that the flags name.
    pub(crate) fn with_controls(flags: &SimulationFlags, controls: Controls) -> Result<Self> {
        let refuse = |message: &str| Error::Usage(message.into());
        let bin_width_ns = match (flags.bin_width, flags.period.0) {
            (Some(Time::Ns(width)), _) => width,
            (None, Time::Ns(period)) => period / flags.bins as f64,
            _ => return Err(refuse("give --bin-width in ps or ns")),
        };
        let time =
            TimeBase { bins: flags.bins, bin_width_ns, period_ns: flags.period.0.ns(bin_width_ns) };
        if !(4..=MAX_BINS).contains(&flags.bins) || flags.photons > MAX_PHOTONS {
            return Err(refuse(&format!(
                "--bins goes from 4 to {MAX_BINS}, and --photons up to {MAX_PHOTONS}"
            )));
        }
        // The pixels' streams count up from 0.
        let pulse = Pulse::new(&flags.pulse, &time, &mut random(flags.seed, u64::MAX))?;
        let background = flags.f_background.span();
        let ns = |extent: Extent<Time>| extent.ns(bin_width_ns);
        let long = controls
            .donor
            .as_ref()
            .map_or(ns(flags.tau_long), |donor| Span::fixed(donor.mean_ns()));
        let ranges = match flags.tau {
            Some(tau) => [Some(ns(tau)), None, None],
            None => [Some(ns(flags.tau_short)), flags.sample.tau_middle.map(ns), Some(long)],
        };
        let decays = ranges.into_iter().flatten().map(Component::Decay);
        let signal = Vec::from_iter(decays.chain(flags.sample.shapes(&controls)));
        let mut prior =
            Prior::new(&signal, background).ok_or_else(|| match flags.sample.tau_middle {
                _ if signal.len() >= MAX_COMPONENTS => refuse(TOO_MANY),
                Some(_) => refuse(UNORDERED),
                None => refuse("--tau-short must be below --tau-long; swap them"),
            })?;
        prior.has_donor = controls.donor.is_some();
        let most = |k| flags.share(&prior, k).map_or(0.0, |range| range.high);
        if flags.pattern != Pattern::Prior
            && (0..=prior.background()).map(most).sum::<f64>() > 1.0 + 1e-12
        {
            return Err(refuse(
                "--f-short, --f-background and any other fractions add up to more than 1; lower one of them",
            ));
        }
        let response = pulse.response.clone();
        let background_decay =
            controls.background_decay.clone().map(WeightedAliasIndex::new).transpose();
        let background_decay =
            background_decay.map_err(|error| refuse(&format!("--background-decay: {error}")))?;
        let instrument = Instrument {
            controls,
            ..Instrument::new(time, response, 0..time.bins, &vec![1.0; time.bins])
        };
        let is_missed = |component, tau_ns| instrument.template(component, tau_ns).seen < 1e-3;
        if [prior.short().low, prior.long().high]
            .iter()
            .any(|&tau| is_missed(prior.components()[0], tau))
            || (prior.shapes().contains(&Component::Scatter) && is_missed(Component::Scatter, 0.0))
        {
            return Err(refuse(
                "hardly a photon would fall in the record; check --irf-shift, --bin-width and the lifetimes",
            ));
        }
        let detector = Detector::new(&flags.detector, flags.photons, &time)?;
        let instrument = Instrument {
            pile_up: detector.as_ref().map(|detector| detector.pile_up),
            ..instrument
        };
        let mut simulation = Self {
            layout: Layout {
                pulses: detector.as_ref().and_then(|detector| Pulses::each(detector.pulses as f64)),
                axes: "TZYX"[4 - flags.shape.0.len()..].into(),
                shape: flags.shape.0.clone(),
                bins: time.bins,
                bin_width_ns: Some(bin_width_ns),
                period_ns: Some(time.period_ns),
                ..Layout::default()
            },
            scenes: vec![OnceLock::new(); flags.shape.0.iter().rev().skip(2).product()],
            flags: flags.clone(),
            instrument,
            prior,
            pulse,
            detector,
            background_decay,
        };
        let middle = simulation.truth(simulation.layout.pixels() / 2).0;
        if let Some(detector) = &mut simulation.detector {
            detector.make_up_for_losses(
                &Model { instrument: simulation.instrument.clone(), prior },
                &middle,
            );
        }
        Ok(simulation)
    }

    /// A pixel's parameters and its share of the full brightness.
    pub(crate) fn truth(&self, pixel: usize) -> (Parameters, f64) {
        let mut lengths = self.layout.shape.iter().rev().copied().chain([1, 1]);
        let (width, height) = (lengths.next().unwrap_or(1), lengths.next().unwrap_or(1));
        let along = |index: usize, length: usize| {
            if length > 1 { index as f64 / (length - 1) as f64 } else { 0.5 }
        };
        let (x, y) = (along(pixel % width, width), along(pixel / width % height, height));
        let (mut shares, mut brightness) = ([x, y, y, y], 1.0);
        match self.flags.pattern {
            Pattern::Gradient => {}
            Pattern::Prior => {
                let mut rng = random(self.flags.seed, 2 * pixel as u64 + 1);
                return (self.prior.sample(|| rng.random()), 1.0);
            }
            Pattern::Cells => {
                // One cell in each square of a 3 × 3 layout. Planes shift their values along the ranges.
                let (column, row) = ((3.0 * x).min(2.0).floor(), (3.0 * y).min(2.0).floor());
                let mut rng = random(self.flags.seed, 2 * (3.0 * row + column) as u64 + 1);
                let centre =
                    [column, row].map(|corner| corner + 0.5 + rng.random_range(-0.06..0.06));
                let distance =
                    (3.0 * x - centre[0]).hypot(3.0 * y - centre[1]) / rng.random_range(0.32..0.43);
                let drift = 0.17 * (pixel / (width * height)) as f64;
                let own =
                    [(3.0 * row + column + 0.5) / 9.0, rng.random(), rng.random(), rng.random()];
                shares = own.map(|share| (share + drift).fract());
                if distance > 1.0 {
                    (shares, brightness) = ([0.0, 0.5, 0.5, 1.0], 0.05);
                } else if self.layout.pixels() > 1 {
                    brightness = 1.0 - 0.6 * distance * distance;
                }
            }
            scene => {
                let plane = pixel / (width * height);
                let paint = || scenes::paint(scene, [height, width], self.flags.seed, plane);
                if let Some(pixels) = self.scenes[plane].get_or_init(paint) {
                    let [share, own] = pixels[pixel % (width * height)].map(f64::from);
                    (shares, brightness) = ([share, 0.5, 0.5, 0.5], own);
                }
            }
        }
        let (prior, last, mut truth) =
            (&self.prior, self.prior.decays() - 1, Parameters::default());
        let mut left = 1.0;
        for k in 0..=prior.background() {
            let Some(range) = self.flags.share(prior, k) else { continue };
            truth.fractions[k] = range.at(shares[if k == 0 { 0 } else { 3 }]);
            left -= truth.fractions[k];
        }
        truth.fractions[last] = left.max(0.0);
        // A single lifetime varies along Y too, by the low end of its range.
        let mut shorter = if last == 0 { prior.short().at(shares[1]) } else { 0.0 };
        for k in 0..=last {
            let along = if last == 0 { shares[0] } else { shares[1 + k.min(1)] };
            shorter =
                Span::new(prior.lifetime(k).low.max(shorter), prior.lifetime(k).high).at(along);
            truth.tau_ns[k] = shorter;
        }
        (truth, brightness)
    }

    fn draw(&self, pixel: usize, histogram: &mut [u32]) {
        let (truth, brightness) = self.truth(pixel);
        let mut rng = rand::rngs::Xoshiro256PlusPlus::from_rng(&mut random(
            self.flags.seed,
            2 * pixel as u64,
        ));
        let light = Light::new(self, &truth, self.pulse.delay(&self.layout.shape, pixel));
        if let Some(detector) = &self.detector {
            return detector.record(
                &light,
                &light.in_whole_period(&truth),
                brightness,
                &mut rng,
                histogram,
            );
        }
        let photons = Poisson::new(self.flags.photons * brightness)
            .map_or(0.0, |counts| counts.sample(&mut rng));
        for _ in 0..photons as u64 {
            histogram[light.bin(light.component(&truth.fractions, &mut rng), &mut rng)] += 1;
        }
    }

    pub(crate) fn counts(&self, pixels: std::ops::Range<usize>) -> Counts {
        let mut counts = vec![0; pixels.len() * self.layout.bins];
        let histograms = counts.par_chunks_mut(self.layout.bins).zip(pixels);
        histograms.for_each(|(histogram, pixel)| self.draw(pixel, histogram));
        match self.count_type() {
            CountType::U16 => Counts::U16(counts.into_iter().map(|count| count as u16).collect()),
            _ => Counts::U32(counts),
        }
    }

    /// A pixel's total, let alone one bin, is twenty standard deviations short of overflowing.
    fn count_type(&self) -> CountType {
        if self.flags.photons * self.flags.pattern.brightest() <= 60_000.0 {
            CountType::U16
        } else {
            CountType::U32
        }
    }

    /// The true value of every quantity in every pixel, constants included.
    pub(crate) fn truths(&self) -> Vec<(Quantity, Vec<f32>)> {
        let (prior, mut known) = (&self.prior, vec![(f64::NAN, 0.0); self.prior.decays()]);
        let quantities = Quantity::ALL.into_iter().filter(|quantity| quantity.exists(prior));
        let mut maps: Vec<_> = quantities.map(|quantity| (quantity, Vec::new())).collect();
        for pixel in 0..self.layout.pixels() {
            let truth = self.truth(pixel).0;
            for (known, tau) in
                known.iter_mut().zip(truth.tau_ns).filter(|(known, tau)| known.0 != *tau)
            {
                *known = (tau, self.instrument.decay(tau).amplitude(tau));
            }
            let point = Point::new(truth, &Vec::from_iter(known.iter().map(|known| known.1)));
            maps.iter_mut()
                .for_each(|(quantity, map)| map.push(quantity.value(prior, &point) as f32));
        }
        maps
    }

    /// Writes the native layout, with the truth under `/truth`.
    pub(crate) fn write(&self, output: PendingFile, progress: Progress<'_>) -> Result<()> {
        let mut writer =
            NativeWriter::create(output, &self.layout, self.count_type(), self.flags.compress)?;
        let pixels = self.layout.pixels();
        let step =
            ((1e8 / self.flags.photons.max(1.0)) as usize).clamp(2, (1 << 21) / self.layout.bins);
        for first in (0..pixels).step_by(step) {
            progress(first, pixels)?;
            writer.write(&self.counts(first..pixels.min(first + step)))?;
        }
        writer.write_curve(
            CurveRole::Irf,
            &Curve { values: self.pulse.stored.clone(), ..Curve::default() },
        )?;
        let write_truth = || {
            let group = writer.file().create_group("truth")?;
            write_string(&group, "settings", &serde_json::json!(self.flags).to_string())?;
            for (quantity, map) in self.truths() {
                let builder = group
                    .new_dataset::<f32>()
                    .obj_track_times(false)
                    .shape(self.layout.shape.clone());
                let dataset = builder.create(quantity.name())?;
                dataset.write_raw(&map)?;
                write_string(&dataset, "units", quantity.unit())?;
            }
            Ok(())
        };
        write_truth().map_err(|error| writer.error(&error))?;
        writer.finish()
    }
}
