//! `flimgrid simulate`

use std::path::PathBuf;

use super::Done;
use super::terminal::{Bar, say};
use crate::io::output::PendingFile;
use crate::tools::simulate::{Simulation, SimulationFlags};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to write
    #[arg(short, long, value_name = "OUT.h5")]
    output: PathBuf,
    /// Replace an existing output
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: SimulationFlags,
}

pub(super) fn run(args: &Args) -> Done {
    let simulation = Simulation::new(&args.flags)?;
    let bar = Bar::new();
    simulation.write(PendingFile::create(&args.output, args.force, &[])?, &|done, total| {
        bar.update(done, total)
    })?;
    drop(bar);
    let layout = &simulation.layout;
    say(format_args!(
        "{}: {} histogram{} of {} bins, with the truth under /truth",
        args.output.display(),
        layout.pixels(),
        if layout.pixels() == 1 { "" } else { "s" },
        layout.bins
    ))?;
    Ok(true)
}
