//! A child process inherits the open HDF5 files of every thread, and holds their locks until it ends. So no test starts
//! one while another test has a file open.

use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, PoisonError};

static TURN: Mutex<()> = Mutex::new(());

/// `work` must close every file that it opens.
pub fn without_children<T>(work: impl FnOnce() -> T) -> T {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    work()
}

pub fn spawn(command: &mut Command) -> Child {
    without_children(|| command.spawn()).unwrap()
}

/// With its output kept.
pub fn spawn_piped(command: &mut Command) -> Child {
    spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()))
}
