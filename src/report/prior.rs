//! A learned prior: the distribution of the index, and the background by brightness, with a line for each plane.

use super::axis::{Frame, log_ticks, ticks};
use super::drawing::{Anchor, Area, BLUE, Drawing, Point, Shape};
use super::layers::Palette;
use super::maps::Maps;
use crate::error::Result;
use crate::io::result::read::ResultFile;

const LEFT: f64 = 74.0;
const PANEL: Area = Area { left: LEFT, top: 30.0, width: 300.0, height: 200.0 };

/// More lines could not be told apart. They are spread evenly over the stack.
const MOST_PLANES: usize = 12;

/// One list for each plane that is drawn. A plane with too few pixels has NaN.
fn lists(result: &ResultFile, name: &str) -> Result<Vec<Vec<f64>>> {
    let path = format!("prior/{name}");
    let Some(entry) = result.entry(&path).filter(|entry| !entry.shape.is_empty()) else {
        return Ok(Vec::new());
    };
    let (planes, mut corner) = (entry.shape[0], vec![None; entry.shape.len()]);
    let count = planes.min(MOST_PLANES);
    let read = |i: usize| {
        corner[0] = Some(i * (planes - 1) / (count - 1).max(1));
        result.slice(&path, &corner)
    };
    (0..count).map(read).collect()
}

fn lines(drawing: &mut Drawing, frame: &Frame, lines: &[Vec<Point>], width: f64) {
    let palette = Palette::Viridis.colours();
    for (index, line) in lines
        .iter()
        .enumerate()
        .filter(|(_, line)| line.as_flattened().iter().all(|x| x.is_finite()))
    {
        let colour = if lines.len() == 1 { BLUE } else { palette[220 * index / (lines.len() - 1)] };
        drawing.add(Shape::Line(
            line.iter().map(|&[x, y]| frame.at(x, y)).collect(),
            colour,
            width,
        ));
    }
    frame.outline(drawing);
}

/// The least and the greatest of one coordinate of some lines.
fn extent(lines: &[Vec<Point>], axis: usize) -> [f64; 2] {
    [f64::min, f64::max]
        .map(|end| lines.iter().flatten().map(|point| point[axis]).fold(f64::NAN, end))
}

/// `None` under the uniform prior.
pub(super) fn draw(maps: &Maps) -> Result<Option<Drawing>> {
    let result = maps.result;
    let steps = |(edges, probabilities): (Vec<f64>, Vec<f64>)| {
        let step =
            |(ends, p): (&[f64], f64)| [ends[0], ends[1]].map(|end| [end, p / (ends[1] - ends[0])]);
        Vec::from_iter(edges.windows(2).zip(probabilities).flat_map(step))
    };
    let densities = Vec::from_iter(
        lists(result, "edges")?.into_iter().zip(lists(result, "probability")?).map(steps),
    );
    let (x, [_, top]) = (extent(&densities, 0), extent(&densities, 1));
    if !(top.is_finite() && x[0] < x[1]) {
        return Ok(None);
    }
    let mut drawing = Drawing::new(2.0 * (LEFT + PANEL.width) + 20.0, 300.0);
    let frame = Frame { area: PANEL, x, y: [0.0, 1.05 * top] };
    lines(&mut drawing, &frame, &densities, 1.5);
    let name = result
        .entry("prior/edges")
        .and_then(|entry| entry.description.rsplit(' ').next())
        .unwrap_or_default();
    frame.bottom(&mut drawing, &ticks(frame.x, 6.0, 0.0), Some(&format!("index ({name})")));
    frame.left(&mut drawing, &ticks(frame.y, 5.0, 0.0), Some("density"));
    drawing.text("The pixels' distribution", [LEFT, 18.0], Anchor::Start);

    let means = lists(result, "f_background_mean")?;
    if !means.is_empty() {
        let (photons, pixels) = (result.numbers("prior/brightness")?, lists(result, "pixels")?);
        let line = |(means, pixels): (&Vec<f64>, &Vec<f64>)| {
            let points = photons.iter().zip(means).zip(pixels).filter(|(_, pixels)| **pixels > 0.0);
            Vec::from_iter(points.map(|((photons, &mean), _)| [photons.log10(), mean]))
        };
        let means = Vec::from_iter(means.iter().zip(&pixels).map(line));
        let ([low, high], [_, top]) = (extent(&means, 0), extent(&means, 1));
        let area = Area { left: 2.0 * LEFT + PANEL.width, ..PANEL };
        let frame = Frame {
            area,
            x: [low - 0.2, high + 0.2].map(|x| x.clamp(-2.0, 9.0)),
            y: [0.0, (1.1 * top).max(0.01)],
        };
        lines(&mut drawing, &frame, &means, 1.5);
        let dots = means
            .iter()
            .flatten()
            .filter(|point| point[1].is_finite())
            .map(|&[x, y]| frame.at(x, y));
        drawing.add(Shape::Dots(dots.collect(), BLUE, 3.0));
        frame.bottom(&mut drawing, &log_ticks(frame.x), Some("photons"));
        frame.left(&mut drawing, &ticks(frame.y, 5.0, 0.0), Some("f_background"));
        drawing.text("The background, by brightness", [area.left, 18.0], Anchor::Start);
    }

    let first =
        |name: &str| Ok(lists(result, name)?.concat().into_iter().find(|value| value.is_finite()));
    let numbers: [Result<Option<f64>>; 4] =
        ["weight_rays", "weight_smooth", "radius", "weight_population"].map(first);
    if let [Ok(Some(rays)), Ok(Some(smooth)), Ok(Some(radius)), Ok(Some(alone))] = numbers {
        let [rays, smooth, alone] = [rays, smooth, alone].map(|weight| 100.0 * weight);
        let plane = if densities.len() > 1 { " in the first plane" } else { "" };
        let text = format!(
            "Neighbours{plane}: {rays:.0}% with edges, {smooth:.0}% smooth over {radius:.1} pixels, {alone:.0}% unrelated"
        );
        drawing.text(text, [LEFT, 290.0], Anchor::Start);
    }
    Ok(Some(drawing))
}
