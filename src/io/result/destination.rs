//! Where a result is written: to a file, or to memory.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use hdf5::File;

use crate::error::{Error, Result};
use crate::io::hdf5::reason;
use crate::io::output::PendingFile;

/// What errors call a result that has no file.
const MEMORY: &str = "<memory>";

pub(crate) enum Destination {
    Disk(PendingFile),
    Memory(File),
}

impl From<PendingFile> for Destination {
    fn from(output: PendingFile) -> Self {
        Self::Disk(output)
    }
}

fn unwritable(path: &Path, error: &hdf5::Error) -> Error {
    Error::file(path, format!("cannot be written: {}", reason(error)))
}

impl Destination {
    /// With a second handle, through which the finished result is read.
    pub(crate) fn in_memory() -> Result<(Self, File)> {
        // HDF5 tells its open files apart by name, even those that never reach the disk.
        static MADE: AtomicU64 = AtomicU64::new(0);
        let name = format!("flimgrid-in-memory-{}", MADE.fetch_add(1, Ordering::Relaxed));
        let file =
            File::with_options().with_fapl(|access| access.core_filebacked(false)).create(name);
        let file = file.map_err(|error| unwritable(Path::new(MEMORY), &error))?;
        Ok((Self::Memory(file.clone()), file))
    }

    /// For messages.
    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Disk(output) => output.path(),
            Self::Memory(_) => Path::new(MEMORY),
        }
    }

    pub(super) fn error(&self, error: &hdf5::Error) -> Error {
        unwritable(self.path(), error)
    }

    pub(super) fn open(&self) -> Result<File> {
        match self {
            Self::Disk(output) => {
                File::create(output.temp_path()).map_err(|error| self.error(&error))
            }
            Self::Memory(file) => Ok(file.clone()),
        }
    }

    /// See [`PendingFile::start_saving`].
    pub(super) fn start_saving(&mut self) {
        if let Self::Disk(output) = self {
            output.start_saving();
        }
    }

    /// Closes a file on the disk, and gives it its name.
    pub(super) fn commit(self, file: File) -> Result<()> {
        let Self::Disk(output) = self else { return Ok(()) };
        file.close().map_err(|error| unwritable(output.path(), &error))?;
        output.commit()
    }
}
