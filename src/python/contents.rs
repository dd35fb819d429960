//! What goes back to Python: a result, or histograms.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use tempfile::TempDir;

use super::arrays::Block;
use super::call::with_keywords;
use crate::Progress;
use crate::calibration::input::{Arrays, Recording};
use crate::counts::with_counts;
use crate::error::{Error, Result};
use crate::fit::engine::Engine;
use crate::fit::job::Job;
use crate::io::detectors;
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::io::result::with_values;
use crate::io::source::Source;
use crate::io::units::PixelSize;
use crate::io::values::concat;
use crate::notes::Notes;
use crate::posterior::Flag;
use crate::settings::{DataFlags, Flags, HardwareFlags, MethodChoice};

#[derive(IntoPyObject)]
pub(super) struct Variable {
    path: String,
    axes: Vec<String>,
    values: Block,
    description: String,
    unit: String,
}

/// A pixel size as attributes. It is empty if none is known.
type Sides = BTreeMap<&'static str, f64>;

fn sides(size: Option<PixelSize>) -> Sides {
    size.into_iter().flat_map(PixelSize::named).collect()
}

/// A whole result.
#[derive(IntoPyObject)]
pub(super) struct Contents {
    format_version: u32,
    attributes: BTreeMap<String, String>,
    pixel_size: Sides,
    variables: Vec<Variable>,
    flags: Vec<(&'static str, u8)>,
    warnings: Vec<String>,
}

impl Contents {
    pub(super) fn of(result: &ResultFile, progress: Progress<'_>) -> Result<Self> {
        let mut variables = Vec::new();
        for entry in result.entries.iter().cloned() {
            // This only asks whether to go on: it is the pixels that count as progress.
            progress(0, 0)?;
            variables.push(Variable {
                values: with_values!(result.read(&entry.path)?, values => Block::new(values, entry.shape)),
                path: entry.path,
                axes: entry.axes,
                description: entry.description,
                unit: entry.unit,
            });
        }
        let warnings: Vec<String> =
            serde_json::from_value(result.json("warnings")).unwrap_or_default();
        Ok(Self {
            format_version: result.format_version,
            attributes: result.attributes.clone(),
            pixel_size: sides(result.pixel_size()),
            variables,
            flags: Flag::ALL.map(|flag| (flag.name(), flag as u8)).into(),
            warnings: warnings.iter().map(|warning| with_keywords(warning)).collect(),
        })
    }
}

pub(super) fn scratch() -> Result<TempDir> {
    tempfile::Builder::new().prefix("flimgrid-").tempdir().map_err(|error| {
        let message = format!("cannot be written: {}; set TMPDIR to another folder", error.kind());
        Error::file(&std::env::temp_dir(), message)
    })
}

/// The last call's engine if it suits, so that a loop over files or chunks keeps its device and tables.
fn engine(flags: &Flags) -> Result<Arc<Engine>> {
    type Kept = (u32, (HardwareFlags, Option<MethodChoice>), Arc<Engine>);
    static KEPT: Mutex<Option<Kept>> = Mutex::new(None);

    let (process, choice) = (std::process::id(), (flags.hardware.clone(), flags.method));
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    let engine = match kept.take() {
        // A forked child may neither use nor close its parent's device.
        Some((owner, _, engine)) if owner != process => {
            std::mem::forget(engine);
            None
        }
        other => other.filter(|kept| kept.1 == choice).map(|kept| kept.2),
    };
    let engine = engine.map_or_else(|| Engine::new(flags).map(Arc::new), Ok)?;
    *kept = Some((process, choice, Arc::clone(&engine)));
    Ok(engine)
}

/// Runs the job into `saved`, or else into a temporary file, and reads that back. Python thereby
/// gets exactly what the command line writes.
pub(super) fn of_job(
    job: Job,
    saved: Option<PendingFile>,
    attributes: &[(&str, String)],
    progress: Progress<'_>,
) -> Result<Contents> {
    let folder;
    let output = match saved {
        Some(output) => output,
        None => {
            folder = scratch()?;
            PendingFile::create(&folder.path().join("result.h5"), false, &[])?
        }
    };
    let (path, engine) = (output.path().to_owned(), engine(&job.calibration.resolved)?);
    job.run(&engine, output, || Ok(attributes.to_vec()), progress)?;
    Contents::of(&ResultFile::open(&path)?, progress)
}

#[derive(IntoPyObject)]
pub(super) struct Histograms {
    counts: Block,
    axes: String,
    bin_width_ns: Option<f64>,
    period_ns: Option<f64>,
    /// If all pixels have the same.
    pulses: Option<f64>,
    start_ns: f64,
    /// Of a single channel: slicing or reordering several would leave it wrong.
    detectors: Option<String>,
    /// With its bin width and its start.
    irf: Option<(Block, Option<f64>, f64)>,
    dnl: Option<Block>,
    pixel_size: Sides,
    warnings: Vec<String>,
}

impl Histograms {
    pub(super) fn read(
        source: Box<dyn Source>,
        flags: &DataFlags,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let mut recording =
            Recording::new(source, flags, &Arrays::default(), &mut Notes::default())?;
        let layout = recording.layout().clone();
        let counts = concat(layout.batches().map(|batch| {
            progress(batch.start, layout.pixels())?;
            recording.source.read_unchecked(batch)
        }))?;
        let (shape, start_ns) =
            ([&layout.shape[..], &[layout.bins]].concat(), layout.start_ns.unwrap_or(0.0));
        Ok(Self {
            counts: with_counts!(counts, values => Block::new(values, shape)),
            detectors: detectors::to_attribute(&layout).filter(|_| !layout.axes.contains('C')),
            axes: layout.axes + "H",
            bin_width_ns: recording.bin_width_ns(),
            period_ns: recording.period_ns,
            pulses: layout.pulses.as_ref().and_then(|pulses| pulses.common()),
            start_ns,
            irf: recording.irf.map(|irf| {
                (Block::line(irf.values), irf.bin_width_ns, irf.start_ns.unwrap_or(start_ns))
            }),
            dnl: recording.dnl.map(|dnl| Block::line(dnl.values)),
            pixel_size: sides(recording.pixel_size),
            warnings: layout.warnings.iter().map(|warning| with_keywords(warning)).collect(),
        })
    }
}
