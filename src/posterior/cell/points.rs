//! A cell's points: a lattice, mapped onto the posterior of a histogram.
//!
//! A point's weight is the prior's density times the map's Jacobian. The sum of weight times likelihood then
//! tends to the integral whatever the map, so an imperfect map costs points and not correctness.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Laplace, MAX_FREE, Simplex};
use super::lattice::Lattice;
use super::mesh::{Mesh, Node};
use crate::lanes::{LANES, Lanes, V, exp, ln, splat};
use crate::model::{MAX_DECAYS, Parameters};
use crate::posterior::likelihood::Likelihood;
use crate::posterior::templates::{Nodes, Templates};

/// The scale of the fractions' distributions, in standard deviations. With less, the tails of a cell's outer members
/// get too few points, unnoticed; with more, the bulk does. `backend/tests/trials.rs` set it, and the crowding.
const SPREAD: f32 = 1.8;

/// How far the lattice is [crowded](crowd) along the lifetimes and along the fractions.
const CROWDING: [f32; 2] = [0.7, 0.9];

/// Sixteen points.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub at: Parameters<Lanes>,
    pub log_weight: Lanes,
}

pub(crate) struct Points {
    pub blocks: Vec<Block>,
    /// So many consecutive blocks have the same lifetimes.
    pub blocks_per_node: usize,
    /// Near the peak of the posterior that they were placed on.
    pub peak: Parameters<f32>,
}

/// How points are placed.
#[derive(Clone, Copy)]
pub(crate) struct Placement<'a> {
    pub lattice: &'a Lattice,
    /// Sets the lattice's shift.
    pub seed: u64,
    /// How many gaps of each line of the mesh the posterior should span.
    pub gaps: usize,
    /// Whether a quantity is steep at the faces of the simplex.
    pub is_steep: bool,
}

impl Points {
    pub(crate) fn at(&self, point: usize) -> Parameters<f32> {
        let Parameters { fractions, tau_ns } = &self.blocks[point / LANES].at;
        Parameters {
            fractions: std::array::from_fn(|k| fractions[k][point % LANES]),
            tau_ns: std::array::from_fn(|k| tau_ns[k][point % LANES]),
        }
    }
}

/// Finds the fractions at nodes.
struct Search<'a> {
    templates: &'a Templates,
    counts: &'a [f32],
    simplex: Simplex,
    nodes: Nodes,
}

/// Up to sixteen nodes, one in each lane. If there are fewer, they are repeated.
fn in_lanes(nodes: &[Node]) -> Node<Lanes> {
    let mut all = Node { log_tau: Default::default(), fractions: Default::default() };
    let Node::<Lanes> { log_tau, fractions } = &mut all;
    for (lane, node) in (0..LANES).zip(nodes.iter().cycle()) {
        log_tau.iter_mut().zip(node.log_tau).for_each(|(lanes, x)| lanes[lane] = x);
        fractions.iter_mut().zip(node.fractions).for_each(|(lanes, x)| lanes[lane] = x);
    }
    all
}

/// Moves to some nodes, and finds the fractions there.
#[simd]
fn visit<S: Simd>(simd: S, search: &mut Search<'_>, nodes: &Node<Lanes>) -> Laplace {
    let mut tau_ns = nodes.log_tau;
    for tau in &mut tau_ns {
        *tau = exp(tau.load(simd)).into();
    }
    search.templates.move_to(simd, &mut search.nodes, &tau_ns);
    search.simplex.solve(simd, &search.nodes, search.counts, &nodes.fractions)
}

/// The mesh's [`Integrand`](super::mesh::Integrand), by Laplace's approximation.
#[simd]
fn integrate<S: Simd>(
    simd: S,
    search: &mut Search<'_>,
    likelihood: &Likelihood,
    nodes: &mut [Node],
) -> Vec<f32> {
    let mut logs = Vec::with_capacity(nodes.len());
    for nodes in nodes.chunks_mut(LANES) {
        let laplace = visit(simd, search, &in_lanes(nodes));
        let (fractions, log_volume) = search.simplex.peak(simd, &laplace);
        let log = likelihood.at(simd, &search.nodes, &fractions) + log_volume;
        for (lane, node) in nodes.iter_mut().enumerate() {
            node.fractions = std::array::from_fn(|j| laplace.peak[j][lane]);
            logs.push(log[lane]);
        }
    }
    logs
}

/// Draws `u` toward both ends by a blend with `3u² − 2u³`, and gives the slope. The integrand then all but vanishes
/// at the cube's faces, as a lattice needs, and the ends of intervals get more points.
#[inline(always)]
fn crowd<S: Simd>(u: V<S>, strength: f32) -> (V<S>, V<S>) {
    let inside = u * (-u + 1.0);
    (
        (inside * strength).mul_add(u.mul_sub(2.0, 1.0), u),
        inside.mul_add(6.0 * strength, 1.0 - strength),
    )
}

/// The same by `u³/(u³ + (1 − u)³)`, which brings the first of n points to 1/n³. It thins the middle twice as much.
#[inline(always)]
fn crowd_steeply<S: Simd>(u: V<S>) -> (V<S>, V<S>) {
    let v = -u + 1.0;
    let sum = u * u * u + v * v * v;
    let ratio = u * v / sum;
    (u * u * u / sum, ratio * ratio * 3.0)
}

/// Points for the posterior of `counts`, one for each column of `templates`.
#[simd]
pub(super) fn place<S: Simd>(
    simd: S,
    templates: &Templates,
    counts: &[f32],
    how: Placement<'_>,
) -> Points {
    let (prior, lattice) = (&templates.prior, how.lattice);
    let mut search =
        Search { templates, counts, simplex: Simplex::new(prior), nodes: templates.nodes() };
    let log_tau = prior.corner().tau_ns.map(|tau| tau.max(1e-9).ln() as f32);
    let (start, free) =
        (Node { log_tau, fractions: search.simplex.middle() }, prior.free_lifetimes());
    let mesh = (!free.is_empty()).then(|| {
        let likelihood = Likelihood::saturated(templates, counts);
        Mesh::new(prior, how.gaps, start, &mut |nodes| {
            integrate(simd, &mut search, &likelihood, nodes)
        })
    });

    let mut laplace =
        visit(simd, &mut search, &in_lanes(&[mesh.as_ref().map_or(start, Mesh::best)]));
    let fractions = search.simplex.peak(simd, &laplace).0.map(|fraction| fraction[0]);
    let peak = Parameters { fractions, tau_ns: search.nodes.tau_ns.map(|tau| tau[0]) };

    let (shift, mut blocks) = (lattice.shift(how.seed), Vec::with_capacity(lattice.points / LANES));
    let mut node_weight = splat(simd, (lattice.points as f64 * prior.volume()).recip().ln() as f32);
    let log_share = node_weight;
    for block in 0..lattice.points / LANES {
        let mut u = [splat(simd, 0.5); MAX_DECAYS + MAX_FREE];
        for ((u, coordinate), &shift) in u.iter_mut().zip(lattice.block(block)).zip(&shift) {
            *u = (coordinate.load(simd) + shift).fract();
        }
        let mut slope = splat(simd, 1.0);
        for (axis, u) in u.iter_mut().enumerate().take(shift.len()) {
            let (moved, own_slope) = match axis >= free.len() {
                true if how.is_steep => crowd_steeply(*u),
                is_fraction => crowd(*u, CROWDING[usize::from(is_fraction)]),
            };
            (*u, slope) = (moved, slope * own_slope);
        }
        if let Some(mesh) = mesh.as_ref().filter(|_| block % lattice.blocks_per_node == 0) {
            let (nodes, mut jacobian) = mesh.map(simd, &u);
            laplace = visit(simd, &mut search, &nodes);
            for &decay in &free {
                jacobian *= search.nodes.tau_ns[decay].load(simd);
            }
            node_weight = ln(jacobian) + log_share;
        }
        let mut v = [u[0]; MAX_FREE];
        v.copy_from_slice(&u[free.len()..][..MAX_FREE]);
        let (fractions, jacobian) = search.simplex.draw(
            simd,
            &laplace,
            if how.is_steep { SPREAD / 2.0 } else { SPREAD },
            &v,
        );
        blocks.push(Block {
            at: Parameters { fractions: fractions.map(Lanes::from), tau_ns: search.nodes.tau_ns },
            log_weight: (ln(jacobian * slope) + node_weight).into(),
        });
    }
    let blocks_per_node = if mesh.is_some() { lattice.blocks_per_node } else { blocks.len() };
    Points { blocks, blocks_per_node, peak }
}
