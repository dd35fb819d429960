//! Logarithms, the exponential and roots, no more precise than their uses need.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E, SQRT_2};
use std::ops::Mul;

use fearless_simd::i32x16;
use fearless_simd::prelude::*;

#[cfg(target_arch = "x86_64")]
use super::x86::{avx2, avx512};
use super::{Operand, V, is_avx512, splat};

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

/// `weight·ln(x/centre)`, for one weight and centre or for one in each lane.
///
/// With `x/centre` as `(1 + f)·2^n`, it is within `4×10⁻⁴·f²` for each unit of weight. Over a posterior the
/// counts times `f²` sum to a few, whatever the photons, so the log-likelihood keeps that precision.
/// What it holds depends on the instruction set.
#[derive(Clone, Copy, Default)]
pub(crate) struct WeightedLn<T>([T; 7]);

impl<T: Copy + Mul<f32, Output = T>> WeightedLn<T> {
    /// `inverse` is one over the centre.
    #[inline(always)]
    pub(crate) fn new<S: Simd>(simd: S, weight: T, centre: T, inverse: T) -> Self {
        Self(if is_avx512(simd) {
            // The minimax series for `ln(1 + f)`, in powers of `√2·f`.
            [
                weight * (0.184_995_34 * FRAC_1_SQRT_2 / 4.0),
                weight * (-0.265_233_76 / 4.0),
                weight * (0.334_415_7 * FRAC_1_SQRT_2 / 2.0),
                weight * -0.25,
                weight * FRAC_1_SQRT_2,
                weight * LN_2,
                inverse * SQRT_2,
            ]
        } else {
            // `2s + (2/3)·s³ + …` with `s = f/(2 + f)`. The divider would otherwise be idle.
            let (lowest, step) = (centre * FRAC_1_SQRT_2, weight * LN_2_PER_STEP);
            [weight * 0.675_96, weight * 2.0, step, lowest, centre, weight, weight]
        })
    }

    /// Adds it for one [`part`](super::part) of the lanes, where `x` is positive and normal, and so is its
    /// ratio to the centre. Two `sums` make shorter chains than one.
    #[inline(always)]
    pub(crate) fn add<S: Simd>(&self, simd: S, index: usize, x: S::f32s, sums: &mut [S::f32s])
    where
        T: Operand<S>,
    {
        let (mut parts, last) = ([x; 7], sums.len() - 1);
        for (part, whole) in parts.iter_mut().zip(&self.0) {
            *part = whole.part(simd, index);
        }
        #[cfg(target_arch = "x86_64")]
        if let Some(avx512) = simd.level().as_avx512() {
            let [a, b, c, d, e, step, scale] = parts;
            let [mantissa, exponent] =
                avx512::mantissa_and_exponent(avx512, (x * scale).as_slice());
            let f = S::f32s::from_slice(simd, &mantissa) - SQRT_2;
            sums[0] = f.mul_add(a, b).mul_add(f, c).mul_add(f, d).mul_add(f, e).mul_add(f, sums[0]);
            sums[last] = S::f32s::from_slice(simd, &exponent).mul_add(step, sums[last]);
            return;
        }
        let ([cubic, linear, step, lowest, centre, ..], bits) = (parts, x.bitcast::<S::i32s>());
        let exponent = (bits - lowest.bitcast::<S::i32s>()) & !0x007f_ffff;
        let near: S::f32s = (bits - exponent).bitcast();
        let s = (near - centre) / (near + centre);
        sums[last] = exponent.to_float::<S::f32s>().mul_add(step, sums[last]);
        sums[0] = (s * s).mul_add(cubic, linear).mul_add(s, sums[0]);
    }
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
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = x.simd.level().as_avx2() {
        let guess = V::load_array(x.simd, avx2::rsqrt(avx2, *x));
        return (x * guess).mul_sub(guess, 2.999_999) * (guess * -0.5);
    }
    // A guess from halving the exponent, and two Newton steps.
    let guess: V<S> = (-(x.bitcast::<i32x16<S>>() >> 1) + 0x5f37_5a86).bitcast();
    let half = x * -0.5;
    let better = guess * (half * guess).mul_add(guess, 1.5);
    better * (half * better).mul_add(better, 1.5)
}

#[cfg(test)]
mod tests {
    use fearless_simd::dispatch;
    use proptest::prelude::*;

    use super::*;
    use crate::lanes::{LANES, every_level, part, parts, set_part};

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn agrees_with_scalar_arithmetic(
            x in prop::array::uniform16(-39.0..39.0f32),
            scale in 0..7i32,
            rate in (-27.0..7.0f32).prop_map(f32::exp),
        ) {
            let x = x.map(|x| x / 10f32.powi(scale));
            for level in every_level() {
                let (powers, logs, weighted, roots) = dispatch!(level, simd => {
                    let powers = exp(V::load_array(simd, x));
                    (*powers, *ln(powers), *ln_over(powers * rate, rate), *rsqrt(powers))
                });
                for i in 0..LANES {
                    let exact = f64::from(powers[i]).ln();
                    let square = if exact.abs() < 0.34 { exact.exp_m1().powi(2) } else { 0.18 };
                    prop_assert!((exact - f64::from(x[i])).abs() < 2e-7 * (1.0 + exact.abs()));
                    prop_assert!((f64::from(logs[i]) - exact).abs() <= 2e-7 * exact.abs() + 8e-6 * square);
                    prop_assert!((-2e-4..2e-7).contains(&(f64::from(roots[i]) * (exact / 2.0).exp() - 1.0)));
                    let exact = (f64::from(powers[i] * rate) / f64::from(rate)).ln();
                    prop_assert!((f64::from(weighted[i]) - exact).abs() <= 2e-7 * (exact.abs() + 1.5) + 4e-4 * square);
                }
            }
        }
    }

    #[inline(always)]
    fn ln_over<S: Simd>(mut x: V<S>, rate: f32) -> V<S> {
        let (simd, ln) = (x.simd, WeightedLn::new(x.simd, 1.0, rate, rate.recip()));
        for index in 0..parts::<S>() {
            let mut sums = [S::f32s::splat(simd, 0.0); 2];
            ln.add(simd, index, part(&x, index), &mut sums);
            set_part(&mut x, index, sums[0] + sums[1]);
        }
        x
    }
}
