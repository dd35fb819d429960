//! Markov chain Monte Carlo: a population of chains that take differential-evolution steps.
//!
//! The chains start on the prior and are brought to the posterior by tempering, so the answer owes
//! nothing to where the adaptive grid would have gone.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::node::Node;
use super::pixel::Pixel;
use crate::counts::{Counts, with_counts};
use crate::lanes::{LANES, V, splat};
use crate::model::{Prior, SLOTS, Span};
use crate::posterior::convergence::{Diagnosis, Mixing};
use crate::posterior::samples::{Sample, summarise};
use crate::posterior::sliver::Cover;
use crate::posterior::{Fits, Plan};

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

/// `f_short`, `f_background`, `τ_short`, `τ_long`, and the log-likelihood and quantities there.
#[derive(Clone, Copy, Default)]
struct State {
    at: [f64; 4],
    log_likelihood: f64,
    values: [f32; SLOTS],
}

struct Population<'a, 'b, S: Simd> {
    simd: S,
    prior: Prior,
    node: &'a mut Node<'b, S>,
    pixel: &'a Pixel,
    rng: ChaCha8Rng,
    chains: Vec<State>,
    evaluations: u64,
}

#[simd]
fn evaluate<S: Simd>(simd: S, node: &mut Node<'_, S>, pixel: &Pixel, states: &mut [State]) {
    let mut columns = [splat(simd, 0.0); 5];
    for (lane, state) in (0..LANES).zip(states.iter().cycle()) {
        let [short, background, tau_short, tau_long] = state.at;
        let values =
            [short, (1.0 - background - short).max(0.0), background, tau_short.ln(), tau_long.ln()];
        for (column, value) in columns.iter_mut().zip(values) {
            column[lane] = value as f32;
        }
    }
    node.move_to([columns[3], columns[4]]);
    let fractions: [V<S>; 3] = [columns[0], columns[1], columns[2]];
    let [log_likelihood] = pixel.log_likelihood(node, &[node.detect(fractions)]);
    let values = node.lifetimes().values(fractions);
    for (lane, state) in states.iter_mut().enumerate() {
        state.log_likelihood = log_likelihood[lane].into();
        state.values = std::array::from_fn(|slot| values[slot][lane]);
    }
}

impl<S: Simd> Population<'_, '_, S> {
    fn allows(&self, [short, background, tau_short, tau_long]: [f64; 4]) -> bool {
        let within = |range: Span, value: f64| range.low <= value && value <= range.high;
        within(self.prior.f_background, background)
            && within(Span::new(0.0, 1.0 - background), short)
            && within(self.prior.short(), tau_short)
            && within(self.prior.tau_long_ns, tau_long)
            && tau_short <= tau_long
    }

    fn evaluate(&mut self, states: &mut [State]) {
        for states in states.chunks_mut(LANES) {
            evaluate(self.simd, self.node, self.pixel, states);
        }
        self.evaluations += states.len() as u64;
    }

    /// Each half of the population steps along differences within the other, which stands still
    /// meanwhile. The lengths vary widely, and some steps leave parameters out, for posteriors with arms.
    fn sweep(&mut self, power: f64) {
        const HALF: usize = CHAINS / 2;
        for (moving, still) in [(0, HALF), (HALF, 0)] {
            let (mut movers, mut proposals) = (Vec::with_capacity(HALF), Vec::with_capacity(HALF));
            for chain in moving..moving + HALF {
                let bits: u64 = self.rng.random();
                let field = |shift: u32, count: usize| (bits >> shift) as usize % count;
                let (a, b) =
                    (&self.chains[still + field(0, HALF)], &self.chains[still + field(8, HALF)]);
                let length = 0.03 + 1.2 * (field(16, 1 << 16) as f64 / 65536.0).powi(2);
                let left_out = if field(32, 4) == 0 { field(36, 15) } else { 0 };
                let step = |i: usize| {
                    if left_out >> i & 1 == 0 { length * (a.at[i] - b.at[i]) } else { 0.0 }
                };
                let at = std::array::from_fn(|i| self.chains[chain].at[i] + step(i));
                if self.allows(at) {
                    movers.push(chain);
                    proposals.push(State { at, ..State::default() });
                }
            }
            self.evaluate(&mut proposals);
            for (chain, proposal) in movers.into_iter().zip(proposals) {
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
            samples.extend(
                self.chains
                    .iter()
                    .map(|chain| Sample { values: chain.values.map(f64::from), weight: 1.0 }),
            );
        }
    }
}

/// A histogram's own random stream, from its counts, so that neither its place nor the tiling matters.
pub(super) fn stream(counts: &Counts, histogram: usize, bins: usize) -> u64 {
    let counts = counts.slice(histogram * bins..(histogram + 1) * bins);
    let bytes: Vec<u8> = with_counts!(counts, values => values.into_iter().flat_map(|count| Into::<f64>::into(count).to_le_bytes()).collect());
    twox_hash::XxHash3_128::oneshot(&bytes) as u64
}

fn has_converged(diagnosis: &Diagnosis) -> bool {
    let Diagnosis { values, squares } = diagnosis;
    let settled =
        diagnosis.variance_error() <= VARIANCE_ERROR || squares.effective >= EFFECTIVE_DRAWS[0];
    values.r_hat <= R_HAT[0] && values.effective >= EFFECTIVE_DRAWS[0] && settled
}

/// Fills in pixel `position` of `fits`.
pub(super) fn sample<S: Simd>(
    simd: S,
    plan: &Plan,
    node: &mut Node<'_, S>,
    pixel: &Pixel,
    [seed, stream]: [u64; 2],
    fits: &mut Fits,
    position: usize,
) {
    let prior = plan.problem.model.prior;
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(stream);
    let mut chains = vec![State::default(); CHAINS];
    for chain in &mut chains {
        let draw = prior.sample(|| rng.random());
        chain.at = [draw.f_short, draw.f_background, draw.tau_short_ns, draw.tau_long_ns];
    }
    let mut population =
        Population { simd, prior, node, pixel, rng, chains: Vec::new(), evaluations: 0 };
    population.evaluate(&mut chains);
    population.chains = chains;
    let annealed = population.anneal();

    let (mut samples, mut thinning) = (Vec::new(), 1);
    population.draw(KEPT_SWEEPS, thinning, &mut samples);
    let diagnoses = loop {
        // The first third of what has been drawn so far is given up as warm-up.
        let sweeps = samples.chunks(CHAINS).skip(KEPT_SWEEPS / 3).step_by(2);
        samples = sweeps.flatten().copied().collect();
        thinning *= 2;
        population.draw(KEPT_SWEEPS - samples.len() / CHAINS, thinning, &mut samples);
        let draws =
            |slot: usize| samples.iter().map(|sample| sample.values[slot]).collect::<Vec<_>>();
        let diagnoses: Vec<_> =
            plan.quantities.iter().map(|q| Diagnosis::of(&draws(q.slot()), CHAINS)).collect();
        if thinning == MAX_THINNING || diagnoses.iter().all(has_converged) {
            break diagnoses;
        }
    };
    let fewest = diagnoses.iter().map(|one| one.values.effective).fold(f64::MAX, f64::min);
    // Random draws make a rougher marginal than as many points of a lattice.
    summarise(&plan.problem, &samples, fewest / 20.0, fits, position);
    let fit = &mut fits.pixels[position];
    fit.evaluations += population.evaluations;
    for (quantity, diagnosis) in plan.quantities.iter().zip(diagnoses) {
        let Mixing { r_hat, effective, .. } = diagnosis.values;
        let mixed = annealed && r_hat <= R_HAT[1] && effective >= EFFECTIVE_DRAWS[1];
        let sound = mixed && diagnosis.variance_error() <= VARIANCE_ERROR;
        fit.summaries[quantity.slot()].error = if sound { 0.0 } else { 2.0 };
        fit.convergence[quantity.slot()] = [r_hat as f32, effective as f32];
    }
    plan.doubt_sliver(Cover::IndependentDraws(fewest), fit);
}
