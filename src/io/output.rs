//! An output file that appears under its name only when complete.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tempfile::TempPath;

use super::format::companions;
use crate::error::{Error, Result};

/// How long a file that is in use is waited for.
const PATIENCE: Duration = Duration::from_secs(3);
const IN_USE: &str =
    "cannot be written: it is read-only, or open in another program; close it there";

/// A hidden file beside the destination. It is removed on drop unless committed.
#[derive(Debug)]
pub(crate) struct PendingFile {
    /// As the user gave it, for messages.
    path: PathBuf,
    /// `path`, or the file that it is a symbolic link to.
    target: PathBuf,
    temporary: TempPath,
    force: bool,
    /// A thread that is sending what has been written to the disk.
    saving: Option<JoinHandle<io::Result<()>>>,
}

impl PendingFile {
    /// Fails now, before any long work, if `path` cannot or must not be written.
    pub(crate) fn create(path: &Path, force: bool, inputs: &[&Path]) -> Result<Self> {
        let refuse = |message: &str| Err(Error::file(path, message));
        let ends_as_folder = path.to_string_lossy().ends_with(std::path::is_separator);
        if path.is_dir() || ends_as_folder || path.file_name().is_none() {
            return refuse("the output is a folder; give -o the name of a file");
        }
        let is_part_of = |input: &Path| {
            is_same_file(path, input)
                || (path.exists() && companions(input).iter().any(|file| is_same_file(path, file)))
        };
        if inputs.iter().any(|input| is_part_of(input)) {
            return refuse(
                "the output is also an input, and inputs are never overwritten; give -o another name",
            );
        }
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return refuse("the output is a device or a pipe; give -o the name of a file");
        }
        match path.symlink_metadata() {
            Ok(_) if !force => return Err(exists(path)),
            Err(error) if error.kind() == io::ErrorKind::InvalidFilename => {
                return refuse("the name of the output is too long or not valid");
            }
            _ => {}
        }
        if cfg!(windows) && OpenOptions::new().write(true).open(path).is_err_and(|e| is_in_use(&e))
        {
            return refuse(IN_USE);
        }
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let folder = folder_of(&target);
        if !folder.is_dir() {
            return refuse(&format!(
                "the folder {} does not exist; create it first",
                folder.display()
            ));
        }
        // Opened by hand because tempfile's own files are private, whatever the umask.
        let temporary = tempfile::Builder::new()
            .prefix(".flimgrid-")
            .suffix(".part")
            .make_in(folder, |name| OpenOptions::new().write(true).create_new(true).open(name))
            .map_err(|error| {
                Error::file(
                    path,
                    format!("cannot write in the folder {}: {}", folder.display(), error.kind()),
                )
            })?
            .into_temp_path();
        Ok(Self { path: path.to_owned(), target, temporary, force, saving: None })
    }

    /// The destination, for messages.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where to write. An empty file is there already.
    pub(crate) fn temp_path(&self) -> &Path {
        &self.temporary
    }

    /// Starts to send what has been written to the disk, so that [`Self::commit`] has little to wait for.
    pub(crate) fn start_saving(&mut self) {
        // The system reports a failure to one caller only, so it is kept for `commit`.
        let earlier = self.saving.take_if(|thread| thread.is_finished()).map_or(Ok(()), join);
        if self.saving.is_none() {
            let path = self.temporary.to_path_buf();
            self.saving = Some(std::thread::spawn(move || earlier.and_then(|()| sync(&path))));
        }
    }

    /// Gives the file its name. Whatever wrote to it must have closed it.
    pub(crate) fn commit(self) -> Result<()> {
        let fail =
            |error: io::Error| Error::file(&self.path, format!("cannot be written: {error}"));
        self.saving.map_or(Ok(()), join).and_then(|()| sync(&self.temporary)).map_err(fail)?;
        // Another run may have finished meanwhile.
        if !self.force && self.target.symlink_metadata().is_ok() {
            return Err(exists(&self.path));
        }
        rename(self.temporary, &self.target).map_err(|error| match is_in_use(&error) {
            true => Error::file(&self.path, IN_USE),
            false => fail(error),
        })?;
        // Not every system can sync a folder, and the file is complete either way.
        let _ = fs::File::open(folder_of(&self.target)).and_then(|folder| folder.sync_all());
        Ok(())
    }
}

/// Windows neither replaces nor writes a file that another program has open: `ERROR_ACCESS_DENIED`, or
/// `ERROR_SHARING_VIOLATION`.
fn is_in_use(error: &io::Error) -> bool {
    cfg!(windows) && matches!(error.raw_os_error(), Some(5 | 32))
}

/// Waits for a virus scanner or an indexer, which open a new file for a moment.
fn rename(mut from: TempPath, to: &Path) -> io::Result<()> {
    let started = Instant::now();
    loop {
        match from.persist(to) {
            Err(failed) if is_in_use(&failed.error) && started.elapsed() < PATIENCE => {
                from = failed.path
            }
            outcome => return outcome.map_err(|failed| failed.error),
        }
        std::thread::sleep(PATIENCE / 30);
    }
}

fn sync(path: &Path) -> io::Result<()> {
    OpenOptions::new().write(true).open(path)?.sync_all()
}

fn join(thread: JoinHandle<io::Result<()>>) -> io::Result<()> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn exists(path: &Path) -> Error {
    Error::file(path, "the output exists already; give --force to replace it")
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(unix)]
fn is_same_file(a: &Path, b: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((a.metadata(), b.metadata()), (Ok(a), Ok(b)) if (a.dev(), a.ino()) == (b.dev(), b.ino()))
}

#[cfg(not(unix))]
fn is_same_file(a: &Path, b: &Path) -> bool {
    matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}
