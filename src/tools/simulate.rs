//! Stacks with a known truth, drawn photon by photon so that they owe nothing to the templates.

mod pulse;

use std::str::FromStr;

use clap::{Args, ValueEnum};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, Exp1, Poisson};
use rayon::prelude::*;
use serde::Serialize;

use self::pulse::{Pulse, PulseFlags};
use crate::Progress;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::CurveRole;
use crate::io::hdf5::attributes::write_string;
use crate::io::native::{CountType, NativeWriter};
use crate::io::output::PendingFile;
use crate::io::source::{Curve, Layout};
use crate::model::{Instrument, Parameters, Point, Prior, Quantity, Span, TimeBase};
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
    /// Even brightness; every pixel is an independent draw from the prior. Ignores --f-short
    Prior,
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
    pub pulse: PulseFlags,
    /// The same seed gives the same file
    #[arg(long, value_name = "N", default_value = "0")]
    pub seed: u64,
    /// Store the counts with gzip
    #[arg(long)]
    pub compress: bool,
}

impl SimulationFlags {
    pub(crate) fn parse(args: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        crate::settings::parse(args.into_iter().map(Into::into))
    }
}

pub(crate) struct Simulation {
    flags: SimulationFlags,
    pub layout: Layout,
    /// With the shift, as a fit should have it.
    pub instrument: Instrument,
    pub prior: Prior,
    pulse: Pulse,
}

fn random(seed: u64, stream: u64) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(stream);
    rng
}

impl Simulation {
    pub(crate) fn new(flags: &SimulationFlags) -> Result<Self> {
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
        let prior = match flags.tau {
            Some(tau) => Some(Prior::one(tau.ns(bin_width_ns), background)),
            None => Prior::two(
                flags.tau_short.ns(bin_width_ns),
                flags.tau_long.ns(bin_width_ns),
                background,
            ),
        };
        let prior =
            prior.ok_or_else(|| refuse("--tau-short must be below --tau-long; swap them"))?;
        if prior.has_short()
            && flags.pattern != Pattern::Prior
            && flags.f_short.span().high + background.high > 1.0
        {
            return Err(refuse(
                "--f-short and --f-background add up to more than 1; lower one of them",
            ));
        }
        let response = pulse.response.clone();
        let instrument = Instrument::new(time, response, 0..time.bins, &vec![1.0; time.bins]);
        if [prior.short().low, prior.long().high]
            .iter()
            .any(|&tau| instrument.decay(tau).seen < 1e-3)
        {
            return Err(refuse(
                "hardly a photon would fall in the record; check --irf-shift, --bin-width and the lifetimes",
            ));
        }
        Ok(Self {
            layout: Layout {
                axes: "TZYX"[4 - flags.shape.0.len()..].into(),
                shape: flags.shape.0.clone(),
                bins: time.bins,
                bin_width_ns: Some(bin_width_ns),
                period_ns: Some(time.period_ns),
                ..Layout::default()
            },
            flags: flags.clone(),
            instrument,
            prior,
            pulse,
        })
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
        }
        let (prior, long) = (&self.prior, self.prior.long());
        let f_short = if prior.has_short() { self.flags.f_short.span().at(shares[0]) } else { 0.0 };
        let (f_background, tau_short_ns) =
            (prior.f_background.at(shares[3]), prior.short().at(shares[1]));
        let tau_long_ns = Span::new(long.low.max(tau_short_ns), long.high)
            .at(shares[if prior.has_short() { 2 } else { 0 }]);
        let truth = if prior.has_short() {
            Parameters {
                fractions: [f_short, 1.0 - f_short - f_background, f_background, 0.0, 0.0],
                tau_ns: [tau_short_ns, tau_long_ns, 0.0],
            }
        } else {
            Parameters {
                fractions: [1.0 - f_background, f_background, 0.0, 0.0, 0.0],
                tau_ns: [tau_long_ns, 0.0, 0.0],
            }
        };
        (truth, brightness)
    }

    fn draw(&self, pixel: usize, histogram: &mut [u32]) {
        let (time, (truth, brightness)) = (&self.instrument.time, self.truth(pixel));
        let mut rng = rand::rngs::Xoshiro256PlusPlus::from_rng(&mut random(
            self.flags.seed,
            2 * pixel as u64,
        ));
        let photons = Poisson::new(self.flags.photons * brightness)
            .map_or(0.0, |counts| counts.sample(&mut rng));
        // In bins. A record longer than the period holds a photon in any one of the periods that it spans.
        let period = time.period_ns / time.bin_width_ns;
        let periods = (time.bins as f64 / period - 1e-9).ceil() as u32;
        for _ in 0..photons as u64 {
            let kind: f64 = rng.random();
            if kind >= 1.0 - truth.fractions[self.prior.background()] {
                histogram[rng.random_range(0..time.bins)] += 1;
                continue;
            }
            let tau = truth.tau_ns
                [if kind < truth.fractions[0] { 0 } else { self.prior.decays() - 1 }]
                / time.bin_width_ns;
            // The fractions are those of the record, so a photon that misses it is drawn again.
            loop {
                let excited = self.pulse.draw(&mut rng);
                let mut arrival = excited + tau * rng.sample::<f64, _>(Exp1);
                if !(0.0..period).contains(&arrival) {
                    arrival = arrival.rem_euclid(period);
                }
                if periods > 1 {
                    arrival += period * f64::from(rng.random_range(0..periods));
                }
                if let Some(count) = histogram.get_mut(arrival as usize) {
                    *count += 1;
                    break;
                }
            }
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
        if self.flags.photons <= 60_000.0 { CountType::U16 } else { CountType::U32 }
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
