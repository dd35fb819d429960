//! Finds the rows of numbers among headers and footers.

use crate::error::{Error, Result};

use super::fields::{Separator, is_number};

const LEAST_BINS: usize = 3;

/// A line that is not empty.
#[derive(Clone, Debug)]
pub(super) struct Row<'a> {
    /// Counted from 1.
    pub line: usize,
    pub text: &'a str,
    pub fields: Vec<&'a str>,
}

impl Row<'_> {
    /// The number of fields, if all are numbers.
    fn width(&self) -> Option<usize> {
        self.fields
            .iter()
            .all(|field| is_number(field))
            .then_some(self.fields.len())
    }

    fn is_comment(&self) -> bool {
        self.text.starts_with(['#', '%', '*', '!']) || self.text.starts_with("//")
    }

    pub(super) fn excerpt(&self) -> String {
        format!(
            "line {}: {:?}",
            self.line,
            self.text.chars().take(60).collect::<String>()
        )
    }
}

pub(super) struct Table<'a, 'r> {
    pub header: &'r [Row<'a>],
    pub rows: &'r [Row<'a>],
}

pub(super) fn split<'a>(lines: &[&'a str], separator: Separator) -> Vec<Row<'a>> {
    let row = |(line, text): (usize, &&'a str)| Row {
        line,
        text: text.trim(),
        fields: separator.split(text),
    };
    (1..)
        .zip(lines)
        .map(row)
        .filter(|row| !row.fields.is_empty())
        .collect()
}

/// One table, or one for each `*BLOCK` of a Becker & Hickl export.
pub(super) fn find<'a, 'r>(rows: &'r [Row<'a>]) -> Result<Vec<Table<'a, 'r>>> {
    let starts: Vec<usize> = (0..rows.len())
        .filter(|&at| rows[at].text.starts_with("*BLOCK"))
        .collect();
    if starts.is_empty() {
        return Ok(vec![longest(rows)?]);
    }
    let ends = starts.iter().skip(1).copied().chain([rows.len()]);
    let block = |(&start, end): (&usize, usize)| {
        let length = rows[start..end]
            .iter()
            .position(|row| row.text.starts_with("*END"))
            .ok_or_else(|| {
                Error::Data(format!(
                    "the file is truncated: the *BLOCK in line {} has no *END",
                    rows[start].line
                ))
            })?;
        longest(&rows[start..start + length])
    };
    starts.iter().zip(ends).map(block).collect()
}

/// The run of rows with the most numbers. A damaged row splits the data in two, and taking one
/// part would shift or cut the decay unnoticed, so what lies around the run is checked too.
fn longest<'a, 'r>(rows: &'r [Row<'a>]) -> Result<Table<'a, 'r>> {
    let widths: Vec<Option<usize>> = rows.iter().map(Row::width).collect();
    let (mut start, mut end, mut width, mut at) = (0, 0, 0, 0);
    for run in widths.chunk_by(|a, b| a == b) {
        if let Some(fields) = run[0].filter(|fields| fields * run.len() > width * (end - start)) {
            (start, end, width) = (at, at + run.len(), fields);
        }
        at += run.len();
    }
    let damaged = |at: usize| {
        Err(Error::Data(format!(
            "{} is not a row of {width} number{} like the data around it; correct or remove the line",
            rows[at].excerpt(),
            if width == 1 { "" } else { "s" }
        )))
    };
    if (end - start).max(width) < LEAST_BINS {
        return Err(Error::Data(
            "the format is not recognised: this is text, but without a column of at least 3 numbers".into(),
        ));
    }
    let is_data = |at: usize| widths[at] == Some(width);
    let starts_as_data = |at: usize| !rows[at].is_comment() && is_number(rows[at].fields[0]);
    let is_mangled = |at: usize| {
        rows[at].fields.len() == width
            && rows[at].text.starts_with(|c: char| c.is_ascii_digit())
            && rows[at].text.len() < 12
            && !rows[at].text.contains([':', '/', '-', ' '])
    };
    if end < rows.len()
        && (starts_as_data(end) || is_mangled(end) || (end..rows.len()).any(is_data))
    {
        return damaged(end);
    }
    if let Some(before) = start.checked_sub(1) {
        let resumes = before > 0
            && is_data(before - 1)
            && !rows[before].is_comment()
            && (width > 1
                || !rows[before].text.contains(char::is_alphabetic)
                || before == 1 && rows[before].text.len() < 4);
        let has_run = (1..before).any(|at| {
            is_data(at)
                && is_data(at - 1)
                && (at + 2 == start || at > 2 && is_data(at - 2) && is_data(at - 3))
        });
        let is_length = rows[before].fields == [(end - start).to_string()];
        let is_partial =
            width > 1 && starts_as_data(before) && rows[before].fields.len() <= width && !is_length;
        if resumes || has_run || is_partial || is_mangled(before) {
            return damaged(before);
        }
    }
    Ok(Table {
        header: &rows[..start],
        rows: &rows[start..end],
    })
}
