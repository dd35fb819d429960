//! The one kernel: the sum over a cell's points for each of its members, reduced to summaries.
//!
//! The functions here are its specification, in plain scalar code. `backend/cpu/sum.rs` and `shaders/sum.wgsl`
//! are their twins, and are tested against them.

use super::cell::table::{RUN, Table};
use crate::error::Result;
use crate::model::Prior;

/// The log of a weight is kept within this, so that its square is a normal number.
pub(crate) const LOG_WEIGHT_LIMIT: f32 = 40.0;

/// A member whose weights sum to less than this or to more than its reciprocal is far from its cell's centre.
pub(crate) const LEAST_TOTAL: f32 = 1e-9;

/// The best point is sought among every so many. It need only lie near the peak.
pub(crate) const CANDIDATE_STRIDE: usize = 4;

/// A range cuts a marginal off if the density at its end is this share of the peak's.
pub(crate) const CUT_DENSITY: f32 = 0.2;

/// The mode is the centre of the part of the density above this share of its peak, which is steadier than the peak.
pub(crate) const MODE_LEVEL: f32 = 0.85;

/// An interval's end is the mean of the quantiles over a band of probabilities around its tail: a smooth integrand,
/// on which a lattice does well. The band reaches so many times as far as random points would leave the tail in
/// doubt, and at most this share of it, where it moves the end of a normal distribution by 0.007 standard deviations.
const BAND_DOUBTS: f32 = 3.0;
const WIDEST_BAND: f64 = 0.8;

/// Where a marginal is flat, the band adds `tail·reach²/6` to the probability beyond an end. For a tail above this, that of
/// a 95% interval, the band is narrowed so that it adds no more: 0.003, or 0.01 standard deviations.
const WIDEST_BAND_TAIL: f64 = 0.025;

/// The most that the band may move an end, in standard deviations. It is more where the marginal has a gap.
pub(crate) const MOST_SMOOTHING: f32 = 0.25;

/// The most that `Σ p²·width` over the bins may be, in standard deviations. Probability that is heaped in one bin may
/// lie anywhere in it, and move the mean by half of this. A smooth marginal reaches it with bins of 0.65.
pub(crate) const COARSEST_BINS: f32 = 0.12;

/// The most probability that an end bin may have if it holds the points beyond the others.
pub(crate) const MOST_SPILT: f32 = 2e-4;

/// What a member's sum gives besides its summaries.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
pub(crate) struct Totals {
    /// The log of the sum of the weights, less the log-likelihood at the best point.
    pub log_evidence: f32,
    pub best_point: u32,
}

/// What a sum is to give.
#[repr(C)]
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
pub(crate) struct Goal {
    /// The probability beyond each end of the interval.
    pub tail: f32,
    /// The errors that random points of the same weights would make, in an interval's end (in standard
    /// deviations) and in the variance (relative), at which the accuracy contract is in doubt.
    pub doubtful_end: f32,
    pub doubtful_variance: f32,
    /// As [`BAND_DOUBTS`].
    pub band_doubts: f32,
    /// The most that the band may reach, as a share of the tail.
    pub widest_band: f32,
}

impl Goal {
    /// In a few dimensions a lattice's errors are a fraction of those of random points, and in many they are not.
    /// A free lifetime can put most of a variance into a far arm, on which few nodes lie. The tests in
    /// `backend/tests/` set the limits, as about the largest at which their pixels keep the contract.
    pub(crate) fn new(interval: f64, prior: &Prior) -> Self {
        let (doubtful_end, doubtful_variance) = match prior.dimensions() {
            5.. => (0.1, 0.07),
            _ if prior.free_lifetimes().is_empty() => (0.3, 0.2),
            _ => (0.3, 0.12),
        };
        let tail = (1.0 - interval) / 2.0;
        Self {
            tail: tail as f32,
            doubtful_end,
            doubtful_variance,
            band_doubts: BAND_DOUBTS,
            widest_band: (WIDEST_BAND * (WIDEST_BAND_TAIL / tail).sqrt().min(1.0)) as f32,
        }
    }

    /// For a window, whose points are evenly spread along the index. They weigh a second mode far better than random
    /// ones would, and the band need not bridge the gap to it as often.
    pub(crate) fn stratified(self) -> Self {
        Self { band_doubts: self.band_doubts / 3.0, ..self }
    }

    /// For a shared cell that has failed a member once, with a free lifetime. Such errors are estimated worst.
    pub(crate) fn wary(self) -> Self {
        Self {
            doubtful_end: 0.75 * self.doubtful_end,
            doubtful_variance: 0.75 * self.doubtful_variance,
            ..self
        }
    }
}

/// The members of one cell.
pub(crate) struct Sum<'a> {
    pub table: &'a Table,
    /// One member's after another.
    pub coefficients: &'a [f32],
    /// For each member.
    pub totals: &'a mut [Totals],
    /// By member and quantity.
    pub summaries: &'a mut [super::Summary],
}

/// What takes the sums. Several threads may call it at once.
pub(crate) trait Kernel: Send + Sync {
    /// The tables all have the same points and quantities in number.
    fn run(&self, goal: Goal, sums: &mut [Sum<'_>]) -> Result<()>;

    /// How many pairs of a member and a point it should be given at a time, if there are so many.
    fn appetite(&self) -> usize;
}

/// A member's log-likelihood at a point, relative to its cell's reference, and the log of its weight there.
pub(crate) fn logs(table: &Table, coefficients: &[f32], point: usize) -> (f32, f32) {
    let (mut row, (terms, states)) = (table.row(point), coefficients.split_at(table.terms));
    let own = table.states.get(point / RUN).map(|run| states[usize::from(run[point % RUN])]);
    let log_weight = row.next().unwrap_or_default() + own.unwrap_or_default();
    (row.zip(terms).map(|(term, a)| term * a).sum(), log_weight)
}

#[cfg(test)]
pub(crate) mod scalar {
    use super::*;
    use crate::posterior::cell::bins::{Bins, PAIRS, SMOOTHING, beyond};
    use crate::posterior::{BINS, Summary};

    /// A member's totals, and a summary for each quantity.
    pub(crate) fn sum(table: &Table, goal: Goal, coefficients: &[f32]) -> (Totals, Vec<Summary>) {
        let (mut masses, mut squares) = (vec![[0.0; BINS]; table.bins.len()], 0.0);
        let (mut best, mut best_point) = (f32::MIN, 0);
        for point in 0..table.points() {
            let (log_likelihood, log_weight) = logs(table, coefficients, point);
            if point % CANDIDATE_STRIDE == 0 && log_likelihood > best {
                (best, best_point) = (log_likelihood, point as u32);
            }
            let weight =
                (log_likelihood + log_weight).clamp(-LOG_WEIGHT_LIMIT, LOG_WEIGHT_LIMIT).exp();
            squares += weight * weight;
            for (mass, slots) in
                masses.iter_mut().zip(&table.slots[point / RUN * table.bins.len()..])
            {
                mass[slots[point % RUN].bin()] += weight;
            }
        }
        let summaries =
            table.bins.iter().zip(&masses).map(|(bins, mass)| summarise(bins, goal, mass, squares));
        (
            Totals { log_evidence: masses[0].iter().sum::<f32>().ln() - best, best_point },
            summaries.collect(),
        )
    }

    /// `mass` is the sum of the weights in each bin, and `squares` that of the squares of all weights.
    fn summarise(bins: &Bins, goal: Goal, mass: &[f32; BINS], squares: f32) -> Summary {
        let total: f32 = mass.iter().sum();
        let (p, squares) = (mass.map(|mass| mass / total), squares / total / total);
        let sum = |term: &dyn Fn(usize) -> f32| (0..BINS).map(term).sum::<f32>();
        let middle = |bin: usize| (bins.edges[bin] + bins.edges[bin + 1]) / 2.0;
        let mean = sum(&|bin| p[bin] * middle(bin));
        let spread = sum(&|bin| p[bin] * (middle(bin) - mean).powi(2));
        let coarseness = sum(&|bin| p[bin] * (bins.edges[bin + 1] - bins.edges[bin]).powi(2));
        let heaped = sum(&|bin| p[bin] * p[bin] * (bins.edges[bin + 1] - bins.edges[bin]));
        // Sheppard's correction for taking each point at its bin's middle.
        let variance = (spread - coarseness / 12.0).max(1e-30);

        // A bin's Σw² is about p²·unevenness. The excess of the true total over theirs is shared among all.
        let excess = (squares / sum(&|bin| p[bin] * p[bin] * bins.unevenness[bin])).max(1.0);
        let influence = |bin: usize| p[bin] * ((middle(bin) - mean).powi(2) / variance - 1.0);
        let variance_error =
            (excess * sum(&|bin| influence(bin).powi(2) * bins.unevenness[bin])).sqrt();
        let mut error =
            (variance_error / goal.doubtful_variance).max(heaped / variance.sqrt() / COARSEST_BINS);

        let mut ends = [0.0; 2];
        for (end, last) in [(0, 0), (1, BINS - 1)] {
            let [place, slope, tail_squares, plain] = quantile(bins, &p, goal, squares, end);
            let tail_error = (excess * tail_squares + goal.tail * goal.tail * squares).sqrt();
            error = error.max(slope * tail_error / variance.sqrt() / goal.doubtful_end);
            error = error.max((place - plain).abs() / variance.sqrt() / MOST_SMOOTHING);
            if bins.beyond[end] == beyond::POINTS {
                error = error.max(p[last] / MOST_SPILT);
            }
            ends[end] = bins.origin + place;
        }
        if !(LEAST_TOTAL..LEAST_TOTAL.recip()).contains(&total) {
            error = error.max(2.0);
        }
        let (mode, cut) = peak(bins, &p);
        let (mean, mode) = (bins.origin + mean, bins.origin + mode);
        Summary { mean, mode, sd: variance.sqrt(), lower: ends[0], upper: ends[1], error, cut }
    }

    /// From the low `end` (0) or the high one (1): the place with `tail` beyond it, how fast that moves with the
    /// tail, `Σw²` beyond it, and the place with no band.
    fn quantile(
        bins: &Bins,
        p: &[f32; BINS],
        Goal { tail, band_doubts, widest_band, .. }: Goal,
        squares: f32,
        end: usize,
    ) -> [f32; 4] {
        // The band leans outward so that the mean of the log of the probability is kept, and with that the
        // quantile of an exponential tail.
        let reach = (band_doubts * (squares / tail).sqrt()).clamp(0.01, widest_band);
        let band = [-reach, reach].map(|side| tail * (1.0 + side + reach * reach / 6.0));
        let (mut passed, mut place, mut span, mut tail_squares) = (0.0f32, 0.0, 0.0, 0.0);
        let mut plain = 0.0;
        for step in 0..BINS {
            let bin = if end == 0 { step } else { BINS - 1 - step };
            let (near, far) = (bins.edges[bin + end], bins.edges[bin + 1 - end]);
            let [from, to] = [passed, passed + p[bin]].map(|below| below.clamp(band[0], band[1]));
            let share = (to - from) / p[bin].max(1e-30);
            place += (to - from) * near + share * ((from + to) / 2.0 - passed) * (far - near);
            span += share * (far - near).abs();
            tail_squares += p[bin] * bins.unevenness[bin] * (tail - passed).clamp(0.0, p[bin]);
            if passed < tail {
                plain = near + (tail - passed) / p[bin].max(1e-30) * (far - near);
            }
            passed += p[bin];
        }
        [place / (band[1] - band[0]), span / (band[1] - band[0]), tail_squares, plain]
    }

    /// The mode, and the bits of [`Summary::cut`].
    fn peak(bins: &Bins, p: &[f32; BINS]) -> (f32, u32) {
        let pair = |index: usize| {
            if (2..PAIRS + 2).contains(&index) { p[2 * index - 4] + p[2 * index - 3] } else { 0.0 }
        };
        let smoothed =
            |index: usize| (0..5).map(|tap| SMOOTHING[tap] * pair(index + tap)).sum::<f32>();
        let density: [f32; PAIRS] =
            std::array::from_fn(|index| smoothed(index) * bins.per_width[index]);
        let highest = density.into_iter().fold(0.0, f32::max);
        let above =
            |index: usize| (density[index] - MODE_LEVEL * highest).max(0.0) * bins.width[index];
        let moment: f32 = (0..PAIRS).map(|index| above(index) * bins.place[index]).sum();
        let (mut mode, mut cut) = (moment / (0..PAIRS).map(above).sum::<f32>().max(1e-30), 0);
        for (end, density) in [density[0], density[PAIRS - 1]].into_iter().enumerate() {
            if bins.beyond[end] == beyond::NO_PRIOR {
                cut |= u32::from(density >= CUT_DENSITY * highest) << end;
                mode = if density >= highest { bins.edges[end * BINS] } else { mode };
            }
        }
        (mode, cut)
    }
}
