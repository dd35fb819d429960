//! The command line: one file per subcommand.

mod bench;
mod completions;
mod convert;
mod devices;
mod fit;
mod gather;
mod info;
mod report;
mod simulate;
mod terminal;
mod validate;

use std::ffi::OsString;

use clap::{ArgAction, Parser, Subcommand};

use crate::error::{Error, Result};

/// Bayesian analysis of fluorescence lifetime images.
///
/// A bare time is in ns; ps, ns, us and bin are accepted as suffixes. A:B is a range.
#[derive(Parser)]
#[command(name = "flimgrid", bin_name = "flimgrid", version, max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print only errors on standard error
    #[arg(short, long, global = true, help_heading = "Messages")]
    quiet: bool,
    /// Print more on standard error; twice for the libraries' logs too
    #[arg(short, long, global = true, action = ArgAction::Count, help_heading = "Messages")]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Compute the posterior of every pixel
    Fit(Box<fit::Args>),
    /// Show what a file holds, or what made a result
    Info(info::Args),
    /// Write any readable input in the native layout
    Convert(convert::Args),
    /// Write a stack with known truth
    Simulate(Box<simulate::Args>),
    /// Check the GPU and the CPU against the reference
    Validate(Box<validate::Args>),
    /// Measure the backends on this machine
    Bench(bench::Args),
    /// Make pictures and tables of a result
    Report(report::Args),
    /// List the GPU adapters, and the one that `auto` takes
    Devices(devices::Args),
    /// Print the script that completes flags in a shell
    Completions(completions::Args),
}

/// Whether all of the work was done. A failure that was not returned has been reported.
type Done = Result<bool>;

/// Runs the command line and returns its exit status: 0 done, 1 failed, 2 wrong usage.
pub(crate) fn run(args: impl IntoIterator<Item = OsString>) -> u8 {
    let mut cli = match Cli::try_parse_from(args) {
        Ok(cli) => cli,
        Err(error) => {
            // If the terminal is gone there is no one to tell.
            let _ = error.print();
            return if error.use_stderr() { 2 } else { 0 };
        }
    };
    let configured = match &mut cli.command {
        Command::Fit(args) => args.configure(&mut cli.quiet, &mut cli.verbose),
        _ => Ok(()),
    };
    terminal::start(cli.quiet, cli.verbose);
    let done = match cli.command {
        Command::Fit(args) => configured.and_then(|()| fit::run(&args)),
        Command::Info(args) => info::run(&args),
        Command::Convert(args) => convert::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Validate(args) => validate::run(&args),
        Command::Bench(args) => bench::run(&args),
        Command::Report(args) => report::run(&args),
        Command::Devices(args) => devices::run(&args),
        Command::Completions(args) => completions::run(&args),
    };
    match done {
        Ok(all) => u8::from(!all),
        Err(error) => {
            terminal::complain(&error);
            if matches!(error, Error::Usage(_)) { 2 } else { 1 }
        }
    }
}
