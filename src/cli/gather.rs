//! What a batch makes of all its results together: `regions.csv` and the overview.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::terminal::{Bar, say};
use crate::Progress;
use crate::error::{Error, Result};
use crate::fit::batch::Item;
use crate::fit::batch::plan::Plan;
use crate::io::format::open_file;
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::report::overview::{self, Member};
use crate::report::regions::{self, Table, write_csv};

/// Those that come before a sheet's, and a result's own.
const COLUMNS: [&str; 2] = ["input", "result"];

/// A file shows within so many bytes whether a batch wrote it.
const HEAD_BYTES: u64 = 1 << 16;

pub(super) struct Gathering<'a> {
    plan: &'a Plan,
    folder: &'a Path,
    table: Option<PathBuf>,
    overview: Option<PathBuf>,
}

/// The result of an item, unless that has failed or is still waiting in another shard.
fn result_of(item: &Item, progress: Progress<'_>) -> Result<Option<ResultFile>> {
    let is_current = |result: &ResultFile| item.request.made(result, &item.input, progress);
    let result = ResultFile::open(&item.output).ok().filter(is_current);
    progress(0, 1).map(|()| result)
}

impl<'a> Gathering<'a> {
    pub(super) fn new(plan: &'a Plan, folder: &'a Path, report: bool) -> Self {
        let has_regions = plan.items.iter().any(|item| item.flags.labels.is_some());
        // An input may be called `index` too.
        let mut name = "index".to_owned();
        let is_taken = |name: &str| {
            let mut stems = plan.items.iter().filter_map(|item| item.output.file_stem());
            stems.any(|stem| stem.eq_ignore_ascii_case(name))
        };
        while is_taken(&name) {
            name += "_overview";
        }
        Self {
            plan,
            folder,
            table: has_regions.then(|| folder.join("regions.csv")),
            overview: report.then(|| folder.join(name + ".html")),
        }
    }

    pub(super) fn outputs(&self) -> impl Iterator<Item = &PathBuf> {
        self.table.iter().chain(&self.overview)
    }

    /// Fails if another kind of file is in the way. Those of an earlier batch are made anew from the results.
    pub(super) fn spare_other_files(&self) -> Result<()> {
        let spare = |path: &Option<PathBuf>, what: &str, is_ours: &dyn Fn(&str) -> bool| {
            let Some(path) = path.as_ref().filter(|path| path.symlink_metadata().is_ok()) else {
                return Ok(());
            };
            let mut head = Vec::new();
            let is_read = open_file(path)
                .is_ok_and(|file| file.take(HEAD_BYTES).read_to_end(&mut head).is_ok());
            if is_read && is_ours(&String::from_utf8_lossy(&head)) {
                return Ok(());
            }
            let message = format!(
                "this is not the {what} of a batch; move it, or give --force to replace it"
            );
            Err(Error::file(path, message))
        };
        let start = COLUMNS.join(",") + ",";
        spare(&self.table, "table", &|head| head.starts_with(&start) && head.contains(",label,"))?;
        spare(&self.overview, "overview", &|head| head.contains(overview::MARK))
    }

    /// Writes both from every result that the plan has made so far, in whichever shard.
    ///
    /// Shards need no lock, which many cluster file systems lack. Each looks again after writing and
    /// starts over if a result has appeared, so the files that are written last are complete.
    pub(super) fn write(&self) -> Result<()> {
        if self.outputs().next().is_none() {
            return Ok(());
        }
        let bar = Bar::new();
        let progress = |done, total| bar.update(done, total);
        let mut items: Vec<&Item> = self.plan.items.iter().collect();
        items.sort_by_key(|item| (item.line, item.rank));
        let (mut written, mut rows) = (vec![false; items.len()], 0);
        loop {
            let is_done = |item: &&Item| Ok(result_of(item, &progress)?.is_some());
            let done = items.iter().map(is_done).collect::<Result<Vec<bool>>>()?;
            if done == written {
                break;
            }
            if let Some(path) = &self.table {
                let table = self.table(&items, &progress)?;
                rows = table.rows.len();
                if rows > 0 {
                    write_csv(&table, PendingFile::create(path, true, &[])?)?;
                }
            }
            if let Some(path) = &self.overview {
                let members = items.iter().zip(&done).map(|(item, &done)| Member {
                    input: &item.input,
                    result: done.then_some(&item.output),
                    cells: &item.cells,
                });
                let (members, output) =
                    (Vec::from_iter(members), PendingFile::create(path, true, &[])?);
                overview::write(self.folder, &self.plan.headings, &members, output, &progress)?;
            }
            written = done;
        }
        if let Some(path) = self.table.as_ref().filter(|_| rows > 0) {
            let plural = if rows == 1 { "" } else { "s" };
            say(format_args!("{}: {rows} region{plural}", path.display()))?;
        }
        match self.overview.as_ref().filter(|_| written.contains(&true)) {
            Some(path) => say(format_args!("{}: the overview", path.display())),
            None => Ok(()),
        }
    }

    fn table(&self, items: &[&Item], progress: Progress<'_>) -> Result<Table> {
        let (mut own, mut leads) = (Table::default(), Vec::new());
        for item in items {
            let Some(result) = result_of(item, progress)? else { continue };
            let Table { header, rows } = regions::table(&result)?;
            // A single histogram has columns that an image lacks, since its lifetimes stay free.
            let place = |name: String| {
                own.header.iter().position(|known| *known == name).unwrap_or_else(|| {
                    own.header.push(name);
                    own.header.len() - 1
                })
            };
            let places: Vec<usize> = header.into_iter().map(place).collect();
            let name = item.output.file_name().unwrap_or_default();
            let names = [item.input.display().to_string(), name.display().to_string()];
            for cells in rows {
                let mut row = vec![String::new(); own.header.len()];
                places.iter().zip(cells).for_each(|(&place, cell)| row[place] = cell);
                own.rows.push(row);
                leads.push([&names[..], &item.cells].concat());
            }
        }
        let mut header = Vec::from(COLUMNS.map(String::from));
        for heading in &self.plan.headings {
            let mut name = heading.clone();
            while header.contains(&name) || own.header.contains(&name) {
                name.insert_str(0, "sheet_");
            }
            header.push(name);
        }
        header.extend(own.header);
        let join = |(mut row, cells): (Vec<String>, Vec<String>)| {
            row.extend(cells);
            row.resize(header.len(), String::new());
            row
        };
        Ok(Table { rows: leads.into_iter().zip(own.rows).map(join).collect(), header })
    }
}
