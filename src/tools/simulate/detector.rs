//! A detector that is dead for a while after each photon that it records. Times are in bins.

use rand::{Rng, RngExt};
use rand_distr::{Distribution, Poisson};

use super::light::Light;
use crate::error::{Error, Result};
use crate::model::linear::dot;
use crate::model::{Load, Model, Parameters, PileUp, TimeBase};
use crate::settings::pile_up::PileUpFlags;

/// About so many photons are drawn and put in order at a time.
const BLOCK_PHOTONS: f64 = 1024.0;

/// Nearer than this to the highest rate, the light that it would take is out of all proportion.
const MOST_BUSY: f64 = 0.95;

pub(super) struct Detector {
    pub pile_up: PileUp,
    pub pulses: u64,
    /// The photons that reach it for each pulse, at full brightness.
    incident: f64,
}

impl Detector {
    /// One that records `photons` in a pixel of full brightness, if the flags ask for pile-up.
    pub(super) fn new(flags: &PileUpFlags, photons: f64, time: &TimeBase) -> Result<Option<Self>> {
        let refuse = |message: &str| Err(Error::Usage(message.into()));
        flags.check()?;
        let rate = flags.photons_per_pulse.filter(|&rate| rate > 0.0);
        let pulses = match flags.pulses.or(rate.map(|rate| photons / rate)) {
            Some(pulses) => pulses.round().clamp(1.0, 1e18),
            None if flags.dead_time.is_none() => return Ok(None),
            None => {
                return refuse("--dead-time needs a rate; give --pulses or --photons-per-pulse");
            }
        };
        let pile_up = flags.detector(Load::Pulses(pulses), time, time.bin_width_ns)?;
        if photons / pulses > MOST_BUSY * pile_up.highest_rate() {
            return refuse(
                "the detector cannot record so many photons a pulse; lower --photons-per-pulse or --dead-time, or raise --pulses",
            );
        }
        if time.bins as f64 > pile_up.period_bins + 1.0 {
            return refuse(
                "pile-up is simulated on a record of up to one period; lower --bins or --bin-width",
            );
        }
        Ok(Some(Self { pile_up, pulses: pulses as u64, incident: photons / pulses }))
    }

    /// Turns the light up until a pixel with this truth makes up for the photons that are missed.
    pub(super) fn make_up_for_losses(&mut self, model: &Model, truth: &Parameters) {
        let light = model.probabilities(truth);
        self.incident /= dot(&light, &self.pile_up.steady(&light, self.incident));
    }

    /// Follows one pixel through all its pulses. `shares` are those of a whole period's photons.
    pub(super) fn record(
        &self,
        light: &Light<'_>,
        shares: &[f64],
        brightness: f64,
        rng: &mut impl Rng,
        histogram: &mut [u32],
    ) {
        let (incident, period) = (self.incident * brightness, self.pile_up.period_bins);
        // The cast saturates. More pulses to a block would leave too few digits for the time within a period.
        let block = ((BLOCK_PHOTONS / incident) as u64).clamp(1, 1 << 32);
        // The time from which it is live, counted from the block's start.
        let (mut left, mut ready, mut photons) = (self.pulses, 0.0, Vec::new());
        while left > 0 {
            let pulses = left.min(block);
            let count =
                Poisson::new(incident * pulses as f64).map_or(0.0, |count| count.sample(rng));
            photons.clear();
            for _ in 0..count as u64 {
                let arrival = light.arrival(light.component(shares, rng), rng);
                photons.push((rng.random_range(0..pulses) as f64 * period, arrival));
            }
            photons.sort_unstable_by(|a, b| (a.0 + a.1).total_cmp(&(b.0 + b.1)));
            for &(pulse, arrival) in &photons {
                if pulse + arrival >= ready {
                    ready = pulse + self.pile_up.dead_bins.map_or(period, |dead| arrival + dead);
                    if let Some(count) = histogram.get_mut(arrival as usize) {
                        *count += 1;
                    }
                }
            }
            (left, ready) = (left - pulses, ready - pulses as f64 * period);
        }
    }
}
