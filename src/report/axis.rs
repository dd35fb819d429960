//! The frame of a plot: its coordinates, ticks and labels.

use super::drawing::{Anchor, Area, Colour, Drawing, INK, Point, Shape};

pub(super) struct Tick {
    pub value: f64,
    /// Empty for a minor tick.
    pub label: String,
}

/// At most about `count` round values in a range, no closer than `finest`.
pub(super) fn ticks([from, to]: [f64; 2], count: f64, finest: f64) -> Vec<Tick> {
    let (low, high) = (from.min(to), from.max(to));
    let rough = ((high - low) / count).max(finest);
    let power = 10_f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0].map(|m| m * power).into_iter().find(|&step| step >= rough);
    let step = step.unwrap_or(10.0 * power);
    let decimals = (-step.log10() - 1e-9).ceil().clamp(0.0, 12.0) as usize;
    let first = (low / step - 1e-9).ceil();
    let values = (0..50).map(|index| (first + f64::from(index)) * step);
    let values = values.take_while(|&value| value <= high + 1e-9 * step);
    values
        .map(|value| Tick { value, label: format!("{value:.decimals$}").replace('-', "−") })
        .collect()
}

/// For an axis whose coordinate is the decimal logarithm.
pub(super) fn log_ticks([low, high]: [f64; 2]) -> Vec<Tick> {
    let raised = |c: char| c.to_digit(10).and_then(|d| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(d as usize));
    let decade = |power: i32| {
        let exponent: String =
            power.to_string().chars().map(|c| raised(c).unwrap_or('⁻')).collect();
        (1..10).map(move |multiple| Tick {
            value: f64::from(power) + f64::from(multiple).log10(),
            label: match multiple {
                1 => format!("10{exponent}"),
                2 | 5 if high - low < 2.5 => format!("{multiple}×10{exponent}"),
                _ => String::new(),
            },
        })
    };
    let all = (low.floor() as i32..=high as i32).flat_map(decade);
    all.filter(|tick| (low..=high).contains(&tick.value)).collect()
}

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub area: Area,
    /// The values at the left and right edges.
    pub x: [f64; 2],
    /// The values at the bottom and top edges.
    pub y: [f64; 2],
}

impl Frame {
    /// Where a value is drawn. One beyond the frame is drawn on its edge.
    pub(super) fn at(&self, x: f64, y: f64) -> Point {
        let share =
            |value: f64, [from, to]: [f64; 2]| ((value - from) / (to - from)).clamp(0.0, 1.0);
        let Area { left, top, width, height } = self.area;
        [left + width * share(x, self.x), top + height * (1.0 - share(y, self.y))]
    }

    pub(super) fn outline(&self, drawing: &mut Drawing) {
        let corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)];
        drawing.add(Shape::Line(
            corners.map(|(i, j)| self.at(self.x[i], self.y[j])).into(),
            INK,
            1.0,
        ));
    }

    /// Shades from `from` to `to` along x, and from the bottom up to `y`.
    pub(super) fn shade(
        &self,
        drawing: &mut Drawing,
        [from, to]: [f64; 2],
        y: f64,
        colour: Colour,
    ) {
        let ([left, top], [right, bottom]) = (self.at(from, y), self.at(to, self.y[0]));
        drawing.add(Shape::Fill(
            Area { left, top, width: right - left, height: bottom - top },
            colour,
        ));
    }

    /// Without a title the ticks are bare, as between plots that share an axis.
    pub(super) fn bottom(&self, drawing: &mut Drawing, ticks: &[Tick], title: Option<&str>) {
        let y = self.area.top + self.area.height;
        for tick in ticks {
            let [x, _] = self.at(tick.value, self.y[0]);
            drawing.rule([x, y], [x, y + 4.0], INK);
            if title.is_some() {
                drawing.text(&tick.label, [x, y + 17.0], Anchor::Middle);
            }
        }
        if let Some(title) = title {
            drawing.text(title, [self.area.left + self.area.width / 2.0, y + 34.0], Anchor::Middle);
        }
    }

    pub(super) fn left(&self, drawing: &mut Drawing, ticks: &[Tick], title: Option<&str>) {
        let x = self.area.left;
        for tick in ticks {
            let [_, y] = self.at(self.x[0], tick.value);
            drawing.rule([x - if tick.label.is_empty() { 2.0 } else { 4.0 }, y], [x, y], INK);
            if title.is_some() && !tick.label.is_empty() {
                drawing.text(&tick.label, [x - 7.0, y + 4.0], Anchor::End);
            }
        }
        if let Some(title) = title {
            let widest = ticks.iter().map(|tick| tick.label.chars().count()).fold(5, usize::max);
            let at = [x - 16.0 - 7.0 * widest as f64, self.area.top + self.area.height / 2.0];
            drawing.text(title, at, Anchor::Upright);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_end_on_any_range() {
        let labels =
            |range| ticks(range, 5.0, 0.0).into_iter().map(|t| t.label).collect::<Vec<_>>();
        assert_eq!(labels([-0.1, 0.35]), ["−0.1", "0.0", "0.1", "0.2", "0.3"]);
        for range in [[1.0, 1.0], [f64::NAN, 1.0], [0.0, f64::INFINITY]] {
            assert!(labels(range).is_empty());
        }
    }
}
