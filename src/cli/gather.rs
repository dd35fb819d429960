//! The `regions.csv` of a batch.

use std::io::Read;
use std::path::PathBuf;

use super::terminal::{Bar, say};
use crate::Progress;
use crate::error::{Error, Result};
use crate::fit::batch::Item;
use crate::fit::batch::origin::Request;
use crate::io::format::open_file;
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::report::regions::{self, Table, write_csv};

pub(super) const NAME: &str = "regions.csv";

/// Those that come before a result's own.
const COLUMNS: [&str; 2] = ["input", "result"];

pub(super) struct Gathering {
    path: PathBuf,
}

impl Gathering {
    /// Fails now if another kind of file is in the way. An earlier table is made anew from the results.
    pub(super) fn new(path: PathBuf, force: bool) -> Result<Self> {
        let ours = COLUMNS.join(",") + ",label,";
        let mut start = vec![0; ours.len()];
        let is_ours = open_file(&path)
            .is_ok_and(|mut file| file.read_exact(&mut start).is_ok() && start == ours.as_bytes());
        if !force && !is_ours && path.symlink_metadata().is_ok() {
            let message =
                "this is not the table of a batch; move it, or give --force to replace it";
            return Err(Error::file(&path, message));
        }
        Ok(Self { path })
    }

    /// Writes the regions of every result that `request` has made so far, in whichever shard.
    ///
    /// Shards need no lock, which many cluster file systems lack. Each looks again after writing and
    /// starts over if a result has appeared, so the table that is written last is complete.
    pub(super) fn write(&self, items: &[Item], request: &Request) -> Result<()> {
        let bar = Bar::new();
        let progress = |done, total| bar.update(done, total);
        let mut written = Table::default();
        loop {
            let table = gather(items, request, &progress)?;
            if table.rows.is_empty() || table == written {
                break;
            }
            write_csv(&table, PendingFile::create(&self.path, true, &[])?)?;
            written = table;
        }
        match written.rows.len() {
            0 => Ok(()),
            1 => say(format_args!("{}: 1 region", self.path.display())),
            rows => say(format_args!("{}: {rows} regions", self.path.display())),
        }
    }
}

fn gather(items: &[Item], request: &Request, progress: Progress<'_>) -> Result<Table> {
    let mut items: Vec<&Item> = items.iter().collect();
    items.sort_by_key(|item| item.rank);
    let mut all = Table { header: COLUMNS.map(String::from).into(), rows: Vec::new() };
    for Item { input, output, .. } in items {
        // An input without a result has failed, or is still waiting in another shard.
        let result =
            ResultFile::open(output).ok().filter(|result| request.made(result, input, progress));
        progress(0, 1)?;
        let Some(result) = result else { continue };
        let Table { header, rows } = regions::table(&result)?;
        // A single histogram has columns that an image lacks, since its lifetimes stay free.
        let place = |name: String| {
            all.header.iter().position(|known| *known == name).unwrap_or_else(|| {
                all.header.push(name);
                all.header.len() - 1
            })
        };
        let places: Vec<usize> = header.into_iter().map(place).collect();
        for cells in rows {
            let name = output.file_name().unwrap_or_default();
            let mut row = vec![input.display().to_string(), name.display().to_string()];
            row.resize(all.header.len(), String::new());
            places.iter().zip(cells).for_each(|(&place, cell)| row[place] = cell);
            all.rows.push(row);
        }
    }
    all.rows.iter_mut().for_each(|row| row.resize(all.header.len(), String::new()));
    Ok(all)
}
