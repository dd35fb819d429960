//! `--share-lifetimes`: the lifetimes of a batch, and the record of them that lets it be resumed and sharded.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Item;
use super::origin::{Fingerprint, Origin};
use crate::Progress;
use crate::calibration::estimates::Estimates;
use crate::calibration::input::{Arrays, Input};
use crate::calibration::sharing::{self, Shared};
use crate::error::{Error, Result};
use crate::fit::job::Job;
use crate::io::format::open_file;
use crate::io::output::PendingFile;
use crate::notes::Notes;
use crate::settings::Flags;

const NAME: &str = "shared-lifetimes.json";

/// An input takes about a kilobyte of a record.
const MAX_BYTES: u64 = 1 << 28;

/// The lifetimes, and what they were estimated from.
#[derive(Deserialize, Serialize)]
struct Record {
    program_version: String,
    lifetimes: Shared,
    /// By rank. `None` for a file that could not be read at all.
    inputs: Vec<Option<Origin>>,
}

/// The first pass over an input, for the lifetimes' sake. `None` if it has no photons.
fn pooled_decay(
    mut input: Input,
    flags: &Flags,
    progress: Progress<'_>,
) -> Result<Option<Estimates>> {
    // What this input alone makes of the lifetimes is not used, and its fit says the rest again.
    input.notes = Notes::muted();
    Ok(Job::prepare(input, flags, progress)?.calibration.estimates)
}

/// The lifetimes of inputs that are opened one at a time, none of which may fail.
pub(crate) fn of_inputs(
    inputs: impl Iterator<Item = Result<(Input, Flags)>>,
    progress: Progress<'_>,
) -> Result<Shared> {
    let (mut decays, mut threads) = (Vec::new(), 1);
    for opened in inputs {
        let (input, flags) = opened?;
        sharing::check(&flags)?;
        threads = flags.hardware.thread_count();
        decays.extend(pooled_decay(input, &flags, progress)?);
    }
    let shared = sharing::share(&decays, threads, progress)?;
    shared.log();
    Ok(shared)
}

pub(crate) fn record_path(folder: &Path) -> PathBuf {
    folder.join(NAME)
}

impl Record {
    fn read(path: &Path) -> Option<Self> {
        let mut text = String::new();
        open_file(path).ok()?.take(MAX_BYTES).read_to_string(&mut text).ok()?;
        serde_json::from_str(&text).ok()
    }

    fn is_of(&self, items: &[&Item], progress: Progress<'_>) -> bool {
        let is_same = |(then, item): (&Option<Origin>, &&Item)| match then {
            Some(then) => item.request.repeats(then, &item.input, progress),
            None => Fingerprint::of(&item.input, progress).is_err(),
        };
        self.program_version == env!("CARGO_PKG_VERSION")
            && self.inputs.len() == items.len()
            && self.inputs.iter().zip(items).all(is_same)
    }

    /// An input that fails is left out here, and reported when its turn to be fitted comes.
    fn estimate(items: &[&Item], progress: Progress<'_>) -> Result<Self> {
        let (mut decays, mut inputs, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for (done, Item { input, flags, request, .. }) in items.iter().enumerate() {
            let progress = &|_, _| progress(done, items.len());
            let fingerprint = Fingerprint::of(input, progress).ok();
            inputs.push(fingerprint.map(|input| Origin { input, request: request.clone() }));
            let opened = Input::open(input, flags, Arrays::default());
            match opened.and_then(|opened| pooled_decay(opened, flags, progress)) {
                Ok(decay) => decays.extend(decay),
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => failures.push((input, error)),
            }
        }
        if decays.is_empty() && !failures.is_empty() {
            return Err(failures.remove(0).1);
        }
        let threads =
            items.iter().map(|item| item.flags.hardware.thread_count()).max().unwrap_or(1);
        let mut lifetimes = sharing::share(&decays, threads, progress)?;
        for (input, _) in failures {
            lifetimes.choices.push(format!(
                "{} fails, so it has no part in the shared lifetimes.",
                input.display()
            ));
        }
        Ok(Self { program_version: env!("CARGO_PKG_VERSION").into(), lifetimes, inputs })
    }
}

/// The record in `folder` if it is of these inputs and settings; otherwise a new one, which is written there.
///
/// Shards that start together each make one. A shard that finds a record when it is done takes that, so that
/// processors which round differently still agree.
fn recorded(items: &[&Item], folder: &Path, force: bool, progress: Progress<'_>) -> Result<Record> {
    let path = record_path(folder);
    if !force && path.symlink_metadata().is_ok() && Record::read(&path).is_none() {
        return Err(Error::file(
            &path,
            "this is no record of shared lifetimes; move it, or give --force to replace it",
        ));
    }
    let current = || Record::read(&path).filter(|record| record.is_of(items, progress));
    if let Some(record) = current() {
        return Ok(record);
    }
    let own = Record::estimate(items, progress)?;
    if let Some(record) = current() {
        return Ok(record);
    }
    let output = PendingFile::create(&path, true, &[])?;
    let text = serde_json::to_vec_pretty(&own).map_err(std::io::Error::from);
    let written = text.and_then(|text| std::fs::write(output.temp_path(), text));
    written.map_err(|error| Error::file(&path, format!("cannot be written: {error}")))?;
    output.commit().map(|()| own)
}

/// Gives every item the lifetimes of all. With a `folder`, they are estimated only once.
pub(crate) fn settle(
    items: &mut [Item],
    folder: Option<&Path>,
    force: bool,
    progress: Progress<'_>,
) -> Result<Shared> {
    let mut sorted = Vec::from_iter(items.iter());
    sorted.sort_by_key(|item| item.rank);
    let record = match folder {
        Some(folder) => recorded(&sorted, folder, force, progress)?,
        None => Record::estimate(&sorted, progress)?,
    };
    for item in items {
        item.flags = record.lifetimes.laid_over(&item.flags)?;
        item.request.add(&record.lifetimes.flags);
    }
    Ok(record.lifetimes)
}
