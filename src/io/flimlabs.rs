//! The JSON export of FLIM LABS' FLIM Studio: for each channel and pixel, pairs of a bin and its count.

use std::ops::Range;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::input::{Input, corrupt};
use super::source::{Channel, Detector, Layout, Source};
use super::text::decode::decode;
use super::units::positive;
use super::{channels, limits};

/// The card divides every period into this many bins, which the file does not state.
const BINS: usize = 256;
const MAX_BYTES: u64 = 2 << 30;

type Pixel = Box<[(u8, u32)]>;

#[derive(Deserialize)]
struct Outline {
    header: Option<Header>,
    data: Option<IgnoredAny>,
    intensities_data: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Header {
    /// Four letters: `IMG1` for an image, `IPG1` for its phasors.
    #[serde(default)]
    file_id: Vec<u8>,
    /// Which inputs of the card were on.
    #[serde(default)]
    channels: Vec<bool>,
    laser_period_ns: Option<f64>,
    image_width: Option<usize>,
    image_height: Option<usize>,
}

#[derive(Deserialize)]
struct Imaging {
    data: Vec<Vec<Pixel>>,
}

#[derive(Deserialize)]
struct Phasors {
    intensities_data: Vec<Vec<Pixel>>,
}

pub(crate) struct Histograms {
    layout: Layout,
    pixels: Vec<Pixel>,
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| {
        let fault =
            if error.is_eof() { "is truncated" } else { "is not FLIM LABS', or is corrupt" };
        Error::Data(format!("the JSON {fault} ({error}); copy or export it again"))
    })
}

/// The text as UTF-8 without a byte-order mark, however an editor has saved it.
fn utf8(input: &Input) -> Result<Vec<u8>> {
    if input.length() > MAX_BYTES {
        return Err(Error::Data(format!(
            "the JSON is beyond the limit of {MAX_BYTES} bytes; export one channel at a time"
        )));
    }
    let bytes = input.head(MAX_BYTES)?;
    if bytes.starts_with(b"{\"") && bytes.trim_ascii_end().ends_with(b"}") {
        return Ok(bytes);
    }
    decode(&bytes).map(String::into_bytes)
}

pub(crate) fn open(input: &Input, channel: Channel) -> Result<Histograms> {
    let json = utf8(input)?;
    let outline: Outline = parse(&json)?;
    let no_decays = || {
        Error::Data(
            "this JSON holds no FLIM LABS image of decays; in FLIM Studio, export the imaging data, \
             not the calibration or the phasors alone"
                .into(),
        )
    };
    let header = outline.header.ok_or_else(no_decays)?;
    let (height, width) = header.image_height.zip(header.image_width).ok_or_else(no_decays)?;
    let size = limits::check_held("the image", &[height, width])?;
    let images = match (outline.intensities_data, outline.data) {
        (Some(_), _) => parse::<Phasors>(&json)?.intensities_data,
        (None, Some(_)) if !header.file_id.starts_with(b"IP") => parse::<Imaging>(&json)?.data,
        _ => return Err(no_decays()),
    };
    drop(json);
    if let Some(image) = images.iter().find(|image| image.len() != size) {
        return Err(corrupt(format!(
            "a channel has {} pixels, not {width} x {height}",
            image.len()
        )));
    } else if images.is_empty() {
        return Err(no_decays());
    }
    let period_ns = header.laser_period_ns.and_then(positive);
    let mut layout = Layout {
        format: "FLIM LABS JSON".to_owned(),
        bins: BINS,
        bin_width_ns: period_ns.map(|period| period / BINS as f64),
        period_ns,
        ..Layout::default()
    };
    let photons = |image: &Vec<Pixel>| image.iter().flatten().map(|pair| f64::from(pair.1)).sum();
    let mut inputs: Vec<usize> =
        (0..header.channels.len()).filter(|&at| header.channels[at]).collect();
    if inputs.len() != images.len() {
        inputs = (0..images.len()).collect();
    }
    let images = inputs.into_iter().map(Detector::at).zip(images).collect();
    let mut images = channels::holding_data_of(images, |image| photons(image) > 0.0, &mut layout);
    let picked =
        channels::pick(&images.iter().map(photons).collect::<Vec<f64>>(), channel, &mut layout)?;
    layout.set_axes([('C', picked.len()), ('Y', height), ('X', width)]);
    let pixels = picked.into_iter().flat_map(|at| std::mem::take(&mut images[at])).collect();
    Ok(Histograms { layout, pixels })
}

impl Source for Histograms {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let mut counts = vec![0_u32; pixels.len() * BINS];
        for (pairs, histogram) in self.pixels[pixels].iter().zip(counts.chunks_exact_mut(BINS)) {
            for &(bin, count) in pairs {
                let sum = &mut histogram[usize::from(bin)];
                *sum = sum.saturating_add(count);
            }
        }
        Ok(Counts::U32(counts))
    }
}
