//! The CPU backend. Each stage has a shader of the same name.

mod abreast;
mod centre;
mod evaluate;
mod fractions;
mod group;
mod mcmc;
mod mesh;
mod node;
mod peak;
mod pixel;
mod points;
mod project;
mod reduce;
mod rows;
mod unit;

use std::sync::{Arc, OnceLock};

use fearless_simd::{Level, dispatch};

use self::evaluate::LatticeBlock;
use self::fractions::Ranges;
use crate::error::Result;
use crate::lanes::LANES;
use crate::posterior::lattice::{LEVELS, POINTS_PER_NODE};
use crate::posterior::{Backend, Batch, Class, Fits, Method, Plan, Problem, Solver};

/// So many counts stay in the cache from being read to being projected.
const TILE_VALUES: usize = 1 << 20;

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
            small_lattices: Default::default(),
        })
    }

    /// GFLOP/s of one thread: of bare multiply-adds, and of the likelihood for a problem's brighter pixels.
    pub(crate) fn rates(&self, problem: &Problem) -> [f64; 2] {
        let plan = Plan::new(problem);
        dispatch!(self.level, simd => peak::rates(simd, plan.tier(plan.class(1e4, || true))))
    }

    /// One for each instruction set that this processor can run.
    #[cfg(test)]
    pub(crate) fn every_level() -> Vec<Self> {
        crate::lanes::every_level().into_iter().map(|level| Self { level }).collect()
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
    /// The same, node by node.
    small_lattices: [OnceLock<Vec<[[f32; POINTS_PER_NODE]; 3]>>; group::LAST_ABREAST as usize + 1],
}

impl CpuSolver {
    fn lattice(&self, level: u32) -> &[LatticeBlock] {
        self.lattices[level as usize]
            .get_or_init(|| evaluate::lay_out(&self.plan.problem.model.prior, level))
    }

    fn small_lattice(&self, level: u32) -> &[[[f32; POINTS_PER_NODE]; 3]] {
        self.small_lattices[level as usize]
            .get_or_init(|| self.lattice(level).iter().flat_map(LatticeBlock::fractions).collect())
    }
}

impl Solver for CpuSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::zeroed(&self.plan.problem, batch.members.len());
        for (class, positions) in self.plan.classes(&batch) {
            dispatch!(self.level, simd => group::fit_class(simd, self, class, &batch, &positions, &mut fits));
        }
        self.plan.doubt_strays(&batch, &mut fits);
        Ok(fits)
    }

    fn tile_pixels(&self) -> usize {
        let problem = &self.plan.problem;
        match &problem.method {
            Method::Mcmc { .. } => 1,
            Method::Uniform(grid) => ((1 << 22) / grid.points()).clamp(1, 256),
            Method::Adaptive => ((1 << 18) >> self.plan.first_level(Class::default()))
                .min((TILE_VALUES / problem.model.instrument.time.bins).max(LANES))
                .min(problem.histograms.div_ceil(16))
                .max(1),
        }
    }
}
