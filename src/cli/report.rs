//! `flimgrid report`

use std::path::{Path, PathBuf};

use super::Done;
use super::terminal::{Bar, say};
use crate::error::{Error, Result};
use crate::io::output::PendingFile;
use crate::io::result::read::ResultFile;
use crate::report::figures::Figures;
use crate::report::maps::Maps;
use crate::report::{self, ome, page, regions};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A result of `flimgrid fit`
    #[arg(value_name = "RESULT.h5")]
    result: PathBuf,
    /// The page to write [default: RESULT.html, or none if anything is exported]
    #[arg(short, long, value_name = "OUT.html")]
    output: Option<PathBuf>,
    /// Export the figures to this folder
    #[arg(long, value_name = "DIR")]
    png: Option<PathBuf>,
    /// Export the maps as float32 OME-TIFF with named channels
    #[arg(long, value_name = "OUT.ome.tif")]
    tiff: Option<PathBuf>,
    /// Export the table of regions
    #[arg(long, value_name = "OUT.csv")]
    csv: Option<PathBuf>,
    /// Replace existing outputs
    #[arg(long)]
    force: bool,
}

impl Args {
    fn check_distinct(&self) -> Result<()> {
        let named = [&self.output, &self.png, &self.tiff, &self.csv].into_iter().flatten();
        let paths: Vec<_> = named.map(|path| (resolved(path), path)).collect();
        for (index, (place, path)) in paths.iter().enumerate() {
            if paths[..index].iter().any(|(earlier, _)| earlier == place) {
                let path = path.display();
                return Err(Error::Usage(format!("two outputs are named {path}; rename one")));
            }
        }
        Ok(())
    }
}

/// Where a file is or will be, with the links on the way followed.
fn resolved(path: &Path) -> PathBuf {
    let future = || {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    };
    path.canonicalize().ok().or_else(future).unwrap_or_else(|| path.to_owned())
}

pub(super) fn run(args: &Args) -> Done {
    args.check_distinct()?;
    let result = ResultFile::open(&args.result)?;
    let maps = Maps::new(&result)?;
    if args.csv.is_some() && result.entry("regions/label").is_none() {
        let message = "this result has no regions for --csv; fit the input again with --labels";
        return Err(Error::file(&args.result, message));
    }

    let sources = report::sources(&result);
    let inputs: Vec<&Path> = sources.iter().map(AsRef::as_ref).collect();
    let claim = |path: &Option<PathBuf>| {
        path.as_ref().map(|path| PendingFile::create(path, args.force, &inputs)).transpose()
    };
    let (mut html, tiff, csv) = (claim(&args.output)?, claim(&args.tiff)?, claim(&args.csv)?);
    let figures = args.png.as_ref().map(|dir| Figures::claim(&maps, dir, args.force, &inputs));
    let figures = figures.transpose()?;
    if html.is_none() && tiff.is_none() && csv.is_none() && figures.is_none() {
        html = Some(report::claim_html(&args.result, args.force, &inputs)?);
    }

    let bar = Bar::new();
    let progress = &|done, total| bar.update(done, total);
    if let Some(output) = html {
        let path = output.path().to_owned();
        page::write(&maps, output, progress)?;
        say(path.display())?;
    }
    if let Some(output) = csv {
        let path = output.path().to_owned();
        regions::write_csv(&regions::table(&result)?, output)?;
        say(path.display())?;
    }
    if let Some(output) = tiff {
        let path = output.path().to_owned();
        ome::write(&maps, output, progress)?;
        say(path.display())?;
    }
    if let Some((figures, folder)) = figures.zip(args.png.as_ref()) {
        say(format_args!("{}: {} figures", folder.display(), figures.write(progress)?))?;
    }
    Ok(true)
}
