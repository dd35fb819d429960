//! The steps of a fit over a Dask array: plan, survey each chunk, calibrate once, fit each chunk.
//! What travels between them is plain data, so the workers need no file and keep no state.

use std::collections::BTreeMap;
use std::path::Path;

use pyo3::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::arrays::{Array, Block};
use super::call::detached;
use super::contents::{self, Contents};
use super::request::{Origin, Request};
use crate::calibration::input::{Arrays, Input};
use crate::calibration::parts::Division;
use crate::calibration::pile_up::Light;
use crate::calibration::survey::Survey;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::fit::job::Job;
use crate::io::array::{Arrangement, ArraySource};
use crate::io::census::Census;
use crate::io::memory::InMemory;
use crate::io::pulses::Pulses;
use crate::io::selection::PixelMap;
use crate::io::source::{Channel, Curve, Layout};
use crate::io::{self, CurveChannel, CurveRole};
use crate::settings::values::{Period, Time};
use crate::settings::{Flags, PriorChoice};

/// What all chunks have in common.
#[derive(Deserialize, Serialize)]
struct Shared {
    flags: Map<String, Value>,
    /// Of a chunk, whose channel is selected and whose `H` comes last.
    axes: String,
    start_ns: Option<f64>,
    pulses: Option<f64>,
    /// With its bin width and its start.
    irf: Option<(Vec<f64>, Option<f64>, Option<f64>)>,
    dnl: Option<Vec<f64>>,
    background_decay: Option<Vec<f64>>,
    /// Of the whole array.
    shape: Vec<usize>,
    /// Empty before the survey.
    pooled: Vec<f64>,
}

/// `flags` without those that are dealt with before an array is cut into chunks.
fn for_chunks(flags: &Flags) -> Map<String, Value> {
    let done = [
        "axes",
        "channel",
        "dataset",
        "irf_channel",
        "dnl",
        "background_decay",
        "donor",
        "mask",
        "labels",
    ];
    let mut map = flags.to_map();
    map.retain(|name, value| {
        !done.contains(&name.as_str()) && (name != "irf" || value == "estimate")
    });
    // Dask runs as many chunks at a time as there are cores.
    map.entry("threads").or_insert(1.into());
    map
}

fn from_worker<T: serde::de::DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        Error::Data(format!(
            "the workers and the client need the same version of flimgrid: {error}"
        ))
    })
}

impl Shared {
    fn parse(text: &str) -> Result<Self> {
        from_worker(text)
    }

    fn open(&self, chunk: Chunk) -> Result<(Input, Flags)> {
        let name = format!("the chunk that starts at {:?}", chunk.corner);
        let letters: Vec<char> = self.axes.chars().chain(['H']).collect();
        let layout = Layout {
            start_ns: self.start_ns,
            pulses: self.pulses.and_then(Pulses::each),
            ..Layout::default()
        };
        let arrangement = Arrangement::in_stored_order(&letters);
        let source = ArraySource::new(Box::new(chunk.counts), arrangement, Channel::All, layout)?;
        let curve = |(values, bin_width_ns, start_ns)| Curve {
            values,
            bin_width_ns,
            start_ns,
            notes: Vec::new(),
        };
        let arrays = Arrays {
            irf: self.irf.clone().map(curve),
            dnl: self.dnl.clone().map(|values| curve((values, None, None))),
            background_decay: self
                .background_decay
                .clone()
                .map(|values| curve((values, None, None))),
            ..Arrays::default()
        };
        let (name, flags) = (Path::new(&name), Flags::from_map(&self.flags)?);
        let mut input = Input::new(name, io::checked(Box::new(source), name), &flags, arrays)?;
        let (layout, along) = (input.recording.layout(), flags.irf_moves_along());
        input.division = Division::of_chunk(layout, along, &chunk.corner, &self.shape);
        let part = |image: Option<Array>| -> Result<_> {
            let Some(mut image) = image else { return Ok(None) };
            Ok(Some(PixelMap::of_part(
                image.read_all()?.into_iter().map(|value| value as i64).collect(),
            )))
        };
        (input.mask, input.labels) = (part(chunk.mask)?, part(chunk.labels)?);
        Ok((input, flags))
    }
}

#[derive(FromPyObject)]
pub(super) struct Chunk {
    counts: Array,
    /// Both have the shape of the chunk's pixels.
    mask: Option<Array>,
    labels: Option<Array>,
    corner: Vec<usize>,
}

#[derive(IntoPyObject)]
pub(super) struct Plan {
    shared: String,
    /// For each axis of the array.
    letters: String,
    channel: Option<usize>,
    radius: usize,
    /// Whether a prior is learned, so that each chunk must be a whole plane.
    learns: bool,
    /// Both broadcast to the shape of the pixels.
    mask: Option<Block>,
    labels: Option<Block>,
}

/// Makes every check that needs no counts, and reads the files that the keywords name.
#[pyfunction]
pub(super) fn plan(py: Python<'_>, counts: Origin, request: Request) -> PyResult<Plan> {
    detached(py, |_| {
        let opened = request.open(counts)?;
        let (input, mut flags) = (&opened.input, opened.flags);
        let (recording, layout) = (&input.recording, input.recording.layout().clone());
        flags.data.bin_width = recording.stored_bin_width_ns.map(Time::Ns);
        flags.data.period = Some(Period(Time::Ns(input.time.period_ns)));
        // The recording's own has had its bins summed.
        let dnl = match &flags.data.dnl {
            Some(spec) => {
                Some(io::read_curve(spec, CurveRole::Dnl, CurveChannel::Follow(&layout))?.0)
            }
            None => opened.dnl,
        };
        let shared = Shared {
            flags: for_chunks(&flags),
            axes: layout.axes.clone(),
            start_ns: layout.start_ns,
            pulses: layout.pulses.as_ref().and_then(Pulses::common),
            irf: recording
                .stored_irf
                .clone()
                .map(|irf| (irf.values, irf.bin_width_ns, irf.start_ns)),
            dnl: dnl.map(|dnl| dnl.values),
            background_decay: input.background_decay.as_ref().map(|control| control.stored.clone()),
            shape: layout.shape.clone(),
            pooled: Vec::new(),
        };
        let block = |map: &PixelMap| {
            let (values, shape) = map.image(&layout);
            Block::new(values.to_vec(), shape)
        };
        let plan = Plan {
            shared: json!(shared).to_string(),
            letters: opened.letters,
            channel: flags.data.channel,
            radius: flags.bin.unwrap_or(0),
            learns: flags.prior.is_some_and(|prior| prior != PriorChoice::Uniform),
            mask: input.mask.as_ref().map(block),
            labels: input.labels.as_ref().map(block),
        };
        Job::check(opened.input, &flags).map(|()| plan)
    })
}

/// A chunk's pooled decay and labels, the decay and the pixels of each label, its census, the
/// light of the whole and of each label, and its parts as JSON.
type Sums<F, I> = (F, I, F, I, (f64, u64, bool), Vec<(f64, Vec<f64>)>, String);

#[pyfunction]
pub(super) fn survey_chunk(
    py: Python<'_>,
    chunk: Chunk,
    shared: &str,
) -> PyResult<Sums<Block, Block>> {
    detached(py, |progress| {
        let survey = Survey::of(&mut Shared::parse(shared)?.open(chunk)?.0, 1, None, progress)?;
        Ok((
            Block::line(survey.pooled),
            Block::line(survey.labels),
            Block::line(survey.regions),
            Block::line(survey.region_pixels),
            (survey.census.largest, survey.census.at_largest, survey.census.fractional),
            [survey.light]
                .into_iter()
                .chain(survey.region_light)
                .map(|light| (light.pairs, light.bins))
                .collect(),
            json!(survey.parts).to_string(),
        ))
    })
}

fn merge(surveys: Vec<Sums<Array, Array>>, bins: usize, pixels: usize) -> Result<Survey> {
    let add = |total: &mut [f64], part: &[f64]| {
        total.iter_mut().zip(part).for_each(|(total, part)| *total += part)
    };
    let mut survey = Survey { pooled: vec![0.0; bins], pixels, ..Survey::default() };
    let mut regions = BTreeMap::<i64, (Vec<f64>, i64, Light)>::new();
    for (mut pooled, mut labels, mut decays, mut sizes, census, lights, parts) in surveys {
        let mut lights = lights.into_iter().map(|(pairs, bins)| Light { pairs, bins });
        survey.light.add(&lights.next().unwrap_or_default());
        survey.parts.merge(&from_worker(&parts)?);
        let (largest, at_largest, fractional) = census;
        survey.census.add(Census { largest, at_largest, fractional });
        add(&mut survey.pooled, &pooled.read_all()?);
        let (decays, sizes) = (decays.read_all()?, sizes.read_all()?);
        for ((label, decay), size) in
            labels.read_all()?.into_iter().zip(decays.chunks(bins)).zip(sizes)
        {
            let region = regions
                .entry(label as i64)
                .or_insert_with(|| (vec![0.0; bins], 0, Light::default()));
            add(&mut region.0, decay);
            region.1 += size as i64;
            region.2.add(&lights.next().unwrap_or_default());
        }
    }
    for (label, (decay, size, light)) in regions {
        survey.region_light.push(light);
        survey.labels.push(label);
        survey.regions.extend(decay);
        survey.region_pixels.push(size);
    }
    Ok(survey)
}

/// Calibrates, and fits the regions. Gives a result whose maps have one empty pixel, as a pattern
/// for those of the chunks, and what the chunks need to be fitted alike.
#[pyfunction]
pub(super) fn calibrate(
    py: Python<'_>,
    counts: Origin,
    request: Request,
    shared: &str,
    surveys: Vec<Sums<Array, Array>>,
) -> PyResult<(Contents, String)> {
    detached(py, |progress| {
        let (opened, mut shared) = (request.open(counts)?, Shared::parse(shared)?);
        let mut layout = opened.input.recording.layout().clone();
        let survey = |_: &mut Input| merge(surveys, layout.bins, layout.pixels());
        let mut job = Job::prepare_with(opened.input, &opened.flags, survey)?;
        shared.flags = for_chunks(&job.calibration.resolved);
        shared.pooled.clone_from(&job.survey.pooled);
        layout.shape.fill(1);
        job.input.recording.source =
            Box::new(InMemory::new(Counts::U8(vec![0; layout.bins]), layout)?);
        Ok((contents::of_job(job, None, &opened.attributes, progress)?, json!(shared).to_string()))
    })
}

#[pyfunction]
pub(super) fn fit_chunk(py: Python<'_>, chunk: Chunk, shared: &str) -> PyResult<Contents> {
    detached(py, |progress| {
        let shared = Shared::parse(shared)?;
        let (input, flags) = shared.open(chunk)?;
        let pixels = shared.shape.iter().product();
        let survey = Survey { pooled: shared.pooled, pixels, ..Survey::default() };
        contents::of_job(Job::prepare_with(input, &flags, |_| Ok(survey))?, None, &[], progress)
    })
}
