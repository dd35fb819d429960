//! Every setting of a fit. The command line, configuration files, Rust and Python all fill this one type.

pub(crate) mod components;
pub(crate) mod config;
pub(crate) mod lines;
pub(crate) mod patterns;
pub(crate) mod pile_up;
pub(crate) mod shift;
pub(crate) mod values;

use std::fmt::Display;

use clap::{Args, Command, FromArgMatches, ValueEnum};
use serde::Serialize;
use serde_json::{Map, Value};

use self::components::ComponentFlags;
use self::lines::LineFlags;
use self::pile_up::PileUpFlags;
use self::shift::{Along, Numbers, Shift};
use self::values::{Auto, Extent, Grid, Number, Period, Time};
use crate::error::{Error, Result};
use crate::io::source::{Channel, Selection};
use crate::io::units::PixelSize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BackendChoice {
    /// A hardware GPU if there is one, else the CPU
    #[default]
    Auto,
    /// Any adapter, a software one included
    Gpu,
    /// Threads and SIMD
    Cpu,
    /// Plain f64 with no shortcuts: slow
    Reference,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MethodChoice {
    #[default]
    Grid,
    Mcmc,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PriorChoice {
    /// Flat over the ranges of the parameters
    #[default]
    Uniform,
    /// The parameters' distribution over each plane, learned from its pixels
    Image,
    /// That, and how alike neighbours are: for dim images
    Spatial,
}

/// How a measured IRF runs within each of its bins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Interpolation {
    /// A continuous pulse, of which each bin holds the integral
    Smooth,
    /// Constant within each bin
    Steps,
}

/// Which histograms to read, and their time base.
#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
#[command(next_help_heading = "Data")]
pub(crate) struct DataFlags {
    /// The dataset, variable or TIFF series that holds the histograms
    #[arg(long, value_name = "PATH")]
    pub dataset: Option<String>,
    /// One letter per stored axis: H (histogram), T, Z, C, Y, X
    #[arg(long, value_name = "YXH")]
    pub axes: Option<String>,
    /// Counted from 0 among the channels that hold data
    #[arg(long, value_name = "N")]
    pub channel: Option<usize>,
    /// Keep a PTU scan's frames as a T axis instead of summing them
    #[arg(long)]
    pub keep_frames: bool,
    #[command(flatten)]
    #[serde(flatten)]
    pub lines: LineFlags,
    /// The time axis runs backwards: reverse the data, the IRF and the DNL. Times in other flags count on the new axis
    #[arg(long)]
    pub reverse_time: bool,
    /// Sum every N histogram bins. `bin` in other flags still means the file's bins
    #[arg(long, value_name = "N", value_parser = values::at_least_one)]
    pub rebin_time: Option<usize>,
    /// The width of the file's bins, such as 48.8ps
    #[arg(long, value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    pub bin_width: Option<Time>,
    /// The laser's period or rate, such as 12.5 or 80MHz
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    pub period: Option<Period>,
    /// The distance between pixels in µm, such as 0.25 or 250nm [default: the file's]
    #[arg(long, value_name = "SIZE|X:Y", allow_hyphen_values = true)]
    pub pixel_size: Option<PixelSize>,
    /// The instrument response, or `estimate` for a Gaussian fitted to the data [default: /irf of the input]
    #[arg(long, value_name = "FILE[:/dataset]")]
    pub irf: Option<String>,
    /// The channel of the IRF file [default: that of the data's detector]
    #[arg(long, value_name = "N")]
    pub irf_channel: Option<usize>,
    /// The relative width of each bin [default: /dnl of the input]
    #[arg(long, value_name = "FILE[:/dataset]")]
    pub dnl: Option<String>,
}

impl DataFlags {
    /// `channel` applies unless `--channel` is given.
    pub(crate) fn selection(&self, channel: Channel) -> Selection {
        Selection {
            dataset: self.dataset.clone(),
            axes: self.axes.clone(),
            channel: self.channel.map_or(channel, Channel::Index),
            keep_frames: self.keep_frames,
            lines: self.lines.options(),
            threads: 1,
        }
    }

    pub(crate) fn estimates_irf(&self) -> bool {
        self.irf.as_deref() == Some("estimate")
    }
}

/// Where to compute.
#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
#[command(next_help_heading = "Hardware")]
pub(crate) struct HardwareFlags {
    /// [default: auto]
    #[arg(long, value_enum)]
    pub backend: Option<BackendChoice>,
    /// An adapter's number or part of its name, as `flimgrid devices` lists them
    #[arg(long, value_name = "N|NAME")]
    pub device: Option<String>,
    /// [default: one per core]
    #[arg(long, value_name = "N", value_parser = values::at_least_one)]
    pub threads: Option<usize>,
}

impl HardwareFlags {
    pub(crate) fn thread_count(&self) -> usize {
        self.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
    }
}

#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Flags {
    #[command(flatten)]
    #[serde(flatten)]
    pub data: DataFlags,

    /// Move the IRF later by this much; or find one shift, one for each frame, or a smooth map over the field [default: auto]
    #[arg(
        long,
        help_heading = "Instrument",
        value_name = "TIME|auto|frames|field",
        allow_hyphen_values = true
    )]
    pub irf_shift: Option<Shift>,
    /// The shifts of --irf-shift frames or field in ns, as an earlier fit found them [default: from the data]
    #[arg(long, help_heading = "Instrument", value_name = "A,B,...", allow_hyphen_values = true)]
    pub irf_shifts: Option<Numbers>,
    /// Counts per bin to take off the IRF; 0 takes it as stored [default: auto]
    #[arg(long, help_heading = "Instrument", value_name = "COUNTS|auto", value_parser = values::floor, allow_hyphen_values = true)]
    pub irf_background: Option<Auto<Number>>,
    /// The IRF's shape within its bins [default: smooth, or steps with --irf-background 0]
    #[arg(long, help_heading = "Instrument", value_enum)]
    pub irf_interpolation: Option<Interpolation>,
    /// Use a Gaussian IRF of this width
    #[arg(long, help_heading = "Instrument", value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    pub irf_fwhm: Option<Time>,
    /// The Gaussian IRF's centre, before any shift
    #[arg(long, help_heading = "Instrument", value_name = "TIME", allow_hyphen_values = true)]
    pub irf_center: Option<Time>,
    /// The IRF file is the decay of a reference dye with this lifetime
    #[arg(long, help_heading = "Instrument", value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    pub irf_lifetime: Option<Time>,
    /// The bins to fit [default: those that the instrument recorded]
    #[arg(long, help_heading = "Instrument", value_name = "A:B", value_parser = values::stretch, allow_hyphen_values = true)]
    pub window: Option<Extent<Time>>,
    /// Bins to ignore within the window; may be repeated
    #[arg(long, help_heading = "Instrument", value_name = "A:B", value_parser = values::stretch, allow_hyphen_values = true)]
    pub exclude: Vec<Extent<Time>>,

    /// A value fixes it, a range frees it in each pixel [default: from the pooled decay]
    #[arg(long, help_heading = "Model", value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau_short: Option<Extent<Time>>,
    /// As --tau-short
    #[arg(long, help_heading = "Model", value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau_long: Option<Extent<Time>>,
    /// Fit one lifetime instead of two
    #[arg(long, help_heading = "Model", value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau: Option<Extent<Time>>,
    /// The covariance in ns² of lifetimes given as values, for the regions' total intervals: its lower triangle, row by row
    #[arg(long, help_heading = "Model", value_name = "A,B,...", allow_hyphen_values = true)]
    pub tau_covariance: Option<Numbers>,
    /// The background's share of the photons [default: 0:1]
    #[arg(long, help_heading = "Model", value_name = "F|A:B", value_parser = values::fractions, allow_hyphen_values = true)]
    pub f_background: Option<Extent<Number>>,
    #[command(flatten)]
    #[serde(flatten)]
    pub components: ComponentFlags,

    /// Allow for photons that the detector misses while it is dead, at each pixel's own rate. The next three imply it
    #[arg(long, help_heading = "Pile-up")]
    pub pile_up: bool,
    #[command(flatten)]
    #[serde(flatten)]
    pub detector: PileUpFlags,

    /// The prior of a pixel; regions keep the uniform one [default: uniform]
    #[arg(long, help_heading = "Posterior", value_enum)]
    pub prior: Option<PriorChoice>,
    /// Evaluate every point of a uniform grid [default: an adaptive grid]
    #[arg(long, help_heading = "Posterior", value_name = "f_short=201,...")]
    pub grid: Option<Grid>,
    /// [default: grid]
    #[arg(long, help_heading = "Posterior", value_enum)]
    pub method: Option<MethodChoice>,
    /// Seeds --method mcmc [default: 0]
    #[arg(long, help_heading = "Posterior", value_name = "N")]
    pub seed: Option<u64>,
    /// The probability between `lower` and `upper` [default: 0.95]
    #[arg(long, help_heading = "Posterior", value_name = "P", value_parser = values::interval, allow_hyphen_values = true)]
    pub interval: Option<f64>,
    /// Store each quantity's marginal
    #[arg(long, help_heading = "Posterior")]
    pub marginals: bool,
    /// Store the marginals of pairs of parameters too; for small inputs
    #[arg(long, help_heading = "Posterior")]
    pub joint: bool,
    /// Store the log Bayes factor of two lifetimes against the long one alone
    #[arg(long, help_heading = "Posterior")]
    pub evidence: bool,
    /// Store each pixel's phasor, calibrated by the IRF
    #[arg(long, help_heading = "Posterior")]
    pub phasor: bool,

    /// Fit only where this image is not zero. {stem} in a file's name stands for the input's
    #[arg(long, help_heading = "Pixels", value_name = "FILE")]
    pub mask: Option<String>,
    /// Also fit the pooled photons of each label of this image
    #[arg(long, help_heading = "Pixels", value_name = "FILE")]
    pub labels: Option<String>,
    /// Leave out pixels with fewer photons, counted after --bin
    #[arg(long, help_heading = "Pixels", value_name = "N", value_parser = values::not_negative, allow_hyphen_values = true)]
    pub min_photons: Option<f64>,
    /// Sum a sliding square of 2R+1 pixels a side
    #[arg(long, help_heading = "Pixels", value_name = "R")]
    pub bin: Option<usize>,

    #[command(flatten)]
    #[serde(flatten)]
    pub hardware: HardwareFlags,
}

pub(crate) fn command<T: Args>() -> Command {
    T::augment_args(Command::new("flimgrid").no_binary_name(true).disable_help_flag(true))
}

/// Parses flags outside the command line. A complaint is the first paragraph of the parser's, on one line.
pub(crate) fn parse<T: Args + FromArgMatches>(args: impl IntoIterator<Item = String>) -> Result<T> {
    let matches = command::<T>().try_get_matches_from(args);
    matches.and_then(|matches| T::from_arg_matches(&matches)).map_err(|error| {
        let text = error.to_string();
        let lines: Vec<_> =
            text.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
        Error::Usage(lines.join(" ").trim_start_matches("error: ").to_owned())
    })
}

/// Parses flags by name. A pair of values is also a range, and hyphens serve for underscores.
pub(crate) fn parse_map<T: Args + FromArgMatches>(map: &Map<String, Value>) -> Result<T> {
    fn text(value: &Value) -> String {
        match value {
            Value::String(text) => text.clone(),
            Value::Array(ends) => ends.iter().map(text).collect::<Vec<_>>().join(":"),
            Value::Object(axes) => axes
                .iter()
                .map(|(name, size)| format!("{name}={size}"))
                .collect::<Vec<_>>()
                .join(","),
            other => other.to_string(),
        }
    }
    let command = command::<T>();
    let mut args = Vec::new();
    for (name, value) in map {
        let flag = name.replace('_', "-");
        let Some(arg) = command.get_arguments().find(|arg| arg.get_long() == Some(&flag)) else {
            return Err(Error::Usage(format!(
                "there is no setting `{name}`; `flimgrid fit --help` lists them"
            )));
        };
        let is_range = |value: &Value| text(value).contains(':');
        match value {
            Value::Null => {}
            Value::Bool(_) | Value::String(_) if !arg.get_action().takes_values() => {
                match text(value).as_str() {
                    "true" => args.push(format!("--{flag}")),
                    "false" => {}
                    other => {
                        return Err(Error::Usage(format!(
                            "`{name}` is true or false, not `{other}`"
                        )));
                    }
                }
            }
            Value::Array(ranges) if flag == "exclude" && ranges.iter().all(is_range) => {
                args.extend(ranges.iter().map(|range| format!("--{flag}={}", text(range))));
            }
            _ => args.push(format!("--{flag}={}", text(value))),
        }
    }
    parse(args)
}

impl Flags {
    /// The flags that are set, by their names with underscores.
    pub(crate) fn to_map(&self) -> Map<String, Value> {
        let Ok(Value::Object(mut map)) = serde_json::to_value(self) else {
            unreachable!("flags serialise to an object")
        };
        map.retain(|_, value| {
            !matches!(value, Value::Null | Value::Bool(false)) && *value != Value::Array(Vec::new())
        });
        map
    }

    /// The inverse of [`Self::to_map`].
    pub(crate) fn from_map(map: &Map<String, Value>) -> Result<Self> {
        parse_map(map)
    }

    /// `--irf-background 0` promises the IRF exactly as it is stored.
    pub(crate) fn interpolation(&self) -> Interpolation {
        let as_stored = self.irf_background == Some(Auto::Given(Number(0.0)));
        let default = if as_stored { Interpolation::Steps } else { Interpolation::Smooth };
        self.irf_interpolation.unwrap_or(default)
    }

    /// What the IRF's shift depends on, if it is not one for all.
    pub(crate) fn irf_moves_along(&self) -> Option<Along> {
        match self.irf_shift {
            Some(Shift::Moving(along)) => Some(along),
            _ => None,
        }
    }

    /// Refuses flags that contradict each other.
    pub(crate) fn check(&self) -> Result<()> {
        self.detector.check()?;
        let mcmc = self.method == Some(MethodChoice::Mcmc);
        let backend = self.hardware.backend.unwrap_or_default();
        let (gaussian, estimate) = (self.irf_fwhm.is_some(), self.data.estimates_irf());
        let subtracts =
            matches!(self.irf_background, Some(Auto::Given(Number(counts))) if counts > 0.0);
        let shift_given =
            matches!(self.irf_shift, Some(Shift::Given(_))) || self.irf_shifts.is_some();
        let is_fixed =
            |extent: Option<Extent<Time>>| extent.is_some_and(|extent| extent.0 == extent.1);
        let unordered = matches!((self.tau_short, self.tau_long),
            (Some(Extent(Time::Ns(short), _)), Some(Extent(_, Time::Ns(long)))) if short >= long);
        let prior = self.prior.unwrap_or_default();
        let faults = [
            (
                prior != PriorChoice::Uniform && (mcmc || self.grid.is_some()),
                "--grid and --method mcmc have the uniform prior only; leave them out, or --prior",
            ),
            (
                prior == PriorChoice::Spatial && self.bin.is_some_and(|radius| radius > 0),
                "--prior spatial pools neighbours itself, and with --bin would count their photons twice; leave out --bin",
            ),
            (
                self.tau.is_some() && (self.tau_short.is_some() || self.tau_long.is_some()),
                "--tau selects the one-lifetime model; leave out --tau-short and --tau-long",
            ),
            (
                self.f_background.is_some_and(|extent| extent.span().low > 0.999_999),
                "--f-background 1 leaves no photon to a lifetime; lower it",
            ),
            (unordered, "--tau-short must be below --tau-long; swap them"),
            (
                self.tau.is_some() && self.evidence,
                "--evidence compares two lifetimes with one; leave out --tau",
            ),
            (
                is_fixed(self.tau)
                    && self.f_background.is_some_and(|extent| extent.0 == extent.1)
                    && !self.components.scatter
                    && self.components.background_decay.is_none(),
                "with --tau and --f-background both fixed there is nothing to fit; give a range for one",
            ),
            (
                mcmc && self.grid.is_some(),
                "--grid does not apply to --method mcmc; leave out one of them",
            ),
            (
                mcmc && matches!(backend, BackendChoice::Gpu | BackendChoice::Reference),
                "--method mcmc runs on the CPU; use --backend cpu",
            ),
            (
                self.hardware.device.is_some()
                    && (mcmc || matches!(backend, BackendChoice::Cpu | BackendChoice::Reference)),
                "--device chooses a GPU, which this run would not use; leave it out",
            ),
            (
                self.irf_shifts.is_some() && self.irf_moves_along().is_none(),
                "--irf-shifts holds the values of --irf-shift frames or field; give one of those too",
            ),
            (gaussian && self.data.irf.is_some(), "--irf-fwhm replaces the IRF; leave out --irf"),
            (
                !gaussian && self.irf_center.is_some(),
                "--irf-center places a Gaussian IRF; give --irf-fwhm too",
            ),
            (
                gaussian && self.irf_center.is_none() && shift_given,
                "with a fixed --irf-shift, the Gaussian of --irf-fwhm needs --irf-center",
            ),
            (
                (gaussian || estimate)
                    && (self.irf_lifetime.is_some()
                        || self.data.irf_channel.is_some()
                        || subtracts),
                "--irf-lifetime, --irf-channel and --irf-background apply to a measured IRF, not to a Gaussian",
            ),
        ];
        match faults.into_iter().chain(components::faults(self)).find(|(at_fault, _)| *at_fault) {
            Some((_, message)) => Err(Error::Usage(message.into())),
            None => Ok(()),
        }
    }
}

/// The settings of a fit: the flags of `flimgrid fit`, with the same names, values and defaults.
///
/// ```
/// let settings = flimgrid::Settings::new().with("tau_short", 0.6)?.with("tau_long", "1.5:5")?;
/// assert_eq!(settings, flimgrid::Settings::from_args(["--tau-short", "600ps", "--tau-long", "1.5:5"])?);
/// # Ok::<(), flimgrid::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings(pub(crate) Flags);

impl Settings {
    /// Every setting at its default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Parses flags as the command line does.
    ///
    /// # Errors
    /// [`Error::Usage`] for an unknown flag or a malformed value.
    pub fn from_args(args: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        parse(args.into_iter().map(Into::into)).map(Self)
    }

    /// Sets one flag, named without its dashes. A switch takes `true` or `false`; `exclude` adds a range.
    ///
    /// # Errors
    /// [`Error::Usage`] for an unknown name or a malformed value.
    pub fn with(self, name: &str, value: impl Display) -> Result<Self> {
        let (mut map, value) = (self.0.to_map(), Value::String(value.to_string()));
        match map.entry(name.replace('-', "_")).or_insert(Value::Null) {
            Value::Array(ranges) => ranges.push(value),
            other => *other = value,
        }
        Flags::from_map(&map).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn survives_the_trip_through_json() {
        let args = "--tau-short 0.1:1500ps --irf-shift -0.5bin --exclude 1:2 --exclude 3bin:9bin --period 79.7MHz \
                    --grid f_short=21,tau_short=5 --marginals --backend cpu --interval 68 --irf-background auto";
        let flags: Flags = parse(args.split_whitespace().map(String::from)).unwrap();
        let text = Value::Object(flags.to_map()).to_string();
        assert_eq!(Flags::from_map(&serde_json::from_str(&text).unwrap()).unwrap(), flags);
        assert_eq!(flags.to_map().len(), 9);
    }
}
