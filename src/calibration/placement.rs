//! Places the window and the IRF on the pooled decay.

use std::ops::Range;

use super::alignment::{Alignment, Task};
use super::response::Shape;
use super::{LEAST_BINS, Setup, pulses, window};
use crate::model::{Instrument, TimeBase, irf};
use crate::notes::{Notes, rounded};
use crate::settings::Flags;
use crate::settings::shift::Shift;

/// The log-likelihood by which another model of the pooled decay must fit better to be taken: four
/// standard deviations.
const CLEARLY: f64 = 8.0;

pub(super) struct Placement<'a> {
    /// With its final window.
    pub task: Task<'a>,
    pub shape: Shape,
    pub shift_ns: f64,
    /// The bins that placed the IRF. They are more than a window that misses the rise.
    pub aligned: Range<usize>,
}

/// The best fit, and the task that gave it.
fn align<'a>(task: Task<'a>, shape: &Shape) -> (Task<'a>, Alignment) {
    let fit = task.align(shape);
    if !task.prior.has_short() {
        // Pixels of one lifetime each pool to a decay of several, and one would put the IRF early.
        let two = task.with_two_lifetimes();
        let other = two.align(shape);
        if other.log_likelihood > fit.log_likelihood + CLEARLY {
            return (two, other);
        }
    }
    (task, fit)
}

/// The fit for a window that misses the highest peak. `rise` is that of its own pulse, if there are several.
fn align_beside_peak<'a>(
    task: &Task<'a>,
    shape: &Shape,
    first_bin: usize,
    rise: Option<&Range<usize>>,
) -> (Task<'a>, Alignment) {
    let window = &task.window;
    let from = |start: usize| Task { window: start.min(window.start)..window.end, ..task.clone() };
    // A window that starts after the rise says nothing of where the IRF is.
    let (whole, fit) = align(from(first_bin), shape);
    if let Some(rise) = rise {
        let (own, other) = align(from(rise.start), shape);
        // A reflection or a spike at the record's end rises too, but no IRF on it explains the decay.
        let expected = own.expected(&other);
        if expected[rise.end] > 1.25 * expected[rise.start]
            && other.log_likelihood > own.refine(&fit, false).log_likelihood + CLEARLY
        {
            return (own, other);
        }
    }
    (whole, fit)
}

impl Setup {
    fn used(&self, bins: &Range<usize>) -> usize {
        bins.clone().filter(|&bin| self.efficiency[bin] > 0.0).count()
    }

    /// From the first photon to the last that is no stray, if that leaves enough bins to fit.
    pub(super) fn occupied(&self, time: &TimeBase, pooled: &[f64]) -> Option<Range<usize>> {
        let end = window::end_before_strays(pooled, time);
        Some(irf::occupied(&pooled[..end])).filter(|bins| self.used(bins) >= LEAST_BINS)
    }

    pub(super) fn instrument(&self, placement: &Placement<'_>, window: Range<usize>) -> Instrument {
        let Placement { task, shape, shift_ns, .. } = placement;
        let irf = task.response(shape, *shift_ns);
        Instrument {
            controls: self.controls.clone(),
            ..Instrument::new(task.time, irf, window, &self.efficiency)
        }
    }

    pub(super) fn place<'a>(
        &'a self,
        time: TimeBase,
        flags: &Flags,
        pooled: &'a [f64],
        spread: &'a irf::Spread,
        notes: &mut Notes,
    ) -> Placement<'a> {
        let estimate = flags.data.estimates_irf();
        let shift_ns = match flags.irf_shift {
            Some(Shift::Given(shift)) if !estimate => Some(shift.ns(self.stored_width_ns)),
            _ => None,
        };
        let occupied = self.occupied(&time, pooled);
        let mut window = self.window.clone().or(occupied.clone()).unwrap_or(0..time.bins);
        let task = Task {
            time,
            pooled,
            efficiency: &self.efficiency,
            spread,
            window: window.clone(),
            prior: self.prior,
            controls: &self.controls,
            shift_ns,
            fit_width: estimate,
        };
        let Some(occupied) = occupied.filter(|_| shift_ns.is_none() || self.window.is_none())
        else {
            let (shape, shift_ns) = (self.shape.clone(), shift_ns.unwrap_or(0.0));
            return Placement { task, shape, shift_ns, aligned: window };
        };
        let rises = pulses::rises(pooled);
        let rise = pulses::of_window(&rises, pooled, &window)
            .filter(|_| rises.len() > 1 && self.window.is_some());
        let (mut task, mut fit) = if (window.start + 1..window.end).contains(&irf::peak(pooled)) {
            align(task, &self.shape)
        } else {
            align_beside_peak(&task, &self.shape, occupied.start, rise.as_ref())
        };
        if self.window.is_none() {
            let end = window::end_before_strays(pooled, &time);
            let recorded = window::recorded(&pooled[..end], &task.expected(&fit));
            window = if self.used(&recorded) >= LEAST_BINS { recorded } else { window };
            notes.choose(format!(
                "Window: bins {} to {} of {}.",
                window.start,
                window.end - 1,
                time.bins
            ));
            if window != task.window && shift_ns.is_none() {
                task.window = window.clone();
                fit = task.refine(&fit, true);
            }
        }
        if shift_ns.is_none() && !estimate {
            fit = task.settle(fit);
            if let Some(rise) = rise.as_ref().filter(|_| fit.shift_ns.abs() > time.period_ns / 4.0)
            {
                // Shifts a period apart are the same. Name the one that leads to this pulse.
                let way_ns = rise.end as f64 * time.bin_width_ns - fit.shape.pulse(&time).0;
                fit.shift_ns += ((way_ns - fit.shift_ns) / time.period_ns).round() * time.period_ns;
            }
            notes.choose(if fit.shift_ns == 0.0 {
                "IRF shift: 0, since the pooled decay fits no better with one.".into()
            } else {
                format!(
                    "IRF shift: {:.4} ns ({:.3} bin), fitted to the pooled decay.",
                    fit.shift_ns,
                    fit.shift_ns / self.stored_width_ns
                )
            });
        }
        if let Some(rise) = rise.filter(|rise| window.start <= rise.start)
            && pulses::overlaps_earlier(&rises, &rise, [pooled, &task.expected(&fit)])
        {
            notes.warn(format!(
                "The decay of the earlier pulse reaches into the window. Before the rise it passes for \
                 background, which shortens the lifetimes. Start --window after the peak, at {} ns.",
                rounded((rise.end + 1) as f64 * time.bin_width_ns, 3)
            ));
        }
        let aligned = match shift_ns {
            Some(_) if self.window.is_none() => window.clone(),
            _ => task.window.clone(),
        };
        task.window = window;
        Placement { task, shape: fit.shape, shift_ns: fit.shift_ns, aligned }
    }
}
