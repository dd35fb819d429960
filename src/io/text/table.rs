//! Finds the rows of numbers among headers and footers.

use crate::error::{Error, Result};

use super::fields::{EMPTY_CELL, Separator, is_number};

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
        self.fields.iter().all(|field| is_number(field)).then_some(self.fields.len())
    }

    fn is_comment(&self) -> bool {
        self.text.starts_with(['#', '%', '*', '!']) || self.text.starts_with("//")
    }

    /// Such as `12o4`, but not a date or a time of day.
    fn has_typo(&self, width: usize) -> bool {
        self.fields.len() == width
            && self.text.starts_with(|c: char| c.is_ascii_digit())
            && self.text.chars().filter(|c| c.is_alphabetic()).count() < 2
            && !self.text.contains([':', '/', '-'])
    }

    /// Such as `about 20`, but not a setting such as `Gain: 20`.
    fn is_numbers_and_a_word(&self, width: usize) -> bool {
        let words = || self.fields.iter().flat_map(|field| field.split(' '));
        !self.is_comment()
            && !self.text.contains([':', '='])
            && words().count() == width + 1
            && words().filter(|word| is_number(word)).count() == width
    }

    pub(super) fn excerpt(&self) -> String {
        format!("line {}: {:?}", self.line, self.text.chars().take(60).collect::<String>())
    }
}

pub(super) struct Table<'a, 'r> {
    pub header: &'r [Row<'a>],
    pub rows: &'r [Row<'a>],
}

pub(super) fn split<'a>(lines: &[&'a str], separator: Separator) -> Vec<Row<'a>> {
    let row = |(line, text): (usize, &&'a str)| match text.trim() {
        EMPTY_CELL if separator == Separator::None => {
            Row { line, text: EMPTY_CELL, fields: vec![EMPTY_CELL] }
        }
        trimmed => Row { line, text: trimmed, fields: separator.split(text) },
    };
    let mut rows: Vec<Row> =
        (1..).zip(lines).map(row).filter(|row| !row.fields.is_empty()).collect();
    while rows.pop_if(|row| row.text == EMPTY_CELL).is_some() {}
    drop_remarks(&mut rows);
    rows
}

/// Removes the text that follows the numbers in most rows.
fn drop_remarks(rows: &mut [Row]) {
    let numbers = |row: &Row| row.fields.iter().take_while(|field| is_number(field)).count();
    let has_remark = |row: &Row| (1..row.fields.len()).contains(&numbers(row));
    if 2 * rows.iter().filter(|row| has_remark(row)).count() > rows.len() {
        for row in rows.iter_mut().filter(|row| has_remark(row)) {
            row.fields.truncate(numbers(row));
        }
    }
}

/// One table, or one for each `*BLOCK` of a Becker & Hickl export.
pub(super) fn find<'a, 'r>(rows: &'r [Row<'a>]) -> Result<Vec<Table<'a, 'r>>> {
    let starts: Vec<usize> =
        (0..rows.len()).filter(|&at| rows[at].text.starts_with("*BLOCK")).collect();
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

/// The run of rows with the most numbers.
fn longest<'a, 'r>(rows: &'r [Row<'a>]) -> Result<Table<'a, 'r>> {
    let widths: Vec<Option<usize>> = rows.iter().map(Row::width).collect();
    let (mut start, mut end, mut width, mut at) = (0, 0, 0, 0);
    for run in widths.chunk_by(|a, b| a == b) {
        if let Some(fields) = run[0].filter(|fields| fields * run.len() > width * (end - start)) {
            (start, end, width) = (at, at + run.len(), fields);
        }
        at += run.len();
    }
    if (end - start).max(width) < LEAST_BINS {
        return Err(Error::Data(format!(
            "the format is not recognised: this is text, but without a column of at least {LEAST_BINS} numbers"
        )));
    }
    // A damaged row splits the data in two, and taking one part would shift or cut the decay.
    let damaged = if continues_below(&rows[end..], width) {
        &rows[end]
    } else if continues_above(&rows[..start], width, end - start) {
        &rows[start - 1]
    } else {
        return Ok(Table { header: &rows[..start], rows: &rows[start..end] });
    };
    Err(Error::Data(format!(
        "{} is not a row of {width} number{} like the data around it; correct or remove the line",
        damaged.excerpt(),
        if width == 1 { "" } else { "s" }
    )))
}

fn continues_below(footer: &[Row], width: usize) -> bool {
    footer.first().is_some_and(|next| is_number(next.fields[0]) || next.has_typo(width))
        || footer.iter().any(|row| row.width() == Some(width))
}

fn continues_above(header: &[Row], width: usize, length: usize) -> bool {
    let Some((last, above)) = header.split_last() else {
        return false;
    };
    let is_data = |row: &Row| row.width() == Some(width);
    // A header may have single numbers between its labels, but not runs of them.
    let has_run = above.chunk_by(|a, b| is_data(a) && is_data(b)).any(|run| run.len() > 3)
        || above.last_chunk::<2>().is_some_and(|pair| pair.iter().all(is_data));
    let is_label = last.is_comment()
        || (width == 1 && last.text.chars().filter(|c| c.is_alphabetic()).count() > 3);
    let interrupts = above.last().is_some_and(is_data) && !is_label;
    let is_length = last.fields == [length.to_string()];
    let lacks_field =
        width > 1 && is_number(last.fields[0]) && last.fields.len() <= width && !is_length;
    let is_heading = |row: &Row| {
        row.fields.len() == width && !row.text.contains(|c: char| c.is_ascii_digit() || c == ':')
    };
    let has_stray_word = above.last().is_some_and(is_heading) && last.is_numbers_and_a_word(width);
    has_run || interrupts || lacks_field || has_stray_word || last.has_typo(width)
}
