//! Splits lines into fields, with the separator that the numbers show.

use crate::error::{Error, Result};
use crate::io::units::is_mostly_rising;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    Char(char),
    Blanks,
    /// One column, so commas and spaces are parts of a number.
    None,
}

/// What programs write in place of a number. These belong to the data, where they are refused by line.
const MISSING: &[&str] = &[
    "nan", "inf", "infinity", "na", "n/a", "#n/a", "#div/0!", "#value!", "#num!", "#ref!",
    "#name?", EMPTY_CELL,
];
/// How a CSV writer keeps an empty cell of a single column from being an empty line.
pub(super) const EMPTY_CELL: &str = "\"\"";

/// Whether `field` is spelled like a number, with either decimal mark or grouped digits.
pub(super) fn is_number(field: &str) -> bool {
    let body = field.strip_prefix(['+', '-']).unwrap_or(field);
    let (mantissa, exponent) = body.split_once(['e', 'E']).unwrap_or((body, "0"));
    let is_plain = mantissa.contains(|c: char| c.is_ascii_digit())
        && mantissa
            .chars()
            .all(|c| c.is_ascii_digit() || matches!(c, '.' | ',') || is_group_mark(c))
        && exponent.parse::<i32>().is_ok();
    is_plain || MISSING.iter().any(|word| body.eq_ignore_ascii_case(word))
}

/// Marks that can only group digits.
pub(super) fn is_group_mark(c: char) -> bool {
    matches!(c, ' ' | '\'' | '’' | '\u{a0}' | '\u{202f}' | '\u{2009}')
}

impl Separator {
    /// The fields that are not empty, without quotes and without a trailing comment.
    pub(super) fn split(self, line: &str) -> Vec<&str> {
        let line = line
            .split_once(" #")
            .filter(|(_, rest)| rest.starts_with(' '))
            .map_or(line, |(data, _)| data);
        let mut quoted = false;
        let parts = line.split(|c: char| {
            quoted ^= c == '"';
            !quoted
                && match self {
                    Self::Char(separator) => c == separator,
                    Self::Blanks => c == ' ' || c == '\t',
                    Self::None => false,
                }
        });
        let padding = |c: char| c.is_whitespace() || matches!(c, '"' | '\'' | ';' | '=');
        parts
            .map(|part| part.trim_matches(padding).trim_end_matches(','))
            .filter(|field| !field.is_empty())
            .collect()
    }

    pub(super) fn detect(lines: &[&str]) -> Result<Self> {
        let samples: Vec<(usize, String)> = lines
            .iter()
            .enumerate()
            .filter_map(|(at, line)| Some((at, numeric_part(line)?)))
            .collect();
        let data: Vec<&str> = samples.iter().map(|(_, line)| line.as_str()).collect();
        let mostly = |test: &dyn Fn(&str) -> bool| {
            2 * data.iter().filter(|line| test(line)).count() > data.len()
        };
        for separator in [';', '|'].map(Self::Char) {
            if mostly(&|line| separator.split(line).len() > 1) {
                return Ok(separator);
            }
        }
        let comma = Self::Char(',');
        let comma_and_blank = |line: &str| {
            [", ", ",\t", " ,", "\",", ",\""]
                .iter()
                .any(|pair| line.trim().trim_matches(',').contains(pair))
        };
        if mostly(&comma_and_blank) {
            return Ok(comma);
        }
        if mostly(&|line| Self::Blanks.split(line).len() > 1) {
            // Between tabs, a space may group digits; but only if it does not separate columns too.
            let tab = Self::Char('\t');
            let grouped = |field: &&str| {
                field.split(' ').skip(1).all(|group| {
                    group.split(['.', ',']).next().is_some_and(|digits| digits.len() == 3)
                })
            };
            let by_tabs = mostly(&|line| tab.split(line).len() > 1)
                && data.iter().all(|line| tab.split(line).iter().all(grouped));
            return Ok(if by_tabs { tab } else { Self::Blanks });
        }
        if mostly(&|line| comma.split(line).len() > 1) {
            commas(lines, &data, samples[0].0)
        } else {
            Ok(Self::None)
        }
    }
}

/// A line that starts with numbers. A number stands in for any remark after them, which keeps its separator.
fn numeric_part(line: &str) -> Option<String> {
    let remark = line.find(|c: char| c.is_alphabetic() && c != 'e' && c != 'E');
    let numbers = &line[..remark.unwrap_or(line.len())];
    let stand_in = if remark.is_some() { "0.0" } else { "" };
    numbers.contains(|c: char| c.is_ascii_digit()).then(|| format!("{numbers}{stand_in}"))
}

/// `12,5` is two columns or one number. `data` starts at `lines[first]`.
fn commas(lines: &[&str], data: &[&str], first: usize) -> Result<Separator> {
    let comma = Separator::Char(',');
    let rows: Vec<Vec<&str>> = data.iter().map(|line| comma.split(line)).collect();
    let pairs = || rows.iter().filter(|row| row.len() == 2);
    let firsts: Vec<f64> = pairs().filter_map(|row| row[0].parse().ok()).collect();
    if 2 * pairs().count() <= rows.len()
        || is_mostly_rising(&firsts)
        || pairs().any(|row| row[0].contains(['.', 'e', 'E']))
    {
        return Ok(comma);
    }
    let padded =
        |field: &str| field.len() > 1 && field.starts_with('0') && !field.starts_with("0.");
    if pairs().any(|row| padded(row[1]))
        || pairs().all(|row| row[0] == "0")
        || rows.iter().skip(1).filter(|row| row.len() == 1).count() > 1
    {
        return Ok(Separator::None);
    }
    let names = lines[..first].last().map(|line| comma.split(line).len());
    match names {
        Some(2) => Ok(comma),
        _ if pairs().any(|row| row[1].contains('.')) => Ok(comma),
        _ => Err(Error::Data(format!(
            "line {}: {:?} is ambiguous: two columns, or one number with a comma; separate columns with \
             tabs or name both in a header line, or write numbers with a decimal point",
            first + 1,
            data[0].trim()
        ))),
    }
}
