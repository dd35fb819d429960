//! What an [`Analysis`](super::Analysis) gives.

use std::collections::BTreeMap;

use ndarray::{ArrayD, ArrayViewD};

use crate::error::Result;
use crate::io::result::Values;
use crate::io::result::read::{Entry, ResultFile};
use crate::model::Quantity;
use crate::posterior::Flag;
use crate::settings::Settings;

/// A finished fit, in memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// In the shape of the counts without their last axis.
    pub pixels: Posteriors,
    /// Along one axis, in the order of `labels`. `None` if no labels were given.
    pub regions: Option<Posteriors>,
    /// The labels of the regions, ascending.
    pub labels: Vec<i64>,
    /// Of the sum of all pixels inside the mask, with no axis. Lifetimes that were not given are free here.
    pub pooled: Posteriors,
    /// The settings with every automatic choice filled in. With the same arrays, they repeat the fit.
    pub settings: Settings,
    /// What deserves a look before the numbers are trusted.
    pub warnings: Vec<String>,
}

/// The posteriors of some histograms: the pixels, the regions or the pooled decay.
#[derive(Clone, Debug)]
pub struct Posteriors {
    photons: ArrayD<f64>,
    flags: ArrayD<u8>,
    maps: BTreeMap<String, ArrayD<f32>>,
}

/// One quantity's posterior in each histogram. It is NaN where nothing was fitted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary<'a> {
    /// The posterior mean.
    pub mean: ArrayViewD<'a, f32>,
    /// The peak of the marginal.
    pub mode: ArrayViewD<'a, f32>,
    /// The posterior standard deviation.
    pub sd: ArrayViewD<'a, f32>,
    /// The lower end of the equal-tailed interval.
    pub lower: ArrayViewD<'a, f32>,
    /// Its upper end.
    pub upper: ArrayViewD<'a, f32>,
}

impl Posteriors {
    /// `None` if the model lacks the quantity, or holds it constant.
    pub fn summary(&self, quantity: Quantity) -> Option<Summary<'_>> {
        let part = |name: &str| self.map(&format!("{}/{name}", quantity.name()));
        Some(Summary {
            mean: part("mean")?,
            mode: part("mode")?,
            sd: part("sd")?,
            lower: part("lower")?,
            upper: part("upper")?,
        })
    }

    /// The photons in the fitted bins.
    pub fn photons(&self) -> ArrayViewD<'_, f64> {
        self.photons.view()
    }

    /// Which histograms carry a flag.
    pub fn flagged(&self, flag: Flag) -> ArrayD<bool> {
        self.flags.mapv(|bits| flag.is_in(bits))
    }

    /// Any other map of floats, by its name in a result file: `p_value`, `phasor/g`, `tau_mean/marginal`.
    pub fn map(&self, name: &str) -> Option<ArrayViewD<'_, f32>> {
        self.maps.get(name).map(|map| map.view())
    }

    fn read(result: &ResultFile, group: &str) -> Result<Self> {
        fn shaped<T>(result: &ResultFile, entry: &Entry, values: Vec<T>) -> Result<ArrayD<T>> {
            ArrayD::from_shape_vec(&*entry.shape, values).map_err(|error| result.damaged(error))
        }
        let mut own = Self {
            photons: ArrayD::default(&[0][..]),
            flags: ArrayD::default(&[0][..]),
            maps: BTreeMap::new(),
        };
        for entry in &result.entries {
            let is_other =
                |name: &&str| name.starts_with("regions/") || name.starts_with("pooled/");
            let Some(name) = entry.path.strip_prefix(group).filter(|name| !is_other(name)) else {
                continue;
            };
            let map = match (name, result.read(&entry.path)?) {
                ("photons", Values::F64(values)) => {
                    own.photons = shaped(result, entry, values)?;
                    continue;
                }
                ("flags", Values::U8(values)) => {
                    own.flags = shaped(result, entry, values)?;
                    continue;
                }
                (_, Values::F32(values)) => values,
                (_, Values::F64(values)) => values.into_iter().map(|value| value as f32).collect(),
                (_, Values::U8(_) | Values::I64(_)) => continue,
            };
            own.maps.insert(name.to_owned(), shaped(result, entry, map)?);
        }
        Ok(own)
    }
}

impl Fit {
    pub(super) fn read(
        result: &ResultFile,
        settings: Settings,
        warnings: Vec<String>,
    ) -> Result<Self> {
        let labels = match result
            .entry("regions/label")
            .map(|entry| result.read(&entry.path))
            .transpose()?
        {
            Some(Values::I64(labels)) => labels,
            _ => Vec::new(),
        };
        Ok(Self {
            pixels: Posteriors::read(result, "")?,
            regions: (!labels.is_empty())
                .then(|| Posteriors::read(result, "regions/"))
                .transpose()?,
            pooled: Posteriors::read(result, "pooled/")?,
            labels,
            settings,
            warnings,
        })
    }
}
