//! `--sheet`: a table of inputs, each with its own files and any further columns.

use std::io::Read;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::io::format::open_file;
use crate::io::{characters, split_spec};
use crate::settings::patterns::from_folder;

/// A hundred thousand rows of long paths.
const MAX_BYTES: u64 = 32 << 20;
/// Titles and remarks may fill so many rows above the headings.
const MAX_PREFACE_ROWS: usize = 50;
const SEPARATORS: [u8; 4] = *b",;\t|";

/// The headings that can mean the inputs, as [`key`] spells them. Of several, the first here counts.
const INPUT_KEYS: [&str; 12] = [
    "input",
    "inputs",
    "inputfile",
    "inputpath",
    "file",
    "files",
    "filename",
    "filepath",
    "path",
    "imagefile",
    "image",
    "flimfile",
];
/// The flags that a row can give. Other headings are the experiment's own, even if a flag has their name.
const FILE_COLUMNS: [&str; 4] = ["irf", "dnl", "mask", "labels"];
/// What people and programs write in a cell that names no file.
const BLANKS: [&str; 6] = ["-", "na", "n/a", "#n/a", "nan", "none"];

pub(crate) struct Sheet {
    pub path: PathBuf,
    /// Of the further columns.
    pub headings: Vec<String>,
    pub rows: Vec<Row>,
}

pub(crate) struct Row {
    /// Counted from 1, in the file.
    pub line: u64,
    /// The input as the cell spells it, and where that leads.
    pub named: PathBuf,
    pub input: PathBuf,
    /// By flag.
    pub files: Vec<(&'static str, String)>,
    /// One for each further column.
    pub cells: Vec<String>,
}

/// A heading without its case, spaces and punctuation.
fn key(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The flag that a heading such as `Masks` or `IRF file` stands for. A bare `label` is left to the
/// experiment, where it usually means the dye.
fn flag_of(heading: &str) -> Option<&'static str> {
    let key = key(heading);
    FILE_COLUMNS.into_iter().find(|flag| {
        let rest = key.strip_prefix(flag.trim_end_matches('s')).filter(|_| key != "label");
        let rest = rest.map(|rest| rest.strip_prefix('s').unwrap_or(rest));
        matches!(rest, Some("" | "file" | "filename" | "path" | "image"))
    })
}

fn input_column(headings: &[String]) -> Option<usize> {
    INPUT_KEYS.iter().find_map(|wanted| headings.iter().position(|own| key(own) == *wanted))
}

/// A row's line, and its cells.
type Record = (u64, Vec<String>);

/// The text without the spaces that people type before a quoted cell, and the line of a quote that never closes.
fn tightened(text: &str, separator: char) -> (String, Option<usize>) {
    let (mut tight, mut opened, mut may_open, mut line) = (String::new(), None, true, 1);
    for c in text.chars() {
        line += usize::from(c == '\n');
        match c {
            // A doubled quote closes the cell and opens it again.
            '"' if opened.is_some() => (opened, may_open) = (None, true),
            _ if opened.is_some() => {}
            '"' if may_open => opened = Some(line),
            ' ' if tight.ends_with([separator, '\n']) => continue,
            _ => may_open = c == separator || c == '\n',
        }
        tight.push(c);
    }
    (tight, opened)
}

/// The rows that hold anything but a comment.
fn records(text: &str, separator: u8) -> Vec<Record> {
    let mut builder = csv::ReaderBuilder::new();
    let reader = builder.has_headers(false).flexible(true).delimiter(separator);
    let mut records = Vec::new();
    for record in reader.from_reader(text.as_bytes()).into_records().flatten() {
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        // The reader counts the empty lines before a row as its start.
        let empty = text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        let cells: Vec<String> = record.iter().map(|cell| cell.trim().to_owned()).collect();
        if cells.iter().any(|cell| !cell.is_empty()) && !cells[0].starts_with("# ") {
            records.push((line + empty as u64, cells));
        }
    }
    records
}

/// The headings and the rows under them, with the separator under which a row looks most like headings.
fn table(text: &str) -> std::result::Result<(Vec<String>, Vec<Record>), String> {
    let mut best: Option<((usize, usize), _, _, _)> = None;
    for separator in SEPARATORS {
        let (text, unclosed) = tightened(text, separator.into());
        let records = records(&text, separator);
        let candidates = records.iter().take(MAX_PREFACE_ROWS).enumerate();
        for (at, (_, cells)) in candidates.filter(|(_, row)| input_column(&row.1).is_some()) {
            let flags = cells.iter().filter_map(|cell| flag_of(cell)).count();
            let merit = (flags, cells.iter().filter(|cell| !cell.is_empty()).count());
            if best.as_ref().is_none_or(|(known, ..)| merit > *known) {
                best = Some((merit, cells.clone(), records[at + 1..].to_vec(), unclosed));
            }
        }
    }
    match best {
        Some((.., Some(line))) => Err(format!("line {line}: a quote is never closed; close it")),
        Some((_, headings, rows, None)) => Ok((headings, rows)),
        None => Err("no column is headed `input`; start the sheet with a row of headings, \
                     such as input,irf,labels,condition"
            .into()),
    }
}

fn text_of(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = open_file(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    read.map_err(|error| Error::file(path, format!("cannot be read: {error}")))?;
    // A zip archive, as .xlsx and .ods are, or the container of .xls.
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Error::file(path, "this is a workbook; save the sheet as CSV"));
    }
    let text = characters(&bytes).ok().filter(|_| bytes.len() as u64 <= MAX_BYTES);
    let text = text.ok_or_else(|| Error::file(path, "this is no CSV file, which --sheet takes"))?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{feff}', ""))
}

/// A sheet from Windows serves elsewhere too, and so does a path that was pasted with its quotes.
fn spelled(folder: &Path, cell: &str) -> String {
    if split_spec(&from_folder(folder, cell)).0.exists() {
        return cell.to_owned();
    }
    cell.trim_matches('"').replace('\\', "/")
}

impl Sheet {
    /// Checks the table's form. Its files are not looked at yet.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let refuse = |message: String| Error::file(path, message);
        let (mut headings, mut records) = table(&text_of(path)?).map_err(refuse)?;
        // Sheets that were joined repeat their headings.
        records.retain(|(_, cells)| *cells != headings);
        let (width, inputs) = (headings.len(), input_column(&headings).unwrap_or_default());
        for (line, cells) in &mut records {
            if cells.iter().skip(width).any(|cell| !cell.is_empty()) {
                return Err(refuse(format!(
                    "line {line} has {} cells under {width} headings; put a cell that holds the separator in quotes",
                    cells.len()
                )));
            }
            cells.resize(width, String::new());
        }

        let (mut files, mut further) = (Vec::new(), Vec::new());
        for column in 0..width {
            if headings[column].is_empty() {
                if records.iter().all(|(_, cells)| cells[column].is_empty()) {
                    continue;
                }
                headings[column] = format!("column_{}", column + 1);
            }
            let (heading, flag) = (&headings[column], flag_of(&headings[column]));
            let is_same = |other: &&String| {
                other.eq_ignore_ascii_case(heading) || (flag.is_some() && flag_of(other) == flag)
            };
            if let Some(other) = headings[..column].iter().find(is_same) {
                let message =
                    format!("the columns `{other}` and `{heading}` mean the same; rename one");
                return Err(refuse(message));
            }
            match flag {
                Some(flag) => files.push((flag, column)),
                None if column != inputs => further.push(column),
                None => {}
            }
        }

        let folder = path.parent().unwrap_or(Path::new(""));
        let row = |(line, cells): &Record| {
            if cells[inputs].is_empty() {
                return Err(refuse(format!(
                    "line {line} names no input; fill it in, or remove it"
                )));
            }
            let file = |&(flag, column): &(&'static str, usize)| match &*cells[column] {
                cell if cell.is_empty() || BLANKS.contains(&&*cell.to_lowercase()) => None,
                cell if flag == "irf" && cell.eq_ignore_ascii_case("estimate") => {
                    Some((flag, "estimate".to_owned()))
                }
                cell => Some((flag, from_folder(folder, &spelled(folder, cell)))),
            };
            let named = PathBuf::from(spelled(folder, &cells[inputs]));
            Ok(Row {
                line: *line,
                input: folder.join(&named),
                named,
                files: files.iter().filter_map(file).collect(),
                cells: further.iter().map(|&column| cells[column].clone()).collect(),
            })
        };
        let rows = records.iter().map(row).collect::<Result<Vec<_>>>()?;
        if rows.is_empty() {
            return Err(refuse(
                "there are no rows under the headings; add one for each input".into(),
            ));
        }
        let headings: Vec<String> = further.iter().map(|&at| headings[at].clone()).collect();
        let list =
            |names: Vec<&str>| if names.is_empty() { "none".into() } else { names.join(", ") };
        log::info!(
            "{}: columns of files: {}; further columns: {}.",
            path.display(),
            list(files.iter().map(|(flag, _)| *flag).collect()),
            list(headings.iter().map(String::as_str).collect())
        );
        Ok(Self { path: path.to_owned(), headings, rows })
    }
}
