//! How near the sum over points comes to what the processor can do.

use std::hint::black_box;
use std::time::Instant;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::sum::{Gathered, accumulate};
use crate::posterior::cell::Table;

/// A table as large as a cell's with both lifetimes free.
const POINTS: usize = 4096;
const TERMS: usize = 13;
const QUANTITIES: usize = 9;

/// For one member and point: the dot product, 13 for the weight and its square, and an addition for each quantity.
/// That is the specification's count: the kernel spares some additions for quantities that are by node.
const FLOPS: usize = 2 * TERMS + 13 + QUANTITIES;

/// The best of several short runs, in GFLOP/s.
#[inline(always)]
fn best_rate(flops: usize, mut work: impl FnMut()) -> f64 {
    let mut best = 0.0f64;
    for _ in 0..40 {
        let started = Instant::now();
        work();
        best = best.max(flops as f64 / started.elapsed().as_secs_f64() / 1e9);
    }
    best
}

/// Enough independent chains of multiply-adds to fill the pipelines, in vectors of the native width.
#[simd]
fn multiply_add<S: Simd>(simd: S, turns: usize) {
    let (factor, term) =
        (S::f32s::splat(simd, black_box(0.999)), S::f32s::splat(simd, black_box(0.5)));
    let mut chains = black_box([factor; 12]);
    for _ in 0..turns {
        for chain in &mut chains {
            *chain = chain.mul_add(factor, term);
        }
    }
    black_box(chains);
}

/// GFLOP/s of one thread: of bare multiply-adds, and of the sum over points.
pub(super) fn rates<S: Simd>(simd: S) -> [f64; 2] {
    let (table, one) = (Table::random(POINTS, TERMS, QUANTITIES, 0), S::f32s::splat(simd, 1.0));
    let mut gathered = [(); 2].map(|()| Gathered::new(simd, &table));
    [
        best_rate(200_000 * 12 * 2 * S::f32s::LEN, || multiply_add(simd, 200_000)),
        best_rate(POINTS * 2 * S::f32s::LEN * FLOPS, || {
            accumulate(simd, &table, &[[one; 2]; TERMS], black_box(&mut gathered));
        }),
    ]
}
