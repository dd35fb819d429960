//! Whether the model fits a histogram: a deviance test that stays calibrated when most bins are empty.
//!
//! Neighbouring bins are merged until each group expects a few photons. The groups' deviance
//! residuals are then close to standard normal. What the fitted parameters could have absorbed is
//! projected out of them, so the rest is χ² whether or not a parameter sits at an end of its range.

use std::ops::Range;

use crate::counts::Counts;
use crate::model::linear::{Cholesky, dot};
use crate::model::{Model, Parameters, Prior};
use crate::posterior::Templates;

/// The finest grouping.
pub(crate) const GROUPS: usize = 32;

/// Photons that a merged group must expect.
const LEAST_EXPECTED: f64 = 2.5;

/// A pixel is flagged below this p-value.
pub(crate) const POOR_FIT: f32 = 1e-3;

pub(crate) struct Quality {
    prior: Prior,
    /// Stretches of the record, each with the group that it belongs to.
    stretches: Vec<(Range<usize>, usize)>,
    templates: Templates,
    /// The share of each group in the two components at the low ends of their ranges, and in the background.
    shapes: [Vec<f64>; 3],
    detected: [f64; 2],
}

/// The probability that χ² with `freedom` degrees exceeds `x`.
fn chi_squared_tail(x: f64, freedom: usize) -> f64 {
    let half = x / 2.0;
    let (mut sum, mut term, mut order) = match freedom % 2 {
        0 => (0.0, (-half).exp(), 1.0),
        _ => (
            libm::erfc(half.sqrt()),
            (-half).exp() * half.sqrt() * std::f64::consts::FRAC_2_SQRT_PI,
            1.5,
        ),
    };
    for _ in 0..freedom / 2 {
        sum += term;
        term *= half / order;
        order += 1.0;
    }
    sum.min(1.0)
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
        let (mut groups, mut stretches) =
            (Vec::<Range<usize>>::new(), Vec::<(Range<usize>, usize)>::new());
        let (mut passed, mut place) = (0.0, None);
        for (index, (&bin, probability)) in instrument.used.iter().zip(typical).enumerate() {
            let here =
                Some((((passed + probability / 2.0) * GROUPS as f64) as usize).min(GROUPS - 1));
            match groups.last_mut() {
                Some(group) if place == here => group.end += 1,
                _ => groups.push(index..index + 1),
            }
            match stretches.last_mut() {
                Some((stretch, _)) if place == here && stretch.end == bin => stretch.end += 1,
                _ => stretches.push((bin..bin + 1, groups.len() - 1)),
            }
            (passed, place) = (passed + probability, here);
        }
        let templates = Templates::new(model).grouped(&groups, &instrument.efficiency);
        let background =
            groups.iter().map(|group| instrument.efficiency[group.clone()].iter().sum()).collect();
        Self {
            shapes: [templates.shape(0, f64::MIN), templates.shape(1, f64::MIN), background],
            detected: [0, 1].map(|j| templates.detected(j, f64::MIN)),
            prior,
            stretches,
            templates,
        }
    }

    /// One histogram's photons in each group. Together they are those of the used bins.
    pub(crate) fn count(&self, counts: &Counts, first_bin: usize) -> [f64; GROUPS] {
        fn narrow<T: Copy + Into<u32>>(values: &[T]) -> f64 {
            let sum = |part: &[T]| f64::from(part.iter().map(|&count| count.into()).sum::<u32>());
            if values.len() <= 1 << 16 {
                sum(values)
            } else {
                values.chunks(1 << 16).map(sum).sum()
            }
        }
        let mut groups = [0.0; GROUPS];
        let stretches = (self.stretches.iter())
            .map(|(bins, group)| (first_bin + bins.start..first_bin + bins.end, *group));
        match counts {
            Counts::U8(values) => {
                stretches.for_each(|(bins, group)| groups[group] += narrow(&values[bins]))
            }
            Counts::U16(values) => {
                stretches.for_each(|(bins, group)| groups[group] += narrow(&values[bins]))
            }
            Counts::U32(values) => {
                stretches.for_each(|(bins, group)| {
                    groups[group] +=
                        values[bins].iter().map(|&count| u64::from(count)).sum::<u64>() as f64
                });
            }
            Counts::F64(values) => stretches
                .for_each(|(bins, group)| groups[group] += values[bins].iter().sum::<f64>()),
        }
        groups
    }

    /// The p-value of a histogram's groups under a fit; NaN if it has too few photons to test.
    pub(crate) fn p_value(&self, observed: &[f64; GROUPS], at: &Parameters) -> f32 {
        let weights = |detected: [f64; 2]| {
            [at.f_short * detected[0], at.f_long * detected[1], at.f_background]
        };
        let [short, long, background] = self.shapes.each_ref().map(Vec::as_slice);
        let (two, free) = (self.prior.has_short(), self.prior.f_background.is_free());
        if self.prior.free_lifetimes() == 0 {
            return test(
                observed,
                weights(self.detected),
                [short, long, background],
                [two, true, free],
                [short, long, background],
            );
        }
        let log_tau = [at.tau_short_ns.ln(), at.tau_long_ns.ln()];
        let weights = weights([0, 1].map(|j| self.templates.detected(j, log_tau[j])));
        let here = [0, 1].map(|j| self.templates.shape(j, log_tau[j]));
        let beside = [0, 1].map(|j| self.templates.slope(j, log_tau[j]));
        let moves = [self.prior.short().is_free(), self.prior.tau_long_ns.is_free()];
        let directions = [here[0].as_slice(), &here[1], background, &beside[0], &beside[1]];
        test(
            observed,
            weights,
            [&here[0], &here[1], background],
            [two, true, free, moves[0], moves[1]],
            directions,
        )
    }
}

/// `directions` are the changes that the fit was free to make to the groups' probabilities, where `free`.
fn test<const N: usize>(
    observed: &[f64; GROUPS],
    weights: [f64; 3],
    shapes: [&[f64]; 3],
    free: [bool; N],
    directions: [&[f64]; N],
) -> f32 {
    let scale = observed.iter().sum::<f64>() / weights.iter().sum::<f64>();
    let (mut counts, mut means, mut slopes) = ([0.0; GROUPS], [0.0; GROUPS], [[0.0; GROUPS]; N]);
    let (mut merged, mut left) = (0, scale * weights.iter().sum::<f64>());
    for group in 0..shapes[2].len() {
        let mean = scale
            * (weights[0] * shapes[0][group]
                + weights[1] * shapes[1][group]
                + weights[2] * shapes[2][group]);
        if means[merged] >= LEAST_EXPECTED && left >= 0.6 * LEAST_EXPECTED {
            merged += 1;
        }
        counts[merged] += observed[group];
        means[merged] += mean;
        left -= mean;
        for (slopes, direction) in slopes.iter_mut().zip(directions) {
            slopes[merged] += direction[group];
        }
    }
    let groups = merged + 1;
    let mut residuals = [0.0; GROUPS];
    for group in 0..groups {
        let (count, mean) = (counts[group], means[group].max(1e-300));
        let inverse = mean.recip();
        let deviance =
            2.0 * (mean - count + if count > 0.0 { count * (count * inverse).ln() } else { 0.0 });
        let per_sd = inverse.sqrt();
        // The residual's mean is −1/(6√μ), and its variance about 1 + 1/(5μ).
        residuals[group] = (deviance.max(0.0).sqrt().copysign(count - mean) + per_sd / 6.0)
            * (1.0 - 0.1 * inverse.min(1.0));
        for (slopes, free) in slopes.iter_mut().zip(free) {
            slopes[group] *= if free { per_sd } else { 0.0 };
        }
    }
    let gram = std::array::from_fn(|j| {
        std::array::from_fn(|k| if k <= j { dot(&slopes[j], &slopes[k]) } else { 0.0 })
    });
    let factor = Cholesky::<N>::new(gram);
    let absorbed = factor.forward(std::array::from_fn(|j| dot(&slopes[j], &residuals)));
    if groups <= factor.rank() {
        return f32::NAN;
    }
    chi_squared_tail(
        (dot(&residuals, &residuals) - dot(&absorbed, &absorbed)).max(0.0),
        groups - factor.rank(),
    ) as f32
}

#[cfg(test)]
mod tests {
    #[test]
    fn chi_squared_matches_its_tables() {
        for (x, freedom, tail) in
            [(3.841, 1, 0.05), (5.991, 2, 0.05), (20.515, 5, 0.001), (27.336, 28, 0.5)]
        {
            assert!((super::chi_squared_tail(x, freedom) / tail - 1.0).abs() < 1e-3, "{freedom}");
        }
    }
}
