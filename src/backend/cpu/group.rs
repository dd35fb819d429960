//! Takes the histograms of one class through the stages, sixteen at a time.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::abreast::{self, Abreast};
use super::centre::{self, Centred};
use super::evaluate::{self, TOGETHER};
use super::mesh::{self, Mesh, Search};
use super::node::Node;
use super::pixel::{Centre, Pixel};
use super::points::Points;
use super::reduce::{self, Reduction};
use super::{CpuSolver, mcmc, project};
use crate::lanes::{LANES, V, splat};
use crate::posterior::lattice::POINTS_PER_NODE;
use crate::posterior::marginal::{Marginals, finish};
use crate::posterior::{BINS, Batch, Class, Fits, Method, Plan, Tier};

/// The finest lattice that is evaluated abreast. Too few histograms need a finer one to fill the lanes.
pub(super) const LAST_ABREAST: u32 = 8;

/// Nodes of a uniform grid that are held at a time.
const CHUNK_NODES: usize = 1 << 14;

/// With more columns, several blocks of nodes would crowd each other out of the cache.
const MOST_COLUMNS_TOGETHER: usize = 512;

/// What is kept of a histogram until it is resolved.
struct Member {
    pixel: Pixel,
    mesh: Mesh,
    sums: Reduction,
    /// Of the lattice that it is waiting for.
    level: Option<u32>,
}

/// What the members of a group share.
struct Workspace<'a, S: Simd> {
    solver: &'a CpuSolver,
    nodes: Vec<Node<'a, S>>,
    points: Vec<Points<S>>,
    /// With fixed lifetimes, each member's centre in its lane.
    centred: Option<Centred<S>>,
}

/// Up to sixteen histograms in the columns of their tier. The last fills the lanes that are left.
struct Group<S: Simd> {
    histograms: [usize; LANES],
    photons: V<S>,
    /// A vector for each column.
    counts: Vec<V<S>>,
    scratch: project::Scratch<S>,
}

impl<S: Simd> Group<S> {
    fn new(simd: S, tier: &Tier) -> Self {
        Self {
            histograms: [0; LANES],
            photons: splat(simd, 0.0),
            counts: vec![splat(simd, 0.0); tier.columns],
            scratch: project::Scratch::new(simd, tier),
        }
    }

    /// Projects the batch's members at `positions`, and centres them if the lifetimes are fixed.
    #[inline(always)]
    fn load(
        &mut self,
        solver: &CpuSolver,
        node: &Node<'_, S>,
        batch: &Batch<'_>,
        positions: &[usize],
    ) -> Option<Centred<S>> {
        let (simd, model, ranges) = (self.photons.simd, &solver.plan.problem.model, &solver.ranges);
        self.histograms =
            std::array::from_fn(|lane| batch.members[positions[lane.min(positions.len() - 1)]]);
        self.photons = V::from_fn(simd, |lane| batch.photons[self.histograms[lane]] as f32);
        let (columns, histograms) =
            ((&model.instrument, node.tier), (batch.counts, &self.histograms));
        project::project(simd, columns, histograms, &mut self.scratch, &mut self.counts);
        if model.prior.free_lifetimes() > 0 {
            return None;
        }
        let start = centre::first_guess(simd, ranges, node);
        Some(centre::centre(
            simd,
            ranges,
            node,
            self.counts.iter().copied(),
            self.photons,
            start,
            0.0,
        ))
    }
}

/// Which way a histogram goes depends on it alone, and so does its result.
#[simd]
pub(super) fn fit_class<S: Simd>(
    simd: S,
    solver: &CpuSolver,
    class: Class,
    batch: &Batch<'_>,
    positions: &[usize],
    fits: &mut Fits,
) {
    let (plan, problem) = (&solver.plan, &solver.plan.problem);
    let (node, first_level) = (Node::new(simd, plan.tier(class)), plan.first_level(class));
    let mut group = Group::new(simd, node.tier);
    let mut waiting: Vec<(usize, u32)> =
        positions.iter().map(|&position| (position, first_level)).collect();
    let is_plain = problem.model.prior.free_lifetimes() == 0 && problem.method == Method::Adaptive;
    if is_plain && node.tier.projection.is_some() {
        for level in first_level..=LAST_ABREAST {
            let positions: Vec<usize> = waiting
                .extract_if(.., |&mut (_, wanted)| wanted == level)
                .map(|(position, _)| position)
                .collect();
            if positions.is_empty() {
                continue;
            }
            let mut work = Abreast::new(simd, plan, solver.small_lattice(level));
            for positions in positions.chunks(LANES) {
                let Some(centred) = group.load(solver, &node, batch, positions) else { continue };
                let (fixtures, pivots) =
                    ((plan, &solver.ranges, &node), (&group.counts[..], &centred));
                abreast::fit(simd, fixtures, pivots, &mut work, positions, &mut fits.pixels);
                for &position in positions {
                    plan.complete(level, &mut fits.pixels[position], &mut []);
                    waiting.extend(
                        plan.next_level(level, &fits.pixels[position]).map(|next| (position, next)),
                    );
                }
            }
        }
    }
    if !waiting.is_empty() {
        fit_in_turn(simd, solver, (node, group), batch, &waiting, fits);
    }
}

/// Fits histograms from their levels on, with each one's grid spread over the lanes.
#[simd]
fn fit_in_turn<'a, S: Simd>(
    simd: S,
    solver: &'a CpuSolver,
    (node, mut group): (Node<'a, S>, Group<S>),
    batch: &Batch<'_>,
    waiting: &[(usize, u32)],
    fits: &mut Fits,
) {
    let (ranges, plan, tier) = (&solver.ranges, &solver.plan, node.tier);
    let model = &plan.problem.model;
    let together = model.prior.free_lifetimes() > 0 && tier.columns <= MOST_COLUMNS_TOGETHER;
    let mut search = Search::new(simd, &node, together);
    let nodes = vec![node; if together { TOGETHER } else { 1 }];
    let mut work = Workspace { solver, nodes, points: Vec::new(), centred: None };
    let mut lanes: Vec<_> = plan.scales.iter().map(|scale| Marginals::new(simd, scale)).collect();
    let member = |_| Member {
        pixel: Pixel::default(),
        mesh: Mesh::default(),
        sums: Reduction::new(plan),
        level: None,
    };
    let mut members: Vec<Member> = (0..waiting.len().min(LANES)).map(member).collect();

    for waiting in waiting.chunks(LANES) {
        let positions: Vec<usize> = waiting.iter().map(|&(position, _)| position).collect();
        work.centred = group.load(solver, &work.nodes[0], batch, &positions);
        let Group { histograms, photons, counts, .. } = &mut group;
        for (lane, (&(position, level), member)) in waiting.iter().zip(&mut members).enumerate() {
            let Member { pixel, mesh, .. } = member;
            let (node, fit) = (&mut work.nodes[0], &mut fits.pixels[position]);
            pixel.load(simd, tier, counts.iter().map(|counts| counts[lane]), photons[lane]);
            pixel.careful = plan.is_careful(level);
            if let Some(Centred { detected, placement, steps }) = &work.centred {
                pixel.recentre(
                    node,
                    lane,
                    Centre::of_lane(node, detected, &placement.centre, lane),
                );
                fit.evaluations += steps[lane] as u64;
            } else {
                fit.evaluations += mesh::search(simd, ranges, (node, &mut search), pixel, mesh);
            }
            fit.centre = pixel.parameters;
            if let Method::Mcmc { seed } = plan.problem.method {
                let stream =
                    mcmc::stream(batch.counts, histograms[lane], model.instrument.time.bins);
                mcmc::sample(simd, plan, node, pixel, [seed, stream], fits, position);
            } else {
                member.level = Some(level);
            }
        }
        while members.iter().any(|member| member.level.is_some()) {
            for (lane, (&position, member)) in positions.iter().zip(&mut members).enumerate() {
                integrate(simd, &mut work, member, lane, fits, position);
            }
            summarise(simd, plan, &mut lanes, &mut members[..positions.len()], &positions, fits);
        }
    }
}

/// Evaluates the grid that a member is waiting for, if any, and reduces it to marginals.
#[inline(always)]
fn integrate<S: Simd>(
    simd: S,
    Workspace { solver, nodes, points, centred }: &mut Workspace<'_, S>,
    Member { pixel, mesh, sums, level }: &mut Member,
    lane: usize,
    fits: &mut Fits,
    position: usize,
) {
    let (Some(level), plan, ranges) = (*level, &solver.plan, &solver.ranges) else { return };
    let (fit, _, joints) = fits.pixel_mut(position);
    sums.clear();
    if !joints.is_empty() {
        joints.fill(0.0);
    }
    if let Method::Uniform(grid) = &plan.problem.method {
        let total = evaluate::uniform_nodes(grid);
        let chunks =
            (0..total).step_by(CHUNK_NODES).map(|first| first..total.min(first + CHUNK_NODES));
        for chunk in chunks.clone() {
            evaluate::uniform(simd, &mut nodes[0], pixel, grid, chunk, points);
            reduce::add_moments(simd, sums, points);
        }
        sums.frame(plan, fit);
        for chunk in chunks {
            if total > CHUNK_NODES {
                evaluate::uniform(simd, &mut nodes[0], pixel, grid, chunk, points);
                sums.exponentiate(simd, points);
            }
            reduce::add_histograms(simd, sums, points);
            reduce::add_joints(simd, plan, sums, points, joints);
        }
        fit.evaluations += grid.points() as u64 * if total > CHUNK_NODES { 2 } else { 1 };
        return;
    }
    let lattice = solver.lattice(level);
    pixel.careful = plan.is_careful(level);
    points.resize(lattice.len(), Points::zero(simd));
    if let Some(centred) = centred {
        let at = (&nodes[0], &nodes[0].lifetimes(), splat(simd, 0.0));
        let placement = centred.placement.broadcast(lane);
        for (block, out) in lattice.iter().zip(points.iter_mut()) {
            evaluate::block(simd, ranges, at, (pixel, &placement), block, out);
        }
    } else if let Some(nodes) = nodes.first_chunk_mut::<TOGETHER>() {
        evaluate::through_mesh(simd, ranges, nodes, (pixel, mesh), lattice, points);
    } else {
        let node = std::array::from_mut(&mut nodes[0]);
        evaluate::through_mesh(simd, ranges, node, (pixel, mesh), lattice, points);
    }
    reduce::add_moments(simd, sums, points);
    sums.frame(plan, fit);
    reduce::add_histograms(simd, sums, points);
    if !joints.is_empty() {
        reduce::add_joints(simd, plan, sums, points, joints);
    }
    let expansions = usize::from(centred.is_none());
    fit.evaluations += (lattice.len() * LANES * (POINTS_PER_NODE + expansions)) as u64;
}

/// Summarises the members that were waiting, and says which finer lattice each needs, if any.
#[inline(always)]
fn summarise<S: Simd>(
    simd: S,
    plan: &Plan,
    lanes: &mut [Marginals<'_, S>],
    members: &mut [Member],
    positions: &[usize],
    fits: &mut Fits,
) {
    for (i, (scale, lanes)) in plan.scales.iter().zip(lanes).enumerate() {
        lanes.gather(std::array::from_fn(|lane| {
            &members[lane.min(members.len() - 1)].sums.marginals[i]
        }));
        let finished = finish(simd, lanes);
        for (lane, (member, &position)) in members.iter().zip(positions).enumerate() {
            if member.level.is_some() {
                fits.pixels[position].summaries[scale.slot as usize] =
                    lanes.summary(&finished, lane);
            }
        }
    }
    for (member, &position) in members.iter_mut().zip(positions) {
        let Some(level) = member.level else { continue };
        let (fit, marginals, _) = fits.pixel_mut(position);
        for (out, marginal) in
            marginals.as_chunks_mut::<BINS>().0.iter_mut().zip(&member.sums.marginals)
        {
            *out = marginal.mass;
        }
        plan.complete(level, fit, marginals);
        member.level = plan.next_level(level, fit);
    }
}
