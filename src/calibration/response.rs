//! The instrument response that the flags ask for, before it is shifted.

use super::dye::Suspect;
use super::input::Input;
use crate::error::{Error, Result};
use crate::io::source::Curve;
use crate::model::{Response, TimeBase, irf};
use crate::notes::{Notes, rounded};
use crate::settings::values::{Auto, Number};
use crate::settings::{Flags, Interpolation};

/// An IRF finer than the data keeps its detail, up to this many bins in all.
const MAX_FINE_BINS: usize = 1 << 15;
const MAX_OVERSAMPLING: usize = 16;

/// Steps of δ shorten a lifetime τ by about δ²/(FWHM·τ). So many to the FWHM leave 0.2% where τ is
/// the FWHM.
const STEPS_IN_FWHM: f64 = 24.0;

/// From an FWHM of 1.5 bins on, a short lifetime comes out within 2%. The FWHM of a skewed pulse
/// is itself measured up to 0.1 bin too small.
const NARROW_BINS: f64 = 1.4;

#[derive(Clone)]
pub(super) enum Shape {
    Measured(Response),
    Gaussian { fwhm_ns: f64, centre_ns: f64 },
}

/// How many bins of the response make one of the data, for a pulse of this many of those in FWHM.
fn oversampling_for(fwhm_bins: f64) -> usize {
    ((STEPS_IN_FWHM / fwhm_bins).ceil() as usize).clamp(1, MAX_OVERSAMPLING)
}

fn is_whole(ratio: f64) -> bool {
    (ratio / ratio.round() - 1.0).abs() < 1e-4
}

impl Shape {
    pub(super) fn response(&self, time: &TimeBase, shift_ns: f64) -> Response {
        match *self {
            Self::Measured(ref response) => response.shifted(shift_ns),
            Self::Gaussian { fwhm_ns, centre_ns } => {
                let oversampling = oversampling_for(fwhm_ns / time.bin_width_ns);
                let (values, start_ns) = irf::gaussian(
                    fwhm_ns,
                    centre_ns + shift_ns,
                    time.bin_width_ns / oversampling as f64,
                );
                Response::new(&values, oversampling, start_ns)
            }
        }
    }

    /// The scale on which a shift matters: the FWHM, or for a gate a time in which its edges may rise.
    pub(super) fn scale_ns(&self, time: &TimeBase) -> f64 {
        self.pulse(time).1.min(time.period_ns / 25.0).max(time.bin_width_ns)
    }

    /// The time of its peak, and its full width at half maximum.
    pub(super) fn pulse(&self, time: &TimeBase) -> (f64, f64) {
        let response = self.response(time, 0.0);
        let (width, top) =
            (time.bin_width_ns / response.oversampling as f64, irf::peak(&response.weights));
        let high = response
            .weights
            .iter()
            .filter(|&&weight| 2.0 * weight >= response.weights[top])
            .count();
        (response.start_ns + (top as f64 + 0.5) * width, high as f64 * width)
    }
}

/// Makes a response of a curve whose bins are `width_ns` wide and start at `start_ns`.
struct Placing<'a> {
    time: &'a TimeBase,
    width_ns: f64,
    start_ns: f64,
    interpolation: Interpolation,
}

impl Placing<'_> {
    /// How many bins of the response make one of the data, and how many of the curve one of those.
    fn grid(&self, values: &[f64]) -> (usize, f64) {
        let ratio = self.time.bin_width_ns / self.width_ns;
        let most = ((MAX_FINE_BINS as f64 * ratio / values.len() as f64) as usize)
            .clamp(1, MAX_OVERSAMPLING);
        let least = match self.interpolation {
            Interpolation::Smooth => oversampling_for(irf::fwhm(values) / ratio),
            Interpolation::Steps => 1,
        };
        let (oversampling, ratio) = if is_whole(ratio) {
            (least.next_multiple_of(ratio.round() as usize), ratio.round())
        } else if is_whole(ratio.recip()) {
            (least, ratio.recip().round().recip())
        } else {
            // Finer bins keep the resampling from broadening the pulse.
            ((ratio.ceil() as usize).max(4).max(least), ratio)
        };
        (oversampling.min(most), ratio / oversampling.min(most) as f64)
    }

    /// Puts the values on the data's bins, or on a whole number of bins to each of them.
    fn place(&self, values: &[f64]) -> Result<Response> {
        let live = irf::occupied(values);
        let values = &values[live.clone()];
        let (oversampling, step) = self.grid(values);
        if values.len() as f64 / step > (1 << 22) as f64 {
            return Err(Error::Data(format!(
                "the IRF's bins of {} ns do not go with the data's {} ns; check the time axis of both",
                self.width_ns, self.time.bin_width_ns
            )));
        }
        let parts = match self.interpolation {
            Interpolation::Smooth if is_whole(step.recip()) => step.recip().round() as usize,
            Interpolation::Smooth if !is_whole(step) => (4.0 / step).ceil() as usize,
            _ => 1,
        };
        let mut fine = match parts {
            ..=1 => irf::resample(values, step),
            _ => irf::resample(&irf::refine(values, parts), step * parts as f64),
        };
        // The last bin may reach into the next period.
        let fine_ns = self.time.bin_width_ns / oversampling as f64;
        let period = self.time.period_ns / fine_ns;
        for (bin, value) in fine.iter_mut().enumerate().skip((period + 1e-6) as usize) {
            *value *= (period - bin as f64).max(0.0);
        }
        Ok(Response::new(&fine, oversampling, self.start_ns + live.start as f64 / step * fine_ns))
    }

    /// The response behind the decay of a dye, and the decay's floor.
    fn behind_dye(&self, decay: &[f64], tau_ns: f64) -> Result<(Response, f64)> {
        let (mut values, floor) = irf::deconvolve(decay, tau_ns / self.width_ns);
        if self.interpolation == Interpolation::Smooth {
            // The difference of two bins is blurred by both.
            values = irf::sharpen(&values);
        }
        let later = Self { start_ns: self.start_ns + self.width_ns / 2.0, ..*self };
        Ok((later.place(with_pulse(&values)?)?, floor))
    }
}

fn with_pulse(values: &[f64]) -> Result<&[f64]> {
    if values.iter().all(|&value| value == 0.0) {
        return Err(Error::Data("no pulse is left in the IRF once its background is removed; check the file and --irf-background".into()));
    }
    Ok(values)
}

fn warn_if_narrow(values: &[f64], width_ns: f64, notes: &mut Notes) {
    // A pulse on the border of two bins fills both, however narrow it is.
    let top = values[irf::peak(values)];
    let wide = values.iter().filter(|&&value| value > 0.01 * top).count() > 2;
    if !wide || irf::fwhm(values) < NARROW_BINS {
        notes.warn(format!(
            "The IRF is narrower than 1.5 of its bins of {} ps, which cannot show its shape, so a short \
             lifetime and its share are in doubt. Record the IRF on finer bins.",
            rounded(1e3 * width_ns, 3)
        ));
    }
}

pub(super) struct Measured {
    pub response: Response,
    /// Counts per bin of the curve that were taken off.
    pub floor: f64,
    /// If the curve falls as a dye's decay does, and no `--irf-lifetime` is given.
    pub suspect: Option<Suspect>,
}

pub(super) fn measured(
    curve: &Curve,
    input: &Input,
    flags: &Flags,
    notes: &mut Notes,
) -> Result<Measured> {
    let time = &input.time;
    let width_ns = curve.bin_width_ns.unwrap_or(time.bin_width_ns);
    let period_bins = time.period_ns / width_ns;
    let kept = irf::one_period(&curve.values, period_bins);
    if kept.len() < curve.values.len() {
        notes.choose(format!(
            "IRF: it spans more than a period, so its bins {} to {} are used.",
            kept.start,
            kept.end - 1
        ));
    }
    let origin_ns = input.recording.layout().start_ns.unwrap_or(0.0);
    let start_ns =
        curve.start_ns.map_or(0.0, |start| start - origin_ns) + kept.start as f64 * width_ns;
    let placing = Placing { time, width_ns, start_ns, interpolation: flags.interpolation() };
    let (stored, mut floor) = (&curve.values[kept], 0.0);
    let (total, mut values) = (stored.iter().sum::<f64>(), stored.to_vec());
    if !(total > 0.0 && total.is_finite()) {
        return Err(Error::Data("the IRF is all zero, or sums to nothing; give a measured one with --irf, or use --irf-fwhm".into()));
    }
    if let Some(Auto::Given(Number(counts))) = flags.irf_background {
        let negative = curve.values.iter().position(|&value| value < 0.0);
        if let Some(bin) = negative.filter(|_| counts == 0.0) {
            return Err(Error::Data(format!(
                "the IRF is negative in bin {bin}; use --irf-background auto"
            )));
        }
        values.iter_mut().for_each(|value| *value = (*value - counts).max(0.0));
        floor = counts;
    }
    let measured = if let Some(tau) = flags.irf_lifetime {
        let tau_ns = tau.ns(time.bin_width_ns / input.recording.rebin as f64);
        let (response, found) = placing.behind_dye(&values, tau_ns)?;
        notes.choose(format!("IRF: recovered from a reference decay of {tau_ns} ns."));
        let weights = &response.weights;
        let own_bins = width_ns / time.bin_width_ns * response.oversampling as f64;
        warn_if_narrow(&irf::resample(weights, own_bins), width_ns, notes);
        Measured { response, floor: floor + found, suspect: None }
    } else {
        if matches!(flags.irf_background, None | Some(Auto::Auto)) {
            (values, floor) = irf::remove_floor(&values, period_bins);
            let share = 1.0 - values.iter().sum::<f64>() / total;
            notes.choose(if share.abs() < 1e-6 {
                "IRF background: none found.".to_owned()
            } else {
                format!(
                    "IRF background: {} counts per bin removed, {:.1}% of its photons.",
                    rounded(floor, 3),
                    100.0 * share
                )
            });
        }
        let response = placing.place(with_pulse(&values)?)?;
        warn_if_narrow(&values, width_ns, notes);
        let undo = |tau_ns| placing.behind_dye(stored, tau_ns).ok().map(|(response, _)| response);
        Measured { response, floor, suspect: Suspect::of(stored, width_ns, undo) }
    };
    let used_ns = time.bin_width_ns / measured.response.oversampling as f64;
    let [own, used, data] = [width_ns, used_ns, time.bin_width_ns].map(|ns| rounded(1e3 * ns, 4));
    if (time.bin_width_ns / width_ns - 1.0).abs() >= 1e-4 {
        notes.choose(if own == used {
            format!("IRF: its bins of {own} ps are kept, for data in bins of {data} ps.")
        } else {
            format!("IRF: its bins of {own} ps are resampled to {used} ps, for data in bins of {data} ps.")
        });
    }
    Ok(measured)
}
