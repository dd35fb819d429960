//! The flags that add components to the model.

use std::fmt;
use std::str::FromStr;

use clap::Args;
use serde::{Serialize, Serializer};

use super::Flags;
use super::values::{self, Extent, Time, number};
use crate::model::{Donor, State};

/// No measurement tells more states of a donor apart.
const MAX_STATES: usize = 8;

#[derive(Args, Clone, Debug, Default, PartialEq, Serialize)]
#[command(next_help_heading = "Model")]
pub(crate) struct ComponentFlags {
    /// Add a third lifetime between the two: a value fixes it, a range frees it in each pixel
    #[arg(long, value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true)]
    pub tau_middle: Option<Extent<Time>>,
    /// Add light with the shape of the IRF, as f_scatter
    #[arg(long)]
    pub scatter: bool,
    /// Add light with this measured shape, such as an unstained sample's, as f_background_decay
    #[arg(long, value_name = "FILE[:/dataset]")]
    pub background_decay: Option<String>,
    /// A donor-only measurement, which need not be one exponential. It takes the place of --tau-long
    #[arg(long, value_name = "FILE[:/dataset]")]
    pub donor: Option<String>,
    /// The donor's lifetimes in ns and their amplitudes, in place of --donor
    #[arg(long, value_name = "TAU=A,...")]
    pub donor_lifetimes: Option<Donor>,
}

/// Combinations of flags that are refused, each with what is said.
pub(super) fn faults(flags: &Flags) -> [(bool, &'static str); 5] {
    let own = &flags.components;
    let has_donor = own.donor.is_some() || own.donor_lifetimes.is_some();
    let unordered = |shorter: Option<Extent<Time>>, longer: Option<Extent<Time>>| matches!((shorter, longer), (Some(Extent(Time::Ns(low), _)), Some(Extent(_, Time::Ns(high)))) if low >= high);
    [
        (
            flags.tau.is_some() && own.tau_middle.is_some(),
            "--tau selects the one-lifetime model; leave out --tau-middle",
        ),
        (
            unordered(flags.tau_short, own.tau_middle) || unordered(own.tau_middle, flags.tau_long),
            UNORDERED,
        ),
        (own.tau_middle.is_some() && own.scatter && own.background_decay.is_some(), TOO_MANY),
        (
            has_donor && (flags.tau.is_some() || flags.tau_long.is_some()),
            "the donor sets the long lifetime; leave out --tau-long and --tau",
        ),
        (
            own.donor.is_some() && own.donor_lifetimes.is_some(),
            "--donor-lifetimes takes the place of --donor; leave out one of them",
        ),
    ]
}

pub(crate) const TOO_MANY: &str =
    "a model has room for two of --tau-middle, --scatter and --background-decay; leave one out";
pub(crate) const UNORDERED: &str = "the lifetimes cannot be put in order: --tau-middle must lie above --tau-short and below --tau-long; swap or widen them";

impl FromStr for Donor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let state = |text: &str| {
            let (tau, amplitude) = text.split_once('=')?;
            let (Ok(Time::Ns(tau_ns)), Ok(amplitude)) = (tau.parse(), number(amplitude)) else {
                return None;
            };
            ((1e-3..=1e6).contains(&tau_ns) && (1e-12..=1e12).contains(&amplitude))
                .then_some(State { tau_ns, amplitude })
        };
        let states: Option<Vec<State>> = text.split(',').map(state).collect();
        states.filter(|states| states.len() <= MAX_STATES).map(Self::new).ok_or_else(|| {
            format!("give up to {MAX_STATES} lifetimes in ns, each with its amplitude above zero, such as 1.4=0.3,3.1=0.7")
        })
    }
}

impl fmt::Display for Donor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |state: &State| format!("{}={}", state.tau_ns, state.amplitude);
        f.write_str(&Vec::from_iter(self.states().iter().map(text)).join(","))
    }
}

impl Serialize for Donor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
