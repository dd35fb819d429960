//! The prior of a smooth field: a normal distribution about what the neighbours' readings predict. The pixel itself is
//! left out.
//!
//! A mean that is weighted by a Gaussian of the distance is biased by the field's curvature, in proportion to the
//! Gaussian's variance. Twice that mean, less the mean under twice the variance, is not: Richardson's extrapolation.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::gauge::Gauge;
use super::plane::Plane;
use super::rays::Lesson;
use super::states::{PARTS, State, dot, from_logs, sum};
use crate::lanes::{recip, splat};
use crate::parallel;

/// The prediction's error is its noise and its bias. At the radius that was chosen, their squares came to between
/// 1.2 and 1.6 times the noise's on simulated fields.
const ERROR_OVER_NOISE: f32 = 1.6;

/// The first Gaussian's standard deviation is 2 to a quarter of one of these, in pixels: 0.7 to 45.
const QUARTERS: std::ops::RangeInclusive<i32> = -2..=22;

/// Pixels are taken to scatter about the field only if that gains this much in log-likelihood. Dim ones cannot tell
/// a little scatter from none, and chance would then widen their intervals.
pub(super) const CONVINCING: f64 = 4.0;

pub(super) struct Smooth {
    pub radius: f32,
    /// The variance of the pixels about the field.
    pub scatter: f32,
    /// For each pixel: the neighbours' mean reading, and the variance of its error.
    pub field: Vec<[f32; 2]>,
}

impl Smooth {
    /// `[mean, variance]` are the population's, on which a pixel with no neighbours falls back.
    pub(super) fn new(
        level: Level,
        plane: &Plane,
        radius: f32,
        [mean, variance]: [f32; 2],
        threads: usize,
    ) -> Self {
        // By their variances over the first's: the two Gaussians, and the three products of them that the noise takes.
        let jobs =
            [(false, 1.0), (false, 2.0), (true, 1.0), (true, 2.0), (true, 0.5), (true, 2.0 / 3.0)];
        let sums =
            parallel::map(threads, jobs.into_iter(), |(is_precision, variance): (bool, f32)| {
                plane.around(level, radius * variance.sqrt(), |pixel| {
                    if is_precision { pixel.reading.precision } else { pixel.reading.weighted }
                })
            });
        let predict = |place: usize| {
            let [near_sum, far_sum, near, far, squares, products] =
                std::array::from_fn(|job| sums[job][place]);
            let (a, b) = (2.0 / (near + 1e-6), 1.0 / (far + 1e-6));
            // Neighbours that are all far off count for no more than their weights.
            let noise = (a * a * squares - 2.0 * a * b * products + b * b * near).max(0.1 * a);
            let (predicted, precision) =
                (a * near_sum - b * far_sum, (ERROR_OVER_NOISE * noise).recip());
            let all = precision + variance.recip();
            [(precision * predicted + mean / variance) / all, all.recip()]
        };
        Self { radius, scatter: 0.0, field: (0..plane.pixels.len()).map(predict).collect() }
    }

    /// A pixel's prior, which sums to 1.
    #[inline(always)]
    pub(super) fn prior<S: Simd>(&self, simd: S, gauge: &Gauge, place: usize) -> State<S> {
        let ([mean, variance], mut logs, mut scales) =
            (self.field[place], [splat(simd, 0.0); PARTS], [splat(simd, 0.0); PARTS]);
        for part in 0..PARTS {
            let (width, distance) =
                (gauge.widths[part].load(simd), gauge.means[part].load(simd) - mean);
            let own = gauge.noises[part].load(simd).mul_add(variance, self.scatter);
            let precision = recip((width * width).mul_add(1.0 / 12.0, own));
            (logs[part], scales[part]) =
                (distance * distance * precision * -0.5, width * precision.sqrt());
        }
        let mut prior = from_logs(logs);
        for (part, scale) in prior.iter_mut().zip(scales) {
            *part *= scale;
        }
        let per_total = sum(&prior).recip();
        for part in &mut prior {
            *part *= per_total;
        }
        prior
    }

    /// The one under which the lesson's pixels are most probable, and those probabilities.
    /// `floor` is what each pixel's probability has from the other priors at least.
    pub(super) fn learn(
        lesson: &Lesson<'_>,
        plane: &Plane,
        moments: [f32; 2],
        floor: &[f32],
    ) -> (Self, Vec<f32>) {
        let rate = |smooth: &Self| {
            let found = dispatch!(lesson.level, simd => predict(simd, smooth, lesson));
            (
                found.iter().zip(floor).map(|(p, floor)| f64::from((p + floor).ln())).sum::<f64>(),
                found,
            )
        };
        let attempt = |quarters: i32| {
            let smooth = Self::new(
                lesson.level,
                plane,
                (quarters as f32 / 4.0).exp2(),
                moments,
                lesson.threads,
            );
            (rate(&smooth), smooth)
        };
        // Uphill by octaves, and then by halves and quarters of one.
        let (mut quarters, mut best) = (7, attempt(7));
        for stride in [4, 2, 1] {
            for direction in [stride, -stride] {
                let start = quarters;
                while QUARTERS.contains(&(quarters + direction))
                    && (stride == 4 || quarters == start)
                {
                    let next = attempt(quarters + direction);
                    if next.0.0 <= best.0.0 {
                        break;
                    }
                    (quarters, best) = (quarters + direction, next);
                }
                if quarters != start {
                    break;
                }
            }
        }
        let ((plain, mut found), mut smooth) = best;
        let (mut highest, mut scatter) = (plain + CONVINCING, 0.0);
        for halvings in 0..10 {
            smooth.scatter = moments[1] / (1 << halvings) as f32;
            let (score, own) = rate(&smooth);
            if score > highest {
                (highest, scatter, found) = (score, smooth.scatter, own);
            }
        }
        (Self { scatter, ..smooth }, found)
    }
}

#[simd]
fn predict<S: Simd>(simd: S, smooth: &Smooth, lesson: &Lesson<'_>) -> Vec<f32> {
    let mut found = Vec::with_capacity(lesson.pixels.len());
    for (pixel, likelihood) in lesson.pixels.iter().zip(lesson.likelihoods) {
        found.push(dot(&smooth.prior(simd, lesson.gauge, pixel.place), likelihood));
    }
    found
}
