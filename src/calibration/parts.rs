//! The parts of an input whose decays are pooled apart, to see whether the IRF moves: stretches of its frames,
//! and blocks of its field.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::io::source::Layout;
use crate::settings::shift::Along;

/// Blocks along each side of a field whose shift is mapped. A part's shift is placed at the centroid of its
/// photons, so only the map's curvature within a block is lost: under 0.5% of the depth of a bowl.
pub(super) const MAPPED_SIDE: usize = 12;

/// The blocks along each side and the stretches of frames that every other fit is checked on. They show a tilt, a
/// bowl or a drift, and each costs one fit of a decay.
const CHECKED_SIDE: usize = 4;
const CHECKED_STRETCHES: usize = 12;

/// Where a pixel lies in the whole input. A frame is a plane: they count through Z, then T, then the channels.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
    pub frame: usize,
    /// Along X and Y.
    pub pixel: [usize; 2],
}

#[derive(Clone, Debug)]
struct Axis {
    /// The indices that the histograms at hand have along it. Those of a Dask chunk need not start at 0.
    indices: Range<usize>,
    /// What a step adds to the frame, to X and to Y.
    steps: [usize; 3],
}

/// How an input's pixels are divided.
#[derive(Clone, Debug)]
pub(crate) struct Division {
    axes: Vec<Axis>,
    pub along: Option<Along>,
    pub frames: usize,
    pub channels: usize,
    /// Pixels along X and Y.
    pub size: [usize; 2],
    pub stretches: usize,
    /// Blocks along X and Y.
    pub sides: [usize; 2],
    /// The block of each X and of each Y, which spares every pixel two divisions.
    blocks: [Vec<u8>; 2],
}

impl Division {
    pub(crate) fn new(layout: &Layout, along: Option<Along>) -> Self {
        Self::of_chunk(layout, along, &vec![0; layout.shape.len()], &layout.shape)
    }

    /// For histograms that start at `corner` of an input with the shape `whole`.
    pub(crate) fn of_chunk(
        layout: &Layout,
        along: Option<Along>,
        corner: &[usize],
        whole: &[usize],
    ) -> Self {
        let length = |letter| layout.axes.find(letter).map_or(1, |axis| whole[axis]);
        let axis = |(axis, letter): (usize, char)| Axis {
            indices: corner[axis]..corner[axis] + layout.shape[axis],
            steps: match letter {
                'X' => [0, 1, 0],
                'Y' => [0, 0, 1],
                'Z' => [1, 0, 0],
                'T' => [length('Z'), 0, 0],
                _ => [length('Z') * length('T'), 0, 0],
            },
        };
        let (frames, size) = (length('Z') * length('T') * length('C'), ['X', 'Y'].map(length));
        let (stretches, side) = match along {
            Some(Along::Frames) => (frames, 1),
            Some(Along::Field) => (1, MAPPED_SIDE),
            None => (frames.min(CHECKED_STRETCHES), CHECKED_SIDE),
        };
        Self {
            axes: layout.axes.char_indices().map(axis).collect(),
            along,
            frames,
            channels: length('C'),
            size,
            stretches,
            sides: size.map(|pixels| pixels.min(side)),
            blocks: size
                .map(|pixels| (0..pixels).map(|i| (i * pixels.min(side) / pixels) as u8).collect()),
        }
    }

    /// The places of consecutive pixels.
    pub(crate) fn places(&self, pixels: Range<usize>) -> impl Iterator<Item = Place> {
        let (mut indices, mut rest) = (vec![0; self.axes.len()], pixels.start);
        for (index, axis) in indices.iter_mut().zip(&self.axes).rev() {
            *index = axis.indices.start + rest % axis.indices.len();
            rest /= axis.indices.len();
        }
        let mut next: [usize; 3] = [0, 1, 2].map(|k| {
            indices.iter().zip(&self.axes).map(|(index, axis)| index * axis.steps[k]).sum()
        });
        pixels.map(move |_| {
            let [frame, x, y] = next;
            for (index, Axis { indices: range, steps }) in indices.iter_mut().zip(&self.axes).rev()
            {
                if *index + 1 < range.end {
                    *index += 1;
                    next = [next[0] + steps[0], next[1] + steps[1], next[2] + steps[2]];
                    break;
                }
                next = [0, 1, 2].map(|k| next[k] - (*index - range.start) * steps[k]);
                *index = range.start;
            }
            Place { frame, pixel: [x, y] }
        })
    }

    /// The stretch and the block of a place. Blocks count along X first.
    pub(super) fn parts_of(&self, place: Place) -> [usize; 2] {
        let [column, row] = [0, 1].map(|k| usize::from(self.blocks[k][place.pixel[k]]));
        let stretch = if self.stretches == self.frames {
            place.frame
        } else {
            place.frame * self.stretches / self.frames
        };
        [stretch, row * self.sides[0] + column]
    }

    /// A position in pixels, from 0 at the first to 1 at the last of each side.
    pub(super) fn share_of_field(&self, pixel: [f64; 2]) -> [f64; 2] {
        [0, 1].map(|k| pixel[k] / (self.size[k] - 1).max(1) as f64)
    }

    /// The positions of a block's outermost pixels.
    pub(super) fn corners_of_block(&self, block: usize) -> [[f64; 2]; 4] {
        let index = [block % self.sides[0], block / self.sides[0]];
        let first = |k: usize, index: usize| (index * self.size[k]).div_ceil(self.sides[k]) as f64;
        let [x, y] = [0, 1].map(|k| [first(k, index[k]), first(k, index[k] + 1) - 1.0]);
        std::array::from_fn(|corner| self.share_of_field([x[corner % 2], y[corner / 2]]))
    }
}

/// Photons, and the sums of their X and Y. All are whole numbers, which add up alike in any order.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Moments {
    pub photons: f64,
    sums: [f64; 2],
}

impl Moments {
    pub(super) fn at(place: Place, photons: f64) -> Self {
        Self { photons, sums: place.pixel.map(|index| photons * index as f64) }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.photons += other.photons;
        self.sums = [0, 1].map(|k| self.sums[k] + other.sums[k]);
    }

    /// In pixels.
    pub(super) fn centroid(&self) -> [f64; 2] {
        self.sums.map(|sum| sum / self.photons)
    }
}

/// The sums over the parts, of the pixels inside the mask. A kind of part that the input has just one of is left out.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Parts {
    pub(super) stretches: BTreeMap<usize, Vec<f64>>,
    pub(super) blocks: BTreeMap<usize, Vec<f64>>,
    /// If the IRF is followed: by label, 0 included, and then by frame or block.
    pub(super) moments: BTreeMap<i64, BTreeMap<usize, Moments>>,
}

fn add_decay(decays: &mut BTreeMap<usize, Vec<f64>>, part: usize, decay: &[f64]) {
    let total = decays.entry(part).or_insert_with(|| vec![0.0; decay.len()]);
    total.iter_mut().zip(decay).for_each(|(total, count)| *total += count);
}

impl Parts {
    /// Adds pixels that have one label, one stretch and one block.
    pub(super) fn add(
        &mut self,
        division: &Division,
        (label, [stretch, block]): (i64, [usize; 2]),
        decay: &[f64],
        moments: Moments,
    ) {
        if division.stretches > 1 {
            add_decay(&mut self.stretches, stretch, decay);
        }
        if division.sides != [1, 1] {
            add_decay(&mut self.blocks, block, decay);
        }
        if moments.photons > 0.0 {
            // A followed IRF has either one stretch or one block.
            self.moments.entry(label).or_default().entry(stretch + block).or_default().add(moments);
        }
    }

    /// By frame or block, whatever the label.
    pub(super) fn moments_of_all(&self) -> BTreeMap<usize, Moments> {
        let mut all = BTreeMap::<usize, Moments>::new();
        for (&part, &moments) in self.moments.values().flatten() {
            all.entry(part).or_default().add(moments);
        }
        all
    }

    /// Adds the sums of another chunk.
    #[cfg(feature = "python")]
    pub(crate) fn merge(&mut self, other: &Self) {
        for (own, more) in
            [(&mut self.stretches, &other.stretches), (&mut self.blocks, &other.blocks)]
        {
            more.iter().for_each(|(&part, decay)| add_decay(own, part, decay));
        }
        for (&label, parts) in &other.moments {
            let own = self.moments.entry(label).or_default();
            parts.iter().for_each(|(&part, &moments)| own.entry(part).or_default().add(moments));
        }
    }
}
