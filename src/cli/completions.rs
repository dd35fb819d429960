//! `flimgrid completions`

use clap::CommandFactory;
use clap_complete::Shell;

use super::terminal::say;
use super::{Cli, Done};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The shell that will load the script
    shell: Shell,
}

pub(super) fn run(args: &Args) -> Done {
    // Not straight to standard output, where the generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "flimgrid", &mut script);
    say(String::from_utf8_lossy(&script).trim_end())?;
    Ok(true)
}
