//! The file header, the measurement descriptions and the chain of block headers.

use crate::error::{Error, Result};
use crate::io::input::{Input, corrupt, field};
use crate::io::units::positive;
use crate::io::values::Number;

const FILE_HEADER_BYTES: u64 = 42;
const BLOCK_HEADER_BYTES: u64 = 22;
/// Up to and including the ADC resolution, without which a block means nothing.
const LEAST_DESCRIPTION_BYTES: u64 = 84;
const FIFO_IMAGE: u16 = 13;
const MAX_BLOCKS: u32 = 1 << 16;

fn u16_at(record: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes(field(record, offset))
}

fn u32_at(record: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(field(record, offset))
}

fn f32_at(record: &[u8], offset: usize) -> f64 {
    f32::from_le_bytes(field(record, offset)).into()
}

/// An image size as a description states it. It may be left over from an earlier measurement.
#[derive(Clone, Copy, Debug)]
pub(super) struct Raster {
    pub width: u64,
    pub height: u64,
    pub routing_channels: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Measurement {
    /// The serial number of the card.
    pub card: String,
    pub bins: usize,
    pub bin_width_ns: Option<f64>,
    pub period_ns: Option<f64>,
    pub is_imaging: bool,
    /// For how long each curve collected photons, where the mode lets that be known.
    pub seconds: Option<f64>,
    /// What the card adds to a bin for each photon.
    pub increment: u16,
    /// The side of the scanned field, which only recent files state.
    pub field_um: Option<f64>,
    /// The one that the measurement's mode uses comes first.
    pub rasters: [Raster; 2],
}

impl Measurement {
    fn parse(record: &[u8], is_image_block: bool) -> Self {
        const SCAN_SYNC_IN: u16 = 9;
        const SCAN_SYNC_OUT: u16 = 10;
        // 65536 does not fit the field, and is stored as 0.
        let bins =
            Some(usize::from(u16_at(record, 82))).filter(|&bins| bins > 0).unwrap_or(1 << 16);
        let range_ns = f32_at(record, 64) * 1e9 / f64::from(u16_at(record, 68));
        let raster = |offset: usize| {
            let [width, height, across, down] =
                [0, 4, 8, 12].map(|at| u64::from(u32_at(record, offset + at)));
            Raster { width, height, routing_channels: across.max(1) * down.max(1) }
        };
        let (scan, image) = (raster(173), raster(309));
        let mode = u16_at(record, 36);
        let card: [u8; 16] = field(record, 20);
        let card = card.into_iter().take_while(u8::is_ascii_graphic).map(char::from).collect();
        Self {
            card,
            bins,
            bin_width_ns: positive(range_ns / bins as f64)
                .filter(|width| (1e-6..1e9).contains(width)),
            period_ns: period_ns(f32_at(record, 231), f32_at(record, 247)),
            is_imaging: is_image_block || matches!(mode, SCAN_SYNC_IN | SCAN_SYNC_OUT | FIFO_IMAGE),
            seconds: seconds(record, mode, is_image_block),
            increment: i16::from_le_bytes(field(record, 113)).max(1) as u16,
            field_um: positive(f32_at(record, 774)).filter(|_| field::<1>(record, 511) == [1]),
            rasters: if is_image_block || mode == FIFO_IMAGE {
                [image, scan]
            } else {
                [scan, image]
            },
        }
    }
}

/// A single curve collects for as long as the measurement runs. A pixel of a FIFO image does so once in each frame,
/// for as many of the scanner's pixels and lines as the card merges into it.
fn seconds(record: &[u8], mode: u16, is_image_block: bool) -> Option<f64> {
    const SINGLE: u16 = 0;
    const FIFO: u16 = 11;
    let (stop_time, pixel_time) = (f32_at(record, 215), f32_at(record, 395));
    let (pixels, lines) = (u32_at(record, 191).max(1), 2f64.powi(u16_at(record, 145).into()));
    let cycles = if u16_at(record, 147) == 0 { 1 } else { u32_at(record, 223).max(1) };
    let once = match mode {
        SINGLE | FIFO => stop_time,
        FIFO_IMAGE if is_image_block => {
            f64::from(u32_at(record, 343)) * pixel_time * f64::from(pixels) * lines
        }
        _ => return None,
    };
    // Other programs leave garbage in these fields.
    Some(once * f64::from(cycles)).filter(|seconds| (1e-8..1e7).contains(seconds))
}

/// From the lowest and highest sync rates seen. Other programs leave garbage in these fields,
/// and a laser that dropped out leaves them far apart.
fn period_ns(lowest_hz: f64, highest_hz: f64) -> Option<f64> {
    let plausible = |rate: f64| (1e4..=1e9).contains(&rate);
    let steady = !plausible(highest_hz) || (highest_hz / lowest_hz - 1.0).abs() < 0.02;
    (plausible(lowest_hz) && steady).then(|| 1e9 / lowest_hz)
}

/// A block of decays.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub index: u32,
    pub offset: u64,
    /// The start of the next block, or the end of the file.
    pub end: u64,
    /// Once inflated.
    pub length: u64,
    pub compressed: bool,
    pub is_image: bool,
    pub number: Number,
    pub measurement: Measurement,
}

/// The blocks that hold decays, and the number of those that hold something else.
pub(super) fn read_blocks(input: &Input) -> Result<(Vec<Block>, u32)> {
    let header = input.bytes(0, FILE_HEADER_BYTES, "the SDT header")?;
    if u16_at(&header, 32) == 0x1111 {
        return Err(corrupt("its header is marked as not valid, so it was never saved completely"));
    }
    let count = match u16_at(&header, 18) {
        0x7fff => u32_at(&header, 34),
        count => count.into(),
    };
    if count > MAX_BLOCKS {
        return Err(corrupt(format!(
            "it claims {count} data blocks, and the limit is {MAX_BLOCKS}"
        )));
    }
    // From revision 15 on, the block number's two bytes extend the offsets to 40 bits.
    let long_offsets = u16_at(&header, 0) & 0xf == 15;
    let mut at = u64::from(u32_at(&header, 14));
    let mut blocks = Vec::new();
    for index in 0..count {
        let record =
            input.bytes(at, BLOCK_HEADER_BYTES, &format!("the header of block {index}"))?;
        let high = |byte: usize| {
            if long_offsets { u64::from(record[byte]) << 32 } else { 0 }
        };
        let offset = high(0) | u64::from(u32_at(&record, 2));
        let next = high(1) | u64::from(u32_at(&record, 6));
        let is_last = index + 1 == count;
        if offset < at + BLOCK_HEADER_BYTES || (!is_last && next < offset) {
            return Err(corrupt(format!("block {index} points backwards")));
        }
        let kind = u16_at(&record, 10);
        if holds_decays(kind) {
            let description = read_description(input, &header, u16_at(&record, 12))?;
            let is_image = kind & 0xf0 == 0x60;
            blocks.push(Block {
                index,
                offset,
                end: if is_last { input.length().max(offset) } else { next },
                length: u32_at(&record, 18).into(),
                compressed: kind & 0x5000 != 0,
                is_image,
                number: number(kind, index)?,
                measurement: Measurement::parse(&description, is_image),
            });
        }
        at = next;
    }
    if blocks.is_empty() {
        return Err(Error::Data(format!(
            "none of the file's {count} data blocks holds decays; it is a setup (.set), FCS, MCS or \
             intensity file. Give the SDT file of the decays, which SPCM also makes of a .spc stream \
             with Convert > FIFO Files"
        )));
    }
    let others = count - blocks.len() as u32;
    Ok((blocks, others))
}

/// Decays, pages of decays and images of decays, unless they were made in the moments mode.
fn holds_decays(kind: u16) -> bool {
    matches!(kind & 0xf0, 0x00 | 0x10 | 0x60) && !matches!(kind & 0xf, 10 | 11)
}

fn number(kind: u16, index: u32) -> Result<Number> {
    match kind & 0xf00 {
        0x000 => Ok(Number::U16),
        0x100 => Ok(Number::U32),
        0x200 => Ok(Number::F64),
        _ => Err(corrupt(format!("block {index} has the unknown type {kind:#x}"))),
    }
}

fn read_description(input: &Input, header: &[u8], number: u16) -> Result<Vec<u8>> {
    let length = u64::from(u16_at(header, 30));
    if number >= u16_at(header, 28) || length < LEAST_DESCRIPTION_BYTES {
        return Err(corrupt(format!("measurement description {number} is missing")));
    }
    let offset = u64::from(u32_at(header, 24)) + u64::from(number) * length;
    input.bytes(offset, length.min(1024), "the measurement description")
}
