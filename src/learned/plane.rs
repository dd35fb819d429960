//! The readings and the brightness of a whole plane, and their sums over rectangles and under Gaussians.

use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;

use super::gauge::Reading;

/// One pixel, or the sum of several.
#[derive(Clone, Copy, Default)]
pub(super) struct Block {
    pub reading: Reading,
    pub photons: f32,
    /// Those inside the mask, be they empty.
    pub pixels: f32,
}

pub(super) struct Plane {
    pub width: usize,
    /// Row by row.
    pub pixels: Vec<Block>,
}

/// A summed-area table: for each corner between pixels, the sums of all that lies above and to the left.
pub(super) struct Sums {
    height: usize,
    width: usize,
    corners: Vec<[f64; 4]>,
}

/// Adds a multiple of one row to another.
#[simd]
fn add<S: Simd>(_: S, sums: &mut [f32], weight: f32, values: &[f32]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
}

impl Plane {
    /// For each pixel, the sum of all others, each times a Gaussian of its distance that would be 1 at the pixel.
    pub(super) fn around(
        &self,
        level: Level,
        radius: f32,
        value: impl Fn(&Block) -> f32,
    ) -> Vec<f32> {
        let (values, width) = (Vec::from_iter(self.pixels.iter().map(value)), self.width);
        let (mut across, mut sums) = (vec![0.0; values.len()], vec![0.0; values.len()]);
        let weights = Vec::from_iter(
            (1..=(3.0 * radius).ceil() as usize)
                .map(|distance| (distance, (-0.5 * (distance as f32 / radius).powi(2)).exp())),
        );
        let add = |sums: &mut [f32], weight, values: &[f32]| dispatch!(level, simd => add(simd, sums, weight, values));
        for ((values, across), sums) in
            values.chunks(width).zip(across.chunks_mut(width)).zip(sums.chunks_mut(width))
        {
            for &(distance, weight) in weights.iter().take(width - 1) {
                add(sums, weight, &values[distance..]);
                add(&mut sums[distance..], weight, values);
            }
            // Other rows see this one whole.
            across.copy_from_slice(sums);
            add(across, 1.0, values);
        }
        for (row, sums) in sums.chunks_mut(width).enumerate() {
            for &(distance, weight) in &weights {
                for other in [row.checked_sub(distance), Some(row + distance)].into_iter().flatten()
                {
                    add(sums, weight, across.get(other * width..).unwrap_or_default());
                }
            }
        }
        sums
    }
}

impl Sums {
    pub(super) fn new(plane: &Plane) -> Self {
        let (height, width) = (plane.pixels.len() / plane.width, plane.width);
        let mut corners = vec![[0.0; 4]; (height + 1) * (width + 1)];
        for (row, pixels) in plane.pixels.chunks(width).enumerate() {
            let mut along = [0.0; 4];
            for (column, pixel) in pixels.iter().enumerate() {
                let values =
                    [pixel.reading.precision, pixel.reading.weighted, pixel.photons, pixel.pixels];
                along.iter_mut().zip(values).for_each(|(sum, value)| *sum += f64::from(value));
                let above = corners[row * (width + 1) + column + 1];
                corners[(row + 1) * (width + 1) + column + 1] =
                    std::array::from_fn(|i| above[i] + along[i]);
            }
        }
        Self { height, width, corners }
    }

    /// A pixel's row and column.
    pub(super) fn locate(&self, place: usize) -> [isize; 2] {
        [(place / self.width) as isize, (place % self.width) as isize]
    }

    /// What lies within the plane of a rectangle, given by its first row and column and those just past it.
    #[inline(always)]
    pub(super) fn over(&self, rows: [isize; 2], columns: [isize; 2]) -> [f64; 4] {
        let [top, bottom] = rows.map(|row| row.clamp(0, self.height as isize) as usize);
        let [left, right] = columns.map(|column| column.clamp(0, self.width as isize) as usize);
        let corner = |row: usize, column: usize| &self.corners[row * (self.width + 1) + column];
        let [a, b, c, d] =
            [corner(bottom, right), corner(top, right), corner(bottom, left), corner(top, left)];
        std::array::from_fn(|i| (a[i] - b[i]) - (c[i] - d[i]))
    }
}

impl Block {
    /// What is left of one [sum](Sums::over) without another.
    #[inline(always)]
    pub(super) fn between(outer: [f64; 4], inner: [f64; 4]) -> Self {
        let [precision, weighted, photons, pixels] =
            std::array::from_fn(|i| (outer[i] - inner[i]) as f32);
        Self {
            reading: Reading { precision: precision.max(0.0), weighted },
            photons: photons.max(0.0),
            pixels,
        }
    }
}
