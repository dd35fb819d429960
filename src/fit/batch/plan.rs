//! What a batch is to do: each input with its own flags, settled before anything is fitted.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::names::{located, result_names};
use super::origin::{Fingerprints, Request};
use super::sheet::{Row, Sheet};
use super::{Item, Shard};
use crate::Progress;
use crate::calibration::input::{Arrays, Input};
use crate::error::{Error, Result};
use crate::fit::job::Job;
use crate::io::result::read::ResultFile;
use crate::settings::Flags;
use crate::settings::config::overlaid;

/// A longer list of faults would scroll its own start away.
const MAX_FAULTS_SHOWN: usize = 20;

pub(crate) struct Plan {
    /// In the order in which they were given.
    pub items: Vec<Item>,
    /// Of each item's `cells`.
    pub headings: Vec<String>,
    sheet: Option<PathBuf>,
}

/// Everything that is wrong with a batch, so that it can be mended in one go.
#[derive(Default)]
struct Faults(Vec<String>);

impl Faults {
    /// Keeps the error of an outcome, unless it is an interruption.
    fn keep<T>(&mut self, line: Option<u64>, outcome: Result<T>) -> Result<Option<T>> {
        match (outcome, line) {
            (Ok(value), _) => return Ok(Some(value)),
            (Err(Error::Interrupted), _) => return Err(Error::Interrupted),
            (Err(error), Some(line)) => self.0.push(format!("line {line}: {error}")),
            (Err(error), None) if self.0.contains(&error.to_string()) => {}
            (Err(error), None) => self.0.push(error.to_string()),
        }
        Ok(None)
    }

    fn raise(mut self, sheet: Option<&Path>) -> Result<()> {
        let count = self.0.len();
        if count > MAX_FAULTS_SHOWN {
            self.0.truncate(MAX_FAULTS_SHOWN);
            self.0.push(format!("and {} more", count - MAX_FAULTS_SHOWN));
        }
        let message = match count {
            0 => return Ok(()),
            1 => self.0.concat(),
            _ => format!("{count} faults, so nothing was fitted:\n  {}", self.0.join("\n  ")),
        };
        Err(sheet.map_or_else(|| Error::Data(message.clone()), |path| Error::file(path, &message)))
    }
}

/// Each of `inputs` with its row, or all rows if there are no inputs.
fn rows_of<'a>(
    inputs: &[PathBuf],
    sheet: &'a Sheet,
    faults: &mut Faults,
) -> Vec<(PathBuf, Option<&'a Row>)> {
    let (mut by_place, mut distinct) = (HashMap::<PathBuf, &Row>::new(), Vec::new());
    for row in &sheet.rows {
        match by_place.insert(located(&row.input), row) {
            None => distinct.push(row),
            Some(earlier) => faults.0.push(format!(
                "line {}: {} is on line {} too; remove one",
                row.line,
                row.named.display(),
                earlier.line
            )),
        }
    }
    if inputs.is_empty() {
        return distinct.into_iter().map(|row| (row.input.clone(), Some(row))).collect();
    }
    // A row that leads to no file may give just the end of an input's path, with or without its extension.
    distinct.retain(|row| !row.input.exists());
    let (mut found, mut taken) = (Vec::new(), HashMap::new());
    for input in inputs {
        let place = located(input);
        let ends = |row: &&&Row| {
            place.ends_with(&row.named) || place.with_extension("").ends_with(&row.named)
        };
        let longest = || distinct.iter().filter(ends).max_by_key(|row| row.named.as_os_str().len());
        let Some(&row) = by_place.get(&place).or_else(longest) else {
            faults.0.push(format!("no row names {}; add one, or leave it out", input.display()));
            continue;
        };
        match taken.insert(row.line, place.clone()) {
            Some(other) if other != place => faults.0.push(format!(
                "line {}: {} could be {} or {}; give each a row with its folder",
                row.line,
                row.named.display(),
                other.display(),
                place.display()
            )),
            _ => found.push((input.clone(), Some(row))),
        }
    }
    found
}

/// A row's cells win over the flags.
fn flags_of(input: &Path, row: Option<&Row>, flags: &Flags) -> Result<Flags> {
    let Some(row) = row else {
        // A missing input fails on its own when its turn comes, whatever its patterns lead to.
        let own = flags.for_input(input);
        return if input.exists() { own } else { own.or_else(|_| Ok(Flags::default())) };
    };
    if !input.exists() {
        return Err(Error::file(input, "no such file; a path starts from the sheet's folder"));
    }
    let cells = row.files.iter().map(|(flag, spec)| ((*flag).into(), spec.as_str().into()));
    overlaid(flags.to_map(), cells.collect())?.for_input(input)
}

impl Plan {
    /// Fails if any file that the flags or the sheet name is missing. A file that is named twice counts once.
    pub(crate) fn new(
        inputs: &[PathBuf],
        sheet: Option<&Path>,
        flags: &Flags,
        folder: &Path,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let (sheet, mut faults) = (sheet.map(Sheet::read).transpose()?, Faults::default());
        let mut entries = match &sheet {
            Some(sheet) => rows_of(inputs, sheet, &mut faults),
            None => inputs.iter().map(|input| (input.clone(), None)).collect(),
        };
        let mut seen = std::collections::BTreeSet::new();
        entries.retain(|(input, _)| seen.insert(located(input)));
        let sorted = Vec::from_iter(seen);
        let (names, mut known, mut items) =
            (result_names(&sorted), Fingerprints::new(), Vec::new());
        for (input, row) in entries {
            let line = row.map(|row| row.line);
            let settled = flags_of(&input, row, flags)
                .and_then(|flags| Ok((Request::new(&flags, &mut known, progress)?, flags)));
            let Some((request, flags)) = faults.keep(line, settled)? else { continue };
            let place = located(&input);
            let rank = sorted.partition_point(|other| *other < place);
            let (output, cells) = (folder.join(&names[rank]), row.map(|row| row.cells.clone()));
            items.push(Item {
                input,
                output,
                rank,
                flags,
                request,
                line,
                cells: cells.unwrap_or_default(),
            });
        }
        let (sheet, headings) = sheet.map(|sheet| (sheet.path, sheet.headings)).unzip();
        faults.raise(sheet.as_deref())?;
        Ok(Self { items, headings: headings.unwrap_or_default(), sheet })
    }

    /// Opens each row's input with its IRF and images, and makes every check that needs no counts.
    /// Rows of other shards are left to those, and rows with an up-to-date result have passed before.
    pub(crate) fn check_sheet(&self, shard: Option<Shard>, progress: Progress<'_>) -> Result<()> {
        let mut faults = Faults::default();
        for item in self.items.iter().filter(|item| item.line.is_some() && item.is_in(shard)) {
            progress(0, 1)?;
            let is_made = |result| item.request.made(&result, &item.input, progress);
            if !ResultFile::open(&item.output).is_ok_and(is_made) {
                let opened = Input::open(&item.input, &item.flags, Arrays::default());
                faults.keep(item.line, opened.and_then(|input| Job::check(input, &item.flags)))?;
            }
        }
        faults.raise(self.sheet.as_deref())
    }
}
