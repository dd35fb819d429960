//! What is wrong with the data, as far as their counts and their pooled decay show it.

use super::alignment::Task;
use super::response::Shape;
use crate::io::census::Census;
use crate::model::{Response, irf};
use crate::notes::Notes;

/// The log-likelihood by which the reversed decay must fit better. A flat record fits either way, and
/// its noise gains a few units by the choice of the shift.
const DECISIVE: f64 = 15.0;

/// Photons that a bin must expect, with its neighbours if need be, for its χ² to have a usual spread.
const LEAST_EXPECTED: f64 = 5.0;

pub(super) fn warn_of_counts(census: &Census, notes: &mut Notes) {
    if census.fractional {
        notes.warn(
            "The counts are not all whole numbers, as if the decays were normalised, scaled or corrected. \
             Each is taken as that many photons, so the intervals are wrong, and with small values the \
             prior decides the means. Fit the raw photon counts.",
        );
    }
    if census.is_clipped() {
        notes.warn(format!(
            "The counts are clipped: {} bins are saturated at {}, the top of their type. That flattens the \
             peak and lengthens the lifetimes. Record or export with more bits, or leave out those pixels with --mask.",
            census.at_largest, census.largest
        ));
    }
}

/// Whether the decay leans the wrong way: it is higher in the quarter period before its peak than in
/// the one after. This spares nearly all data the two fits that decide the matter.
fn rises_slowly(task: &Task<'_>) -> bool {
    let decay = &task.pooled[task.window.clone()];
    let top = irf::peak(&irf::smooth(decay, decay.len() / 256));
    let reach = decay.len().min((task.time.period_ns / task.time.bin_width_ns) as usize) / 4;
    let side = |stride: usize| -> f64 {
        (1..=reach).map(|steps| decay[(top + steps * stride) % decay.len()]).sum()
    };
    side(decay.len() - 1) > side(1)
}

/// Warns if the mirror image of the decay fits far better. `general` fits any two lifetimes and the shift.
pub(super) fn warn_if_reversed(
    general: &Task<'_>,
    shape: &Shape,
    was_reversed: bool,
    notes: &mut Notes,
) -> bool {
    // Under a wide gate, the peak says little of the direction.
    let is_gated = shape.pulse(&general.time).1 > general.time.period_ns / 8.0;
    if !is_gated && !rises_slowly(general) {
        return false;
    }
    let mirrored = |values: &[f64]| values.iter().rev().copied().collect::<Vec<_>>();
    let (pooled, efficiency) = (mirrored(general.pooled), mirrored(general.efficiency));
    let bins = general.time.bins;
    let backwards = Task {
        pooled: &pooled,
        efficiency: &efficiency,
        window: bins - general.window.end..bins - general.window.start,
        ..general.clone()
    };
    let mirrored_shape = match shape {
        Shape::Measured(irf) => {
            Shape::Measured(Response { weights: mirrored(&irf.weights), ..irf.clone() })
        }
        gaussian => gaussian.clone(),
    };
    let reversed =
        general.is_far_better(&backwards.align(&mirrored_shape), &general.align(shape), DECISIVE);
    if reversed {
        notes.warn(format!(
            "The time axis looks reversed: the decay rises slowly and falls fast, so these results mean nothing. {} --reverse-time.",
            if was_reversed { "Leave out" } else { "Give" }
        ));
    }
    reversed
}

/// Pearson's χ² over the number of bins. Sparse bins are merged with their neighbours, and count as one.
pub(super) fn chi_squared_per_bin(observed: &[f64], expected: &[f64]) -> f64 {
    let mut groups: Vec<(f64, f64)> = Vec::new();
    let mut left: f64 = expected.iter().sum();
    for (&count, &mean) in observed.iter().zip(expected) {
        match groups.last_mut() {
            Some(group) if group.1 < LEAST_EXPECTED || left < LEAST_EXPECTED => {
                *group = (group.0 + count, group.1 + mean);
            }
            _ => groups.push((count, mean)),
        }
        left -= mean;
    }
    let terms = groups.iter().map(|(count, mean)| (count - mean).powi(2) / mean);
    terms.sum::<f64>() / groups.len() as f64
}
