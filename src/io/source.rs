//! The trait that every reader implements.

use std::ops::Range;

use super::plain::Plain;
use super::pulses::Pulses;
use super::units::PixelSize;
use crate::counts::Counts;
use crate::error::{Error, Result};

/// Which part of a file to read, and how to understand it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// `--dataset`
    pub dataset: Option<String>,
    /// `--axes`, in the order in which the file stores them.
    pub axes: Option<String>,
    pub channel: Channel,
    /// `--keep-frames`: a scan's frames become a `T` axis instead of being summed.
    pub keep_frames: bool,
    pub lines: LineOptions,
    /// How many threads may decode at once. 0 is as 1.
    pub threads: usize,
}

impl Selection {
    /// For a format that leaves no doubt about its axes.
    pub(crate) fn refuse_axes(&self) -> Result<()> {
        match self.axes {
            Some(_) => Err(Error::Data("this format fixes its own axes; leave out --axes".into())),
            None => Ok(()),
        }
    }
}

/// What a scan's header does not say about its lines.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LineOptions {
    /// `--skip-lines`: so many at the start of each frame are no part of the image.
    pub skip: usize,
    /// `--interleaved-lines`: so many successive lines are different channels.
    pub interleaved: Option<usize>,
    /// `--bidirectional-offset`, in pixels. `None` has it found from the photons.
    pub offset: Option<f64>,
}

impl LineOptions {
    /// For an input that is no scan.
    pub(crate) fn refuse(self) -> Result<()> {
        if self == Self::default() {
            return Ok(());
        }
        Err(Error::Data(
            "this is no PTU or PT3 scan; leave out --skip-lines, --interleaved-lines and --bidirectional-offset".into(),
        ))
    }
}

/// Channels count from 0 among those that hold data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Channel {
    /// Every channel, along a `C` axis if there are several.
    #[default]
    All,
    /// `--channel N`
    Index(usize),
    /// Of an instrument's detectors or curves, the one with the most photons.
    /// An array (HDF5, TIFF, npy) keeps its `C` axis.
    Main,
}

/// The physical origin of a channel. Unlike a channel's number, it does not depend on which other
/// detectors saw photons.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Detector {
    /// The timing electronics, such as a card's serial number. Empty if the file does not say.
    pub device: String,
    /// Which input of the device, if the file has room for several.
    pub input: Option<usize>,
    /// Its place among the file's detectors or columns, empty ones counted, if there are several.
    pub place: Option<usize>,
}

impl Detector {
    /// One that is known by its place alone.
    pub(crate) fn at(place: usize) -> Self {
        Self { place: Some(place), ..Self::default() }
    }
}

/// What a source holds once the selection is applied.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    /// For people: "Becker & Hickl SDT".
    pub format: String,
    /// One letter for each entry of `shape`. `H` is not among them.
    pub axes: String,
    /// Empty for a single histogram.
    pub shape: Vec<usize>,
    pub bins: usize,
    pub bin_width_ns: Option<f64>,
    pub period_ns: Option<f64>,
    /// The time of bin 0's left edge, where the file has a time axis of its own.
    pub start_ns: Option<f64>,
    pub pixel_size: Option<PixelSize>,
    /// Where the file's timing states them.
    pub pulses: Option<Pulses>,
    /// The dataset, variable or TIFF series that was read.
    pub dataset: Option<String>,
    /// The channel that was read, if one of several was picked.
    pub channel: Option<usize>,
    /// How many channels of the file hold data.
    pub channels: usize,
    /// One for each of those channels, or none if the file does not tell them apart.
    pub detectors: Vec<Detector>,
    /// Each channel's bin width, only if they differ, in which case `bin_width_ns` is `None`.
    pub channel_bin_widths_ns: Vec<Option<f64>>,
    /// Of a scan, the photons of each channel read, with those that fall in no pixel.
    pub recorded_photons: Vec<u64>,
    /// Where the period comes from, or why there is none. It matters only if the file's period is used.
    pub period_note: Option<&'static str>,
    /// Automatic choices and oddities that the user should hear of, one sentence each.
    pub notes: Vec<String>,
    /// Signs that the counts are incomplete or misplaced.
    pub warnings: Vec<String>,
}

impl Layout {
    pub(crate) fn pixels(&self) -> usize {
        self.shape.iter().product()
    }

    /// The origin of a channel of the file. One of an array is known by its place alone.
    pub(crate) fn detector_of(&self, channel: usize) -> Detector {
        let place = (self.channels > 1).then_some(channel);
        self.detectors.get(channel).cloned().unwrap_or(Detector { place, ..Detector::default() })
    }

    /// The origin of each channel that is read.
    pub(crate) fn detectors_read(&self) -> Vec<Detector> {
        let channels = self.channel.map_or(0..self.channels.max(1), |one| one..one + 1);
        channels.map(|channel| self.detector_of(channel)).collect()
    }

    /// The index of `pixel` along each axis.
    pub(crate) fn position(&self, mut pixel: usize) -> Vec<usize> {
        let mut position = self.shape.clone();
        for entry in position.iter_mut().rev() {
            (pixel, *entry) = (pixel / *entry, pixel % *entry);
        }
        position
    }

    /// Sets the axes of an instrument's file, which never include one of length 1.
    pub(crate) fn set_axes(&mut self, axes: impl IntoIterator<Item = (char, usize)>) {
        (self.axes, self.shape) = axes.into_iter().filter(|&(_, length)| length != 1).unzip();
    }

    /// So many histograms stay in the cache.
    pub(crate) fn batch_pixels(&self) -> usize {
        ((1 << 18) / self.bins.max(1)).max(1)
    }

    /// Ranges of that many that cover all pixels.
    pub(crate) fn batches(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (pixels, step) = (self.pixels(), self.batch_pixels());
        (0..pixels).step_by(step).map(move |start| start..pixels.min(start + step))
    }
}

/// One value per time bin: an instrument response, or the bins' relative widths.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Curve {
    /// Finite. An instrument response may dip below zero where a background was subtracted.
    pub values: Vec<f64>,
    pub bin_width_ns: Option<f64>,
    pub start_ns: Option<f64>,
    pub notes: Vec<String>,
}

/// An open file of histograms.
pub(crate) trait Source: Send {
    fn layout(&self) -> &Layout;

    /// The histograms of `pixels`, which count through `shape` in row-major order.
    /// Any range may be asked for; passes from first to last are the ones to make fast.
    fn read(&mut self, pixels: Range<usize>) -> Result<Counts>;

    /// As `read`, but negative and non-finite values are passed on instead of refused.
    /// For describing and copying a file, and for curves; never for fitting.
    fn read_unchecked(&mut self, pixels: Range<usize>) -> Result<Counts> {
        self.read(pixels)
    }

    /// All the histograms, one after another, if the file holds them so.
    fn plain(&self) -> Option<Plain> {
        None
    }

    /// The bin of each photon of `pixel`, if the source holds photons rather than histograms.
    fn photon_bins(&self, _pixel: usize) -> Option<&[u16]> {
        None
    }

    /// The instrument response stored beside the counts.
    fn irf(&mut self) -> Result<Option<Curve>> {
        Ok(None)
    }

    /// The bins' relative widths stored beside the counts.
    fn dnl(&mut self) -> Result<Option<Curve>> {
        Ok(None)
    }
}
