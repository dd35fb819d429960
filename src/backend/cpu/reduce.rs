//! Weighted points to marginals and summaries, in two sweeps: moments, then histograms around them.

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::evaluate::Points;
use super::lanes::{V, exp, splat};
use crate::model::SLOTS;
use crate::posterior::marginal::{BINS, Scatter};
use crate::posterior::{LANES, PixelFit, Plan};

/// A probability of 1, in the whole numbers that histograms are summed in.
const UNITS: f32 = (1 << 30) as f32;

/// The running sums of one histogram's grid, which may come in several chunks.
pub(super) struct Reduction {
    /// The largest log-weight, to which the weights are relative.
    peak: f32,
    weight: f32,
    squares: f32,
    /// By varying quantity.
    means: [f32; SLOTS],
    variances: [f32; SLOTS],
    kurtosis: [f32; SLOTS],
    mass: [[f32; BINS]; SLOTS],
}

impl Reduction {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            peak: -1e30,
            weight: 0.0,
            squares: 0.0,
            means: [0.0; SLOTS],
            variances: [0.0; SLOTS],
            kurtosis: [0.0; SLOTS],
            mass: [[0.0; BINS]; SLOTS],
        }
    }

    /// Turns log-weights into weights, and returns their sum and the sum of their squares.
    #[inline(always)]
    pub(super) fn exponentiate<S: Simd>(&self, simd: S, points: &mut [Points<S>]) -> (f32, f32) {
        let (mut sum, mut squares) = (splat(simd, 0.0), splat(simd, 0.0));
        for points in points {
            points.weight = exp(points.weight - self.peak);
            (sum, squares) = (sum + points.weight, points.weight.mul_add(points.weight, squares));
        }
        (sum.reduce_sum(), squares.reduce_sum())
    }
}

/// The first sweep. It leaves weights where the log-weights were.
#[simd]
pub(super) fn add_moments<S: Simd>(
    simd: S,
    plan: &Plan,
    sums: &mut Reduction,
    points: &mut [Points<S>],
) {
    let mut peak = splat(simd, sums.peak);
    for points in points.iter() {
        peak = peak.max(points.weight);
    }
    let peak = peak.reduce_max();
    let fading = if sums.weight > 0.0 { (sums.peak - peak).exp() } else { 0.0 };
    sums.peak = peak;
    let (weight, squares) = sums.exponentiate(simd, points);
    sums.weight = sums.weight * fading + weight;
    sums.squares = sums.squares * fading * fading + squares;
    let share = weight / sums.weight;
    for (i, scale) in plan.scales.iter().enumerate() {
        let slot = scale.slot as usize % SLOTS;
        let mut rough = splat(simd, 0.0);
        for points in points.iter() {
            rough = points.weight.mul_add(points.values[slot], rough);
        }
        let rough = rough.reduce_sum() / weight;
        let (mut first, mut second) = (splat(simd, 0.0), splat(simd, 0.0));
        for points in points.iter() {
            let offset = points.values[slot] - rough;
            let weighted = points.weight * offset;
            (first, second) = (first + weighted, weighted.mul_add(offset, second));
        }
        let correction = first.reduce_sum() / weight;
        let variance = (second.reduce_sum() / weight - correction * correction).max(0.0);
        let (mean, apart) = (rough + correction, rough + correction - sums.means[i]);
        sums.means[i] =
            if share > 0.5 { mean - (1.0 - share) * apart } else { sums.means[i] + share * apart };
        sums.variances[i] =
            (1.0 - share) * (sums.variances[i] + share * apart * apart) + share * variance;
    }
}

#[inline(always)]
pub(super) fn frame(plan: &Plan, sums: &Reduction, fit: &mut PixelFit) {
    for (i, scale) in plan.scales.iter().enumerate() {
        fit.summaries[scale.slot as usize] = scale.frame(sums.means[i], sums.variances[i].sqrt());
    }
}

/// Adds sixteen weights to four histograms. The bins are read many at a time and before any is added
/// to: a load that follows a store has to wait for that store's address.
#[inline(always)]
fn scatter(mass: &mut [[i32; BINS]; 4], bins: &[i32; LANES], units: &[i32; LANES]) {
    let (bins, units): (&[u8; 4 * LANES], _) =
        std::hint::black_box((bytemuck::cast_ref(bins), units));
    for (bins, units) in bins.as_chunks::<32>().0.iter().zip(units.as_chunks::<8>().0) {
        let words: [u64; 4] = bytemuck::cast::<_, [u64; 4]>(*bins);
        for (point, &units) in units.iter().enumerate() {
            let word =
                i32::from_ne_bytes(words[point / 2].to_ne_bytes().as_chunks::<4>().0[point % 2]);
            for (quantity, mass) in mass.iter_mut().enumerate() {
                let sum = &mut mass[(word >> (8 * quantity)) as usize % BINS];
                *sum = sum.wrapping_add(units);
            }
        }
    }
}

/// The second sweep, over points whose weights are exponentiated.
#[simd]
pub(super) fn add_histograms<S: Simd>(
    simd: S,
    plan: &Plan,
    sums: &mut Reduction,
    fit: &PixelFit,
    points: &[Points<S>],
    joints: &mut [f32],
) {
    let count = plan.scales.len().min(SLOTS);
    let mut kurtosis = [splat(simd, 0.0); SLOTS];
    let mut frames = [(0, [0.0; 4]); SLOTS];
    for (frame, scale) in frames.iter_mut().zip(&plan.scales) {
        let summary = &fit.summaries[scale.slot as usize];
        let scales = [summary.bin_width.recip(), summary.sd.max(1e-15).recip()];
        *frame = (scale.slot as usize, [summary.left, scales[0], summary.mean, scales[1]]);
    }
    // Whole numbers add up faster in memory than floats do, and lose no small weight to a large sum.
    let mut mass = [[0; BINS]; SLOTS];
    let normalise = sums.weight.recip();
    for points in points {
        let weight = points.weight * normalise;
        // Each point's bins, a byte for each quantity.
        let mut bins = [i32x16::splat(simd, 0); SLOTS / 4];
        for (i, &(slot, [left, per_bin, mean, per_sd])) in frames[..count].iter().enumerate() {
            let value = points.values[slot % SLOTS];
            let z = ((value - mean) * per_sd).abs().min(1e6);
            let excess = (weight * z.mul_sub(z, 1.0)).abs().max(1e-15);
            kurtosis[i] = excess.mul_add(excess, kurtosis[i]);
            let bin: V<S> = ((value - left) * per_bin).max(0.0).min((BINS - 1) as f32);
            bins[i / 4] |= bin.to_int::<i32x16<S>>() << (8 * (i % 4) as u32);
        }
        let (bins, units) =
            ([*bins[0], *bins[1]], *weight.mul_add(UNITS, 0.5).to_int::<i32x16<S>>());
        for (mass, bins) in
            mass.as_chunks_mut::<4>().0.iter_mut().zip(&bins).take(count.div_ceil(4))
        {
            scatter(mass, bins, &units);
        }
        if !joints.is_empty() {
            // The parameters come first among the quantities, and their pairs in this order.
            let parameters =
                plan.quantities.iter().filter(|quantity| !quantity.is_derived()).count();
            let pairs = (0..parameters).flat_map(|i| (i + 1..parameters).map(move |j| (i, j)));
            let bin =
                |i: usize, lane: usize| usize::from(bins[i / 4][lane].to_le_bytes()[i % 4]) % BINS;
            for ((i, j), joint) in pairs.zip(joints.chunks_mut(BINS * BINS)) {
                for lane in 0..LANES {
                    joint[bin(i, lane) * BINS + bin(j, lane)] += weight[lane];
                }
            }
        }
    }
    for i in 0..count {
        sums.kurtosis[i] += kurtosis[i].reduce_sum();
        for (sum, mass) in sums.mass[i].iter_mut().zip(mass[i]) {
            *sum += mass as f32 / UNITS;
        }
    }
}

#[simd]
pub(super) fn finish<S: Simd>(
    _: S,
    plan: &Plan,
    sums: &Reduction,
    fit: &mut PixelFit,
    marginals: &mut [f32],
) {
    for (i, scale) in plan.scales.iter().enumerate() {
        let scatter = Scatter {
            squares: sums.squares / (sums.weight * sums.weight),
            kurtosis: sums.kurtosis[i],
        };
        scale.finish(&mut fit.summaries[scale.slot as usize], &sums.mass[i], scatter);
    }
    marginals.copy_from_slice(&sums.mass.as_flattened()[..marginals.len()]);
    fit.log_evidence =
        (sums.peak + (sums.weight / plan.problem.model.prior.volume() as f32).ln()).into();
}
