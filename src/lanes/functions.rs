//! The logarithm and the exponential, no more precise than their uses need.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use fearless_simd::i32x16;
use fearless_simd::prelude::*;

use super::{V, splat};

/// `ln(1 + f) = f − f²/2 + f³·(…)` between √½ and √2: the minimax coefficients, for an error under
/// 8×10⁻⁶·f². Near 1, where the photons of a bright histogram multiply it, the error vanishes.
const LN: [f32; 6] = [0.125_065_58, -0.184_404_86, 0.202_958_27, -0.249_420_14, 0.333_273_35, -0.5];

/// `2^f = 1 + f·(…)` between −½ and ½, within 10⁻⁷.
const EXP2: [f32; 6] =
    [0.001_326_471_1, 0.009_671_514, 0.055_507_34, 0.240_222_42, 0.693_146_97, 1.0];

/// Adding this, 1.5·2²³, rounds to a whole number and leaves it in the low bits.
pub(crate) const ROUNDER: f32 = 12_582_912.0;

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

/// The exponential, of an argument kept within ±40 so that its square is a normal number.
#[inline(always)]
pub(crate) fn exp<S: Simd>(x: V<S>) -> V<S> {
    let power = x.max(-40.0).min(40.0) * LOG2_E;
    let shifted = power + ROUNDER;
    let fraction = horner(EXP2, power - (shifted - ROUNDER));
    (fraction.bitcast::<i32x16<S>>() + (shifted.bitcast::<i32x16<S>>() << 23)).bitcast()
}

#[inline(always)]
pub(crate) fn recip<S: Simd>(x: V<S>) -> V<S> {
    splat(x.simd, 1.0) / x
}

#[cfg(test)]
mod tests {
    use fearless_simd::dispatch;
    use proptest::prelude::*;

    use super::*;
    use crate::lanes::{LANES, every_level};

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn agrees_with_scalar_arithmetic(
            x in prop::array::uniform16(-39.0..39.0f32),
            scale in 0..7i32,
        ) {
            let x = x.map(|x| x / 10f32.powi(scale));
            for level in every_level() {
                let (powers, logs) = dispatch!(level, simd => {
                    let powers = exp(V::load_array(simd, x));
                    (*powers, *ln(powers))
                });
                for i in 0..LANES {
                    let exact = f64::from(powers[i]).ln();
                    let square = if exact.abs() < 0.34 { exact.exp_m1().powi(2) } else { 0.18 };
                    prop_assert!((exact - f64::from(x[i])).abs() < 2e-7 * (1.0 + exact.abs()));
                    prop_assert!((f64::from(logs[i]) - exact).abs() <= 2e-7 * exact.abs() + 8e-6 * square);
                }
            }
        }
    }
}
