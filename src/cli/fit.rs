//! `flimgrid fit`

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ScopedJoinHandle;

use super::Done;
use super::gather::{self, Gathering};
use super::terminal::{Bar, complain, say, stop_if_interrupted};
use crate::calibration::input::{Arrays, Input, named_files};
use crate::calibration::survey::Survey;
use crate::error::{Error, Result};
use crate::fit::batch::origin::{Fingerprint, Found, Origin, Request, Taking};
use crate::fit::batch::{self, Item, Shard};
use crate::fit::engine::Engine;
use crate::fit::job::{Job, claim_output};
use crate::report;
use crate::settings::Flags;
use crate::settings::config::Config;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Histograms: SDT, PTU, PT3, .bin, .flim, FLIM LABS JSON, ICS, TIFF or a folder of them, HDF5, MATLAB, NumPy or text
    #[arg(required = true, value_name = "INPUT")]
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
    /// Replace an existing output
    #[arg(long)]
    force: bool,
    /// Also write the report, beside the result and with its name
    #[arg(long)]
    report: bool,
    /// Skip inputs whose result is complete and was made from the same input and settings
    #[arg(long)]
    resume: bool,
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
        let FileFlags { output, force, report, resume, shard } = config.take()?;
        let files = &mut self.files;
        files.output = files.output.take().or(output);
        files.force |= force;
        files.report |= report;
        files.resume |= resume;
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
    request: Request,
    /// Opened for the first input that needs it, and kept with its tables for the others.
    engine: Option<Engine>,
}

impl<'a> Fitter<'a> {
    fn new(args: &'a Args) -> Result<Self> {
        let bar = Bar::new();
        let request = Request::new(&args.flags, &|done, total| bar.update(done, total))?;
        Ok(Self { args, request, engine: None })
    }

    fn fit(&mut self, input: &Path, output: &Path) -> Result<Step> {
        let Args { files, flags, .. } = self.args;
        let bar = Bar::new();
        let progress = |done, total| bar.update(done, total);
        // Without --resume, a result that is in the way shows before the input is read.
        let claim = |force| claim_output(output, force, input, flags);
        let claimed = (!files.resume).then(|| claim(files.force)).transpose()?;
        let origin = |input| Origin { input, request: self.request.clone() };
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
        let (input, threads) =
            (Input::open(input, flags, Arrays::default())?, flags.hardware.thread_count());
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
    fn process(&mut self, input: &Path, output: &Path) -> Result<Step> {
        let (files, named) = (&self.args.files, named_files(&self.args.flags));
        let inputs: Vec<&Path> = named.iter().chain(&self.args.inputs).map(AsRef::as_ref).collect();
        // A page beside a result is that result's report, so resuming may replace it.
        let replace = files.force || (files.resume && output.exists());
        let page =
            files.report.then(|| report::claim_html(output, replace, &inputs)).transpose()?;
        let step = self.fit(input, output)?;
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
        for (number, Item { input, output, .. }) in (1..).zip(items.iter().copied()) {
            log::info!("[{number}/{}] {}", items.len(), input.display());
            let step = match self.process(input, output) {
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

fn run_batch(args: &Args, folder: &Path) -> Done {
    let items = batch::items(&args.inputs, folder);
    let table = args.flags.labels.is_some().then(|| folder.join(gather::NAME));
    batch::protect(
        args.inputs.iter().chain(&named_files(&args.flags)).chain(&args.config),
        items.iter().map(|item| &item.output).chain(&table),
    )?;
    let mut fitter = Fitter::new(args)?;
    std::fs::create_dir_all(folder)
        .map_err(|error| Error::file(folder, format!("the folder cannot be created: {error}")))?;
    let gathering = table.map(|path| Gathering::new(path, args.files.force)).transpose()?;

    let own: Vec<&Item> = items.iter().filter(|item| item.is_in(args.files.shard)).collect();
    let steps = fitter.process_all(&own)?;
    let count = |step| steps.iter().filter(|&&other| other == step).count();
    let [fitted, skipped, failed] = [Step::Fitted, Step::Skipped, Step::Failed].map(count);
    say(format_args!("{}: {fitted} fitted, {skipped} skipped, {failed} failed", folder.display()))?;
    for (item, _) in own.iter().zip(&steps).filter(|(_, step)| **step == Step::Failed) {
        say(format_args!("  failed: {}", item.input.display()))?;
    }
    if let Some(gathering) = gathering {
        gathering.write(&items, &fitter.request)?;
    }
    Ok(failed == 0)
}

pub(super) fn run(args: &Args) -> Done {
    args.flags.check()?;
    let refuse = |message: String| Err(Error::Usage(message));
    let Some(output) = &args.files.output else {
        return refuse(
            "--output is required; give -o OUT.h5, or -o FOLDER/ for several inputs".into(),
        );
    };
    if output.is_dir() || output.to_string_lossy().ends_with(std::path::is_separator) {
        return run_batch(args, output);
    }
    let is_hdf5 = |extension: &std::ffi::OsStr| {
        ["h5", "hdf5"].iter().any(|usual| extension.eq_ignore_ascii_case(usual))
    };
    match &args.inputs[..] {
        [input] if args.files.shard.is_none() => {
            batch::protect(args.config.iter(), [output].into_iter())?;
            Fitter::new(args)?.process(input, output).map(|_| true)
        }
        _ if output.exists() || output.extension().is_some_and(is_hdf5) => refuse(format!(
            "{} names a file, but several inputs, or --shard, need a folder; give -o FOLDER/",
            output.display()
        )),
        _ => run_batch(args, output),
    }
}
