//! The GPU backend: the host uploads tables and histograms, and the shaders do the rest.

mod adapter;
mod device;
mod group;
mod params;
mod tables;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

pub(crate) use adapter::{Adapter, adapters, choose, hardware};
pub(crate) use device::Counters;

use self::device::Device;
use self::group::{Group, Workspace, capacity, search_points};
use self::tables::{MAX_BINS, TierTables};
use crate::error::{Error, Result};
use crate::posterior::{Backend, Batch, Class, Fits, Method, Plan, Problem, Solver};

/// Tiles on the device at once: one is uploaded or read back while the other is computed.
const IN_FLIGHT: usize = 2;

/// Dispatches are sized to take this long, far from the two seconds after which Windows resets a driver.
const DISPATCH_SECONDS: f64 = 0.1;

/// Columns evaluated in a dispatch: at first, and at most.
const FIRST_BUDGET: usize = 1 << 24;
const MAX_BUDGET: usize = 1 << 31;

struct Shared {
    device: Device,
    workspaces: [Mutex<Workspace>; IN_FLIGHT],
    turn: AtomicUsize,
    budget: AtomicUsize,
}

#[derive(Clone)]
pub(crate) struct Gpu {
    shared: Arc<Shared>,
    name: String,
    software: bool,
}

impl Gpu {
    pub(crate) fn open(adapter: &Adapter) -> Result<Self> {
        Self::open_with(adapter, false)
    }

    /// With `timed`, every kernel is timed, and the host waits for each submission.
    pub(crate) fn open_with(adapter: &Adapter, timed: bool) -> Result<Self> {
        let device = Device::open(adapter, timed)?;
        let workspaces = std::array::from_fn(|_| Mutex::new(Workspace::new(&device)));
        device.check()?;
        let shared = Shared {
            device,
            workspaces,
            turn: AtomicUsize::new(0),
            budget: AtomicUsize::new(FIRST_BUDGET),
        };
        Ok(Self {
            shared: Arc::new(shared),
            name: adapter.to_string(),
            software: adapter.is_software(),
        })
    }

    /// What has been done since the last call.
    pub(crate) fn take_counters(&self) -> Counters {
        std::mem::take(&mut self.shared.device.counters())
    }

    /// Loses the device, as a driver's reset does.
    #[cfg(test)]
    pub(crate) fn lose(&self) {
        self.shared.device.device.destroy();
    }
}

impl Backend for Gpu {
    fn name(&self) -> &'static str {
        "gpu"
    }

    fn device(&self) -> String {
        self.name.clone()
    }

    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        if problem.model.instrument.window.len() > MAX_BINS {
            return Err(Error::Gpu(format!(
                "the GPU takes windows of up to {MAX_BINS} bins; use --rebin-time or --backend cpu"
            )));
        }
        Ok(Arc::new(GpuSolver {
            gpu: self.clone(),
            plan: Plan::new(problem),
            tiers: [const { OnceLock::new() }; _],
        }))
    }
}

struct GpuSolver {
    gpu: Gpu,
    plan: Plan,
    tiers: [OnceLock<std::result::Result<TierTables, String>>; Class::COUNT],
}

impl Solver for GpuSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let (shared, plan) = (&*self.gpu.shared, &self.plan);
        let mut fits = Fits::zeroed(&plan.problem, batch.members.len());
        let workspace = &shared.workspaces[shared.turn.fetch_add(1, Ordering::Relaxed) % IN_FLIGHT];
        let mut workspace = workspace.lock().unwrap_or_else(PoisonError::into_inner);
        for (class, positions) in plan.classes(&batch) {
            let upload = || {
                TierTables::new(&shared.device, plan, plan.tier(class))
                    .map_err(|error| error.to_string())
            };
            let tables = self.tiers[class.index()]
                .get_or_init(upload)
                .as_ref()
                .map_err(|reason| Error::Gpu(reason.clone()))?;
            let mut rest = positions.as_slice();
            while !rest.is_empty() {
                let (budget, params, started) =
                    (shared.budget.load(Ordering::Relaxed), tables.params, Instant::now());
                let affordable = budget / (4 * params.quads as usize * search_points(plan));
                let positions;
                (positions, rest) =
                    rest.split_at(affordable.min(capacity(plan, &params)).clamp(1, rest.len()));
                let mut group = Group {
                    device: &shared.device,
                    plan,
                    tables,
                    workspace: &mut workspace,
                    params,
                    budget,
                    work: 0,
                };
                group.fit(&batch, positions, plan.first_level(class), &mut fits)?;
                // Too little work measures the latency, not the rate. One slow reading, such as of a
                // shader's compilation, can only halve the budget.
                if group.work >= budget / 2 {
                    let measured =
                        group.work as f64 * DISPATCH_SECONDS / started.elapsed().as_secs_f64();
                    let next = (measured as usize).clamp(budget / 2, budget.saturating_mul(8));
                    shared
                        .budget
                        .store(next.clamp(FIRST_BUDGET / 4, MAX_BUDGET), Ordering::Relaxed);
                }
            }
        }
        plan.doubt_strays(&batch, &mut fits);
        Ok(fits)
    }

    fn tile_pixels(&self) -> usize {
        let points = match &self.plan.problem.method {
            Method::Uniform(grid) => grid.points(),
            _ => 1 << self.plan.first_level(Class::default()),
        };
        ((1 << if self.gpu.software { 20 } else { 23 }) / points).max(1)
    }
}
