//! Presents an array of any stored axis order as histograms, one pixel after another.

use std::ops::Range;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::limits;
use super::plain::Plain;
use super::source::{Channel, Curve, Layout, Source};
use super::values::{concat, map_counts};

/// The most that the cache holds, measured in the stored type.
const CACHE_BYTES: usize = 160 << 20;
/// Smaller reads cost more in calls than they save in memory.
const SLAB_BYTES: usize = 8 << 20;

/// A rectangular part of an array: one range for each axis.
pub(crate) type Region = Vec<Range<usize>>;

/// A curve beside the counts, or its fault, which matters only once the curve is asked for.
pub(crate) type StoredCurve = std::result::Result<Curve, String>;

/// An array as a file stores it.
pub(crate) trait Store: Send {
    fn shape(&self) -> &[usize];

    fn item_bytes(&self) -> usize;

    /// The shape of the pieces that have to be decoded whole, if there are any.
    fn chunk(&self) -> Option<Vec<usize>> {
        None
    }

    /// All the values in row-major order, if the file holds them so.
    fn plain(&self) -> Option<Plain> {
        None
    }

    /// The values of `region` in row-major order, unchecked.
    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts>;
}

/// The fewest regions that hold, in order, the row-major `range` of an array.
pub(crate) fn regions(shape: &[usize], range: Range<usize>) -> Vec<Region> {
    if shape.is_empty() {
        return range.map(|_| Vec::new()).collect();
    }
    let strides = strides(shape);
    let mut regions = Vec::new();
    let mut at = range.start;
    while at < range.end {
        let left = range.end - at;
        let fits = |&stride: &usize| at.is_multiple_of(stride) && stride <= left;
        let axis = strides.iter().position(fits).unwrap_or(shape.len() - 1);
        let index = |axis: usize| at / strides[axis] % shape[axis];
        let steps = (left / strides[axis]).min(shape[axis] - index(axis));
        let outer = (0..axis).map(|outer| index(outer)..index(outer) + 1);
        let inner = shape[axis + 1..].iter().map(|&length| 0..length);
        regions.push(
            outer.chain(std::iter::once(index(axis)..index(axis) + steps)).chain(inner).collect(),
        );
        at += steps * strides[axis];
    }
    regions
}

pub(crate) fn strides(shape: &[usize]) -> Vec<usize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect()
}

/// The row-major offset of each element of `region`, given the stride of each axis.
pub(crate) fn offsets(region: &[Range<usize>], strides: &[usize]) -> Vec<usize> {
    region.iter().zip(strides).fold(vec![0], |outer, (range, &stride)| {
        outer
            .iter()
            .flat_map(|base| range.clone().map(move |index| base + index * stride))
            .collect()
    })
}

/// What the stored axes mean.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Arrangement {
    /// The stored axis of the histogram.
    pub histogram: usize,
    /// The letter and the stored axis of each presented axis. Those left out have length 1.
    pub image: Vec<(char, usize)>,
}

impl Arrangement {
    /// From one letter for each stored axis, of which one is `H`.
    pub(crate) fn in_stored_order(letters: &[char]) -> Self {
        Self {
            histogram: letters.iter().position(|&letter| letter == 'H').unwrap_or_default(),
            image: letters.iter().copied().zip(0..).filter(|&(letter, _)| letter != 'H').collect(),
        }
    }

    pub(crate) fn squeezed(mut self, shape: &[usize]) -> Self {
        self.image.retain(|&(_, axis)| shape[axis] != 1);
        self
    }
}

/// Consecutive pixels in stored order.
struct Slab {
    pixels: Range<usize>,
    /// The slab's extent along each presented axis, and that axis's stride in `values`.
    shape: Vec<usize>,
    strides: Vec<usize>,
    bin_stride: usize,
    values: Counts,
}

/// Slabs span `step` indices of the presented `axis`, and all of the axes after it.
#[derive(Clone, Copy)]
struct Slabbing {
    axis: usize,
    step: usize,
    /// Two, where they fit, let a sliding window cross a border without decoding twice.
    kept: usize,
}

pub(crate) struct ArraySource {
    store: Box<dyn Store>,
    layout: Layout,
    arrangement: Arrangement,
    /// The whole of the selected data, on the stored axes.
    selected: Region,
    /// `None` if any pixels can be read just as they are presented.
    slabbing: Option<Slabbing>,
    cache: Vec<Slab>,
    pub irf: Option<StoredCurve>,
    pub dnl: Option<StoredCurve>,
}

impl ArraySource {
    /// Fills in the axes, shape, bins and channels of `layout`.
    pub(crate) fn new(
        store: Box<dyn Store>,
        mut arrangement: Arrangement,
        channel: Channel,
        mut layout: Layout,
    ) -> Result<Self> {
        let stored = store.shape();
        limits::check_array(stored)?;
        let mut selected: Region = stored.iter().map(|&length| 0..length).collect();
        let channel_axis = arrangement.image.iter().position(|&(letter, _)| letter == 'C');
        let channels = channel_axis.map_or(1, |at| stored[arrangement.image[at].1]);
        layout.channels = layout.channels.max(channels);
        if layout.detectors.len() != layout.channels {
            layout.detectors.clear();
        }
        if let Channel::Index(index) = channel {
            check_channel(index, channels)?;
            if let Some(at) = channel_axis {
                selected[arrangement.image.remove(at).1] = index..index + 1;
                layout.channel = (channels > 1).then_some(index);
            }
        }
        (layout.axes, layout.shape) =
            arrangement.image.iter().map(|&(letter, axis)| (letter, stored[axis])).unzip();
        layout.bins = stored[arrangement.histogram];
        limits::check_histograms(&layout.shape, layout.bins)?;
        let slabbing = plan_slabs(store.as_ref(), &arrangement, &layout);
        Ok(Self {
            store,
            layout,
            arrangement,
            selected,
            slabbing,
            cache: Vec::new(),
            irf: None,
            dnl: None,
        })
    }

    pub(crate) fn into_store(self) -> Box<dyn Store> {
        self.store
    }

    fn stored_region(&self, presented: &[Range<usize>]) -> Region {
        let mut region = self.selected.clone();
        for (&(_, axis), range) in self.arrangement.image.iter().zip(presented) {
            region[axis] = range.clone();
        }
        region
    }

    /// Whole rows go straight into the result. Other ranges are cut from the rows around them,
    /// where that wastes little, because one move in place is cheaper than joining three reads.
    fn read_directly(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let row =
            self.layout.shape.last().copied().filter(|&row| 2 * row <= pixels.len()).unwrap_or(1);
        let rows = pixels.start / row * row..pixels.end.next_multiple_of(row);
        let (skipped, wanted) =
            ((pixels.start - rows.start) * self.layout.bins, pixels.len() * self.layout.bins);
        let mut counts = concat(regions(&self.layout.shape, rows).iter().map(|region| {
            let region = self.stored_region(region);
            self.store.read(&region)
        }))?;
        with_counts!(&mut counts, values => {
            values.truncate(skipped + wanted);
            values.drain(..skipped);
        });
        Ok(counts)
    }

    fn slab_of(&mut self, pixel: usize, plan: Slabbing) -> Result<&Slab> {
        if let Some(at) = self.cache.iter().position(|slab| slab.pixels.contains(&pixel)) {
            return Ok(&self.cache[at]);
        }
        if self.cache.len() == plan.kept {
            self.cache.remove(0);
        }
        let shape = &self.layout.shape;
        let position = self.layout.position(pixel);
        let start = position[plan.axis] / plan.step * plan.step;
        let mut presented: Region = position[..plan.axis].iter().map(|&at| at..at + 1).collect();
        presented.push(start..shape[plan.axis].min(start + plan.step));
        presented.extend(shape[plan.axis + 1..].iter().map(|&length| 0..length));
        let first: usize =
            presented.iter().zip(strides(shape)).map(|(range, stride)| range.start * stride).sum();
        let extents = |region: &Region| region.iter().map(Range::len).collect::<Vec<_>>();
        let region = self.stored_region(&presented);
        let stored_strides = strides(&extents(&region));
        let shape = extents(&presented);
        self.cache.push(Slab {
            pixels: first..first + shape.iter().product::<usize>(),
            shape,
            strides: self.arrangement.image.iter().map(|&(_, axis)| stored_strides[axis]).collect(),
            bin_stride: stored_strides[self.arrangement.histogram],
            values: self.store.read(&region)?,
        });
        Ok(&self.cache[self.cache.len() - 1])
    }
}

pub(crate) fn check_channel(index: usize, channels: usize) -> Result<()> {
    match channels {
        _ if index < channels => Ok(()),
        1 => Err(Error::Data(format!("there is no channel {index}: the file has only channel 0"))),
        _ => Err(Error::Data(format!(
            "there is no channel {index}: the file has {channels} channels, 0 to {}",
            channels - 1
        ))),
    }
}

fn plan_slabs(store: &dyn Store, arrangement: &Arrangement, layout: &Layout) -> Option<Slabbing> {
    let stored = store.shape();
    let order = arrangement.image.iter().map(|&(_, axis)| axis).chain([arrangement.histogram]);
    let as_presented = order.filter(|&axis| stored[axis] > 1).is_sorted();
    if layout.shape.is_empty() || (as_presented && store.chunk().is_none()) {
        return None;
    }
    // Without chunks, a part of a stored row costs about as much as all of it.
    let chunk = store.chunk().unwrap_or_else(|| {
        let last = stored.iter().rposition(|&length| length > 1);
        (0..stored.len()).map(|axis| if Some(axis) == last { stored[axis] } else { 1 }).collect()
    });
    let index_bytes =
        strides(&layout.shape).into_iter().map(|pixels| pixels * layout.bins * store.item_bytes());
    let last = layout.shape.len() - 1;
    index_bytes.enumerate().find_map(|(axis, bytes)| {
        let grain = chunk[arrangement.image[axis].1].clamp(1, layout.shape[axis]);
        let ceiling = if grain > 1 { CACHE_BYTES } else { SLAB_BYTES };
        if bytes > ceiling && axis < last {
            return None;
        }
        let step = if grain * bytes <= CACHE_BYTES {
            grain * (SLAB_BYTES / (grain * bytes)).max(1)
        } else {
            grain.div_ceil(grain.div_ceil((CACHE_BYTES / bytes).max(1)))
        };
        let kept = if 2 * step * bytes <= CACHE_BYTES { 2 } else { 1 };
        Some(Slabbing { axis, step, kept })
    })
}

impl Slab {
    fn histograms(&self, pixels: Range<usize>, bins: usize) -> Counts {
        let within = pixels.start - self.pixels.start..pixels.end - self.pixels.start;
        let starts: Vec<usize> = regions(&self.shape, within)
            .iter()
            .flat_map(|region| offsets(region, &self.strides))
            .collect();
        map_counts!(&self.values, values => gather(values, &starts, self.bin_stride, bins))
    }
}

/// The transpose of `counts`, a row-major array of `shape`.
pub(crate) fn reverse_axes(counts: &Counts, shape: &[usize]) -> Counts {
    let Some((&length, rest)) = shape.split_first() else {
        return counts.clone();
    };
    let mut strides = strides(shape);
    strides.reverse();
    let outer: Region = rest.iter().rev().map(|&length| 0..length).collect();
    let starts = offsets(&outer, &strides);
    map_counts!(counts, values => gather(values, &starts, strides[rest.len()], length))
}

/// From each of `starts`, `bins` values that lie `stride` apart.
pub(crate) fn gather<T: Copy + Default>(
    values: &[T],
    starts: &[usize],
    stride: usize,
    bins: usize,
) -> Vec<T> {
    // Neighbouring pixels share cache lines, so a few of them are transposed together.
    const BLOCK: usize = 32;
    if stride == 1 {
        let mut gathered = Vec::with_capacity(starts.len() * bins);
        for &start in starts {
            gathered.extend_from_slice(&values[start..start + bins]);
        }
        return gathered;
    }
    let mut gathered = vec![T::default(); starts.len() * bins];
    for (block, starts) in gathered.chunks_mut(BLOCK * bins).zip(starts.chunks(BLOCK)) {
        for bin in 0..bins {
            for (pixel, start) in starts.iter().enumerate() {
                block[pixel * bins + bin] = values[start + bin * stride];
            }
        }
    }
    gathered
}

impl Source for ArraySource {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, mut pixels: Range<usize>) -> Result<Counts> {
        let Some(plan) = self.slabbing else {
            return self.read_directly(pixels);
        };
        let bins = self.layout.bins;
        concat(std::iter::from_fn(|| {
            (!pixels.is_empty()).then(|| {
                let slab = self.slab_of(pixels.start, plan)?;
                let part = pixels.start..pixels.end.min(slab.pixels.end);
                pixels.start = part.end;
                Ok(slab.histograms(part, bins))
            })
        }))
    }

    fn plain(&self) -> Option<Plain> {
        let whole = self.selected.iter().map(Range::len).eq(self.store.shape().iter().copied());
        self.store.plain().filter(|_| whole && self.slabbing.is_none())
    }

    fn irf(&mut self) -> Result<Option<Curve>> {
        self.irf.clone().transpose().map_err(Error::Data)
    }

    fn dnl(&mut self) -> Result<Option<Curve>> {
        self.dnl.clone().transpose().map_err(Error::Data)
    }
}
