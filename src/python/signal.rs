//! An array with what xarray knows of it, as histograms, a curve or an image.

use std::f64::consts::TAU;

use pyo3::prelude::*;

use super::arrays::Array;
use crate::error::{Error, Result};
use crate::io::array::{Arrangement, ArraySource, Store};
use crate::io::labels::{LabelImage, from_numbers};
use crate::io::pulses::Pulses;
use crate::io::source::{Channel, Curve, Layout, Selection, Source};
use crate::io::units::{PixelSize, even_step, positive, unit_in_ns, unit_in_um};
use crate::io::values::to_f64;
use crate::io::{axes, detectors};

/// What errors and results call histograms that have no file.
pub(super) const ARRAY: &str = "<array>";

/// The floats along a dimension, and their unit.
type Coordinate = (Vec<f64>, Option<String>);

#[derive(FromPyObject)]
pub(super) struct Signal {
    values: Array,
    /// One for each axis.
    names: Vec<Option<String>>,
    coordinates: Vec<Option<Coordinate>>,
    /// The attribute `axes`.
    axes: Option<String>,
    bin_width_ns: Option<f64>,
    start_ns: Option<f64>,
    period_ns: Option<f64>,
    frequency: Option<f64>,
    pulses: Option<f64>,
    /// The attribute `detectors`.
    detectors: Option<String>,
    /// The attributes, along X and Y.
    pixel_size_um: (Option<f64>, Option<f64>),
    /// Its values are not to be read yet.
    lazy: bool,
}

impl Signal {
    /// The start and the step in ns of a coordinate that states its unit.
    fn stated_times(&self, axis: usize) -> Option<(f64, f64)> {
        let (times, unit) = self.coordinates.get(axis)?.as_ref()?;
        let unit = unit_in_ns(unit.as_deref()?)?;
        Some((times.first()? * unit, even_step(times)? * unit))
    }

    /// The step of a coordinate that states a unit of length.
    fn step_um(&self, axis: usize) -> Option<f64> {
        let (places, unit) = self.coordinates.get(axis)?.as_ref()?;
        Some(even_step(places)? * unit_in_um(unit.as_deref()?)?)
    }

    /// phasorpy's `frequency` is in MHz, and that of the readers beneath it in Hz.
    fn period_ns(&self) -> Option<f64> {
        let from_rate = |rate: f64| if rate > 1e5 { 1e9 / rate } else { 1e3 / rate };
        self.period_ns.or(self.frequency.map(from_rate)).and_then(positive)
    }

    /// The start and the bin width in ns, by phasorpy's conventions where no unit is stated.
    fn times(&self, axis: usize, notes: &mut Vec<String>) -> Result<(Option<f64>, Option<f64>)> {
        let bins = self.values.shape()[axis] as f64;
        let is_h = self.names.get(axis).is_some_and(|name| name.as_deref() == Some("H"));
        let mut found = self.stated_times(axis);
        match self.coordinates.get(axis) {
            Some(Some((times, unit))) if bins > 1.0 && (is_h || unit.is_some()) => {
                let step = even_step(times).ok_or_else(|| {
                    Error::Data(
                        "the coordinate of the histogram axis does not rise evenly; \
                                 keep all bins, and leave some out with --exclude"
                            .into(),
                    )
                })?;
                let unit = match step * bins {
                    _ if unit.is_some() => None,
                    turn if (turn / TAU - 1.0).abs() < 1e-5 => {
                        self.period_ns().map(|period| period / TAU)
                    }
                    // No record is shorter than a picosecond.
                    ..1e-3 => Some(1e9),
                    _ => Some(1.0),
                };
                found = found.or(unit.map(|unit| (times[0] * unit, step * unit)));
            }
            _ => {}
        }
        let stated = self.bin_width_ns.and_then(positive);
        Ok(match (found, self.period_ns()) {
            // The attribute has no rounding, but only the coordinate follows a `coarsen`.
            (Some((start, step)), _) => (
                Some(start),
                stated.filter(|width| (width / step - 1.0).abs() < 1e-6).or(Some(step)),
            ),
            (None, Some(period)) if is_h && stated.is_none() && self.frequency.is_some() => {
                notes.push("The bins are taken to span one period, as in phasorpy; --bin-width overrides this.".into());
                (None, Some(period / bins))
            }
            (None, _) => (self.start_ns, stated),
        })
    }

    /// The histograms, and the letter of each axis. `bins` is the length of a curve that goes with them.
    pub(super) fn open(
        mut self,
        selection: &Selection,
        bins: Option<usize>,
    ) -> Result<(ArraySource, String)> {
        selection.lines.refuse()?;
        let (shape, mut notes) = (self.values.shape().to_vec(), Vec::new());
        if shape.iter().all(|&length| length == 1) {
            return Err(Error::Data("the array is a single number, not a histogram".into()));
        }
        let mut letters = axes::from_names(&self.names);
        let stated = self.axes.take().filter(|_| !letters.contains(&Some('H')));
        if let Some(text) = selection.axes.as_ref().or(stated.as_ref()) {
            letters = axes::parse(text, "--axes", &shape)?.into_iter().map(Some).collect();
        }
        let open: Vec<usize> =
            (0..shape.len()).filter(|&axis| matches!(letters[axis], None | Some('T'))).collect();
        if !letters.contains(&Some('H')) {
            let is_fast =
                |&axis: &usize| self.stated_times(axis).is_some_and(|(_, step)| step < 100.0);
            let matching: Vec<usize> =
                open.iter().copied().filter(|&axis| Some(shape[axis]) == bins).collect();
            let histogram = (open.iter().copied().find(is_fast))
                .or(matching.first().copied().filter(|_| matching.len() == 1))
                .or(open.last().copied().filter(|_| self.lazy));
            if let Some(axis) = histogram {
                letters[axis] = Some('H');
            }
        }
        // The store is given away before the axis is known.
        let times_of = |axis| {
            let mut notes = Vec::new();
            self.times(axis, &mut notes).map(|times| (times, notes))
        };
        let mut times: Vec<_> = (0..shape.len()).map(times_of).collect();
        let (period_ns, (x_um, y_um)) = (self.period_ns(), self.pixel_size_um);
        let pulses = self.pulses.and_then(Pulses::each);
        let steps_um: Vec<_> = (0..shape.len()).map(|axis| self.step_um(axis)).collect();
        let mut store: Box<dyn Store> = Box::new(self.values);
        if !letters.contains(&Some('H')) {
            store = axes::find_histogram(store, &mut letters, open.last().copied(), &mut notes)?;
        }
        let letters = axes::complete(&letters)?;
        let arrangement = Arrangement::in_stored_order(&letters);
        let ((start_ns, bin_width_ns), more) = times.swap_remove(arrangement.histogram)?;
        notes.extend(more);
        let detectors = detectors::from_attribute(self.detectors);
        // Only a coordinate follows a `coarsen` or a slice in steps.
        let side = |letter| steps_um[letters.iter().position(|&own| own == letter)?];
        let pixel_size = PixelSize::new(side('X').or(x_um), side('Y').or(y_um));
        let layout = Layout {
            bin_width_ns,
            period_ns,
            start_ns,
            pixel_size,
            pulses,
            detectors,
            notes,
            ..Layout::default()
        };
        let source = ArraySource::new(store, arrangement, selection.channel, layout)?;
        Ok((source, letters.into_iter().collect()))
    }

    /// One value per bin. An image with a dimension `H` is summed, as that of a file is. Of an array
    /// with a row for each channel, that of `channel` is taken.
    pub(super) fn curve(self, flag: &str, channel: Option<usize>) -> Result<Curve> {
        let (shape, letters) = (self.values.shape(), axes::from_names(&self.names));
        let mut selection = Selection::default();
        let mut channels = letters.iter().position(|&letter| letter == Some('C'));
        if !letters.contains(&Some('H')) && shape.iter().filter(|&&length| length != 1).count() != 1
        {
            let (&[rows, columns], Some(_)) = (shape, channel) else {
                return Err(Error::Data(format!(
                    "the array of --{flag} has the shape {shape:?}; give one value per bin, \
                     or a row for each channel and --channel"
                )));
            };
            let axis = *channels.get_or_insert(usize::from(rows > columns));
            selection.axes = Some(["CH", "HC"][axis].into());
        }
        if let Some(index) = channel.filter(|_| channels.is_some_and(|axis| shape[axis] > 1)) {
            selection.channel = Channel::Index(index);
        }
        let blame = |error| Error::Data(format!("--{flag}: {error}"));
        let (mut source, _) = Self { lazy: false, ..self }.open(&selection, None).map_err(blame)?;
        let layout = source.layout().clone();
        if layout.channels > 1 && layout.channel.is_none() {
            return Err(Error::Data(format!(
                "the array of --{flag} has several channels; select one, or give --channel"
            )));
        }
        let mut values = vec![0.0; layout.bins];
        for batch in layout.batches() {
            for histogram in to_f64(&source.read_unchecked(batch)?).chunks(layout.bins) {
                values.iter_mut().zip(histogram).for_each(|(sum, count)| *sum += count);
            }
        }
        if values.iter().any(|value| !value.is_finite()) {
            return Err(Error::Data(format!("the array of --{flag} holds NaN or infinite values")));
        }
        let Layout { bin_width_ns, start_ns, .. } = layout;
        Ok(Curve { values, bin_width_ns, start_ns, notes: Vec::new() })
    }

    pub(super) fn image(mut self) -> Result<LabelImage> {
        let values = crate::counts::Counts::F64(self.values.read_all()?);
        Ok(from_numbers(self.values.shape().to_vec(), &values))
    }
}
