//! The models beyond two lifetimes and a flat background, as `validate` and `bench` try them.

use super::simulate::{Simulation, SimulationFlags};
use crate::error::Result;
use crate::model::{Controls, Model, Span};

pub(crate) struct Extension {
    pub name: &'static str,
    /// Of `simulate`.
    flags: &'static str,
}

const BACKGROUND_DECAY: &str = "background decay";

pub(crate) const EXTENSIONS: [Extension; 6] = [
    Extension { name: "scatter", flags: "--f-short 0:0.7 --scatter" },
    Extension { name: BACKGROUND_DECAY, flags: "--f-short 0:0.7" },
    Extension { name: "three lifetimes", flags: "--f-short 0:0.7 --tau-middle 1.3" },
    Extension { name: "donor", flags: "--f-short 0:0.7 --donor-lifetimes 1.2=0.4,3.2=0.6" },
    Extension { name: "pile-up", flags: "--f-short 0:0.7 --photons-per-pulse 0.4" },
    Extension {
        name: "dead time",
        flags: "--f-short 0:0.7 --photons-per-pulse 0.15 --dead-time 30",
    },
];

impl Extension {
    /// A gradient with these further flags, and the model that fits it: fixed lifetimes and a free background.
    pub(crate) fn simulate(&self, more: &str) -> Result<(Simulation, Model)> {
        let args = format!("--pattern gradient {} {more}", self.flags);
        let flags = SimulationFlags::parse(args.split(' '))?;
        let mut simulation = Simulation::new(&flags)?;
        if self.name == BACKGROUND_DECAY {
            // An unstained sample is stood in for by a decay of 1.4 ns.
            let background_decay = Some(simulation.instrument.decay(1.4).shape);
            simulation =
                Simulation::with_controls(&flags, Controls { background_decay, donor: None })?;
        }
        let mut model =
            Model { instrument: simulation.instrument.clone(), prior: simulation.prior };
        model.prior.f_background = Span::UNIT;
        Ok((simulation, model))
    }
}
