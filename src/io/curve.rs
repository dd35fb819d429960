//! The flags that take a curve as `FILE[:/dataset]`, such as `--irf` and `--dnl`.

use std::path::{Path, PathBuf};

use crate::error::{Error, Result};

use super::array::check_channel;
use super::detectors::{self, Match};
use super::memory::InMemory;
use super::source::{Channel, Curve, Layout, Selection, Source};
use super::totals::{Totals, first_maximum};
use super::units::even_step;
use super::values::to_f64;
use super::{curve_dataset, open};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CurveRole {
    Irf,
    Dnl,
    BackgroundDecay,
    Donor,
}

impl CurveRole {
    /// Of the dataset in a native file, and of the setting.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Irf => "irf",
            Self::Dnl => "dnl",
            Self::BackgroundDecay => "background_decay",
            Self::Donor => "donor",
        }
    }

    /// Without its dashes.
    pub(crate) fn flag(self) -> String {
        self.name().replace('_', "-")
    }

    pub(crate) fn noun(self) -> &'static str {
        match self {
            Self::Irf => "IRF",
            Self::Dnl => "DNL",
            Self::BackgroundDecay => "background decay",
            Self::Donor => "donor's decay",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum CurveChannel<'a> {
    /// `--irf-channel N`: an error if the file has no such channel.
    Explicit(usize),
    /// That of the detector which recorded these data, or the brightest if nothing says which that is.
    Follow(&'a Layout),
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

/// Reads a curve from any readable file. An image is summed. With it comes a warning, if the
/// file's one curve is not that of the data's detector, or if its reader has any.
pub(crate) fn read_curve(
    spec: &str,
    role: CurveRole,
    channel: CurveChannel<'_>,
) -> Result<(Curve, Option<String>)> {
    let (path, dataset) = split_spec(spec);
    read(&path, dataset, role, channel).map_err(|error| match error.about(&path) {
        // The readers' remedies are flags that apply to the data, not to this file.
        Error::File { path, message } => {
            let flag = role.flag();
            let mut message = message.replace("--dataset PATH", &format!("--{flag} FILE:/dataset"));
            if message.contains("--axes") {
                message += &format!(" (in `flimgrid convert`, and give its output to --{flag})");
            }
            Error::File { path, message }
        }
        other => other,
    })
}

/// How many rows a two-dimensional array has, if they are channels and not pixels: there is one for
/// each channel of the data, or one is asked for, or the array is a file's own `irf` or `dnl`.
fn rows_as_channels(layout: &Layout, is_own: bool, channel: CurveChannel<'_>) -> Option<usize> {
    let rows = layout.pixels();
    let is_list = layout.channels <= 1 && layout.shape.contains(&rows) && rows > 1;
    let expected = match channel {
        CurveChannel::Explicit(_) => true,
        CurveChannel::Follow(data) => data.channel.is_some() && data.channels == rows,
    };
    (is_list && (is_own || expected)).then_some(rows)
}

fn read(
    path: &Path,
    mut dataset: Option<String>,
    role: CurveRole,
    channel: CurveChannel<'_>,
) -> Result<(Curve, Option<String>)> {
    let mut is_own = false;
    if dataset.is_none() {
        dataset = curve_dataset(path, role.name())?;
        is_own = dataset.is_some();
    }
    let open_as = |channel, axes: Option<&str>| {
        let axes = axes.map(String::from);
        open(path, &Selection { dataset: dataset.clone(), axes, channel, ..Selection::default() })
    };
    // No decay shows which axis of a few narrow pulses is their time, but it is the longer one.
    let as_rows = |error| {
        let either =
            ["XH", "HX"].into_iter().filter_map(|axes| open_as(Channel::Main, Some(axes)).ok());
        let source = either.max_by_key(|source| source.layout().bins);
        source
            .filter(|rows| rows_as_channels(rows.layout(), is_own, channel).is_some())
            .ok_or(error)
    };
    let mut source = open_as(Channel::Main, None).or_else(as_rows)?;
    refuse_table(source.as_mut())?;
    let rows = rows_as_channels(source.layout(), is_own, channel);
    let file =
        Layout { channels: rows.unwrap_or(source.layout().channels), ..source.layout().clone() };
    let (mut notes, mut warning) = (Vec::new(), None);
    let index = match channel {
        CurveChannel::Explicit(index) => Some(index),
        CurveChannel::Follow(data) => match detectors::find(data, &file) {
            Match::Unknown if rows == Some(data.channels) => {
                return Err(Error::Data(format!(
                    "it has a curve for each of the {} channels; take one channel at a time with --channel",
                    data.channels
                )));
            }
            Match::Unknown => None,
            Match::Channel(_) if file.channels <= 1 => None,
            Match::Channel(index) => {
                notes.push(format!("Channel {index} is used, which has the data's detector."));
                Some(index)
            }
            // Bin widths belong to the electronics, which detectors may share.
            Match::Missing(_) if file.channels <= 1 && role == CurveRole::Dnl => None,
            Match::Missing(fault) if file.channels <= 1 && role != CurveRole::Irf => {
                warning = Some(format!(
                    "{fault}. Detectors differ in delay and shape: measure it with the data's."
                ));
                None
            }
            Match::Missing(fault) if file.channels <= 1 => {
                warning = Some(format!(
                    "{fault}. Detectors differ in delay and shape: measure the IRF with the data's, \
                     or accept this one with --irf-channel 0."
                ));
                None
            }
            Match::Missing(fault) => {
                let remedy = match role {
                    CurveRole::Irf => {
                        "measure its IRF, or choose a channel with --irf-channel".into()
                    }
                    _ => format!(
                        "give --{} a file that has it, or one of a single curve",
                        role.flag()
                    ),
                };
                return Err(Error::Data(format!("{fault}; {remedy}")));
            }
        },
    };
    match (index, rows) {
        (Some(index), Some(rows)) => {
            check_channel(index, rows)?;
            let layout = Layout { axes: String::new(), shape: Vec::new(), channels: 1, ..file };
            source = Box::new(InMemory::new(source.read_unchecked(index..index + 1)?, layout)?);
        }
        (Some(index), None) => source = open_as(Channel::Index(index), None)?,
        (None, _) => {}
    }
    let layout = source.layout().clone();
    let flag = if role == CurveRole::Irf { "--irf-channel" } else { "--channel" };
    notes.extend(layout.notes.iter().map(|note| note.replace("--channel", flag)));
    let warnings: Vec<String> = warning.into_iter().chain(layout.warnings.clone()).collect();
    let warning = (!warnings.is_empty()).then(|| warnings.join(" "));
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
        return Err(Error::Data(format!("the {} holds NaN or infinite values", role.noun())));
    }
    let Layout { bin_width_ns, start_ns, .. } = layout;
    Ok((Curve { values, bin_width_ns, start_ns, notes }, warning))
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
