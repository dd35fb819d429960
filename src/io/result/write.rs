//! Writes a result: small datasets whole, and maps a stretch of pixels at a time.

use std::collections::BTreeMap;

use hdf5::{Dataset, File, H5Type};
use ndarray::ArrayView;

use super::destination::Destination;
use super::scales::Scales;
use super::{FORMAT_VERSION, Values, with_values};
use crate::error::Result;
use crate::io::array::regions;
use crate::io::hdf5::attributes::{write_number, write_string};
use crate::io::hdf5::hyperslab;
use crate::io::units::PixelSize;

/// Tiles are gathered up to this size, because each call of the library costs as much as a small tile.
const GATHERED_BYTES: usize = 4 << 20;

/// A dataset's name and meaning.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    pub path: String,
    pub description: String,
    pub unit: &'static str,
    /// The scales of its own axes, which follow those of the image or the regions.
    pub scales: Vec<String>,
    /// For a bit mask: each bit's name and value.
    pub bits: Vec<(&'static str, u8)>,
}

impl Field {
    pub(crate) fn new(
        path: impl Into<String>,
        description: impl Into<String>,
        unit: &'static str,
    ) -> Self {
        Self {
            path: path.into(),
            description: description.into(),
            unit,
            scales: Vec::new(),
            bits: Vec::new(),
        }
    }

    pub(crate) fn along(mut self, scales: &[&str]) -> Self {
        self.scales = scales.iter().map(|&scale| scale.to_owned()).collect();
        self
    }
}

/// Datasets that share their leading axes, and are filled together.
pub(crate) struct Maps {
    shape: Vec<usize>,
    datasets: Vec<Dataset>,
    /// By first pixel: the tiles that are not written yet, with their number of pixels.
    waiting: BTreeMap<usize, (usize, Vec<Values>)>,
    waiting_bytes: usize,
    written: usize,
}

pub(crate) struct ResultWriter {
    file: File,
    /// After the handle, so that it is closed before this removes the file.
    output: Destination,
    scales: Scales,
}

/// One dataset's values from consecutive tiles.
fn join(tiles: Vec<Values>) -> Option<Values> {
    let length: usize = tiles.iter().map(|tile| with_values!(tile, values => values.len())).sum();
    let mut tiles = tiles.into_iter();
    let mut all = tiles.next()?;
    with_values!(&mut all, values => values.reserve_exact(length - values.len()));
    for more in tiles {
        match (&mut all, more) {
            (Values::U8(all), Values::U8(more)) => all.extend(more),
            (Values::I64(all), Values::I64(more)) => all.extend(more),
            (Values::F32(all), Values::F32(more)) => all.extend(more),
            (Values::F64(all), Values::F64(more)) => all.extend(more),
            _ => unreachable!("a dataset keeps its type from tile to tile"),
        }
    }
    Some(all)
}

impl Maps {
    fn write<T: H5Type>(
        &self,
        dataset: &Dataset,
        mut values: &[T],
        pixels: usize,
    ) -> hdf5::Result<()> {
        let shape = dataset.shape();
        if pixels == self.shape.iter().product::<usize>() {
            return dataset.write_raw(values);
        }
        for mut region in regions(&self.shape, self.written..self.written + pixels) {
            region.extend(shape[self.shape.len()..].iter().map(|&length| 0..length));
            let shape: Vec<usize> = region.iter().map(ExactSizeIterator::len).collect();
            let part;
            (part, values) = values.split_at(shape.iter().product());
            dataset.write_slice(ArrayView::from_shape(shape, part)?, hyperslab(&region))?;
        }
        Ok(())
    }

    /// Writes the tiles that follow on from what is written.
    fn flush(&mut self) -> hdf5::Result<()> {
        let (mut pixels, mut tiles) = (0, Vec::new());
        while let Some((more, tile)) = self.waiting.remove(&(self.written + pixels)) {
            pixels += more;
            tiles.push(tile.into_iter());
        }
        // A dataset at a time, so that its values are still in the cache when they are written.
        for dataset in &self.datasets {
            let Some(column) = join(tiles.iter_mut().filter_map(Iterator::next).collect()) else {
                return Ok(());
            };
            with_values!(&column, values => self.write(dataset, values, pixels))?;
        }
        self.written += pixels;
        self.waiting_bytes = 0;
        Ok(())
    }
}

impl ResultWriter {
    pub(crate) fn create(output: Destination) -> Result<Self> {
        Ok(Self { file: output.open()?, output, scales: Scales::default() })
    }

    fn checked<T>(&self, outcome: hdf5::Result<T>) -> Result<T> {
        outcome.map_err(|error| self.output.error(&error))
    }

    fn dataset(
        &mut self,
        field: &Field,
        shape: Vec<usize>,
        like: &Values,
    ) -> hdf5::Result<Dataset> {
        fn typed<T: H5Type>(file: &File, _: &[T]) -> hdf5::DatasetBuilderEmpty {
            file.new_dataset::<T>()
        }
        let builder = with_values!(like, values => typed(&self.file, values));
        let dataset = builder.obj_track_times(false).shape(shape).create(field.path.as_str())?;
        write_string(&dataset, "long_name", &field.description)?;
        write_string(&dataset, "units", field.unit)?;
        if !field.bits.is_empty() {
            let (names, masks): (Vec<_>, Vec<_>) = field.bits.iter().copied().unzip();
            dataset.new_attr_builder().with_data(&masks).create("flag_masks")?;
            write_string(&dataset, "flag_meanings", &names.join(" "))?;
            for &(name, mask) in &field.bits {
                write_number(&dataset, name, mask)?;
            }
        }
        self.scales.attach(&self.file, (&dataset, &field.path), &field.scales)?;
        Ok(dataset)
    }

    fn shape_of(&self, scales: &[String]) -> hdf5::Result<Vec<usize>> {
        scales.iter().map(|scale| Ok(self.file.dataset(scale)?.size())).collect()
    }

    /// Writes the coordinates of an axis.
    pub(crate) fn scale(&mut self, field: Field, values: &Values) -> Result<()> {
        let field = field.clone().along(&[&field.path]);
        let dataset =
            self.dataset(&field, vec![with_values!(values, values => values.len())], values);
        self.checked(
            dataset.and_then(|dataset| with_values!(values, values => dataset.write_raw(values))),
        )
    }

    /// Creates a dataset for each field, under `group` and along `scales`, of the type of `like`.
    pub(crate) fn maps(
        &mut self,
        group: &str,
        scales: &[String],
        fields: &[Field],
        like: &[Values],
    ) -> Result<Maps> {
        let mut datasets = Vec::new();
        for (field, like) in fields.iter().zip(like) {
            let field = Field {
                path: format!("{group}{}", field.path),
                scales: [scales, &field.scales].concat(),
                ..field.clone()
            };
            let dataset =
                self.shape_of(&field.scales).and_then(|shape| self.dataset(&field, shape, like));
            datasets.push(self.checked(dataset)?);
        }
        Ok(Maps {
            shape: self.checked(self.shape_of(scales))?,
            datasets,
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
            written: 0,
        })
    }

    /// Takes the columns of some pixels. Tiles may come in any order; the last one completes the maps.
    pub(crate) fn put(
        &mut self,
        maps: &mut Maps,
        first: usize,
        pixels: usize,
        columns: Vec<Values>,
    ) -> Result<()> {
        let bytes =
            |column: &Values| with_values!(column, values => size_of_val(values.as_slice()));
        maps.waiting_bytes += columns.iter().map(bytes).sum::<usize>();
        maps.waiting.insert(first, (pixels, columns));
        let known = maps.written + maps.waiting.values().map(|(pixels, _)| pixels).sum::<usize>();
        if maps.waiting_bytes >= GATHERED_BYTES
            || maps.waiting.len() > 256
            || known == maps.shape.iter().product::<usize>()
        {
            let large = maps.waiting_bytes >= GATHERED_BYTES;
            self.checked(maps.flush())?;
            if large {
                self.output.start_saving();
            }
        }
        Ok(())
    }

    /// Writes datasets whole.
    pub(crate) fn whole(
        &mut self,
        group: &str,
        scales: &[String],
        fields: &[Field],
        columns: Vec<Values>,
    ) -> Result<()> {
        let mut maps = self.maps(group, scales, fields, &columns)?;
        let pixels = maps.shape.iter().product();
        self.put(&mut maps, 0, pixels, columns)
    }

    pub(crate) fn pixel_size(&self, size: Option<PixelSize>) -> Result<()> {
        let mut sides = size.into_iter().flat_map(PixelSize::named);
        self.checked(sides.try_for_each(|(name, side)| write_number(&self.file, name, side)))
    }

    /// Adds the root attributes, closes the file and gives it its name. Every `Maps` must be dropped first.
    pub(crate) fn finish(self, attributes: &[(&str, String)]) -> Result<()> {
        let Self { file, output, scales } = self;
        let complete = move || -> hdf5::Result<File> {
            scales.finish(&file)?;
            for (name, value) in attributes {
                write_string(&file, name, value)?;
            }
            write_number(&file, "format_version", FORMAT_VERSION)?;
            file.flush()?;
            Ok(file)
        };
        let file = complete().map_err(|error| output.error(&error))?;
        output.commit(file)
    }
}
