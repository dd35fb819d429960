//! The backend that the flags choose, kept open from one input to the next.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::backend::cpu::Cpu;
use crate::backend::gpu::{self, Gpu};
use crate::backend::reference::Reference;
use crate::error::{Error, Result};
use crate::posterior::{Backend, Batch, Fits, Problem, Solver};
use crate::settings::{BackendChoice, Flags, HardwareFlags, MethodChoice};

/// How many prepared problems are kept: those of one input's pixels and regions, with and without `--evidence`.
const KEPT_SOLVERS: usize = 6;

pub(crate) struct Engine {
    backend: Box<dyn Backend>,
    /// Present if the CPU may take over from a GPU that fails; set once it has.
    fallen: Option<Arc<AtomicBool>>,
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

/// Says once that the GPU is given up.
fn give_up(fallen: &AtomicBool, reason: &str) {
    if !fallen.swap(true, Ordering::Relaxed) {
        log::warn!("The GPU failed, so the CPU takes over: {reason}");
    }
}

/// A GPU's solver, and the CPU's for the tiles that it fails on and all later ones.
struct Resilient {
    gpu: Arc<dyn Solver>,
    cpu: OnceLock<Arc<dyn Solver>>,
    problem: Problem,
    fallen: Arc<AtomicBool>,
}

impl Solver for Resilient {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        if !self.fallen.load(Ordering::Relaxed) {
            match self.gpu.fit(batch) {
                Err(Error::Gpu(reason)) => give_up(&self.fallen, &reason),
                outcome => return outcome,
            }
        }
        self.cpu.get_or_init(|| Cpu::new().solver(&self.problem)).fit(batch)
    }

    fn tile_pixels(&self) -> usize {
        self.gpu.tile_pixels()
    }
}

impl Engine {
    pub(crate) fn new(flags: &Flags) -> Result<Self> {
        let hardware = &flags.hardware;
        let (choice, device) = (hardware.backend.unwrap_or_default(), hardware.device.as_deref());
        let mut may_fall = false;
        let backend: Box<dyn Backend> = match choice {
            BackendChoice::Reference => Box::new(Reference),
            BackendChoice::Cpu => Box::new(Cpu::new()),
            _ if flags.method == Some(MethodChoice::Mcmc) => Box::new(Cpu::new()),
            BackendChoice::Gpu => Box::new(open(&gpu::choose(device)?)?),
            BackendChoice::Auto => {
                let adapter =
                    if device.is_some() { Some(gpu::choose(device)?) } else { gpu::hardware() };
                match adapter.as_ref().map(open) {
                    Some(Ok(gpu)) => {
                        may_fall = true;
                        Box::new(gpu)
                    }
                    Some(Err(error)) => {
                        log::warn!("The GPU failed, so the CPU takes over: {error}");
                        Box::new(Cpu::new())
                    }
                    None => {
                        log::info!("No hardware GPU was found, so the CPU is used.");
                        Box::new(Cpu::new())
                    }
                }
            }
        };
        Ok(Self::on(backend, may_fall, hardware.thread_count()))
    }

    pub(crate) fn on(backend: Box<dyn Backend>, may_fall: bool, threads: usize) -> Self {
        Self {
            // One tile is uploaded and read back while another is computed.
            threads: if backend.name() == "gpu" { threads.max(2) } else { threads },
            backend,
            fallen: may_fall.then(Arc::default),
            solvers: Mutex::default(),
        }
    }

    /// The backend's name and device, as a result records them.
    pub(crate) fn describe(&self) -> (String, String) {
        let (name, device) = (self.backend.name(), self.backend.device());
        match &self.fallen {
            Some(fallen) if fallen.load(Ordering::Relaxed) => {
                ("gpu, then cpu".into(), format!("{device}, then {}", Cpu::new().device()))
            }
            _ => (name.into(), device),
        }
    }

    pub(crate) fn solver(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        let mut solvers = self.solvers.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, solver)) = solvers.iter().find(|(known, _)| known == problem) {
            return Ok(Arc::clone(solver));
        }
        let solver: Arc<dyn Solver> = match (self.backend.prepare(problem), &self.fallen) {
            (Ok(gpu), Some(fallen)) => Arc::new(Resilient {
                gpu,
                cpu: OnceLock::new(),
                problem: problem.clone(),
                fallen: Arc::clone(fallen),
            }),
            (Err(Error::Gpu(reason)), Some(fallen)) => {
                give_up(fallen, &reason);
                Cpu::new().solver(problem)
            }
            (outcome, _) => outcome?,
        };
        solvers.insert(0, (problem.clone(), Arc::clone(&solver)));
        solvers.truncate(KEPT_SOLVERS);
        Ok(solver)
    }
}
