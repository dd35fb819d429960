//! Paints a drawing's shapes into pixels.

use std::ops::Range;

use ab_glyph::{Font, FontRef, ScaleFont};

use super::drawing::{Anchor, Area, Colour, Drawing, FONT_SIZE, INK, Picture, Point, Shape};
use crate::error::{Error, Result};

/// Pixels for each unit of a drawing: enough for print.
pub(super) const SCALE: f64 = 2.0;

/// The pixels between two coordinates, on an axis of this length.
fn between(low: f64, high: f64, length: usize) -> Range<usize> {
    (low.round() as usize).min(length)..(high.round() as usize).min(length)
}

impl Picture {
    fn blend(&mut self, [x, y]: Point, colour: Colour, cover: f64) {
        let is_inside =
            (0.0..self.width as f64).contains(&x) && (0.0..self.height() as f64).contains(&y);
        if is_inside && cover > 0.0 {
            let pixel = &mut self.pixels[y as usize * self.width + x as usize];
            for (old, new) in pixel.iter_mut().zip(colour.map(f64::from)) {
                *old = (f64::from(*old) + cover.min(1.0) * (new - f64::from(*old))).round() as u8;
            }
        }
    }

    /// `colour` is given the middle of each pixel, as shares of the area's width and height.
    fn fill(&mut self, area: &Area, colour: impl Fn(f64, f64) -> Colour) {
        let [left, top, width, height] =
            [area.left, area.top, area.width, area.height].map(|length| length * SCALE);
        for y in between(top, top + height, self.height()) {
            for x in between(left, left + width, self.width) {
                self.pixels[y * self.width + x] =
                    colour((x as f64 + 0.5 - left) / width, (y as f64 + 0.5 - top) / height);
            }
        }
    }

    /// With round ends, so that a segment of no length is a dot.
    fn segment(&mut self, from: Point, to: Point, colour: Colour, width: f64) {
        let [[x0, y0], [x1, y1]] = [from, to].map(|point| point.map(|at| at * SCALE));
        let (dx, dy, reach) = (x1 - x0, y1 - y0, width * SCALE / 2.0 + 0.5);
        for y in between(y0.min(y1) - reach, y0.max(y1) + reach, self.height()) {
            for x in between(x0.min(x1) - reach, x0.max(x1) + reach, self.width) {
                let (u, v) = (x as f64 + 0.5 - x0, y as f64 + 0.5 - y0);
                let along = ((u * dx + v * dy) / (dx * dx + dy * dy).max(1e-12)).clamp(0.0, 1.0);
                let distance = (u - along * dx).hypot(v - along * dy);
                self.blend([x as f64, y as f64], colour, reach - distance);
            }
        }
    }

    fn text(&mut self, font: &FontRef, text: &str, at: Point, anchor: Anchor) {
        // The library scales by the line's height, which is about a tenth more than the nominal size.
        let font = font.as_scaled((1.1 * FONT_SIZE * SCALE) as f32);
        let length: f32 = text.chars().map(|c| font.h_advance(font.glyph_id(c))).sum();
        let mut pen = match anchor {
            Anchor::Start => 0.0,
            Anchor::Middle | Anchor::Upright => -length / 2.0,
            Anchor::End => -length,
        };
        let [x, y] = at.map(|at| (at * SCALE).round());
        for mut glyph in text.chars().map(|c| font.scaled_glyph(c)) {
            glyph.position.x = pen;
            pen += font.h_advance(glyph.id);
            let Some(outline) = font.outline_glyph(glyph) else { continue };
            let corner = outline.px_bounds().min;
            outline.draw(|u, v, cover| {
                let (u, v) = (f64::from(corner.x + u as f32), f64::from(corner.y + v as f32));
                let is_upright = matches!(anchor, Anchor::Upright);
                let place = if is_upright { [x + v, y - u] } else { [x + u, y + v] };
                self.blend(place, INK, cover.into());
            });
        }
    }
}

pub(super) fn paint(drawing: &Drawing) -> Result<Picture> {
    let font = FontRef::try_from_slice(dejavu::sans::regular())
        .map_err(|error| Error::Data(format!("the built-in font cannot be read: {error}")))?;
    let [width, height] = drawing.size.map(|length| (length * SCALE).ceil() as usize);
    let mut canvas = Picture { width, pixels: vec![[255; 3]; width * height] };
    for shape in &drawing.shapes {
        match shape {
            Shape::Fill(area, colour) => canvas.fill(area, |_, _| *colour),
            Shape::Line(points, colour, width) => {
                points
                    .windows(2)
                    .for_each(|ends| canvas.segment(ends[0], ends[1], *colour, *width));
            }
            Shape::Dots(points, colour, width) => {
                points.iter().for_each(|&point| canvas.segment(point, point, *colour, *width));
            }
            Shape::Text(text, at, anchor) => canvas.text(&font, text, *at, *anchor),
            Shape::Picture(area, picture) => {
                let nearest = |share: f64, n: usize| ((share * n as f64) as usize).min(n - 1);
                let (width, height) = (picture.width, picture.height());
                canvas.fill(area, |x, y| {
                    picture.pixels[nearest(y, height) * width + nearest(x, width)]
                });
            }
        }
    }
    Ok(canvas)
}
