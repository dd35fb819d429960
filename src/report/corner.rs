//! The corner plot of one histogram's posterior.

use std::ops::Range;

use super::axis::{Frame, Tick, ticks};
use super::drawing::{Anchor, Area, BLUE, Colour, Drawing, INK, Picture, Shape};
use super::maps::Maps;
use super::text;
use crate::error::Result;
use crate::io::result::read::ResultFile;
use crate::model::Quantity;

const SIDE: f64 = 170.0;
const PITCH: f64 = SIDE + 22.0;
const LEFT: f64 = 86.0;
const TOP: f64 = 26.0;
const INSIDE: Colour = [190, 218, 238];
/// The share of the posterior that may lie beyond each end of an axis.
const TAIL: f64 = 2e-4;

struct Marginal {
    quantity: Quantity,
    shares: Vec<f64>,
    edges: Vec<f64>,
    shown: Range<usize>,
    /// The mean, the standard deviation and the ends of the interval.
    summary: [f64; 4],
}

impl Marginal {
    /// `None` if it was not stored, or the histogram was not fitted.
    fn read(result: &ResultFile, quantity: Quantity) -> Result<Option<Self>> {
        let path = |name: &str| format!("{}/{name}", quantity.name());
        if result.entry(&path("marginal")).is_none() {
            return Ok(None);
        }
        let shares = result.numbers(&path("marginal"))?;
        let edges = result.numbers(&path("marginal_edges"))?;
        let mut summary = [f64::NAN; 4];
        for (value, name) in summary.iter_mut().zip(["mean", "sd", "lower", "upper"]) {
            *value = result.numbers(&path(name))?.first().copied().unwrap_or(f64::NAN);
        }
        let is_finite = shares.iter().chain(&edges).chain(&summary).all(|value| value.is_finite());
        let tail = |bins: &mut dyn Iterator<Item = &f64>| {
            let mut sum = 0.0;
            bins.take_while(|&&share| {
                sum += share;
                sum < TAIL
            })
            .count()
        };
        let shown = tail(&mut shares.iter())..shares.len() - tail(&mut shares.iter().rev());
        let is_sound = is_finite
            && edges.len() == shares.len() + 1
            && !shown.is_empty()
            && edges[shown.start] < edges[shown.end];
        Ok(is_sound.then_some(Self { quantity, shares, edges, shown, summary }))
    }

    fn range(&self) -> [f64; 2] {
        [self.edges[self.shown.start], self.edges[self.shown.end]]
    }

    /// As many as fit side by side, clear of the neighbouring plots' own.
    fn ticks(&self) -> Vec<Tick> {
        let [low, high] = self.range();
        let fits = |ticks: &Vec<Tick>| {
            ticks.windows(2).all(|pair| {
                SIDE * (pair[1].value - pair[0].value) / (high - low)
                    > 7.5 * pair[1].label.len() as f64 + 8.0
            })
        };
        let inner = |count| {
            let mut ticks = ticks([low, high], count, 0.0);
            ticks.retain(|tick| {
                let room = SIDE * (tick.value - low).min(high - tick.value) / (high - low);
                room + 5.0 > 3.4 * tick.label.len() as f64 || tick.value == 0.0
            });
            ticks
        };
        [7.0, 5.0, 4.0, 3.0, 2.5].into_iter().map(inner).find(fits).unwrap_or_else(|| inner(2.0))
    }

    fn draw(&self, drawing: &mut Drawing, area: Area, is_labelled: bool) {
        let [mean, sd, lower, upper] = self.summary;
        let peak = self.shares.iter().copied().fold(0.0, f64::max);
        let frame = Frame { area, x: self.range(), y: [0.0, 1.08 * peak] };
        let mut steps = Vec::new();
        for bin in self.shown.clone() {
            let (from, to, share) = (self.edges[bin], self.edges[bin + 1], self.shares[bin]);
            if to > lower && from < upper {
                // Each reaches into the one before, which hides the seams between them.
                let from = from - 0.1 * (to - from);
                frame.shade(drawing, [from.max(lower), to.min(upper)], share, INSIDE);
            }
            steps.extend([frame.at(from, share), frame.at(to, share)]);
        }
        drawing.add(Shape::Line(steps, BLUE, 1.3));
        drawing.rule(frame.at(mean, 0.0), frame.at(mean, frame.y[1]), INK);
        frame.outline(drawing);
        let label = text::label(self.quantity);
        frame.bottom(drawing, &self.ticks(), is_labelled.then_some(&label));
        let [mean, sd] = [mean, sd].map(|value| text::fixed(value, text::decimals(sd)));
        let title = format!("{mean} ± {sd} {}", text::unit(self.quantity));
        drawing.text(title, [area.left + SIDE / 2.0, area.top - 6.0], Anchor::Middle);
    }
}

/// The joint posterior, with `across` along x. `None` if it was not stored.
fn joint(result: &ResultFile, across: &Marginal, up: &Marginal) -> Result<Option<Picture>> {
    let path = format!("joint/{}/{}", across.quantity.name(), up.quantity.name());
    let size = across.shares.len() * up.shares.len();
    if result.entry(&path).is_none_or(|entry| entry.shape.iter().product::<usize>() != size) {
        return Ok(None);
    }
    let shares = result.numbers(&path)?;
    let peak = shares.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let colour = |share: f64| match share / peak {
        level if level > 2e-3 => colorous::BLUES.eval_continuous(level.sqrt()).into_array(),
        _ => [255; 3],
    };
    let cells = up.shown.clone().rev().flat_map(|y| across.shown.clone().map(move |x| (x, y)));
    let pixels = cells.map(|(x, y)| colour(shares[x * up.shares.len() + y])).collect();
    Ok(Some(Picture { width: across.shown.len(), pixels }))
}

/// The parameters form the triangle, and the derived quantities a row under it.
/// `None` unless the result is of one fitted histogram.
pub(super) fn draw(maps: &Maps) -> Result<Option<Drawing>> {
    let mut marginals = Vec::new();
    for quantity in Quantity::ALL.into_iter().filter(|_| maps.is_single()) {
        marginals.extend(Marginal::read(maps.result, quantity)?);
    }
    if marginals.is_empty() {
        return Ok(None);
    }
    let (derived, parameters): (Vec<_>, Vec<_>) =
        marginals.into_iter().partition(|marginal| marginal.quantity.is_derived());
    let count = parameters.len();
    let place = |column: usize, top| Area {
        left: LEFT + column as f64 * PITCH,
        top,
        width: SIDE,
        height: SIDE,
    };
    let below = TOP + count as f64 * PITCH + 60.0;
    let height = if derived.is_empty() { below - 36.0 } else { below + SIDE + 44.0 };
    let mut drawing = Drawing::new(LEFT + count.max(derived.len()) as f64 * PITCH + 6.0, height);
    for (row, up) in parameters.iter().enumerate() {
        let (top, is_last) = (TOP + row as f64 * PITCH, row + 1 == count);
        for (column, across) in parameters[..row].iter().enumerate() {
            let frame = Frame { area: place(column, top), x: across.range(), y: up.range() };
            if let Some(picture) = joint(maps.result, across, up)? {
                drawing.add(Shape::Picture(frame.area, picture));
            }
            frame.outline(&mut drawing);
            let [x, y] = [across, up].map(|marginal| text::label(marginal.quantity));
            frame.bottom(&mut drawing, &across.ticks(), is_last.then_some(&x));
            frame.left(&mut drawing, &up.ticks(), (column == 0).then_some(&y));
        }
        up.draw(&mut drawing, place(row, top), is_last);
    }
    for (column, marginal) in derived.iter().enumerate() {
        marginal.draw(&mut drawing, place(column, below), true);
    }
    Ok(Some(drawing))
}
