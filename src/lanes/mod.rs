//! Sixteen `f32` at a time, on whatever vector unit the processor has.

mod functions;
mod shuffles;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};
use fearless_simd::f32x16;
use fearless_simd::prelude::*;

pub(crate) use functions::{ROUNDER, exp, ln, recip};
pub(crate) use shuffles::{sums, transpose, transpose_square};

/// The width of the vectors.
pub(crate) const LANES: usize = 16;

/// A vector in registers: one with AVX-512, two with AVX2, and four with NEON.
pub(crate) type V<S> = f32x16<S>;

/// A vector in memory, where it fills one cache line.
#[repr(C, align(64))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub(crate) struct Lanes(pub [f32; LANES]);

impl Lanes {
    pub(crate) const fn splat(value: f32) -> Self {
        Self([value; LANES])
    }

    #[inline(always)]
    pub(crate) fn load<S: Simd>(&self, simd: S) -> V<S> {
        V::load_array_ref(simd, &self.0)
    }

    /// The values in sixteens, with zeros after the last.
    pub(crate) fn pack(values: impl IntoIterator<Item = f32>) -> Vec<Self> {
        let values: Vec<f32> = values.into_iter().collect();
        let mut packed = vec![Self::default(); values.len().div_ceil(LANES)];
        flat_mut(&mut packed)[..values.len()].copy_from_slice(&values);
        packed
    }
}

impl<S: Simd> From<V<S>> for Lanes {
    #[inline(always)]
    fn from(vector: V<S>) -> Self {
        Self(*vector)
    }
}

impl Deref for Lanes {
    type Target = [f32; LANES];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Lanes {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

#[inline(always)]
pub(crate) fn flat(vectors: &[Lanes]) -> &[f32] {
    bytemuck::cast_slice(vectors)
}

#[inline(always)]
pub(crate) fn flat_mut(vectors: &mut [Lanes]) -> &mut [f32] {
    bytemuck::cast_slice_mut(vectors)
}

#[inline(always)]
pub(crate) fn splat<S: Simd>(simd: S, value: f32) -> V<S> {
    V::splat(simd, value)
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

/// Each instruction set that this processor can run.
#[cfg(test)]
pub(crate) fn every_level() -> Vec<fearless_simd::Level> {
    use fearless_simd::Level;
    #[cfg_attr(not(target_arch = "x86_64"), allow(unused_mut))]
    let mut levels = vec![Level::new(), Level::baseline()];
    #[cfg(target_arch = "x86_64")]
    levels.extend(Level::new().as_avx512().and(Level::new().as_avx2()).map(Level::Avx2));
    levels
}
