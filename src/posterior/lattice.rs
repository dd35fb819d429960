//! The adaptive grid before it is bent onto a posterior: a rank-1 lattice in the unit cube.
//!
//! A lattice is a uniform grid turned so that no two points share a coordinate, which lets a few
//! hundred points give smooth marginals along every axis. Consecutive quarters of it repeat the same
//! lifetimes, so four points share each interpolation of the templates.

/// A lattice of level `m` has `2^m` points.
pub(crate) const LEVELS: std::ops::RangeInclusive<u32> = 7..=16;

/// Points for each pair of lifetimes.
pub(crate) const POINTS_PER_NODE: usize = 4;

/// The scale of the distribution that the fractions are mapped through, in standard deviations of the posterior.
pub(crate) const SPREAD: f32 = 1.9;

/// The lifetimes are mapped through a mesh with this many knots along the outer and the inner axis.
pub(crate) const OUTER_KNOTS: usize = 32;
pub(crate) const INNER_KNOTS: usize = 16;

/// Rounds of the search for a mesh. Each narrows a sharp peak's cells about ninefold.
pub(crate) const MAX_ROUNDS: usize = 12;

/// Multipliers for the inner lifetime, the background and the short component's share, by number of
/// free lifetimes and level. They come from a random search on the P₂ criterion; at the levels that
/// most pixels use, the best of those were then ranked by their errors on simulated posteriors.
#[rustfmt::skip]
const GENERATORS: [[[u32; 3]; 10]; 3] = [
    [[1, 1, 53], [1, 1, 367], [1, 1, 297], [1, 1, 1307], [1, 1, 791],
     [1, 1, 1557], [1, 1, 3455], [1, 1, 6229], [1, 1, 12031], [1, 1, 19463]],
    [[1, 23, 57], [1, 23, 37], [1, 877, 489], [1, 1571, 117], [1, 3225, 2493],
     [1, 703, 2675], [1, 435, 2445], [1, 7475, 1681], [1, 1435, 12593], [1, 25581, 46667]],
    [[9, 15, 43], [19, 75, 69], [49, 27, 141], [181, 391, 235], [369, 3567, 3845],
     [223, 2741, 3225], [219, 3635, 595], [1849, 221, 12855], [1731, 10745, 2905], [6863, 13555, 5717]],
];

pub(crate) fn generator(free_lifetimes: usize, level: u32) -> [u32; 3] {
    GENERATORS[free_lifetimes][(level - LEVELS.start()) as usize]
}

/// One coordinate of point `index` among `count`, a power of two.
pub(crate) fn coordinate(index: usize, multiplier: u32, count: usize) -> f32 {
    ((2 * index + 1) * multiplier as usize % (2 * count)) as f32 / (2 * count) as f32
}

/// How strongly [`crowd`] acts on the lifetimes and on the fractions.
pub(crate) const CROWD_LIFETIMES: f32 = 0.7;
pub(crate) const CROWD_FRACTIONS: f32 = 0.45;

/// Draws a coordinate toward both ends, which is where intervals end and where a lattice rule is
/// least accurate. Also gives the derivative.
pub(crate) fn crowd(y: f32, strength: f32) -> (f32, f32) {
    let slope = 1.0 - strength + 6.0 * strength * y * (1.0 - y);
    (y * (1.0 - strength + strength * y * (3.0 - 2.0 * y)), slope)
}

/// The probability to the left of a mesh's knot. The knots crowd into the tails.
pub(crate) fn knot_level(knot: usize, knots: usize) -> f32 {
    let s = knot as f32 / (knots - 1) as f32;
    if s < 0.5 { 2.0 * s * s } else { 1.0 - 2.0 * (1.0 - s) * (1.0 - s) }
}

/// The cell of a mesh that holds probability `y`, how far along it `y` is, and the cell's probability.
pub(crate) fn mesh_cell(y: f32, knots: usize) -> (usize, f32, f32) {
    let s = if y < 0.5 { (y / 2.0).sqrt() } else { 1.0 - ((1.0 - y) / 2.0).sqrt() };
    let cell = ((s * (knots - 1) as f32) as usize).min(knots - 2);
    let (left, right) = (knot_level(cell, knots), knot_level(cell + 1, knots));
    (cell, (y - left) / (right - left), right - left)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_lattice_integrates_a_smooth_bump() {
        let bump = |y: f32| 6.0 * f64::from(y * (1.0 - y));
        for (free, level) in (0..3).flat_map(|free| LEVELS.map(move |level| (free, level))) {
            let (count, [inner, background, share]) = (1 << level, generator(free, level));
            let lifetimes = |i| [1, inner].map(|z| bump(coordinate(i, z, count / POINTS_PER_NODE)));
            let fractions = |i| [background, share].map(|z| bump(coordinate(i, z, count)));
            let value = |i| lifetimes(i)[..free].iter().chain(&fractions(i)).product::<f64>();
            let error = ((0..count).map(value).sum::<f64>() / count as f64 - 1.0).abs();
            assert!(error < 8.0 / count as f64, "{free} {level}: {error}");
        }
    }
}
