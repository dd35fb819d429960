//! The settings of a fit, and running it.

use std::fmt::{self, Display};
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::{Arc, Mutex};

use ndarray::{ArrayRef, ArrayRef1, Dimension};
use serde_json::Value;

use super::{Count, Fit, Parameter};
use crate::calibration::input::{Arrays, Input};
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::fit::engine::Engine;
use crate::fit::job::Job;
use crate::io::labels::{LabelImage, from_numbers};
use crate::io::memory::InMemory;
use crate::io::result::destination::Destination;
use crate::io::result::read::ResultFile;
use crate::io::source::{Curve, Layout};
use crate::io::values::to_f64;
use crate::io::{self, axes, limits};
use crate::parallel::lock;
use crate::settings::config::overlaid;
use crate::settings::{Flags, Settings};

/// What errors call histograms that have no file.
const ARRAY: &str = "<array>";

type Callback<'a> = dyn Fn(usize, usize) -> ControlFlow<()> + Send + Sync + 'a;

/// The settings of a fit, which serve for any number of images.
///
/// Times are in ns. Each method stands for the flag of `flimgrid fit` with its name, and whatever is not
/// set has that flag's default: the window, the IRF's shift and two fixed lifetimes are found from the data.
/// Values are checked when a fit starts. The [crate's front page](crate) has an example.
#[derive(Clone, Default)]
#[must_use]
pub struct Analysis<'a> {
    /// Those of [`Settings`], and the ones that have been laid over them, in their order.
    base: Flags,
    given: Vec<(&'static str, Value)>,
    arrays: Arrays,
    progress: Option<Arc<Callback<'a>>>,
}

/// Starts from any flags, which reaches those that have no method: `Settings::new().with("evidence", true)?`.
impl From<Settings> for Analysis<'_> {
    fn from(settings: Settings) -> Self {
        Self { base: settings.0, ..Self::default() }
    }
}

impl fmt::Debug for Analysis<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut flags = self.base.to_map();
        flags.extend(self.given.iter().map(|(name, value)| ((*name).into(), value.clone())));
        f.debug_struct("Analysis").field("flags", &flags).finish_non_exhaustive()
    }
}

fn stored<T: Count, D: Dimension>(array: &ArrayRef<T, D>) -> Counts {
    match array.as_slice() {
        Some(values) => T::store(values.iter().copied()).0,
        None => T::store(array.iter().copied()).0,
    }
}

fn on_data_bins(curve: &ArrayRef1<impl Count>) -> Option<Curve> {
    Some(Curve { values: to_f64(&stored(curve)), ..Curve::default() })
}

fn image<T: Count, D: Dimension>(array: &ArrayRef<T, D>) -> Option<LabelImage> {
    Some(from_numbers(array.shape().to_vec(), &stored(array)))
}

impl<'a> Analysis<'a> {
    /// Every setting at its default.
    pub fn new() -> Self {
        Self::default()
    }

    fn set(mut self, name: &'static str, value: impl Display) -> Self {
        self.given.retain(|(other, _)| *other != name);
        self.given.push((name, value.to_string().into()));
        self
    }

    /// The width of a histogram's bins, and the laser's period. An array needs them; a file may state its own.
    pub fn time_base(self, bin_width_ns: f64, period_ns: f64) -> Self {
        self.set("bin_width", bin_width_ns).set("period", period_ns)
    }

    /// The measured instrument response, on the bins of the data.
    pub fn irf(mut self, curve: &ArrayRef1<impl Count>) -> Self {
        self.arrays.irf = on_data_bins(curve);
        self.set("irf", ARRAY)
    }

    /// A Gaussian response of this full width at half maximum, in place of a measured one.
    pub fn irf_fwhm(self, ns: f64) -> Self {
        self.set("irf_fwhm", ns)
    }

    /// Moves the response later by this much, in place of a shift found from the data.
    pub fn irf_shift(self, ns: f64) -> Self {
        self.set("irf_shift", ns)
    }

    /// The part of each histogram to fit.
    pub fn window(self, ns: Range<f64>) -> Self {
        self.set("window", format_args!("{}:{}", ns.start, ns.end))
    }

    /// The shorter of two lifetimes: `0.6` fixes it, and `0.1..=1.5` frees it in each pixel.
    pub fn tau_short(self, ns: impl Into<Parameter>) -> Self {
        self.set("tau_short", ns.into())
    }

    /// The longer of two lifetimes.
    pub fn tau_long(self, ns: impl Into<Parameter>) -> Self {
        self.set("tau_long", ns.into())
    }

    /// One lifetime in place of two.
    pub fn tau(self, ns: impl Into<Parameter>) -> Self {
        self.set("tau", ns.into())
    }

    /// The background's share of the photons. The default is `0.0..=1.0`.
    pub fn f_background(self, share: impl Into<Parameter>) -> Self {
        self.set("f_background", share.into())
    }

    /// A third lifetime, between the two.
    pub fn tau_middle(self, ns: impl Into<Parameter>) -> Self {
        self.set("tau_middle", ns.into())
    }

    /// Adds light with the shape of the instrument response.
    pub fn scatter(self) -> Self {
        self.set("scatter", true)
    }

    /// Adds light with this measured shape, on the bins of the data.
    pub fn background_decay(mut self, curve: &ArrayRef1<impl Count>) -> Self {
        self.arrays.background_decay = on_data_bins(curve);
        self.set("background_decay", ARRAY)
    }

    /// A donor-only measurement on the bins of the data, in place of [`Self::tau_long`].
    pub fn donor(mut self, curve: &ArrayRef1<impl Count>) -> Self {
        self.arrays.donor = on_data_bins(curve);
        self.set("donor", ARRAY)
    }

    /// Allows for pile-up, with the rates from the timing of a file.
    pub fn pile_up(self) -> Self {
        self.set("pile_up", true)
    }

    /// Allows for pile-up, given the laser pulses of each pixel.
    pub fn pulses(self, count: f64) -> Self {
        self.set("pulses", count)
    }

    /// Allows for pile-up, given one rate of recorded photons for all pixels.
    pub fn photons_per_pulse(self, rate: f64) -> Self {
        self.set("photons_per_pulse", rate)
    }

    /// For how long a recorded photon blocks the detector, if not until the period ends.
    pub fn dead_time(self, ns: f64) -> Self {
        self.set("dead_time", ns)
    }

    /// Learns the pixels' prior from the distribution of their parameters over each plane.
    pub fn image_prior(self) -> Self {
        self.set("prior", "image")
    }

    /// Learns it from their neighbours too. It is the choice for dim images.
    pub fn spatial_prior(self) -> Self {
        self.set("prior", "spatial")
    }

    /// The probability between [`lower`](crate::Summary::lower) and [`upper`](crate::Summary::upper).
    /// The default is 0.95.
    pub fn interval(self, probability: f64) -> Self {
        self.set("interval", probability)
    }

    /// Fits only where this is true. It has the shape of the pixels, or of one plane.
    pub fn mask(mut self, inside: &ArrayRef<bool, impl Dimension>) -> Self {
        self.arrays.mask = image(&inside.mapv(u8::from));
        self.set("mask", ARRAY)
    }

    /// Also fits the summed photons of each label other than 0, for [`Fit::regions`]. Its shape is a mask's.
    pub fn labels(mut self, labels: &ArrayRef<impl Count, impl Dimension>) -> Self {
        self.arrays.labels = image(labels);
        self.set("labels", ARRAY)
    }

    /// The default is one for each core.
    pub fn threads(self, count: usize) -> Self {
        self.set("threads", count)
    }

    /// Hears how many histograms of how many are done, and ends the fit with [`Error::Interrupted`] if it
    /// breaks. Calls come from any of the fit's threads, one at a time, and `done` never falls.
    pub fn on_progress(
        mut self,
        callback: impl Fn(usize, usize) -> ControlFlow<()> + Send + Sync + 'a,
    ) -> Self {
        self.progress = Some(Arc::new(callback));
        self
    }

    /// The flags, and the arrays that no later setting has displaced.
    fn resolve(&self) -> Result<(Flags, Arrays)> {
        let mut flags = self.base.clone();
        for (name, value) in &self.given {
            flags =
                overlaid(flags.to_map(), [((*name).into(), value.clone())].into_iter().collect())?;
        }
        flags.check()?;
        let mut arrays = self.arrays.clone();
        for (flag, array) in [
            (&mut flags.data.irf, &mut arrays.irf),
            (&mut flags.components.background_decay, &mut arrays.background_decay),
            (&mut flags.components.donor, &mut arrays.donor),
        ] {
            if flag.take_if(|name| name == ARRAY).is_none() {
                *array = None;
            }
        }
        flags.mask.take_if(|name| name == ARRAY);
        flags.labels.take_if(|name| name == ARRAY);
        if arrays.irf.iter().flat_map(|irf| &irf.values).any(|value| !value.is_finite()) {
            return Err(Error::Data("the IRF holds NaN or infinite values".into()));
        }
        Ok((flags, arrays))
    }

    /// Fits the histograms along the last axis of `counts`, which may have any layout in memory, and is copied
    /// once. The maps have its other axes, which are taken as the last ones of C, T, Z, Y, X.
    ///
    /// # Errors
    /// If a setting is out of range or does not suit the counts, a count is negative or not finite, the time base
    /// or the IRF is missing, a GPU that was asked for fails, or the callback of [`Self::on_progress`] breaks.
    pub fn fit(&self, counts: &ArrayRef<impl Count, impl Dimension>) -> Result<Fit> {
        let (flags, arrays) = self.resolve()?;
        let data = &flags.data;
        data.lines.options().refuse()?;
        if data.axes.is_some() || data.channel.is_some() || data.dataset.is_some() {
            let message = "axes, channel and dataset choose within a file; slice or permute the array instead";
            return Err(Error::Usage(message.into()));
        }
        if data.bin_width.is_none() || data.period.is_none() {
            return Err(Error::Usage("an array has no time base; give it with `time_base`".into()));
        }
        if arrays.irf.is_none() && data.irf.is_none() && flags.irf_fwhm.is_none() {
            return Err(Error::Usage("an array has no IRF; give `irf` or `irf_fwhm`".into()));
        }
        let Some((&bins, shape)) = counts.shape().split_last().filter(|_| !counts.is_empty())
        else {
            return Err(Error::Data(format!("the shape {:?} holds no histogram", counts.shape())));
        };
        limits::check_histograms(shape, bins)?;
        let axes = axes::complete(&vec![None; shape.len()])?.into_iter().collect();
        let layout = Layout { axes, shape: shape.to_vec(), bins, ..Layout::default() };
        let name = Path::new(ARRAY);
        let source = io::checked(Box::new(InMemory::new(stored(counts), layout)?), name);
        self.run(Input::new(name, source, &flags, arrays)?, &flags)
    }

    /// Fits a file in any format that the command reads, a tile at a time.
    ///
    /// # Errors
    /// As [`Self::fit`], and if the file cannot be read.
    pub fn fit_file(&self, path: impl AsRef<Path>) -> Result<Fit> {
        let (flags, arrays) = self.resolve()?;
        let flags = flags.for_input(path.as_ref())?;
        self.run(Input::open(path.as_ref(), &flags, arrays)?, &flags)
    }

    /// The result is written as the command writes it, but to memory, so both give the same numbers.
    fn run(&self, input: Input, flags: &Flags) -> Result<Fit> {
        // `None` once the callback has broken, so that the other threads stop without asking it again.
        let furthest = Mutex::new(Some(0));
        let progress = |done: usize, total: usize| {
            let Some(callback) = &self.progress else { return Ok(()) };
            let mut furthest = lock(&furthest);
            *furthest = furthest
                .map(|before| done.max(before))
                .filter(|&done| callback(done, total.max(done)).is_continue());
            furthest.map(drop).ok_or(Error::Interrupted)
        };
        let job = Job::prepare(input, flags, &progress)?;
        let settings = Settings(job.calibration.resolved.clone());
        let (destination, file) = Destination::in_memory()?;
        let outcome = job.run(&Engine::new(flags)?, destination, || Ok(Vec::new()), &progress)?;
        Fit::read(
            &ResultFile::of(file, &outcome.output, io::result::FORMAT_VERSION)?,
            settings,
            outcome.warnings,
        )
    }
}
