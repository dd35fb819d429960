//! Sixteen `f32` at a time, on whatever vector unit the processor has.
//!
//! Without AVX-512 they take two registers or four. A loop that has many values in hand then goes
//! over one [`part`] of the lanes at a time, or it would keep them in memory.

mod functions;
mod shuffles;
#[cfg(target_arch = "x86_64")]
mod x86;

use fearless_simd::f32x16;
use fearless_simd::prelude::*;

pub(crate) use functions::{WeightedLn, exp, ln, recip, rsqrt};
pub(crate) use shuffles::{pick, sums, transpose, transpose_square};

/// The width of the vectors.
pub(crate) const LANES: usize = 16;

pub(crate) type V<S> = f32x16<S>;

#[inline(always)]
pub(crate) fn splat<S: Simd>(simd: S, value: f32) -> V<S> {
    V::splat(simd, value)
}

#[inline(always)]
pub(crate) fn is_avx512<S: Simd>(simd: S) -> bool {
    #[cfg(target_arch = "x86_64")]
    if simd.level().as_avx512().is_some() {
        return true;
    }
    let _ = simd;
    false
}

/// How many registers a vector takes.
pub(crate) const fn parts<S: Simd>() -> usize {
    LANES / S::f32s::LEN
}

/// One register of a vector.
#[inline(always)]
pub(crate) fn part<S: Simd>(vector: &V<S>, index: usize) -> S::f32s {
    S::f32s::from_slice(vector.simd, &vector.as_slice()[index * S::f32s::LEN..][..S::f32s::LEN])
}

#[inline(always)]
pub(crate) fn set_part<S: Simd>(vector: &mut V<S>, index: usize, value: S::f32s) {
    value.store_slice(&mut vector.as_mut_slice()[index * S::f32s::LEN..][..S::f32s::LEN]);
}

/// A number for every lane, or one for each.
pub(crate) trait Operand<S: Simd>: Copy + std::ops::Mul<f32, Output = Self> {
    fn part(&self, simd: S, index: usize) -> S::f32s;
}

impl<S: Simd> Operand<S> for f32 {
    #[inline(always)]
    fn part(&self, simd: S, _: usize) -> S::f32s {
        S::f32s::splat(simd, *self)
    }
}

impl<S: Simd> Operand<S> for V<S> {
    #[inline(always)]
    fn part(&self, _: S, index: usize) -> S::f32s {
        part(self, index)
    }
}

/// Each instruction set that this processor can run.
#[cfg(test)]
pub(crate) fn every_level() -> Vec<fearless_simd::Level> {
    use fearless_simd::Level;
    let mut levels = vec![Level::new(), Level::baseline()];
    #[cfg(target_arch = "x86_64")]
    levels.extend(Level::new().as_avx512().and(Level::new().as_avx2()).map(Level::Avx2));
    levels
}
