//! A result's regions as a table, and tables as CSV.

use std::borrow::Cow;

use crate::error::Result;
use crate::io::output::PendingFile;
use crate::io::result::Values;
use crate::io::result::read::ResultFile;
use crate::model::Quantity;
use crate::posterior::{Flag, Summary};

/// Every row is as long as the header. A missing value is an empty cell.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Table {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

/// The shortest text that reads back as the same number.
fn number<T: Copy + Into<f64> + std::fmt::Display + std::fmt::LowerExp>(value: T) -> String {
    match value.into().abs() {
        size if size.is_nan() => String::new(),
        size if size == 0.0 || (1e-5..1e15).contains(&size) => value.to_string(),
        _ => format!("{value:e}"),
    }
}

pub(super) fn flag_names(bits: u8) -> String {
    let set = Flag::ALL.into_iter().filter(|flag| flag.is_in(bits));
    set.map(Flag::name).collect::<Vec<_>>().join(" ")
}

pub(super) fn cells(values: Values) -> Vec<String> {
    match values {
        Values::U8(flags) => flags.into_iter().map(flag_names).collect(),
        Values::I64(values) => values.iter().map(i64::to_string).collect(),
        Values::F32(values) => values.into_iter().map(number).collect(),
        Values::F64(values) => values.into_iter().map(number).collect(),
    }
}

/// One row per region; no rows and no header if the result has no regions.
///
/// A column is named after its dataset and unit: `/regions/tau_mean/sd` gives `tau_mean_sd_ns`.
pub(crate) fn table(result: &ResultFile) -> Result<Table> {
    let mut table = Table::default();
    let leading = ["label", "pixels", "photons", "flags", "p_value", "log_bayes_factor"];
    let summaries = Quantity::ALL.into_iter().flat_map(|quantity| {
        let names = Summary::NAMES.into_iter().chain(["r_hat", "ess"]);
        names.map(move |name| format!("{}/{name}", quantity.name()))
    });
    // These come after those, so that the columns of earlier releases keep their places.
    let summaries = summaries.chain(Quantity::ALL.into_iter().flat_map(|quantity| {
        crate::fit::totals::NAMES.map(|name| format!("{}/{name}", quantity.name()))
    }));
    let phasor = super::phasor::PATHS.map(String::from);
    for name in leading.into_iter().map(String::from).chain(summaries).chain(phasor) {
        let Some(entry) = result.entry(&format!("regions/{name}")) else { continue };
        let column = cells(result.read(&entry.path)?);
        if table.header.is_empty() {
            table.rows.resize(column.len(), Vec::new());
        } else if column.len() != table.rows.len() {
            return Err(result.damaged(format_args!("/{} has the wrong length", entry.path)));
        }
        let suffix = if entry.unit == "ns" { "_ns" } else { "" };
        table.header.push(name.replace('/', "_") + suffix);
        table.rows.iter_mut().zip(column).for_each(|(row, cell)| row.push(cell));
    }
    Ok(table)
}

/// A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
fn inert(cell: &str) -> Cow<'_, str> {
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@'])
        && !cell.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula || cell.starts_with(['\t', '\r']) {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}

/// Writes the table and gives the file its name.
pub(crate) fn write_csv(table: &Table, output: PendingFile) -> Result<()> {
    let write = || -> csv::Result<()> {
        let mut writer = csv::Writer::from_path(output.temp_path())?;
        for row in std::iter::once(&table.header).chain(&table.rows) {
            writer.write_record(row.iter().map(|cell| inert(cell).into_owned()))?;
        }
        Ok(writer.flush()?)
    };
    write().map_err(|error| super::unwritable(&output, error))?;
    output.commit()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_numbers_stay_numbers() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("table.csv");
        let cells = ["=1+1", "-1.5e-7", "a,\"b\"", " @x", "-2+3"].map(String::from).to_vec();
        let table = Table { header: cells, rows: Vec::new() };
        write_csv(&table, PendingFile::create(&path, false, &[]).unwrap()).unwrap();
        let text = std::fs::read_to_string(path).unwrap();
        assert_eq!(text, "'=1+1,-1.5e-7,\"a,\"\"b\"\"\",' @x,'-2+3\n");
    }
}
