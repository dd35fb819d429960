//! Telling a movement from scattered light that differs between the parts.
//!
//! To first order they are the same, since a template's derivative by the shift is `(template − IRF)/τ`. They differ
//! in the width of the rise. So the parts are fitted twice, each with scatter of its own: all at one shift, and at
//! shifts that differ as the movement has it. Both fits have the same parameters, so a fault that all parts share
//! favours neither.

use super::local::Gauge;
use crate::calibration::decay::{Decay, SHIFT, Vector, holding};
use crate::model::{Component, Span};

/// The parts are summed into this many classes by their shifts, which keeps nearly all of the contrast.
const CLASSES: usize = 6;

/// The log-likelihood by which the less expected of the two must win: the movement if the model has scatter, and
/// the scatter if it has not.
const CLEARLY: f64 = 3.0;

/// These narrow the common shift to a thousandth of the pulse.
const GOLDEN_STEPS: usize = 15;

/// Parts that have like shifts.
pub(super) struct Class {
    pub shift_ns: f64,
    /// What it counts for in a mean of shifts.
    pub height: f64,
    pub histogram: Vec<f64>,
}

fn classes(mut parts: Vec<Class>) -> Vec<Class> {
    parts.sort_by(|a, b| a.shift_ns.total_cmp(&b.shift_ns));
    let join = |parts: &[Class]| {
        let height: f64 = parts.iter().map(|part| part.height).sum();
        let bin = |bin: usize| parts.iter().map(|part| part.histogram[bin]).sum();
        Class {
            shift_ns: parts.iter().map(|part| part.shift_ns * part.height).sum::<f64>() / height,
            histogram: (0..parts[0].histogram.len()).map(bin).collect(),
            height,
        }
    };
    parts.chunks(parts.len().div_ceil(CLASSES)).map(join).collect()
}

/// The highest value within `range`, by golden-section search.
fn highest(range: Span, mut value: impl FnMut(f64) -> f64) -> f64 {
    const SHORTER: f64 = 0.381_966_011_250_105;
    // The peak lies between `near` and `far`, and the best point so far is closer to `near`.
    let (mut near, mut far, mut best) = (range.low, range.high, range.at(SHORTER));
    let mut top = value(best);
    for _ in 0..GOLDEN_STEPS {
        let tried = best + SHORTER * (far - best);
        match value(tried) {
            height if height > top => (near, best, top) = (best, tried, height),
            _ => (near, far) = (tried, near),
        }
    }
    top
}

/// The gauge's decay with scatter in it, and its pooled fit. `None` if the model has no room for that.
fn with_scatter(gauge: &Gauge) -> Option<(Decay, Vector)> {
    let (mut decay, mut at) = (gauge.decay.clone(), gauge.pooled.at);
    let prior = decay.model.prior;
    if !prior.components().contains(&Component::Scatter) {
        decay.model.prior = prior.with_shape(Component::Scatter)?;
        at.swap(prior.background(), prior.background() + 1);
    }
    Some((decay, at))
}

/// Whether scatter explains the parts' shifts, with no movement.
pub(super) fn explains(gauge: &Gauge, parts: Vec<Class>) -> bool {
    let (classes, pulse_ns) = (classes(parts), gauge.pulse_ns());
    let shifts = Span::new(classes[0].shift_ns, classes[classes.len() - 1].shift_ns);
    // No amount of scatter moves a rise by more than the pulse is wide.
    let Some((decay, start)) = with_scatter(gauge).filter(|_| shifts.length() < pulse_ns) else {
        return false;
    };
    let mut ranges = decay.ranges(&start);
    decay.lifetimes().for_each(|j| ranges[j] = gauge.ranges[j]);
    // `share` of the movement is made, counted from the latest class. Scatter can only have made that look early.
    let best = |share: f64| {
        let mut fits =
            Vec::from_iter(classes.iter().map(|class| (decay.of(&class.histogram), start)));
        highest(
            Span::new(shifts.high - 0.4 * pulse_ns, shifts.high + 0.6 * pulse_ns),
            |latest_ns| {
                let fit = |((decay, at), class): (&mut (Decay, Vector), &Class)| {
                    at[SHIFT] = latest_ns + share * (class.shift_ns - shifts.high);
                    let state = decay.climb(*at, &holding(ranges, at, [SHIFT]));
                    *at = state.at;
                    state.log_likelihood
                };
                fits.iter_mut().zip(&classes).map(fit).sum()
            },
        )
    };
    let is_expected = decay.model.prior == gauge.decay.model.prior;
    best(1.0) - best(0.0) < if is_expected { CLEARLY } else { -CLEARLY }
}
