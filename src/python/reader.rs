//! An input that stays open, for a viewer: its intensity, and the fit of any pixels together.

use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::prelude::*;

use super::arrays::{Array, Block};
use super::call::detached;
use super::contents::{self, Contents};
use super::request::parse_keywords;
use crate::calibration::input::{Arrays, Input};
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::fit::job::Job;
use crate::io;
use crate::io::memory::InMemory;
use crate::io::pulses::Pulses;
use crate::io::selection::PixelMap;
use crate::io::source::{Channel, Layout, Source};
use crate::io::values::to_f64;
use crate::parallel::lock;
use crate::settings::{DataFlags, Flags};

#[pyclass(frozen, module = "flimgrid._core")]
pub(super) struct Reader {
    path: PathBuf,
    layout: Layout,
    source: Mutex<Box<dyn Source>>,
}

fn totals<T: Copy + Into<f64>>(counts: &[T], bins: usize) -> Vec<f32> {
    let total = |histogram: &[T]| histogram.iter().map(|&count| count.into()).sum::<f64>() as f32;
    counts.chunks(bins).map(total).collect()
}

impl Reader {
    /// One histogram, the sum of these pixels, with all that the file says of them.
    ///
    /// Its pulses give it the mean of its pixels' count rates, weighted by their photons, which is how
    /// pile-up acts on a sum to first order.
    fn summed(&self, pixels: &[usize], pulses: Option<&Pulses>) -> Result<InMemory> {
        let (mut source, bins) = (lock(&self.source), self.layout.bins);
        let (mut sum, mut weighted_rates) = (vec![0.0; bins], 0.0);
        let runs = pixels.chunk_by(|a, b| a + 1 == *b);
        for run in runs.flat_map(|run| run.chunks(self.layout.batch_pixels())) {
            let counts = to_f64(&source.read(run[0]..run[0] + run.len())?);
            for (&pixel, histogram) in run.iter().zip(counts.chunks(bins)) {
                let photons: f64 = histogram.iter().sum();
                if let Some(pulses) = pulses.filter(|_| photons > 0.0) {
                    weighted_rates += photons * photons / pulses.at(pixel);
                }
                sum.iter_mut().zip(histogram).for_each(|(sum, count)| *sum += count);
            }
        }
        let pulses = pulses.map(|own| {
            Pulses::each(sum.iter().sum::<f64>().powi(2) / weighted_rates)
                .unwrap_or_else(|| own.clone())
        });
        let layout =
            Layout { axes: String::new(), shape: Vec::new(), pulses, ..self.layout.clone() };
        let mut summed = InMemory::new(Counts::F64(sum), layout)?;
        // A faulty curve does not matter if the settings name another; if they do not, the fit says that it lacks one.
        (summed.irf, summed.dnl) = (source.irf().ok().flatten(), source.dnl().ok().flatten());
        Ok(summed)
    }
}

#[pymethods]
impl Reader {
    #[new]
    fn new(py: Python<'_>, path: PathBuf, keywords: &str) -> PyResult<Self> {
        detached(py, |_| {
            let flags: DataFlags = parse_keywords(keywords)?;
            let source = io::open(&path, &flags.selection(Channel::Main))?;
            let mut layout = source.layout().clone();
            layout.pixel_size = flags.pixel_size.or(layout.pixel_size);
            Ok(Self { path, layout, source: Mutex::new(source) })
        })
    }

    /// Without `H`.
    #[getter]
    fn axes(&self) -> &str {
        &self.layout.axes
    }

    #[getter]
    fn shape(&self) -> Vec<usize> {
        self.layout.shape.clone()
    }

    /// Along X and Y.
    #[getter]
    fn pixel_size_um(&self) -> Option<(f64, f64)> {
        self.layout.pixel_size.map(|size| (size.x_um, size.y_um))
    }

    /// The photons of each pixel. The histograms are read a few at a time.
    fn intensity(&self, py: Python<'_>) -> PyResult<Block> {
        detached(py, |progress| {
            let (mut source, layout) = (lock(&self.source), &self.layout);
            let mut photons = Vec::with_capacity(layout.pixels());
            for batch in layout.batches() {
                progress(batch.start, layout.pixels())?;
                photons.extend(with_counts!(source.read_unchecked(batch)?, counts => totals(&counts, layout.bins)));
            }
            Ok(Block::new(photons, layout.shape.clone()))
        })
    }

    /// A mask or labels, which broadcast to the shape of the pixels.
    fn image(&self, py: Python<'_>, spec: &str) -> PyResult<Block> {
        detached(py, |_| {
            let map = PixelMap::new(io::read_labels(spec)?, &self.layout, "--mask")?;
            let (values, shape) = map.image(&self.layout);
            Ok(Block::new(values.to_vec(), shape))
        })
    }

    /// Fits the sum of some pixels, given by their flat indices in ascending order.
    fn fit(&self, py: Python<'_>, mut pixels: Array, keywords: &str) -> PyResult<Contents> {
        detached(py, |progress| {
            let mut flags = parse_keywords::<Flags>(keywords)?.for_input(&self.path)?;
            let given = flags.detector.pulses.take().and_then(Pulses::each);
            flags.pile_up |= given.is_some();
            let pulses = given.as_ref().or(self.layout.pulses.as_ref());
            let pixels = Vec::from_iter(pixels.read_all()?.into_iter().map(|pixel| pixel as usize));
            let input = Input::new(
                &self.path,
                Box::new(self.summed(&pixels, pulses)?),
                &flags,
                Arrays::default(),
            )?;
            contents::of_job(Job::prepare(input, &flags, progress)?, None, &[], progress)
        })
    }
}
