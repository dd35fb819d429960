//! Writes the native layout: `/counts`, and optionally `/irf` and `/dnl`.

use hdf5::{Dataset, File, H5Type};
use ndarray::ArrayView;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::array::regions;
use super::curve::CurveRole;
use super::detectors;
use super::hdf5::attributes::{write_number, write_string};
use super::hdf5::{hyperslab, reason};
use super::output::PendingFile;
use super::pulses::Pulses;
use super::source::{Curve, Layout, Source};
use super::totals::Totals;
use super::units::PixelSize;
use super::values::to_f64;

const CHUNK_VALUES: usize = 1 << 17;

/// The number type of `/counts`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CountType {
    U16,
    U32,
    I32,
    F64,
}

impl CountType {
    fn holding(totals: &Totals) -> Self {
        let whole =
            if totals.negative > 0 { [Self::I32].as_slice() } else { &[Self::U16, Self::U32] };
        let fits = |kind: &&Self| !totals.fractional && totals.bound <= kind.largest();
        *whole.iter().find(fits).unwrap_or(&Self::F64)
    }

    fn largest(self) -> f64 {
        match self {
            Self::U16 => u16::MAX.into(),
            Self::U32 => u32::MAX.into(),
            Self::I32 => i32::MAX.into(),
            Self::F64 => f64::MAX,
        }
    }

    /// The library clips and rounds without a word, so this is asked before every write.
    fn holds(self, counts: &Counts) -> bool {
        let least = if self == Self::I32 { -self.largest() } else { 0.0 };
        match (self, counts) {
            (Self::F64, _) | (_, Counts::U8(_) | Counts::U16(_)) | (Self::U32, Counts::U32(_)) => {
                true
            }
            _ => to_f64(counts)
                .iter()
                .all(|value| value.fract() == 0.0 && (least..=self.largest()).contains(value)),
        }
    }
}

/// Takes histograms from first to last.
pub(crate) struct NativeWriter {
    counts: Dataset,
    file: File,
    /// After the handles, so that they are closed before it removes the file.
    output: PendingFile,
    layout: Layout,
    count_type: CountType,
    written: usize,
}

impl NativeWriter {
    /// Of `layout`, the axes, shape, bins, times, pulses and pixel size are written; those not known are left out.
    pub(crate) fn create(
        output: PendingFile,
        layout: &Layout,
        count_type: CountType,
        compress: bool,
    ) -> Result<Self> {
        let create = || -> hdf5::Result<(File, Dataset)> {
            let file = File::create(output.temp_path())?;
            let mut builder = match count_type {
                CountType::U16 => file.new_dataset::<u16>(),
                CountType::U32 => file.new_dataset::<u32>(),
                CountType::I32 => file.new_dataset::<i32>(),
                CountType::F64 => file.new_dataset::<f64>(),
            };
            if compress {
                // The cache keeps a half-written chunk from being deflated twice.
                builder = builder.chunk(chunk_shape(layout)).shuffle().deflate(1).chunk_cache(
                    521,
                    16 << 20,
                    1.0,
                );
            }
            let shape = [layout.shape.as_slice(), &[layout.bins]].concat();
            let counts = builder.obj_track_times(false).shape(shape).create("counts")?;
            write_string(&counts, "axes", &format!("{}H", layout.axes))?;
            write_times(&counts, layout.bin_width_ns, layout.start_ns)?;
            if let Some(text) = detectors::to_attribute(layout) {
                write_string(&counts, detectors::ATTRIBUTE, &text)?;
            }
            if let Some(period) = layout.period_ns {
                write_number(&counts, "period_ns", period)?;
            }
            if let Some(pulses) = layout.pulses.as_ref().and_then(Pulses::common) {
                write_number(&counts, Pulses::NAME, pulses)?;
            }
            for (name, side) in layout.pixel_size.into_iter().flat_map(PixelSize::named) {
                write_number(&counts, name, side)?;
            }
            Ok((file, counts))
        };
        let (file, counts) = create().map_err(|error| write_error(&output, &error))?;
        Ok(Self { counts, file, output, layout: layout.clone(), count_type, written: 0 })
    }

    /// For further groups. Every handle made from it must be dropped before `finish`.
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// An error of the library, as a failure to write this file.
    pub(crate) fn error(&self, error: &hdf5::Error) -> Error {
        write_error(&self.output, error)
    }

    /// Appends whole histograms.
    pub(crate) fn write(&mut self, counts: &Counts) -> Result<()> {
        let end = self.written + counts.len() / self.layout.bins;
        if !counts.len().is_multiple_of(self.layout.bins) || end > self.layout.pixels() {
            return Err(Error::file(
                self.output.path(),
                "the histograms do not match the shape of /counts",
            ));
        }
        if !self.count_type.holds(counts) {
            let message =
                format!("a count does not fit the type of /counts, {:?}", self.count_type);
            return Err(Error::file(self.output.path(), message));
        }
        with_counts!(counts, values => self.write_values(values, end))
            .map_err(|error| self.error(&error))?;
        self.written = end;
        Ok(())
    }

    fn write_values<T: H5Type>(&self, mut values: &[T], end: usize) -> hdf5::Result<()> {
        for mut region in regions(&self.layout.shape, self.written..end) {
            region.push(0..self.layout.bins);
            let shape: Vec<usize> = region.iter().map(ExactSizeIterator::len).collect();
            let part;
            (part, values) = values.split_at(shape.iter().product());
            self.counts.write_slice(ArrayView::from_shape(shape, part)?, hyperslab(&region))?;
        }
        Ok(())
    }

    /// Writes `/irf` or `/dnl`.
    pub(crate) fn write_curve(&self, role: CurveRole, curve: &Curve) -> Result<()> {
        let builder = self.file.new_dataset_builder().obj_track_times(false);
        let own_width = curve.bin_width_ns.filter(|&width| Some(width) != self.layout.bin_width_ns);
        builder
            .with_data(&curve.values)
            .create(role.name())
            .and_then(|dataset| write_times(&dataset, own_width, curve.start_ns))
            .map_err(|error| self.error(&error))
    }

    /// Closes the file and gives it its name.
    pub(crate) fn finish(self) -> Result<()> {
        let Self { counts, file, output, layout, written, .. } = self;
        if written != layout.pixels() {
            let message = format!("only {written} of {} histograms were written", layout.pixels());
            return Err(Error::file(output.path(), message));
        }
        // Closing a dataset swallows errors, so a full disk has to show here.
        file.flush().map_err(|error| write_error(&output, &error))?;
        drop(counts);
        file.close().map_err(|error| write_error(&output, &error))?;
        output.commit()
    }
}

pub(crate) fn write_error(output: &PendingFile, error: &hdf5::Error) -> Error {
    Error::file(output.path(), format!("cannot be written: {}", reason(error)))
}

fn write_times(
    dataset: &Dataset,
    bin_width_ns: Option<f64>,
    start_ns: Option<f64>,
) -> hdf5::Result<()> {
    for (name, value) in [("bin_width_ns", bin_width_ns), ("start_ns", start_ns)] {
        if let Some(value) = value {
            write_number(dataset, name, value)?;
        }
    }
    Ok(())
}

/// Consecutive pixels with all their bins, which is how they are written and read.
fn chunk_shape(layout: &Layout) -> Vec<usize> {
    let mut room = CHUNK_VALUES / layout.bins;
    let mut chunk = layout.shape.clone();
    for length in chunk.iter_mut().rev() {
        (*length, room) = (room.clamp(1, *length), room / *length);
    }
    chunk.push(layout.bins);
    chunk
}

/// What replaces the source's own values.
#[derive(Clone, Debug, Default)]
pub(crate) struct Overrides {
    pub bin_width_ns: Option<f64>,
    pub period_ns: Option<f64>,
    pub pixel_size: Option<PixelSize>,
    pub irf: Option<Curve>,
    pub dnl: Option<Curve>,
}

/// Writes `source` in the native layout, and returns that layout with its notes.
///
/// `progress` gets the number of pixels written so far, and stops the work by failing.
pub(crate) fn convert(
    source: &mut dyn Source,
    output: PendingFile,
    overrides: Overrides,
    progress: &mut dyn FnMut(usize) -> Result<()>,
) -> Result<Layout> {
    let mut layout = source.layout().clone();
    layout.set_axes(source.layout().axes.chars().zip(source.layout().shape.iter().copied()));
    layout.bin_width_ns = overrides.bin_width_ns.or(layout.bin_width_ns);
    layout.period_ns = overrides.period_ns.or(layout.period_ns);
    layout.pixel_size = overrides.pixel_size.or(layout.pixel_size);
    if layout.bin_width_ns.is_none() && !layout.channel_bin_widths_ns.is_empty() {
        return Err(Error::Data(
            "the channels differ in bin width; convert one at a time with --channel".into(),
        ));
    }
    let irf = overrides.irf.map_or_else(|| source.irf(), |irf| Ok(Some(irf)))?;
    let dnl = overrides.dnl.map_or_else(|| source.dnl(), |dnl| Ok(Some(dnl)))?;
    if let Some(dnl) = dnl.as_ref().filter(|dnl| dnl.values.len() != layout.bins) {
        return Err(Error::Data(format!(
            "the DNL has {} bins and the data have {}; give --dnl a curve on the data's bins",
            dnl.values.len(),
            layout.bins
        )));
    }
    // A first pass finds the narrowest type in which nothing overflows.
    let totals = Totals::of(source)?;
    if totals.not_finite > 0 {
        layout.batches().try_for_each(|batch| source.read(batch).map(drop))?;
    }
    if totals.negative > 0 {
        layout.notes.push(format!(
            "{} values are negative; they are kept, but cannot be fitted.",
            totals.negative
        ));
    }
    let mut writer = NativeWriter::create(output, &layout, CountType::holding(&totals), true)?;
    for batch in layout.batches() {
        writer.write(&source.read_unchecked(batch.clone())?)?;
        progress(batch.end)?;
    }
    for (role, curve) in [(CurveRole::Irf, irf), (CurveRole::Dnl, dnl)] {
        if let Some(curve) = curve {
            writer.write_curve(role, &curve)?;
        }
    }
    writer.finish()?;
    Ok(layout)
}
