//! The backend that the flags choose, kept open from one input to the next.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use fearless_simd::Level;

use crate::backend::cpu::Cpu;
use crate::backend::gpu::{self, Gpu};
use crate::backend::reference::Reference;
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::posterior::attempts::first_level;
use crate::posterior::sum::{Goal, Kernel, Sum};
use crate::posterior::{Backend, Method, Problem, Solver};
use crate::settings::{BackendChoice, Flags, HardwareFlags};

/// How many prepared problems are kept: those of one input's pixels and regions, with and without `--evidence`.
const KEPT_SOLVERS: usize = 6;

/// A card takes some tenths of a second to open and to compile its shader. In that time one thread of the CPU
/// sums about this many pairs of a pixel and a point.
const PAIRS_TO_REPAY_A_CARD: usize = 1 << 29;

/// With fewer points than 2 to this power, a pixel is summed sooner than it is sent to a card and back.
const LEVEL_TO_REPAY_THE_BUS: usize = 10;

enum Choice {
    Given(Box<dyn Backend>),
    /// A GPU where it pays, with the CPU behind it. The card is opened when a job first wants it.
    Auto {
        card: OnceLock<Option<Arc<Resilient>>>,
        is_named: bool,
    },
}

pub(crate) struct Engine {
    choice: Choice,
    pub threads: usize,
    solvers: Mutex<Vec<(Problem, Arc<dyn Solver>)>>,
}

/// Opens an adapter, and says so if it is not a GPU.
fn open(adapter: &gpu::Adapter) -> Result<Gpu> {
    if adapter.is_software() {
        log::warn!(
            "{adapter}: a software adapter runs the shaders on the CPU, far slower than --backend cpu."
        );
    }
    Gpu::open(adapter)
}

/// The GPU that `validate` and `bench` try: any that there is, unless the flags rule it out or demand it.
pub(crate) fn open_any_gpu(hardware: &HardwareFlags) -> Result<Option<(Gpu, gpu::Adapter)>> {
    let adapter = match (hardware.backend.unwrap_or_default(), hardware.device.as_deref()) {
        (BackendChoice::Reference, _) => {
            return Err(Error::Usage("--backend takes auto, gpu or cpu here".into()));
        }
        (BackendChoice::Cpu, _) => return Ok(None),
        (BackendChoice::Auto, None) => gpu::adapters().into_iter().next(),
        (_, device) => Some(gpu::choose(device)?),
    };
    if adapter.is_none() {
        log::warn!("No GPU adapter was found, so only the CPU is tried.");
    }
    adapter.map(|adapter| Ok((open(&adapter)?, adapter))).transpose()
}

/// A GPU's kernel, and the CPU's for the sums that it fails on and all later ones.
struct Resilient {
    gpu: Gpu,
    fallen: AtomicBool,
}

impl Resilient {
    /// `None`, with a warning, if the GPU did not open.
    fn new(gpu: Result<Gpu>) -> Option<Arc<Self>> {
        let gpu = gpu.inspect_err(warn_of_failure).ok()?;
        Some(Arc::new(Self { gpu, fallen: AtomicBool::new(false) }))
    }

    fn has_fallen(&self) -> bool {
        self.fallen.load(Ordering::Relaxed)
    }
}

fn warn_of_failure(error: &Error) {
    log::warn!("The GPU failed, so the CPU takes over: {error}");
}

impl Kernel for Resilient {
    fn run(&self, goal: Goal, sums: &mut [Sum<'_>]) -> Result<()> {
        if !self.has_fallen() {
            let Err(error) = self.gpu.run(goal, sums) else { return Ok(()) };
            if !self.fallen.swap(true, Ordering::Relaxed) {
                warn_of_failure(&error);
            }
        }
        Cpu::new().run(goal, sums)
    }

    fn appetite(&self) -> usize {
        if self.has_fallen() { Cpu::new().appetite() } else { self.gpu.appetite() }
    }
}

impl Engine {
    pub(crate) fn new(flags: &Flags) -> Result<Self> {
        let (hardware, device) = (&flags.hardware, flags.hardware.device.as_deref());
        let choice = match hardware.backend.unwrap_or_default() {
            BackendChoice::Reference => Choice::Given(Box::new(Reference)),
            BackendChoice::Cpu => Choice::Given(Box::new(Cpu::new())),
            BackendChoice::Gpu => Choice::Given(Box::new(open(&gpu::choose(device)?)?)),
            BackendChoice::Auto if device.is_some() => Choice::Auto {
                card: Resilient::new(open(&gpu::choose(device)?)).into(),
                is_named: true,
            },
            BackendChoice::Auto => Choice::Auto { card: OnceLock::new(), is_named: false },
        };
        Ok(Self { choice, threads: hardware.thread_count(), solvers: Mutex::default() })
    }

    pub(crate) fn on_cpu(threads: usize) -> Self {
        Self { choice: Choice::Given(Box::new(Cpu::new())), threads, solvers: Mutex::default() }
    }

    /// Whether a job is sure to take less time on the CPU than on any card.
    fn is_light(&self, problem: &Problem) -> bool {
        let level = first_level(problem);
        level < LEVEL_TO_REPAY_THE_BUS
            || problem.histograms < (PAIRS_TO_REPAY_A_CARD >> level) * self.threads
    }

    /// The card that `auto` takes for a problem.
    fn card(&self, problem: &Problem) -> Option<&Arc<Resilient>> {
        let Choice::Auto { card, is_named } = &self.choice else { return None };
        if problem.method != Method::Adaptive || (self.is_light(problem) && !is_named) {
            return None;
        }
        card.get_or_init(|| Resilient::new(open(&gpu::hardware()?))).as_ref()
    }

    /// Says why, if a job's pixels do not go to a GPU although the flags would let them.
    pub(crate) fn explain(&self, problem: &Problem) {
        match &self.choice {
            Choice::Given(backend)
                if backend.name() == "gpu" && problem.method != Method::Adaptive =>
            {
                log::info!("--grid is summed on the CPU, whatever the backend.");
            }
            Choice::Auto { .. }
                if problem.method == Method::Adaptive && self.card(problem).is_none() =>
            {
                let reason = if self.is_light(problem) {
                    "This job is too light to repay a GPU"
                } else {
                    "No hardware GPU can be used"
                };
                log::info!("{reason}, so the CPU is used.");
            }
            _ => {}
        }
    }

    /// The backend and the device that a problem has run on, as a result records them.
    pub(crate) fn describe(&self, problem: &Problem) -> (String, String) {
        let of = |backend: &dyn Backend| (backend.name().to_owned(), backend.device());
        match (&self.choice, self.card(problem)) {
            (Choice::Given(backend), _)
                if backend.name() != "gpu" || problem.method == Method::Adaptive =>
            {
                of(&**backend)
            }
            (_, Some(card)) if card.has_fallen() => (
                "gpu, then cpu".into(),
                format!("{}, then {}", card.gpu.device(), Cpu::new().device()),
            ),
            (_, Some(card)) => of(&card.gpu),
            (_, None) => of(&Cpu::new()),
        }
    }

    pub(crate) fn solver(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        let mut solvers = lock(&self.solvers);
        if let Some((_, solver)) = solvers.iter().find(|(known, _)| known == problem) {
            return Ok(Arc::clone(solver));
        }
        let solver = match (&self.choice, self.card(problem)) {
            (Choice::Given(backend), _) => backend.prepare(problem)?,
            (_, Some(card)) => problem.solver(Level::new(), Arc::clone(card) as _),
            (_, None) => Cpu::new().prepare(problem)?,
        };
        // Each may hold many cells, which the next input of a batch can use only if it has the same instrument.
        solvers.retain(|(known, _)| known.model.instrument == problem.model.instrument);
        solvers.insert(0, (problem.clone(), Arc::clone(&solver)));
        solvers.truncate(KEPT_SOLVERS);
        Ok(solver)
    }
}
