//! `flimgrid fit`

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ScopedJoinHandle;

use super::Done;
use super::gather::Gathering;
use super::terminal::{Bar, complain, quietly, say, stop_if_interrupted};
use crate::calibration::input::{Arrays, Input, named_files};
use crate::calibration::sharing::{self, Shared};
use crate::calibration::survey::Survey;
use crate::error::{Error, Result};
use crate::fit::batch::origin::{Fingerprint, Found, Origin, Taking};
use crate::fit::batch::plan::Plan;
use crate::fit::batch::{self, Item, Shard, shared, wildcards};
use crate::fit::engine::Engine;
use crate::fit::job::{Job, claim_output};
use crate::report;
use crate::settings::Flags;
use crate::settings::config::Config;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Histograms: SDT, PTU, PT3, .bin, .flim, FLIM LABS JSON, ICS, TIFF or a folder of them, HDF5, MATLAB, NumPy or text
    #[arg(required_unless_present_any = ["sheet", "config"], value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    files: FileFlags,
    /// Take any of these flags from a file; the command line wins
    #[arg(long, value_name = "FILE.toml")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

/// Which results are written, and where.
#[derive(clap::Args)]
struct FileFlags {
    /// The result; or a folder for the results, which several inputs need
    #[arg(short, long, value_name = "OUT.h5|FOLDER/")]
    output: Option<PathBuf>,
    /// A table of inputs, each with its irf, mask, labels and any further columns, such as the condition
    #[arg(long, aliases = ["samples", "sample-sheet"], value_name = "FILE.csv")]
    sheet: Option<PathBuf>,
    /// Replace an existing output
    #[arg(long)]
    force: bool,
    /// Also write the report, beside the result and with its name; for a folder, an overview too
    #[arg(long)]
    report: bool,
    /// Skip inputs whose result is complete and was made from the same input and settings
    #[arg(long)]
    resume: bool,
    /// Estimate one set of lifetimes from all the inputs, each with its own shift and fractions; a range limits the search
    #[arg(long)]
    share_lifetimes: bool,
    /// Fit only every Nth input, starting with number I, counted from 0
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
}

/// The global flags, as a configuration file gives them.
#[derive(clap::Args)]
struct MessageFlags {
    #[arg(long)]
    quiet: bool,
    #[arg(long, value_parser = ["false", "true", "0", "1", "2"])]
    verbose: Option<String>,
}

impl Args {
    /// Fills in from `--config` what the command line leaves open.
    pub(super) fn configure(&mut self, quiet: &mut bool, verbose: &mut u8) -> Result<()> {
        let Some(path) = &self.config else { return Ok(()) };
        let mut config = Config::read(path)?;
        let FileFlags { output, sheet, force, report, resume, share_lifetimes, shard } =
            config.take()?;
        let files = &mut self.files;
        files.output = files.output.take().or(output);
        files.sheet = files.sheet.take().or(sheet);
        files.force |= force;
        files.report |= report;
        files.resume |= resume;
        files.share_lifetimes |= share_lifetimes;
        files.shard = files.shard.or(shard);
        let messages: MessageFlags = config.take()?;
        if !*quiet && *verbose == 0 {
            *quiet = messages.quiet;
            *verbose = messages
                .verbose
                .map_or(0, |level| level.parse().unwrap_or((level == "true").into()));
        }
        self.flags = config.under(self.flags.to_map())?;
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Fitted,
    Skipped,
    Failed,
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

struct Fitter<'a> {
    args: &'a Args,
    /// The files that the run reads, none of which a report may replace.
    read: &'a [PathBuf],
    shared: Option<Shared>,
    /// Opened for the first input that needs it, and kept with its tables for the others.
    engine: Option<Engine>,
}

impl Fitter<'_> {
    fn fit(&mut self, item: &Item) -> Result<Step> {
        let (files, Item { input, output, flags, request, .. }) = (&self.args.files, item);
        let bar = Bar::new();
        let progress = |done, total| bar.update(done, total);
        // Without --resume, a result that is in the way shows before the input is read.
        let claim = |force| claim_output(output, force, input, flags);
        let claimed = (!files.resume).then(|| claim(files.force)).transpose()?;
        let origin = |input| Origin { input, request: request.clone() };
        let mut known = None;
        let pending = match claimed {
            Some(pending) => pending,
            None => {
                match known.insert(origin(Fingerprint::of(input, &progress)?)).compare(output) {
                    Found::Current => {
                        say(format_args!("{}: up to date, skipped", output.display()))?;
                        return Ok(Step::Skipped);
                    }
                    Found::Outdated(reason) => {
                        log::info!("{} is made again: {reason}.", output.display());
                        claim(true)?
                    }
                    Found::Foreign(what) if !files.force => {
                        let message =
                            format!("this is {what}; move it, or give --force to replace it");
                        return Err(Error::file(output, message));
                    }
                    Found::Foreign(_) | Found::Nothing => claim(files.force)?,
                }
            }
        };
        let mut taking = known.is_none().then(|| Taking::start(input)).transpose()?;
        let (mut input, threads) =
            (Input::open(input, flags, Arrays::default())?, flags.hardware.thread_count());
        if let Some(shared) = &self.shared {
            input.notes.choices.extend_from_slice(&shared.choices);
            input.notes.warnings.extend_from_slice(&shared.warnings);
        }
        // A fingerprint that the survey cannot feed is taken beside it, as it leaves a core free then.
        let beside = taking.take_if(|taking| threads > 1 && !Survey::feeds(&input, &taking.digest));
        let over = AtomicBool::new(false);
        let while_wanted = |_, _| {
            if over.load(Ordering::Relaxed) {
                Err(Error::Interrupted)
            } else {
                stop_if_interrupted()
            }
        };
        let outcome = std::thread::scope(|scope| {
            let thread = beside.map(|taking| scope.spawn(|| taking.finish(&while_wanted)));
            let survey = |input: &mut Input| {
                let digest = taking.as_mut().map(|taking| &mut taking.digest);
                let survey = Survey::of(input, threads, digest, &progress)?;
                if let Some(taking) = taking {
                    known = Some(origin(taking.finish(&progress)?));
                }
                Ok(survey)
            };
            let outcome = Job::prepare_with(input, flags, survey).and_then(|job| {
                let engine = match &mut self.engine {
                    Some(engine) => engine,
                    unopened => unopened.insert(Engine::new(flags)?),
                };
                let attributes = || {
                    let taken = thread.map(join).transpose()?.map(origin);
                    Ok(known.or(taken).iter().map(Origin::attribute).collect())
                };
                job.run(engine, pending, attributes, &progress)
            });
            over.store(true, Ordering::Relaxed);
            outcome
        })?;
        drop(bar);
        say(outcome)?;
        Ok(Step::Fitted)
    }

    /// Everything that is done for one input.
    fn process(&mut self, item: &Item) -> Result<Step> {
        let (files, output) = (&self.args.files, &item.output);
        let inputs: Vec<&Path> = self.read.iter().map(AsRef::as_ref).collect();
        // A page beside a result is that result's report, so resuming may replace it.
        let replace = files.force || (files.resume && output.exists());
        let page =
            files.report.then(|| report::claim_html(output, replace, &inputs)).transpose()?;
        let step = self.fit(item)?;
        if let Some(page) = page.filter(|page| step == Step::Fitted || !page.path().exists()) {
            let (bar, path) = (Bar::new(), page.path().to_owned());
            report::write_html(output, page, &|done, total| bar.update(done, total))?;
            drop(bar);
            say(format_args!("{}: the report", path.display()))?;
        }
        Ok(step)
    }

    /// Reports the inputs that fail and goes on, unless all of the others would fail alike.
    fn process_all(&mut self, items: &[&Item]) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        for (number, item @ Item { input, .. }) in (1..).zip(items.iter().copied()) {
            log::info!("[{number}/{}] {}", items.len(), input.display());
            let step = match self.process(item) {
                Ok(step) => step,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error @ Error::Gpu(_)) if self.engine.is_none() => return Err(error),
                // Once the flags have served one input, the fault is this input's.
                Err(error @ Error::Usage(_)) if steps.iter().all(|&step| step == Step::Failed) => {
                    return Err(error);
                }
                Err(error) => {
                    let names_input = matches!(&error, Error::File { path, .. } if path == input);
                    complain(&if names_input { error } else { Error::file(input, error) });
                    Step::Failed
                }
            };
            steps.push(step);
        }
        Ok(steps)
    }
}

/// The plan, and every file that it reads.
fn plan(args: &Args, inputs: &[PathBuf], folder: &Path) -> Result<(Plan, Vec<PathBuf>)> {
    let (bar, sheet) = (Bar::new(), args.files.sheet.as_deref());
    let plan =
        Plan::new(inputs, sheet, &args.flags, folder, &|done, total| bar.update(done, total))?;
    let files = |item: &Item| named_files(&item.flags).into_iter().chain([item.input.clone()]);
    let lists = args.config.iter().chain(&args.files.sheet).cloned();
    let read: BTreeSet<PathBuf> = plan.items.iter().flat_map(files).chain(lists).collect();
    Ok((plan, read.into_iter().collect()))
}

/// Gives the items their lifetimes under `--share-lifetimes`. A batch's `folder` keeps the record of them.
fn share(args: &Args, items: &mut [Item], folder: Option<&Path>) -> Result<Option<Shared>> {
    if !args.files.share_lifetimes {
        return Ok(None);
    }
    let bar = Bar::new();
    let progress = |done, total| bar.update(done, total);
    let shared = quietly(|| shared::settle(items, folder, args.files.force, &progress))?;
    drop(bar);
    shared.log();
    Ok(Some(shared))
}

fn run_one(args: &Args, input: &PathBuf, output: &PathBuf) -> Done {
    batch::protect(args.config.iter(), [output].into_iter())?;
    let (mut plan, read) = plan(args, std::slice::from_ref(input), Path::new(""))?;
    plan.items[0].output.clone_from(output);
    let shared = share(args, &mut plan.items, None)?;
    Fitter { args, read: &read, shared, engine: None }.process(&plan.items[0]).map(|_| true)
}

fn run_batch(args: &Args, inputs: &[PathBuf], folder: &Path) -> Done {
    let (mut plan, read) = plan(args, inputs, folder)?;
    let gathering = Gathering::new(&plan, folder, args.files.report);
    let record = args.files.share_lifetimes.then(|| shared::record_path(folder));
    let outputs = plan.items.iter().map(|item| &item.output);
    batch::protect(read.iter(), outputs.chain(gathering.outputs()).chain(&record))?;
    if !args.files.force {
        gathering.spare_other_files()?;
    }
    // What the check finds worth a note, the fit says again.
    quietly(|| plan.check_sheet(args.files.shard, &|_, _| stop_if_interrupted()))?;
    std::fs::create_dir_all(folder)
        .map_err(|error| Error::file(folder, format!("the folder cannot be created: {error}")))?;

    let shared = share(args, &mut plan.items, Some(folder))?;
    let mut fitter = Fitter { args, read: &read, shared, engine: None };
    let own: Vec<&Item> = plan.items.iter().filter(|item| item.is_in(args.files.shard)).collect();
    let steps = fitter.process_all(&own)?;
    let count = |step| steps.iter().filter(|&&other| other == step).count();
    let [fitted, skipped, failed] = [Step::Fitted, Step::Skipped, Step::Failed].map(count);
    say(format_args!("{}: {fitted} fitted, {skipped} skipped, {failed} failed", folder.display()))?;
    for (item, _) in own.iter().zip(&steps).filter(|(_, step)| **step == Step::Failed) {
        say(format_args!("  failed: {}", item.input.display()))?;
    }
    Gathering::new(&plan, folder, args.files.report).write()?;
    Ok(failed == 0)
}

pub(super) fn run(args: &Args) -> Done {
    args.flags.check()?;
    if args.files.share_lifetimes {
        sharing::check(&args.flags)?;
    }
    let refuse = |message: String| Err(Error::Usage(message));
    let inputs = wildcards::expand(&args.inputs);
    if inputs.is_empty() && args.files.sheet.is_none() {
        return refuse("there is nothing to fit; name an input, or give --sheet".into());
    }
    let Some(output) = &args.files.output else {
        return refuse(
            "--output is required; give -o OUT.h5, or -o FOLDER/ for several inputs".into(),
        );
    };
    if output.is_dir() || output.to_string_lossy().ends_with(std::path::is_separator) {
        return run_batch(args, &inputs, output);
    }
    let is_hdf5 = |extension: &std::ffi::OsStr| {
        ["h5", "hdf5"].iter().any(|usual| extension.eq_ignore_ascii_case(usual))
    };
    match &inputs[..] {
        [input] if args.files.shard.is_none() && args.files.sheet.is_none() => {
            run_one(args, input, output)
        }
        _ if output.exists() || output.extension().is_some_and(is_hdf5) => refuse(format!(
            "{} names a file, but several inputs, --sheet and --shard need a folder; give -o FOLDER/",
            output.display()
        )),
        _ => run_batch(args, &inputs, output),
    }
}
