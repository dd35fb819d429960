//! Markov chain Monte Carlo: a population of chains that take differential-evolution steps.
//!
//! The chains start on the prior and are brought to the posterior by tempering, so the answer owes
//! nothing to where the adaptive grid would have gone.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::convergence::{Diagnosis, Mixing};
use super::groups::Groups;
use super::likelihood::Likelihood;
use super::samples::{Sample, summarise};
use super::templates::{Nodes, Templates, in_lanes, load};
use super::{Batch, Fits, Head, Problem, Solver, Tiling};
use crate::error::Result;
use crate::lanes::LANES;
use crate::model::{Parameters, Point, Quantity};

const CHAINS: usize = 256;
const SWEEPS_PER_TEMPERATURE: usize = 12;
const MAX_TEMPERATURES: usize = 2000;

/// Sweeps that are kept. The chains run on, at twice the thinning each time, until they converge.
const KEPT_SWEEPS: usize = 256;
const MAX_THINNING: usize = 128;

/// The chains run on until they reach the first of each pair, and are flagged if they miss the second.
/// With 4000 independent draws, the ends of an exponential's interval are good to a tenth of its
/// standard deviation.
const R_HAT: [f64; 2] = [1.02, 1.05];
const EFFECTIVE_DRAWS: [f64; 2] = [20_000.0, 4000.0];

/// The relative standard error that a variance may have: a quarter of what the accuracy contract allows.
/// The chains run on for it only while thinning can add independent draws.
const VARIANCE_ERROR: f64 = 0.05;

/// Up to this [steepness](crate::model::Model::steepness), `a_short` has a slope and no sliver.
const GENTLE: f64 = 20.0;

/// Random draws leave a gap of more than this many times the mean one in under 1% of cases.
const UNLUCKY: f64 = 5.0;

pub(crate) struct Sampler {
    pub problem: Problem,
    pub seed: u64,
    pub groups: Groups,
    pub simd: Level,
}

#[derive(Clone, Copy)]
struct State {
    point: Point<f64>,
    log_likelihood: f64,
}

struct Population<'a> {
    simd: Level,
    bins: &'a Templates,
    nodes: Nodes,
    likelihood: Likelihood,
    rng: ChaCha8Rng,
    chains: Vec<State>,
    evaluations: u64,
}

/// Appends the states at up to sixteen points.
#[simd]
fn evaluate<S: Simd>(
    simd: S,
    population: &mut Population<'_>,
    points: &[Parameters],
    states: &mut Vec<State>,
) {
    let Population { bins, nodes, likelihood, .. } = population;
    let at = in_lanes(&Vec::from_iter(points.iter().map(|at| at.map(|x| x as f32))));
    bins.move_to(simd, nodes, &at.tau_ns);
    let fractions = load(simd, &at.fractions);
    let (logs, point) = (
        likelihood.at(simd, nodes, &fractions),
        nodes.point(simd, bins.prior.decays(), &fractions),
    );
    for (lane, &parameters) in points.iter().enumerate() {
        let amplitudes = std::array::from_fn(|k| point.amplitudes[k][lane].into());
        states.push(State {
            point: Point { parameters, amplitudes },
            log_likelihood: logs[lane].into(),
        });
    }
}

impl Population<'_> {
    fn evaluate(&mut self, points: &[Parameters]) -> Vec<State> {
        let mut states = Vec::with_capacity(points.len());
        for points in points.chunks(LANES) {
            dispatch!(self.simd, simd => evaluate(simd, self, points, &mut states));
        }
        self.evaluations += points.len() as u64;
        states
    }

    /// Each half of the population steps along differences within the other, which stands still
    /// meanwhile. The lengths vary widely, and some steps leave parameters out, for posteriors with arms.
    fn sweep(&mut self, power: f64) {
        const HALF: usize = CHAINS / 2;
        let prior = self.bins.prior;
        let (fractions, lifetimes) = (prior.free_fractions(), prior.free_lifetimes());
        for (moving, still) in [(0, HALF), (HALF, 0)] {
            let (mut movers, mut proposals) = (Vec::with_capacity(HALF), Vec::with_capacity(HALF));
            for chain in moving..moving + HALF {
                let bits: u64 = self.rng.random();
                let field = |shift: u32, count: usize| (bits >> shift) as usize % count;
                let [a, b, here] = [still + field(0, HALF), still + field(8, HALF), chain]
                    .map(|index| &self.chains[index].point.parameters);
                let length = 0.03 + 1.2 * (field(16, 1 << 16) as f64 / 65536.0).powi(2);
                let left_out = if field(32, 4) == 0 {
                    field(36, (1 << (fractions.len() + lifetimes.len())) - 1)
                } else {
                    0
                };
                let length = |axis: usize| if left_out >> axis & 1 == 0 { length } else { 0.0 };
                let mut at = *here;
                for (axis, &k) in fractions.iter().enumerate() {
                    let step = length(axis) * (a.fractions[k] - b.fractions[k]);
                    at.fractions[k] += step;
                    at.fractions[prior.rest()] -= step;
                }
                for (axis, &k) in (fractions.len()..).zip(&lifetimes) {
                    at.tau_ns[k] += length(axis) * (a.tau_ns[k] - b.tau_ns[k]);
                }
                if prior.allows(&at) {
                    movers.push(chain);
                    proposals.push(at);
                }
            }
            for (chain, proposal) in movers.into_iter().zip(self.evaluate(&proposals)) {
                let gain = power * (proposal.log_likelihood - self.chains[chain].log_likelihood);
                if gain >= 0.0 || self.rng.random::<f64>() < gain.exp() {
                    self.chains[chain] = proposal;
                }
            }
        }
    }

    /// Raises the likelihood's power to 1 in steps that each keep most of the chains alive.
    fn anneal(&mut self) -> bool {
        let mut power = 0.0;
        for _ in 0..MAX_TEMPERATURES {
            let mut sorted: Vec<f64> =
                self.chains.iter().map(|chain| chain.log_likelihood).collect();
            sorted.sort_by(f64::total_cmp);
            let top = sorted[CHAINS - 1];
            let step = (1.0 / (top - sorted[CHAINS / 2]).max(1e-9)).min(1.0 - power);
            let weights =
                self.chains.iter().map(|chain| (step * (chain.log_likelihood - top)).exp());
            let spacing = weights.clone().sum::<f64>() / CHAINS as f64;
            let mut due = spacing * self.rng.random::<f64>();
            let mut survivors = Vec::with_capacity(CHAINS + 1);
            for (chain, weight) in self.chains.iter().zip(weights) {
                due -= weight;
                while due < 0.0 {
                    survivors.push(*chain);
                    due += spacing;
                }
            }
            survivors.resize(CHAINS, self.chains[0]);
            self.chains = survivors;
            power += step;
            for _ in 0..SWEEPS_PER_TEMPERATURE {
                self.sweep(power);
            }
            if power > 1.0 - 1e-12 {
                return true;
            }
        }
        false
    }

    fn draw(&mut self, sweeps: usize, thinning: usize, samples: &mut Vec<Sample>) {
        for _ in 0..sweeps {
            for _ in 0..thinning {
                self.sweep(1.0);
            }
            samples
                .extend(self.chains.iter().map(|chain| Sample { point: chain.point, weight: 1.0 }));
        }
    }
}

fn has_converged(diagnosis: &Diagnosis) -> bool {
    let Diagnosis { values, squares } = diagnosis;
    let settled =
        diagnosis.variance_error() <= VARIANCE_ERROR || squares.effective >= EFFECTIVE_DRAWS[0];
    values.r_hat <= R_HAT[0] && values.effective >= EFFECTIVE_DRAWS[0] && settled
}

/// The share of the variance of `a_short` that the draws may have missed.
///
/// If the window starts after most of the short component has decayed, each of its photons stands for a vast
/// amplitude. `a_short` is then all but 1, and falls to 0 within a sliver of `f_short` next to 0, which can hold
/// most of the variance and none of the draws. This takes `f_short` for Gaussian, whose tail toward 0 is heavier
/// than a Poisson likelihood's.
fn missed_in_sliver(fits: &Fits, position: usize, best: &Point<f64>, draws: f64) -> f64 {
    let fit = fits.pixel(position);
    let (short, amplitude) = (fit.of(Quantity::FShort), fit.of(Quantity::AShort));
    // Lengths are in standard deviations of `f_short`. The sliver ends where the others' amplitude is matched.
    let (sd, others) = (f64::from(short.sd), best.amplitudes[1]);
    let width = best.parameters.fractions[0] * others / best.amplitudes[0] / sd;
    let distance = f64::from(short.mean) / sd;
    let density = (-0.5 * distance * distance).exp() / std::f64::consts::TAU.sqrt();
    let gap = (UNLUCKY / (density * draws)).min(distance);
    // What the gap between 0 and the first draw holds, beyond what that draw gives it.
    density * width * (f64::from(amplitude.mean / amplitude.sd) * gap / (gap + width)).powi(2)
}

/// Appends a histogram's row to `fits`.
fn sample(sampler: &Sampler, bins: &Templates, counts: &[f32], fits: &mut Fits) {
    let prior = sampler.problem.model.prior;
    // Its random stream comes from its counts, so that neither its place nor the tiling matters.
    let mut rng = ChaCha8Rng::seed_from_u64(sampler.seed);
    rng.set_stream(twox_hash::XxHash3_128::oneshot(bytemuck::cast_slice(counts)) as u64);
    let draws = Vec::from_iter((0..CHAINS).map(|_| prior.sample(|| rng.random())));
    let (nodes, likelihood) = (bins.nodes(), Likelihood::saturated(bins, counts));
    let mut population = Population {
        simd: sampler.simd,
        bins,
        nodes,
        likelihood,
        rng,
        chains: Vec::new(),
        evaluations: 0,
    };
    population.chains = population.evaluate(&draws);
    let annealed = population.anneal();

    let (mut samples, mut thinning) = (Vec::new(), 1);
    population.draw(KEPT_SWEEPS, thinning, &mut samples);
    let diagnoses = loop {
        // The first third of what has been drawn so far is given up as warm-up.
        let sweeps = samples.chunks(CHAINS).skip(KEPT_SWEEPS / 3).step_by(2);
        samples = sweeps.flatten().copied().collect();
        thinning *= 2;
        population.draw(KEPT_SWEEPS - samples.len() / CHAINS, thinning, &mut samples);
        let draws = |quantity: &Quantity| {
            Vec::from_iter(samples.iter().map(|sample| quantity.value(&prior, &sample.point)))
        };
        let diagnoses =
            Vec::from_iter(fits.quantities.iter().map(|q| Diagnosis::of(&draws(q), CHAINS)));
        if thinning == MAX_THINNING || diagnoses.iter().all(has_converged) {
            break diagnoses;
        }
    };
    let fewest = diagnoses.iter().map(|one| one.values.effective).fold(f64::MAX, f64::min);
    let higher = |a: State, b: &State| if b.log_likelihood > a.log_likelihood { *b } else { a };
    let best = population.chains.iter().fold(population.chains[0], higher).point;
    let (centre, evaluations) = (best.parameters.map(|x| x as f32), population.evaluations as u32);
    // Random draws make a rougher marginal than as many points of a lattice.
    summarise(
        &sampler.problem,
        &samples,
        fewest / 20.0,
        Head { centre, log_evidence: 0.0, evaluations },
        fits,
    );
    let position = fits.heads.len() - 1;
    // Half of what the accuracy contract allows.
    let hides_variance = sampler.problem.model.steepness() > GENTLE
        && missed_in_sliver(fits, position, &best, fewest) > 0.1;
    for (summary, diagnosis) in
        fits.summaries[position * diagnoses.len()..].iter_mut().zip(diagnoses)
    {
        let Mixing { r_hat, effective, .. } = diagnosis.values;
        let mixed = annealed && r_hat <= R_HAT[1] && effective >= EFFECTIVE_DRAWS[1];
        let sound = mixed && diagnosis.variance_error() <= VARIANCE_ERROR && !hides_variance;
        summary.error = if sound { 0.0 } else { 2.0 };
        fits.convergence.push([r_hat as f32, effective as f32]);
    }
}

impl Solver for Sampler {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::new(&self.problem, batch.members.len());
        for (position, &histogram) in batch.members.iter().enumerate() {
            let counts = self.groups.used_counts(batch.counts, histogram);
            sample(
                self,
                &self.groups.seen_by(batch.counts, batch.grouped, histogram),
                &counts,
                &mut fits,
            );
            if self.groups.has_stray(
                self.simd,
                batch.counts,
                histogram,
                &fits.heads[position].centre,
            ) {
                fits.summaries[position * fits.quantities.len()].error += 2.0;
            }
        }
        Ok(fits)
    }

    fn groups(&self) -> &Groups {
        &self.groups
    }

    fn tiling(&self) -> Tiling {
        Tiling::Apart(1)
    }
}
