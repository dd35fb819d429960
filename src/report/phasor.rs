//! The phasor plot: the semicircle, the fitted lifetimes and the pooled decay, over the density of the pixels.

use std::f64::consts::{PI, TAU};

use serde_json::{Value, json};

use super::axis::{Frame, ticks};
use super::drawing::{Anchor, Area, Colour, Drawing, INK, Picture, Shape};
use super::layers::Palette;
use super::maps::{Maps, quantities};
use super::tables::fixed_lifetimes;
use crate::error::Result;
use crate::model::phasor::of_lifetime;
use crate::notes::rounded;

pub(super) const PATHS: [&str; 2] = ["phasor/g", "phasor/s"];

const FIT: Colour = [213, 94, 0];
const SIZE: [f64; 2] = [566.0, 390.0];
/// The semicircle with room for noise, at 400 units of the drawing to 1 along both axes.
const FRAME: Frame = Frame {
    area: Area { left: 70.0, top: 28.0, width: 480.0, height: 320.0 },
    x: [-0.1, 1.1],
    y: [-0.1, 0.7],
};
/// Of the density: squares of 0.01, about the noise of a pixel with 3000 photons.
const CELLS: [usize; 2] = [120, 80];

/// Where the page's script is to draw the density, under the figure.
pub(super) fn geometry() -> Value {
    let Area { left, top, width, height } = FRAME.area;
    json!({"size": SIZE, "area": [left, top, width, height], "g": FRAME.x, "s": FRAME.y, "cells": CELLS})
}

/// The pixels of all planes in each cell, on a log scale.
pub(super) fn density(maps: &Maps) -> Result<Picture> {
    let mut counts = vec![0_u64; CELLS[0] * CELLS[1]];
    let cell = |value: f64, [from, to]: [f64; 2], cells: usize| {
        let share = (value - from) / (to - from);
        (0.0..1.0).contains(&share).then_some((share * cells as f64) as usize)
    };
    for plane in maps.planes() {
        for (g, s) in maps.read(PATHS[0], &plane)?.into_iter().zip(maps.read(PATHS[1], &plane)?) {
            let row = cell(s, [FRAME.y[1], FRAME.y[0]], CELLS[1]);
            if let Some((row, column)) = row.zip(cell(g, FRAME.x, CELLS[0])) {
                counts[row * CELLS[0] + column] += 1;
            }
        }
    }
    let (palette, most) = (Palette::Density.colours(), counts.iter().fold(1, |a, &b| a.max(b)));
    let colour =
        |&count: &u64| palette[(255.0 * (count as f64).ln_1p() / (most as f64).ln_1p()) as usize];
    Ok(Picture { width: CELLS[0], pixels: counts.iter().map(colour).collect() })
}

/// The lifetimes that the pixels were fitted with, and the pooled decay's for those that were free.
fn lifetimes(maps: &Maps) -> Result<Vec<(&'static str, f64)>> {
    let mut lifetimes = Vec::from_iter(fixed_lifetimes(maps.result).map(|(q, ns)| (q.name(), ns)));
    for free in quantities(maps.result, "pooled/") {
        if free.is_lifetime() && maps.quantities.contains(&free) {
            let means = maps.result.numbers(&format!("pooled/{}/mean", free.name()))?;
            lifetimes.extend(means.first().map(|&ns| (free.name(), ns)));
        }
    }
    lifetimes.retain(|(_, ns)| ns.is_finite());
    lifetimes.sort_by(|a, b| a.1.total_cmp(&b.1));
    Ok(lifetimes)
}

/// `None` for a result without phasors. Without a `density`, the frame is left clear.
pub(super) fn draw(maps: &Maps, density: Option<Picture>) -> Result<Option<Drawing>> {
    let period_ns = maps.result.json("calibration")["period_ns"].as_f64();
    let Some(period_ns) = period_ns.filter(|_| maps.has(PATHS[0])) else { return Ok(None) };
    let mut drawing = Drawing::new(SIZE[0], SIZE[1]);
    drawing.shapes.extend(density.map(|picture| Shape::Picture(FRAME.area, picture)));
    let arc = (0..=90).map(|step| (PI * f64::from(step) / 90.0).sin_cos());
    let arc = arc.map(|(sin, cos)| FRAME.at(0.5 + 0.5 * cos, 0.5 * sin));
    drawing.add(Shape::Line(arc.collect(), INK, 1.0));
    // The place of a lifetime, moved `out` from the semicircle.
    let place = |tau_ns: f64, out: f64| {
        let [g, s] = of_lifetime(TAU * tau_ns / period_ns);
        FRAME.at(g + 2.0 * out * (g - 0.5), s + 2.0 * out * s)
    };
    let round = (-2..6).flat_map(|power| [1.0, 2.0, 5.0].map(|times| times * 10_f64.powi(power)));
    for tau_ns in round.filter(|tau_ns| (0.012..=1.0).contains(&(tau_ns / period_ns))) {
        drawing.rule(place(tau_ns, 0.0), place(tau_ns, 0.012), INK);
        let [x, y] = place(tau_ns, 0.055);
        drawing.text(format!("{} ns", rounded(tau_ns, 1)), [x, y + 4.0], Anchor::Middle);
    }

    let lifetimes = lifetimes(maps)?;
    let mut corners = Vec::from_iter(lifetimes.iter().map(|&(_, ns)| place(ns, 0.0)));
    drawing.add(Shape::Dots(corners.clone(), FIT, 9.0));
    corners.extend(corners.first().copied());
    drawing.add(Shape::Line(corners, FIT, 1.2));
    let named = lifetimes.iter().map(|(name, ns)| format!("{name} {} ns", rounded(*ns, 3)));
    let Area { left, top, width, .. } = FRAME.area;
    let mut key = vec![(Vec::from_iter(named).join(", "), FIT, [left + 14.0, top + 14.0])];
    let pooled = PATHS.map(|path| maps.result.numbers(&format!("pooled/{path}")).ok()?.pop());
    if let [Some(g), Some(s)] = pooled.map(|part| part.filter(|value| value.is_finite())) {
        drawing.add(Shape::Dots(vec![FRAME.at(g, s)], [255; 3], 9.0));
        drawing.add(Shape::Dots(vec![FRAME.at(g, s)], INK, 6.0));
        key.push((format!("all photons: g {g:.3}, s {s:.3}"), INK, [left + 14.0, top + 31.0]));
    }
    for (text, colour, [x, y]) in key.into_iter().filter(|entry| !entry.0.is_empty()) {
        drawing.add(Shape::Dots(vec![[x, y]], colour, 7.0));
        drawing.text(text, [x + 10.0, y + 4.0], Anchor::Start);
    }
    drawing.text(format!("{} MHz", rounded(1e3 / period_ns, 4)), [left + width, 18.0], Anchor::End);
    FRAME.outline(&mut drawing);
    FRAME.bottom(&mut drawing, &ticks(FRAME.x, 7.0, 0.0), Some("g"));
    FRAME.left(&mut drawing, &ticks(FRAME.y, 5.0, 0.0), Some("s"));
    Ok(Some(drawing))
}
