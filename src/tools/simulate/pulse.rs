//! The simulated instrument's response: when it excites a photon, and the IRF that it records.

use clap::Args;
use rand::{Rng, RngExt};
use rand_distr::weighted::WeightedAliasIndex;
use rand_distr::{Distribution, Exp1, Poisson, StandardNormal};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::model::{Response, TimeBase, irf};
use crate::settings::Interpolation;
use crate::settings::values::{self, Time};

/// The continuous pulse is tabulated in this many parts of a bin.
const PARTS: usize = 16;
/// The tail is tabulated for this many of its time constants, which leaves 10⁻⁷ of it.
const TAIL_LENGTHS: f64 = 16.0;
const MAX_PHOTONS: f64 = 1e12;

#[derive(Args, Clone, Debug, PartialEq, Serialize)]
pub(crate) struct PulseFlags {
    /// The width of the Gaussian pulse; the default has a standard deviation of 0.08 ns
    #[arg(long, value_name = "TIME", default_value = "0.1884", value_parser = values::positive_time, allow_hyphen_values = true)]
    irf_fwhm: Time,
    /// The centre of that Gaussian in the stored IRF
    #[arg(long, value_name = "TIME", default_value = "1", allow_hyphen_values = true)]
    irf_center: Time,
    /// How much later than the stored IRF the photons come
    #[arg(long, value_name = "TIME", default_value = "0", allow_hyphen_values = true)]
    irf_shift: Time,
    /// How much later the last plane's photons come than the first's
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    irf_drift: Option<Time>,
    /// How much later the last column's photons come than the first's
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    irf_tilt: Option<Time>,
    /// How much later the photons come in the corners than in the centre, by the square of the distance
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    irf_bowl: Option<Time>,
    /// Skew the pulse by an exponential delay of this mean
    #[arg(long, value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    irf_tail: Option<Time>,
    /// The share of the photons in a copy of the pulse that comes a tenth of a period later
    #[arg(long, value_name = "F", default_value = "0", value_parser = values::not_negative, allow_hyphen_values = true)]
    irf_afterpulse: f64,
    /// Store the IRF as this many photons, with Poisson noise [default: exact, summing to 1]
    #[arg(long, value_name = "N", value_parser = values::not_negative, allow_hyphen_values = true)]
    irf_photons: Option<f64>,
    /// Dark counts in each bin of the stored IRF
    #[arg(long, value_name = "COUNTS", requires = "irf_photons", value_parser = values::not_negative, allow_hyphen_values = true)]
    irf_background: Option<f64>,
    /// `smooth` is an instrument's continuous pulse; `steps` is constant within each stored bin
    #[arg(long, value_enum, default_value = "smooth")]
    irf_interpolation: Interpolation,
}

/// Times are in bins.
enum Excitation {
    Continuous { centre: f64, sd: f64, tail: f64, afterpulse: f64, delay: f64 },
    Steps { first: usize, bins: WeightedAliasIndex<f64> },
}

pub(super) struct Pulse {
    excitation: Excitation,
    shift_bins: f64,
    /// The drift, the tilt and the bowl, in bins.
    movement: [f64; 3],
    /// With the shift, as a fit should have it.
    pub response: Response,
    /// Without the shift, on the record's bins.
    pub stored: Vec<f64>,
}

/// `values` convolved with an exponential of the mean `tail`, each bin taken as constant.
fn with_tail(mut values: Vec<f64>, tail: f64) -> Vec<f64> {
    values.resize(values.len() + (TAIL_LENGTHS * tail) as usize + 1, 0.0);
    // The shares that leave a bin, of the photons that are excited in it and of those that enter it.
    let (leaving, passing) = (-(-1.0 / tail).exp_m1() * tail, (-1.0 / tail).exp());
    let mut entering = 0.0;
    for value in &mut values {
        let onward = *value * leaving + entering * passing;
        (*value, entering) = ((*value + entering - onward).max(0.0), onward);
    }
    values
}

impl Pulse {
    pub(super) fn new(flags: &PulseFlags, time: &TimeBase, rng: &mut impl Rng) -> Result<Self> {
        let (width_ns, refuse) = (time.bin_width_ns, |message: &str| Error::Usage(message.into()));
        let [fwhm_ns, centre_ns, shift_ns, tail_ns] = [
            flags.irf_fwhm,
            flags.irf_center,
            flags.irf_shift,
            flags.irf_tail.unwrap_or(Time::Ns(0.0)),
        ]
        .map(|time| time.ns(width_ns));
        let record_ns = time.bins as f64 * width_ns;
        if record_ns > 100.0 * time.period_ns
            || fwhm_ns.max(tail_ns) > record_ns
            || !(0.0..record_ns).contains(&centre_ns)
        {
            return Err(refuse(
                "the IRF must lie within the record, and the record within 100 periods; check --irf-center, --irf-fwhm, --irf-tail and --bin-width",
            ));
        }
        let (afterpulse, dark) = (flags.irf_afterpulse, flags.irf_background.unwrap_or(0.0));
        if afterpulse >= 1.0 || flags.irf_photons.unwrap_or(0.0).max(dark) > MAX_PHOTONS {
            return Err(refuse(&format!(
                "--irf-afterpulse is a share below 1, and --irf-photons and --irf-background go up to {MAX_PHOTONS}"
            )));
        }

        let part_ns = width_ns / PARTS as f64;
        let (mut values, start_ns) = irf::gaussian(fwhm_ns, centre_ns, part_ns);
        if tail_ns > 0.0 {
            values = with_tail(values, tail_ns / part_ns);
        }
        let delay = (time.period_ns.min(10.0 * record_ns) / 10.0 / part_ns).round() as usize;
        if afterpulse > 0.0 {
            let copy = values.clone();
            values.resize(copy.len() + delay, 0.0);
            let share = afterpulse / (1.0 - afterpulse);
            values[delay..].iter_mut().zip(copy).for_each(|(value, main)| *value += share * main);
        }
        let continuous = Response::new(&values, PARTS, start_ns);
        let mut stored = irf::on_record(time, &continuous);

        let (excitation, response) = match flags.irf_interpolation {
            Interpolation::Smooth => {
                let excitation = Excitation::Continuous {
                    centre: centre_ns / width_ns,
                    sd: fwhm_ns / irf::FWHM_PER_SD / width_ns,
                    tail: tail_ns / width_ns,
                    afterpulse,
                    delay: delay as f64 / PARTS as f64,
                };
                (excitation, continuous)
            }
            Interpolation::Steps => {
                let kept = irf::one_period(&stored, time.period_ns / width_ns);
                let (first, weights) = (kept.start, &stored[kept]);
                let bins = WeightedAliasIndex::new(weights.to_vec())
                    .map_err(|error| refuse(&format!("--irf-fwhm: {error}")))?;
                (
                    Excitation::Steps { first, bins },
                    Response::new(weights, 1, first as f64 * width_ns),
                )
            }
        };
        if let Some(photons) = flags.irf_photons {
            for value in &mut stored {
                *value =
                    Poisson::new(photons * *value + dark).map_or(0.0, |counts| counts.sample(rng));
            }
        }
        let (shift_bins, response) = (shift_ns / width_ns, response.shifted(shift_ns));
        let movement = [flags.irf_drift, flags.irf_tilt, flags.irf_bowl]
            .map(|time| time.map_or(0.0, |time| time.ns(width_ns) / width_ns));
        if movement.iter().any(|bins| bins.abs() * width_ns > record_ns / 4.0) {
            return Err(refuse(
                "--irf-drift, --irf-tilt and --irf-bowl go up to a quarter of the record; a bare time is in ns",
            ));
        }
        Ok(Self { excitation, shift_bins, movement, response, stored })
    }

    /// How many bins later a pixel's photons come than those in the middle of the image's planes, columns and rows.
    pub(super) fn delay(&self, shape: &[usize], pixel: usize) -> f64 {
        let mut lengths = shape.iter().rev().copied();
        let (width, height) = (lengths.next().unwrap_or(1), lengths.next().unwrap_or(1));
        let from_middle = |index: usize, length: usize| {
            if length > 1 { index as f64 / (length - 1) as f64 - 0.5 } else { 0.0 }
        };
        let (x, y) =
            (from_middle(pixel % width, width), from_middle(pixel / width % height, height));
        let [drift, tilt, bowl] = self.movement;
        drift * from_middle(pixel / (width * height), lengths.product())
            + tilt * x
            + bowl * 2.0 * (x * x + y * y)
    }

    /// The time of an excitation, in bins.
    pub(super) fn draw(&self, rng: &mut impl Rng) -> f64 {
        let unshifted = match self.excitation {
            Excitation::Steps { first, ref bins } => {
                (first + bins.sample(rng)) as f64 + rng.random::<f64>()
            }
            Excitation::Continuous { centre, sd, tail, afterpulse, delay } => {
                let mut time = centre + sd * rng.sample::<f64, _>(StandardNormal);
                if tail > 0.0 {
                    time += tail * rng.sample::<f64, _>(Exp1);
                }
                if afterpulse > 0.0 && rng.random_bool(afterpulse) { time + delay } else { time }
            }
        };
        unshifted + self.shift_bins
    }
}
