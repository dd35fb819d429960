//! The shift of an IRF that moves: a curve over the frames, or a map of the field.

use super::axis::{Frame, ticks};
use super::drawing::{Area, BLUE, Drawing, Picture, Shape};
use super::layers::Palette;
use super::maps::Maps;
use crate::error::Result;

const PATH: &str = "irf_shift";
const LABEL: &str = "IRF shift (ps)";
const LEFT: f64 = 74.0;

/// The map is smooth, so this many of its pixels along a side show all of it.
const MOST_PIXELS: usize = 128;

/// The range of the values, at least 2 ps wide and with a margin.
fn range(values: &[f64]) -> [f64; 2] {
    let [low, high] =
        [f64::min, f64::max].map(|end| values.iter().copied().reduce(end).unwrap_or(0.0));
    let margin = (0.05 * (high - low)).max(1.0);
    [low - margin, high + margin]
}

/// `runs` are consecutive stretches of equal length, such as the frames of each channel.
fn curve(shifts_ps: &[f64], runs: usize, along: &str) -> Drawing {
    let mut drawing = Drawing::new(LEFT + 634.0, 264.0);
    let area = Area { left: LEFT, top: 10.0, width: 620.0, height: 210.0 };
    let frame = Frame { area, x: [-0.5, shifts_ps.len() as f64 - 0.5], y: range(shifts_ps) };
    let points = Vec::from_iter((0..).zip(shifts_ps).map(|(i, &ps)| frame.at(f64::from(i), ps)));
    for run in points.chunks((points.len() / runs).max(1)) {
        drawing.add(Shape::Line(run.to_vec(), BLUE, 1.0));
    }
    drawing.add(Shape::Dots(points, BLUE, if shifts_ps.len() > 100 { 2.0 } else { 5.0 }));
    frame.outline(&mut drawing);
    frame.left(&mut drawing, &ticks(frame.y, 6.0, 0.0), Some(LABEL));
    frame.bottom(&mut drawing, &ticks(frame.x, 12.0, 1.0), Some(along));
    drawing
}

fn map(shifts_ps: &[f64], [columns, rows]: [usize; 2]) -> Drawing {
    let [width, height] =
        [columns, rows].map(|n| (360.0 * n as f64 / columns.max(rows) as f64).max(60.0));
    let area = Area { left: LEFT, top: 10.0, width, height };
    let mut drawing = Drawing::new(LEFT + 390.0, height + 116.0);
    let (palette, [low, high]) = (Palette::Viridis.colours(), range(shifts_ps));
    let [across, down] = [columns, rows].map(|n| n.min(MOST_PIXELS));
    let colour = |pixel: usize| {
        let value =
            shifts_ps[pixel / across * rows / down * columns + pixel % across * columns / across];
        palette[usize::from((255.0 * (value - low) / (high - low)).round() as u8)]
    };
    drawing.add(Shape::Picture(
        area,
        Picture { width: across, pixels: (0..across * down).map(colour).collect() },
    ));
    let frame = Frame { area, x: [-0.5, columns as f64 - 0.5], y: [rows as f64 - 0.5, -0.5] };
    frame.outline(&mut drawing);
    frame.bottom(&mut drawing, &ticks(frame.x, width / 50.0, 1.0), Some("X (pixels)"));
    frame.left(&mut drawing, &ticks(frame.y, height / 50.0, 1.0), Some("Y (pixels)"));

    let area = Area { top: height + 58.0, width: 360.0, height: 12.0, ..area };
    drawing.add(Shape::Picture(area, Picture { width: 256, pixels: palette }));
    let bar = Frame { area, x: [low, high], y: [0.0, 1.0] };
    bar.outline(&mut drawing);
    bar.bottom(&mut drawing, &ticks(bar.x, 7.0, 0.0), Some(LABEL));
    drawing
}

/// `None` if the result has one shift for all.
pub(super) fn draw(maps: &Maps) -> Result<Option<Drawing>> {
    let result = maps.result;
    let Some(entry) = result.entry(PATH) else { return Ok(None) };
    let in_ps = |shifts_ns: Vec<f64>| match shifts_ns.iter().all(|ns| ns.is_finite()) {
        true => Ok(Vec::from_iter(shifts_ns.iter().map(|ns| 1e3 * ns))),
        false => Err(result.damaged("/irf_shift does not hold times")),
    };
    if result.json("settings")[PATH] == "field" {
        let shifts_ps = in_ps(maps.read(PATH, &vec![0; maps.stack.len()])?)?;
        return Ok(Some(map(&shifts_ps, [maps.x.length, maps.y.length])));
    }
    let is_spatial = |axis: &&String| ["X", "Y"].contains(&axis.as_str());
    let corner = Vec::from_iter(entry.axes.iter().map(|axis| is_spatial(&axis).then_some(0)));
    let shifts_ps = in_ps(result.slice(PATH, &corner)?)?;
    let (names, lengths): (Vec<&str>, Vec<usize>) = (entry.axes.iter().zip(&entry.shape))
        .filter(|(axis, _)| !is_spatial(axis))
        .map(|(axis, length)| (axis.as_str(), length))
        .unzip();
    let runs = if names.first() == Some(&"C") { lengths[0].max(1) } else { 1 };
    Ok(Some(curve(&shifts_ps, runs, &format!("frame ({})", names.join(", ")))))
}
