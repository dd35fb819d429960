//! From the flags and the pooled decay to the model that every pixel is fitted with.

mod alignment;
mod amplitudes;
pub(crate) mod controls;
mod decay;
mod diagnosis;
mod donor;
mod dye;
pub(crate) mod estimates;
pub(crate) mod extensions;
pub(crate) mod input;
mod lifetimes;
pub(crate) mod movement;
pub(crate) mod parts;
pub(crate) mod pile_up;
mod placement;
mod pulses;
mod response;
pub(crate) mod sharing;
mod simplex;
pub(crate) mod survey;
mod window;

use std::ops::Range;
use std::path::Path;

use self::alignment::Task;
use self::dye::Suspect;
use self::estimates::Estimates;
use self::extensions::{Circumstances, Comparison};
use self::movement::Movement;
use self::response::Shape;
use crate::error::{Error, Result};
use crate::model::{
    Component, Controls, Instrument, MAX_DECAYS, Model, Prior, Quantity, Response, Span, TimeBase,
};
use crate::notes::{Notes, rounded};
use crate::posterior::PixelFit;
use crate::settings::Flags;
use crate::settings::components::UNORDERED;
use crate::settings::shift::{Numbers, Shift};
use crate::settings::values::{Auto, Extent, Number, Period, Time};
use input::Input;
use survey::Survey;

/// Fewer bins than this cannot tell a decay from a background.
const LEAST_BINS: usize = 3;

#[derive(Clone)]
pub(crate) struct Calibration {
    /// If the IRF moves, the model has that of the pooled decay, which is a mixture.
    pub model: Model,
    pub movement: Option<Movement>,
    /// The IRF with no shift.
    pub irf: Response,
    /// `None` if the pooled decay has no photons.
    pub estimates: Option<Estimates>,
    /// The flags with every automatic choice filled in: they repeat the run.
    pub resolved: Flags,
    /// Counts per bin taken off the measured IRF.
    pub irf_floor: f64,
    /// Of the pooled decay's fit, if it has photons.
    pub chi_squared_per_bin: Option<f64>,
    /// The posterior of the pooled decay, if it has photons, and its prior, which frees the lifetimes that were not given.
    pub pooled: Option<PixelFit>,
    pub pooled_prior: Prior,
    /// The model's, but under pile-up with the pooled decay's own efficiency.
    pub pooled_instrument: Instrument,
    /// Other models of the pooled decay.
    pub comparison: Vec<Comparison>,
}

/// What the flags settle without a look at the counts. Every fault in them shows here, before any long work.
#[derive(Clone)]
pub(crate) struct Setup {
    stored_width_ns: f64,
    window: Option<Range<usize>>,
    efficiency: Vec<f64>,
    shape: Shape,
    irf_floor: f64,
    suspect: Option<Suspect>,
    controls: Controls,
    prior: Prior,
    /// Whether the short and the long lifetime are left to the data.
    unknown: [bool; 2],
    given_errors: Vec<[f64; MAX_DECAYS]>,
}

/// The lifetimes that a record can measure.
fn measurable(time: &TimeBase) -> Span {
    Span::new(
        time.bin_width_ns / 2.0,
        time.period_ns.min(4.0 * time.bins as f64 * time.bin_width_ns),
    )
}

fn prior(
    flags: &Flags,
    controls: &Controls,
    time: &TimeBase,
    stored_width_ns: f64,
) -> Result<Prior> {
    let given = |extent: Option<Extent<Time>>, flag: &str| {
        let Some(range) = extent.map(|extent| extent.ns(stored_width_ns)) else { return Ok(None) };
        if range.low > range.high {
            return Err(Error::Usage(format!(
                "the range of {flag} is reversed; put the lower end first"
            )));
        }
        if range.low < 1e-3 * time.bin_width_ns.min(0.1) || range.high > 1e3 * time.period_ns {
            return Err(Error::Usage(format!(
                "{flag} is beyond what bins of {} ns and a period of {} ns can measure; a bare time is in ns",
                rounded(time.bin_width_ns, 3),
                rounded(time.period_ns, 4)
            )));
        }
        // A range too narrow for an `f32` to step through is a value.
        Ok(Some(if range.length() < 1e-5 * range.high {
            Span::fixed(range.at(0.5))
        } else {
            range
        }))
    };
    let background = flags.f_background.map_or(Span::UNIT, Extent::span);
    let shapes = [
        (flags.components.scatter, Component::Scatter),
        (controls.background_decay.is_some(), Component::BackgroundDecay),
    ];
    let shapes = shapes.into_iter().filter_map(|(is_wanted, shape)| is_wanted.then_some(shape));
    let middle = given(flags.components.tau_middle, "--tau-middle")?;
    let ranges = match given(flags.tau, "--tau")? {
        Some(tau) => vec![tau],
        None => {
            let donor = controls.donor.as_ref().map(|donor| Span::fixed(donor.mean_ns()));
            let (short, long) = (
                given(flags.tau_short, "--tau-short")?,
                given(flags.tau_long, "--tau-long")?.or(donor),
            );
            let Span { low, high } = measurable(time);
            let any = Span::new(
                low.min(middle.or(long).map_or(low, |longer| longer.low / 2.0)),
                high.max(middle.or(short).map_or(high, |shorter| 2.0 * shorter.high)),
            );
            [short.or(Some(any)), middle, long.or(Some(any))].into_iter().flatten().collect()
        }
    };
    let signal = Vec::from_iter(ranges.into_iter().map(Component::Decay).chain(shapes));
    let Some(mut prior) = Prior::new(&signal, background) else {
        return Err(Error::Usage(match (&controls.donor, middle) {
            (Some(donor), _) => format!(
                "the quenched lifetimes must ascend to below the donor's mean lifetime, {} ns; lower them",
                rounded(donor.mean_ns(), 4)
            ),
            (None, Some(_)) => UNORDERED.into(),
            (None, None) => "--tau-short must be below --tau-long; swap them".into(),
        }));
    };
    if prior.dimensions() == 0 {
        return Err(Error::Usage(
            "there is nothing to fit; give a range for --tau or --f-background".into(),
        ));
    }
    prior.has_donor = controls.donor.is_some();
    Ok(prior)
}

impl Setup {
    pub(crate) fn new(input: &Input, flags: &Flags, notes: &mut Notes) -> Result<Self> {
        let (time, rebin) = (input.time, input.recording.rebin as f64);
        let stored_width_ns = time.bin_width_ns / rebin;
        let record = format!(
            "the record has {} bins of {} ns",
            time.bins * input.recording.rebin,
            rounded(stored_width_ns, 4)
        );
        // A stored bin belongs to a range if its centre does. Where bins are summed, a window takes
        // those wholly inside it, and an exclusion every one that it touches.
        let bins = |extent: Extent<Time>, flag: &str, round: [fn(f64) -> f64; 2]| {
            let range = extent.ns(stored_width_ns);
            let edge = |ns: f64, round: fn(f64) -> f64| {
                (round((ns / stored_width_ns).round() / rebin) as usize).min(time.bins)
            };
            let bins = edge(range.low, round[0])..edge(range.high, round[1]);
            if bins.is_empty() {
                return Err(Error::Data(format!(
                    "{flag} {extent} is empty: it holds no bin; {record}, and a bare time is in ns"
                )));
            }
            Ok(bins)
        };
        let window = flags
            .window
            .map(|extent| bins(extent, "--window", [f64::ceil, f64::floor]))
            .transpose()?;
        if let Some(extent) = flags.window
            && extent.1.ns(stored_width_ns) > (time.bins + 1) as f64 * time.bin_width_ns
        {
            notes.warn(format!("--window {extent} is cut at the end of the record: {record}."));
        }
        let mut efficiency = input
            .recording
            .dnl
            .as_ref()
            .map_or_else(|| vec![1.0; time.bins], |dnl| dnl.values.clone());
        for &extent in &flags.exclude {
            efficiency[bins(extent, "--exclude", [f64::floor, f64::ceil])?].fill(0.0);
        }
        let used = efficiency[window.clone().unwrap_or(0..time.bins)]
            .iter()
            .filter(|&&width| width > 0.0)
            .count();
        if used < LEAST_BINS {
            return Err(Error::Data(format!(
                "the window is all but empty: it leaves {used} bins to fit, and {LEAST_BINS} are needed; widen --window or exclude less"
            )));
        }

        let ns = |time: Time| time.ns(stored_width_ns);
        let (shape, irf_floor, suspect) = match (flags.irf_fwhm, &input.recording.irf) {
            (None, Some(curve)) => {
                let blame = |error: Error| {
                    error.about(flags.data.irf.as_ref().map_or(&input.name, Path::new))
                };
                let found = response::measured(curve, input, flags, notes).map_err(blame)?;
                (Shape::Measured(found.response), found.floor, found.suspect)
            }
            (Some(fwhm), _)
                if ns(fwhm) > time.period_ns || ns(fwhm) > time.bins as f64 * time.bin_width_ns =>
            {
                return Err(Error::Usage(
                    "--irf-fwhm is longer than the record or the period; a bare time is in ns"
                        .into(),
                ));
            }
            (fwhm, _) => {
                let fwhm_ns =
                    fwhm.map_or(time.bin_width_ns * (time.bins as f64 / 100.0).max(2.0), ns);
                (
                    Shape::Gaussian { fwhm_ns, centre_ns: flags.irf_center.map_or(0.0, ns) },
                    0.0,
                    None,
                )
            }
        };
        movement::check(&input.division, &time, flags)?;
        let dnl = input.recording.dnl.as_ref();
        let controls = Controls {
            background_decay: input.background_decay.as_ref().map(|control| control.shape(dnl)),
            donor: flags.components.donor_lifetimes.clone(),
        };
        if let Some(control) = &input.background_decay
            && window
                .clone()
                .unwrap_or(0..time.bins)
                .all(|bin| efficiency[bin] * control.counts[bin] == 0.0)
        {
            return Err(Error::file(
                control.name.as_ref(),
                "the background decay has no photons in the window; check the file and --window",
            ));
        }
        let has_donor = input.donor.is_some() || controls.donor.is_some();
        let mut setup = Self {
            prior: prior(flags, &controls, &time, stored_width_ns)?,
            unknown: [flags.tau_short.is_none(), flags.tau_long.is_none() && !has_donor]
                .map(|is_open| is_open && flags.tau.is_none()),
            controls,
            given_errors: Vec::new(),
            stored_width_ns,
            window,
            efficiency,
            shape,
            irf_floor,
            suspect,
        };
        if let Some(control) = &input.donor {
            let live = pile_up::of_donor(input, &control.counts, flags, notes);
            let own = live.map_or_else(|| setup.clone(), |live| setup.with_live(&live));
            setup.controls.donor = Some(own.fit_donor(control, time, flags, notes)?);
            setup.prior = prior(flags, &setup.controls, &time, stored_width_ns)?;
        }
        setup.given_errors = estimates::given_errors(flags, &setup.prior)?;
        Ok(setup)
    }

    /// Warns of a reversed time axis, and of a dye's decay given as the IRF. Both are judged on all
    /// recorded bins with any two lifetimes, so that the flags can neither cause nor hide them.
    fn diagnose(&self, task: &Task<'_>, flags: &Flags, notes: &mut Notes) {
        let Some(window) = self.occupied(&task.time, task.pooled) else { return };
        let general = Task { window, shift_ns: None, ..task.with_two_lifetimes() };
        let was_reversed = flags.data.reverse_time;
        if !diagnosis::warn_if_reversed(&general, &self.shape, was_reversed, notes)
            && let Some(suspect) = &self.suspect
        {
            suspect.warn(&general, &self.shape, notes);
        }
    }

    /// All that the pooled decay settles, given that this setup has its efficiency.
    fn calibrate_pooled(
        &self,
        input: &Input,
        flags: &Flags,
        survey: &Survey,
        notes: &mut Notes,
    ) -> Result<Calibration> {
        let (time, pooled, layout) = (input.time, &survey.pooled, input.recording.layout());
        let mut resolved = flags.clone();
        diagnosis::warn_of_counts(&survey.census, notes);
        let mut movement = self.follow(input, flags, survey)?;
        let spread = movement.as_ref().map(Movement::spread).unwrap_or_default();
        let mut placing = flags.clone();
        if let (Some(movement), Some(_)) = (&movement, &flags.irf_shifts) {
            placing.irf_shift = Some(Shift::Given(Time::Ns(movement.common_ns())));
        }
        let mut placement = self.place(time, &placing, pooled, &spread, notes);
        self.diagnose(&placement.task, flags, notes);
        if let Shape::Gaussian { fwhm_ns, centre_ns } = &mut placement.shape {
            if flags.data.estimates_irf() {
                (*centre_ns, placement.shift_ns) =
                    (placement.shift_ns.rem_euclid(time.period_ns), 0.0);
                notes.warn(format!(
                    "The IRF is estimated from the pooled decay, as a Gaussian of {} ns FWHM at {} ns. \
                     Short lifetimes depend on it; measure the IRF if you can.",
                    rounded(*fwhm_ns, 3),
                    rounded(*centre_ns, 4)
                ));
            }
            (resolved.data.irf, resolved.irf_fwhm, resolved.irf_center) =
                (None, Some(Time::Ns(*fwhm_ns)), Some(Time::Ns(*centre_ns)));
        } else {
            resolved.irf_background.get_or_insert(Auto::Auto);
            resolved.irf_interpolation = Some(flags.interpolation());
        }
        let (task, shift_ns) = (&placement.task, placement.shift_ns);
        let instrument = self.instrument(&placement, task.window.clone());
        resolved.irf_shift = Some(Shift::Given(Time::Ns(shift_ns)));
        if let Some(movement) = &mut movement {
            let side = flags.bin.unwrap_or(0) as f64 * 2.0 + 1.0;
            let photons = side * side * instrument.photons(pooled) / survey.pixels as f64;
            movement.place(shift_ns, photons, placement.shape.scale_ns(&time));
            notes.choose(movement.describe());
            (resolved.irf_shift, resolved.irf_shifts) =
                (flags.irf_shift, Some(Numbers(movement.map.values_ns.clone())));
        }
        let channels = layout.axes.find('C').map_or(1, |axis| layout.shape[axis]);
        if channels > 1 && (task.shift_ns.is_none() || self.unknown.contains(&true)) {
            notes.warn(format!("All {channels} channels share one IRF and one pooled calibration; fit each with --channel if they differ."));
        }

        let interval = flags.interval.unwrap_or(0.95);
        let has_photons = instrument.photons(pooled) > 0.0;
        let fit = has_photons
            .then(|| lifetimes::posterior(&instrument, self.prior, pooled, interval))
            .transpose()?;
        let chi_squared_per_bin = fit.as_ref().map(|fit| {
            let model = Model { instrument: instrument.clone(), prior: self.prior };
            let (mut expected, photons) =
                (model.probabilities(&fit.centre), instrument.photons(pooled));
            expected.iter_mut().for_each(|share| *share *= photons);
            diagnosis::chi_squared_per_bin(&instrument.select(pooled), &expected)
        });
        if let Some(value) = chi_squared_per_bin {
            notes.choose(format!(
                "Pooled decay: χ² per bin is {value:.2}; noise alone gives about 1."
            ));
        }
        if let Some(side) = flags
            .bin
            .filter(|&radius| radius > 0)
            .map(|radius| radius.saturating_mul(2).saturating_add(1))
        {
            notes.choose(format!(
                "With --bin, each interval describes the sum over {side} × {side} pixels, not the pixel itself. \
                 Beside an edge it often misses the pixel's own value."
            ));
        }
        let mut prior = self.prior;
        match &fit {
            None => notes.warn("There are no photons in the window, so no pixel is fitted."),
            Some(_) if !self.unknown.contains(&true) => {}
            Some(_) if survey.pixels == 1 => {
                let [low, high] = [prior.short().low, prior.long().high].map(|ns| rounded(ns, 3));
                notes.choose(format!(
                    "Lifetimes that are not given are free, between {low} and {high} ns."
                ));
            }
            Some(fit) => {
                prior = lifetimes::fix(
                    &instrument,
                    prior,
                    self.unknown,
                    pooled,
                    (fit, interval),
                    notes,
                )?
            }
        }

        let estimates = fit.as_ref().map(|fit| self.estimates(&placement, &fit.centre));
        let mut comparison = Vec::new();
        if let Some(estimates) = &estimates {
            comparison =
                extensions::diagnose(estimates, Circumstances::new(input, survey, &prior), notes);
            let (parts, threads) =
                ((&input.division, &survey.parts), flags.hardware.thread_count());
            for finding in movement::warning::findings(estimates, &prior, parts, threads) {
                log::debug!("{finding:?}");
                finding.warn(notes);
                comparison.push(finding.row());
            }
        }

        if let Some(fit) = &fit {
            let photons = |quantity| f64::from(fit.of(quantity).mean) * instrument.photons(pooled);
            for (control, quantity) in [
                (&input.background_decay, Quantity::FBackgroundDecay),
                (&input.donor, Quantity::FLong),
            ] {
                control.iter().for_each(|control| control.warn_if_dim(photons(quantity), notes));
            }
        }

        (resolved.components.donor, resolved.components.donor_lifetimes) =
            (None, self.controls.donor.clone());
        let stored_bin = |bin: usize| Time::Bins((bin * input.recording.rebin) as f64);
        resolved.window =
            Some(Extent(stored_bin(instrument.window.start), stored_bin(instrument.window.end)));
        resolved.data.bin_width = input.recording.stored_bin_width_ns.map(Time::Ns);
        resolved.data.period = Some(Period(Time::Ns(time.period_ns)));
        resolved.data.dataset = layout.dataset.clone();
        resolved.data.channel = layout.channel.or(flags.data.channel);
        if self.unknown[0] {
            resolved.tau_short = Some(prior.short().into());
        }
        if self.unknown[1] {
            resolved.tau_long = Some(prior.long().into());
        }
        resolved.f_background =
            Some(Extent(Number(prior.f_background.low), Number(prior.f_background.high)));
        resolved.interval = Some(interval);
        resolved.method.get_or_insert_default();
        Ok(Calibration {
            pooled_instrument: instrument.clone(),
            comparison,
            model: Model { instrument, prior },
            movement,
            irf: placement.shape.response(&time, 0.0),
            estimates,
            resolved,
            irf_floor: self.irf_floor,
            chi_squared_per_bin,
            pooled: fit,
            pooled_prior: self.prior,
        })
    }
}
