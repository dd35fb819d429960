//! The shifts of successive frames, as a random walk that is seen with noise: Kalman's filter, and the smoother of
//! Rauch, Tung and Striebel. The size of the walk's steps is the one of the highest marginal likelihood, so bright
//! frames keep their own shifts, and dim ones lean on their neighbours.

use super::local::Measured;

/// The posterior of each frame's shift.
#[derive(Clone, Debug, Default)]
pub(super) struct Walk {
    pub shifts_ns: Vec<f64>,
    variances: Vec<f64>,
    /// The regression of each shift on the next.
    gains: Vec<f64>,
    /// The log Bayes factor against one shift for all.
    pub evidence: f64,
}

/// How the shifts may differ: each channel's frames are a walk of their own, from a start near `level_ns`.
#[derive(Clone, Copy)]
struct Steps {
    level_ns: f64,
    frames_in_channel: usize,
    /// Variances: of the first frame, from one frame to the next, and from one channel to the next.
    first: f64,
    frame: f64,
    channel: f64,
}

impl Steps {
    fn before(&self, frame: usize) -> f64 {
        match frame {
            0 => self.first,
            _ if frame.is_multiple_of(self.frames_in_channel) => self.channel,
            _ => self.frame,
        }
    }

    /// Each frame's mean and variance given the frames up to it, and the log of the marginal likelihood.
    fn filter(&self, seen: &[Option<Measured>]) -> (Vec<(f64, f64)>, f64) {
        let (mut mean, mut variance, mut log_likelihood) = (self.level_ns, 0.0, 0.0);
        let update = |(frame, seen): (usize, &Option<Measured>)| {
            variance += self.before(frame);
            if let Some(seen) = seen {
                let (surprise, total) = (seen.shift_ns - mean, variance + seen.variance);
                log_likelihood -= (total.ln() + surprise * surprise / total) / 2.0;
                mean += variance / total * surprise;
                variance *= seen.variance / total;
            }
            (mean, variance)
        };
        (seen.iter().enumerate().map(update).collect(), log_likelihood)
    }
}

impl Walk {
    /// `seen` has an entry for each frame, and `pulse_ns` is the scale of the steps that are tried.
    pub(super) fn new(seen: &[Option<Measured>], channels: usize, pulse_ns: f64) -> Self {
        let still = Steps {
            level_ns: seen.iter().flatten().next().map_or(0.0, |first| first.shift_ns),
            frames_in_channel: seen.len() / channels,
            first: (100.0 * pulse_ns).powi(2),
            frame: 0.0,
            channel: 0.0,
        };
        // Standard deviations from a ten-thousandth of the pulse to thirty pulses, √2 apart.
        let sizes = || (-26..=10).map(|power| pulse_ns.powi(2) * 2f64.powi(power));
        let best = |tried: &mut dyn Iterator<Item = Steps>| {
            let scored = tried.map(|steps| (steps.filter(seen).1, steps));
            scored.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(still, |(_, steps)| steps)
        };
        let apart = best(&mut sizes().map(|frame| Steps { frame, channel: still.first, ..still }));
        let steps = best(&mut sizes().map(|channel| Steps { channel, ..apart }));

        let (filtered, log_likelihood) = steps.filter(seen);
        let (mut shifts_ns, mut variances): (Vec<_>, Vec<_>) = filtered.into_iter().unzip();
        let mut gains = vec![0.0; seen.len()];
        for frame in (0..seen.len() - 1).rev() {
            let step = steps.before(frame + 1);
            let gain = variances[frame] / (variances[frame] + step);
            shifts_ns[frame] += gain * (shifts_ns[frame + 1] - shifts_ns[frame]);
            variances[frame] = gain * step + gain * gain * variances[frame + 1];
            gains[frame] = gain;
        }
        Self { shifts_ns, variances, gains, evidence: log_likelihood - still.filter(seen).1 }
    }

    /// The posterior variance of `Σ weight·shift`.
    pub(super) fn variance_of(&self, weights: &[f64]) -> f64 {
        // The covariance of a shift with a later one is the later one's variance, times the gains between them.
        let (mut earlier, mut total) = (0.0, 0.0);
        for ((weight, variance), gain) in weights.iter().zip(&self.variances).zip(&self.gains) {
            total += weight * variance * (weight + 2.0 * earlier);
            earlier = gain * (earlier + weight);
        }
        total
    }
}
