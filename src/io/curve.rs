//! `--irf FILE[:/dataset]` and `--dnl FILE[:/dataset]`.

use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

use super::format::Format;
use super::source::{Channel, Curve, Selection, Source};
use super::totals::{Totals, first_maximum};
use super::units::even_step;
use super::values::to_f64;
use super::{hdf5, open};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CurveRole {
    Irf,
    Dnl,
}

impl CurveRole {
    /// Of the dataset in a native file, and of the flag.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Irf => "irf",
            Self::Dnl => "dnl",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CurveChannel {
    /// `--irf-channel N`: an error if the file has no such channel.
    Explicit(usize),
    /// The data's channel, unless the file has only one.
    Follow(usize),
    #[default]
    Brightest,
}

/// Splits `FILE[:/dataset]`. A drive letter, or a colon in the name of an existing file, is not a split.
pub(crate) fn split_spec(spec: &str) -> (PathBuf, Option<String>) {
    let is_file = |name: &str| Path::new(name).is_file();
    let colons = || spec.match_indices(':').map(|(at, _)| at);
    let is_drive = |at: usize| at == 1 && spec.as_bytes()[0].is_ascii_alphabetic();
    let split = colons()
        .find(|&at| is_file(&spec[..at]))
        .or_else(|| colons().rfind(|&at| spec[at..].starts_with(":/") && !is_drive(at)));
    match split {
        Some(at) if !is_file(spec) => {
            (spec[..at].into(), Some(spec[at + 1..].to_owned()).filter(|name| !name.is_empty()))
        }
        _ => (spec.into(), None),
    }
}

/// Reads a curve from any readable file. An image is summed.
pub(crate) fn read_curve(spec: &str, role: CurveRole, channel: CurveChannel) -> Result<Curve> {
    let (path, dataset) = split_spec(spec);
    read(&path, dataset, role, channel).map_err(|error| match error.about(&path) {
        // The readers' remedies are flags that apply to the data, not to this file.
        Error::File { path, message } => {
            let flag = role.name();
            let mut message = message.replace("--dataset PATH", &format!("--{flag} FILE:/dataset"));
            if message.contains("--axes") {
                message += &format!(" (in `flimgrid convert`, and give its output to --{flag})");
            }
            Error::File { path, message }
        }
        other => other,
    })
}

fn read(
    path: &Path,
    mut dataset: Option<String>,
    role: CurveRole,
    channel: CurveChannel,
) -> Result<Curve> {
    if dataset.is_none() && Format::of(path)? == Format::Hdf5 {
        dataset = hdf5::curve_dataset(path, role.name())?;
    }
    let open_channel = |channel| {
        open(path, &Selection { dataset: dataset.clone(), channel, ..Selection::default() })
    };
    let mut notes = Vec::new();
    let mut source = match channel {
        CurveChannel::Explicit(index) => open_channel(Channel::Index(index))?,
        CurveChannel::Follow(index) => match open_channel(Channel::Main)? {
            source if source.layout().channels <= 1 => source,
            source if index >= source.layout().channels => {
                return Err(Error::Data(format!(
                    "the data are channel {index}, but this file has only channels 0 to {}{}",
                    source.layout().channels - 1,
                    if role == CurveRole::Irf { "; choose one with --irf-channel" } else { "" }
                )));
            }
            _ => {
                notes.push(format!("Channel {index} is used, as for the data."));
                open_channel(Channel::Index(index))?
            }
        },
        CurveChannel::Brightest => open_channel(Channel::Main)?,
    };
    let layout = source.layout().clone();
    let flag = if role == CurveRole::Irf { "--irf-channel" } else { "--channel" };
    notes.extend(layout.notes.iter().map(|note| note.replace("--channel", flag)));
    refuse_table(source.as_mut())?;
    let mut totals = Totals::of(source.as_mut())?;
    let channels = totals.channels.len();
    let brightest = first_maximum(totals.channels.iter().map(|channel| channel.photons()));
    if channels > 1 {
        notes.push(format!(
            "Channel {brightest} is used, the brightest of {channels}; {flag} picks another."
        ));
    }
    if layout.pixels() > channels {
        notes.push(format!(
            "The {} histograms of the image are summed.",
            layout.pixels() / channels
        ));
    }
    let values = totals.channels.swap_remove(brightest).decay;
    if totals.not_finite > 0 || values.iter().any(|value| !value.is_finite()) {
        return Err(Error::Data(format!(
            "the {} holds NaN or infinite values",
            role.name().to_uppercase()
        )));
    }
    Ok(Curve { values, bin_width_ns: layout.bin_width_ns, start_ns: layout.start_ns, notes })
}

/// An array of times and counts would otherwise pass for an image of two pixels, and be summed.
fn refuse_table(source: &mut dyn Source) -> Result<()> {
    let layout = source.layout();
    if layout.pixels() == 2
        && layout.bins > 3
        && even_step(&to_f64(&source.read_unchecked(0..1)?)).is_some()
    {
        return Err(Error::Data(
            "the array looks like a table of times and counts; store the counts alone, or save the table as text".into(),
        ));
    }
    Ok(())
}
