//! What the lines above the numbers say about them.

use crate::io::units::{positive, unit_in_ns};

use super::fields::Separator;
use super::table::Row;

/// The first time unit among the words of `text`, in ns.
pub(super) fn unit_in(text: &str) -> Option<f64> {
    text.split(|c: char| !c.is_alphabetic()).find_map(unit_in_ns)
}

/// The number at the start of `text`, and the rest.
fn leading_number(text: &str) -> Option<(f64, &str)> {
    let length =
        text.find(|c: char| !c.is_ascii_digit() && !".,eE+-".contains(c)).unwrap_or(text.len());
    let number = text[..length].trim_end_matches([',', 'e', 'E']);
    Some((number.replace(',', ".").parse().ok()?, &text[length..]))
}

/// The time in a line such as `Time calibration: 0.027ns/ch` or `bin_width_ns = 0.027`.
fn stated_time(header: &[Row], keys: &[&str]) -> Option<f64> {
    header.iter().find_map(|row| {
        let text = row.text.to_lowercase().replace('_', " ");
        let rest = keys.iter().find_map(|key| Some(text.split_once(key)?.1))?;
        let (before, rest) = rest.split_at(rest.find(|c: char| c.is_ascii_digit())?);
        let (value, after) = leading_number(rest).filter(|_| !before.ends_with(['.', '-']))?;
        let next_word = after.split(|c: char| !c.is_alphabetic()).find(|word| !word.is_empty());
        positive(value * unit_in(before).or_else(|| unit_in_ns(next_word?))?)
    })
}

pub(super) fn period_ns(header: &[Row]) -> Option<f64> {
    stated_time(header, &["period"])
}

/// The line after the one that holds `label`, as PicoQuant writes its settings.
fn value_of<'r, 'a>(header: &'r [Row<'a>], label: impl Fn(&str) -> bool) -> Option<&'r Row<'a>> {
    header.windows(2).find(|pair| label(&pair[0].text.to_lowercase())).map(|pair| &pair[1])
}

/// The bin width of each of `curves` columns.
pub(super) fn bin_widths_ns(header: &[Row], curves: usize) -> Vec<Option<f64>> {
    let listed = value_of(header, |text| {
        ["ns/channel", "ns/bin"].contains(&text.trim_matches(|c: char| !c.is_alphabetic()))
    });
    let width = |field: &&str| positive(leading_number(field)?.0);
    match listed {
        Some(row) if row.fields.len() == curves => row.fields.iter().map(width).collect(),
        Some(row) if row.fields.len() == 1 => vec![width(&row.fields[0]); curves],
        _ => vec![
            stated_time(
                header,
                &[
                    "calibration",
                    "bin width",
                    "binwidth",
                    "bin size",
                    "channel width",
                    "time per channel"
                ]
            );
            curves
        ],
    }
}

pub(super) fn stated_bins(header: &[Row]) -> Option<usize> {
    value_of(header, |text| text.contains("channels per curve") || text.contains("bins per curve"))?
        .fields[0]
        .parse()
        .ok()
}

/// The heading of each column. Units often have a line of their own, so two lines are joined.
pub(super) fn column_names(header: &[Row], columns: usize, separator: Separator) -> Vec<String> {
    let mut names = vec![String::new(); columns];
    for row in header.iter().rev().take(2) {
        let text = row
            .text
            .split_once('(')
            .filter(|_| row.text.starts_with("*BLOCK"))
            .map_or(row.text, |(_, names)| names);
        let text = text
            .trim_start_matches(['#', '%', ' '])
            .replace(" (", "(")
            .replace(" [", "[")
            .replace(" / ", "/")
            .replace(" in ", "/");
        let split = |separator: Separator| {
            let mut fields = separator.split(&text);
            fields.retain(|&field| field != ")");
            // pandas leaves the heading of its index empty.
            if row.text.starts_with([',', ';']) {
                fields.insert(0, "index");
            }
            // One more heading is that of a column of remarks.
            Some(fields).filter(|fields| {
                fields.len() == columns
                    || (separator != Separator::Blanks && fields.len() == columns + 1)
            })
        };
        let separators =
            [separator, Separator::Char('\t'), Separator::Char(','), Separator::Blanks];
        let Some(fields) =
            separators.into_iter().find_map(split).filter(|_| !text.contains([':', '=']))
        else {
            break;
        };
        for (name, field) in names.iter_mut().zip(fields) {
            *name = format!("{field} {name}").trim().to_owned();
        }
    }
    names
}
