//! The page's tables, as text. Its script puts them in as text too, never as markup.

use serde_json::Value;

use super::maps::{Maps, quantities};
use super::regions::{Table, flag_names};
use super::{packing, text};
use crate::error::Result;
use crate::io::result::read::ResultFile;
use crate::model::Quantity;

/// The page holds no more regions than this; the CSV holds all.
const MAX_REGIONS: usize = 20_000;

fn column(result: &ResultFile, path: &str, length: usize) -> Result<Vec<f64>> {
    let values = result.numbers(path)?;
    if values.len() != length {
        return Err(result.damaged(format_args!("/{path} has the wrong length")));
    }
    Ok(values)
}

/// The mean, the standard deviation and the interval of each entry, all to the digits that the most precise merits.
fn summaries(
    result: &ResultFile,
    group: &str,
    quantity: Quantity,
    length: usize,
) -> Result<Vec<[String; 3]>> {
    let read = |name| column(result, &format!("{group}{}/{name}", quantity.name()), length);
    let (mean, sd, lower, upper) = (read("mean")?, read("sd")?, read("lower")?, read("upper")?);
    let decimals = packing::decimals(&sd);
    let row = |i: usize| {
        let shown = |values: &[f64]| text::fixed(values[i], decimals);
        let interval = format!("{} to {}", shown(&lower), shown(&upper));
        [shown(&mean), shown(&sd), if mean[i].is_nan() { String::new() } else { interval }]
    };
    Ok((0..length).map(row).collect())
}

/// The name of a dataset that is not a summary, its heading, and how a value of it is shown.
type Extra = (&'static str, &'static str, fn(f64) -> String);
const COUNTS: [Extra; 2] = [("pixels", "pixels", text::count), ("photons", "photons", text::count)];
const CHECKS: [Extra; 3] = [
    ("p_value", "p-value", text::p_value),
    ("log_bayes_factor", "ln Bayes factor", |value| text::fixed(value, 1)),
    ("flags", "flags", |bits| if bits == 0.0 { "none".into() } else { flag_names(bits as u8) }),
];

/// The posterior of the only histogram, or else of the pooled decay, and its photons and checks.
pub(super) fn estimates(maps: &Maps) -> Result<(Table, Vec<[String; 2]>)> {
    let (result, group) = (maps.result, if maps.is_single() { "" } else { "pooled/" });
    let has_chains = maps.quantities.iter().any(|q| maps.has(&format!("{group}{}/ess", q.name())));
    let chains: &[_] = if has_chains { &[("r_hat", 3), ("ess", 0)] } else { &[] };
    let mut header: Vec<String> = ["quantity", "mean", "sd"].map(String::from).into();
    header.push(format!("{} interval", maps.interval()));
    header.extend(chains.iter().map(|(name, _)| name.to_string()));
    let mut rows = Vec::new();
    for quantity in quantities(result, group) {
        let mut row = vec![text::label(quantity)];
        row.extend(summaries(result, group, quantity, 1)?.into_iter().flatten());
        for &(name, decimals) in chains {
            let path = format!("{group}{}/{name}", quantity.name());
            row.push(text::fixed(column(result, &path, 1)?[0], decimals));
        }
        rows.push(row);
    }
    let mut facts = Vec::new();
    for (name, heading, show) in COUNTS.into_iter().chain(CHECKS) {
        if let Some(entry) = result.entry(&format!("{group}{name}")) {
            facts.push([heading.to_owned(), show(column(result, &entry.path, 1)?[0])]);
        }
    }
    Ok((Table { header, rows }, facts))
}

/// A quantity's cell holds the mean, the interval and the total interval, each on a line.
pub(super) fn regions(result: &ResultFile) -> Result<Table> {
    if result.entry("regions/label").is_none() {
        return Ok(Table::default());
    }
    let labels = super::regions::cells(result.read("regions/label")?);
    let count = labels.len();
    let mut columns = vec![("label".to_owned(), labels)];
    let extras = |list: &[Extra]| {
        let stored = list.iter().filter_map(|&(name, heading, show)| {
            let values = column(result, &result.entry(&format!("regions/{name}"))?.path, count);
            Some(values.map(|values| (heading.to_owned(), values.into_iter().map(show).collect())))
        });
        stored.collect::<Result<Vec<_>>>()
    };
    columns.extend(extras(&COUNTS)?);
    for quantity in quantities(result, "regions/") {
        let cells = summaries(result, "regions/", quantity, count)?.into_iter();
        let cells = cells.map(|[mean, _, interval]| format!("{mean}\n{interval}"));
        let mut cells: Vec<String> = cells.collect();
        let path = |name: &str| format!("regions/{}/{name}", quantity.name());
        if result.entry(&path("lower_total")).is_some() {
            let read = |name| column(result, &path(name), count);
            let (lower, upper) = (read("lower_total")?, read("upper_total")?);
            let decimals = packing::decimals(&read("sd")?);
            for (i, cell) in cells.iter_mut().enumerate().filter(|(i, _)| !lower[*i].is_nan()) {
                let [lower, upper] = [lower[i], upper[i]].map(|end| text::fixed(end, decimals));
                *cell += &format!("\ntotal {lower} to {upper}");
            }
        }
        columns.push((text::label(quantity), cells));
    }
    columns.extend(extras(&CHECKS)?);
    let (header, columns): (_, Vec<_>) = columns.into_iter().unzip();
    let row = |i: usize| columns.iter().map(|column| column[i].clone()).collect();
    Ok(Table { header, rows: (0..count.min(MAX_REGIONS)).map(row).collect() })
}

/// The lifetimes that all pixels have in common, in ns.
pub(super) fn fixed_lifetimes(
    result: &ResultFile,
) -> impl Iterator<Item = (Quantity, f64)> + use<> {
    let settings = result.json("settings");
    let lifetimes = Quantity::ALL.into_iter().filter(|quantity| quantity.is_lifetime());
    lifetimes.filter_map(move |quantity| Some((quantity, settings[quantity.name()].as_f64()?)))
}

/// The other models that were tried on the pooled decay. A result of an earlier release has none.
pub(super) fn comparison(result: &ResultFile) -> Table {
    let header = ["Model", "Gain in log-likelihood", "χ² per bin", "Change", "Verdict"]
        .map(String::from)
        .into();
    let row = |(index, row): (usize, &Value)| {
        let text = |name: &str| row[name].as_str().unwrap_or_default().to_owned();
        let number = |name: &str, decimals: usize| {
            row[name].as_f64().map_or(String::new(), |x| text::fixed(x, decimals))
        };
        let verdict = match row["flag"].as_str() {
            Some(flag) => format!("give {flag}"),
            None if index > 0 && row["taken"] == true => "kept for the rows below".into(),
            None => String::new(),
        };
        let gain = if index > 0 { number("gain", 1) } else { String::new() };
        vec![text("model"), gain, number("chi_squared_per_bin", 2), text("change"), verdict]
    };
    Table {
        header,
        rows: result
            .json("diagnosis")
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
            .map(row)
            .collect(),
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}

/// The members of a root attribute that holds a JSON object.
pub(super) fn members(result: &ResultFile, attribute: &str) -> Vec<[String; 2]> {
    let object = result.json(attribute);
    object
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, value)| [name.clone(), plain(value)])
        .collect()
}

pub(super) fn provenance(result: &ResultFile) -> Vec<[String; 2]> {
    let named = |name: &str| Some([name.to_owned(), result.attributes.get(name)?.clone()]);
    let own = ["result".to_owned(), result.path.display().to_string()];
    let others = ["input", "program_version", "backend", "adapter"].into_iter().filter_map(named);
    std::iter::once(own).chain(others).chain(members(result, "calibration")).collect()
}
