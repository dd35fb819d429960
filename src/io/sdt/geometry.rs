//! How the curves of a block divide into images.

use crate::error::Result;
use crate::io::input::corrupt;
use crate::io::limits;

use super::header::{Block, Raster};

/// A router has at most 128 inputs; more curves than that are a sequence, not detectors.
const MAX_ROUTING_CHANNELS: u64 = 128;
/// A spectral detector has 16 channels. More images that no routing explains are a series.
const MAX_UNSTATED_CHANNELS: u64 = 16;

/// The curves are stored by frame, then by channel, row and column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Geometry {
    /// The elements of a mosaic or a time series.
    pub frames: usize,
    pub channels: usize,
    pub height: usize,
    pub width: usize,
    /// The rows and columns of an image in the file, with their padding.
    pub stored: [usize; 2],
    pub bins: usize,
}

impl Geometry {
    /// Of one channel: frames, height, width and bins.
    pub(super) fn shape(&self) -> [usize; 4] {
        [self.frames, self.height, self.width, self.bins]
    }

    /// The curves of an image in the file.
    pub(super) fn stored_pixels(&self) -> usize {
        self.stored[0] * self.stored[1]
    }
}

/// A stated size, with the rows and columns that would hold it in the file.
#[derive(Clone, Copy)]
struct Fit {
    raster: Raster,
    stored: [u64; 2],
    images: u64,
}

impl Fit {
    fn new(raster: Raster, stored: [u64; 2], curves: u64) -> Option<Self> {
        let pixels =
            stored[0].checked_mul(stored[1]).filter(|_| raster.width * raster.height > 0)?;
        curves.is_multiple_of(pixels).then(|| Self { raster, stored, images: curves / pixels })
    }

    fn unpadded(raster: Raster, curves: u64) -> Option<Self> {
        Self::new(raster, [raster.height, raster.width], curves)
    }

    /// SPCM pads rows to a multiple of four, and the cards' memory has sides that are powers of two.
    fn padded(raster: Raster, curves: u64) -> impl Iterator<Item = Self> {
        let Raster { width, height, .. } = raster;
        let widths = [4, 8, 16, 32].map(|step| width.next_multiple_of(step));
        let widths = widths.into_iter().filter(move |&stored| stored < (2 * width).max(5));
        let sizes = widths.chain([width.next_power_of_two()]).map(move |stored| [height, stored]);
        let sizes = sizes.chain([[height, width].map(u64::next_power_of_two)]);
        sizes.filter_map(move |stored| Self::new(raster, stored, curves))
    }

    fn is_exact(&self) -> bool {
        self.images == 1 || self.images == self.raster.routing_channels
    }
}

/// The size fields may be stale, so only one that accounts for the block's length is believed.
pub(super) fn of(block: &Block, length: u64) -> Result<Geometry> {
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
    let rasters = measurement.rasters;
    let unpadded = || rasters.into_iter().filter_map(|raster| Fit::unpadded(raster, curves));
    let imaging = rasters.into_iter().filter(|_| measurement.is_imaging);
    let padded = || imaging.clone().flat_map(|raster| Fit::padded(raster, curves));
    // Some programs put several detectors' images in a block without stating the routing.
    let is_few = |fit: &Fit| measurement.is_imaging && fit.images <= MAX_UNSTATED_CHANNELS;
    let likely =
        (unpadded().chain(padded()).find(Fit::is_exact)).or_else(|| unpadded().find(is_few));
    let row = |images, width| {
        let raster = Raster { width, height: 1, routing_channels: images };
        Fit { raster, stored: [1, width], images }
    };
    let fit = match likely {
        Some(fit) => fit,
        None if curves > 1 && length != block.length => {
            return Err(corrupt(format!(
                "block {} states two lengths, {} and {length} bytes",
                block.index, block.length
            )));
        }
        None if curves <= MAX_ROUTING_CHANNELS && (curves == 1 || !block.is_image) => row(curves, 1),
        None if !measurement.is_imaging => row(1, curves),
        None => unpadded().chain(padded()).next().ok_or_else(|| {
            let [first, second] = rasters.map(|raster| format!("{} x {}", raster.width, raster.height));
            corrupt(format!(
                "block {} has {curves} pixels, which fits neither stated image size, {first} or {second}",
                block.index
            ))
        })?,
    };
    let channels = match fit.raster.routing_channels {
        _ if fit.images <= MAX_UNSTATED_CHANNELS => fit.images,
        routed if fit.images.is_multiple_of(routed) => routed,
        _ => 1,
    };
    if channels > MAX_ROUTING_CHANNELS * MAX_ROUTING_CHANNELS {
        return Err(corrupt(format!("block {} claims {channels} routing channels", block.index)));
    }
    let geometry = Geometry {
        frames: (fit.images / channels) as usize,
        channels: channels as usize,
        height: fit.raster.height as usize,
        width: fit.raster.width as usize,
        stored: fit.stored.map(|side| side as usize),
        bins,
    };
    limits::check_histograms(&geometry.shape()[..3], bins)?;
    Ok(geometry)
}
