//! The shift of one part's decay, whatever the sample is there.
//!
//! A part has lifetimes and fractions of its own, however the flags fix those of the pixels. A change in the
//! sample then goes into them, and only the time of the rise is left to the shift.

use crate::calibration::decay::{
    COORDINATES, Decay, LIFETIMES, Ranges, SHIFT, State, Vector, holding, widened,
};
use crate::calibration::measurable;
use crate::model::linear::{Cholesky, dot};
use crate::model::{MAX_DECAYS, Span};

/// The log-likelihood by which a part must beat a flat record to have a pulse. Noise gains a few units.
const HAS_PULSE: f64 = 25.0;

/// A lifetime under the IRF's width is much like a shift. It is allowed if the pooled decay gains this much by it.
const NEEDS_SHORTER: f64 = 4.0;

/// The prior standard deviation of the variance of a log-lifetime within a part. A lifetime that runs over a
/// factor of 5 has that variance.
const MIXING: f64 = 0.2;

/// Added to each bin's variance, so that a lone photon at the foot of the rise does not pass for a precise time.
const VARIANCE_FLOOR: f64 = 0.5;

/// What a model of two or three lifetimes makes of more varied samples, in widths of the pulse: an error of the
/// shift that no number of photons removes. `docs/validation.md` has the scenes that it was set on.
const MODEL_ERROR: f64 = 0.01;

/// A part's shift.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measured {
    pub shift_ns: f64,
    pub variance: f64,
    /// The height of its decay above the background, by which it counts in the rise of a sum.
    pub height: f64,
}

pub(super) struct Gauge {
    pub decay: Decay,
    /// The fit of the pooled decay, from which each part starts.
    pub pooled: State,
    pub ranges: Ranges,
}

impl Gauge {
    /// From the pooled decay and a point near its peak.
    pub(super) fn new(pooled: &Decay, start: Vector) -> Option<Self> {
        let (time, shift_ns) = (pooled.model.instrument.time, start[SHIFT]);
        let (any, pulse_ns) = (measurable(&time), pooled.pulse_ns());
        let (mut decay, start) = widened(pooled, start)?;
        let ranges_from = |least_ns: f64| {
            let mut ranges = decay.ranges(&start);
            ranges[decay.lifetimes()].fill(Span::new(any.clamp(least_ns), any.high).ln());
            ranges[SHIFT] =
                Span::new(shift_ns - time.period_ns / 2.0, shift_ns + time.period_ns / 2.0);
            ranges
        };
        let climb_from = |least_ns: f64, mut start: Vector| {
            // Lifetimes that start together would stay together.
            let (ranges, lifetimes) = (ranges_from(least_ns), decay.lifetimes());
            let mut least = ranges[LIFETIMES].low;
            for j in lifetimes.clone() {
                start[j] =
                    start[j].max(least).min(ranges[j].high - 0.3 * (lifetimes.end - j) as f64);
                least = start[j] + 0.3;
            }
            decay.climb(start, &ranges)
        };
        let (mut pooled, mut ranges) = (climb_from(pulse_ns, start), ranges_from(pulse_ns / 2.0));
        if pooled.at[LIFETIMES] < (1.5 * pulse_ns).ln() {
            let shorter = climb_from(any.low, pooled.at);
            if shorter.log_likelihood > pooled.log_likelihood + NEEDS_SHORTER {
                (pooled, ranges) = (shorter, ranges_from(any.low));
            }
        }
        decay.anchor = Some(pooled.at);
        Some(Self { decay, pooled, ranges })
    }

    pub(super) fn pulse_ns(&self) -> f64 {
        self.decay.pulse_ns()
    }

    /// The whole number of bins, in ns, by which the pooled fit is best moved to match a part.
    fn rough_offset_ns(&self, part: &Decay) -> f64 {
        let instrument = &part.model.instrument;
        let (bins, width_ns) = (part.counts.len(), instrument.time.bin_width_ns);
        // The floor keeps the photons before a later rise from outweighing all others.
        let floor = 0.01 * self.pooled.means.iter().sum::<f64>() / bins as f64;
        let logs =
            Vec::from_iter(self.pooled.means.iter().map(|mean| (mean + floor).ln())).repeat(3);
        let step = (self.pulse_ns() / width_ns / 2.0).ceil() as isize;
        let reach = bins as isize / 3 / step;
        let matching =
            |lag: isize| dot(&part.counts, &logs[(bins as isize - lag) as usize..][..bins]);
        let lags = (-reach..=reach).map(|steps| (matching(steps * step), steps * step));
        lags.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |(_, lag)| lag as f64 * width_ns)
    }

    fn fit(&self, part: &Decay) -> State {
        let (near, offset_ns) =
            (part.climb(self.pooled.at, &self.ranges), self.rough_offset_ns(part));
        let mut start = self.pooled.at;
        start[SHIFT] += offset_ns;
        if offset_ns == 0.0 || (near.at[SHIFT] - start[SHIFT]).abs() < self.pulse_ns() {
            return near;
        }
        let placed = part.climb(start, &holding(self.ranges, &start, [SHIFT]));
        let far = part.climb(placed.at, &self.ranges);
        if far.log_likelihood > near.log_likelihood { far } else { near }
    }

    /// `None` if the histogram shows no pulse.
    ///
    /// The peak of the likelihood is biased where a fraction presses against 0, and where the part mixes more
    /// lifetimes than the model has. So one more step is taken from it that heeds no range, and in which each
    /// lifetime may also spread: that adds its template's second derivative. The step gives the variance too.
    pub(super) fn measure(&self, histogram: &[f64]) -> Option<Measured> {
        const N: usize = COORDINATES + MAX_DECAYS;
        const STEP: f64 = 0.1;
        let part = self.decay.of(histogram);
        let state = self.fit(&part);
        let mut flat = state.at;
        flat[part.model.prior.background()] = 1.0;
        if state.log_likelihood < part.state(flat).log_likelihood + HAS_PULSE {
            return None;
        }
        let mut own = part.slopes(&state, &self.ranges).into_iter();
        let mut slopes: [Vec<f64>; N] = std::array::from_fn(|_| own.next().unwrap_or_default());
        for (slope, j) in slopes[COORDINATES..].iter_mut().zip(part.lifetimes()) {
            let [less, more] = [-STEP, STEP].map(|step| part.means_beside(&state, j, step));
            let bend = |i: usize| (less[i] - 2.0 * state.means[i] + more[i]) / (2.0 * STEP * STEP);
            *slope = (0..less.len()).map(bend).collect();
        }
        let (score, mut information) = part.normal_equations(&state, &slopes, VARIANCE_FLOOR);
        // Like the others, the weights get a prior, for when two lifetimes all but coincide.
        (0..LIFETIMES).for_each(|j| information[j][j] += 1.0);
        (COORDINATES..N).for_each(|j| information[j][j] += MIXING.powi(-2));
        let factor = Cholesky::new(information);
        let (score, unit) =
            (factor.forward(score), factor.forward(std::array::from_fn(|j| f64::from(j == SHIFT))));
        let (step_ns, variance) = (dot(&unit, &score), dot(&unit, &unit));
        // Where the model still misfits, the errors are taken to be as much larger as the residuals are.
        let residual =
            |(count, mean): (&f64, &f64)| (count - mean).powi(2) / (mean + VARIANCE_FLOOR);
        let chi_squared = part.counts.iter().zip(&state.means).map(residual).sum::<f64>();
        let misfit = ((chi_squared - dot(&score, &score)) / part.counts.len() as f64).max(1.0);
        (variance > 0.0 && step_ns.is_finite()).then(|| Measured {
            shift_ns: state.at[SHIFT] + step_ns,
            variance: misfit * variance + (MODEL_ERROR * self.pulse_ns()).powi(2),
            height: part.height(&state),
        })
    }
}
