//! `--phasor`: the datasets `phasor/g` and `phasor/s` of the pixels, the regions and the pooled decay.

use super::irfs::Irfs;
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::result::Values;
use crate::io::result::write::{Field, ResultWriter};
use crate::model::Instrument;
use crate::model::phasor::Phasor;
use crate::notes::{Notes, rounded};

/// A bias from here on shows in a plot.
const VISIBLE_BIAS: f64 = 0.01;

pub(super) struct Phasors {
    phasor: Phasor,
    instrument: Instrument,
}

impl Phasors {
    pub(super) fn new(instrument: &Instrument, notes: &mut Notes) -> Self {
        let (phasor, time) = (Phasor::new(instrument), &instrument.time);
        let rate = rounded(1e3 / time.period_ns, 4);
        let covered = 100.0 * instrument.used.len() as f64 * time.bin_width_ns / time.period_ns;
        match phasor.bias {
            None => notes.choose(format!("Phasors are at {rate} MHz.")),
            Some(bias) if bias < VISIBLE_BIAS => notes.choose(format!(
                "Phasors are at {rate} MHz, and corrected for a window of {covered:.1}% of the period."
            )),
            Some(bias) => notes.warn(format!(
                "Phasors are at {rate} MHz, but the window holds {covered:.0}% of the period. After correction \
                 they are noisier, and a lifetime can still lie {bias:.2} from its place; widen --window if you can."
            )),
        }
        Self { phasor, instrument: instrument.clone() }
    }

    pub(super) fn fields() -> [Field; 2] {
        [("g", "real"), ("s", "imaginary")].map(|(name, part)| {
            let meaning =
                format!("{part} part of the phasor at the laser's rate, calibrated by the IRF");
            Field::new(format!("phasor/{name}"), meaning, "1")
        })
    }

    /// The two columns of some histograms. All but `members` are NaN. If their IRFs differ, `irfs` has those and the
    /// number of the first histogram.
    pub(super) fn columns(
        &self,
        counts: &Counts,
        members: &[usize],
        irfs: Option<(&Irfs<'_>, usize)>,
    ) -> [Values; 2] {
        let time = &self.instrument.time;
        let mut columns = [(); 2].map(|()| vec![f32::NAN; counts.len() / time.bins]);
        let mut histogram = Vec::with_capacity(time.bins);
        let mut put = |phasor: &Phasor, member: usize| {
            histogram.clear();
            with_counts!(counts, values => extend(&mut histogram, &values[member * time.bins..][..time.bins]));
            for (column, value) in columns.iter_mut().zip(phasor.of(&histogram)) {
                column[member] = value as f32;
            }
        };
        match irfs {
            None => members.iter().for_each(|&member| put(&self.phasor, member)),
            Some((irfs, first)) => {
                for (key, positions) in irfs.shares(first, members) {
                    let own = Phasor::new(
                        &self.instrument.with_irf(irfs.response(key, time.bin_width_ns)),
                    );
                    positions.into_iter().for_each(|position| put(&own, members[position]));
                }
            }
        }
        columns.map(Values::F32)
    }

    pub(super) fn write_pooled(&self, writer: &mut ResultWriter, decay: &[f64]) -> Result<()> {
        let columns = self.columns(&Counts::F64(decay.to_vec()), &[0], None);
        writer.whole("pooled/", &[], &Self::fields(), columns.into())
    }
}

fn extend<T: Copy + Into<f64>>(histogram: &mut Vec<f64>, counts: &[T]) {
    histogram.extend(counts.iter().map(|&count| count.into()));
}
