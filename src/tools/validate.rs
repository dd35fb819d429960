//! Holds the fast backends against the reference.

use std::time::Instant;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use super::extensions::{EXTENSIONS, Extension};
use super::simulate::{Simulation, SimulationFlags};
use crate::Progress;
use crate::backend::reference::Reference;
use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};
use crate::fit::job::Job;
use crate::fit::memory::fit_all;
use crate::io::selection::is_inside;
use crate::io::source::Source;
use crate::io::values::{concat, to_f64};
use crate::model::{Instrument, Model, Prior, Span};
use crate::posterior::marginals::Frame;
use crate::posterior::{Backend, Detail, Method, PixelFit, Problem};

/// The accuracy contract, in standard deviations of the reference: mean, sd, and the interval's ends.
pub(crate) const TOLERANCE: Differences =
    Differences { mean: 0.1, sd: 0.1, lower: 0.25, upper: 0.25 };

/// The throughput is measured on this many histograms, or on as many as take this long.
const TIMED_HISTOGRAMS: usize = 1 << 14;
const TIMED_SECONDS: f64 = 0.25;

/// Some histograms, none empty, and how to fit them.
pub(crate) struct Case {
    pub name: String,
    pub problem: Problem,
    pub counts: Counts,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Differences {
    pub mean: f32,
    pub sd: f32,
    pub lower: f32,
    pub upper: f32,
}

#[derive(Debug, Serialize)]
pub(crate) struct QuantityVerdict {
    pub quantity: &'static str,
    #[serde(flatten)]
    pub worst: Differences,
    pub passed: bool,
}

/// One backend on one case.
#[derive(Debug, Serialize)]
pub(crate) struct Verdict {
    pub case: String,
    pub backend: &'static str,
    pub adapter: String,
    pub pixels: usize,
    /// Those that the backend flags are not held to the tolerance, but there must be few.
    pub unresolved: usize,
    pub pixels_per_second: f64,
    pub quantities: Vec<QuantityVerdict>,
    pub passed: bool,
}

impl Case {
    fn simulated(name: &str, prior: Option<Prior>, truths: &[&str], uneven: bool) -> Result<Self> {
        // Few bins keep the reference quick; the long record has excluded and uneven bins.
        let bins = if uneven { "600" } else { "96" };
        let mut instrument = None;
        let mut pieces = Vec::new();
        for (seed, truth) in truths.iter().enumerate() {
            let common = [
                "--pattern",
                "gradient",
                "--bins",
                bins,
                "--irf-fwhm",
                "0.3",
                "--seed",
                &seed.to_string(),
            ];
            let simulation = Simulation::new(&SimulationFlags::parse(
                common.into_iter().chain(truth.split(' ')),
            )?)?;
            pieces.push(Ok(simulation.counts(0..simulation.layout.pixels())));
            instrument = Some(simulation.instrument);
        }
        let (Some(mut instrument), Some(prior)) = (instrument, prior) else {
            unreachable!("the suite is well formed")
        };
        if uneven {
            let width = |bin: usize| {
                if (60..90).contains(&bin) { 0.0 } else { 1.0 + 0.002 * (bin as f64).sin() }
            };
            instrument = Instrument::new(
                instrument.time,
                instrument.irf,
                20..580,
                &Vec::from_iter((0..600).map(width)),
            );
        }
        Ok(Self {
            name: name.into(),
            problem: Problem::image(Model { instrument, prior }),
            counts: concat(pieces)?,
        })
    }

    /// Every model, from a few photons to millions, with truths inside the prior and on its edges.
    pub(crate) fn suite() -> Result<Vec<Self>> {
        let fixed = Prior::two(Span::fixed(0.6), Span::fixed(2.8), Span::UNIT);
        let fractions = [
            "--shape 4 --photons 20 --f-short 0:0.9",
            "--shape 4 --photons 300 --f-short 0:1 --f-background 0",
            "--shape 4 --photons 10000 --f-short 0:0.7 --f-background 0.3",
            "--shape 2 --photons 5000000 --f-short 0:0.5",
        ];
        let one = [
            "--shape 3 --photons 20 --tau 0.5:6",
            "--shape 3 --photons 2000 --tau 0.5:6",
            "--shape 2 --photons 5000000 --tau 1:4",
        ];
        let free = [
            "--shape 2 --photons 100",
            "--shape 2 --photons 5000 --f-short 0:0.5",
            "--shape 1 --photons 1000000",
        ];
        let mut cases = vec![
            Self::simulated("fixed lifetimes", fixed, &fractions, false)?,
            Self::simulated("excluded bins", fixed, &fractions[1..], true)?,
            Self::simulated(
                "one lifetime",
                Some(Prior::one(Span::new(0.2, 8.0), Span::UNIT)),
                &one,
                false,
            )?,
            Self::simulated(
                "free lifetimes",
                Prior::two(Span::new(0.1, 1.5), Span::new(1.5, 5.0), Span::UNIT),
                &free,
                false,
            )?,
        ];
        for extension in &EXTENSIONS {
            cases.push(Self::extended(extension)?);
        }
        Ok(cases)
    }

    /// Pile-up ties a model to one number of pulses, so each case has a single brightness.
    fn extended(extension: &Extension) -> Result<Self> {
        let (simulation, model) =
            extension.simulate("--shape 3 --photons 3000 --bins 64 --irf-fwhm 0.4")?;
        let counts = simulation.counts(0..simulation.layout.pixels());
        Ok(Self { name: extension.name.into(), problem: Problem::image(model), counts })
    }

    /// A seeded sample of the pixels that a job would fit, or by default as many as the reference can soon do.
    pub(crate) fn sampled(job: &mut Job, count: Option<usize>) -> Result<Self> {
        let (flags, model) = (job.calibration.resolved.clone(), &job.problem.model);
        let (instrument, mask) = (model.instrument.clone(), job.input.mask.clone());
        let count = count.unwrap_or(
            [32, 32, 32, 16, 4, 2]
                [model.prior.dimensions().max(2 + model.prior.free_lifetimes().len()).min(5)],
        );
        let mut rng = ChaCha8Rng::seed_from_u64(flags.seed.unwrap_or(0));
        let (mut sample, mut seen) = (Vec::new(), 0);
        job.with_pixels(|source: &mut dyn Source| {
            for batch in source.layout().batches() {
                let counts = source.read(batch.clone())?;
                for (index, pixel) in batch.enumerate() {
                    let bins = index * instrument.time.bins..(index + 1) * instrument.time.bins;
                    let photons =
                        with_counts!(&counts, values => instrument.photons(&values[bins.clone()]));
                    if photons > 0.0
                        && photons >= flags.min_photons.unwrap_or(0.0)
                        && is_inside(mask.as_ref(), pixel)
                    {
                        seen += 1;
                        match rand::RngExt::random_range(&mut rng, 0..seen) {
                            _ if sample.len() < count => sample.push(Ok(counts.slice(bins))),
                            place if place < count => sample[place] = Ok(counts.slice(bins)),
                            _ => {}
                        }
                    }
                }
            }
            Ok(())
        })?;
        if sample.is_empty() {
            return Err(Error::file(
                &job.input.name,
                "no pixel has photons to fit, so there is nothing to compare",
            ));
        }
        // The contract is the same whatever is stored, and the reference keeps no more than it needs.
        let problem = Problem { detail: Detail::Summaries, ..job.problem.clone() };
        Ok(Self { name: job.input.name.display().to_string(), problem, counts: concat(sample)? })
    }

    pub(crate) fn pixels(&self) -> usize {
        self.counts.len() / self.problem.model.instrument.time.bins
    }

    pub(crate) fn reference(
        &self,
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<Vec<PixelFit>> {
        fit_all(&*Reference.prepare(&self.problem)?, &self.problem, &self.counts, threads, progress)
    }

    pub(crate) fn judge(
        &self,
        backend: &dyn Backend,
        reference: &[PixelFit],
        threads: usize,
        progress: Progress<'_>,
    ) -> Result<Verdict> {
        let solver = backend.prepare(&self.problem)?;
        let fits = fit_all(&*solver, &self.problem, &self.counts, threads, progress)?;
        let (mut copies, values) = (1, to_f64(&self.counts));
        let pixels_per_second = loop {
            let counts = crate::io::values::narrow(&values.repeat(copies), |count| count);
            let started = Instant::now();
            let pixels = fit_all(&*solver, &self.problem, &counts, threads, progress)?.len();
            let seconds = started.elapsed().as_secs_f64();
            if seconds > TIMED_SECONDS / 4.0
                || 4 * pixels > TIMED_HISTOGRAMS
                || counts.len() > 1 << 23
            {
                break pixels as f64 / seconds;
            }
            copies *= 4;
        };

        // A uniform grid is the same on both sides, however coarse.
        let excused = |fit: &PixelFit| {
            !fit.is_resolved() && !matches!(self.problem.method, Method::Uniform(_))
        };
        let mut quantities = Vec::new();
        for quantity in self.problem.model.prior.quantities() {
            let mut worst = [0.0f32; 5];
            for (fit, exact) in fits.iter().zip(reference).filter(|(fit, _)| !excused(fit)) {
                let (got, exact) = (fit.of(quantity), exact.of(quantity));
                for ((worst, got), want) in worst.iter_mut().zip(got.values()).zip(exact.values()) {
                    let difference = (got - want).abs()
                        / exact.sd.max(Frame::new(&self.problem, quantity, exact).bin_width);
                    *worst = worst.max(if difference.is_finite() { difference } else { f32::MAX });
                }
            }
            let [mean, _, sd, lower, upper] = worst;
            let passed = mean <= TOLERANCE.mean
                && sd <= TOLERANCE.sd
                && lower <= TOLERANCE.lower
                && upper <= TOLERANCE.upper;
            quantities.push(QuantityVerdict {
                quantity: quantity.name(),
                worst: Differences { mean, sd, lower, upper },
                passed,
            });
        }
        let unresolved = fits.iter().filter(|fit| excused(fit)).count();
        Ok(Verdict {
            case: self.name.clone(),
            backend: backend.name(),
            adapter: backend.device(),
            pixels: fits.len(),
            passed: quantities.iter().all(|quantity| quantity.passed)
                && 10 * unresolved <= fits.len(),
            unresolved,
            pixels_per_second,
            quantities,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::backend::cpu::Cpu;
    use crate::posterior::groups::Groups;
    use crate::posterior::{Batch, Fits, Solver, Summary, Tiling};

    /// The CPU backend with one fault in `f_short`.
    #[derive(Clone)]
    struct Faulty(fn(&mut Summary), Option<Arc<dyn Solver>>);

    impl Backend for Faulty {
        fn name(&self) -> &'static str {
            "faulty"
        }

        fn device(&self) -> String {
            String::new()
        }

        fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
            Ok(Arc::new(Self(self.0, Some(Cpu::new().prepare(problem)?))))
        }
    }

    impl Solver for Faulty {
        fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
            let mut fits = self.1.as_ref().unwrap().fit(batch)?;
            fits.summaries.iter_mut().step_by(fits.quantities.len()).for_each(self.0);
            Ok(fits)
        }

        fn groups(&self) -> &Groups {
            self.1.as_ref().unwrap().groups()
        }

        fn tiling(&self) -> Tiling {
            Tiling::Apart(64)
        }
    }

    #[test]
    fn a_wrong_backend_fails() {
        let (case, progress) = (Case::suite().unwrap().remove(0), &|_, _| Ok(()));
        let reference = case.reference(2, progress).unwrap();
        let passes =
            |fault| case.judge(&Faulty(fault, None), &reference, 2, progress).unwrap().passed;
        assert!(passes(|_| ()));
        assert!(!passes(|summary| summary.mean += 0.15 * summary.sd));
        assert!(!passes(|summary| summary.sd *= 0.85));
        assert!(!passes(|summary| summary.upper += 0.4 * summary.sd));
        assert!(!passes(|summary| summary.lower = f32::NAN));
        assert!(!passes(|summary| summary.error = 2.0));
    }
}
