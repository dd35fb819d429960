//! The CPU backend. Each stage has a shader of the same name.

mod centre;
mod evaluate;
mod fractions;
pub(crate) mod lanes;
mod mcmc;
mod mesh;
mod node;
mod peak;
mod project;
mod reduce;
mod rows;

use std::sync::{Arc, OnceLock};

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use self::evaluate::{LatticeBlock, Map, Points};
use self::fractions::Ranges;
use self::lanes::{V, splat, transpose};
use self::mesh::Mesh;
use self::node::{Centre, Node, Pixel};
use self::reduce::Reduction;
use crate::error::Result;
use crate::posterior::lattice::{LEVELS, POINTS_PER_NODE};
use crate::posterior::{Backend, Batch, Block, Class, Fits, LANES, Method, Plan, Problem, Solver};

/// Points of a uniform grid that are held at a time.
const CHUNK_POINTS: usize = 1 << 16;

pub(crate) struct Cpu {
    level: Level,
}

impl Cpu {
    /// With the widest vectors that this processor has.
    pub(crate) fn new() -> Self {
        Self { level: Level::new() }
    }

    pub(crate) fn solver(&self, problem: &Problem) -> Arc<dyn Solver> {
        Arc::new(CpuSolver {
            level: self.level,
            ranges: Ranges::new(&problem.model),
            plan: Plan::new(problem),
            lattices: Default::default(),
        })
    }

    /// GFLOP/s of one thread: of bare multiply-adds, and of the likelihood for a problem's brighter pixels.
    pub(crate) fn rates(&self, problem: &Problem) -> [f64; 2] {
        let plan = Plan::new(problem);
        dispatch!(self.level, simd => peak::rates(simd, plan.tier(Class::of(1e4, || true))))
    }

    /// One for each instruction set that this processor can run.
    #[cfg(test)]
    pub(crate) fn every_level() -> Vec<Self> {
        let mut levels = vec![Level::new(), Level::baseline()];
        #[cfg(target_arch = "x86_64")]
        levels.extend(Level::new().as_avx2().map(Level::Avx2));
        levels.into_iter().map(|level| Self { level }).collect()
    }
}

impl Backend for Cpu {
    fn name(&self) -> &'static str {
        "cpu"
    }

    fn device(&self) -> String {
        let name = match self.level {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512(_) => "AVX-512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2(_) => "AVX2",
            #[cfg(target_arch = "aarch64")]
            Level::Neon(_) => "NEON",
            _ => "portable SIMD",
        };
        name.into()
    }

    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        Ok(self.solver(problem))
    }
}

struct CpuSolver {
    level: Level,
    plan: Plan,
    ranges: Ranges,
    lattices: [OnceLock<Vec<LatticeBlock>>; *LEVELS.end() as usize + 1],
}

impl Solver for CpuSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::zeroed(&self.plan.problem, batch.members.len());
        for (class, positions) in self.plan.classes(&batch) {
            dispatch!(self.level, simd => fit_class(simd, self, class, &batch, &positions, &mut fits));
        }
        Ok(fits)
    }

    fn tile_pixels(&self) -> usize {
        let problem = &self.plan.problem;
        match &problem.method {
            Method::Mcmc { .. } => 1,
            Method::Uniform(grid) => ((1 << 22) / grid.points()).clamp(1, 256),
            Method::Adaptive => ((1 << 18) >> self.plan.first_level(Class::default()))
                .min(problem.histograms.div_ceil(16))
                .max(1),
        }
    }
}

/// What one thread keeps from one histogram to the next.
struct Workspace<'a, S: Simd> {
    solver: &'a CpuSolver,
    node: Node<'a, S>,
    pixel: Pixel,
    points: Vec<Points<S>>,
    first_level: u32,
}

#[simd]
fn fit_class<S: Simd>(
    simd: S,
    solver: &CpuSolver,
    class: Class,
    batch: &Batch<'_>,
    positions: &[usize],
    fits: &mut Fits,
) {
    let (ranges, model) = (&solver.ranges, &solver.plan.problem.model);
    let tier = solver.plan.tier(class);
    let blocks = tier.columns.div_ceil(LANES);
    let mut projected = vec![Block::default(); LANES * blocks];
    let mut counts = vec![splat(simd, 0.0); LANES * blocks];
    let mut mesh = Mesh::default();
    let mut work = Workspace {
        solver,
        node: Node::new(simd, tier),
        pixel: Pixel::default(),
        points: Vec::new(),
        first_level: solver.plan.first_level(class),
    };
    for group in positions.chunks(LANES) {
        let members: [usize; LANES] =
            std::array::from_fn(|lane| batch.members[group[lane.min(group.len() - 1)]]);
        let photons = V::from_fn(simd, |lane| batch.photons[members[lane]] as f32);
        project::project(simd, &model.instrument, tier, batch.counts, &members, &mut projected);
        let mut centred = None;
        if model.prior.free_lifetimes() == 0 {
            for (block, counts) in counts.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                for (lane, counts) in counts.iter_mut().enumerate() {
                    *counts = V::load_array_ref(simd, &projected[lane * blocks + block].0);
                }
                *counts = transpose(counts);
            }
            let start = centre::first_guess(simd, ranges, &work.node);
            centred = Some(centre::centre(simd, ranges, &work.node, &counts, photons, start, 0.0));
        }
        for (lane, &position) in group.iter().enumerate() {
            let columns =
                &bytemuck::cast_slice::<_, f32>(&projected[lane * blocks..])[..tier.columns];
            work.pixel.load(columns, photons[lane]);
            let placement;
            let (map, evaluations) = if let Some(centred) = &centred {
                let centre =
                    Centre::of_lane(&work.node, &centred.detected, &centred.placement.centre, lane);
                work.pixel.recentre(&work.node, lane, centre);
                placement = centred.placement.broadcast(lane);
                (Map::Fractions(&placement), centred.steps[lane] as u64)
            } else {
                for (counts, &count) in counts.iter_mut().zip(columns) {
                    *counts = splat(simd, count);
                }
                let evaluations =
                    mesh::search(simd, ranges, &mut work.node, &mut work.pixel, &counts, &mut mesh);
                (Map::Lifetimes(&mesh), evaluations)
            };
            fits.pixels[position].centre = work.pixel.parameters;
            fits.pixels[position].evaluations = evaluations;
            if let Method::Mcmc { seed } = solver.plan.problem.method {
                let stream = mcmc::stream(batch.counts, members[lane], model.instrument.time.bins);
                mcmc::sample(
                    simd,
                    &solver.plan,
                    &mut work.node,
                    &work.pixel,
                    [seed, stream],
                    fits,
                    position,
                );
            } else {
                integrate(simd, &mut work, &map, fits, position);
            }
        }
    }
}

/// Evaluates and reduces the grid, and finer ones for as long as the plan asks.
#[inline(always)]
fn integrate<S: Simd>(
    simd: S,
    work: &mut Workspace<'_, S>,
    map: &Map<'_, S>,
    fits: &mut Fits,
    position: usize,
) {
    let Workspace { solver, node, pixel, points, first_level } = work;
    let plan = &solver.plan;
    let (fit, marginals, joints) = fits.pixel_mut(position);
    let mut next = Some(*first_level);
    while let Some(level) = next {
        let mut sums = Reduction::new();
        joints.fill(0.0);
        if let Method::Uniform(grid) = &plan.problem.method {
            let total = grid.points();
            let chunks = (0..total)
                .step_by(CHUNK_POINTS)
                .map(|first| first..total.min(first + CHUNK_POINTS));
            for chunk in chunks.clone() {
                evaluate::uniform(simd, node, pixel, grid, chunk, points);
                reduce::add_moments(simd, plan, &mut sums, points);
            }
            reduce::frame(plan, &sums, fit);
            fit.evaluations += total as u64;
            for chunk in chunks {
                if total > CHUNK_POINTS {
                    fit.evaluations += chunk.len() as u64;
                    evaluate::uniform(simd, node, pixel, grid, chunk, points);
                    sums.exponentiate(simd, points);
                }
                reduce::add_histograms(simd, plan, &mut sums, fit, points, joints);
            }
        } else {
            let lattice = solver.lattices[level as usize]
                .get_or_init(|| evaluate::lay_out(&plan.problem.model.prior, level));
            evaluate::adaptive(simd, &solver.ranges, node, pixel, map, lattice, points);
            reduce::add_moments(simd, plan, &mut sums, points);
            reduce::frame(plan, &sums, fit);
            reduce::add_histograms(simd, plan, &mut sums, fit, points, joints);
            let expansions = usize::from(matches!(map, Map::Lifetimes(_)));
            fit.evaluations += (lattice.len() * LANES * (POINTS_PER_NODE + expansions)) as u64;
        }
        reduce::finish(simd, plan, &sums, fit, marginals);
        plan.complete(fit, marginals);
        next = plan.next_level(level, fit);
    }
}
