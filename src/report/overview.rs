//! The overview of a batch: one page with every image on one colour scale, and the regions by condition.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::layers::{Layers, MISSING, Palette};
use super::maps::{Maps, quantities};
use super::page::{STYLE, fill};
use super::regions::{cells, flag_names};
use super::{Sink, packing, tables, text, unwritable};
use crate::Progress;
use crate::error::Result;
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::model::Quantity;

/// By this line of the template, a later batch knows that it may replace the page.
pub(crate) const MARK: &str = r#"<meta name="generator" content="flimgrid overview">"#;

const TEMPLATE: &str = include_str!("page/overview.html");
const SCRIPT: &str = concat!(
    include_str!("page/data.js"),
    include_str!("page/colours.js"),
    include_str!("page/plot.js"),
    include_str!("page/conditions.js"),
    include_str!("page/overview.js")
);

/// The least and the most pixels along a thumbnail. Within these, all together hold about `MAX_PIXELS`,
/// which makes a page of some 20 MB.
const SIDE: (usize, usize) = (24, 256);
const MAX_PIXELS: usize = 2 << 20;
/// More intervals than this are a solid block, and slow to draw.
const MAX_REGIONS: usize = 20_000;
/// Finer than the 256 colours of any likely range.
const DECIMALS: usize = 3;

/// An input of the batch.
pub(crate) struct Member<'a> {
    pub input: &'a Path,
    /// `None` if it has none, or not yet.
    pub result: Option<&'a Path>,
    /// In the sample sheet's further columns.
    pub cells: &'a [String],
}

/// At most `most` of the regions, or of the pooled decay: their numbers, and for each quantity the mean and the interval.
fn points(result: &ResultFile, group: &str, most: usize) -> Result<Value> {
    let column = |name: &str| -> Result<Vec<f32>> {
        let values = result.numbers(&format!("{group}{name}"))?;
        Ok(values.into_iter().take(most).map(|value| value as f32).collect())
    };
    let (mut estimates, mut is_total) = (Map::new(), false);
    for name in quantities(result, group).into_iter().map(Quantity::name) {
        // Where there is an interval that includes the calibration's uncertainty, that is the one to compare by.
        let total = result.entry(&format!("{group}{name}/lower_total")).map_or("", |_| "_total");
        is_total |= !total.is_empty();
        let parts = ["mean".to_owned(), format!("lower{total}"), format!("upper{total}")];
        let columns = parts.iter().map(|part| column(&format!("{name}/{part}")));
        estimates.insert(name.into(), json!(columns.collect::<Result<Vec<_>>>()?));
    }
    let labels = result.entry(&format!("{group}label")).map(|entry| result.read(&entry.path));
    let labels = labels.transpose()?.map(cells).unwrap_or_default();
    Ok(json!({
        "labels": labels[..labels.len().min(most)],
        "omitted": labels.len().saturating_sub(most),
        "flags": Vec::from_iter(column("flags")?.into_iter().map(|bits| flag_names(bits as u8))),
        "estimates": estimates,
        "isTotal": is_total,
    }))
}

/// Writes the thumbnails of the middle plane, and gives what the page needs to show them.
fn thumbnails(maps: &Maps, index: usize, side: usize, sink: &mut Sink) -> Result<Value> {
    let (layers, width) = (Layers::new(maps)?, maps.x.length);
    let step = width.max(maps.y.length).div_ceil(side);
    let plane: Vec<usize> = maps.stack.iter().map(|axis| axis.length / 2).collect();
    let mut ranges = Map::new();
    let estimates = maps.quantities.iter().map(|&quantity| layers.estimate(quantity));
    for layer in std::iter::once(layers.photons()).chain(estimates) {
        let layer = layer?;
        let values = packing::thin(maps.read(&layer.path, &plane)?, width, step);
        let decimals = if layer.path == "photons" { 1 } else { DECIMALS };
        let element = packing::pack(&format!("{index}/{}", layer.path), &values, decimals);
        sink.put(element.map_err(|error| unwritable(&sink.output, error))?)?;
        // A map with no value has a range all the same, which must not widen the common one.
        if values.iter().any(|value| value.is_finite()) {
            ranges.insert(layer.path, json!(layer.range));
        }
    }
    let place = maps.stack.iter().zip(&plane).map(|(axis, at)| format!("{} {at}", axis.name));
    Ok(json!({
        "size": ([width, maps.y.length].map(|length| length.div_ceil(step))),
        "plane": Vec::from_iter(place).join(", "),
        "ranges": ranges,
    }))
}

pub(crate) fn write(
    folder: &Path,
    headings: &[String],
    members: &[Member<'_>],
    output: PendingFile,
    progress: Progress<'_>,
) -> Result<()> {
    let side = (MAX_PIXELS / members.len()).isqrt().clamp(SIDE.0, SIDE.1);
    let place = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    let title = place.file_name().unwrap_or(place.as_os_str()).to_string_lossy();
    let (mut images, mut known) = (Vec::new(), Vec::<Quantity>::new());
    let mut describe = |index: usize, member: &Member<'_>, sink: &mut Sink| -> Result<Value> {
        let Some(path) = member.result else { return Ok(Value::Null) };
        let result = ResultFile::open(path)?;
        let (maps, page) = (Maps::new(&result)?, path.with_extension("html"));
        known.extend(Vec::from_iter(maps.quantities.iter().filter(|q| !known.contains(q))));
        let has_regions = result.entry("regions/label").is_some();
        let most = MAX_REGIONS.div_ceil(members.len());
        Ok(json!({
            "page": page.file_name().map(|name| name.to_string_lossy()),
            "shape": maps.describe(),
            "interval": maps.interval(),
            "lifetimes": Map::from_iter(tables::fixed_lifetimes(&result).map(|(q, ns)| (q.name().into(), ns.into()))),
            "warnings": result.json("warnings"),
            "map": (!maps.is_single()).then(|| thumbnails(&maps, index, side, sink)).transpose()?,
            "regions": has_regions.then(|| points(&result, "regions/", most)).transpose()?,
            "pooled": points(&result, "pooled/", 1)?,
        }))
    };
    let mut sink = Sink::new(output)?;
    // The template has the thumbnails before the facts, so each result is opened once.
    let (start, end) = TEMPLATE.split_once("{{thumbnails}}").unwrap_or((TEMPLATE, ""));
    fill(start, &mut sink, |slot, sink| match slot {
        "title" => sink.put(text::escape(&title)),
        _ => sink.put(STYLE),
    })?;
    for (index, member) in members.iter().enumerate() {
        progress(index, members.len())?;
        let result = describe(index, member, &mut sink)?;
        images.push(json!({"input": member.input.to_string_lossy(), "cells": member.cells, "result": result}));
    }
    let quantity = |&quantity: &Quantity| json!({"name": quantity.name(), "description": quantity.description(), "label": text::label(quantity)});
    let facts = json!({
        "headings": headings,
        "images": images,
        "quantities": Vec::from_iter(known.iter().map(quantity)),
        "viewer": {"palettes": Palette::ALL.map(|palette| (palette, palette.colours())), "missing": MISSING},
    });
    fill(end, &mut sink, |slot, sink| match slot {
        "facts" => sink.put(text::script_data(&facts)),
        _ => sink.put(SCRIPT),
    })?;
    sink.commit()
}
