//! Whether the model fits a histogram: a deviance test that stays calibrated when most bins are empty.
//!
//! Neighbouring bins are merged until each group expects a few photons. The groups' deviance
//! residuals are then close to standard normal. What the fitted parameters could have absorbed is
//! projected out of them, so the rest is χ² whether or not a parameter sits at an end of its range.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::groups::{GROUPS, Grouped, Groups};
use super::templates::{Nodes, Templates, in_lanes, load};
use crate::counts::Counts;
use crate::lanes::{LANES, Lanes, V, exp, ln, recip, splat};
use crate::model::{MAX_COMPONENTS, MAX_DECAYS, Model, Parameters};
use crate::parallel;

/// Photons that a merged group must expect.
const LEAST_EXPECTED: f32 = 2.5;

/// A fit leaves a few units of χ² in its own directions. Far more means that the data ask for
/// parameters beyond their ranges, which is a misfit too.
const MOST_ABSORBED: f32 = 30.0;

/// A pixel is flagged below this p-value.
pub(crate) const POOR_FIT: f32 = 1e-3;

/// A template's slope is taken over this step in `log τ`: short, but far above the rounding.
const SLOPE_STEP: f32 = 0.01;

/// The fits of sixteen histograms.
struct Fitted<'a> {
    templates: &'a Templates,
    nodes: Nodes,
    /// The same, with each free lifetime a step longer.
    longer: Nodes,
    /// The changes that a fit can make to the rates: more of a component, or with `true`, its lifetime.
    directions: Vec<(usize, bool)>,
}

/// The probability that χ² with `freedom` degrees, fewer than [`GROUPS`], exceeds `x`.
#[inline(always)]
fn chi_squared_tail<S: Simd>(simd: S, x: V<S>, freedom: V<S>) -> V<S> {
    let (half, odd) = ((x * 0.5).max(0.0).min(80.0), (freedom * 0.5).fract().simd_gt(0.25));
    let root = half.sqrt();
    let decay = exp(half * -0.5) * exp(half * -0.5);
    // Abramowitz and Stegun's 7.1.26 for erfc, within 1.5×10⁻⁷.
    let t = recip(root.mul_add(0.327_591_1, 1.0));
    let series = t
        .mul_add(1.061_405_4, -1.453_152)
        .mul_add(t, 1.421_413_8)
        .mul_add(t, -0.284_496_72)
        .mul_add(t, 0.254_829_6);
    let mut sum = odd.select(series * t * decay, splat(simd, 0.0));
    let mut term = odd.select(decay * root * std::f32::consts::FRAC_2_SQRT_PI, decay);
    let mut order = odd.select(splat(simd, 1.5), splat(simd, 1.0));
    for _ in 0..GROUPS / 2 {
        sum = (order * 2.0).simd_le(freedom).select(sum + term, sum);
        (term, order) = ((term * half / order).max(1e-35), order + 1.0);
    }
    sum.min(1.0)
}

/// The p-values, for a fit that has up to `N` directions.
#[simd]
fn test<S: Simd, const N: usize>(
    simd: S,
    fitted: &mut Fitted<'_>,
    at: &Parameters<Lanes>,
    observed: &[Lanes],
    live: Option<&[Lanes; GROUPS]>,
) -> [f32; LANES] {
    let (zero, one) = (splat(simd, 0.0), splat(simd, 1.0));
    let Fitted { templates, nodes, longer, directions } = fitted;
    templates.move_to(simd, nodes, &at.tau_ns);
    templates.move_to(
        simd,
        longer,
        &at.tau_ns.map(|tau| Lanes(tau.map(|tau| tau * (1.0 + SLOPE_STEP)))),
    );
    let (weights, mut photons) = (nodes.normalise(simd, &load(simd, &at.fractions)), zero);
    for counts in observed {
        photons += counts.load(simd);
    }
    let (mut left, mut count, mut mean, mut slopes) = (photons, zero, zero, [zero; N]);
    if let Some(live) = live {
        let mut detected = zero;
        for (group, (live, &share)) in live.iter().zip(&templates.efficiency).enumerate() {
            detected += nodes.rate(simd, group, &weights) * live.load(simd) * share;
        }
        photons /= detected;
    }
    let (mut freedom, mut statistic, mut scores, mut gram) =
        (zero, zero, [zero; N], [[zero; N]; N]);
    for (group, (counts, &share)) in observed.iter().zip(&templates.efficiency).enumerate() {
        let share = match live {
            Some(live) => live[group].load(simd) * share,
            None => splat(simd, share),
        };
        let expected = nodes.rate(simd, group, &weights) * photons * share;
        for (slope, &(k, is_lifetime)) in slopes.iter_mut().zip(directions.iter()) {
            let template = nodes.column(group)[k].load(simd);
            let change =
                if is_lifetime { longer.column(group)[k].load(simd) - template } else { template };
            *slope = change.mul_add(share, *slope);
        }
        (count, mean, left) =
            (count + counts.load(simd), mean + expected.max(1e-12), left - expected);
        let full = mean.simd_ge(LEAST_EXPECTED) & left.simd_ge(0.6 * LEAST_EXPECTED);
        let closes = if group + 1 == observed.len() { one } else { full.select(one, zero) };

        let inverse = recip(mean);
        let per_sd = inverse.sqrt();
        let ratio = count * inverse;
        let deviance = (ratio.mul_sub(ln(ratio), ratio - 1.0) * mean * 2.0).max(0.0);
        // The residual's mean is −1/(6√μ), and its variance about 1 + 1/(5μ).
        let residual = per_sd.min(1.0).mul_add(1.0 / 6.0, deviance.sqrt().copysign(count - mean))
            * inverse.min(1.0).mul_add(-0.1, 1.0)
            * closes;
        (freedom, statistic) = (freedom + closes, residual.mul_add(residual, statistic));
        let (stays, mut scaled) = (one - closes, [zero; N]);
        for j in 0..N {
            scaled[j] = slopes[j] * per_sd * closes;
            scores[j] = scaled[j].mul_add(residual, scores[j]);
            for k in 0..=j {
                gram[j][k] = scaled[j].mul_add(scaled[k], gram[j][k]);
            }
            slopes[j] *= stays;
        }
        (count, mean) = (count * stays, mean * stays);
    }
    // Gaussian elimination. A direction that the others all but span takes no degree of freedom.
    let (whole, mut least) = (statistic, [zero; N]);
    for j in 0..N {
        least[j] = gram[j][j].mul_add(1e-5, 1e-30);
    }
    for j in 0..N {
        let counts = gram[j][j].simd_gt(least[j]);
        let inverse = counts.select(recip(gram[j][j]), zero);
        (freedom, statistic) =
            (counts.select(freedom - 1.0, freedom), statistic - scores[j] * scores[j] * inverse);
        let before = gram;
        for i in j + 1..N {
            let factor = gram[i][j] * inverse;
            scores[i] -= factor * scores[j];
            for (k, row) in before.iter().enumerate().take(i + 1).skip(j + 1) {
                gram[i][k] -= factor * row[j];
            }
        }
    }
    statistic = statistic.max(whole - MOST_ABSORBED);
    *freedom.simd_ge(1.0).select(chi_squared_tail(simd, statistic, freedom), splat(simd, f32::NAN))
}

/// The p-values of some histograms, in ascending order, under their fits. NaN for one that has too few photons to test.
pub(crate) fn p_values(
    groups: &Groups,
    grouped: &Grouped,
    members: &[usize],
    centre: impl Fn(usize) -> Parameters<f32> + Sync,
    threads: usize,
) -> Vec<f32> {
    const PIECE: usize = 4096;
    let (templates, prior) = (&groups.templates, &groups.templates.prior);
    let components =
        (0..prior.background() + usize::from(prior.f_background.is_free())).map(|k| (k, false));
    let directions =
        Vec::from_iter(components.chain(prior.free_lifetimes().into_iter().map(|k| (k, true))));
    let test_piece = |(piece, members): (usize, &[usize])| {
        let mut fitted = Fitted {
            templates,
            nodes: templates.nodes(),
            longer: templates.nodes(),
            directions: directions.clone(),
        };
        let mut p_values = Vec::with_capacity(members.len());
        for members in members.chunk_by(|a, b| a / LANES == b / LANES) {
            let first = piece * PIECE + p_values.len();
            let mut centres = [centre(first); LANES];
            (first..)
                .zip(members)
                .for_each(|(position, member)| centres[member % LANES] = centre(position));
            let (at, observed) =
                (in_lanes(&centres), &grouped.blocks[members[0] / LANES][..groups.len()]);
            let live = grouped.live.get(members[0] / LANES);
            let tested = dispatch!(Level::new(), simd => match directions.len() {
                0..=3 => test::<_, 3>(simd, &mut fitted, &at, observed, live),
                4..=5 => test::<_, 5>(simd, &mut fitted, &at, observed, live),
                _ => test::<_, { MAX_COMPONENTS + MAX_DECAYS }>(simd, &mut fitted, &at, observed, live),
            });
            p_values.extend(members.iter().map(|member| tested[member % LANES]));
        }
        p_values
    };
    parallel::map(threads, members.chunks(PIECE).enumerate(), test_piece).concat()
}

/// The p-value of one histogram under a fit.
pub(crate) fn p_value(model: &Model, histogram: &[f64], fit: &Parameters) -> f32 {
    let groups = Groups::new(model);
    let grouped = groups.count(&Counts::F64(histogram.to_vec()), 1);
    p_values(&groups, &grouped, &[0], |_| fit.map(|x| x as f32), 1)[0]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chi_squared_matches_its_tables() {
        for (x, freedom, tail) in [
            (3.841, 1.0, 0.05),
            (5.991, 2.0, 0.05),
            (20.515, 5.0, 0.001),
            (27.336, 28.0, 0.5),
            (61.098, 31.0, 0.001),
        ] {
            let got = dispatch!(Level::new(), simd => chi_squared_tail(simd, splat(simd, x), splat(simd, freedom))[0]);
            assert!((got / tail - 1.0).abs() < 1e-3, "{freedom}: {got}");
        }
    }
}
