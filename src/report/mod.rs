//! Pictures and tables of a result.

mod axis;
mod corner;
mod decay;
mod drawing;
pub(crate) mod figures;
mod layers;
pub(crate) mod maps;
pub(crate) mod ome;
pub(crate) mod overview;
mod packing;
pub(crate) mod page;
mod phasor;
mod prior;
mod raster;
pub(crate) mod regions;
mod shift;
mod tables;
mod text;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::Progress;
use crate::error::{Error, Result};
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;

/// Claims `RESULT.html` beside a result, which need not exist yet.
pub(crate) fn claim_html(result: &Path, force: bool, inputs: &[&Path]) -> Result<PendingFile> {
    if result.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("html")) {
        let message = "the report would take the result's own name; end the result's name in .h5";
        return Err(Error::file(result, message));
    }
    PendingFile::create(&result.with_extension("html"), force, &[inputs, &[result]].concat())
}

/// Writes the page of a finished result and gives it its name. Progress is counted in pixels.
pub(crate) fn write_html(result: &Path, output: PendingFile, progress: Progress<'_>) -> Result<()> {
    page::write(&maps::Maps::new(&ResultFile::open(result)?)?, output, progress)
}

/// The result and the files that it was made from, none of which an export may replace.
pub(crate) fn sources(result: &ResultFile) -> Vec<PathBuf> {
    let settings = result.json("settings");
    let named = crate::settings::config::FILE_FLAGS.map(|name| settings[name].as_str());
    let names = named.into_iter().flatten().chain(result.attributes.get("input").map(|s| &**s));
    let without_dataset = |name| str::rsplit_once(name, ":/").map_or(name, |(file, _)| file);
    let files = names.flat_map(|name| [name, without_dataset(name)]).map(PathBuf::from);
    files.chain([result.path.clone()]).collect()
}

/// An output being written, whose errors name its destination.
struct Sink {
    // Declared first, so that it is closed before an unfinished file is removed.
    writer: BufWriter<std::fs::File>,
    output: PendingFile,
}

fn unwritable(output: &PendingFile, error: impl std::fmt::Display) -> Error {
    Error::file(output.path(), format!("cannot be written: {error}"))
}

impl Sink {
    fn new(output: PendingFile) -> Result<Self> {
        let file = std::fs::File::create(output.temp_path());
        Ok(Self { writer: BufWriter::new(file.map_err(|e| unwritable(&output, e))?), output })
    }

    fn put(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.writer.write_all(bytes.as_ref()).map_err(|error| unwritable(&self.output, error))
    }

    fn commit(mut self) -> Result<()> {
        self.writer.flush().map_err(|error| unwritable(&self.output, error))?;
        drop(self.writer);
        self.output.commit()
    }
}
