//! The IRF of each histogram, where they differ.

use std::collections::BTreeMap;

use crate::calibration::Calibration;
use crate::calibration::movement::{Movement, ShiftMap};
use crate::error::Result;
use crate::io::result::Values;
use crate::io::result::write::{Field, ResultWriter};
use crate::model::Response;
use crate::posterior::attempts::FEW;

/// Pixels of `/irf_shift` that are written at a time.
const WRITTEN_PIXELS: usize = 1 << 18;

#[derive(Clone)]
pub(crate) enum Irfs<'a> {
    /// Each pixel has the IRF at its own shift.
    Pixels { map: &'a ShiftMap, unshifted: &'a Response },
    /// Each region has the mixture of its pixels' IRFs. `common` is the IRF at the pooled decay's shift, and each
    /// mixture is moved by `error` standard deviations of its own shift.
    Regions { movement: &'a Movement, labels: &'a [i64], common: Response, error: f64 },
}

impl<'a> Irfs<'a> {
    /// `None` if all pixels have the IRF of the pooled decay.
    pub(crate) fn of_pixels(calibration: &'a Calibration) -> Option<Self> {
        let map = &calibration.movement.as_ref().filter(|movement| movement.moves())?.map;
        Some(Self::Pixels { map, unshifted: &calibration.irf })
    }

    pub(crate) fn of_regions(calibration: &'a Calibration, labels: &'a [i64]) -> Option<Self> {
        let movement = calibration.movement.as_ref().filter(|movement| movement.moves())?;
        let common = calibration.irf.shifted(movement.common_ns());
        Some(Self::Regions { movement, labels, common, error: 0.0 })
    }

    /// The positions of the members that share each IRF, by its key. `members` ascend, and count from `first`.
    pub(crate) fn shares(&self, first: usize, members: &[usize]) -> BTreeMap<u64, Vec<usize>> {
        let histograms = first..first + members.last().map_or(0, |last| last + 1);
        let keys: Vec<u64> = match self {
            Self::Pixels { map, .. } => map.of_pixels(histograms).map(f64::to_bits).collect(),
            Self::Regions { .. } => histograms.map(|region| region as u64).collect(),
        };
        let mut shares = BTreeMap::<u64, Vec<usize>>::new();
        for (position, &member) in members.iter().enumerate() {
            shares.entry(keys[member]).or_default().push(position);
        }
        shares
    }

    /// The most histograms that a solver is told of. A region shares its IRF, and so its cells, with no other.
    pub(crate) fn most_histograms(&self) -> usize {
        match self {
            Self::Pixels { .. } => usize::MAX,
            Self::Regions { .. } => FEW,
        }
    }

    pub(crate) fn response(&self, key: u64, bin_width_ns: f64) -> Response {
        match *self {
            Self::Pixels { unshifted, .. } => unshifted.shifted(f64::from_bits(key)),
            Self::Regions { movement, labels, ref common, error } => {
                let label = labels[key as usize];
                let error_ns =
                    if error == 0.0 { 0.0 } else { error * movement.sd_of_region_ns(label) };
                movement.irf_of_region(label, common.shifted(error_ns), bin_width_ns)
            }
        }
    }
}

/// Writes `/irf_shift`, along the scales of the maps.
pub(crate) fn write_shifts(
    writer: &mut ResultWriter,
    map: &ShiftMap,
    scales: &[String],
    pixels: usize,
) -> Result<()> {
    let field = Field::new("irf_shift", "shift of the IRF, as used", "ns");
    let mut maps = writer.maps("", scales, &[field], &[Values::F32(Vec::new())])?;
    (0..pixels).step_by(WRITTEN_PIXELS).try_for_each(|first| {
        let stretch = first..pixels.min(first + WRITTEN_PIXELS);
        let shifts = map.of_pixels(stretch.clone()).map(|shift_ns| shift_ns as f32).collect();
        writer.put(&mut maps, first, stretch.len(), vec![Values::F32(shifts)])
    })
}
