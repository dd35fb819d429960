//! The maximum-likelihood fit of the pooled decay that places the IRF.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x8};
use fearless_simd_macros::simd;

use super::measurable;
use super::response::Shape;
use super::simplex::maximise;
use crate::model::linear::{Cholesky, dot};
use crate::model::{Prior, Span, TimeBase, irf, template};

/// A shift must raise the log-likelihood by this much, two standard deviations, to be taken.
const SIGNIFICANT: f64 = 2.0;

/// The pooled decay, and what of the instrument is still to be found.
#[derive(Clone)]
pub(super) struct Task<'a> {
    pub time: TimeBase,
    pub pooled: &'a [f64],
    pub efficiency: &'a [f64],
    pub window: Range<usize>,
    pub prior: Prior,
    /// `None` to fit it.
    pub shift_ns: Option<f64>,
    /// Whether to fit a Gaussian's width.
    pub fit_width: bool,
}

#[derive(Clone)]
pub(super) struct Alignment {
    pub shape: Shape,
    pub shift_ns: f64,
    /// Short, long.
    pub tau_ns: [f64; 2],
    /// Relative to the saturated model: minus half the deviance.
    pub log_likelihood: f64,
    /// Photons per unit of efficiency and of template: short, long, background.
    amplitudes: [f64; 3],
}

/// The least mean count that a bin is given.
const LEAST_MEAN: f64 = 1e-12;

/// The gradient of `Σ count·log(mean)` by the amplitudes, and the lower triangle of minus its Hessian.
#[simd]
fn derivatives<S: Simd>(
    simd: S,
    counts: &[f64],
    shapes: [&[f64]; 3],
    at: [f64; 3],
) -> ([f64; 3], [[f64; 3]; 3]) {
    let zero = f64x8::splat(simd, 0.0);
    let (mut gradient, mut curvature) = ([zero; 3], [[zero; 3]; 3]);
    for first in (0..counts.len()).step_by(8) {
        let mut vectors = [zero; 4];
        for (vector, values) in vectors.iter_mut().zip([shapes[0], shapes[1], shapes[2], counts]) {
            match values[first..].first_chunk::<8>() {
                Some(values) => *vector = f64x8::load_array_ref(simd, values),
                None => vector
                    .as_mut_slice()
                    .iter_mut()
                    .zip(&values[first..])
                    .for_each(|(to, from)| *to = *from),
            }
        }
        let [short, long, background, count] = vectors;
        let mean = (short * at[0] + long * at[1] + background * at[2]).max(LEAST_MEAN);
        let inverse = f64x8::splat(simd, 1.0) / mean;
        let slopes = [short * inverse, long * inverse, background * inverse];
        for j in 0..3 {
            gradient[j] += count * slopes[j];
            for k in 0..=j {
                curvature[j][k] += count * slopes[j] * slopes[k];
            }
        }
    }
    let total = |strands: f64x8<S>| strands.iter().sum();
    (gradient.map(total), curvature.map(|row| row.map(total)))
}

/// The Poisson fit of three shapes with amplitudes that are not negative: Newton's method on those
/// that are positive or want to be.
fn fit_amplitudes(counts: &[f64], shapes: [&[f64]; 3]) -> ([f64; 3], f64) {
    let totals = shapes.map(|shape| shape.iter().sum::<f64>());
    let photons: f64 = counts.iter().sum();
    let mean = |a: &[f64; 3], i: usize| {
        (a[0] * shapes[0][i] + a[1] * shapes[1][i] + a[2] * shapes[2][i]).max(LEAST_MEAN)
    };
    let mut at = totals.map(|total| if total > 1e-100 { photons / 3.0 / total } else { 0.0 });
    for _ in 0..60 {
        let (slope, curvature) =
            dispatch!(Level::new(), simd => derivatives(simd, counts, shapes, at));
        let gradient: [f64; 3] = std::array::from_fn(|j| slope[j] - totals[j]);
        // An amplitude that would cross zero goes nine tenths of the way, and the others make up for it.
        let (mut step, mut held) = ([0.0; 3], [false; 3]);
        loop {
            let bent = |j: usize| {
                (0..3)
                    .filter(|&k| held[k])
                    .map(|k| curvature[j.max(k)][j.min(k)] * step[k])
                    .sum::<f64>()
            };
            let open = std::array::from_fn(|j| {
                std::array::from_fn(|k| if held[j] || held[k] { 0.0 } else { curvature[j][k] })
            });
            let factor = Cholesky::<3>::new(open);
            let free =
                factor.backward(factor.forward(std::array::from_fn(|j| gradient[j] - bent(j))));
            step = std::array::from_fn(|j| if held[j] { step[j] } else { free[j] });
            let crossing = (0..3).filter(|&j| !held[j] && step[j] < -0.9 * at[j]);
            match crossing.min_by(|&a, &b| (step[a] / at[a]).total_cmp(&(step[b] / at[b]))) {
                Some(j) => (held[j], step[j]) = (true, -0.9 * at[j]),
                None => break,
            }
        }
        at = std::array::from_fn(|j| at[j] + step[j]);
        if dot(&step, &gradient).abs() < 1e-4 {
            break;
        }
    }
    // Measured from the saturated model, which keeps the sum small.
    let term = |(i, &count): (usize, &f64)| {
        count - mean(&at, i) + if count > 0.0 { count * (mean(&at, i) / count).ln() } else { 0.0 }
    };
    (at, counts.iter().enumerate().map(term).sum())
}

impl Task<'_> {
    /// The same task with any two lifetimes that the record can measure.
    pub(super) fn with_two_lifetimes(&self) -> Self {
        let any = measurable(&self.time);
        Self { prior: Prior::two(any, any, Span::UNIT).unwrap_or(self.prior), ..self.clone() }
    }

    pub(super) fn with_one_lifetime(&self) -> Self {
        Self { prior: Prior::one(measurable(&self.time), Span::UNIT), ..self.clone() }
    }

    /// Whether `fit` beats `other` by `margin`, and by half of what `other` misfits beyond its noise.
    /// With many photons no model fits, and a margin alone would be met by trifles.
    pub(super) fn is_far_better(&self, fit: &Alignment, other: &Alignment, margin: f64) -> bool {
        let misfit = -other.log_likelihood - self.window.len() as f64 / 2.0;
        fit.log_likelihood - other.log_likelihood > margin.max(misfit / 2.0)
    }

    fn shapes(&self, shape: &Shape, shift_ns: f64, tau_ns: [f64; 2]) -> [Vec<f64>; 3] {
        let response = shape.response(&self.time, shift_ns);
        let decay = |tau_ns| template(&self.time, &response, tau_ns);
        let short =
            if self.prior.has_short() { decay(tau_ns[0]) } else { vec![0.0; self.time.bins] };
        [short, decay(tau_ns[1]), vec![1.0; self.time.bins]]
            .map(|values| values.iter().zip(self.efficiency).map(|(value, e)| value * e).collect())
    }

    fn evaluate(&self, counts: &[f64], shape: Shape, shift_ns: f64, tau_ns: [f64; 2]) -> Alignment {
        let shapes = self.shapes(&shape, shift_ns, tau_ns);
        let (amplitudes, log_likelihood) =
            fit_amplitudes(counts, [0, 1, 2].map(|j| &shapes[j][self.window.clone()]));
        Alignment { shape, shift_ns, tau_ns, log_likelihood, amplitudes }
    }

    fn counts(&self) -> Vec<f64> {
        self.window
            .clone()
            .map(|bin| if self.efficiency[bin] > 0.0 { self.pooled[bin] } else { 0.0 })
            .collect()
    }

    /// The counts that a fit predicts in every bin of the record.
    pub(super) fn expected(&self, fit: &Alignment) -> Vec<f64> {
        let shapes = self.shapes(&fit.shape, fit.shift_ns, fit.tau_ns);
        (0..self.time.bins)
            .map(|i| (0..3).map(|j| fit.amplitudes[j] * shapes[j][i]).sum())
            .collect()
    }

    /// Climbs from `start`, in the lifetimes that are free and, if `moving`, in the IRF.
    pub(super) fn refine(&self, start: &Alignment, moving: bool) -> Alignment {
        let (counts, pulse) = (self.counts(), start.shape.pulse(&self.time).1);
        let widths = Span::new(0.1 * self.time.bin_width_ns, self.time.period_ns / 4.0);
        let ranges = [self.prior.short(), self.prior.long()];
        // Shift, two log-lifetimes and log-width: whether each is free, and its first step.
        let axes = [
            (moving && self.shift_ns.is_none(), 0.3 * pulse.max(self.time.bin_width_ns)),
            (ranges[0].is_free(), 0.3),
            (ranges[1].is_free(), -0.2),
            (self.fit_width, 0.3),
        ];
        let steps: Vec<f64> = axes.iter().filter(|axis| axis.0).map(|axis| axis.1).collect();
        let at = |offsets: &[f64]| {
            let mut offsets = offsets.iter();
            let [shift, short, long, width] =
                axes.map(|(free, _)| if free { *offsets.next().unwrap_or(&0.0) } else { 0.0 });
            let wanted = [start.tau_ns[0] * short.exp(), start.tau_ns[1] * long.exp()];
            let tau_ns = [0, 1].map(|j| ranges[j].clamp(wanted[j]));
            let shape = match start.shape {
                Shape::Gaussian { fwhm_ns, centre_ns } if self.fit_width => {
                    Shape::Gaussian { fwhm_ns: widths.clamp(fwhm_ns * width.exp()), centre_ns }
                }
                _ => start.shape.clone(),
            };
            // Beyond a range the likelihood is flat, and a search would not find its way back.
            let outside: f64 = (0..2)
                .filter(|&j| ranges[j].is_free())
                .map(|j| (wanted[j] / tau_ns[j]).ln().powi(2))
                .sum();
            (self.evaluate(&counts, shape, start.shift_ns + shift, tau_ns), outside)
        };
        let (offsets, _) = maximise(&vec![0.0; steps.len()], &steps, |offsets| {
            let (fit, outside) = at(offsets);
            fit.log_likelihood - outside * (10.0 + 1e-2 * fit.log_likelihood.abs())
        });
        at(&offsets).0
    }

    /// Lifetimes on either side of the time that the decay takes to fall to 1/e.
    fn first_lifetimes(&self, smoothed: &[f64], top: usize) -> [f64; 2] {
        let after = &smoothed[top..self.window.end.max(top + 1)];
        let base = after.iter().copied().fold(f64::MAX, f64::min);
        let bins = after
            .iter()
            .take_while(|&&count| count - base > (after[0] - base) / std::f64::consts::E)
            .count();
        let tau_ns = bins.max(1) as f64 * self.time.bin_width_ns;
        let longer = if self.prior.has_short() { 2.0 } else { 1.0 };
        [self.prior.short().clamp(0.4 * tau_ns), self.prior.long().clamp(longer * tau_ns)]
    }

    /// The best fit. A shift to be fitted starts from the best of many, around the one that aligns
    /// the two peaks and across the whole period, so its distance from zero does not matter.
    pub(super) fn align(&self, shape: &Shape) -> Alignment {
        let counts = self.counts();
        let smoothed = irf::smooth(self.pooled, self.window.len() / 256);
        let top = self.window.start + irf::peak(&smoothed[self.window.clone()]);
        let tau_ns = self.first_lifetimes(&smoothed, top);
        let unmoved = self.evaluate(&counts, shape.clone(), self.shift_ns.unwrap_or(0.0), tau_ns);
        if self.shift_ns.is_some() {
            return self.refine(&unmoved, false);
        }
        let (peak_ns, fwhm_ns) = shape.pulse(&self.time);
        let aligned = (top as f64 + 0.5) * self.time.bin_width_ns - peak_ns;
        let step = (fwhm_ns / 3.0).max(self.time.bin_width_ns / 2.0);
        let near = [2.0, 1.0, 0.0, -1.0, -2.0, -3.0, -4.0, -6.0, -8.0, -12.0, -16.0, -24.0]
            .map(|steps| aligned + steps * step);
        let record_ns = (self.time.bins as f64 * self.time.bin_width_ns).min(self.time.period_ns);
        let far = (0..24).map(|i| f64::from(i) / 24.0 * record_ns - peak_ns);
        let tried = near
            .into_iter()
            .chain(far)
            .map(|shift_ns| self.evaluate(&counts, shape.clone(), shift_ns, tau_ns));
        let start =
            tried.fold(
                unmoved,
                |best, fit| if fit.log_likelihood > best.log_likelihood { fit } else { best },
            );
        self.refine(&start, true)
    }

    /// The same fit with its shift taken to the nearest period, or to zero if the data hardly ask for one.
    pub(super) fn settle(&self, mut fit: Alignment) -> Alignment {
        fit.shift_ns -= (fit.shift_ns / self.time.period_ns).round() * self.time.period_ns;
        let unmoved = self.refine(&Alignment { shift_ns: 0.0, ..fit.clone() }, false);
        if fit.log_likelihood - unmoved.log_likelihood < SIGNIFICANT { unmoved } else { fit }
    }
}
