//! What a [kernel](crate::posterior::sum) reads of a cell.

use fearless_simd::{Level, dispatch};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::bins::{self, Bins, Slot, Weights};
use crate::lanes::{LANES, Lanes, flat};
use crate::model::Span;
use crate::model::population::STATES;

/// The blocks of sixteen points in a run. Where blocks share their nodes, all those of a run do.
pub(crate) const RUN_BLOCKS: usize = 4;
pub(crate) const RUN: usize = RUN_BLOCKS * LANES;

/// A number for each point of a run.
pub(crate) type Run = [Lanes; RUN_BLOCKS];

pub(crate) struct Table {
    /// The length of the dot product.
    pub terms: usize,
    /// For each run: the log of its points' weights, and then each term.
    pub rows: Vec<Run>,
    /// For each quantity.
    pub bins: Vec<Bins>,
    /// For each quantity: whether it is the same in all blocks of a run. A kernel may then add their weights first.
    pub by_node: Vec<bool>,
    /// By run and quantity: each point's bin.
    pub slots: Vec<[Slot; RUN]>,
    /// Under a learned prior, by run: each point's state. Its weight is multiplied by a member's own for that state.
    pub states: Vec<[u8; RUN]>,
}

impl Table {
    /// With no quantities yet.
    pub(super) fn new(terms: usize, rows: Vec<Run>) -> Self {
        let (bins, by_node, slots, states) = Default::default();
        Self { terms, rows, bins, by_node, slots, states }
    }

    /// The number of a member's coefficients: one for each term, and then the log of its weight for each state.
    pub(crate) fn coefficients(&self) -> usize {
        self.terms + if self.states.is_empty() { 0 } else { STATES }
    }

    pub(crate) fn points(&self) -> usize {
        self.rows.len() / (1 + self.terms) * RUN
    }

    /// The log of a point's weight, and then its terms.
    pub(crate) fn row(&self, point: usize) -> impl Iterator<Item = f32> {
        let rows = &self.rows[point / RUN * (1 + self.terms)..][..1 + self.terms];
        rows.iter().map(move |run| flat(run)[point % RUN])
    }

    /// Lays out the bins of some quantities, for points with these weights, which sum to 1. Each quantity comes with
    /// its range, whether it is [by node](Self::by_node), and its values.
    pub(super) fn lay_out(
        &mut self,
        level: Level,
        weights: Vec<Lanes>,
        quantities: &[(Span, bool, &[Lanes])],
    ) {
        self.slots = vec![[Slot::default(); RUN]; weights.len() / RUN_BLOCKS * quantities.len()];
        let points = Weights::new(weights);
        let nodes = quantities.iter().any(|quantity| quantity.1).then(|| points.merged(RUN_BLOCKS));
        for (q, &(support, by_node, values)) in quantities.iter().enumerate() {
            let (bins, slots) = match &nodes {
                Some(nodes) if by_node => {
                    let values = Vec::from_iter(values.iter().copied().step_by(RUN_BLOCKS));
                    dispatch!(level, simd => bins::lay_out(simd, support, &values, nodes))
                }
                _ => dispatch!(level, simd => bins::lay_out(simd, support, values, &points)),
            };
            for (run, own) in self.slots[q..].iter_mut().step_by(quantities.len()).enumerate() {
                for (block, own) in own.as_chunks_mut().0.iter_mut().enumerate() {
                    *own = slots[if by_node { run } else { run * RUN_BLOCKS + block }];
                }
            }
            self.bins.push(bins);
            self.by_node.push(by_node);
        }
    }

    /// One of no model, for testing and timing kernels. Its terms are uniform random numbers, and its quantities
    /// are mixtures of them that lie against one end of their range, or both, or neither. Every third is by node.
    pub(crate) fn random(points: usize, terms: usize, quantities: usize, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let rows = Lanes::pack((0..points * (1 + terms)).map(|_| rng.random_range(-1.0..1.0)));
        let mut table = Self::new(terms, rows.as_chunks().0.to_vec());
        let value = |q: usize, point: usize| {
            let term = |k: usize| table.row(point).nth(1 + k % terms).unwrap_or_default();
            [term(q), term(q).powi(2), (term(q) + term(q + 1)).powi(3) / 20.0][q % 3]
        };
        let values = Vec::from_iter(
            (0..quantities).map(|q| Lanes::pack((0..points).map(|point| value(q, point)))),
        );
        let quantities = Vec::from_iter(values.iter().enumerate().map(|(q, values)| {
            (Span::new([-1.0, 0.0, -9.0][q % 3], 1.0), q % 3 == q / 3, &values[..])
        }));
        let weights = vec![Lanes::splat((points as f32).recip()); points / LANES];
        table.lay_out(Level::new(), weights, &quantities);
        table
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.rows) + size_of_val(&*self.bins) + size_of_val(&*self.slots)
    }
}
