//! The states of a donor, from a donor-only measurement.

use super::alignment::{Alignment, Task};
use super::controls::Control;
use super::placement::Placement;
use super::{Setup, diagnosis, measurable};
use crate::error::{Error, Result};
use crate::model::irf::Spread;
use crate::model::{Component, Controls, Donor, Prior, Span, State, TimeBase};
use crate::notes::{Notes, rounded};
use crate::settings::Flags;

/// The log-likelihood that a further state must gain. Its two parameters gain as much by chance in 2% of cases,
/// which does little harm, while a state that is left out passes for FRET.
const WORTH_A_STATE: f64 = 4.0;

/// With fewer photons, even a single lifetime is in doubt by several percent.
const LEAST_PHOTONS: f64 = 1000.0;

/// The best fit with three lifetimes, from one with two: the new one starts below them, between them and above.
fn with_third_state<'a>(task: &Task<'a>, two: &Alignment) -> Option<(Task<'a>, Alignment)> {
    let any = measurable(&task.time);
    let three = Task { prior: task.prior.with_lifetimes(&[any; 3])?, ..task.clone() };
    let fit = |tau_ns: f64| {
        let tau_ns = [two.tau_ns[0], two.tau_ns[1], any.clamp(tau_ns)];
        three.refine(&Alignment { tau_ns, ..two.clone() }, true)
    };
    let fits = two.places_for_a_third().map(fit);
    let best = fits.into_iter().max_by(|a, b| a.log_likelihood.total_cmp(&b.log_likelihood))?;
    Some((three, best))
}

impl Setup {
    /// Fits up to three exponentials and a flat background, with scattered light if the data are to have it.
    /// The window and the shift are the donor's own, unless flags give them.
    pub(super) fn fit_donor(
        &self,
        control: &Control,
        time: TimeBase,
        flags: &Flags,
        notes: &mut Notes,
    ) -> Result<Donor> {
        let refuse =
            |fault: &str| Error::file(control.name.as_ref(), format!("the donor's decay {fault}"));
        let (any, total) = (measurable(&time), control.counts.iter().sum::<f64>());
        if control.is_counted() && total < LEAST_PHOTONS {
            return Err(refuse(&format!(
                "has {total} photons, and {LEAST_PHOTONS} are the least; record it for longer, or give --donor-lifetimes"
            )));
        }
        // A curve that has been normalised is taken for a bright one.
        let scale = if control.is_counted() { 1.0 } else { (1e7 / total).max(1.0) };
        let counts = Vec::from_iter(control.counts.iter().map(|count| count * scale));
        let one = Prior::one(any, Span::UNIT);
        let prior =
            one.with_shape(Component::Scatter).filter(|_| flags.components.scatter).unwrap_or(one);
        let setup = Self { prior, controls: Controls::default(), ..self.clone() };
        let still = Spread::default();
        let Placement { task: placed, shape, .. } =
            setup.place(time, flags, &counts, &still, &mut Notes::muted());

        let mut task = placed.with_one_lifetime();
        let mut fit = task.align(&shape);
        let two = task.with_two_lifetimes();
        let other = two.align(&shape);
        if other.log_likelihood > fit.log_likelihood + WORTH_A_STATE {
            let third = with_third_state(&two, &other);
            let is_better = |(_, third): &(Task<'_>, Alignment)| {
                third.log_likelihood > other.log_likelihood + WORTH_A_STATE
            };
            (task, fit) = third.filter(is_better).unwrap_or((two, other));
        }

        let photons: f64 = task.counts().iter().sum();
        let mut states = Vec::from_iter(
            (task.decays(&fit).into_iter())
                .filter(|&(_, own)| own > 1e-6 * photons)
                .map(|(tau_ns, own)| State { tau_ns, amplitude: own / tau_ns }),
        );
        let signal: f64 = states.iter().map(|state| state.amplitude * state.tau_ns).sum();
        if signal < 0.1 * photons || states.iter().all(|state| state.tau_ns >= any.high) {
            return Err(refuse("is all but flat; check the file and its channel"));
        }
        let sum: f64 = states.iter().map(|state| state.amplitude).sum();
        states.iter_mut().for_each(|state| state.amplitude /= sum);
        states.sort_by(|a, b| a.tau_ns.total_cmp(&b.tau_ns));
        let list = states.iter().map(|state| {
            format!("{} ns ({:.1}%)", rounded(state.tau_ns, 4), 100.0 * state.amplitude)
        });
        let list = Vec::from_iter(list).join(", ");
        let (donor, expected) = (Donor::new(states), task.expected(&fit));
        notes.choose(format!(
            "Donor, from {}: lifetimes and amplitudes {list}; their mean, {} ns, is tau_long. χ² per bin is {:.2}.",
            control.name,
            rounded(donor.mean_ns(), 4),
            diagnosis::chi_squared_per_bin(&task.counts(), &expected[task.window.clone()])
        ));
        Ok(donor)
    }
}
