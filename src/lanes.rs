//! Sixteen `f32` at a time, on whatever vector unit the processor has.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E, SQRT_2};

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16};

/// The width of the vectors.
pub(crate) const LANES: usize = 16;

pub(crate) type V<S> = f32x16<S>;

#[inline(always)]
pub(crate) fn splat<S: Simd>(simd: S, value: f32) -> V<S> {
    V::splat(simd, value)
}

/// `ln(1 + f) = f − f²/2 + f³·(…)` between √½ and √2: the minimax coefficients, for an error under
/// 8×10⁻⁶·f². Near 1, where the photons of a bright histogram multiply it, the error vanishes.
const LN: [f32; 6] = [0.125_065_58, -0.184_404_86, 0.202_958_27, -0.249_420_14, 0.333_273_35, -0.5];

/// `2^f = 1 + f·(…)` between −½ and ½, within 10⁻⁷.
const EXP2: [f32; 6] =
    [0.001_326_471_1, 0.009_671_514, 0.055_507_34, 0.240_222_42, 0.693_146_97, 1.0];

#[inline(always)]
fn horner<S: Simd>(coefficients: [f32; 6], x: V<S>) -> V<S> {
    let [a, b, c, d, e, f] = coefficients;
    x.mul_add(a, b).mul_add(x, c).mul_add(x, d).mul_add(x, e).mul_add(x, f)
}

/// `x`, of at least 10⁻³⁰, as `(1 + f)·2^n`: `f`, and `n·2²³`.
#[inline(always)]
fn split<S: Simd>(x: V<S>) -> (V<S>, V<S>) {
    let bits: i32x16<S> = x.max(1e-30).bitcast();
    let exponent = (bits - FRAC_1_SQRT_2.to_bits() as i32) & !0x007f_ffff;
    ((bits - exponent).bitcast::<V<S>>() - 1.0, exponent.to_float())
}

const LN_2_PER_STEP: f32 = LN_2 / 8_388_608.0;

#[inline(always)]
pub(crate) fn ln<S: Simd>(x: V<S>) -> V<S> {
    let (f, exponent) = split(x);
    exponent.mul_add(LN_2_PER_STEP, (horner(LN, f) * f).mul_add(f, f))
}

/// A shorter series for `ln(1 + f)`, within 4×10⁻⁴·f², and then the factor of the exponent. Over a
/// posterior the counts times `f²` sum to a few, whatever the photons, so the log-likelihood keeps that precision.
/// It is in powers of `√2·f`.
pub(crate) const WEIGHTED_LN: [f32; 6] = [
    0.184_995_34 * FRAC_1_SQRT_2 / 4.0,
    -0.265_233_76 / 4.0,
    0.334_415_7 * FRAC_1_SQRT_2 / 2.0,
    -0.25,
    FRAC_1_SQRT_2,
    LN_2,
];

/// A positive, normal `x` as `m·2^n`, with `m` from 1 to 2: `m` and `n`.
#[inline(always)]
fn mantissa_and_exponent<S: Simd>(x: V<S>) -> (V<S>, V<S>) {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = x.simd.level().as_avx512() {
        let [m, n] = avx512::mantissa_and_exponent(avx512, *x);
        return (V::load_array(x.simd, m), V::load_array(x.simd, n));
    }
    let above_one = x.bitcast::<i32x16<S>>() - 1f32.to_bits() as i32;
    (((above_one & 0x007f_ffff) + 1f32.to_bits() as i32).bitcast(), (above_one >> 23).to_float())
}

/// Adds `weight·ln(x/√2)`, given the weight times [`WEIGHTED_LN`]. Two `sums` make shorter chains than one.
#[inline(always)]
pub(crate) fn add_weighted_ln<S: Simd>(
    sums: &mut [V<S>],
    x: V<S>,
    series: [impl SimdInto<V<S>, S>; 6],
) {
    let ((mantissa, exponent), [a, b, c, d, e, step]) = (mantissa_and_exponent(x), series);
    let f = mantissa - SQRT_2;
    sums[0] = f.mul_add(a, b).mul_add(f, c).mul_add(f, d).mul_add(f, e).mul_add(f, sums[0]);
    sums[sums.len() - 1] = exponent.mul_add(step, sums[sums.len() - 1]);
}

/// The exponential, of an argument kept within ±40 so that its square is a normal number.
#[inline(always)]
pub(crate) fn exp<S: Simd>(x: V<S>) -> V<S> {
    let power = x.max(-40.0).min(40.0) * LOG2_E;
    // Adding 1.5·2²³ rounds to a whole number and leaves it in the low bits.
    let shifted = power + 12_582_912.0;
    let fraction = horner(EXP2, power - (shifted - 12_582_912.0));
    (fraction.bitcast::<i32x16<S>>() + (shifted.bitcast::<i32x16<S>>() << 23)).bitcast()
}

#[inline(always)]
pub(crate) fn recip<S: Simd>(x: V<S>) -> V<S> {
    splat(x.simd, 1.0) / x
}

/// `1/√x`, from below and within 2×10⁻⁴.
#[inline(always)]
pub(crate) fn rsqrt<S: Simd>(x: V<S>) -> V<S> {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = x.simd.level().as_avx512() {
        return V::load_array(x.simd, avx512::rsqrt(avx512, *x)) * (1.0 - 6.2e-5);
    }
    // A guess from halving the exponent, and two Newton steps.
    let guess: V<S> = (-(x.bitcast::<i32x16<S>>() >> 1) + 0x5f37_5a86).bitcast();
    let half = x * -0.5;
    let better = guess * (half * guess).mul_add(guess, 1.5);
    better * (half * better).mul_add(better, 1.5)
}

#[inline(always)]
fn shuffle<S: Simd>(rows: &[V<S>; LANES]) -> [V<S>; LANES] {
    let mut out = *rows;
    for i in 0..LANES / 2 {
        (out[2 * i], out[2 * i + 1]) = rows[i].interleave(rows[i + LANES / 2]);
    }
    out
}

#[inline(always)]
pub(crate) fn transpose<S: Simd>(rows: &[V<S>; LANES]) -> [V<S>; LANES] {
    shuffle(&shuffle(&shuffle(&shuffle(rows))))
}

/// Whether [`pick`] is a single instruction.
#[inline(always)]
pub(crate) fn picks_fast<S: Simd>(simd: S) -> bool {
    #[cfg(target_arch = "x86_64")]
    if simd.level().as_avx512().is_some() {
        return true;
    }
    let _ = simd;
    false
}

/// For each lane, the one of `values` that it names, counting round.
#[inline(always)]
pub(crate) fn pick<S: Simd>(values: &[f32; LANES], lanes: i32x16<S>) -> V<S> {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = lanes.simd.level().as_avx512() {
        return V::load_array(lanes.simd, avx512::pick(avx512, *values, *lanes));
    }
    V::from_fn(lanes.simd, |lane| values[lanes[lane] as usize % LANES])
}

/// Each row's sum, in the lane of its number.
#[inline(always)]
pub(crate) fn sums<S: Simd>(rows: &[V<S>; LANES]) -> V<S> {
    let mut rows = *rows;
    for count in [8, 4, 2, 1] {
        for i in 0..count {
            let (even, odd) = rows[2 * i].deinterleave(rows[2 * i + 1]);
            rows[i] = even + odd;
        }
    }
    rows[0]
}

/// Single instructions for what takes several elsewhere.
#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::arch::x86_64::{
        _MM_MANT_NORM_1_2, _MM_MANT_SIGN_ZERO, _mm512_getexp_ps, _mm512_getmant_ps,
        _mm512_permutexvar_ps, _mm512_rsqrt14_ps,
    };

    use bytemuck::cast;

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn mantissa_and_exponent(avx512: Avx512, x: [f32; 16]) -> [[f32; 16]; 2] {
            let mantissa = _mm512_getmant_ps::<_MM_MANT_NORM_1_2, _MM_MANT_SIGN_ZERO>(cast(x));
            [cast(mantissa), cast(_mm512_getexp_ps(cast(x)))]
        }
    );

    fearless_simd::kernel!(
        #[inline(always)]
        pub(super) fn pick(avx512: Avx512, values: [f32; 16], lanes: [i32; 16]) -> [f32; 16] {
            cast(_mm512_permutexvar_ps(cast(lanes), cast(values)))
        }
    );

    fearless_simd::kernel!(
        /// Within 2⁻¹⁴.
        #[inline(always)]
        pub(super) fn rsqrt(avx512: Avx512, x: [f32; 16]) -> [f32; 16] {
            cast(_mm512_rsqrt14_ps(cast(x)))
        }
    );
}

#[cfg(test)]
mod tests {
    use fearless_simd::{Level, dispatch};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn agrees_with_scalar_arithmetic(x in prop::array::uniform16(-39.0..39.0f32), scale in 0..7i32) {
            let x = x.map(|x| x / 10f32.powi(scale));
            for level in [Level::new(), Level::baseline()] {
                let (powers, logs, weighted, roots) = dispatch!(level, simd => {
                    let powers = exp(V::load_array(simd, x));
                    let mut sums = [splat(simd, 0.0); 2];
                    add_weighted_ln(&mut sums, powers * SQRT_2, WEIGHTED_LN);
                    (*powers, *ln(powers), *(sums[0] + sums[1]), *rsqrt(powers))
                });
                for i in 0..LANES {
                    let exact = f64::from(powers[i]).ln();
                    let square = if exact.abs() < 0.34 { exact.exp_m1().powi(2) } else { 0.18 };
                    prop_assert!((exact - f64::from(x[i])).abs() < 2e-7 * (1.0 + exact.abs()));
                    prop_assert!((f64::from(logs[i]) - exact).abs() <= 2e-7 * exact.abs() + 8e-6 * square);
                    prop_assert!((f64::from(weighted[i]) - exact).abs() <= 2e-7 * (exact.abs() + 0.5) + 4e-4 * square);
                    prop_assert!((-2e-4..2e-7).contains(&(f64::from(roots[i]) * (exact / 2.0).exp() - 1.0)));
                }
            }
        }
    }

    #[test]
    fn transposes_and_sums() {
        dispatch!(Level::new(), simd => {
            let rows = std::array::from_fn(|i| V::from_fn(simd, |j| (16 * i + j) as f32));
            assert_eq!(transpose(&rows)[3][11], rows[11][3]);
            assert_eq!(*sums(&rows), rows.map(|row| row.reduce_sum()));
        });
    }
}
