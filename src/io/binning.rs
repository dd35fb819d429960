//! `--bin R`: each pixel as the sum of the square around it, cut off at the image's edges.

use std::collections::VecDeque;
use std::ops::{AddAssign, Range};

use super::selection::{PixelMap, is_inside};
use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};
use crate::io::source::{Layout, Source};

pub(crate) struct Binned<'a> {
    source: &'a mut dyn Source,
    /// Pixels outside it give no photons to their neighbours.
    mask: Option<&'a PixelMap>,
    radius: usize,
    height: usize,
    width: usize,
    /// Histograms per position of the plane: more than one if an axis follows `Y` and `X`.
    depth: usize,
    /// Consecutive rows, counted through all planes, and the first one's number.
    rows: VecDeque<Counts>,
    first_row: usize,
    /// The last row that was summed.
    summed: Option<(usize, Counts)>,
}

/// The plane's height, width and depth, as [`Binned`] has them.
pub(crate) fn plane(layout: &Layout) -> Result<[usize; 3]> {
    let spatial: Vec<usize> = layout.axes.match_indices(['Y', 'X']).map(|(axis, _)| axis).collect();
    let depth = |last: usize| layout.shape[last + 1..].iter().product();
    match spatial[..] {
        [line] => Ok([1, layout.shape[line], depth(line)]),
        [rows, columns] if columns == rows + 1 => {
            Ok([layout.shape[rows], layout.shape[columns], depth(columns)])
        }
        _ => Err(Error::Data(format!(
            "--bin needs an image, with Y and X next to each other, but the axes are {}H; leave it out",
            layout.axes
        ))),
    }
}

fn add<T: Copy + AddAssign>(sums: &mut [T], values: impl Iterator<Item = T>) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
}

impl<'a> Binned<'a> {
    pub(crate) fn new(
        source: &'a mut dyn Source,
        mask: Option<&'a PixelMap>,
        radius: usize,
    ) -> Result<Self> {
        let [height, width, depth] = plane(source.layout())?;
        Ok(Self {
            source,
            mask,
            radius: radius.min(height.max(width)),
            height,
            width,
            depth,
            rows: VecDeque::new(),
            first_row: 0,
            summed: None,
        })
    }

    fn load(&mut self, wanted: Range<usize>) -> Result<()> {
        if wanted.start < self.first_row {
            self.rows.clear();
        }
        self.rows.drain(..wanted.start.saturating_sub(self.first_row).min(self.rows.len()));
        self.rows.truncate(wanted.len());
        self.first_row = wanted.start;
        let (pixels, bins) = (self.width * self.depth, self.source.layout().bins);
        for row in wanted.skip(self.rows.len()) {
            let mut counts = self.source.read(row * pixels..(row + 1) * pixels)?;
            for pixel in (0..pixels).filter(|pixel| !is_inside(self.mask, row * pixels + pixel)) {
                with_counts!(&mut counts, values => values[pixel * bins..][..bins].fill(Default::default()));
            }
            self.rows.push_back(counts);
        }
        Ok(())
    }

    /// Sums the loaded rows, then along them. `convert` need not be exact for a type that it is not asked for.
    fn sum<T: Copy + Default + AddAssign + From<u16>>(&self, convert: impl Fn(f64) -> T) -> Vec<T> {
        let step = self.depth * self.source.layout().bins;
        let mut columns = vec![T::default(); self.width * step];
        for row in &self.rows {
            match row {
                Counts::U8(values) => {
                    add(&mut columns, values.iter().map(|&value| u16::from(value).into()))
                }
                Counts::U16(values) => add(&mut columns, values.iter().map(|&value| value.into())),
                Counts::U32(values) => {
                    add(&mut columns, values.iter().map(|&value| convert(value.into())))
                }
                Counts::F64(values) => {
                    add(&mut columns, values.iter().map(|&value| convert(value)))
                }
            }
        }
        let mut sums = vec![T::default(); columns.len()];
        for (x, sums) in sums.chunks_mut(step).enumerate() {
            for column in
                columns.chunks(step).take(x + self.radius + 1).skip(x.saturating_sub(self.radius))
            {
                add(sums, column.iter().copied());
            }
        }
        sums
    }

    fn row(&mut self, row: usize) -> Result<&Counts> {
        let counts = match self.summed.take() {
            Some((summed, counts)) if summed == row => counts,
            _ => {
                let (top, y) = (row / self.height * self.height, row % self.height);
                self.load(
                    top + y.saturating_sub(self.radius)..top + self.height.min(y + self.radius + 1),
                )?;
                let narrow =
                    self.rows.iter().all(|row| matches!(row, Counts::U8(_) | Counts::U16(_)));
                // 255² of the largest u16 still fit a u32.
                if narrow && self.radius < 128 {
                    Counts::U32(self.sum(|value| value as u32))
                } else {
                    Counts::F64(self.sum(|value| value))
                }
            }
        };
        Ok(&self.summed.insert((row, counts)).1)
    }
}

impl Source for Binned<'_> {
    fn layout(&self) -> &Layout {
        self.source.layout()
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let (length, bins) = (self.width * self.depth, self.layout().bins);
        let pieces = (pixels.start / length..pixels.end.div_ceil(length)).map(|row| {
            let within = |pixel: usize| {
                (pixel.clamp(row * length, (row + 1) * length) - row * length) * bins
            };
            Ok(self.row(row)?.slice(within(pixels.start)..within(pixels.end)))
        });
        crate::io::values::concat(pieces)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::memory::InMemory;
    use crate::io::values::to_f64;

    #[test]
    fn sums_squares_within_planes_for_any_tiling_without_overflow() {
        let (planes, height, width) = (2, 5, 7);
        let pixels = planes * height * width;
        let small: Vec<u16> = (0..2 * pixels as u16).map(|i| u16::MAX - i * i).collect();
        let large = small.iter().map(|&value| u32::from(value) << 16).collect();
        for counts in [Counts::U16(small), Counts::U32(large)] {
            let values = to_f64(&counts);
            let place =
                |pixel: usize| (pixel / (height * width), pixel / width % height, pixel % width);
            let near = |a: usize, b: usize| {
                let (a, b) = (place(a), place(b));
                a.0 == b.0 && a.1.abs_diff(b.1) <= 2 && a.2.abs_diff(b.2) <= 2
            };
            let sum = |i: usize| {
                (0..pixels)
                    .filter(|&other| near(i / 2, other))
                    .map(|other| values[2 * other + i % 2])
                    .sum()
            };
            let expected: Vec<f64> = (0..2 * pixels).map(sum).collect();
            let layout = Layout {
                axes: "ZYX".into(),
                shape: vec![planes, height, width],
                bins: 2,
                ..Layout::default()
            };
            let mut source = InMemory::new(counts, layout).unwrap();
            let mut binned = Binned::new(&mut source, None, 2).unwrap();
            for tile in [1, 4, 23, pixels] {
                let read =
                    |first: usize| to_f64(&binned.read(first..pixels.min(first + tile)).unwrap());
                assert_eq!((0..pixels).step_by(tile).flat_map(read).collect::<Vec<_>>(), expected);
            }
        }
    }
}
