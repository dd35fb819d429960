//! Becker & Hickl SDT.

mod geometry;
mod header;
mod payload;

use std::ops::Range;

use flate2::Crc;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store};
use super::channels;
use super::input::{Input, corrupt};
use super::limits::MAX_INFLATED_BYTES;
use super::pulses::Pulses;
use super::source::{Channel, Detector, Layout};
use super::totals::first_maximum;
use super::units::PixelSize;
use super::values::{Number, concat, narrow, to_f64, total};
use geometry::Geometry;
use header::Block;
use payload::{Payload, Stream};

/// A file of thousands of blocks need not have something said about each.
const MAX_NOTES: usize = 16;

/// The curve, image or series of images of one routing channel of one block.
#[derive(Clone)]
struct Plane {
    block: Block,
    payload: Payload,
    geometry: Geometry,
    /// Among the block's.
    channel: usize,
    /// What the stored counts are divided by.
    increment: u16,
    photons: f64,
}

impl Plane {
    fn is_image(&self) -> bool {
        self.geometry.height * self.geometry.width > 1
    }
}

pub(crate) fn open(input: Input, channel: Channel) -> Result<ArraySource> {
    let mut layout = Layout { format: "Becker & Hickl SDT".to_owned(), ..Layout::default() };
    let planes = identified(find_planes(&input, &mut layout)?);
    let planes = channels::holding_data_of(planes, |plane| plane.photons != 0.0, &mut layout);
    let mut channel = channel;
    if planes.iter().any(|plane| plane.geometry.shape() != planes[0].geometry.shape())
        && !matches!(channel, Channel::Index(_))
    {
        channel = Channel::Index(default_plane(&planes, &mut layout.notes));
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
    let [frames, height, width, bins] = planes[0].geometry.shape();
    let seconds = planes[0].block.measurement.seconds.filter(|&first| {
        let is_near = |own: f64| (own / first - 1.0).abs() < 0.02;
        frames == 1
            && planes.iter().all(|plane| plane.block.measurement.seconds.is_some_and(is_near))
    });
    layout.pulses = seconds
        .zip(layout.period_ns)
        .and_then(|(seconds, period_ns)| Pulses::each(1e9 * seconds / period_ns));
    let field_um = planes[0].block.measurement.field_um.filter(|_| height == width && width > 1);
    layout.pixel_size = PixelSize::new(field_um.map(|side| side / width as f64), None);
    let shape = [planes.len(), frames, height, width, bins];
    let arrangement = Arrangement::in_stored_order(&['C', 'T', 'Y', 'X', 'H']).squeezed(&shape);
    let store = PlaneStore { input, planes, shape, cursor: None };
    ArraySource::new(Box::new(store), arrangement, Channel::All, layout)
}

/// Each plane with its detector. A card may save a curve and an image of the same input, so the two
/// kinds are counted apart.
fn identified(planes: Vec<Plane>) -> Vec<(Detector, Plane)> {
    let mut by_kind = [false, true].map(|is_image| {
        let alike = planes.iter().filter(|plane| plane.is_image() == is_image);
        channels::identify(alike.map(|plane| plane.block.measurement.card.as_str())).into_iter()
    });
    let pair = |plane: Plane| Some((by_kind[usize::from(plane.is_image())].next()?, plane));
    planes.into_iter().filter_map(pair).collect()
}

/// Of planes that cannot be read together, the brightest image. A curve that is saved with an
/// image is its sum or a preview, and has at least as many photons.
fn default_plane(planes: &[Plane], notes: &mut Vec<String>) -> usize {
    let has_image = planes.iter().any(Plane::is_image);
    let rank = |plane: &Plane| if has_image == plane.is_image() { plane.photons } else { f64::MIN };
    let chosen = first_maximum(planes.iter().map(rank));
    let shape = |plane: &Plane| {
        format!("{:?}", &plane.geometry.shape()[usize::from(plane.geometry.frames == 1)..])
    };
    notes.push(format!(
        "The channels differ in shape ({}), so one is read at a time. Channel {chosen} is used, the \
         brightest {}; --channel picks another.",
        planes.iter().take(16).map(shape).collect::<Vec<_>>().join(", "),
        if has_image { "image" } else { "curve" }
    ));
    chosen
}

/// Two cards on one laser count slightly different rates.
fn common_period(planes: &[Plane]) -> Option<f64> {
    let mut periods = planes.iter().filter_map(|plane| plane.block.measurement.period_ns);
    let first = periods.next()?;
    periods.all(|period| (period / first - 1.0).abs() < 1e-3).then_some(first)
}

fn find_planes(input: &Input, layout: &mut Layout) -> Result<Vec<Plane>> {
    let (blocks, others) = header::read_blocks(input)?;
    if others > 0 {
        layout.notes.push(format!(
            "{others} blocks that are not decays (FCS, MCS or intensity) are skipped."
        ));
    }
    // Every size is checked before anything is inflated.
    let mut located = Vec::new();
    for block in blocks {
        let payload = Payload::locate(input, &block)?;
        if payload.length > 0 {
            located.push((geometry::of(&block, payload.length)?, block, payload));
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
        let census = Census::of(input, &block, &payload, &geometry)?;
        let increment = census.report(&block, &geometry, layout);
        planes.extend(census.photons.into_iter().enumerate().map(|(channel, stored)| Plane {
            block: block.clone(),
            payload: payload.clone(),
            geometry,
            channel,
            increment,
            photons: stored / f64::from(increment),
        }));
        if planes.len() > 1 << 16 {
            return Err(corrupt("it claims more than 65536 channels"));
        }
    }
    Ok(planes)
}

/// What a pass over a block finds. It also proves the block sound before any long work.
struct Census {
    /// The sum of each channel's stored counts.
    photons: Vec<f64>,
    in_padding: f64,
    /// Whether every count that has not overflowed is a multiple of the stated increment.
    are_multiples: bool,
}

impl Census {
    fn of(input: &Input, block: &Block, payload: &Payload, geometry: &Geometry) -> Result<Self> {
        let mut census =
            Self { photons: vec![0.0; geometry.channels], in_padding: 0.0, are_multiples: true };
        let (mut stream, mut crc) = (payload.stream(input, 0)?, Crc::new());
        let increment = f64::from(block.measurement.increment);
        let mut sum = |curves: usize| -> Result<f64> {
            let end = stream.at + (curves * geometry.bins * block.number.size()) as u64;
            let mut photons = 0.0;
            while stream.at < end {
                let bytes = stream.take((end - stream.at).min(1 << 18))?;
                crc.update(&bytes);
                let counts = block.number.decode(bytes, false);
                if increment > 1.0 {
                    let fits =
                        |&count: &f64| count % increment == 0.0 || count == f64::from(u16::MAX);
                    census.are_multiples &= to_f64(&counts).iter().all(fits);
                }
                photons += match counts {
                    Counts::U16(values) => values.into_iter().map(u64::from).sum::<u64>() as f64,
                    counts => with_counts!(counts, values => total(&values)),
                };
            }
            Ok(photons)
        };
        let Geometry { height, width, stored: [rows, columns], .. } = *geometry;
        for image in 0..geometry.frames * geometry.channels {
            for _ in 0..height {
                census.photons[image % geometry.channels] += sum(width)?;
                census.in_padding += sum(columns - width)?;
            }
            census.in_padding += sum((rows - height) * columns)?;
        }
        if !stream.is_spent() || payload.crc.is_some_and(|stated| stated != crc.sum()) {
            return Err(corrupt(format!(
                "block {} does not match its stated length and checksum",
                block.index
            )));
        }
        Ok(census)
    }

    /// Says what is unusual about the block, and returns what its counts are to be divided by.
    fn report(&self, block: &Block, geometry: &Geometry, layout: &mut Layout) -> u16 {
        let (stated, Geometry { frames, height, width, stored: [rows, columns], .. }) =
            (block.measurement.increment, *geometry);
        let mut note = |text: String| {
            if layout.notes.len() < MAX_NOTES && !layout.notes.contains(&text) {
                layout.notes.push(text);
            }
        };
        match (stated, self.are_multiples) {
            (1, _) => {}
            (_, true) => note(format!("The counts are divided by the count increment, {stated}.")),
            (_, false) => note(format!(
                "The counts are no multiples of the stated count increment, {stated}, and are taken as they are."
            )),
        }
        if frames > 1 {
            note(format!("The {frames} images of a mosaic or a time series make the T axis."));
        }
        if [rows, columns] != [height, width] {
            note(format!(
                "The image of {width} x {height} pixels is stored padded to {columns} x {rows}."
            ));
        }
        if self.in_padding > 0.0 && layout.warnings.len() < MAX_NOTES {
            layout.warnings.push(format!(
                "{} counts of block {} lie outside its stated size of {width} x {height} pixels, and are left out.",
                self.in_padding, block.index
            ));
        }
        if self.are_multiples { stated } else { 1 }
    }
}

struct PlaneStore {
    input: Input,
    planes: Vec<Plane>,
    shape: [usize; 5],
    /// The block last read, and the stream where that read ended.
    cursor: Option<(u32, Stream)>,
}

impl PlaneStore {
    /// `count` stored curves from the `first` of one frame.
    fn read_curves(
        &mut self,
        plane: usize,
        frame: usize,
        first: usize,
        count: usize,
    ) -> Result<Counts> {
        let Plane { block, payload, geometry, channel, increment, .. } = &self.planes[plane];
        let curve_bytes = (geometry.bins * block.number.size()) as u64;
        let image = frame * geometry.channels + channel;
        let start = (image * geometry.stored_pixels() + first) as u64 * curve_bytes;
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
        let counts = block.number.decode(bytes, false);
        Ok(match *increment {
            1 => counts,
            increment => narrow(&to_f64(&counts), |count| (count / f64::from(increment)).floor()),
        })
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
        Some(vec![1, 1, 1, 1, self.shape[4]])
    }

    /// The axes are presented as stored, so within an image a region is whole rows or part of one.
    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        let (rows, columns) = (&region[2], &region[3]);
        let mut runs = Vec::new();
        for plane in region[0].clone() {
            let stride = self.planes[plane].geometry.stored[1];
            let together = if stride == self.shape[3] { rows.len() } else { 1 };
            for frame in region[1].clone() {
                let run =
                    |row| (plane, frame, row * stride + columns.start, together * columns.len());
                runs.extend(rows.clone().step_by(together).map(run));
            }
        }
        concat(
            runs.into_iter()
                .map(|(plane, frame, first, count)| self.read_curves(plane, frame, first, count)),
        )
    }
}
