//! What each histogram of a job has been exposed to, which under pile-up gives it its live shares.

use std::sync::Arc;

use crate::counts::{Counts, with_counts};
use crate::model::{Load, PileUp};

#[derive(Clone, Debug, Default)]
enum Kind {
    /// The instrument's own load holds for all.
    #[default]
    Alike,
    Pulses(Arc<[f32]>),
    Live(Arc<[f64]>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Exposure {
    kind: Kind,
    /// The histogram that counts as the first.
    first: usize,
}

impl Exposure {
    /// From the laser pulses of each histogram.
    pub(crate) fn of_pulses(pulses: Vec<f32>) -> Self {
        Self { kind: Kind::Pulses(pulses.into()), first: 0 }
    }

    /// From each histogram's live shares, one whole record after another. Sums of pixels need this.
    pub(crate) fn of_live(live: Vec<f64>) -> Self {
        Self { kind: Kind::Live(live.into()), first: 0 }
    }

    /// For a tile that starts so many histograms later.
    pub(crate) fn skip(&self, histograms: usize) -> Self {
        Self { kind: self.kind.clone(), first: self.first + histograms }
    }

    /// For a tile that is made of just these histograms, of `bins` each.
    pub(crate) fn pick(&self, histograms: impl Iterator<Item = usize>, bins: usize) -> Self {
        let places = histograms.map(|histogram| self.first + histogram);
        match &self.kind {
            Kind::Alike => Self::default(),
            Kind::Pulses(pulses) => Self::of_pulses(places.map(|place| pulses[place]).collect()),
            Kind::Live(live) => Self::of_live(
                places.flat_map(|place| &live[place * bins..][..bins]).copied().collect(),
            ),
        }
    }

    /// The live shares of one of consecutive histograms of `bins`, and its photons a pulse if it has one such rate.
    pub(super) fn live(
        &self,
        pile_up: &PileUp,
        counts: &Counts,
        bins: usize,
        index: usize,
    ) -> (Vec<f64>, Option<f64>) {
        let pile_up = match &self.kind {
            Kind::Alike => *pile_up,
            Kind::Pulses(pulses) => pile_up.under(Load::Pulses(pulses[self.first + index].into())),
            Kind::Live(live) => {
                return (live[(self.first + index) * bins..][..bins].to_vec(), None);
            }
        };
        let (live, rate) =
            with_counts!(counts, values => pile_up.live(&values[index * bins..][..bins]));
        (live, Some(rate))
    }
}
