//! Scenes with structure at known scales, on which spatial priors are tried.

use std::f64::consts::TAU;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{Pattern, random};

/// Pixels to each cell, and to each spot. Cells then cover about half of an image, and spots 3%.
const CELL_AREA: f64 = 1250.0;
const SPOT_AREA: f64 = 450.0;

/// A texture's brightness is cut off here, three standard deviations up.
pub(super) const BRIGHTEST: f64 = 8.0;

/// So many waves of random directions make a field that is as good as Gaussian.
const WAVES: usize = 48;

/// A Gaussian random field of unit variance, whose correlation falls to 0.6 over `length` pixels.
fn field(rng: &mut ChaCha8Rng, length: f64) -> impl Fn(f64, f64) -> f64 + use<> {
    let mut normal = || rng.sample::<f64, _>(rand_distr::StandardNormal);
    let waves: [[f64; 3]; WAVES] =
        std::array::from_fn(|_| [normal() / length, normal() / length, TAU * normal()]);
    move |x, y| {
        waves.iter().map(|[a, b, phase]| (a * x + b * y + phase).cos()).sum::<f64>()
            * (2.0 / WAVES as f64).sqrt()
    }
}

/// For each pixel of a plane: where its values lie in their ranges, and its brightness, whose mean is about 1.
/// `None` for a pattern that is no scene.
pub(super) fn paint(
    pattern: Pattern,
    [height, width]: [usize; 2],
    seed: u64,
    plane: usize,
) -> Option<Vec<[f32; 2]>> {
    // The pixels' streams count up from 0, and the IRF has the last.
    let mut rng = random(seed, u64::MAX - 1 - plane as u64);
    let each =
        |value: &mut dyn FnMut(f64, f64) -> [f64; 2]| {
            Vec::from_iter((0..height * width).map(|pixel| {
                value((pixel % width) as f64, (pixel / width) as f64).map(|x| x as f32)
            }))
        };
    let near = |[x, y]: [f64; 2], reach: f64| {
        let span = |middle: f64, length: usize| {
            (middle - reach).max(0.0) as usize..length.min((middle + reach) as usize + 1)
        };
        let columns = span(x, width);
        span(y, height).flat_map(move |row| {
            columns
                .clone()
                .map(move |column| (row * width + column, [column as f64 - x, row as f64 - y]))
        })
    };
    let count = |area: f64| ((height * width) as f64 / area).ceil() as usize;
    Some(match pattern {
        Pattern::Cells | Pattern::Gradient | Pattern::Prior => return None,
        Pattern::Independent => each(&mut |_, _| [rng.random(), 1.0]),
        Pattern::Smooth => {
            let length = rng.random_range(9.0..16.0);
            let field = field(&mut rng, length);
            each(&mut |x, y| [0.5 + 0.5 * (field(x, y) / 1.5).tanh(), 1.0])
        }
        Pattern::Texture => {
            // The logarithm of the brightness has a standard deviation of 0.8.
            let field = field(&mut rng, 2.5);
            each(&mut |x, y| [0.5, (0.8 * field(x, y) - 0.32).exp().min(BRIGHTEST)])
        }
        Pattern::Spots => {
            let mut pixels = vec![[0.1, 1.0]; height * width];
            for _ in 0..count(SPOT_AREA) {
                let centre = [width, height].map(|length| rng.random_range(0..length) as f64);
                near(centre, 2.0)
                    .filter(|(_, [x, y])| x.hypot(*y) <= 2.0)
                    .for_each(|(pixel, _)| pixels[pixel][0] = 0.85);
            }
            pixels
        }
        Pattern::Nuclei => {
            let mut pixels = vec![[rng.random_range(0.1..0.4), 0.9]; height * width];
            for _ in 0..count(CELL_AREA) {
                let centre = [width, height].map(|length| rng.random_range(0.0..length as f64));
                let (axes, (sine, cosine)) = (
                    [0; 2].map(|_| rng.random_range(11.0..19.0)),
                    rng.random_range(0.0..TAU).sin_cos(),
                );
                let (body, nucleus) = (
                    [rng.random(), rng.random_range(0.9..1.3)],
                    [rng.random(), rng.random_range(0.7..1.1)],
                );
                for (pixel, [x, y]) in near(centre, 19.0) {
                    match ((x * cosine + y * sine) / axes[0])
                        .hypot((y * cosine - x * sine) / axes[1])
                    {
                        ..0.4 => pixels[pixel] = nucleus,
                        ..1.0 => pixels[pixel] = body,
                        _ => {}
                    }
                }
            }
            pixels
        }
    })
}
