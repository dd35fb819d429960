//! Whether the model fits a histogram: a deviance test that stays calibrated when most bins are empty.
//!
//! Neighbouring bins are merged until each group expects a few photons. The groups' deviance
//! residuals are then close to standard normal. What the fitted parameters could have absorbed is
//! projected out of them, so the rest is χ² whether or not a parameter sits at an end of its range.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use crate::counts::Counts;
use crate::lanes::{LANES, V, exp, ln, recip, rsqrt, splat};
use crate::model::{Model, Parameters, Prior};
use crate::posterior::{Grouping, PixelFit, Templates};

/// The finest grouping.
const GROUPS: usize = 32;

/// Photons that a merged group must expect.
const LEAST_EXPECTED: f32 = 2.5;

/// A fit leaves a few units of χ² in its own directions. Far more means that the data ask for
/// parameters beyond their ranges, which is a misfit too.
const MOST_ABSORBED: f32 = 30.0;

/// A pixel is flagged below this p-value.
pub(crate) const POOR_FIT: f32 = 1e-3;

/// The changes that a fit can make to the groups' probabilities: the short component, the long one and
/// the background, then the slopes of the first two by their lifetimes.
const DIRECTIONS: usize = 5;

pub(crate) struct Quality {
    prior: Prior,
    bins: usize,
    grouping: Grouping<GROUPS>,
    templates: Templates,
    /// As at the low ends of the lifetimes' ranges, where fixed ones stay.
    start: Lanes,
}

/// Consecutive histograms in their groups, sixteen to a block.
pub(crate) struct Grouped {
    pub photons: Vec<f64>,
    blocks: Vec<[[f32; LANES]; GROUPS]>,
}

/// The fits of sixteen histograms.
#[derive(Clone, Default)]
struct Lanes {
    directions: [[[f32; LANES]; GROUPS]; DIRECTIONS],
    /// The photons that the fit gives to the first three directions.
    photons: [[f32; LANES]; 3],
    detected: [[f64; LANES]; 2],
}

impl Lanes {
    fn set_lifetime(&mut self, templates: &Templates, lane: usize, component: usize, log_tau: f64) {
        self.detected[component][lane] = templates.detected(component, log_tau);
        for (lanes, value) in
            self.directions[component].iter_mut().zip(templates.shape(component, log_tau))
        {
            lanes[lane] = value as f32;
        }
        for (lanes, value) in
            self.directions[3 + component].iter_mut().zip(templates.slope(component, log_tau))
        {
            lanes[lane] = value as f32;
        }
    }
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

/// The p-values, with the first `N` directions where they are `free`.
#[simd]
fn test<S: Simd, const N: usize>(
    simd: S,
    lanes: &Lanes,
    observed: &[[f32; LANES]],
    free: [bool; DIRECTIONS],
) -> [f32; LANES] {
    let (zero, one) = (splat(simd, 0.0), splat(simd, 1.0));
    let photons = [
        V::load_array(simd, lanes.photons[0]),
        V::load_array(simd, lanes.photons[1]),
        V::load_array(simd, lanes.photons[2]),
    ];
    let (mut left, mut count, mut mean, mut slopes) =
        (photons[0] + photons[1] + photons[2], zero, zero, [zero; N]);
    let (mut freedom, mut statistic, mut scores, mut gram) =
        (zero, zero, [zero; N], [[zero; N]; N]);
    for (group, counts) in observed.iter().enumerate() {
        let mut expected = zero;
        for j in 0..N {
            let direction = V::load_array(simd, lanes.directions[j][group]);
            expected = if j < 3 { direction.mul_add(photons[j % 3], expected) } else { expected };
            slopes[j] += direction * f32::from(free[j]);
        }
        (count, mean, left) =
            (count + V::load_array_ref(simd, counts), mean + expected.max(1e-12), left - expected);
        let full = mean.simd_ge(LEAST_EXPECTED) & left.simd_ge(0.6 * LEAST_EXPECTED);
        let closes = if group + 1 == observed.len() { one } else { full.select(one, zero) };

        let (inverse, per_sd) = (recip(mean), rsqrt(mean));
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

impl Quality {
    pub(crate) fn new(model: &Model) -> Self {
        let (prior, instrument) = (model.prior, &model.instrument);
        // Groups hold equal shares of a decay with much background: narrow at the peak, wide in the tail.
        let typical = instrument.probabilities(&Parameters {
            f_short: if prior.has_short() { 0.3 } else { 0.0 },
            f_long: 0.4,
            f_background: 0.3,
            tau_short_ns: prior.short().ln().at(0.5).exp(),
            tau_long_ns: prior.tau_long_ns.ln().at(0.5).exp(),
        });
        let grouping = Grouping::new(&instrument.used, typical);
        let templates = Templates::new(model).grouped(&grouping.groups, &instrument.efficiency);
        let mut start = Lanes::default();
        for (lanes, group) in start.directions[2].iter_mut().zip(&grouping.groups) {
            lanes.fill(instrument.efficiency[group.clone()].iter().sum::<f64>() as f32);
        }
        (0..2 * LANES).for_each(|i| start.set_lifetime(&templates, i / 2, i % 2, f64::MIN));
        Self { prior, bins: instrument.time.bins, grouping, templates, start }
    }

    pub(crate) fn group(&self, counts: &Counts) -> Grouped {
        let pixels = counts.len() / self.bins;
        let blocks = pixels.div_ceil(LANES);
        let mut grouped = Grouped {
            photons: Vec::with_capacity(blocks * LANES),
            blocks: vec![Default::default(); blocks],
        };
        for (first, block) in (0..).step_by(LANES).zip(&mut grouped.blocks) {
            let starts = std::array::from_fn(|lane| (first + lane).min(pixels - 1) * self.bins);
            let mut photons = [0.0; LANES];
            for (narrow, counts) in block.iter_mut().zip(&self.grouping.count(counts, &starts)) {
                for lane in 0..LANES {
                    (narrow[lane], photons[lane]) =
                        (counts[lane] as f32, photons[lane] + counts[lane]);
                }
            }
            grouped.photons.extend(photons);
        }
        grouped.photons.truncate(pixels);
        grouped
    }

    /// The p-values of some of the histograms, in ascending order, under their fits.
    /// NaN for one that has too few photons to test.
    pub(crate) fn p_values(
        &self,
        grouped: &Grouped,
        members: &[usize],
        fits: &[PixelFit],
    ) -> Vec<f32> {
        let (prior, groups) = (&self.prior, self.grouping.groups.len());
        let free = [
            prior.has_short(),
            true,
            prior.f_background.is_free(),
            prior.short().is_free(),
            prior.tau_long_ns.is_free(),
        ];
        let (mut lanes, mut p_values) = (self.start.clone(), Vec::with_capacity(members.len()));
        for members in members.chunk_by(|a, b| a / LANES == b / LANES) {
            for (&member, PixelFit { centre: at, .. }) in
                members.iter().zip(&fits[p_values.len()..])
            {
                let lane = member % LANES;
                for (component, tau_ns) in [at.tau_short_ns, at.tau_long_ns]
                    .into_iter()
                    .enumerate()
                    .filter(|(j, _)| free[3 + j])
                {
                    lanes.set_lifetime(&self.templates, lane, component, tau_ns.ln());
                }
                let shares = [
                    at.f_short * lanes.detected[0][lane],
                    at.f_long * lanes.detected[1][lane],
                    at.f_background,
                ];
                let scale = grouped.photons[member] / shares.iter().sum::<f64>();
                lanes
                    .photons
                    .iter_mut()
                    .zip(shares)
                    .for_each(|(lanes, share)| lanes[lane] = (share * scale) as f32);
            }
            let observed = &grouped.blocks[members[0] / LANES][..groups];
            let tested = dispatch!(Level::new(), simd => match prior.free_lifetimes() {
                0 => test::<_, 3>(simd, &lanes, observed, free),
                _ => test::<_, DIRECTIONS>(simd, &lanes, observed, free),
            });
            p_values.extend(members.iter().map(|member| tested[member % LANES]));
        }
        p_values
    }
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
