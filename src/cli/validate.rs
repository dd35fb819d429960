//! `flimgrid validate`

use std::path::PathBuf;

use serde_json::json;

use super::Done;
use super::terminal::{Bar, say, say_json};
use crate::backend::cpu::Cpu;
use crate::calibration::input::{Arrays, Input};
use crate::error::{Error, Result};
use crate::fit::engine::open_any_gpu;
use crate::fit::job::Job;
use crate::posterior::Backend;
use crate::settings::values;
use crate::settings::{Flags, MethodChoice};
use crate::tools::validate::{Case, TOLERANCE, Verdict};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Histograms to sample, with the flags of `fit` [default: a built-in suite]
    input: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How many pixels of the input to compare [default: from 32 with fixed lifetimes to 2 for five free parameters]
    #[arg(long, value_name = "N", value_parser = values::at_least_one, requires = "input")]
    pixels: Option<usize>,
    #[command(flatten)]
    flags: Flags,
}

fn print(verdict: &Verdict) -> Result<()> {
    let Verdict { case, backend, adapter, pixels, unresolved, pixels_per_second, .. } = verdict;
    say(format_args!("{case} on {backend} ({adapter})"))?;
    say(format_args!(
        "  {pixels} pixels, {unresolved} unresolved; {pixels_per_second:.0} pixels a second"
    ))?;
    say(format_args!("  {:<16}{:>8}{:>8}{:>8}{:>8}", "", "mean", "sd", "lower", "upper"))?;
    for row in &verdict.quantities {
        let cells = [row.worst.mean, row.worst.sd, row.worst.lower, row.worst.upper]
            .map(|sds| format!("{:>8.3}", sds.min(999.0)));
        say(format_args!(
            "  {:<16}{}  {}",
            row.quantity,
            cells.concat(),
            if row.passed { "ok" } else { "FAILED" }
        ))?;
    }
    say("")
}

pub(super) fn run(args: &Args) -> Done {
    let flags = &args.flags;
    flags.check()?;
    let defaults = Flags { hardware: flags.hardware.clone(), ..Flags::default() };
    if args.input.is_none() && *flags != defaults {
        return Err(Error::Usage("the built-in suite takes only --backend, --device and --threads; name an input for the rest".into()));
    }
    let (bar, threads) = (Bar::new(), flags.hardware.thread_count());
    let progress = |done, total| bar.update(done, total);
    let gpu = if flags.method == Some(MethodChoice::Mcmc) {
        None
    } else {
        open_any_gpu(&flags.hardware)?
    };
    let cases = match &args.input {
        Some(input) => {
            let mut job =
                Job::prepare(Input::open(input, flags, Arrays::default())?, flags, &progress)?;
            vec![Case::sampled(&mut job, args.pixels)?]
        }
        None => Case::suite()?,
    };
    let cpu = Cpu::new();
    let backends: Vec<&dyn Backend> =
        gpu.iter().map(|(gpu, _)| gpu as &dyn Backend).chain([&cpu as &dyn Backend]).collect();
    let mut verdicts = Vec::new();
    for case in &cases {
        log::debug!("{}: the reference on {} pixels", case.name, case.pixels());
        let reference = case.reference(threads, &progress)?;
        for backend in &backends {
            let verdict = case.judge(*backend, &reference, threads, &progress)?;
            if !args.json {
                print(&verdict)?;
            }
            verdicts.push(verdict);
        }
    }
    drop(bar);
    let passed = verdicts.iter().all(|verdict| verdict.passed);
    if args.json {
        say_json(&json!({"passed": passed, "tolerance": TOLERANCE, "results": verdicts}))?;
    } else {
        say(format_args!(
            "{}: these are the worst differences from the reference, in posterior standard deviations.\n\
             Allowed: {} for mean and sd, {} for the interval's ends, and a tenth of the pixels unresolved.",
            if passed { "Passed" } else { "FAILED" },
            TOLERANCE.mean,
            TOLERANCE.lower
        ))?;
    }
    Ok(passed)
}
