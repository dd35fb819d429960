//! The maximum-likelihood fit of the pooled decay that places the IRF.

use std::ops::Range;

use super::response::Shape;
use super::simplex::maximise;
use super::{amplitudes, measurable};
use crate::model::{Component, Controls, Prior, Response, Span, TimeBase, irf};

/// A shift must raise the log-likelihood by this much, two standard deviations, to be taken.
const SIGNIFICANT: f64 = 2.0;

/// The pooled decay, and what of the instrument is still to be found.
#[derive(Clone)]
pub(super) struct Task<'a> {
    pub time: TimeBase,
    pub pooled: &'a [f64],
    pub efficiency: &'a [f64],
    /// The shifts of the pooled photons about their mean.
    pub spread: &'a irf::Spread,
    pub window: Range<usize>,
    pub prior: Prior,
    pub controls: &'a Controls,
    /// `None` to fit it.
    pub shift_ns: Option<f64>,
    /// Whether to fit a Gaussian's width.
    pub fit_width: bool,
}

#[derive(Clone)]
pub(super) struct Alignment {
    pub shape: Shape,
    pub shift_ns: f64,
    /// Short, long and middle. The only lifetime is the long one, and one that the prior lacks means nothing.
    pub tau_ns: [f64; 3],
    /// Relative to the saturated model: minus half the deviance.
    pub log_likelihood: f64,
    /// Photons per unit of efficiency and of template: short, long, middle if there is one, any fixed shapes, background.
    pub amplitudes: Vec<f64>,
}

impl Alignment {
    /// Where the search for a third lifetime starts: below the two, between them, and above.
    pub(super) fn places_for_a_third(&self) -> [f64; 3] {
        let [a, b, _] = self.tau_ns;
        [a.min(b) / 3.0, (a * b).sqrt(), a.max(b) * 2.0]
    }
}

impl Task<'_> {
    /// The lifetime of each of a fit's decays, and its photons in a whole period.
    pub(super) fn decays(&self, fit: &Alignment) -> Vec<(f64, f64)> {
        let places = match self.prior.decays() {
            1 => 1..2,
            decays => 0..decays,
        };
        places.map(|j| (fit.tau_ns[j], fit.amplitudes[j])).collect()
    }

    /// The same task with any two lifetimes that the record can measure.
    pub(super) fn with_two_lifetimes(&self) -> Self {
        let any = measurable(&self.time);
        Self { prior: self.prior.with_lifetimes(&[any, any]).unwrap_or(self.prior), ..self.clone() }
    }

    pub(super) fn with_one_lifetime(&self) -> Self {
        Self { prior: self.prior.with_one_lifetime(measurable(&self.time)), ..self.clone() }
    }

    /// The IRF of the pooled decay.
    pub(super) fn response(&self, shape: &Shape, shift_ns: f64) -> Response {
        self.spread.apply(shape.response(&self.time, shift_ns), self.time.bin_width_ns)
    }

    /// Whether `fit` beats `other` by `margin`, and by half of what `other` misfits beyond its noise.
    /// With many photons no model fits, and a margin alone would be met by trifles.
    pub(super) fn is_far_better(&self, fit: &Alignment, other: &Alignment, margin: f64) -> bool {
        let misfit = -other.log_likelihood - self.window.len() as f64 / 2.0;
        fit.log_likelihood - other.log_likelihood > margin.max(misfit / 2.0)
    }

    /// Those of [`Alignment::tau_ns`].
    pub(super) fn ranges(&self) -> [Span; 3] {
        [self.prior.short(), self.prior.long(), self.prior.middle().unwrap_or(Span::fixed(1.0))]
    }

    /// One for each of [`Alignment::amplitudes`].
    fn shapes(&self, shape: &Shape, shift_ns: f64, tau_ns: [f64; 3]) -> Vec<Vec<f64>> {
        let (prior, response) = (&self.prior, self.response(shape, shift_ns));
        let curve =
            |component, tau_ns| self.controls.curve(&self.time, &response, component, tau_ns);
        let decay = |tau_ns| curve(Component::Decay(Span::fixed(tau_ns)), tau_ns);
        let short = if prior.has_short() { decay(tau_ns[0]) } else { vec![0.0; self.time.bins] };
        let mut shapes = vec![short, decay(tau_ns[1])];
        shapes.extend(prior.middle().map(|_| decay(tau_ns[2])));
        shapes.extend(prior.components()[prior.decays()..].iter().map(|&other| curve(other, 0.0)));
        for shape in &mut shapes {
            shape.iter_mut().zip(self.efficiency).for_each(|(value, e)| *value *= e);
        }
        shapes
    }

    /// The best amplitudes, given all else. `counts` are [those of the window](Self::counts).
    pub(super) fn evaluate(
        &self,
        counts: &[f64],
        shape: Shape,
        shift_ns: f64,
        tau_ns: [f64; 3],
    ) -> Alignment {
        let shapes = self.shapes(&shape, shift_ns, tau_ns);
        let inside = Vec::from_iter(shapes.iter().map(|shape| &shape[self.window.clone()]));
        let (amplitudes, log_likelihood) = amplitudes::fit(counts, &inside);
        Alignment { shape, shift_ns, tau_ns, log_likelihood, amplitudes }
    }

    pub(super) fn counts(&self) -> Vec<f64> {
        self.window
            .clone()
            .map(|bin| if self.efficiency[bin] > 0.0 { self.pooled[bin] } else { 0.0 })
            .collect()
    }

    /// The counts that a fit predicts in every bin of the record.
    pub(super) fn expected(&self, fit: &Alignment) -> Vec<f64> {
        let shapes = self.shapes(&fit.shape, fit.shift_ns, fit.tau_ns);
        (0..self.time.bins)
            .map(|i| {
                fit.amplitudes
                    .iter()
                    .zip(&shapes)
                    .map(|(amplitude, shape)| amplitude * shape[i])
                    .sum()
            })
            .collect()
    }

    /// Climbs from `start`, in the lifetimes that are free and, if `moving`, in the IRF.
    pub(super) fn refine(&self, start: &Alignment, moving: bool) -> Alignment {
        let (counts, pulse) = (self.counts(), start.shape.pulse(&self.time).1);
        let widths = Span::new(0.1 * self.time.bin_width_ns, self.time.period_ns / 4.0);
        let ranges = self.ranges();
        // Shift, three log-lifetimes and log-width: whether each is free, and its first step.
        let axes = [
            (moving && self.shift_ns.is_none(), 0.3 * pulse.max(self.time.bin_width_ns)),
            (ranges[0].is_free(), 0.3),
            (ranges[1].is_free(), -0.2),
            (ranges[2].is_free(), 0.2),
            (self.fit_width, 0.3),
        ];
        let steps: Vec<f64> = axes.iter().filter(|axis| axis.0).map(|axis| axis.1).collect();
        let at = |offsets: &[f64]| {
            let mut offsets = offsets.iter();
            let [shift, short, long, middle, width] =
                axes.map(|(free, _)| if free { *offsets.next().unwrap_or(&0.0) } else { 0.0 });
            let wanted = [0, 1, 2].map(|j| start.tau_ns[j] * [short, long, middle][j].exp());
            let tau_ns = [0, 1, 2].map(|j| ranges[j].clamp(wanted[j]));
            let shape = match start.shape {
                Shape::Gaussian { fwhm_ns, centre_ns } if self.fit_width => {
                    Shape::Gaussian { fwhm_ns: widths.clamp(fwhm_ns * width.exp()), centre_ns }
                }
                _ => start.shape.clone(),
            };
            // Beyond a range the likelihood is flat, and a search would not find its way back.
            let outside: f64 = (0..3)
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
    fn first_lifetimes(&self, smoothed: &[f64], top: usize) -> [f64; 3] {
        let after = &smoothed[top..self.window.end.max(top + 1)];
        let base = after.iter().copied().fold(f64::MAX, f64::min);
        let bins = after
            .iter()
            .take_while(|&&count| count - base > (after[0] - base) / std::f64::consts::E)
            .count();
        let tau_ns = bins.max(1) as f64 * self.time.bin_width_ns;
        let longer = if self.prior.has_short() { 2.0 } else { 1.0 };
        let [short, long, middle] = self.ranges();
        [short.clamp(0.4 * tau_ns), long.clamp(longer * tau_ns), middle.clamp(tau_ns)]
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
        if self.spread.moves() {
            // Zero is no likelier than another value for the mean of shifts that differ.
            return fit;
        }
        let unmoved = self.refine(&Alignment { shift_ns: 0.0, ..fit.clone() }, false);
        if fit.log_likelihood - unmoved.log_likelihood < SIGNIFICANT { unmoved } else { fit }
    }
}
