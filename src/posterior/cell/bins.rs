//! The bins in which a cell's members sum one quantity's marginal.
//!
//! They are even in `asinh((value − origin)/scale)`: narrow in the bulk, and of a constant relative width in the
//! tails. So 64 of them hold a peak and a far arm alike, and their middles give the moments.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::{LANES, Lanes, ROUNDER, V, exp, flat, ln, recip, splat};
use crate::model::Span;
use crate::posterior::BINS;

/// The mode is found among pairs of bins.
pub(crate) const PAIRS: usize = BINS / 2;

/// The binomial kernel that smooths the pairs for it. Its standard deviation is about a third of a posterior's.
pub(crate) const SMOOTHING: [f32; 5] = [1.0, 4.0, 6.0, 4.0, 1.0];

/// A point is left out of the bins' range if it holds less than this share of the variance and of the weight.
const NEGLIGIBLE: f32 = 1e-8;

/// What lies beyond an end of the bins.
pub(crate) mod beyond {
    pub(crate) const NO_POINT: u32 = 0;
    /// The end is that of the prior's range.
    pub(crate) const NO_PRIOR: u32 = 1;
    /// Points that a typical member gives no weight. The end bin is theirs alone.
    pub(crate) const POINTS: u32 = 2;
}

/// Places are measured from `origin`, which keeps their digits.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub(crate) struct Bins {
    pub origin: f32,
    pub beyond: [u32; 2],
    pub edges: [f32; BINS + 1],
    /// `Σw²/(Σw)²` over a bin's points, for a typical member: one over their effective number.
    pub unevenness: [f32; BINS],
    /// For each pair of bins, after smoothing: the width, its reciprocal, and the place.
    pub width: [f32; PAIRS],
    pub per_width: [f32; PAIRS],
    pub place: [f32; PAIRS],
}

/// A bin's number, times four. A processor scales that to the address of a register's worth of masses for free.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slot(u8);

impl Slot {
    #[inline(always)]
    pub(crate) fn quarters(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    pub(crate) fn bin(self) -> usize {
        self.quarters() / 4
    }
}

/// The weights of a typical member.
pub(super) struct Weights {
    blocks: Vec<Lanes>,
    /// Each with its square.
    pairs: Vec<[f32; 2]>,
}

impl Weights {
    pub(super) fn new(blocks: Vec<Lanes>) -> Self {
        Self { pairs: flat(&blocks).iter().map(|&w| [w, w * w]).collect(), blocks }
    }

    /// With so many consecutive blocks added together.
    pub(super) fn merged(&self, count: usize) -> Self {
        let mut pairs = vec![[0.0; 2]; self.pairs.len() / count];
        for (sums, blocks) in pairs.chunks_mut(LANES).zip(self.pairs.chunks(count * LANES)) {
            for block in blocks.chunks(LANES) {
                let terms = sums.as_flattened_mut().iter_mut().zip(block.as_flattened());
                terms.for_each(|(sum, term)| *sum += term);
            }
        }
        Self { blocks: Lanes::pack(pairs.iter().map(|pair| pair[0])), pairs }
    }
}

#[inline(always)]
fn asinh<S: Simd>(z: V<S>) -> V<S> {
    ln(z.abs() + z.mul_add(z, 1.0).sqrt()).copysign(z)
}

/// Lays out bins for points with these values, and with weights that sum to 1. It also gives each point's bin.
#[simd]
pub(super) fn lay_out<S: Simd>(
    simd: S,
    support: Span,
    values: &[Lanes],
    Weights { blocks: weights, pairs }: &Weights,
) -> (Bins, Vec<[Slot; LANES]>) {
    let (zero, mut bins) = (splat(simd, 0.0), Bins::zeroed());
    let (mut mean, mut deviation) = (zero, zero);
    for (value, weight) in values.iter().zip(weights) {
        mean = (value.load(simd) - values[0][0]).mul_add(weight.load(simd), mean);
    }
    let origin = values[0][0] + mean.reduce_sum();
    for (value, weight) in values.iter().zip(weights) {
        deviation = (value.load(simd) - origin).abs().mul_add(weight.load(simd), deviation);
    }
    // Twice the mean absolute deviation makes the bins about even out to two standard deviations.
    let scale = (2.0 * deviation.reduce_sum()).max(f32::EPSILON * origin.abs()).max(1e-15);

    // How far the points reach below and above, in scales: all of them, and those that matter.
    let (mut all, mut kept) = ([zero; 2], [zero + 0.1; 2]);
    for (value, weight) in values.iter().zip(weights) {
        let z = (value.load(simd) - origin) * scale.recip();
        let matters = (z.mul_add(z, 1.0) * weight.load(simd)).simd_gt(NEGLIGIBLE).select(z, zero);
        (all, kept) =
            ([all[0].max(-z), all[1].max(z)], [kept[0].max(-matters), kept[1].max(matters)]);
    }
    let room = [origin - support.low as f32, support.high as f32 - origin];
    let mut ends = zero;
    for end in 0..2 {
        let (room, reach) = ((room[end] / scale).max(0.0), kept[end].reduce_max());
        (ends[end], bins.beyond[end]) = match () {
            () if room < 1.1 * reach + 0.1 => (room, beyond::NO_PRIOR),
            () if all[end].reduce_max() > reach => (reach, beyond::POINTS),
            () => (reach, beyond::NO_POINT),
        };
    }
    let warped = asinh(ends);
    let spare = bins.beyond.map(|beyond| f32::from(u8::from(beyond == beyond::POINTS)));
    let step = (warped[0] + warped[1]).max(1e-3) / (BINS as f32 - spare[0] - spare[1]);
    let first = -warped[0] - spare[0] * step;
    for (strip, edges) in bins.edges.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let index = V::from_fn(simd, |lane| (strip * LANES + lane) as f32);
        let power = exp(index.mul_add(step, first));
        *edges = *((power - recip(power)) * (0.5 * scale));
    }
    // The ends are set exactly, since they may be the prior's.
    let outermost =
        |end: usize| if spare[end] > 0.0 { (warped[end] + step).sinh() } else { ends[end] };
    (bins.origin, bins.edges[0], bins.edges[BINS]) =
        (origin, -outermost(0) * scale, outermost(1) * scale);

    // `asinh` in two steps: short loops overlap their turns better than a long one.
    let mut places = Vec::with_capacity(values.len());
    for value in values {
        let z = (value.load(simd) - origin) * scale.recip();
        places.push(Lanes::from((z.abs() + z.mul_add(z, 1.0).sqrt()).copysign(z)));
    }
    for place in &mut places {
        let own = place.load(simd);
        let bin = ln(own.abs()).copysign(own).mul_sub(step.recip(), first / step + 0.5);
        *place = (bin.max(0.0).min((BINS - 1) as f32) + ROUNDER).into();
    }
    let (mut slots, mut sums) = (vec![[Slot::default(); LANES]; values.len()], [[0.0f32; 2]; BINS]);
    for ((slot, place), pair) in slots.as_flattened_mut().iter_mut().zip(flat(&places)).zip(pairs) {
        let bin = place.to_bits() as usize % BINS;
        (*slot, sums[bin]) =
            (Slot(4 * bin as u8), [sums[bin][0] + pair[0], sums[bin][1] + pair[1]]);
    }
    bins.unevenness = sums.map(|[sum, squares]| ((squares + 1e-35) / (sum * sum + 1e-35)).min(1.0));

    for pair in 0..PAIRS {
        let (mut width, mut moment) = (1e-30, 0.0);
        for (tap, height) in SMOOTHING.into_iter().enumerate() {
            if let Some(near) = (pair + tap).checked_sub(2).filter(|&near| near < PAIRS) {
                let (left, right) = (bins.edges[2 * near], bins.edges[2 * near + 2]);
                width += height * (right - left);
                moment += height * (right - left) * (left + right) / 2.0;
            }
        }
        (bins.width[pair], bins.per_width[pair], bins.place[pair]) =
            (width, width.recip(), moment / width);
    }
    (bins, slots)
}
