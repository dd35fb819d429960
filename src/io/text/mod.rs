//! Decays and instrument responses as columns of text.

pub(crate) mod decode;
mod fields;
mod header;
mod numbers;
mod table;

use crate::error::{Error, Result};

use super::channels;
use super::input::Input;
use super::limits::{self, MAX_BINS, MAX_TEXT_BYTES};
use super::memory::InMemory;
use super::source::{Channel, Layout};
use super::units::{even_step, is_mostly_rising, likely_time_unit, positive};
use super::values::narrow;
use fields::Separator;
use table::{Row, Table};

const MAX_CURVES: usize = 64;

#[derive(Clone, Debug)]
struct Column {
    name: String,
    values: Vec<f64>,
    timing: Timing,
}

#[derive(Clone, Copy, Debug, Default)]
struct Timing {
    start_ns: Option<f64>,
    bin_width_ns: Option<f64>,
}

pub(crate) fn open(input: &Input, channel: Channel) -> Result<InMemory> {
    if input.length() > MAX_TEXT_BYTES {
        let cause = decode::unknown_format();
        return Err(Error::Data(format!("{cause} (text up to {} MiB)", MAX_TEXT_BYTES >> 20)));
    }
    let text = decode::decode(&input.bytes(0, input.length(), "the text")?)?;
    let lines: Vec<&str> = text.split('\n').take(2 * MAX_BINS + 1).collect();
    if lines.len() > 2 * MAX_BINS {
        return Err(Error::Data(format!(
            "the file has too many lines for the limit of {MAX_BINS} bins"
        )));
    }
    let separator = Separator::detect(&lines)?;
    let rows = table::split(&lines, separator);
    let mut layout = Layout { format: "text".to_owned(), ..Layout::default() };
    let mut curves = Vec::new();
    for table in table::find(&rows)? {
        layout.period_ns = layout.period_ns.or(header::period_ns(table.header));
        curves.extend(read_table(&table, separator, &mut layout.notes)?);
    }
    layout.notes.dedup();
    assemble(curves, channel, layout)
}

fn assemble(curves: Vec<Column>, mut channel: Channel, mut layout: Layout) -> Result<InMemory> {
    let curves = channels::identify(curves.iter().map(|_| "")).into_iter().zip(curves).collect();
    let has_data = |curve: &Column| curve.values.iter().any(|&value| value != 0.0);
    let curves = channels::holding_data_of(curves, has_data, &mut layout);
    if curves.len() > 1 && curves.iter().all(|curve| !curve.name.is_empty()) {
        let names: Vec<_> =
            curves.iter().enumerate().map(|(at, curve)| format!("{at} {:?}", curve.name)).collect();
        layout.notes.push(format!("The channels are the columns {}.", names.join(", ")));
    }
    if channel == Channel::All
        && curves.iter().any(|curve| curve.values.len() != curves[0].values.len())
    {
        layout.notes.push("The channels differ in length, so one is read at a time.".to_owned());
        channel = Channel::Main;
    }
    let photons: Vec<f64> = curves.iter().map(|curve| curve.values.iter().sum()).collect();
    let picked: Vec<&Column> =
        channels::pick(&photons, channel, &mut layout)?.into_iter().map(|at| &curves[at]).collect();
    channels::set_bin_widths(
        picked.iter().map(|curve| curve.timing.bin_width_ns).collect(),
        &mut layout,
    );
    layout.start_ns = picked[0].timing.start_ns;
    layout.bins = picked[0].values.len();
    layout.set_axes([('C', picked.len())]);
    limits::check_histograms(&layout.shape, layout.bins)?;
    let values: Vec<f64> = picked.iter().flat_map(|curve| &curve.values).copied().collect();
    InMemory::new(narrow(&values, |value| value), layout)
}

/// The table's curves, each with the time axis that applies to it.
fn read_table(table: &Table, separator: Separator, notes: &mut Vec<String>) -> Result<Vec<Column>> {
    let (rows, width) = (table.rows.len(), table.rows[0].fields.len());
    let lies_flat = rows <= 2 || (rows <= 8 && width > MAX_CURVES);
    if !lies_flat && width > 2 * MAX_CURVES {
        return Err(Error::Data(format!(
            "a table of {rows} rows and {width} columns is an image, not a few decays"
        )));
    }
    let mut columns = if lies_flat {
        // Turned on its side first, because the meaning of a comma is decided curve by curve.
        let turn = |at: usize| Row {
            fields: table.rows.iter().map(|row| row.fields[at]).collect(),
            ..table.rows[0]
        };
        limits::check_histograms(&[], width)?;
        numbers::columns(&(0..width).map(turn).collect::<Vec<_>>(), notes)?
    } else {
        numbers::columns(table.rows, notes)?
    };
    if let Some(stated) =
        header::stated_bins(table.header).filter(|&stated| stated > columns[0].len())
    {
        return Err(Error::Data(format!(
            "the file is truncated: its header announces {stated} bins, and {rows} follow"
        )));
    }
    if let [values] = &mut columns[..]
        && starts_with_length(values, &table.rows[0])?
    {
        notes.push(format!(
            "The first number, {}, is read as the number of bins, not as a count.",
            values.remove(0)
        ));
    }
    let names = header::column_names(table.header, columns.len(), separator);
    if columns.len() == 1
        && even_step(&columns[0]).is_some()
        && (header::unit_in(&names[0]).is_some() || rows > 16)
    {
        return Err(Error::Data(
            "the only column rises evenly, so it holds times or channels; the counts are missing"
                .into(),
        ));
    }
    let mut curves: Vec<Column> = Vec::new();
    let (mut timing, last) = (Timing::default(), columns.len() - 1);
    for (at, (name, values)) in names.into_iter().zip(columns).enumerate() {
        if last == 0
            || (at == last && curves.is_empty())
            || !is_axis(&values, (!lies_flat).then_some(table.rows))?
        {
            curves.push(Column { name, values, timing });
            continue;
        }
        let own = axis_timing(&name, &values, notes);
        timing = if own.bin_width_ns.is_some() { own } else { timing };
        for curve in curves.iter_mut().filter(|curve| curve.timing.bin_width_ns.is_none()) {
            curve.timing = timing;
        }
    }
    let stated = header::bin_widths_ns(table.header, curves.len());
    for (curve, stated) in curves.iter_mut().zip(stated) {
        curve.timing.bin_width_ns = curve.timing.bin_width_ns.or(stated);
    }
    if curves.iter().all(|curve| curve.timing.bin_width_ns.is_some()) {
        notes.retain(|note| !note.ends_with(NO_WIDTH));
    }
    Ok(curves)
}

/// Whether a column counts time or bins. One that nearly does is damaged, and no curve either.
fn is_axis(values: &[f64], rows: Option<&[Row]>) -> Result<bool> {
    if even_step(values).is_some() {
        return Ok(true);
    }
    if even_step(&values.iter().map(|value| -value).collect::<Vec<_>>()).is_some()
        && values.len() > 16
    {
        return Err(Error::Data(
            "the time column runs backwards; sort the rows by rising time".into(),
        ));
    }
    if !is_mostly_rising(values) {
        return Ok(false);
    }
    let usual = (values[values.len() - 1] - values[0]) / (values.len() - 1) as f64;
    let jump = |&at: &usize| (values[at] - values[at - 1] - usual).abs();
    let worst = (1..values.len()).max_by(|a, b| jump(a).total_cmp(&jump(b))).unwrap_or_default();
    let place = rows.map_or(format!("entry {}", worst + 1), |rows| rows[worst].excerpt());
    Err(Error::Data(format!(
        "{place} breaks the even steps of the time column; bins must have one width, with none missing or repeated"
    )))
}

const NO_WIDTH: &str = "it gives no bin width.";

fn axis_timing(name: &str, values: &[f64], notes: &mut Vec<String>) -> Timing {
    let step = even_step(values).unwrap_or(1.0);
    let lower = name.to_lowercase();
    let counts_bins = ["chan", "bin", "index"].iter().any(|word| lower.contains(word));
    let is_whole = values.iter().all(|value| value.fract() == 0.0);
    let unit = header::unit_in(name).or_else(|| {
        if counts_bins && is_whole {
            return None;
        }
        let Some((unit, word)) = likely_time_unit(step, values.len()) else {
            notes.push(format!("The column that rises in steps of {step} has no unit and may count channels or time, so {NO_WIDTH}"));
            return None;
        };
        notes.push(format!("The time column has no unit; judging by its range it is in {word}."));
        Some(unit)
    });
    let bin_width_ns = unit.and_then(|unit| positive(step * unit));
    let start_ns = unit
        .map(|unit| values[0] * unit)
        .filter(|start| start.is_finite() && bin_width_ns.is_some());
    Timing { start_ns, bin_width_ns }
}

/// TRI2 and others put the number of bins above a single column.
fn starts_with_length(values: &[f64], row: &Row) -> Result<bool> {
    let (first, rest) = (values[0], &values[1..]);
    let neighbours = &rest[..rest.len().min(2)];
    let ambiguous = |why: String| Err(Error::Data(format!("{} {why}", row.excerpt())));
    if first != rest.len() as f64 {
        let is_round = first.fract() == 0.0
            && (64.0..=65536.0).contains(&first)
            && (first as usize).is_power_of_two();
        let stands_out = neighbours.iter().all(|&next| next < first / 3.0)
            && rest.iter().any(|&later| later > 2.0 * neighbours[0] + 20.0);
        if is_round && stands_out && first > rest.len() as f64 && !values.len().is_power_of_two() {
            return ambiguous(format!(
                "looks like the number of bins, but {} follow; the file may be truncated",
                rest.len()
            ));
        }
        return Ok(false);
    }
    let fits_as_count = (first - neighbours[0]).abs() < 5.0 * first.sqrt()
        && rest.iter().all(|value| value.fract() == 0.0);
    match (rest.len().is_power_of_two() || !fits_as_count, values.len().is_power_of_two()) {
        (true, _) => Ok(true),
        (false, true) => Ok(false),
        (false, false) => ambiguous("is ambiguous: the number of bins that follow, or the first count; remove it if it is the former, or add a column of channel numbers".to_owned()),
    }
}
