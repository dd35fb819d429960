//! Random points of the prior, each with a random step of the size that a posterior has there.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::table::{Block, SCALAR_COLUMNS, Table, lagrange, lagrange_slopes};
use crate::lanes::{V, ln, recip, splat};
use crate::model::linear::Cholesky;
use crate::model::{Model, Span};

/// The share of the signal that is short, the background, and the two `log τ`.
type Point = [f64; 4];

/// Its vectors run along a row of the table of all bins, whose scalars pass for bins of no width.
pub(super) struct Sampler<'a> {
    table: &'a Table,
    efficiency: Vec<Block>,
    /// Of the coordinates of a [`Point`].
    ranges: [Span; 4],
    photons: f64,
    serves: &'a dyn Fn(&[f32]) -> bool,
    rng: ChaCha8Rng,
    /// Of the last sample: the rates and the probabilities at its point, and the change of their
    /// logarithms over its step.
    rates: Vec<Block>,
    pub probabilities: Vec<Block>,
    pub changes: Vec<Block>,
}

/// Four rows of the table, and the weights that give a lifetime's template and its slope by `log τ`.
struct Blend<'a> {
    rows: [&'a [Block]; 4],
    weights: [[f32; 4]; 2],
}

impl Blend<'_> {
    /// The share of its photons that is counted, relative to the background's. A row starts with its logarithm.
    fn detected(&self) -> f64 {
        let terms = self.rows.iter().zip(self.weights[0]).map(|(row, weight)| row[0].0[0] * weight);
        f64::from(terms.sum::<f32>()).exp()
    }

    #[inline(always)]
    fn at<S: Simd>(&self, simd: S, block: usize, derivative: usize) -> V<S> {
        let mut sum = splat(simd, 0.0);
        for (row, weight) in self.rows.iter().zip(self.weights[derivative]) {
            sum = V::load_array_ref(simd, &row[block].0).mul_add(weight, sum);
        }
        sum
    }
}

/// A point's templates and fractions.
struct Mixture<'a> {
    components: [Blend<'a>; 2],
    /// Short, long, background, among the photons that are counted.
    fractions: [f32; 3],
}

impl<'a> Mixture<'a> {
    fn new(table: &'a Table, [share, background, log_short, log_long]: Point) -> Self {
        let components =
            [(table.axes[0], log_short), (table.axes[1], log_long)].map(|(axis, log_tau)| {
                let (first, t) = axis.locate(log_tau);
                let slopes = lagrange_slopes(t).map(|slope| slope * f64::from(axis.density));
                Blend {
                    rows: [0, 1, 2, 3]
                        .map(|row| &table.values[(first + row) * table.blocks..][..table.blocks]),
                    weights: [lagrange(t), slopes]
                        .map(|weights| weights.map(|weight| weight as f32)),
                }
            });
        let [short, long] =
            components.each_ref().map(|blend| (1.0 - background) * blend.detected());
        let counted = [short * share, long * (1.0 - share), background];
        let total: f64 = counted.iter().sum();
        Self { components, fractions: counted.map(|part| (part / total) as f32) }
    }

    #[inline(always)]
    fn rates<S: Simd>(&self, simd: S, block: usize) -> V<S> {
        let ([short, long], [s, l, b]) = (&self.components, self.fractions);
        short.at(simd, block, 0).mul_add(s, long.at(simd, block, 0).mul_add(l, b)).max(1e-15)
    }
}

impl<'a> Sampler<'a> {
    /// Its points are among those whose probabilities, by used bin, it `serves`.
    pub(super) fn new(
        model: &Model,
        table: &'a Table,
        photons: f64,
        serves: &'a dyn Fn(&[f32]) -> bool,
    ) -> Self {
        let (prior, blank) = (&model.prior, vec![Block::default(); table.blocks]);
        let mut efficiency = blank.clone();
        let widths = &mut bytemuck::cast_slice_mut::<_, f32>(&mut efficiency)[SCALAR_COLUMNS..];
        widths
            .iter_mut()
            .zip(&model.instrument.efficiency)
            .for_each(|(out, &width)| *out = width as f32);
        let share = Span::new(0.0, f64::from(prior.has_short()));
        Self {
            table,
            efficiency,
            ranges: [share, prior.f_background, prior.short().ln(), prior.tau_long_ns.ln()],
            photons,
            serves,
            rng: ChaCha8Rng::seed_from_u64(0),
            rates: blank.clone(),
            probabilities: blank.clone(),
            changes: blank,
        }
    }

    /// Unlike the prior, this dwells on the ends of every range, where `log p` is least smooth.
    fn point(&mut self) -> Point {
        let (least, rng) = (0.1 / self.photons, &mut self.rng);
        let mut share = || match rng.random_range(0..6) {
            0..3 => least.powf(rng.random()),
            3 => 1.0 - least.powf(rng.random()),
            _ => rng.random(),
        };
        let (background, short) = (self.ranges[1].at(share()), self.ranges[0].at(1.0 - share()));
        let [log_short, log_long] = [self.ranges[2], self.ranges[3]]
            .map(|range| range.clamp(range.at(rng.random_range(-0.1..1.1))));
        [short, background, log_short, log_long.max(log_short)]
    }

    /// A draw from the Gaussian that has the Fisher information, and the prior's width where that is less.
    #[inline(always)]
    fn step<S: Simd>(&mut self, simd: S, from: Point) -> Point {
        let Mixture { components: [short, long], fractions: [s, l, _] } =
            Mixture::new(self.table, from);
        let (share, signal) = (from[0] as f32, s + l);
        let mut sums = [[splat(simd, 0.0); 4]; 4];
        for (block, (rates, efficiency)) in self.rates.iter().zip(&self.efficiency).enumerate() {
            let shapes = [short.at(simd, block, 0), long.at(simd, block, 0)];
            let slopes = [
                (shapes[0] - shapes[1]) * signal,
                -shapes[0].mul_add(share, shapes[1] * (1.0 - share)) + 1.0,
                short.at(simd, block, 1) * s,
                long.at(simd, block, 1) * l,
            ];
            let weight = V::load_array_ref(simd, &efficiency.0) / V::load_array_ref(simd, &rates.0);
            for j in 0..4 {
                for k in 0..=j {
                    sums[j][k] = (weight * slopes[j]).mul_add(slopes[k], sums[j][k]);
                }
            }
        }
        let (widths, mut information) = (self.ranges.map(Span::length), [[0.0; 4]; 4]);
        for j in 0..4 {
            for k in 0..=j {
                information[j][k] =
                    f64::from(sums[j][k].reduce_sum()) * self.photons * widths[j] * widths[k];
            }
            // The second term covers the rounding of the sums.
            information[j][j] += 12.0 + 1e-6 * information[j][j];
        }
        let noise = [(); 4].map(|()| 1.5 * self.rng.sample::<f64, _>(StandardNormal));
        let step = Cholesky::new(information).backward(noise);
        std::array::from_fn(|j| step[j] * widths[j])
    }
}

/// Draws the next sample.
#[simd]
pub(super) fn draw<S: Simd>(simd: S, sampler: &mut Sampler<'_>) {
    let mut from = [0.0; 4];
    // Under some priors few points are served, or none; any point is a safe stand-in.
    for _ in 0..50 {
        from = sampler.point();
        let mixture = Mixture::new(sampler.table, from);
        for (block, efficiency) in sampler.efficiency.iter().enumerate() {
            let rates = mixture.rates(simd, block);
            sampler.rates[block].0 = *rates;
            sampler.probabilities[block].0 = *(rates * V::load_array_ref(simd, &efficiency.0));
        }
        if (sampler.serves)(&bytemuck::cast_slice(&sampler.probabilities)[SCALAR_COLUMNS..]) {
            break;
        }
    }
    let mut step = sampler.step(simd, from);
    loop {
        let to = std::array::from_fn(|j| {
            // A step may take nine tenths of what is left of a fraction, never all of it.
            let (range, reach) = (sampler.ranges[j], if j < 2 { 0.9 } else { 1.0 });
            from[j] + step[j].max(reach * (range.low - from[j])).min(reach * (range.high - from[j]))
        });
        let (mixture, mut divergence) = (Mixture::new(sampler.table, to), splat(simd, 0.0));
        for (block, changes) in sampler.changes.iter_mut().enumerate() {
            let ratio = mixture.rates(simd, block)
                * recip(V::load_array_ref(simd, &sampler.rates[block].0));
            let probabilities = V::load_array_ref(simd, &sampler.probabilities[block].0);
            changes.0 = *probabilities.simd_gt(0.0).select(ln(ratio), splat(simd, 0.0));
            divergence = probabilities.mul_add(ratio - 1.0 - ln(ratio), divergence);
        }
        let divergence = sampler.photons * f64::from(divergence.reduce_sum());
        // A straight step leaves a curved ridge; shorten it until it ends within the posterior.
        if divergence > 10.0 {
            step = step.map(|step| step * (5.0 / divergence).powf(0.35));
        } else {
            return;
        }
    }
}
