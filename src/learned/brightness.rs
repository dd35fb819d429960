//! Each pixel's expected photons, from its own count and its neighbours'. They set its class.
//!
//! Dark counts are a rate, so their share follows the light that a pixel expects, of which a count of a few is a poor
//! measure. That light is taken as gamma-distributed about the neighbours' mean count, and the count as Poisson.

use fearless_simd::Level;

use super::plane::Plane;
use crate::model::population::class_of;

/// The standard deviations of the Gaussians that are tried for the neighbours' mean, in pixels.
const RADII: [f32; 4] = [0.7, 1.4, 2.8, 5.6];

/// The gamma distribution's shape is one of the powers of 2 below this one. The last is as good as no variation.
const SHAPES: i32 = 10;

/// Enough to choose among those.
const MOST_PIXELS: usize = 4096;

/// The log of the negative binomial probability of a count, but for its factorial.
fn log_probability(count: f64, mean: f64, shape: f64) -> f64 {
    libm::lgamma(count + shape) - libm::lgamma(shape)
        + shape * (shape / (shape + mean)).ln()
        + count * (mean / (shape + mean)).ln()
}

/// For every pixel of the plane.
pub(super) fn classes(level: Level, plane: &Plane) -> Vec<u8> {
    let inside =
        Vec::from_iter((0..plane.pixels.len()).filter(|&place| plane.pixels[place].pixels > 0.0));
    // An odd step visits every column of the usual, even widths.
    let tried = Vec::from_iter(inside.iter().copied().step_by((inside.len() / MOST_PIXELS) | 1));
    let (mut highest, mut shape, mut means) =
        (f64::NEG_INFINITY, 1.0, vec![1.0; plane.pixels.len()]);
    for radius in RADII {
        let (photons, pixels) = (
            plane.around(level, radius, |pixel| pixel.photons),
            plane.around(level, radius, |pixel| pixel.pixels),
        );
        // A hundredth of a photon keeps the mean above zero.
        let own = Vec::from_iter(
            photons
                .into_iter()
                .zip(pixels)
                .map(|(photons, pixels)| (photons + 0.01) / (pixels + 0.01)),
        );
        let score = |shape: f64| {
            tried
                .iter()
                .map(|&place| {
                    log_probability(plane.pixels[place].photons.into(), own[place].into(), shape)
                })
                .sum::<f64>()
        };
        let shapes =
            (0..SHAPES).map(|power| f64::from(1 << power)).map(|shape| (score(shape), shape));
        if let Some(best) =
            shapes.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|best| best.0 > highest)
        {
            ((highest, shape), means) = (best, own);
        }
    }
    let class = |(pixel, mean): (&super::plane::Block, f32)| {
        // The posterior mean, kept within three standard deviations of the count: an odd pixel is what it shows.
        let (count, root) = (f64::from(pixel.photons), f64::from(pixel.photons).sqrt());
        let expected = (count + shape) / (1.0 + shape / f64::from(mean));
        class_of(expected.clamp((root - 1.5).max(0.0).powi(2), (root + 1.5).powi(2))) as u8
    };
    plane.pixels.iter().zip(means).map(class).collect()
}
