//! The pooled decay with its IRF, fit and residuals.

use super::axis::{Frame, log_ticks, ticks};
use super::drawing::{Anchor, Area, BLUE, Colour, Drawing, Point, Shape};
use crate::error::Result;
use crate::io::result::read::ResultFile;

const FIT: Colour = [213, 94, 0];
const IRF: Colour = [0, 158, 115];
const UNUSED: Colour = [160, 160, 160];
const SHADE: Colour = [240, 240, 240];
const GRID: Colour = [225, 225, 225];
const LEFT: f64 = 74.0;
const WIDTH: f64 = 620.0;

struct Bin {
    time_ns: f64,
    counts: f64,
    fit: f64,
    irf: f64,
    is_used: bool,
}

impl Bin {
    fn residual(&self) -> Option<f64> {
        Some((self.counts - self.fit) / self.fit.sqrt()).filter(|residual| residual.is_finite())
    }
}

/// The bins from the first to the last that hold or expect anything, and their width.
fn read(result: &ResultFile) -> Result<(Vec<Bin>, f64)> {
    let time = result.numbers("pooled/time")?;
    if !time.iter().all(|&time| time > 0.0 && time.is_finite()) {
        return Err(result.damaged("/pooled/time does not hold times"));
    }
    let curve = |name: &str, absent: f64| {
        let path = format!("pooled/{name}");
        match result.entry(&path) {
            Some(entry) if entry.shape == [time.len()] => result.numbers(&path),
            Some(_) => Err(result.damaged(format_args!("/{path} has the wrong length"))),
            None => Ok(vec![absent; time.len()]),
        }
    };
    let (counts, fit) = (curve("decay", 0.0)?, curve("fit", f64::NAN)?);
    let (irf, efficiency) = (curve("irf", 0.0)?, curve("efficiency", 1.0)?);
    let matters = |&i: &usize| counts[i] > 0.0 || efficiency[i] > 0.0;
    let (first, last) = ((0..time.len()).find(matters), (0..time.len()).rfind(matters));
    let bins = (first.unwrap_or(0)..last.map_or(time.len(), |last| last + 1)).map(|i| Bin {
        time_ns: time[i],
        counts: counts[i],
        fit: fit[i],
        irf: irf[i],
        is_used: efficiency[i] > 0.0,
    });
    Ok((bins.collect(), 2.0 * time.first().unwrap_or(&0.5)))
}

/// A curve that is broken where it has no value, and where it runs under the frame.
fn curve(drawing: &mut Drawing, frame: &Frame, points: &[Point], colour: Colour, width: f64) {
    let is_seen = |point: &Point| point[1] > frame.y[0];
    let joined =
        |a: &Point, b: &Point| !a[1].is_nan() && !b[1].is_nan() && (is_seen(a) || is_seen(b));
    for run in points.chunk_by(joined).filter(|run| run.len() > 1) {
        drawing.add(Shape::Line(run.iter().map(|&[x, y]| frame.at(x, y)).collect(), colour, width));
    }
}

fn background(drawing: &mut Drawing, frame: &Frame, bins: &[Bin], bin_width: f64) {
    for run in bins.chunk_by(|a, b| a.is_used == b.is_used).filter(|run| !run[0].is_used) {
        let from = run[0].time_ns - bin_width / 2.0;
        frame.shade(drawing, [from, from + run.len() as f64 * bin_width], frame.y[1], SHADE);
    }
}

fn legend(drawing: &mut Drawing, has_fit: bool, has_unused: bool) {
    let entries = [
        ("counts", BLUE, false, true),
        ("fit", FIT, true, has_fit),
        ("IRF, scaled", IRF, true, true),
        ("not fitted", UNUSED, false, has_unused),
    ];
    let mut x = LEFT;
    for (name, colour, is_line, _) in entries.into_iter().filter(|entry| entry.3) {
        drawing.add(match is_line {
            true => Shape::Line(vec![[x, 14.0], [x + 16.0, 14.0]], colour, 2.0),
            false => Shape::Dots(vec![[x + 10.0, 14.0]], colour, 6.0),
        });
        drawing.text(name, [x + 21.0, 18.0], Anchor::Start);
        x += 44.0 + 6.5 * name.len() as f64;
    }
}

pub(super) fn draw(result: &ResultFile) -> Result<Drawing> {
    let (bins, bin_width) = read(result)?;
    let residuals: Vec<Point> =
        bins.iter().filter_map(|bin| Some([bin.time_ns, bin.residual()?])).collect();
    let has_fit = !residuals.is_empty();
    let mut drawing = Drawing::new(LEFT + WIDTH + 14.0, if has_fit { 480.0 } else { 372.0 });
    let start = bins.first().map_or(0.0, |bin| bin.time_ns - bin_width / 2.0);
    let x = [start, start + bins.len().max(1) as f64 * bin_width];
    let times = ticks(x, 13.0, 0.0);
    let dot = if bins.len() > 1000 { 1.6 } else { 3.0 };

    let largest = |value: fn(&Bin) -> f64| {
        bins.iter().map(value).filter(|v| v.is_finite()).fold(0.0, f64::max)
    };
    let peak = Some(largest(|bin| bin.counts)).filter(|&peak| peak > 0.0).unwrap_or(1.0);
    let used = bins.iter().filter(|bin| bin.is_used && bin.counts > 0.0);
    let least = used.map(|bin| bin.counts).fold(peak, f64::min);
    // At least a decade and a half, so that the IRF's shape shows above a high background.
    let bottom = (least / 2.0).clamp(peak * 1e-7, peak / 30.0);
    let area = Area { left: LEFT, top: 28.0, width: WIDTH, height: 300.0 };
    let frame = Frame { area, x, y: [bottom.log10(), (1.5 * peak).log10()] };
    background(&mut drawing, &frame, &bins, bin_width);
    let levels = log_ticks(frame.y);
    for tick in levels.iter().filter(|tick| tick.value.fract() == 0.0) {
        drawing.rule(frame.at(x[0], tick.value), frame.at(x[1], tick.value), GRID);
    }
    let irf_scale = peak / largest(|bin| bin.irf);
    let irf: Vec<_> = bins.iter().map(|bin| [bin.time_ns, (bin.irf * irf_scale).log10()]).collect();
    curve(&mut drawing, &frame, &irf, IRF, 1.0);
    for (is_used, colour) in [(false, UNUSED), (true, BLUE)] {
        let seen = bins.iter().filter(|bin| bin.is_used == is_used && bin.counts >= bottom);
        let points = seen.map(|bin| frame.at(bin.time_ns, bin.counts.log10()));
        drawing.add(Shape::Dots(points.collect(), colour, dot));
    }
    let fit: Vec<_> = bins.iter().map(|bin| [bin.time_ns, bin.fit.log10()]).collect();
    curve(&mut drawing, &frame, &fit, FIT, 1.2);
    frame.outline(&mut drawing);
    frame.left(&mut drawing, &levels, Some("photons per bin"));
    frame.bottom(&mut drawing, &times, (!has_fit).then_some("time (ns)"));
    legend(&mut drawing, has_fit, bins.iter().any(|bin| !bin.is_used));
    if !has_fit {
        return Ok(drawing);
    }

    let reach = 1.1 * residuals.iter().map(|point| point[1].abs()).fold(4.0, f64::max);
    let frame = Frame { area: Area { top: 338.0, height: 100.0, ..area }, x, y: [-reach, reach] };
    background(&mut drawing, &frame, &bins, bin_width);
    for (level, colour) in [(-2.0, GRID), (2.0, GRID), (0.0, UNUSED)] {
        drawing.rule(frame.at(x[0], level), frame.at(x[1], level), colour);
    }
    if bins.len() > 1000 {
        drawing.add(Shape::Dots(
            residuals.iter().map(|&[x, y]| frame.at(x, y)).collect(),
            BLUE,
            dot,
        ));
    } else {
        let points = bins.iter().map(|bin| [bin.time_ns, bin.residual().unwrap_or(f64::NAN)]);
        curve(&mut drawing, &frame, &points.collect::<Vec<_>>(), BLUE, 1.0);
    }
    frame.outline(&mut drawing);
    frame.left(&mut drawing, &ticks(frame.y, 5.0, 0.0), Some("residual (σ)"));
    frame.bottom(&mut drawing, &times, Some("time (ns)"));
    let chi_square = residuals.iter().map(|point| point[1].powi(2)).sum::<f64>();
    let summary = format!("χ² per bin {:.2}", chi_square / residuals.len() as f64);
    drawing.text(summary, [LEFT + WIDTH, 18.0], Anchor::End);
    Ok(drawing)
}
