//! The flags of pile-up, which `fit` and `simulate` share.

use clap::Args;
use serde::Serialize;

use super::values::{self, Time, number};
use crate::error::{Error, Result};
use crate::model::{Load, PileUp, TimeBase};
use crate::notes::rounded;

#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
#[command(next_help_heading = "Pile-up")]
pub(crate) struct PileUpFlags {
    /// The laser pulses of each pixel, in all its frames
    #[arg(long, value_name = "N", value_parser = pulses, allow_hyphen_values = true)]
    pub pulses: Option<f64>,
    /// The count rate over the laser's rate: the photons recorded for each pulse
    #[arg(long, value_name = "X", value_parser = rate, allow_hyphen_values = true)]
    pub photons_per_pulse: Option<f64>,
    /// For how long a recorded photon blocks the detector [default: until the period ends]
    #[arg(long, value_name = "TIME", value_parser = values::positive_time, allow_hyphen_values = true)]
    pub dead_time: Option<Time>,
}

fn pulses(text: &str) -> std::result::Result<f64, String> {
    let is_plausible = |pulses: &f64| (1.0..=1e18).contains(pulses);
    Some(number(text)?).filter(is_plausible).ok_or_else(|| {
        "give the pulses of a pixel, from 1 up: its dwell time in all frames over the period".into()
    })
}

fn rate(text: &str) -> std::result::Result<f64, String> {
    Some(number(text)?).filter(|rate| (0.0..1.0).contains(rate)).ok_or_else(|| {
        "the photons recorded for a pulse lie from 0 to below one; divide the count rate by the laser's rate".into()
    })
}

impl PileUpFlags {
    pub(crate) fn are_given(&self) -> bool {
        *self != Self::default()
    }

    pub(crate) fn check(&self) -> Result<()> {
        match self.pulses.zip(self.photons_per_pulse) {
            Some(_) => Err(Error::Usage(
                "--pulses and --photons-per-pulse each set the rate; leave out one of them".into(),
            )),
            None => Ok(()),
        }
    }

    /// The detector under this load. `bin_ns` is what the unit `bin` stands for.
    pub(crate) fn detector(&self, load: Load, time: &TimeBase, bin_ns: f64) -> Result<PileUp> {
        let dead_bins = self.dead_time.map(|dead| dead.ns(bin_ns) / time.bin_width_ns);
        let pile_up = PileUp { period_bins: time.period_ns / time.bin_width_ns, dead_bins, load };
        match load {
            Load::Rate(rate) if rate >= pile_up.highest_rate() => Err(Error::Usage(format!(
                "a detector with this --dead-time records under {} photons a pulse, not {}; lower one of them",
                rounded(pile_up.highest_rate(), 3),
                rounded(rate, 3)
            ))),
            _ => Ok(pile_up),
        }
    }
}
