//! Values moved between lanes.

use fearless_simd::prelude::*;

#[cfg(target_arch = "x86_64")]
use super::x86::avx2;
use super::{LANES, V, part, parts, set_part, splat};

/// Transposes the first rows, as many as a register has lanes.
#[inline(always)]
pub(crate) fn transpose_square<S: Simd>(simd: S, rows: &[S::f32s; LANES]) -> [S::f32s; LANES] {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = simd.level().as_avx2().filter(|_| S::f32s::LEN == 8) {
        let (mut square, mut out) = ([[0.0; 8]; 8], *rows);
        for (out, row) in square.iter_mut().zip(rows) {
            row.store_slice(out);
        }
        for (out, column) in out.iter_mut().zip(&avx2::transpose(avx2, square)) {
            *out = S::f32s::from_slice(simd, column);
        }
        return out;
    }
    let twice = shuffle(simd, &shuffle(simd, rows));
    match S::f32s::LEN {
        4 => twice,
        8 => shuffle(simd, &twice),
        _ => shuffle(simd, &shuffle(simd, &twice)),
    }
}

#[inline(always)]
fn shuffle<S: Simd>(_: S, rows: &[S::f32s; LANES]) -> [S::f32s; LANES] {
    let (mut out, half) = (*rows, S::f32s::LEN / 2);
    for i in 0..half {
        (out[2 * i], out[2 * i + 1]) = rows[i].interleave(rows[i + half]);
    }
    out
}

#[inline(always)]
pub(crate) fn transpose<S: Simd>(rows: &[V<S>; LANES]) -> [V<S>; LANES] {
    let (mut out, side) = (*rows, S::f32s::LEN);
    for (down, rows) in rows.chunks_exact(side).enumerate() {
        for (across, out) in out.chunks_exact_mut(side).enumerate() {
            let mut square = [part(&rows[0], across); LANES];
            for (to, row) in square.iter_mut().zip(rows) {
                *to = part(row, across);
            }
            for (out, &column) in out.iter_mut().zip(&transpose_square(rows[0].simd, &square)) {
                set_part(out, down, column);
            }
        }
    }
    out
}

/// Each register's sum, in the lane of its number.
#[inline(always)]
pub(crate) fn sums<S: Simd>(simd: S, rows: &[S::f32s; LANES]) -> V<S> {
    let (mut rows, mut out) = (*rows, splat(simd, 0.0));
    for count in [8, 4, 2, 1] {
        for i in 0..if count >= parts::<S>() { count } else { 0 } {
            let (even, odd) = rows[2 * i].deinterleave(rows[2 * i + 1]);
            rows[i] = even + odd;
        }
    }
    for (index, &sums) in rows.iter().enumerate().take(parts::<S>()) {
        set_part(&mut out, index, sums);
    }
    out
}

#[cfg(test)]
mod tests {
    use fearless_simd::dispatch;

    use super::*;
    use crate::lanes::every_level;

    #[test]
    fn transposes_and_sums() {
        for level in every_level() {
            dispatch!(level, simd => {
                let rows = std::array::from_fn(|i| V::from_fn(simd, |j| (16 * i + j) as f32));
                for (j, column) in transpose(&rows).into_iter().enumerate() {
                    assert_eq!(*column, rows.map(|row| row[j]));
                }
                let rows = rows.map(|row| part(&row, 0));
                assert_eq!(*sums(simd, &rows), rows.map(|row| row.reduce_sum()));
            });
        }
    }
}
