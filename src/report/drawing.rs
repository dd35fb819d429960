//! A figure as a list of shapes, so that the page's SVG and the exported PNG show the same thing.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::text::escape;
use crate::error::{Error, Result};

pub(super) type Colour = [u8; 3];
pub(super) type Point = [f64; 2];

pub(super) const INK: Colour = [34, 34, 34];
pub(super) const BLUE: Colour = [0, 114, 178];
pub(super) const FONT_SIZE: f64 = 12.0;

#[derive(Clone, Copy)]
pub(super) struct Area {
    pub left: f64,
    pub top: f64,
    pub width: f64,
    pub height: f64,
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
    /// Centred, and read from the bottom up.
    Upright,
}

pub(super) struct Picture {
    pub width: usize,
    pub pixels: Vec<Colour>,
}

pub(super) enum Shape {
    Fill(Area, Colour),
    /// With its width.
    Line(Vec<Point>, Colour, f64),
    /// With their diameter.
    Dots(Vec<Point>, Colour, f64),
    /// The point is on the baseline.
    Text(String, Point, Anchor),
    Picture(Area, Picture),
}

pub(super) struct Drawing {
    pub size: Point,
    pub shapes: Vec<Shape>,
}

impl Picture {
    pub(super) fn height(&self) -> usize {
        self.pixels.len() / self.width
    }

    pub(super) fn png(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, self.width as u32, self.height() as u32);
        encoder.set_color(png::ColorType::Rgb);
        let written = encoder.write_header().and_then(|mut writer| {
            writer.write_image_data(self.pixels.as_flattened())?;
            writer.finish()
        });
        written.map_err(|error| Error::Data(format!("a figure cannot be encoded: {error}")))?;
        Ok(bytes)
    }
}

impl Drawing {
    pub(super) fn new(width: f64, height: f64) -> Self {
        Self { size: [width, height], shapes: Vec::new() }
    }

    pub(super) fn add(&mut self, shape: Shape) {
        self.shapes.push(shape);
    }

    pub(super) fn text(&mut self, text: impl Into<String>, at: Point, anchor: Anchor) {
        self.add(Shape::Text(text.into(), at, anchor));
    }

    pub(super) fn rule(&mut self, from: Point, to: Point, colour: Colour) {
        self.add(Shape::Line(vec![from, to], colour, 1.0));
    }

    pub(super) fn svg(&self, description: &str) -> Result<String> {
        let [width, height] = self.size;
        let mut svg = format!(
            r#"<svg viewBox="0 0 {width} {height}" width="{width}" font-size="{FONT_SIZE}" fill="{}" role="img" aria-label="{}">"#,
            hex(INK),
            escape(description)
        );
        for shape in &self.shapes {
            svg += &element(shape)?;
        }
        Ok(svg + "</svg>")
    }
}

fn hex([red, green, blue]: Colour) -> String {
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn element(shape: &Shape) -> Result<String> {
    let place = |&Area { left, top, width, height }| {
        format!(r#"x="{left:.2}" y="{top:.2}" width="{width:.2}" height="{height:.2}""#)
    };
    let stroke = |path: String, colour: Colour, width: f64| {
        format!(r#"<path d="{path}" fill="none" stroke="{}" stroke-width="{width}"/>"#, hex(colour))
    };
    Ok(match shape {
        Shape::Fill(area, colour) => format!(r#"<rect {} fill="{}"/>"#, place(area), hex(*colour)),
        Shape::Line(points, colour, width) => {
            let points: String = points.iter().map(|[x, y]| format!("{x:.2} {y:.2} ")).collect();
            stroke(format!("M{points}"), *colour, *width)
        }
        Shape::Dots(points, colour, width) => stroke(
            points.iter().map(|[x, y]| format!("M{x:.1} {y:.1}h0")).collect(),
            *colour,
            *width,
        ),
        Shape::Text(text, [x, y], anchor) => {
            let (anchor, turn) = match anchor {
                Anchor::Start => ("start", 0),
                Anchor::Middle => ("middle", 0),
                Anchor::End => ("end", 0),
                Anchor::Upright => ("middle", -90),
            };
            format!(
                r#"<text transform="translate({x:.1} {y:.1}) rotate({turn})" text-anchor="{anchor}">{}</text>"#,
                escape(text)
            )
        }
        Shape::Picture(area, picture) => format!(
            r#"<image {} preserveAspectRatio="none" href="data:image/png;base64,{}"/>"#,
            place(area),
            BASE64_STANDARD.encode(picture.png()?)
        ),
    })
}
