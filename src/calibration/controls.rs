//! The decays of control samples, `--background-decay` and `--donor`, on the bins of the data.

use std::path::Path;

use super::input::{Recording, curve};
use crate::error::{Error, Result};
use crate::io::source::Curve;
use crate::io::{CurveChannel, CurveRole};
use crate::notes::{Notes, rounded};
use crate::settings::Flags;

/// One control's counts.
#[derive(Clone, Debug)]
pub(crate) struct Control {
    /// Its file, or its flag if it came as an array.
    pub name: String,
    /// With `--reverse-time` and `--rebin-time` applied.
    pub counts: Vec<f64>,
    /// Without them, for the workers of a Dask array, which apply the flags anew.
    #[cfg(feature = "python")]
    pub stored: Vec<f64>,
}

impl Control {
    /// From the file `spec` or else the `array`, if there is either.
    pub(super) fn read(
        role: CurveRole,
        (spec, array): (Option<&String>, Option<Curve>),
        recording: &Recording,
        flags: &Flags,
        notes: &mut Notes,
    ) -> Result<Option<Self>> {
        let found = curve(spec, role, CurveChannel::Follow(recording.layout()), notes)?;
        let Some(Curve { values, bin_width_ns, .. }) = found.or(array) else { return Ok(None) };
        let name = spec.cloned().unwrap_or_else(|| format!("--{}", role.flag()));
        let refuse = |fault: String| {
            Err(Error::file(Path::new(&name), format!("the {} {fault}", role.noun())))
        };
        let remedy = "record it with the same settings as the data";
        // A PTU file's histogram grows by a bin or a few if photons stray past the period.
        let bins = recording.stored_bins;
        let (kept, strays) = values.split_at(bins.min(values.len()));
        let spans_period = recording
            .period_ns
            .zip(recording.stored_bin_width_ns)
            .is_some_and(|(period, width)| kept.len() as f64 + 1.0 > period / width);
        let total: f64 = kept.iter().sum();
        let are_strays =
            spans_period && bin_width_ns.is_some() && strays.iter().sum::<f64>() < 0.01 * total;
        if values.len() != bins && !are_strays {
            return refuse(format!(
                "has {} bins, but the histograms have {bins}; {remedy}",
                values.len()
            ));
        }
        // `--bin-width` corrects the control's file as it does the data's.
        let widths = [recording.stored_bin_width_ns, recording.stated_bin_width_ns];
        if let (Some(own), Some(data)) = (bin_width_ns, recording.stored_bin_width_ns)
            && widths.into_iter().flatten().all(|width| (own / width - 1.0).abs() > 1e-3)
        {
            let [own, data] = [own, data].map(|ns| rounded(1e3 * ns, 4));
            return refuse(format!(
                "has bins of {own} ps, but the histograms have {data} ps; {remedy}"
            ));
        }
        if let Some(bin) = kept.iter().position(|count| !(0.0..f64::INFINITY).contains(count)) {
            return refuse(format!(
                "is negative or not finite in bin {bin}; give the counts as they were recorded"
            ));
        }
        if !(total > 0.0 && total.is_finite()) {
            return refuse("holds no photons; check the file and its channel".into());
        }
        let mut counts = kept.to_vec();
        counts.resize(bins, 0.0);
        #[cfg(feature = "python")]
        let stored = counts.clone();
        if flags.data.reverse_time {
            counts.reverse();
        }
        Ok(Some(Self {
            counts: counts.chunks_exact(recording.rebin).map(|fine| fine.iter().sum()).collect(),
            name,
            #[cfg(feature = "python")]
            stored,
        }))
    }

    /// The light behind the counts: the bins' uneven widths are taken out, as the model puts them in again.
    pub(super) fn shape(&self, dnl: Option<&Curve>) -> Vec<f64> {
        let width = |bin: usize| dnl.map_or(1.0, |dnl| dnl.values[bin]);
        let light =
            |(bin, count): (usize, &f64)| if width(bin) > 0.0 { count / width(bin) } else { 0.0 };
        self.counts.iter().enumerate().map(light).collect()
    }

    /// Whether its values are photons, whose noise is known, and not a normalised or smoothed curve.
    pub(super) fn is_counted(&self) -> bool {
        self.counts.iter().all(|count| count.fract() == 0.0)
    }

    /// A control is taken as exact. Its noise matters once the data have more `photons` of its kind than it has.
    pub(super) fn warn_if_dim(&self, photons: f64, notes: &mut Notes) {
        let own: f64 = self.counts.iter().sum();
        if self.is_counted() && own < photons {
            notes.warn(format!(
                "{} has {own} photons, and the data have about {photons:.0} of its kind. Its noise is in no interval, \
                 so those of the pooled decay and of large regions are too narrow. Record it for longer.",
                self.name
            ));
        }
    }
}
