//! One fit, from an input to a result file.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};

use super::analyser::{Analyser, Pixels};
use super::columns::MARGINAL_SCALES;
use super::engine::Engine;
use super::irfs::{self, Irfs};
use super::outcome::Outcome;
use super::pass::Pass;
use super::phasors::Phasors;
use super::planes::{self, Learning};
use super::pooled;
use super::totals::Totals;
use crate::Progress;
use crate::calibration::input::{Input, named_files};
use crate::calibration::survey::Survey;
use crate::calibration::{Calibration, Setup};
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::binning::{self, Binned};
use crate::io::memory::InMemory;
use crate::io::output::PendingFile;
use crate::io::result::Values;
use crate::io::result::destination::Destination;
use crate::io::result::write::{Field, ResultWriter};
use crate::io::source::{Layout, Source};
use crate::learned::LEAST_PIXELS;
use crate::posterior::{Detail, Method, Problem, UniformGrid};
use crate::settings::values::Grid;
use crate::settings::{Flags, MethodChoice};

/// The joint marginals of a histogram take up to 160 kB.
const MAX_JOINT_HISTOGRAMS: usize = 4096;

/// An input that has been read once and calibrated.
pub(crate) struct Job {
    pub input: Input,
    pub survey: Survey,
    pub calibration: Calibration,
    /// Of the pixels.
    pub problem: Problem,
    /// `None` for the uniform prior.
    learning: Option<Learning>,
    started: Instant,
}

/// Claims the output, which must be none of the files that the fit reads.
pub(crate) fn claim_output(
    path: &Path,
    force: bool,
    input: &Path,
    flags: &Flags,
) -> Result<PendingFile> {
    let files = named_files(flags);
    let inputs: Vec<&Path> = files.iter().map(AsRef::as_ref).chain([input]).collect();
    PendingFile::create(path, force, &inputs)
}

fn indices(length: usize) -> Values {
    Values::I64((0..length as i64).collect())
}

impl Job {
    pub(crate) fn prepare(input: Input, flags: &Flags, progress: Progress<'_>) -> Result<Self> {
        Self::prepare_with(input, flags, |input| {
            Survey::of(input, flags.hardware.thread_count(), None, progress)
        })
    }

    /// Makes every check that needs no counts.
    pub(crate) fn check(input: Input, flags: &Flags) -> Result<()> {
        match Self::prepare_with(input, flags, |_| Err(Error::Interrupted)) {
            Ok(_) | Err(Error::Interrupted) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// `survey` is called once the flags have passed every check that needs no counts.
    pub(crate) fn prepare_with(
        mut input: Input,
        flags: &Flags,
        survey: impl FnOnce(&mut Input) -> Result<Survey>,
    ) -> Result<Self> {
        let (started, name) = (Instant::now(), input.name.clone());
        let blame = |error: Error| error.about(&name);
        let mut notes = std::mem::take(&mut input.notes);
        let setup = Setup::new(&input, flags, &mut notes).map_err(blame)?;
        let layout = input.recording.layout();
        if flags.bin.is_some_and(|radius| radius > 0) {
            binning::plane(layout).map_err(blame)?;
        }
        let mut learning = Learning::new(flags.prior.unwrap_or_default(), layout).map_err(blame)?;
        if flags.joint && layout.pixels() > MAX_JOINT_HISTOGRAMS {
            return Err(Error::Usage(format!(
                "--joint is for inputs of up to {MAX_JOINT_HISTOGRAMS} histograms, and {} has {}; use --marginals",
                name.display(),
                layout.pixels()
            )));
        }
        let survey = survey(&mut input)?;
        let mut calibration = setup.calibrate(&input, flags, &survey, &mut notes).map_err(blame)?;
        planes::suggest(
            &input,
            flags,
            calibration.model.instrument.photons(&survey.pooled),
            &mut notes,
        );
        input.notes = notes;

        let method = match (&flags.grid, flags.method) {
            (_, Some(MethodChoice::Mcmc)) => {
                Method::Mcmc { seed: *calibration.resolved.seed.get_or_insert(0) }
            }
            (Some(Grid(sizes)), _) => {
                let grid = UniformGrid::new(&calibration.model.prior, sizes)?;
                calibration.resolved.grid = Some(Grid(grid.sizes.clone()));
                Method::Uniform(Arc::new(grid))
            }
            (None, _) => Method::Adaptive,
        };
        // A single histogram's corner plot costs little, so it is always there.
        let detail = if flags.joint || survey.pixels == 1 {
            Detail::Joint
        } else if flags.marginals {
            Detail::Marginals
        } else {
            Detail::Summaries
        };
        let problem = Problem {
            model: calibration.model.clone(),
            method,
            detail,
            interval: calibration.resolved.interval.unwrap_or(0.95),
            histograms: survey.pixels,
        };
        if let Some(learning) = &mut learning {
            learning.start_at(calibration.pooled.as_ref(), &problem.model.prior);
        }
        Ok(Self { input, survey, calibration, problem, learning, started })
    }

    /// Lends out the histograms as the pixels are fitted: binned, if `--bin` asks for it.
    pub(crate) fn with_pixels<T>(
        &mut self,
        read: impl FnOnce(&mut dyn Source) -> Result<T>,
    ) -> Result<T> {
        let source = self.input.recording.source.as_mut();
        match self.calibration.resolved.bin {
            Some(radius @ 1..) => read(&mut Binned::new(source, self.input.mask.as_ref(), radius)?),
            _ => read(source),
        }
    }

    fn fit_regions(
        &mut self,
        engine: &Engine,
        phasors: Option<&Phasors>,
        writer: &mut ResultWriter,
        progress: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        let (survey, scales) = (&mut self.survey, vec!["regions/label".to_owned()]);
        let count = survey.labels.len();
        writer.scale(
            Field::new("regions/label", "value in the image of labels", "1"),
            &Values::I64(survey.labels.clone()),
        )?;
        let pixels = Field::new("pixels", "pixels in the region", "1");
        writer.whole(
            "regions/",
            &scales,
            &[pixels],
            vec![Values::I64(survey.region_pixels.clone())],
        )?;
        let layout = Layout {
            axes: "X".into(),
            shape: vec![count],
            bins: self.input.time.bins,
            ..Layout::default()
        };
        let exposure = self.input.timing.of_regions(survey);
        let mut source = InMemory::new(Counts::F64(std::mem::take(&mut survey.regions)), layout)?;
        let problem = Problem { histograms: count, ..self.problem.clone() };
        let (calibration, labels) = (&self.calibration, &survey.labels);
        let mut analyser = Analyser::new(engine, problem, calibration.resolved.evidence)?
            .with_irfs(Irfs::of_regions(calibration, labels))
            .with_totals(Totals::new(calibration, labels));
        analyser.exposure = exposure;
        let pass = Pass {
            group: "regions/",
            scales,
            source: &mut source,
            pixels: Pixels::default(),
            learning: None,
            histogram_bytes: size_of::<f64>() * self.input.time.bins,
            phasors,
        };
        let tally = pass.run(&analyser, engine.threads, writer, |_| Ok(()), progress)?;
        if tally.flagged[1] > 0 {
            self.input
                .notes
                .warn(format!("{} of {count} regions are unresolved.", tally.flagged[1]));
        }
        Ok(())
    }

    /// Fits every pixel and region. `attributes` is asked last, for those to add to the result's own.
    pub(crate) fn run<'a>(
        mut self,
        engine: &Engine,
        output: impl Into<Destination>,
        attributes: impl FnOnce() -> Result<Vec<(&'a str, String)>>,
        progress: Progress<'_>,
    ) -> Result<Outcome> {
        let output = output.into();
        let (layout, path) = (self.input.recording.layout().clone(), output.path().to_owned());
        let flags = self.calibration.resolved.clone();
        let (pixels, regions) = (layout.pixels(), self.survey.labels.len());
        let mut writer = ResultWriter::create(output)?;
        writer.pixel_size(self.input.recording.pixel_size)?;
        let scales: Vec<String> = layout.axes.chars().map(String::from).collect();
        let (calibration, decay) = (self.calibration.clone(), self.survey.pooled.clone());
        engine.explain(&self.problem);
        let mut analyser = Analyser::new(engine, self.problem.clone(), flags.evidence)?
            .with_irfs(Irfs::of_pixels(&calibration));
        analyser.exposure =
            self.input.exposure(flags.bin.unwrap_or(0), &|| progress(0, pixels + regions))?;
        let instrument = &self.problem.model.instrument;
        let phasors = flags.phasor.then(|| Phasors::new(instrument, &mut self.input.notes));
        let phasors = phasors.as_ref();
        let preface = |writer: &mut ResultWriter| {
            for (axis, &length) in scales.iter().zip(&layout.shape) {
                let field = Field::new(axis, format!("index along {axis}"), "1");
                writer.scale(field, &indices(length))?;
            }
            for (name, length) in &MARGINAL_SCALES[..[0, 2, 3][analyser.problem.detail as usize]] {
                writer
                    .scale(Field::new(*name, "index along a marginal", "1"), &indices(*length))?;
            }
            pooled::write(writer, &calibration, &decay, analyser.problem.interval)?;
            phasors.map_or(Ok(()), |phasors| phasors.write_pooled(writer, &decay))
        };
        let (mask, min_photons) = (self.input.mask.clone(), flags.min_photons.unwrap_or(0.0));
        // Binned counts may need a wider type, and a survey that was made elsewhere does not know it.
        let count_bytes = match (self.survey.count_bytes, flags.bin) {
            (bytes @ 1.., None | Some(0)) => bytes,
            _ => size_of::<f64>(),
        };
        let histogram_bytes = count_bytes * layout.bins;
        let learning = self.learning.take();
        let tally = self.with_pixels(|source| {
            let (scales, pixels_fitted) =
                (scales.clone(), Pixels { mask: mask.as_ref(), min_photons, planes: None });
            let pass = Pass {
                group: "",
                scales,
                source,
                pixels: pixels_fitted,
                learning: learning.as_ref(),
                histogram_bytes,
                phasors,
            };
            pass.run(&analyser, engine.threads, &mut writer, preface, &|done| {
                progress(done, pixels + regions)
            })
        })?;
        if tally.unlearned > 0 {
            self.input.notes.warn(format!(
                "A prior is learned from {LEAST_PIXELS} pixels with photons or more. Planes with fewer keep the uniform one: here {}.",
                tally.unlearned
            ));
        }
        if let Some(movement) = &calibration.movement {
            irfs::write_shifts(&mut writer, &movement.map, &scales, pixels)?;
        }
        if regions > 0 {
            self.fit_regions(engine, phasors, &mut writer, &|done| {
                progress(pixels + done, pixels + regions)
            })?;
        }

        let (backend, notes) = (engine.describe(&self.problem), &self.input.notes);
        let instrument = &self.problem.model.instrument;
        let found = json!({
            "bin_width_ns": instrument.time.bin_width_ns,
            "period_ns": instrument.time.period_ns,
            "window_bins": [instrument.window.start, instrument.window.end],
            "irf_background": self.calibration.irf_floor,
            "chi_squared_per_bin": self.calibration.chi_squared_per_bin,
        });
        let mut own = vec![
            ("program", "flimgrid".to_owned()),
            ("program_version", env!("CARGO_PKG_VERSION").to_owned()),
            ("input", self.input.name.display().to_string()),
            ("backend", backend.0.clone()),
            ("adapter", backend.1.clone()),
            ("settings", Value::Object(flags.to_map()).to_string()),
            ("calibration", found.to_string()),
            ("diagnosis", json!(self.calibration.comparison).to_string()),
            ("notes", json!(notes.choices).to_string()),
            ("warnings", json!(notes.warnings).to_string()),
        ];
        own.extend(attributes()?);
        writer.finish(&own)?;
        log::debug!("{} evaluations of the likelihood", tally.evaluations);
        Ok(Outcome {
            output: path,
            tally,
            prior: self.problem.model.prior,
            interval: self.problem.interval,
            regions,
            backend,
            uniform_grid: flags.grid.is_some(),
            seconds: self.started.elapsed().as_secs_f64(),
            warnings: notes.warnings.clone(),
        })
    }
}
