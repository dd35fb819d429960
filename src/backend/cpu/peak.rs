//! How near the likelihood's inner loop comes to what the processor can do.

use std::hint::black_box;
use std::time::Instant;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::node::Node;
use super::pixel::Pixel;
use crate::lanes::{LANES, is_avx512, splat};
use crate::posterior::Tier;
use crate::posterior::lattice::POINTS_PER_NODE;

/// Floating-point operations for one point in one column: 4 for the rate, and the weighted logarithm's.
/// Taking a number apart into mantissa and exponent is not counted, and a division counts as one.
fn flops_per_term<S: Simd>(simd: S) -> usize {
    4 + if is_avx512(simd) { 14 } else { 10 }
}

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

#[simd]
fn likelihoods<S: Simd>(simd: S, node: &Node<'_, S>, pixel: &Pixel, turns: usize) {
    let points = [[splat(simd, 0.3), splat(simd, 0.6), splat(simd, 0.1)]; POINTS_PER_NODE];
    for _ in 0..turns {
        black_box(pixel.log_likelihood(node, black_box(&points)));
    }
}

/// GFLOP/s of one thread: of bare multiply-adds, and of the likelihood on a tier's columns.
pub(super) fn rates<S: Simd>(simd: S, tier: &Tier) -> [f64; 2] {
    let (node, mut pixel) = (Node::new(simd, tier), Pixel::default());
    pixel.load(simd, tier, std::iter::repeat(1.0), tier.columns as f32);
    [
        best_rate(200_000 * 12 * 2 * S::f32s::LEN, || multiply_add(simd, 200_000)),
        best_rate(2000 * POINTS_PER_NODE * LANES * tier.columns * flops_per_term(simd), || {
            likelihoods(simd, &node, &pixel, 2000)
        }),
    ]
}
