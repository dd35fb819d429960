//! Rank-1 lattices: point `i` of `n` is `i·z/n` modulo 1, for a vector `z` of whole numbers.
//!
//! On a smooth integrand their error falls far faster than that of random points (Sloan and Joe, *Lattice
//! Methods for Multiple Integration*). The lifetimes' entries of `z` are multiples of the points for a node,
//! so that those points share their lifetimes and the costly work that goes with them.

use crate::lanes::{LANES, Lanes};

pub(crate) struct Lattice {
    pub points: usize,
    /// Consecutive blocks of sixteen points that have the same sixteen nodes.
    pub blocks_per_node: usize,
    /// For each dimension, the lifetimes' first: how many distinct values it takes.
    levels: Vec<usize>,
    /// By block and dimension.
    coordinates: Vec<Lanes>,
}

/// The lattice on which images with both lifetimes free start: 4096 points on 512 nodes. Of sixty that do about as
/// well by the criterion below, it had the least error on simulated images, a third less than the median one.
const TRIED: ([usize; 4], [usize; 4]) = ([512, 512, 4096, 4096], [8, 888, 1261, 137]);

/// Builds `z` component by component, each time taking the best of some candidates by the worst-case error for
/// integrands whose Fourier coefficients fall as `1/(1 + (k/2)²)`. That is `Σ_i Π_j kernel(x_ij)`.
fn generator(points: usize, levels: &[usize]) -> Vec<usize> {
    if levels == TRIED.0 {
        return TRIED.1.into();
    }
    let kernel = |i: usize| {
        let (x, a) = (i as f32 / points as f32, std::f32::consts::TAU);
        0.5 + 0.5 * a * (a * (1.0 - 2.0 * x)).cosh() / a.sinh()
    };
    let kernel: Vec<f32> = (0..points).map(kernel).collect();
    // The sum is symmetric in i and n − i.
    let mut product = vec![1.0; points / 2];
    let mut generator = Vec::new();
    for &level in levels {
        let error = |z: usize| -> f64 {
            let term =
                |(i, product): (usize, &f64)| product * f64::from(kernel[(i * z) & (points - 1)]);
            product.iter().enumerate().skip(1).map(term).sum::<f64>()
        };
        // Odd numbers, spread by the golden ratio. A few dozen come close to the best of all.
        let odd = |k: usize| ((k as f64 * 0.618_034).fract() * (level / 2) as f64) as usize | 1;
        let count = if generator.is_empty() { 1 } else { ((1 << 19) / points).clamp(16, 512) };
        let candidates = (0..count).map(|k| odd(k) * (points / level)).map(|z| (error(z), z));
        let z = candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(1, |best| best.1);
        for (i, product) in product.iter_mut().enumerate() {
            *product *= f64::from(kernel[(i * z) & (points - 1)]);
        }
        generator.push(z);
    }
    generator
}

impl Lattice {
    /// `points` and `per_node` are powers of two.
    pub(crate) fn new(points: usize, per_node: usize, lifetimes: usize, fractions: usize) -> Self {
        let nodes = points / per_node;
        let levels = [vec![nodes; lifetimes], vec![points; fractions]].concat();
        let (generator, mut coordinates) = (generator(points, &levels), Vec::new());
        for block in 0..points / LANES {
            let first = block / per_node * LANES + block % per_node * nodes;
            for (z, level) in generator.iter().zip(&levels) {
                // Half a step keeps the points off the cube's faces, and makes each axis a midpoint rule.
                let coordinate = |lane| {
                    ((first + lane) * z % points) as f32 / points as f32 + 0.5 / *level as f32
                };
                coordinates.push(Lanes(std::array::from_fn(coordinate)));
            }
        }
        Self { points, blocks_per_node: per_node, levels, coordinates }
    }

    pub(super) fn block(&self, block: usize) -> &[Lanes] {
        &self.coordinates[block * self.levels.len()..][..self.levels.len()]
    }

    /// A shift by whole steps along each axis, to be added modulo 1. With their own shifts, cells do not
    /// share their errors.
    pub(super) fn shift(&self, seed: u64) -> Vec<f32> {
        let bits =
            |axis: usize| twox_hash::XxHash3_128::oneshot_with_seed(seed, &[axis as u8]) as usize;
        self.levels
            .iter()
            .enumerate()
            .map(|(axis, level)| (bits(axis) % level) as f32 / *level as f32)
            .collect()
    }
}
