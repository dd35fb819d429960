//! The components of a simulated sample besides two lifetimes and a flat background.

use clap::Args;
use serde::Serialize;

use crate::error::{Error, Result};
use crate::io::source::Layout;
use crate::io::{self, CurveChannel, CurveRole};
use crate::model::{Component, Controls, Donor, Span};
use crate::settings::values::{self, Extent, Number, Time};

#[derive(Args, Clone, Debug, PartialEq, Serialize)]
pub(crate) struct SampleFlags {
    /// Add a third lifetime between the two
    #[arg(long, value_name = "TIME|A:B", value_parser = values::lifetimes, allow_hyphen_values = true, conflicts_with = "tau")]
    pub tau_middle: Option<Extent<Time>>,
    /// Its share of the photons [default: 0.2]
    #[arg(long, value_name = "F|A:B", value_parser = values::fractions, allow_hyphen_values = true, requires = "tau_middle")]
    f_middle: Option<Extent<Number>>,
    /// Add light with the shape of the IRF
    #[arg(long)]
    scatter: bool,
    /// Its share of the photons. It implies --scatter [default: 0.05]
    #[arg(long, value_name = "F|A:B", value_parser = values::fractions, allow_hyphen_values = true)]
    f_scatter: Option<Extent<Number>>,
    /// Add light with the shape of this histogram
    #[arg(long, value_name = "FILE[:/dataset]")]
    background_decay: Option<String>,
    /// Its share of the photons [default: 0.2]
    #[arg(long, value_name = "F|A:B", value_parser = values::fractions, allow_hyphen_values = true, requires = "background_decay")]
    f_background_decay: Option<Extent<Number>>,
    /// A donor of these lifetimes in ns and amplitudes. --tau-short is then its mean lifetime under FRET
    #[arg(long, value_name = "TAU=A,...", conflicts_with_all = ["tau", "tau_long"])]
    donor_lifetimes: Option<Donor>,
}

impl SampleFlags {
    /// The range of a component's share of the photons, if it is neither the first decay nor the last.
    pub(super) fn share(&self, component: Component) -> Span {
        let (given, usual) = match component {
            Component::Scatter => (self.f_scatter, 0.05),
            Component::BackgroundDecay => (self.f_background_decay, 0.2),
            _ => (self.f_middle, 0.2),
        };
        given.map_or(Span::fixed(usual), Extent::span)
    }

    /// The fixed shapes that a sample with these controls has.
    pub(super) fn shapes(&self, controls: &Controls) -> impl Iterator<Item = Component> {
        let scatter = (self.scatter || self.f_scatter.is_some()).then_some(Component::Scatter);
        scatter
            .into_iter()
            .chain(controls.background_decay.as_ref().map(|_| Component::BackgroundDecay))
    }

    /// Reads the file of `--background-decay`.
    pub(super) fn controls(&self, bins: usize) -> Result<Controls> {
        let read = |spec: &String| {
            let channel = CurveChannel::Follow(&Layout::default());
            let values = io::read_curve(spec, CurveRole::BackgroundDecay, channel)?.0.values;
            if values.len() != bins
                || values.iter().any(|&value| value < 0.0)
                || values.iter().all(|&value| value == 0.0)
            {
                return Err(Error::file(
                    spec.as_ref(),
                    format!(
                        "the background decay must have {bins} bins, as --bins says, with photons and none negative; it has {}",
                        values.len()
                    ),
                ));
            }
            Ok(values)
        };
        let background_decay = self.background_decay.as_ref().map(read).transpose()?;
        Ok(Controls { background_decay, donor: self.donor_lifetimes.clone() })
    }
}
