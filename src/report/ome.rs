//! The maps as one float32 OME-TIFF, with a named channel for each.

use super::maps::Maps;
use super::{Sink, text};
use crate::Progress;
use crate::error::Result;
use crate::io::output::PendingFile;
use crate::io::units::PixelSize;
use crate::posterior::Summary;

const ASCII: u16 = 2;
const SHORT: u16 = 3;
const LONG: u16 = 4;
const LONG8: u16 = 16;

/// The datasets, and the names of their channels.
fn channels(maps: &Maps) -> Vec<(String, String)> {
    let summaries = maps.quantities.iter().flat_map(|quantity| {
        let names = Summary::NAMES.into_iter().chain(["r_hat", "ess"]);
        names.map(|name| format!("{}/{name}", quantity.name()))
    });
    let last = ["phasor/g", "phasor/s", "p_value", "log_bayes_factor", "prior_gain", "flags"]
        .map(String::from);
    let paths = std::iter::once("photons".to_owned()).chain(summaries).chain(last);
    let entries = paths.filter_map(|path| maps.result.entry(&path));
    entries.map(|e| (e.path.clone(), text::with_unit(&e.path.replace('/', " "), &e.unit))).collect()
}

/// The schema's default unit is the micrometre, which spares the description a letter beyond ASCII.
fn physical_size(size: PixelSize) -> String {
    format!(r#" PhysicalSizeX="{}" PhysicalSizeY="{}""#, size.x_um, size.y_um)
}

fn description(maps: &Maps, names: &[String], [depth, times]: [usize; 2]) -> String {
    let channel = |(index, name): (usize, &String)| {
        format!(
            r#"<Channel ID="Channel:0:{index}" Name="{}" SamplesPerPixel="1"/>"#,
            text::escape(name)
        )
    };
    format!(
        concat!(
            r#"<?xml version="1.0" encoding="UTF-8"?>"#,
            r#"<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" Creator="flimgrid {}">"#,
            r#"<Image ID="Image:0" Name="{}">"#,
            r#"<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="float" BigEndian="false" "#,
            r#"SizeX="{}" SizeY="{}" SizeC="{}" SizeZ="{}" SizeT="{}"{}>"#,
            r#"{}<TiffData IFD="0" PlaneCount="{}"/></Pixels></Image></OME>"#,
            "\0"
        ),
        env!("CARGO_PKG_VERSION"),
        text::escape(&maps.title()),
        maps.x.length,
        maps.y.length,
        names.len(),
        depth,
        times,
        maps.pixel_size().map(physical_size).unwrap_or_default(),
        names.iter().enumerate().map(channel).collect::<String>(),
        names.len() * depth * times
    )
}

/// The file is the header, the description, and then each page's directory followed by its one strip.
struct Tiff {
    /// The bytes of an offset: 4, or 8 in BigTIFF.
    word: usize,
    size: [u64; 2],
    description_bytes: u64,
}

impl Tiff {
    fn header_bytes(&self) -> u64 {
        2 * self.word as u64
    }

    fn first_page(&self) -> u64 {
        (self.header_bytes() + self.description_bytes).next_multiple_of(2)
    }

    fn header(&self) -> Vec<u8> {
        let magic: &[u8] = if self.word == 4 { b"II*\0" } else { b"II+\0\x08\0\0\0" };
        [magic, &self.first_page().to_le_bytes()[..self.word]].concat()
    }

    fn directory(&self, at: u64, is_last: bool) -> Vec<u8> {
        let ([width, height], word) = (self.size, self.word);
        let (count_bytes, offset) = if word == 4 { (2, LONG) } else { (8, LONG8) };
        let is_first = at == self.first_page();
        let count = 10 + usize::from(is_first);
        let strip = at + (count_bytes + count * (4 + 2 * word) + word) as u64;
        let strip_bytes = 4 * width * height;
        let entries = [
            (256_u16, LONG, 1, width),
            (257, LONG, 1, height),
            (258, SHORT, 1, 32), // bits per sample
            (259, SHORT, 1, 1),  // not compressed
            (262, SHORT, 1, 1),  // zero is black
            (270, ASCII, self.description_bytes, self.header_bytes()),
            (273, offset, 1, strip),
            (277, SHORT, 1, 1),     // samples per pixel
            (278, LONG, 1, height), // rows per strip
            (279, offset, 1, strip_bytes),
            (339, SHORT, 1, 3), // floating point
        ];
        let mut bytes = (count as u64).to_le_bytes()[..count_bytes].to_vec();
        for (tag, kind, count, value) in entries.into_iter().filter(|e| is_first || e.1 != ASCII) {
            bytes.extend([tag, kind].map(u16::to_le_bytes).as_flattened());
            bytes
                .extend([count, value].iter().flat_map(|n| n.to_le_bytes().into_iter().take(word)));
        }
        let next = if is_last { 0 } else { strip + strip_bytes };
        bytes.extend(&next.to_le_bytes()[..word]);
        bytes
    }
}

pub(crate) fn write(maps: &Maps, output: PendingFile, progress: Progress<'_>) -> Result<()> {
    let find = |name| maps.stack.iter().position(|axis| axis.name == name);
    let (c, z) = (find("C"), find("Z"));
    let [colours, depth] = [c, z].map(|axis| axis.map_or(1, |axis| maps.stack[axis].length));
    // OME wants C fastest and then Z; every other axis counts as T.
    let mut planes = maps.planes();
    planes.sort_by_cached_key(|plane| {
        let times = (0..plane.len()).filter(|&axis| ![c, z].contains(&Some(axis)));
        times.chain(z).chain(c).map(|axis| plane[axis]).collect::<Vec<_>>()
    });
    let channels = channels(maps);
    let name = |colour, name: &String| {
        if c.is_some() { format!("C{colour} {name}") } else { name.clone() }
    };
    let names: Vec<_> =
        (0..colours).flat_map(|i| channels.iter().map(move |ch| name(i, &ch.1))).collect();
    let description = description(maps, &names, [depth, planes.len() / (colours * depth)]);

    let (pixels, pages) = (maps.plane_pixels(), planes.len() * channels.len());
    let bound = pages as u64 * (4 * pixels as u64 + 256) + description.len() as u64;
    let tiff = Tiff {
        // Fewer programs read BigTIFF, so it is kept for the files that need it.
        word: if bound > u32::MAX.into() { 8 } else { 4 },
        size: [maps.x.length as u64, maps.y.length as u64],
        description_bytes: description.len() as u64,
    };
    let mut sink = Sink::new(output)?;
    let mut start = [tiff.header(), description.into_bytes()].concat();
    start.resize(tiff.first_page() as usize, 0);
    sink.put(start)?;
    let mut at = tiff.first_page();
    for page in 0..pages {
        let (plane, channel) = (page / channels.len(), page % channels.len());
        progress(plane * pixels, planes.len() * pixels)?;
        let mut bytes = tiff.directory(at, page + 1 == pages);
        let values = maps.read(&channels[channel].0, &planes[plane])?;
        bytes.extend(values.into_iter().flat_map(|value| (value as f32).to_le_bytes()));
        at += bytes.len() as u64;
        sink.put(bytes)?;
    }
    sink.commit()
}
