//! Sixteen `f32` at a time, on whatever vector unit the processor has.

use fearless_simd::prelude::*;
use fearless_simd::{f32x16, i32x16};

use crate::posterior::LANES;

pub(super) type V<S> = f32x16<S>;

#[inline(always)]
pub(super) fn splat<S: Simd>(simd: S, value: f32) -> V<S> {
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

/// The natural logarithm, of at least 10⁻³⁰.
#[inline(always)]
pub(super) fn ln<S: Simd>(x: V<S>) -> V<S> {
    let bits: i32x16<S> = x.max(1e-30).bitcast();
    let exponent = (bits - std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) & !0x007f_ffff;
    let f = (bits - exponent).bitcast::<V<S>>() - 1.0;
    let mantissa = (horner(LN, f) * f).mul_add(f, f);
    exponent.to_float::<V<S>>().mul_add(std::f32::consts::LN_2 / 8_388_608.0, mantissa)
}

/// The exponential, of an argument kept within ±40 so that its square is a normal number.
#[inline(always)]
pub(super) fn exp<S: Simd>(x: V<S>) -> V<S> {
    let power = x.max(-40.0).min(40.0) * std::f32::consts::LOG2_E;
    // Adding 1.5·2²³ rounds to a whole number and leaves it in the low bits.
    let shifted = power + 12_582_912.0;
    let fraction = horner(EXP2, power - (shifted - 12_582_912.0));
    (fraction.bitcast::<i32x16<S>>() + (shifted.bitcast::<i32x16<S>>() << 23)).bitcast()
}

#[inline(always)]
pub(super) fn recip<S: Simd>(x: V<S>) -> V<S> {
    splat(x.simd, 1.0) / x
}

/// `1/√x`, from below and within 5×10⁻⁶: a guess from halving the exponent, and two Newton steps.
#[inline(always)]
pub(super) fn rsqrt<S: Simd>(x: V<S>) -> V<S> {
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
pub(super) fn transpose<S: Simd>(rows: &[V<S>; LANES]) -> [V<S>; LANES] {
    shuffle(&shuffle(&shuffle(&shuffle(rows))))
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
                let (powers, logs) = dispatch!(level, simd => {
                    let powers = exp(V::load_array(simd, x));
                    (*powers, *ln(powers))
                });
                for i in 0..LANES {
                    let exact = f64::from(powers[i]).ln();
                    prop_assert!((exact - f64::from(x[i])).abs() < 2e-7 * (1.0 + exact.abs()));
                    prop_assert!((f64::from(logs[i]) - exact).abs() <= 2e-7 * exact.abs() + (1e-5 * exact * exact).min(2e-6));
                }
            }
        }
    }

    #[test]
    fn transposes() {
        dispatch!(Level::new(), simd => {
            let rows = std::array::from_fn(|i| V::from_fn(simd, |j| (16 * i + j) as f32));
            assert_eq!(transpose(&rows)[3][11], rows[11][3]);
        });
    }
}
