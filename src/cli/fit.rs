//! `flimgrid fit`

use std::path::PathBuf;

use super::Done;
use super::terminal::{Bar, say};
use crate::analysis::engine::Engine;
use crate::analysis::input::{Arrays, Input};
use crate::analysis::job::{Job, claim_output};
use crate::analysis::settings::Flags;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Histograms: HDF5, SDT, PTU, TIFF, .npy or text
    input: PathBuf,
    /// The result
    #[arg(short, long, value_name = "OUT.h5")]
    output: PathBuf,
    /// Replace an existing output
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    flags: Flags,
}

pub(super) fn run(args: &Args) -> Done {
    let flags = &args.flags;
    flags.check()?;
    let output = claim_output(&args.output, args.force, &args.input, flags)?;
    let bar = Bar::new();
    let progress = |done, total| bar.update(done, total);
    let job = Job::prepare(Input::open(&args.input, flags, Arrays::default())?, flags, &progress)?;
    let outcome = job.run(&Engine::new(flags)?, output, &[], &progress)?;
    drop(bar);
    say(outcome)?;
    Ok(true)
}
