//! Histograms to the columns of their tier.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::counts::{Counts, with_counts};
use crate::lanes::{LANES, V, is_avx512, parts, sums};
use crate::model::Instrument;
use crate::posterior::{Block, Tier};

/// Blocks of bins converted at a time: few enough that sixteen histograms' worth stay in the nearest cache.
const STRETCH: usize = 16;

/// Histograms and columns that are summed together, so that they share their loads.
const TILE: [usize; 2] = [8, 2];

/// Room to work in.
pub(super) struct Scratch<S: Simd> {
    /// Bins past the window's end have no weight, so what is left in them does no harm.
    stretch: [[Block; STRETCH]; TILE[0]],
    /// The lanes of each sum, by pair of columns and histogram.
    partial: Vec<[[S::f32s; TILE[1]]; LANES]>,
}

impl<S: Simd> Scratch<S> {
    pub(super) fn new(simd: S, tier: &Tier) -> Self {
        let pairs = if tier.projection.is_some() { tier.columns.div_ceil(TILE[1]) } else { 0 };
        Self {
            stretch: Default::default(),
            partial: vec![[[S::f32s::splat(simd, 0.0); _]; _]; pairs],
        }
    }
}

/// Adds the products of a stretch of counts and of two columns' weights, to zero if it `starts` the sums.
/// `N` histograms' sums fit in the registers.
#[inline(always)]
fn add_products<S: Simd, const N: usize>(
    simd: S,
    counts: &[[Block; STRETCH]; TILE[0]],
    [first, second]: [&[Block]; TILE[1]],
    starts: bool,
    out: &mut [[S::f32s; TILE[1]]; TILE[0]],
) {
    for (counts, out) in counts.as_chunks::<N>().0.iter().zip(out.as_chunks_mut::<N>().0) {
        let mut products = if starts { [[S::f32s::splat(simd, 0.0); _]; _] } else { *out };
        for (block, (first, second)) in (0..STRETCH).zip(first.iter().zip(second)) {
            for index in 0..parts::<S>() {
                let weights = [first.part(simd, index), second.part(simd, index)];
                for (products, counts) in products.iter_mut().zip(counts) {
                    let counts = counts[block].part(simd, index);
                    *products = [
                        counts.mul_add(weights[0], products[0]),
                        counts.mul_add(weights[1], products[1]),
                    ];
                }
            }
        }
        *out = products;
    }
}

/// Fills `out` with a vector for each column, which has a lane for each of the `histograms`.
#[simd]
pub(super) fn project<S: Simd>(
    simd: S,
    (instrument, tier): (&Instrument, &Tier),
    (counts, histograms): (&Counts, &[usize; LANES]),
    scratch: &mut Scratch<S>,
    out: &mut [V<S>],
) {
    let (bins, window) = (instrument.time.bins, &instrument.window);
    let Some(projection) = &tier.projection else {
        for (out, bin) in out.iter_mut().zip(&instrument.used) {
            *out = with_counts!(counts, values => V::from_fn(simd, |lane| values[histograms[lane] * bins + bin] as f32));
        }
        return;
    };
    let (zero, blocks) = (S::f32s::splat(simd, 0.0), window.len().div_ceil(LANES));
    let Scratch { stretch, partial } = scratch;
    for (part, histograms) in histograms.chunks(TILE[0]).enumerate() {
        for first in (0..blocks).step_by(STRETCH) {
            for (stretch, histogram) in stretch.iter_mut().zip(histograms) {
                let stretch = bytemuck::cast_slice_mut::<_, f32>(stretch).iter_mut();
                let range = window.start + first * LANES..window.end;
                with_counts!(counts, values => {
                    let counts = &values[histogram * bins..][range];
                    stretch.zip(counts).for_each(|(out, &count)| *out = count as f32);
                });
            }
            for (pair, partial) in projection.chunks(TILE[1] * blocks).zip(&mut *partial) {
                // An odd column out is taken twice.
                let weights = [&pair[first..blocks], &pair[pair.len() - blocks + first..]];
                let out = &mut partial.as_chunks_mut().0[part];
                if is_avx512(simd) {
                    add_products::<_, 8>(simd, stretch, weights, first == 0, out);
                } else {
                    add_products::<_, 4>(simd, stretch, weights, first == 0, out);
                }
            }
        }
    }
    for (column, out) in out.iter_mut().enumerate() {
        let mut rows = [zero; LANES];
        for (row, partial) in rows.iter_mut().zip(&partial[column / TILE[1]]) {
            *row = partial[column % TILE[1]];
        }
        *out = sums(simd, &rows);
    }
}
