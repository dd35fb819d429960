//! Reads a table's fields as numbers, deciding from all of them what `,` and `.` mean.

use crate::error::{Error, Result};

use super::fields::is_group_mark;
use super::table::Row;

/// The columns of `rows`, which all have the same number of fields.
pub(super) fn columns(rows: &[Row], notes: &mut Vec<String>) -> Result<Vec<Vec<f64>>> {
    let fields = || rows.iter().flat_map(|row| row.fields.iter().copied());
    let proven = ['.', ','].map(|mark| fields().any(|field| is_decimal_in(field, mark)));
    let column = |at: usize| {
        let decimal = decimal_mark(rows, at, proven, notes)?;
        let parse = |row: &Row| {
            parse(row.fields[at], decimal).ok_or_else(|| {
                Error::Data(format!(
                    "line {}: {:?} is not a finite number",
                    row.line, row.fields[at]
                ))
            })
        };
        rows.iter().map(parse).collect()
    };
    (0..rows[0].fields.len()).map(column).collect()
}

/// Whether `digits` is one to three digits and then groups of three.
fn is_grouped(digits: &str, is_mark: impl Fn(char) -> bool) -> bool {
    let mut groups = digits.trim_start_matches(['+', '-']).split(is_mark);
    let all_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    groups.next().is_some_and(|first| {
        (1..=3).contains(&first.len()) && all_digits(first) && !first.starts_with('0')
    }) && groups.all(|group| group.len() == 3 && all_digits(group))
}

fn other(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

/// Whether `mark` occurs in `field` where it cannot group digits.
fn is_decimal_in(field: &str, mark: char) -> bool {
    field.rfind(mark) > field.rfind(other(mark)) && !is_grouped(field, |c| c == mark)
}

fn decimal_mark(
    rows: &[Row],
    at: usize,
    proven: [bool; 2],
    notes: &mut Vec<String>,
) -> Result<char> {
    let fields = || rows.iter().map(|row| row.fields[at]);
    if let Some(mark) =
        ['.', ','].into_iter().find(|&mark| fields().any(|field| is_decimal_in(field, mark)))
    {
        return Ok(mark);
    }
    // What is left are fields like 1,234 and 1.234.
    let Some(row) = rows.iter().find(|row| row.fields[at].contains(['.', ','])) else {
        return Ok('.');
    };
    let mark = if row.fields[at].contains(',') { ',' } else { '.' };
    let [point_proven, comma_proven] = proven;
    let (proven, other_proven) =
        if mark == '.' { (point_proven, comma_proven) } else { (comma_proven, point_proven) };
    let largest_plain = fields()
        .filter(|field| !field.contains(mark))
        .filter_map(|field| parse(field, mark))
        .reduce(f64::max);
    let twice = fields().any(|field| field.matches(mark).count() > 1);
    // Counts that pass from 987 to 1.234 have crossed a thousand.
    if twice
        || (!proven
            && (other_proven
                || largest_plain.is_some_and(|plain| (100.0..1000.0).contains(&plain))))
    {
        notes.push(format!(
            "In numbers such as {} (line {}), '{mark}' is read as grouping thousands.",
            row.fields[at], row.line
        ));
        Ok(other(mark))
    } else if proven || mark == '.' {
        Ok(mark)
    } else {
        Err(Error::Data(format!(
            "line {}: {:?} is ambiguous: its comma may mark decimals or thousands; save the numbers without grouping and with a decimal point",
            row.line, row.fields[at]
        )))
    }
}

fn parse(field: &str, decimal: char) -> Option<f64> {
    let (whole, fraction) = field.split_once(decimal).unwrap_or((field, ""));
    let groups = |c: char| c == other(decimal) || is_group_mark(c);
    let value: f64 = if whole.contains(groups) {
        is_grouped(whole, groups)
            .then(|| format!("{}.{fraction}", whole.replace(groups, "")))?
            .parse()
            .ok()?
    } else {
        field.replace(decimal, ".").parse().ok()?
    };
    value.is_finite().then_some(value)
}
