//! A few pivot bins that stand for all, and the check that says how many are enough.
//!
//! The posterior depends only on differences of `log p` between points that the data cannot tell
//! apart. So the samples here are such differences: a random point, and a random step from it of the
//! size that the posterior has at the given photon count. Column-pivoted Gram–Schmidt picks bins
//! until the error of the log-likelihood, on samples that took no part in the choice, is negligible.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::table::Templates;
use crate::model::linear::{Cholesky, dot};
use crate::model::{Model, Span};

const MAX_PIVOTS: usize = 94;

/// The allowed error of the log-likelihood over a step of two to three standard deviations,
/// which would move a mean by about 0.02 of one.
const TOLERANCE: f64 = 0.05;

/// Real histograms differ from the model by more than their noise. This much is allowed for.
const MISFIT: f64 = 0.03;

/// `log p_i = Σ_k weights[k][i]·log p_{pivots[k]} + constant`, for `i` among the used bins.
pub(crate) struct Basis {
    pub pivots: Vec<usize>,
    pub weights: Vec<Vec<f64>>,
    /// How far apart in `log τ` templates may be, if they are interpolated linearly.
    pub log_step: f64,
}

/// Detected fractions (short, long, background) and `log τ` (short, long).
#[derive(Clone, Copy)]
struct Point {
    fractions: [f64; 3],
    log_tau: [f64; 2],
}

struct Sampler<'a> {
    model: &'a Model,
    templates: &'a Templates,
    photons: f64,
    serves: &'a dyn Fn(&[f64]) -> bool,
    ranges: [Span; 2],
    rng: ChaCha8Rng,
}

fn mix(fractions: [f64; 3], shapes: &[Vec<f64>; 2]) -> Vec<f64> {
    let [s, l, b] = fractions;
    let rates = shapes[0].iter().zip(&shapes[1]).map(|(short, long)| s * short + l * long + b);
    rates.map(|rate| rate.max(1e-30)).collect()
}

impl Sampler<'_> {
    fn shapes(&self, log_tau: [f64; 2]) -> [Vec<f64>; 2] {
        [0, 1].map(|j| self.templates.shape(j, log_tau[j]))
    }

    /// Unlike the prior, this dwells on the ends of every range, where `log p` is least smooth.
    fn point(&mut self) -> Point {
        let least = 0.1 / self.photons;
        let mut share = || match self.rng.random_range(0..6) {
            0..3 => least.powf(self.rng.random()),
            3 => 1.0 - least.powf(self.rng.random()),
            _ => self.rng.random(),
        };
        let background = self.model.prior.f_background.at(share());
        let long = if self.model.prior.has_short() { share() } else { 1.0 };
        let signal = 1.0 - background;
        let mut log_tau =
            (self.ranges).map(|range| range.clamp(range.at(self.rng.random_range(-0.1..1.1))));
        log_tau[1] = log_tau[1].max(log_tau[0]);
        Point { fractions: [signal * (1.0 - long), signal * long, background], log_tau }
    }

    /// A draw from the Gaussian that has the Fisher information, and the prior's width where that is less.
    fn step(&mut self, from: Point, shapes: &[Vec<f64>; 2], rates: &[f64]) -> [f64; 4] {
        let prior = &self.model.prior;
        let changes = [0, 1].map(|j| self.templates.slope(j, from.log_tau[j]));
        let [s, l, b] = from.fractions;
        let share = s / (s + l).max(f64::MIN_POSITIVE);
        let widths = [
            f64::from(prior.has_short()),
            prior.f_background.length(),
            self.ranges[0].length(),
            self.ranges[1].length(),
        ];
        let mut information = [[0.0; 4]; 4];
        for (i, (rate, efficiency)) in
            rates.iter().zip(&self.model.instrument.efficiency).enumerate()
        {
            let (short, long) = (shapes[0][i], shapes[1][i]);
            let slopes = [
                (1.0 - b) * (short - long),
                1.0 - share * short - (1.0 - share) * long,
                s * changes[0][i],
                l * changes[1][i],
            ];
            let weight = self.photons * efficiency / rate;
            for j in 0..4 {
                for k in 0..=j {
                    information[j][k] += weight * slopes[j] * slopes[k] * widths[j] * widths[k];
                }
            }
        }
        for (j, row) in information.iter_mut().enumerate() {
            row[j] += 12.0;
        }
        let noise = [(); 4].map(|()| 1.5 * self.rng.sample::<f64, _>(StandardNormal));
        let step = Cholesky::new(information).backward(noise);
        std::array::from_fn(|j| step[j] * widths[j])
    }

    /// The probabilities at a point, and the change of their logarithms over a step from it.
    fn sample(&mut self) -> (Vec<f64>, Vec<f64>) {
        let efficiency = &self.model.instrument.efficiency;
        // Under some priors few points are served, or none; any point is a safe stand-in.
        let mut tries = 0..50;
        let (from, shapes, rates, probabilities) = loop {
            let from = self.point();
            let shapes = self.shapes(from.log_tau);
            let rates = mix(from.fractions, &shapes);
            let probabilities: Vec<f64> =
                rates.iter().zip(efficiency).map(|(rate, e)| rate * e).collect();
            if (self.serves)(&probabilities) || tries.next().is_none() {
                break (from, shapes, rates, probabilities);
            }
        };
        let mut step = self.step(from, &shapes, &rates);
        let [s, l, b] = from.fractions;
        // A step may take nine tenths of what is left of a fraction, never all of it.
        let inside = |value: f64, step: f64, range: Span| {
            Span::new(value + 0.9 * (range.low - value), value + 0.9 * (range.high - value))
                .clamp(value + step)
        };
        loop {
            let share = inside(s / (s + l).max(f64::MIN_POSITIVE), step[0], Span::UNIT);
            let b = inside(b, step[1], self.model.prior.f_background);
            let log_tau = [0, 1].map(|j| self.ranges[j].clamp(from.log_tau[j] + step[2 + j]));
            let to = mix([(1.0 - b) * share, (1.0 - b) * (1.0 - share), b], &self.shapes(log_tau));
            let change: Vec<f64> =
                to.iter().zip(&rates).map(|(to, from)| (to / from).ln()).collect();
            let divergence = -self.photons * dot(&probabilities, &change);
            // A straight step leaves a curved ridge; shorten it until it ends within the posterior.
            if divergence > 10.0 {
                step = step.map(|step| step * (5.0 / divergence).powf(0.35));
            } else {
                return (probabilities, change);
            }
        }
    }
}

impl Basis {
    /// The smallest basis that passes for histograms of up to `photons` whose probabilities it `serves`,
    /// if one is worth having.
    pub(crate) fn new(
        model: &Model,
        templates: &Templates,
        photons: f64,
        serves: &dyn Fn(&[f64]) -> bool,
    ) -> Option<Self> {
        let bins = model.instrument.used.len();
        let (training, tests) = [(128, 128), (256, 192), (384, 256)][model.prior.free_lifetimes()];
        let mut sampler = Sampler {
            model,
            templates,
            photons,
            serves,
            ranges: [model.prior.short().ln(), model.prior.tau_long_ns.ln()],
            rng: ChaCha8Rng::seed_from_u64(0),
        };
        // residuals[bin][sample], the training samples first.
        let mut residuals = vec![vec![0.0; training + tests]; bins];
        let mut probabilities = vec![vec![0.0; tests]; bins];
        let mut importance = vec![0.0; bins];
        for sample in 0..training + tests {
            let (p, change) = sampler.sample();
            for bin in 0..bins {
                residuals[bin][sample] = change[bin];
                importance[bin] += p[bin];
                if sample >= training {
                    probabilities[bin][sample - training] = p[bin];
                }
            }
        }

        let (mut pivots, mut weights) = (Vec::new(), Vec::<Vec<f64>>::new());
        let norm = |column: &[f64]| dot(&column[..training], &column[..training]);
        let mut norms: Vec<f64> = residuals.iter().map(|column| norm(column)).collect();
        while pivots.len() < MAX_PIVOTS.min(bins * 2 / 3).min(training / 2) {
            let score = |bin: usize| norms[bin] * importance[bin];
            let pivot = (0..bins).max_by(|&a, &b| score(a).total_cmp(&score(b)))?;
            let (direction, length) = (residuals[pivot].clone(), norms[pivot]);
            if length < 1e-28 {
                return None;
            }
            let (mut bias, mut variance) = (vec![0.0; tests], vec![0.0; tests]);
            let mut shares = Vec::with_capacity(bins);
            for (bin, column) in residuals.iter_mut().enumerate() {
                let share = dot(&column[..training], &direction[..training]) / length;
                for (value, along) in column.iter_mut().zip(&direction) {
                    *value -= share * along;
                }
                let errors = column[training..].iter().zip(&probabilities[bin]);
                for ((error, p), (bias, variance)) in errors.zip(bias.iter_mut().zip(&mut variance))
                {
                    *bias += p * error;
                    *variance += p * error * error;
                }
                norms[bin] = norm(column);
                shares.push(share);
            }
            // The new direction is the pivot less what the earlier pivots say of it.
            for earlier in &mut weights {
                let said = earlier[pivot];
                for (weight, share) in earlier.iter_mut().zip(&shares) {
                    *weight -= said * share;
                }
            }
            pivots.push(pivot);
            weights.push(shares);

            let spread = photons + (MISFIT * photons).powi(2);
            let passes = |(bias, variance): (&f64, &f64)| {
                (photons * bias).powi(2) + spread * variance <= TOLERANCE * TOLERANCE
            };
            if bias.iter().zip(&variance).all(passes) {
                // A chord is off by about step²/4 of the template, which leaves a fifth of the tolerance.
                let log_step = (0.8 * TOLERANCE / spread.sqrt()).sqrt();
                return Some(Self { pivots, weights, log_step });
            }
        }
        None
    }
}
