//! The CPU backend: the kernel in vectors.

mod peak;
mod sum;

use std::sync::Arc;

use fearless_simd::{Level, dispatch};

use crate::error::Result;
use crate::posterior::sum::{Goal, Kernel, Sum};
use crate::posterior::{Backend, Problem, Solver};

#[derive(Clone, Copy)]
pub(crate) struct Cpu {
    level: Level,
}

impl Cpu {
    /// With the widest vectors that this processor has.
    pub(crate) fn new() -> Self {
        Self { level: Level::new() }
    }

    /// GFLOP/s of one thread: of bare multiply-adds, and of the sum over points.
    pub(crate) fn rates(&self) -> [f64; 2] {
        dispatch!(self.level, simd => peak::rates(simd))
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
        Ok(problem.solver(self.level, Arc::new(*self)))
    }
}

impl Kernel for Cpu {
    fn run(&self, goal: Goal, sums: &mut [Sum<'_>]) -> Result<()> {
        sums.iter_mut().for_each(|sum| dispatch!(self.level, simd => sum::run(simd, goal, sum)));
        Ok(())
    }

    /// One cell at a time, while its table is still in the cache.
    fn appetite(&self) -> usize {
        0
    }
}
