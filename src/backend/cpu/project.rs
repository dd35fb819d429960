//! Histograms to the columns of their tier.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::counts::{Counts, with_counts};
use crate::lanes::{LANES, V, splat};
use crate::model::Instrument;
use crate::posterior::{Block, Tier};

/// Bins converted at a time: few enough that sixteen histograms' worth stay in the nearest cache.
const STRETCH: usize = 256;

/// Fills `out` with up to sixteen histograms, each padded to whole blocks. The last one is repeated.
#[simd]
pub(super) fn project<S: Simd>(
    simd: S,
    instrument: &Instrument,
    tier: &Tier,
    counts: &Counts,
    histograms: &[usize],
    out: &mut [Block],
) {
    let blocks = out.len() / LANES;
    let start = |lane: usize| histograms[lane.min(histograms.len() - 1)] * instrument.time.bins;
    let Some(projection) = &tier.projection else {
        for (lane, out) in out.chunks_mut(blocks).enumerate() {
            let columns = bytemuck::cast_slice_mut::<_, f32>(out).iter_mut().zip(&instrument.used);
            let start = start(lane);
            with_counts!(counts, values => columns.for_each(|(out, bin)| *out = values[start + bin] as f32));
        }
        return;
    };
    out.fill(Block::default());
    let mut stretch = [[0.0; STRETCH]; LANES];
    for (first, weights) in
        instrument.window.clone().step_by(STRETCH).zip(projection.chunks(STRETCH * blocks))
    {
        let length = (weights.len() / blocks).min(STRETCH);
        for (lane, stretch) in stretch.iter_mut().enumerate() {
            with_counts!(counts, values => {
                for (out, &count) in stretch.iter_mut().zip(&values[start(lane) + first..][..length]) {
                    *out = count as f32;
                }
            });
        }
        for block in 0..blocks {
            let mut sums = [splat(simd, 0.0); LANES];
            for bin in 0..length {
                let weights = V::load_array_ref(simd, &weights[bin * blocks + block].0);
                for (sum, stretch) in sums.iter_mut().zip(&stretch) {
                    *sum = weights.mul_add(stretch[bin], *sum);
                }
            }
            for (lane, sum) in sums.into_iter().enumerate() {
                let out = &mut out[lane * blocks + block].0;
                (sum + V::load_array_ref(simd, out)).store_array(out);
            }
        }
    }
}
