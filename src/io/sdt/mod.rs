//! Becker & Hickl SDT.

mod header;
mod payload;

use std::ops::Range;

use flate2::Crc;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store};
use super::channels;
use super::input::{Input, corrupt};
use super::limits::{self, MAX_INFLATED_BYTES};
use super::source::{Channel, Layout};
use super::values::{Number, concat, total};
use header::{Block, Raster};
use payload::{Payload, Stream};

/// A router has at most 128 inputs; more curves than that are a sequence, not detectors.
const MAX_ROUTING_CHANNELS: u64 = 128;

/// How a block's curves divide into images.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Geometry {
    planes: usize,
    /// Height, width and bins.
    shape: [usize; 3],
}

/// The image or curve of one routing channel of one block.
#[derive(Clone)]
struct Plane {
    block: Block,
    payload: Payload,
    start: u64,
    shape: [usize; 3],
    photons: f64,
}

pub(crate) fn open(input: Input, channel: Channel) -> Result<ArraySource> {
    let mut layout = Layout { format: "Becker & Hickl SDT".to_owned(), ..Layout::default() };
    let planes = find_planes(&input, &mut layout.notes)?;
    let cards = planes.iter().map(|plane| plane.block.measurement.card.as_str());
    let planes = channels::identify(cards).into_iter().zip(planes).collect();
    let planes: Vec<Plane> =
        channels::holding_data_of(planes, |plane| plane.photons != 0.0, &mut layout);
    let mut channel = channel;
    if planes.iter().any(|plane| plane.shape != planes[0].shape)
        && !matches!(channel, Channel::Index(_))
    {
        let shapes: Vec<_> =
            planes.iter().take(16).map(|plane| format!("{:?}", plane.shape)).collect();
        layout.notes.push(format!(
            "The channels differ in shape ({}), so one is read at a time.",
            shapes.join(", ")
        ));
        channel = Channel::Main;
    }
    let photons: Vec<f64> = planes.iter().map(|plane| plane.photons).collect();
    let planes: Vec<Plane> = channels::pick(&photons, channel, &mut layout)?
        .iter()
        .map(|&at| planes[at].clone())
        .collect();
    channels::set_bin_widths(
        planes.iter().map(|plane| plane.block.measurement.bin_width_ns).collect(),
        &mut layout,
    );
    layout.period_ns = common_period(&planes);
    layout.period_note = Some(match layout.period_ns {
        Some(_) => {
            "The period is that of the sync rate which the card counted; --period overrides it."
        }
        None => "The file has no plausible sync rate, so the period is not known.",
    });
    let [height, width, bins] = planes[0].shape;
    let shape = [planes.len(), height, width, bins];
    let arrangement = Arrangement::in_stored_order(&['C', 'Y', 'X', 'H']).squeezed(&shape);
    let store = PlaneStore { input, planes, shape, cursor: None };
    ArraySource::new(Box::new(store), arrangement, Channel::All, layout)
}

/// Two cards on one laser count slightly different rates.
fn common_period(planes: &[Plane]) -> Option<f64> {
    let mut periods = planes.iter().filter_map(|plane| plane.block.measurement.period_ns);
    let first = periods.next()?;
    periods.all(|period| (period / first - 1.0).abs() < 1e-3).then_some(first)
}

fn find_planes(input: &Input, notes: &mut Vec<String>) -> Result<Vec<Plane>> {
    let (blocks, others) = header::read_blocks(input)?;
    if others > 0 {
        notes.push(format!(
            "{others} blocks that are not decays (FCS, MCS or intensity) are skipped."
        ));
    }
    // Every size is checked before anything is inflated.
    let mut located = Vec::new();
    for block in blocks {
        let payload = Payload::locate(input, &block)?;
        if payload.length > 0 {
            located.push((geometry(&block, payload.length)?, block, payload));
        }
    }
    match located.iter().map(|(_, _, payload)| payload.length).sum() {
        0 => return Err(Error::Data("the file's decay blocks are empty".into())),
        1..=MAX_INFLATED_BYTES => {}
        bytes => {
            return Err(Error::Data(format!(
                "the blocks inflate to {bytes} bytes, beyond the limit of {MAX_INFLATED_BYTES}"
            )));
        }
    }
    let mut planes = Vec::new();
    for (geometry, block, payload) in located {
        let plane_bytes = payload.length / geometry.planes as u64;
        let photons = count_photons(input, &block, &payload, plane_bytes)?;
        planes.extend(photons.into_iter().zip(0..).map(|(photons, at)| Plane {
            block: block.clone(),
            payload: payload.clone(),
            start: at * plane_bytes,
            shape: geometry.shape,
            photons,
        }));
        if planes.len() > 1 << 16 {
            return Err(corrupt("it claims more than 65536 channels"));
        }
    }
    Ok(planes)
}

/// The size fields may be stale, so only one that accounts for the block's length is believed.
fn geometry(block: &Block, length: u64) -> Result<Geometry> {
    let measurement = &block.measurement;
    let bins = measurement.bins;
    let curve_bytes = (bins * block.number.size()) as u64;
    if !length.is_multiple_of(curve_bytes) {
        return Err(corrupt(format!(
            "the {length} bytes of block {} are not whole curves of {bins} bins",
            block.index
        )));
    }
    let curves = length / curve_bytes;
    let planes_of = |raster: &Raster| {
        let pixels = raster.width * raster.height;
        (pixels > 0 && curves.is_multiple_of(pixels)).then(|| curves / pixels)
    };
    let exact = |raster: &&Raster| {
        planes_of(raster).is_some_and(|planes| planes == 1 || planes == raster.routing_channels)
    };
    // Some programs put several detectors' images in a block without stating the routing.
    let repeated = |raster: &&Raster| {
        measurement.is_imaging && planes_of(raster).is_some_and(|planes| planes <= 16)
    };
    let rasters = &measurement.rasters;
    let (planes, height, width) = match rasters
        .iter()
        .find(exact)
        .or_else(|| rasters.iter().find(repeated))
    {
        Some(raster) => (curves / (raster.width * raster.height), raster.height, raster.width),
        None if curves > 1 && length != block.length => {
            return Err(corrupt(format!(
                "block {} states two lengths, {} and {length} bytes",
                block.index, block.length
            )));
        }
        None if curves <= MAX_ROUTING_CHANNELS && (curves == 1 || !block.is_image) => {
            (curves, 1, 1)
        }
        None if !measurement.is_imaging => (1, 1, curves),
        None => {
            let [first, second] =
                rasters.map(|raster| format!("{} x {}", raster.width, raster.height));
            return Err(corrupt(format!(
                "block {} has {curves} pixels, which fits neither stated image size, {first} or {second}",
                block.index
            )));
        }
    };
    if planes > MAX_ROUTING_CHANNELS * MAX_ROUTING_CHANNELS {
        return Err(corrupt(format!("block {} claims {planes} routing channels", block.index)));
    }
    let shape = [height as usize, width as usize, bins];
    limits::check_histograms(&shape[..2], bins)?;
    Ok(Geometry { planes: planes as usize, shape })
}

/// The photons of each plane of a block. This also proves the block sound before any long work.
fn count_photons(
    input: &Input,
    block: &Block,
    payload: &Payload,
    plane_bytes: u64,
) -> Result<Vec<f64>> {
    let mut stream = payload.stream(input, 0)?;
    let mut crc = Crc::new();
    let mut planes = Vec::new();
    while stream.at < payload.length {
        let (end, mut photons) = (stream.at + plane_bytes, 0.0);
        while stream.at < end {
            let bytes = stream.take((end - stream.at).min(1 << 18))?;
            crc.update(&bytes);
            photons += match block.number.decode(bytes, false) {
                Counts::U16(values) => values.into_iter().map(u64::from).sum::<u64>() as f64,
                counts => with_counts!(counts, values => total(&values)),
            };
        }
        planes.push(photons);
    }
    if !stream.is_spent() || payload.crc.is_some_and(|stated| stated != crc.sum()) {
        return Err(corrupt(format!(
            "block {} does not match its stated length and checksum",
            block.index
        )));
    }
    Ok(planes)
}

struct PlaneStore {
    input: Input,
    planes: Vec<Plane>,
    shape: [usize; 4],
    /// The block last read, and the stream where that read ended.
    cursor: Option<(u32, Stream)>,
}

impl PlaneStore {
    fn read_curves(&mut self, plane: usize, first: usize, count: usize) -> Result<Counts> {
        let Plane { block, payload, start, .. } = &self.planes[plane];
        let curve_bytes = (self.shape[3] * block.number.size()) as u64;
        let start = start + first as u64 * curve_bytes;
        let mut stream = match self.cursor.take() {
            Some((index, stream))
                if payload.deflated && index == block.index && stream.at <= start =>
            {
                stream
            }
            _ => payload.stream(&self.input, start)?,
        };
        stream.skip_to(start)?;
        let bytes = stream.take(count as u64 * curve_bytes)?;
        self.cursor = Some((block.index, stream));
        Ok(block.number.decode(bytes, false))
    }
}

impl Store for PlaneStore {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        self.planes.iter().map(|plane| plane.block.number).map(Number::size).max().unwrap_or(1)
    }

    /// Asking for the cache spares overlapping reads from inflating a block from its start again.
    fn chunk(&self) -> Option<Vec<usize>> {
        Some(vec![1, 1, 1, self.shape[3]])
    }

    /// The axes are presented as stored, so within a plane a region is consecutive whole curves.
    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        let (rows, columns) = (&region[1], &region[2]);
        let first = rows.start * self.shape[2] + columns.start;
        concat(
            region[0]
                .clone()
                .map(|plane| self.read_curves(plane, first, rows.len() * columns.len())),
        )
    }
}
