//! Measures the backends on simulated histograms that are held in memory.

use std::time::Instant;

use serde::Serialize;

use super::extensions::EXTENSIONS;
use super::simulate::{Simulation, SimulationFlags};
use crate::Progress;
use crate::backend::gpu::{Counters, Gpu};
use crate::counts::Counts;
use crate::error::Result;
use crate::fit::memory::fit_all;
use crate::io::values::concat;
use crate::model::{Model, Prior, Span};
use crate::posterior::{Backend, Problem};

/// Distinct histograms. A longer run repeats them.
const DISTINCT: usize = 256;
const MOST_PIXELS: usize = 1 << 18;

pub(crate) struct Workload {
    pub lifetimes: &'static str,
    /// What the model has besides two lifetimes and a flat background.
    pub with: Option<&'static str>,
    pub photons: usize,
    pub problem: Problem,
    counts: Counts,
}

#[derive(Debug, Serialize)]
pub(crate) struct Measurement {
    pub backend: &'static str,
    pub lifetimes: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub with: Option<&'static str>,
    pub photons: usize,
    pub pixels: usize,
    pub pixels_per_second: f64,
    pub evaluations_per_pixel: f64,
    /// Of a second run of the same pixels, with the kernel timed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<Counters>,
    /// Of that run: the time that the host did not spend waiting for the device.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host_seconds: Option<f64>,
}

impl Workload {
    /// 256 bins at 80 MHz, with the lifetimes fixed and free; and with fixed ones, each extension of the model.
    pub(crate) fn all() -> Result<Vec<Self>> {
        let mut workloads = Vec::new();
        for (lifetimes, ranges) in
            [("fixed", None), ("free", Some((Span::new(0.1, 1.5), Span::new(1.5, 5.0))))]
        {
            for photons in [100, 1000, 10_000] {
                let args = format!("--pattern gradient --shape {DISTINCT} --photons {photons}");
                let simulation = Simulation::new(&SimulationFlags::parse(args.split(' '))?)?;
                let (short, long) =
                    ranges.unwrap_or((simulation.prior.short(), simulation.prior.long()));
                let prior = Prior::two(short, long, Span::UNIT).unwrap_or(simulation.prior);
                let counts = simulation.counts(0..DISTINCT);
                let problem = Problem::image(Model { instrument: simulation.instrument, prior });
                workloads.push(Self { lifetimes, with: None, photons, problem, counts });
            }
        }
        for extension in &EXTENSIONS {
            let (simulation, model) =
                extension.simulate(&format!("--shape {DISTINCT} --photons 1000"))?;
            let (problem, counts) = (Problem::image(model), simulation.counts(0..DISTINCT));
            workloads.push(Self {
                lifetimes: "fixed",
                with: Some(extension.name),
                photons: 1000,
                problem,
                counts,
            });
        }
        Ok(workloads)
    }

    fn repeated(&self, pixels: usize) -> Result<Counts> {
        concat((0..pixels / DISTINCT).map(|_| Ok(self.counts.clone())))
    }

    /// Doubles the pixels until a run takes `seconds`, after one that builds the cells.
    pub(crate) fn measure(
        &self,
        backend: &dyn Backend,
        threads: usize,
        seconds: f64,
        progress: Progress<'_>,
    ) -> Result<Measurement> {
        let solver = backend.prepare(&self.problem)?;
        let fits = fit_all(&*solver, &self.problem, &self.counts, threads, progress)?;
        let mut pixels = DISTINCT;
        loop {
            let (counts, started) = (self.repeated(pixels)?, Instant::now());
            fit_all(&*solver, &self.problem, &counts, threads, progress)?;
            let elapsed = started.elapsed().as_secs_f64();
            if elapsed >= seconds || pixels >= MOST_PIXELS {
                return Ok(Measurement {
                    backend: backend.name(),
                    lifetimes: self.lifetimes,
                    with: self.with,
                    photons: self.photons,
                    pixels,
                    pixels_per_second: pixels as f64 / elapsed,
                    evaluations_per_pixel: fits
                        .iter()
                        .map(|fit| fit.evaluations as f64)
                        .sum::<f64>()
                        / DISTINCT as f64,
                    gpu: None,
                    host_seconds: None,
                });
            }
            pixels *= 2;
        }
    }

    /// What a GPU that times its kernel does for this many pixels once their cells are built, and the host's own seconds.
    pub(crate) fn count(
        &self,
        gpu: &Gpu,
        pixels: usize,
        progress: Progress<'_>,
    ) -> Result<(Counters, f64)> {
        let (solver, counts) = (gpu.prepare(&self.problem)?, self.repeated(pixels)?);
        fit_all(&*solver, &self.problem, &counts, 1, progress)?;
        gpu.take_counters();
        let started = Instant::now();
        fit_all(&*solver, &self.problem, &counts, 1, progress)?;
        let counters = gpu.take_counters();
        let seconds = started.elapsed().as_secs_f64() - counters.seconds_waiting;
        Ok((counters, seconds))
    }
}
