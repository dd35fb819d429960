//! The instrument response that the flags ask for, before it is shifted.

use crate::calibration::input::Input;
use crate::error::{Error, Result};
use crate::io::source::Curve;
use crate::model::{Response, TimeBase, irf};
use crate::notes::{Notes, rounded};
use crate::settings::Flags;
use crate::settings::values::{Auto, Number};

/// An IRF finer than the data keeps its detail, up to this many of its bins in a record.
const MAX_FINE_BINS: usize = 1 << 15;
const MAX_OVERSAMPLING: usize = 16;

#[derive(Clone)]
pub(super) enum Shape {
    Measured(Response),
    Gaussian { fwhm_ns: f64, centre_ns: f64 },
}

fn most_oversampling(time: &TimeBase) -> usize {
    (MAX_FINE_BINS / time.bins).clamp(1, MAX_OVERSAMPLING)
}

impl Shape {
    pub(super) fn response(&self, time: &TimeBase, shift_ns: f64) -> Response {
        match *self {
            Self::Measured(ref response) => response.shifted(shift_ns),
            Self::Gaussian { fwhm_ns, centre_ns } => {
                let oversampling = (2048 / time.bins).clamp(1, 8);
                let (values, start_ns) = irf::gaussian(
                    fwhm_ns,
                    centre_ns + shift_ns,
                    time.bin_width_ns / oversampling as f64,
                );
                Response::new(&values, oversampling, start_ns)
            }
        }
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

/// Puts a curve on the data's bins, or on a whole number of bins to each of them.
fn on_time_base(
    values: &[f64],
    width_ns: f64,
    start_ns: f64,
    time: &TimeBase,
    notes: &mut Notes,
) -> Result<Response> {
    let live = irf::occupied(values);
    let ratio = time.bin_width_ns / width_ns;
    let is_whole = |ratio: f64| (ratio / ratio.round() - 1.0).abs() < 1e-4;
    let most = most_oversampling(time);
    let (oversampling, step) = if is_whole(ratio) {
        let oversampling = (ratio.round() as usize).min(most);
        (oversampling, ratio.round() / oversampling as f64)
    } else if is_whole(ratio.recip()) {
        (1, ratio.recip().round().recip())
    } else {
        // Finer bins keep the resampling from broadening the pulse.
        let oversampling = (ratio.ceil() as usize).max(4).min(most);
        (oversampling, ratio / oversampling as f64)
    };
    if live.len() as f64 / step > (1 << 22) as f64 {
        return Err(Error::Data(format!(
            "the IRF's bins of {width_ns} ns do not go with the data's {} ns; check the time axis of both",
            time.bin_width_ns
        )));
    }
    if (ratio - 1.0).abs() >= 1e-4 {
        notes.choose(format!(
            "IRF: its bins of {} ps are resampled to {} ps, for data in bins of {} ps.",
            rounded(1e3 * width_ns, 4),
            rounded(1e3 * time.bin_width_ns / oversampling as f64, 4),
            rounded(1e3 * time.bin_width_ns, 4),
        ));
    }
    let start_ns = start_ns + live.start as f64 / step * time.bin_width_ns / oversampling as f64;
    Ok(Response::new(&irf::resample(&values[live], step), oversampling, start_ns))
}

/// Also gives the floor that was taken off, in counts per bin of the curve.
pub(super) fn measured(
    curve: &Curve,
    input: &Input,
    flags: &Flags,
    notes: &mut Notes,
) -> Result<(Response, f64)> {
    let width_ns = curve.bin_width_ns.unwrap_or(input.time.bin_width_ns);
    let mut start_ns = curve
        .start_ns
        .map_or(0.0, |start| start - input.recording.layout().start_ns.unwrap_or(0.0));
    let total: f64 = curve.values.iter().sum();
    if !(total > 0.0 && total.is_finite()) {
        return Err(Error::Data("the IRF is all zero, or sums to nothing; give a measured one with --irf, or use --irf-fwhm".into()));
    }
    let (mut values, mut floor) = (curve.values.clone(), 0.0);
    let automatic = matches!(flags.irf_background, None | Some(Auto::Auto));
    if let Some(Auto::Given(Number(counts))) = flags.irf_background {
        if let Some(bin) = values.iter().position(|&value| value < 0.0).filter(|_| counts == 0.0) {
            return Err(Error::Data(format!(
                "the IRF is negative in bin {bin}; use --irf-background auto"
            )));
        }
        values.iter_mut().for_each(|value| *value = (*value - counts).max(0.0));
        floor = counts;
    }
    if let Some(tau) = flags.irf_lifetime {
        let tau_ns = tau.ns(input.time.bin_width_ns / input.recording.rebin as f64);
        let found;
        (values, found) = irf::deconvolve(&values, tau_ns / width_ns);
        (floor, start_ns) = (floor + found, start_ns + width_ns / 2.0);
        notes.choose(format!("IRF: recovered from a reference decay of {tau_ns} ns."));
    } else if automatic {
        (values, floor) = irf::remove_floor(&values);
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
    if values.iter().all(|&value| value == 0.0) {
        return Err(Error::Data("no pulse is left in the IRF once its background is removed; check the file and --irf-background".into()));
    }
    Ok((on_time_base(&values, width_ns, start_ns, &input.time, notes)?, floor))
}
