//! `flimgrid convert`

use std::path::PathBuf;

use super::Done;
use super::terminal::{Bar, say};
use crate::calibration::input::{Arrays, Recording};
use crate::error::Error;
use crate::fit::job::claim_output;
use crate::io::native::{Overrides, convert};
use crate::io::source::Channel;
use crate::notes::Notes;
use crate::settings::{DataFlags, Flags};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Histograms: SDT, PTU, PT3, .bin, .flim, FLIM LABS JSON, ICS, TIFF or a folder of them, HDF5, MATLAB, NumPy or text
    input: PathBuf,
    /// The file to write
    #[arg(short, long, value_name = "OUT.h5")]
    output: PathBuf,
    /// Replace an existing output
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    data: DataFlags,
}

pub(super) fn run(args: &Args) -> Done {
    if args.data.estimates_irf() {
        return Err(Error::Usage(
            "--irf estimate belongs to `flimgrid fit`; give a file here, or leave it out".into(),
        ));
    }
    let flags = Flags { data: args.data.clone(), ..Flags::default() };
    let output = claim_output(&args.output, args.force, &args.input, &flags)?;
    let source = crate::io::open(&args.input, &args.data.selection(Channel::All))?;
    let mut notes = Notes::default();
    let mut recording = Recording::new(source, &args.data, &Arrays::default(), &mut notes)
        .map_err(|error| error.about(&args.input))?;
    let overrides = Overrides {
        bin_width_ns: recording.bin_width_ns(),
        period_ns: recording.period_ns,
        pixel_size: recording.pixel_size,
        irf: recording.irf,
        dnl: recording.dnl,
    };
    let (bar, pixels) = (Bar::new(), recording.source.layout().pixels());
    let layout =
        convert(recording.source.as_mut(), output, overrides, &mut |done| bar.update(done, pixels));
    let layout = layout.map_err(|error| error.about(&args.input))?;
    drop(bar);
    for note in layout.notes.iter().filter(|note| !notes.choices.contains(note)) {
        log::info!("{note}");
    }
    let lengths: Vec<String> =
        layout.shape.iter().chain([&layout.bins]).map(usize::to_string).collect();
    say(format_args!("{}: {} ({}H)", args.output.display(), lengths.join(" x "), layout.axes))?;
    Ok(true)
}
