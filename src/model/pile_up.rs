//! Pile-up: a photon is missed if it comes while the detector is dead from an earlier one.
//!
//! Photons arrive as a Poisson process of `μ·λ_i` in bin `i` of each pulse, and are recorded while the detector is
//! live. The likelihood of such a counting process is `Π (μ·λ_i)^h_i · exp(−μ·Σ λ_i·P·a_i)`, where `P` is the number
//! of pulses and `a_i` the **live share**: that of the pulses in which the detector was live during bin `i`. Every
//! recorded photon blocks a known stretch of time, so `a` follows from the histogram itself, whatever the model.
//! Integrating `μ` out leaves the usual likelihood, with each bin's efficiency multiplied by `a_i`.

/// How busy the detector was for a histogram.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Load {
    /// The laser pulses over which it was recorded.
    Pulses(f64),
    /// The photons recorded for each pulse, those that fall outside the record included.
    Rate(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PileUp {
    pub period_bins: f64,
    /// For how long a recorded photon blocks the detector. Photons that it misses do not prolong that.
    /// `None` if it records the first photon of each period, and is live again when the next record starts.
    pub dead_bins: Option<f64>,
    pub load: Load,
}

/// The live share is kept above this. Only a detector that is all but saturated comes near it.
const LEAST_LIVE: f64 = 1e-3;

/// Turns of the iteration for the steady state. Each leaves about a third of the error at 0.4 photons a pulse.
const STEADY_TURNS: usize = 6;

/// The photons before each time, from the start of the record. Those of a bin are spread evenly over it.
struct Cumulative {
    sums: Vec<f64>,
    /// The bins from the record's end to the period's, and the photons in each.
    gap: f64,
    level: f64,
}

impl Cumulative {
    fn new<T: Copy + Into<f64>>(histogram: &[T], period_bins: f64) -> Self {
        let (bins, mut sums, mut sum) = (histogram.len(), vec![0.0; histogram.len() + 1], 0.0);
        for (to, &count) in sums[1..].iter_mut().zip(histogram) {
            sum += count.into();
            *to = sum;
        }
        // Photons in the gap block the detector too. Their level is taken to be the mean of those at the record's two
        // ends, but no more than at its late one, as the early one may hold the rise.
        let gap = (period_bins - bins as f64).max(0.0);
        let stretch = ((gap / 4.0) as usize).min(bins / 8).max(1);
        let (early, late) = (sums[stretch], sums[bins] - sums[bins - stretch]);
        Self { sums, gap, level: (late + early.min(late)) / (2 * stretch) as f64 }
    }

    fn bins(&self) -> usize {
        self.sums.len() - 1
    }

    fn total(&self) -> f64 {
        self.sums[self.bins()] + self.level * self.gap
    }

    fn at(&self, edge: isize) -> f64 {
        let beyond =
            || self.sums[self.bins()] + self.level * self.gap.min(edge as f64 - self.bins() as f64);
        self.sums.get(edge.max(0) as usize).copied().unwrap_or_else(beyond)
    }

    /// Adds to each bin `sign` times the photons before the time that is `offset` later than its centre.
    fn add(&self, sums: &mut [f64], sign: f64, offset: f64) {
        let first = (offset + 0.5).floor();
        let late = sign * (offset + 0.5 - first);
        // Nothing comes before the record, and within it the sums are at hand.
        let bin_of = |edge: f64| ((edge - first).max(0.0) as usize).min(sums.len());
        let (start, end) = (bin_of(-1.0), bin_of(self.bins() as f64));
        let inside = bin_of(0.0)..end;
        let edge = |bin: usize| first as isize + bin as isize;
        for bin in (start..inside.start).chain(end..sums.len()) {
            sums[bin] += (sign - late) * self.at(edge(bin)) + late * self.at(edge(bin) + 1);
        }
        let known = self.sums.get(edge(inside.start) as usize..).unwrap_or_default();
        for (sum, ends) in sums[inside].iter_mut().zip(known.windows(2)) {
            *sum += (sign - late) * ends[0] + late * ends[1];
        }
    }
}

impl PileUp {
    /// The share of the time for which a detector is dead, for each photon a pulse that it records.
    pub(crate) fn duty(&self) -> f64 {
        self.dead_bins.map_or(0.5, |dead| dead / self.period_bins)
    }

    /// The photons a pulse that the rate must stay below.
    pub(crate) fn highest_rate(&self) -> f64 {
        self.duty().recip().min(1.0)
    }

    pub(crate) fn under(&self, load: Load) -> Self {
        Self { load, ..*self }
    }

    /// The live share of each bin of a whole record, and the photons that were recorded for each pulse.
    pub(crate) fn live<T: Copy + Into<f64>>(&self, histogram: &[T]) -> (Vec<f64>, f64) {
        let (before, period) = (Cumulative::new(histogram, self.period_bins), self.period_bins);
        // The photons that block each bin, in all pulses.
        let mut blocking = match self.dead_bins {
            None => Vec::from_iter(before.sums.windows(2).map(|ends| (ends[0] + ends[1]) / 2.0)),
            Some(dead) => {
                // Each photon blocks every bin once for each whole period, and then those that follow it for the
                // rest, around the period's end if need be.
                let (whole, rest) = ((dead / period).floor(), dead % period);
                let mut blocking = vec![whole * before.total(); histogram.len()];
                let periods = (histogram.len() as f64 / period - 1e-9).ceil() as i32;
                for offset in (1 - periods..=periods).map(|n| f64::from(n) * period) {
                    before.add(&mut blocking, 1.0, offset);
                    before.add(&mut blocking, -1.0, offset - rest);
                }
                blocking
            }
        };
        let per_photon = match self.load {
            _ if before.total() == 0.0 => 0.0,
            Load::Pulses(pulses) => pulses.recip(),
            Load::Rate(rate) => rate / before.total(),
        };
        // A bin that has recorded a photon was live for half of it, on average, in that pulse.
        let least = (per_photon / 2.0).clamp(LEAST_LIVE, 0.5);
        blocking.iter_mut().for_each(|bin| *bin = (1.0 - per_photon * *bin).max(least));
        (blocking, per_photon * before.total())
    }

    /// The live share in the steady state, for light of this shape that is recorded at `rate` photons a pulse.
    pub(crate) fn steady(&self, light: &[f64], rate: f64) -> Vec<f64> {
        // On the scale of a bright histogram, for which single photons do not count.
        let scale = 1e12 / light.iter().sum::<f64>();
        (0..STEADY_TURNS).fold(vec![1.0; light.len()], |live, _| {
            let recorded = light.iter().zip(live).map(|(light, live)| scale * light * live);
            self.under(Load::Rate(rate)).live(&Vec::from_iter(recorded)).0
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn the_first_photon_of_each_period_gives_the_exponential_form() {
        let light = Vec::from_iter((0..200).map(|bin| (-f64::from(bin) / 40.0).exp()));
        let (total, incident) = (light.iter().sum::<f64>(), 0.5_f64);
        let pile_up = PileUp { period_bins: 200.0, dead_bins: None, load: Load::Rate(0.0) };
        let mut earlier = 0.0;
        for (live, light) in pile_up.steady(&light, 1.0 - (-incident).exp()).iter().zip(&light) {
            let want = (-incident * (earlier + light / 2.0) / total).exp();
            assert!((live / want - 1.0).abs() < 1e-4, "{live} {want}");
            earlier += light;
        }
    }

    /// A detector is followed through every bin of every pulse, and its live bins are counted.
    #[test]
    fn the_histogram_tells_when_the_detector_was_live() {
        const BINS: usize = 50;
        const PULSES: usize = 20_000;
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for dead in [7.0, 31.6, 50.0, 112.4] {
            let (mut histogram, mut counted, mut ready) = ([0.0; BINS], [0.0; BINS], 0.0);
            for step in 0..PULSES * BINS {
                let (bin, time) = (step % BINS, step as f64 + rng.random::<f64>());
                counted[bin] += f64::from(step as f64 + 0.5 >= ready) / PULSES as f64;
                if time >= ready && rng.random_bool(0.03 * (-(bin as f64) / 15.0).exp()) {
                    (histogram[bin], ready) = (histogram[bin] + 1.0, time + dead);
                    counted[bin] -= f64::from(time < step as f64 + 0.5) / PULSES as f64;
                }
            }
            let pile_up = PileUp {
                period_bins: BINS as f64,
                dead_bins: Some(dead),
                load: Load::Pulses(PULSES as f64),
            };
            let live = pile_up.live(&histogram).0;
            assert!(live.iter().any(|&live| live < 0.9), "{dead}");
            for (got, want) in live.into_iter().zip(counted) {
                assert!((got - want).abs() < 0.003, "{dead}: {got} for {want}");
            }
        }
    }
}
