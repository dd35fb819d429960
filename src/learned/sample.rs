//! The pixels of a plane from which its priors are learned.

use super::Seen;
use crate::model::population::class_of;
use crate::posterior::groups::GROUPS;

/// More would leave the few dozen numbers that are learned no better known than a pixel needs them.
const MOST_PIXELS: usize = 1 << 15;

#[derive(Clone)]
pub(super) struct Pixel {
    /// In its plane, row by row.
    pub place: usize,
    pub class: usize,
    pub photons: f32,
    pub counts: [f32; GROUPS],
}

/// A random choice that does not depend on the order in which the pixels come: those with the least tickets.
pub(crate) struct Sample {
    pixels: Vec<(u64, Pixel)>,
    /// A higher ticket has lost already.
    highest: u64,
}

impl Sample {
    pub(crate) fn new() -> Self {
        Self { pixels: Vec::new(), highest: u64::MAX }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.pixels.is_empty()
    }

    pub(crate) fn offer(&mut self, &Seen { place, photons, counts }: &Seen) {
        let ticket = twox_hash::XxHash3_128::oneshot(&(place as u64).to_le_bytes()) as u64;
        if let Some(counts) = counts.filter(|_| ticket <= self.highest) {
            self.pixels.push((
                ticket,
                Pixel { place, class: class_of(photons), photons: photons as f32, counts },
            ));
        }
        if self.pixels.len() >= 2 * MOST_PIXELS {
            self.draw();
        }
    }

    fn draw(&mut self) {
        if self.pixels.len() > MOST_PIXELS {
            self.highest =
                self.pixels.select_nth_unstable_by_key(MOST_PIXELS - 1, |pixel| pixel.0).1.0;
            self.pixels.truncate(MOST_PIXELS);
        }
    }

    /// By class, and then by place. Unless `classes` has one for each place, a pixel's own count sets it.
    pub(super) fn finish(mut self, classes: &[u8]) -> Vec<Pixel> {
        self.draw();
        let mut pixels = Vec::from_iter(self.pixels.into_iter().map(|(_, pixel)| pixel));
        for pixel in pixels.iter_mut().filter(|_| !classes.is_empty()) {
            pixel.class = classes[pixel.place].into();
        }
        pixels.sort_unstable_by_key(|pixel| (pixel.class, pixel.place));
        pixels
    }
}
