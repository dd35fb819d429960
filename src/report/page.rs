//! The report: one HTML file that needs nothing else.

use serde_json::{Value, json};

use super::drawing::Drawing;
use super::layers::{FLAGS, Layers, MISSING, Palette, UNFLAGGED};
use super::maps::Maps;
use super::packing::{self, Budget, SUMMARIES};
use super::{Sink, corner, decay, phasor, prior, shift, tables, text, unwritable};
use crate::Progress;
use crate::error::Result;
use crate::io::output::PendingFile;

const TEMPLATE: &str = include_str!("page/page.html");
pub(super) const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = concat!(
    include_str!("page/data.js"),
    include_str!("page/tables.js"),
    include_str!("page/colours.js"),
    include_str!("page/panels.js"),
    include_str!("page/plot.js"),
    include_str!("page/distributions.js"),
    include_str!("page/viewer.js")
);

/// Writes a template, in which `{{name}}` marks a slot. What fills a slot is never searched for others.
pub(super) fn fill(
    template: &str,
    sink: &mut Sink,
    mut slot: impl FnMut(&str, &mut Sink) -> Result<()>,
) -> Result<()> {
    template.split("{{").try_for_each(|part| match part.split_once("}}") {
        Some((name, rest)) => slot(name, sink).and_then(|()| sink.put(rest)),
        None => sink.put(part),
    })
}

/// What the viewer needs besides the maps' values.
fn viewer(maps: &Maps, budget: &Budget) -> Result<Value> {
    let layers = Layers::new(maps)?;
    let mut quantities = Vec::new();
    for &quantity in &budget.quantities {
        quantities.push(json!({
            "name": quantity.name(),
            "description": quantity.description(),
            "label": text::label(quantity),
            "estimate": layers.estimate(quantity)?,
            "uncertainty": layers.uncertainty(quantity)?,
        }));
    }
    let stack = maps.stack.iter().zip(&budget.indices);
    Ok(json!({
        "axes": [maps.x.name, maps.y.name],
        "size": ([&maps.x, &maps.y].map(|axis| axis.length.div_ceil(budget.step))),
        "step": budget.step,
        "pixelWidthUm": maps.pixel_size().map(|size| size.x_um * budget.step as f64),
        "stack": stack.map(|(axis, kept)| json!({"name": axis.name, "indices": kept})).collect::<Value>(),
        "photons": layers.photons()?,
        "quantities": quantities,
        "diagnostics": layers.diagnostics()?,
        "phasor": maps.has(phasor::PATHS[0]).then(phasor::geometry),
        "palettes": Palette::ALL.map(|palette| (palette, palette.colours())),
        "flags": FLAGS.map(|(flag, colour)| json!({"name": flag.name(), "bit": flag as u8, "colour": colour})),
        "missing": MISSING,
        "unflagged": UNFLAGGED,
        "omissions": budget.omissions(maps),
    }))
}

fn facts(maps: &Maps, budget: &Budget) -> Result<String> {
    let result = maps.result;
    let (estimates, checks) = tables::estimates(maps)?;
    let facts = json!({
        "shape": maps.describe(),
        "interval": maps.interval(),
        "viewer": if maps.is_single() { Value::Null } else { viewer(maps, budget)? },
        "estimates": estimates,
        "checks": checks,
        "comparison": tables::comparison(result),
        "regions": tables::regions(result)?,
        "regionCount": result.entry("regions/label").and_then(|entry| entry.shape.first()),
        "settings": tables::members(result, "settings"),
        "provenance": tables::provenance(result),
        "notes": result.json("notes"),
        "warnings": result.json("warnings"),
    });
    Ok(text::script_data(&facts))
}

fn write_planes(
    maps: &Maps,
    budget: &Budget,
    sink: &mut Sink,
    progress: Progress<'_>,
) -> Result<()> {
    let (planes, pixels) = (budget.planes(), maps.plane_pixels());
    for (index, plane) in planes.iter().enumerate() {
        let read =
            |path: &str| Ok(packing::thin(maps.read(path, plane)?, maps.x.length, budget.step));
        let mut put = |path: &str, values: Result<Vec<f64>>, decimals| {
            progress(index * pixels, planes.len() * pixels)?;
            let element = packing::pack(&format!("{index}/{path}"), &values?, decimals);
            sink.put(element.map_err(|error| unwritable(&sink.output, error))?)
        };
        let photons = read("photons")?;
        let are_whole = photons.iter().all(|count| count.fract() == 0.0);
        put("photons", Ok(photons), if are_whole { 0 } else { 2 })?;
        for (path, decimals) in
            [("flags", 0), ("p_value", 4), ("log_bayes_factor", 1), ("prior_gain", 1)]
        {
            if path == "flags" || maps.has(path) {
                put(path, read(path), decimals)?;
            }
        }
        for path in phasor::PATHS.into_iter().filter(|path| maps.has(path)) {
            put(path, read(path), 3)?;
        }
        for quantity in &budget.quantities {
            let decimals = packing::decimals(&read(&format!("{}/sd", quantity.name()))?);
            for path in SUMMARIES.map(|summary| format!("{}/{summary}", quantity.name())) {
                put(&path, read(&path), decimals)?;
            }
        }
    }
    Ok(())
}

pub(crate) fn write(maps: &Maps, output: PendingFile, progress: Progress<'_>) -> Result<()> {
    let budget = Budget::new(maps);
    let mut sink = Sink::new(output)?;
    let figure = |sink: &mut Sink, drawing: Option<Drawing>, description| {
        drawing.map_or(Ok(()), |drawing| sink.put(drawing.svg(description)?))
    };
    fill(TEMPLATE, &mut sink, |slot, sink| match slot {
        "title" => sink.put(text::escape(&maps.title())),
        "style" => sink.put(STYLE),
        "script" => sink.put(SCRIPT),
        "facts" => sink.put(facts(maps, &budget)?),
        "decay" => sink.put(decay::draw(maps.result)?.svg("The decay, its fit and the residuals")?),
        "corner" => figure(sink, corner::draw(maps)?, "The corner plot of the posterior"),
        "phasor" => figure(sink, phasor::draw(maps, None)?, "The phasor plot"),
        "prior" => figure(sink, prior::draw(maps)?, "The prior that was learned"),
        "shift" => figure(sink, shift::draw(maps)?, "The shift of the IRF"),
        "planes" if !maps.is_single() => write_planes(maps, &budget, sink, progress),
        _ => Ok(()),
    })?;
    if let Some(omissions) = budget.omissions(maps) {
        log::info!("{omissions}");
    }
    sink.commit()
}
