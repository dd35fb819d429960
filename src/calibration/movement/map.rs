//! The shift of every pixel.

use std::ops::Range;

use crate::calibration::parts::{Division, MAPPED_SIDE};
use crate::model::Span;
use crate::settings::shift::Along;

/// A field's shifts are kept at this many nodes along each side, from its first pixel to its last.
const NODES: usize = MAPPED_SIDE + 1;

/// Pixels with one shift share a solver, so their shifts are rounded to at most this many steps.
const MOST_STEPS: f64 = 128.0;

#[derive(Clone, Debug)]
pub(crate) struct ShiftMap {
    pub(super) division: Division,
    pub along: Along,
    /// As `--irf-shifts` gives them: one for each frame, or for each node row by row, or one for all.
    pub values_ns: Vec<f64>,
    /// 0 if the shifts are not rounded.
    pub(super) step_ns: f64,
}

fn nodes_along(division: &Division) -> [usize; 2] {
    division.size.map(|pixels| if pixels > 1 { NODES } else { 1 })
}

impl ShiftMap {
    /// The positions of a field's nodes.
    pub(super) fn nodes(division: &Division) -> impl ExactSizeIterator<Item = [f64; 2]> + use<> {
        let [columns, rows] = nodes_along(division);
        (0..columns * rows).map(move |node| {
            [node % columns, node / columns].map(|i| i as f64 / (NODES - 1) as f64)
        })
    }

    pub(super) fn range_ns(&self) -> Span {
        let values = || self.values_ns.iter().copied();
        Span::new(values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max))
    }

    /// Chooses the steps, for pixels of so many photons.
    ///
    /// An error of `pulse/√photons` in the shift moves a pixel's fractions by about a third of a standard
    /// deviation, so half a step moves them by a sixth at worst. A step of at most a 64th of the pulse also keeps
    /// bands out of averages over many dim pixels. A few frames keep their own shifts.
    pub(super) fn round_for(&mut self, photons: f64, pulse_ns: f64) {
        let is_exact = self.along == Along::Frames && self.values_ns.len() <= MOST_STEPS as usize;
        let wanted_ns = pulse_ns * photons.sqrt().recip().min(1.0 / 64.0);
        let range_ns = self.range_ns().length();
        self.step_ns = match is_exact || range_ns == 0.0 {
            true => 0.0,
            false => wanted_ns.max(range_ns / MOST_STEPS),
        };
    }

    /// Between the nodes of a field it is bilinear. `pixel` need not be whole.
    pub(super) fn at(&self, frame: usize, pixel: [f64; 2]) -> f64 {
        match (self.along, &self.values_ns[..]) {
            (_, [all]) => *all,
            (Along::Frames, values) => values[frame],
            (Along::Field, values) => {
                let (nodes, share) =
                    (nodes_along(&self.division), self.division.share_of_field(pixel));
                let [(left, right, x), (top, bottom, y)] = [0, 1].map(|k| {
                    let place = share[k] * (nodes[k] - 1) as f64;
                    (place as usize, (place as usize + 1).min(nodes[k] - 1), place.fract())
                });
                let row = |row: usize| {
                    Span::new(values[row * nodes[0] + left], values[row * nodes[0] + right]).at(x)
                };
                Span::new(row(top), row(bottom)).at(y)
            }
        }
    }

    /// The shifts that consecutive pixels are fitted with.
    pub(crate) fn of_pixels(&self, pixels: Range<usize>) -> impl Iterator<Item = f64> {
        self.division.places(pixels).map(|place| {
            let shift_ns = self.at(place.frame, place.pixel.map(|index| index as f64));
            if self.step_ns > 0.0 {
                (shift_ns / self.step_ns).round() * self.step_ns
            } else {
                shift_ns
            }
        })
    }
}
