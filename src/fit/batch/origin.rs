//! What a result was made from, so that `--resume` can tell whether it is still good.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::names::located;
use crate::Progress;
use crate::error::Result;
use crate::io::digest::Digest;
use crate::io::format::{Format, companions, open_file};
use crate::io::hdf5::{self, attributes::read_number};
use crate::io::result::FORMAT_VERSION;
use crate::io::result::read::ResultFile;
use crate::posterior::Summary;
use crate::settings::config::file_of;
use crate::settings::{Flags, HardwareFlags};

const ATTRIBUTE: &str = "origin";
const BLOCK_BYTES: u64 = 1 << 20;

/// A description that every result has near its start, where it outlasts a truncation.
const MARK: &[u8] = b"centre of the bin";
/// HDF5 puts the first descriptions after this many bytes of its own.
const HEADER_BYTES: usize = 4096;

/// The latest release that corrects results of those before it, as CHANGELOG.md lists them. Which
/// files a correction touches cannot be told from their results, so all older ones are made again.
const LAST_CORRECTION: [u32; 3] = [0, 2, 0];

fn is_superseded(result: &ResultFile) -> bool {
    let version = result.attributes.get("program_version").map_or("", String::as_str);
    let numbers = version.split(['.', '-', '+']).map_while(|part| part.parse::<u32>().ok());
    numbers.lt(LAST_CORRECTION)
}

/// A file as it was when it was read.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Fingerprint {
    path: String,
    xxh3: String,
    /// The length, and the time of the last change in ns.
    stamp: Option<(u64, u64)>,
}

fn stamp(path: &Path) -> Option<(u64, u64)> {
    companions(path).iter().map(AsRef::as_ref).chain([path]).try_fold(
        (0, 0),
        |(length, last), file: &Path| {
            let metadata = file.metadata().ok()?;
            let changed = metadata.modified().ok()?.duration_since(UNIX_EPOCH).ok()?;
            Some((length + metadata.len(), last.max(changed.as_nanos() as u64)))
        },
    )
}

/// A fingerprint that is being taken.
pub(crate) struct Taking {
    pub digest: Digest,
    stamp: Option<(u64, u64)>,
}

impl Taking {
    pub(crate) fn start(path: &Path) -> Result<Self> {
        Ok(Self { stamp: stamp(path), digest: Digest::open(path)? })
    }

    pub(crate) fn finish(self, progress: Progress<'_>) -> Result<Fingerprint> {
        let path = located(self.digest.path()).to_string_lossy().into();
        Ok(Fingerprint { path, xxh3: self.digest.finish(&|| progress(0, 1))?, stamp: self.stamp })
    }
}

impl Fingerprint {
    pub(crate) fn of(path: &Path, progress: Progress<'_>) -> Result<Self> {
        Taking::start(path)?.finish(progress)
    }

    /// Whether `path` holds the same bytes. It is read only if its length or its time has changed.
    fn is_of(&self, path: &Path, progress: Progress<'_>) -> bool {
        (self.stamp.is_some()
            && self.stamp == stamp(path)
            && Path::new(&self.path) == located(path))
            || Self::of(path, progress).is_ok_and(|now| now.xxh3 == self.xxh3)
    }
}

/// The files that have been read so far. Many inputs share an IRF.
pub(crate) type Fingerprints = BTreeMap<PathBuf, Fingerprint>;

/// Everything besides the input that decides a result.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Request {
    /// As they were given, but without the hardware, and with each file's content for its name.
    flags: Map<String, Value>,
    /// Where those files were, by flag.
    files: BTreeMap<String, String>,
}

impl Request {
    pub(crate) fn new(
        flags: &Flags,
        known: &mut Fingerprints,
        progress: Progress<'_>,
    ) -> Result<Self> {
        let mut flags = Flags { hardware: HardwareFlags::default(), ..flags.clone() }.to_map();
        let mut files = BTreeMap::new();
        for (name, value) in &mut flags {
            if let Some((path, dataset)) = file_of(name, value) {
                let file = known
                    .get(&path)
                    .cloned()
                    .map_or_else(|| Fingerprint::of(&path, progress), Ok)?;
                known.insert(path, file.clone());
                *value = serde_json::json!({"xxh3": file.xxh3, "dataset": dataset});
                files.insert(name.clone(), file.path);
            }
        }
        Ok(Self { flags, files })
    }

    /// Whether `result` is what this request makes of `input`.
    pub(crate) fn made(&self, result: &ResultFile, input: &Path, progress: Progress<'_>) -> bool {
        !is_superseded(result)
            && Origin::of(result).is_some_and(|then| self.repeats(&then, input, progress))
    }

    /// Whether this request for `input` is the one that was made `then`.
    pub(crate) fn repeats(&self, then: &Origin, input: &Path, progress: Progress<'_>) -> bool {
        then.request.flags == self.flags && then.input.is_of(input, progress)
    }

    /// Adds flags that name no file.
    pub(crate) fn add(&mut self, flags: &Map<String, Value>) {
        self.flags.extend(flags.clone());
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct Origin {
    pub input: Fingerprint,
    #[serde(flatten)]
    pub request: Request,
}

/// What `--resume` finds under the name of a result.
#[derive(Debug, PartialEq)]
pub(crate) enum Found {
    Nothing,
    Current,
    /// A result that is to be replaced, and why.
    Outdated(&'static str),
    /// Something that only `--force` may replace, and what it is.
    Foreign(String),
}

/// Whether a file that does not open as a result is what is left of one.
fn is_wreck(path: &Path) -> bool {
    let mut head = Vec::new();
    if open_file(path).map_or(true, |file| file.take(BLOCK_BYTES).read_to_end(&mut head).is_err()) {
        return false;
    }
    let marked = head.windows(MARK.len()).any(|window| window == MARK);
    match hdf5::open_file(path) {
        Ok(file) => {
            let version = read_number(&file, "format_version");
            marked && version.is_some_and(|version| version <= f64::from(FORMAT_VERSION))
        }
        Err(_) if head.is_empty() => true,
        Err(error) if error.to_string().contains("open for writing") => false,
        Err(_) => {
            marked || (head.len() < HEADER_BYTES && matches!(Format::of(path), Ok(Format::Hdf5)))
        }
    }
}

impl Origin {
    pub(crate) fn of(result: &ResultFile) -> Option<Self> {
        serde_json::from_value(result.json(ATTRIBUTE)).ok()
    }

    pub(crate) fn attribute(&self) -> (&'static str, String) {
        (ATTRIBUTE, serde_json::json!(self).to_string())
    }

    /// Where the file of a flag was.
    pub(crate) fn path_of(&self, flag: &str) -> Option<&Path> {
        self.request.files.get(flag).map(Path::new)
    }

    pub(crate) fn compare(&self, output: &Path) -> Found {
        if output.symlink_metadata().is_err() {
            return Found::Nothing;
        }
        let result = match ResultFile::try_open(output) {
            Ok(Some(result)) => result,
            _ if is_wreck(output) => return Found::Outdated("it is damaged"),
            _ => return Found::Foreign("no result that this flimgrid can open".into()),
        };
        let Some(then) = Self::of(&result) else {
            return Found::Outdated("it does not record what it was made from");
        };
        if then.input.xxh3 != self.input.xxh3 {
            // As when a second folder with the same names is fitted into the first one's results.
            if then.input.path != self.input.path && Path::new(&then.input.path).exists() {
                return Found::Foreign(format!("the result of another input, {}", then.input.path));
            }
            return Found::Outdated("the input has changed");
        }
        if then.request.flags != self.request.flags {
            return Found::Outdated("the settings, or a file that they name, have changed");
        }
        if is_superseded(&result) {
            return Found::Outdated("this release corrects the one that made it");
        }
        let has = |path: &str| result.entry(path).is_some();
        let mut quantities = result.entries.iter().filter_map(|entry| {
            let (quantity, summary) = entry.path.rsplit_once('/')?;
            Summary::NAMES.contains(&summary).then_some(quantity)
        });
        let is_whole = |name| Summary::NAMES.iter().all(|each| has(&format!("{name}/{each}")));
        if has("photons") && result.read("flags").is_ok() && quantities.all(is_whole) {
            Found::Current
        } else {
            Found::Outdated("it is damaged")
        }
    }
}
