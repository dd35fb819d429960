//! An IRF that may be the decay of a reference dye.
//!
//! Shape alone settles it only for a slow dye: a detector's own tail is exponential too. The rest is
//! left to the data. A dye of lifetime τ in place of the IRF makes the model rise too slowly, and the
//! fit makes up for that with a component of no lifetime at all, since `IRF = dye + τ·dye′`.

use super::alignment::Task;
use super::response::Shape;
use crate::model::{Response, irf};
use crate::notes::{Notes, rounded};

/// No detector's response falls this slowly from its very peak, in ns and in its own rise times.
const SLOW_NS: f64 = 0.5;
const SLOW_RISES: f64 = 2.5;

/// The log-likelihood by which the data must speak for a dye: odds of some 10⁵ to 1.
const DECISIVE: f64 = 12.0;

/// A curve with an exponential fall.
#[derive(Clone)]
pub(super) struct Suspect {
    fall_ns: f64,
    is_slow: bool,
    /// The response, if the curve is a dye of that lifetime.
    undone: Option<Response>,
}

impl Suspect {
    /// `undo` gives the response behind the curve, for a lifetime in ns.
    pub(super) fn of(
        values: &[f64],
        width_ns: f64,
        undo: impl FnOnce(f64) -> Option<Response>,
    ) -> Option<Self> {
        let live = &values[irf::occupied(values)];
        let curve = irf::smooth(live, live.len() / 512);
        let (top, mut sorted) = (irf::peak(&curve), curve.clone());
        sorted.sort_by(f64::total_cmp);
        // Even a lifetime of a whole period falls to under 40%.
        let base = *sorted.get(sorted.len() / 10).filter(|&&base| base < 0.4 * curve[top])?;
        // The time from the peak to a share of its height, around the end of the record if need be.
        let time_to = |share: f64, stride: usize| {
            let level = base + share * (curve[top] - base);
            let above = |steps: usize| curve[(top + steps * stride) % curve.len()] - level;
            let steps = (1..curve.len()).find(|&steps| above(steps) < 0.0)?;
            Some((steps as f64 + above(steps) / (above(steps - 1) - above(steps))) * width_ns)
        };
        let backwards = curve.len() - 1;
        let rise_ns = time_to(0.1, backwards)? - time_to(0.9, backwards)?;
        let (early, middle) = (time_to(0.6, 1)?, time_to(0.2, 1)?);
        let fall_ns = (middle - early) / 3f64.ln();
        let late_ns = time_to(0.04, 1).map(|late| (late - middle) / 5f64.ln());
        // A decay is above 60% of its height for a third as long as above 20%, or for 0.6 as long if
        // it is all but a Gaussian. A gate is so for equally long, once its noise is smoothed away.
        let calm = irf::smooth(&curve, (middle / width_ns / 8.0) as usize);
        let height = calm[irf::peak(&calm)] - base;
        let bins_above =
            |share: f64| calm.iter().filter(|&&value| value > base + share * height).count() as f64;
        let from_peak = early < fall_ns + 2.0 * rise_ns && bins_above(0.6) < 0.7 * bins_above(0.2);
        let is_slow = fall_ns >= SLOW_NS && fall_ns >= SLOW_RISES * rise_ns;
        // A Gaussian's late fall is 0.65 of its early one.
        let late_ns = late_ns.filter(|late| (0.78..1.3).contains(&(late / fall_ns)));
        if from_peak && is_slow {
            return Some(Self { fall_ns, is_slow, undone: None });
        }
        let fall_ns = late_ns.filter(|_| from_peak && fall_ns >= 0.4 * rise_ns)?;
        Some(Self { fall_ns, is_slow, undone: undo(fall_ns) })
    }

    /// `general` fits any two lifetimes and the shift.
    fn suits_the_data(&self, general: &Task<'_>, shape: &Shape) -> bool {
        let as_given = general.align(shape);
        let shortest = usize::from(as_given.tau_ns[1] < as_given.tau_ns[0]);
        if as_given.tau_ns[shortest] < (self.fall_ns / 4.0).max(0.6 * general.time.bin_width_ns) {
            let alone = general.with_one_lifetime().align(shape);
            if as_given.log_likelihood > alone.log_likelihood + DECISIVE {
                return true;
            }
        }
        self.undone.as_ref().is_some_and(|undone| {
            let as_dye = general.align(&Shape::Measured(undone.clone()));
            general.is_far_better(&as_dye, &as_given, DECISIVE)
        })
    }

    pub(super) fn warn(&self, general: &Task<'_>, shape: &Shape, notes: &mut Notes) {
        if self.is_slow || self.suits_the_data(general, shape) {
            notes.warn(format!(
                "The IRF looks like the decay of a dye: it falls exponentially, with about {} ns{}. \
                 If it is one, give its lifetime with --irf-lifetime; otherwise every lifetime comes out too short.",
                rounded(self.fall_ns, 2),
                if self.is_slow { "" } else { ", and the data rise faster than it allows" }
            ));
        }
    }
}
