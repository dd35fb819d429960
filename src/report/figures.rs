//! The PNG figures: the decay, the posterior, and each plane's maps.

use std::path::Path;

use super::axis::{Frame, ticks};
use super::drawing::{Anchor, Area, Colour, Drawing, INK, Picture, Shape};
use super::layers::{FLAGS, Layer, Layers, MISSING, Palette, UNFLAGGED};
use super::maps::Maps;
use super::raster::{SCALE, paint};
use super::{Sink, corner, decay, phasor, prior, shift};
use crate::Progress;
use crate::error::{Error, Result};
use crate::io::output::PendingFile;

const MARGIN: f64 = 74.0;
/// In the figure's pixels. A map is enlarged up to the first, and reduced only beyond the second.
const SIDE: (usize, usize) = (1024, 4096);

enum Kind {
    Plain(Layer),
    /// With the photons that give full brightness.
    Weighted(Layer, f64),
    Flags,
}

/// Figures whose files have been claimed.
pub(crate) struct Figures<'a> {
    maps: &'a Maps<'a>,
    plots: Vec<(Drawing, PendingFile)>,
    kinds: Vec<(String, Kind)>,
    /// With one file for each kind.
    planes: Vec<(Vec<usize>, Vec<PendingFile>)>,
}

fn kinds(maps: &Maps) -> Result<Vec<(String, Kind)>> {
    let layers = Layers::new(maps)?;
    let photons = layers.photons()?;
    let full = photons.range[1];
    let mut plain = vec![photons];
    let mut kinds = vec![("flags".to_owned(), Kind::Flags)];
    for &quantity in &maps.quantities {
        let estimate = layers.estimate(quantity)?;
        if quantity == maps.quantities[0] {
            let layer = Layer { palette: Palette::Hues, ..estimate.clone() };
            kinds.push((format!("{}_weighted", quantity.name()), Kind::Weighted(layer, full)));
        }
        plain.extend([estimate, layers.uncertainty(quantity)?]);
    }
    plain.extend(layers.diagnostics()?);
    kinds.extend(plain.into_iter().map(|layer| (layer.path.replace('/', "_"), Kind::Plain(layer))));
    Ok(kinds)
}

fn colours(layer: &Layer, values: &[f64]) -> Vec<Colour> {
    let (palette, [low, high]) = (layer.palette.colours(), layer.range);
    let level = |value: f64| (255.0 * (value - low) / (high - low)).round() as u8;
    let colour = |&v: &f64| if v.is_nan() { MISSING } else { palette[usize::from(level(v))] };
    values.iter().map(colour).collect()
}

fn colour_bar(drawing: &mut Drawing, area: Area, layer: &Layer) {
    drawing.add(Shape::Picture(area, Picture { width: 256, pixels: layer.palette.colours() }));
    let frame = Frame { area, x: layer.range, y: [0.0, 1.0] };
    frame.outline(drawing);
    frame.bottom(drawing, &ticks(layer.range, 7.0, 0.0), Some(&layer.label));
}

fn key(drawing: &mut Drawing, area: Area) {
    let named = FLAGS.map(|(flag, colour)| (flag.name(), colour));
    for (index, (name, colour)) in named.into_iter().chain([("none", UNFLAGGED)]).enumerate() {
        let (left, top) =
            (area.left + 125.0 * (index % 3) as f64, area.top + 20.0 * (index / 3) as f64);
        drawing.add(Shape::Fill(Area { left, top, width: 12.0, height: 12.0 }, colour));
        drawing.text(name, [left + 17.0, top + 10.0], Anchor::Start);
    }
}

/// A bar in the map's lower left corner: 1, 2 or 5 times a power of ten, within a quarter of its width.
fn scale_bar(drawing: &mut Drawing, map: Area, width_um: f64) {
    let exponent = (width_um / 4.0).log10().floor();
    let power = 10_f64.powf(exponent);
    let length_um = [5.0, 2.0]
        .map(|times| times * power)
        .into_iter()
        .find(|&um| um <= width_um / 4.0)
        .unwrap_or(power);
    let (left, bottom, width) =
        (map.left + 10.0, map.top + map.height - 10.0, map.width * length_um / width_um);
    // A white plate keeps it legible on any colour.
    let plate =
        Area { left: left - 4.0, top: bottom - 22.0, width: width.max(52.0) + 8.0, height: 26.0 };
    drawing.add(Shape::Fill(plate, [255; 3]));
    drawing.add(Shape::Fill(Area { left, top: bottom - 4.0, width, height: 4.0 }, INK));
    let label = format!("{length_um:.*} µm", (-exponent).max(0.0) as usize);
    drawing.text(label, [left, bottom - 8.0], Anchor::Start);
}

/// The size of a map in a drawing. Pixels are square unless the map would be a thin line.
fn extent(maps: &Maps) -> [f64; 2] {
    let longest = maps.x.length.max(maps.y.length);
    let zoom = ((SIDE.0 / longest).max(1) as f64).min(SIDE.1 as f64 / longest as f64);
    [maps.x.length, maps.y.length].map(|length| (length as f64 * zoom / SCALE).max(40.0))
}

/// Such as `["T0", "Z3"]`, padded so that the files of a stack sort in order.
fn plane_names(maps: &Maps, plane: &[usize]) -> Vec<String> {
    let name = |(axis, index): (&super::maps::Axis, &usize)| {
        format!("{}{index:0width$}", axis.name, width = (axis.length - 1).to_string().len())
    };
    maps.stack.iter().zip(plane).map(name).collect()
}

fn draw(maps: &Maps, kind: &Kind, plane: &[usize]) -> Result<Drawing> {
    let [width, height] = extent(maps);
    let area = Area { left: MARGIN, top: 30.0, width, height };
    let bar = Area {
        top: area.top + height + 48.0,
        width: width.clamp(360.0, 512.0),
        height: 12.0,
        ..area
    };
    let mut drawing = Drawing::new(MARGIN + width.max(bar.width) + 30.0, bar.top + 58.0);
    let (title, pixels) = match kind {
        Kind::Plain(layer) => {
            colour_bar(&mut drawing, bar, layer);
            let title = maps.result.entry(&layer.path).map(|entry| entry.description.clone());
            (title.unwrap_or_default(), colours(layer, &maps.read(&layer.path, plane)?))
        }
        Kind::Weighted(layer, full) => {
            colour_bar(&mut drawing, bar, layer);
            let values = maps.read(&layer.path, plane)?;
            let mut pixels = colours(layer, &values);
            for ((pixel, value), photons) in
                pixels.iter_mut().zip(values).zip(maps.read("photons", plane)?)
            {
                let brightness = if value.is_nan() { 0.0 } else { (photons / full).min(1.0) };
                *pixel = pixel.map(|level| (f64::from(level) * brightness).round() as u8);
            }
            (format!("posterior mean, with 0 to {full:.0} photons as brightness"), pixels)
        }
        Kind::Flags => {
            key(&mut drawing, bar);
            let colour = |&bits: &f64| {
                FLAGS.iter().find(|(flag, _)| flag.is_in(bits as u8)).map_or(UNFLAGGED, |f| f.1)
            };
            ("flags".into(), maps.read("flags", plane)?.iter().map(colour).collect())
        }
    };
    let title = [plane_names(maps, plane), vec![title]].concat().join(", ");
    drawing.text(title, [12.0, 18.0], Anchor::Start);
    drawing.add(Shape::Picture(area, Picture { width: maps.x.length, pixels }));
    if let Some(size) = maps.pixel_size() {
        scale_bar(&mut drawing, area, size.x_um * maps.x.length as f64);
    }
    let [right, bottom] = [&maps.x, &maps.y].map(|axis| axis.length as f64 - 0.5);
    let frame = Frame { area, x: [-0.5, right], y: [bottom, -0.5] };
    frame.outline(&mut drawing);
    let [x, y] = [&maps.x, &maps.y].map(|axis| match axis.name.as_str() {
        name @ ("X" | "Y") => format!("{name} (pixels)"),
        name => format!("{name} (index)"),
    });
    frame.bottom(&mut drawing, &ticks(frame.x, width / 50.0, 1.0), Some(&x));
    if maps.y.length > 1 {
        frame.left(&mut drawing, &ticks(frame.y, height / 50.0, 1.0), Some(&y));
    }
    Ok(drawing)
}

fn save(drawing: &Drawing, output: PendingFile) -> Result<()> {
    let mut sink = Sink::new(output)?;
    sink.put(paint(drawing)?.png()?)?;
    sink.commit()
}

impl<'a> Figures<'a> {
    /// Makes the folder if it is missing, and claims every file before any is written.
    pub(crate) fn claim(
        maps: &'a Maps<'a>,
        folder: &Path,
        force: bool,
        inputs: &[&Path],
    ) -> Result<Self> {
        let mut drawings = vec![("decay", decay::draw(maps.result)?)];
        drawings.extend(corner::draw(maps)?.map(|drawing| ("posterior", drawing)));
        let density = maps.has(phasor::PATHS[0]).then(|| phasor::density(maps)).transpose()?;
        drawings.extend(phasor::draw(maps, density)?.map(|drawing| ("phasor", drawing)));
        drawings.extend(shift::draw(maps)?.map(|drawing| ("irf_shift", drawing)));
        drawings.extend(prior::draw(maps)?.map(|drawing| ("prior", drawing)));
        let kinds = if maps.is_single() { Vec::new() } else { kinds(maps)? };
        std::fs::create_dir_all(folder).map_err(|error| {
            let cause = error.kind();
            Error::file(
                folder,
                format!("the folder cannot be made ({cause}); give --png another name"),
            )
        })?;
        let claim =
            |name: &str| PendingFile::create(&folder.join(format!("{name}.png")), force, inputs);
        let plots = drawings.into_iter().map(|(name, drawing)| Ok((drawing, claim(name)?)));
        let plots = plots.collect::<Result<_>>()?;
        let planes = maps.planes().into_iter().map(|plane| {
            let suffix: String = plane_names(maps, &plane).iter().flat_map(|n| ["_", n]).collect();
            let files = kinds.iter().map(|(name, _)| claim(&format!("{name}{suffix}")));
            Ok((plane, files.collect::<Result<_>>()?))
        });
        Ok(Self { maps, plots, planes: planes.collect::<Result<_>>()?, kinds })
    }

    /// Returns how many files were written.
    pub(crate) fn write(self, progress: Progress<'_>) -> Result<usize> {
        let count = self.plots.len() + self.planes.len() * self.kinds.len();
        let (pixels, planes) = (self.maps.plane_pixels(), self.planes.len());
        for (drawing, output) in self.plots {
            save(&drawing, output)?;
        }
        for (done, (plane, files)) in self.planes.into_iter().enumerate() {
            for ((_, kind), output) in self.kinds.iter().zip(files) {
                progress(done * pixels, planes * pixels)?;
                save(&draw(self.maps, kind, &plane)?, output)?;
            }
        }
        Ok(count)
    }
}
