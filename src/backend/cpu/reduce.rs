//! Weighted points to marginals, in two sweeps: moments, then histograms around them.

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::points::{NODE_SLOTS, POINT_SLOTS, Place, Points};
use crate::lanes::{LANES, V, exp, splat};
use crate::model::SLOTS;
use crate::posterior::lattice::POINTS_PER_NODE;
use crate::posterior::marginal::Marginal;
use crate::posterior::{BINS, PixelFit, Plan, Summary};

/// A probability of 1, in the whole numbers that histograms are summed in.
pub(super) const UNITS: f32 = (1 << 30) as f32;

/// A byte for each of four histograms that lie side by side: where it starts.
pub(super) const FOUR_STARTS: i32 =
    i32::from_le_bytes([0, BINS as u8, 2 * BINS as u8, 3 * BINS as u8]);

/// The running sums of one histogram's grid, which may come in several chunks.
#[derive(Clone)]
pub(super) struct Reduction {
    /// Of each quantity that is integrated, in the plan's order, as is all that follows.
    places: Vec<Place>,
    /// The largest log-weight, to which the weights are relative.
    peak: f32,
    weight: f32,
    squares: f32,
    means: [f32; SLOTS],
    variances: [f32; SLOTS],
    pub marginals: Vec<Marginal>,
}

impl Reduction {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            places: plan.scales.iter().map(|scale| Place::of(scale.slot as usize)).collect(),
            peak: -1e30,
            weight: 0.0,
            squares: 0.0,
            means: [0.0; SLOTS],
            variances: [0.0; SLOTS],
            marginals: vec![Marginal::default(); plan.scales.len()],
        }
    }

    /// Makes ready for another grid.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.peak, self.weight, self.squares) = (-1e30, 0.0, 0.0);
        (self.means, self.variances) = ([0.0; SLOTS], [0.0; SLOTS]);
    }

    /// Turns log-weights into weights, and returns their sum and the sum of their squares.
    #[inline(always)]
    pub(super) fn exponentiate<S: Simd>(&self, simd: S, points: &mut [Points<S>]) -> (f32, f32) {
        let (mut sum, mut squares) = (splat(simd, 0.0), splat(simd, 0.0));
        for points in points {
            for weight in &mut points.weights {
                *weight = exp(*weight - self.peak);
            }
            (sum, squares) = (sum + points.node_weight(), squares + sum_of_squares(points.weights));
        }
        (sum.reduce_sum(), squares.reduce_sum())
    }

    /// Ends the first sweep: lays each marginal's bins around its moments.
    #[inline(always)]
    pub(super) fn frame(&mut self, plan: &Plan, fit: &mut PixelFit) {
        let squares = self.squares / (self.weight * self.weight);
        for (i, (scale, marginal)) in plan.scales.iter().zip(&mut self.marginals).enumerate() {
            let summary = scale.frame(self.means[i], self.variances[i].sqrt());
            fit.summaries[scale.slot as usize] = summary;
            *marginal = Marginal { summary, squares, ..Marginal::default() };
        }
        fit.log_evidence = (self.peak + self.weight.ln() - plan.log_volume).into();
    }
}

#[inline(always)]
fn sum_of_squares<S: Simd>([a, b, c, d]: [V<S>; POINTS_PER_NODE]) -> V<S> {
    a.mul_add(a, b * b) + c.mul_add(c, d * d)
}

/// The largest log-weight, and the block, point and lane that have it.
#[inline(always)]
fn heaviest<S: Simd>(simd: S, points: &[Points<S>]) -> (f32, [usize; 3]) {
    let (mut peaks, mut blocks) = (splat(simd, -1e30), splat(simd, 0.0));
    for (block, Points { weights: [a, b, c, d], .. }) in (0..).zip(points) {
        let peak = a.max(*b).max(c.max(*d));
        blocks = peak.simd_gt(peaks).select(splat(simd, block as f32), blocks);
        peaks = peaks.max(peak);
    }
    let peak = peaks.reduce_max();
    let lane = peaks.simd_eq(peak).to_bitmask().trailing_zeros() as usize % LANES;
    let block = blocks[lane] as usize;
    let mut point = 0;
    for (other, weights) in points[block].weights.iter().enumerate() {
        point = std::hint::select_unpredictable(weights[lane] == peak, other, point);
    }
    (peak, [block, point, lane])
}

/// The weighted sums of the offsets from `origin`, and of their squares.
#[inline(always)]
fn moments<S: Simd>(simd: S, points: &[Points<S>], place: Place, origin: f32) -> [f32; 2] {
    let mut sums = [[splat(simd, 0.0); 2]; POINTS_PER_NODE];
    #[inline(always)]
    fn add<S: Simd>([first, second]: &mut [V<S>; 2], weight: V<S>, offset: V<S>) {
        let weighted = weight * offset;
        (*first, *second) = (*first + weighted, weighted.mul_add(offset, *second));
    }
    for points in points {
        match place {
            Place::Node(_) => {
                add(&mut sums[0], points.node_weight(), points.value(0, place) - origin)
            }
            Place::Point(_) => {
                for (point, sums) in sums.iter_mut().enumerate() {
                    add(sums, points.weights[point], points.value(point, place) - origin);
                }
            }
        }
    }
    let [a, b, c, d] = sums;
    [((a[0] + b[0]) + (c[0] + d[0])).reduce_sum(), ((a[1] + b[1]) + (c[1] + d[1])).reduce_sum()]
}

/// The first sweep. It leaves weights where the log-weights were.
#[simd]
pub(super) fn add_moments<S: Simd>(simd: S, sums: &mut Reduction, points: &mut [Points<S>]) {
    let (peak, [block, point, lane]) = heaviest(simd, points);
    let peak = peak.max(sums.peak);
    let fading = if sums.weight > 0.0 { (sums.peak - peak).exp() } else { 0.0 };
    sums.peak = peak;
    let (weight, squares) = sums.exponentiate(simd, points);
    sums.weight = sums.weight * fading + weight;
    sums.squares = sums.squares * fading * fading + squares;
    let (share, scale) = (weight / sums.weight, weight.recip());
    for (i, &place) in sums.places.iter().enumerate() {
        // The heaviest point is near enough to the mean that little cancels in the variance.
        let origin = points[block].value(point, place)[lane];
        let [first, second] = moments(simd, points, place, origin);
        let (mean, correction) = (origin + first * scale, first * scale);
        let variance = (second * scale - correction * correction).max(0.0);
        let apart = mean - sums.means[i];
        sums.means[i] =
            if share > 0.5 { mean - (1.0 - share) * apart } else { sums.means[i] + share * apart };
        sums.variances[i] =
            (1.0 - share) * (sums.variances[i] + share * apart * apart) + share * variance;
    }
}

/// What turns a quantity's value into its bin, and into its distance from the mean.
#[derive(Clone, Copy, Default)]
struct Frame {
    /// Among the marginals, and among the values of a point or a node.
    quantity: usize,
    index: usize,
    left: f32,
    per_bin: f32,
    /// The distance in standard deviations, of one bin and of the left edge.
    z_per_bin: f32,
    z_left: f32,
}

impl Frame {
    #[inline(always)]
    fn new(quantity: usize, index: usize, summary: &Summary) -> Self {
        let (left, per_sd) = (summary.left, summary.sd.max(1e-15).recip());
        Self {
            quantity,
            index,
            left,
            per_bin: summary.bin_width.recip(),
            z_per_bin: summary.bin_width * per_sd,
            z_left: (left - summary.mean) * per_sd,
        }
    }

    /// The bin, and `z² − 1`.
    #[inline(always)]
    fn locate<S: Simd>(&self, value: V<S>) -> (i32x16<S>, V<S>) {
        let position = (value - self.left) * self.per_bin;
        let z = position.mul_add(self.z_per_bin, self.z_left);
        (position.max(0.0).min((BINS - 1) as f32).to_int(), z.mul_sub(z, 1.0).min(1e12))
    }
}

/// Up to four histograms side by side, so that a byte indexes them.
type Four = [i32; 4 * BINS];

/// Adds sixteen weights to `N` histograms, given a byte for each of them in two words. The bins are read
/// many at a time and before any is added to: a load that follows a store has to wait for that store's address.
#[inline(always)]
fn scatter<S: Simd, const N: usize>(
    mass: &mut [Four; 2],
    bins: &[i32x16<S>; 2],
    units: &i32x16<S>,
) {
    let (bins, units) = std::hint::black_box((bins, units));
    for first in (0..LANES).step_by(4) {
        let words: [_; 4] = std::array::from_fn(|i| [bins[0][first + i], bins[1][first + i]]);
        let units: [_; 4] = std::array::from_fn(|i| units[first + i]);
        for (words, units) in words.into_iter().zip(units) {
            for quantity in 0..N {
                let bin = words[quantity / 4].to_le_bytes()[quantity % 4];
                let sum = &mut mass[quantity / 4][usize::from(bin)];
                *sum = sum.wrapping_add(units);
            }
        }
    }
}

/// The second sweep for `N` quantities, which are of the nodes or of the points.
#[simd]
fn fill<S: Simd, const N: usize, const OF_NODES: bool>(
    simd: S,
    sums: &mut Reduction,
    frames: &[Frame],
    points: &[Points<S>],
) {
    let Some(frames) = frames.first_chunk::<N>() else { return };
    // Whole numbers add up faster in memory than floats do, and lose no small weight to a large sum.
    // The other sums start above zero, so that they never pass through the slow, denormal numbers.
    let (mut mass, mut kurtosis) = ([[0; _]; 2], [splat(simd, 1e-30); N]);
    let normalise = sums.weight.recip();
    // As vectors these also align the stack, where spilled registers would otherwise straddle cache lines.
    let (mut bins, mut units) =
        ([[i32x16::splat(simd, 0); 2]; POINTS_PER_NODE], [i32x16::splat(simd, 0); POINTS_PER_NODE]);
    for points in points {
        let count = if OF_NODES { 1 } else { POINTS_PER_NODE };
        for point in 0..count {
            let (weight, square) = if OF_NODES {
                (points.node_weight(), sum_of_squares(points.weights))
            } else {
                (points.weights[point], points.weights[point] * points.weights[point])
            };
            let values: &[V<S>] =
                if OF_NODES { &points.of_nodes } else { &points.of_points[point] };
            let mut words = [i32x16::splat(simd, FOUR_STARTS); 2];
            for (i, frame) in frames.iter().enumerate() {
                let (bin, excess) = frame.locate(values[frame.index]);
                words[i / 4] |= bin << (8 * (i % 4) as u32);
                kurtosis[i] = (excess * excess).mul_add(square, kurtosis[i]);
            }
            bins[point] = words;
            units[point] = weight.mul_add(UNITS * normalise, 0.5).to_int();
        }
        for (bins, units) in bins.iter().zip(&units).take(count) {
            scatter::<S, N>(&mut mass, bins, units);
        }
    }
    for (i, frame) in frames.iter().enumerate() {
        let marginal = &mut sums.marginals[frame.quantity];
        marginal.kurtosis += kurtosis[i].reduce_sum() * normalise * normalise;
        for (sum, mass) in marginal.mass.iter_mut().zip(&mass.as_flattened()[i * BINS..]) {
            *sum += *mass as f32 / UNITS;
        }
    }
}

/// The second sweep, over points whose weights are exponentiated.
#[simd]
pub(super) fn add_histograms<S: Simd>(simd: S, sums: &mut Reduction, points: &[Points<S>]) {
    let mut of_points = ([Frame::default(); POINT_SLOTS.len()], 0);
    let mut of_nodes = ([Frame::default(); NODE_SLOTS.len()], 0);
    for (quantity, (&place, marginal)) in sums.places.iter().zip(&sums.marginals).enumerate() {
        let (frames, count, index) = match place {
            Place::Point(index) => (&mut of_points.0[..], &mut of_points.1, index),
            Place::Node(index) => (&mut of_nodes.0[..], &mut of_nodes.1, index),
        };
        frames[*count] = Frame::new(quantity, index, &marginal.summary);
        *count += 1;
    }
    match of_points {
        (frames, 5) => fill::<_, 5, false>(simd, sums, &frames, points),
        (frames, 4) => fill::<_, 4, false>(simd, sums, &frames, points),
        (frames, count) => {
            for frame in frames[..count].chunks(1) {
                fill::<_, 1, false>(simd, sums, frame, points);
            }
        }
    }
    match of_nodes {
        (frames, 3) => fill::<_, 3, true>(simd, sums, &frames, points),
        (frames, count) => {
            for frame in frames[..count].chunks(1) {
                fill::<_, 1, true>(simd, sums, frame, points);
            }
        }
    }
}

/// The second sweep for the joint marginals. The parameters come first among the quantities.
#[simd]
pub(super) fn add_joints<S: Simd>(
    _: S,
    plan: &Plan,
    sums: &Reduction,
    points: &[Points<S>],
    joints: &mut [f32],
) {
    let parameters = plan.quantities.iter().filter(|quantity| !quantity.is_derived()).count();
    let pairs = (0..parameters).flat_map(|i| (i + 1..parameters).map(move |j| [i, j]));
    for (pair, joint) in pairs.zip(joints.chunks_mut(BINS * BINS)) {
        let [rows, columns] = pair.map(|i| Frame::new(i, 0, &sums.marginals[i].summary));
        for points in points {
            for (point, &weights) in points.weights.iter().enumerate() {
                let row = rows.locate(points.value(point, sums.places[pair[0]])).0;
                let column = columns.locate(points.value(point, sums.places[pair[1]])).0;
                for lane in 0..LANES {
                    joint[row[lane] as usize % BINS * BINS + column[lane] as usize % BINS] +=
                        weights[lane] / sums.weight;
                }
            }
        }
    }
}
