//! The evaluation and the reduction for sixteen histograms abreast, one in each lane.
//!
//! With fixed lifetimes a lattice is so small that, spread over the lanes, it would spend as long
//! on being set up and summed as on being evaluated.

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::centre::Centred;
use super::fractions::Ranges;
use super::node::Node;
use super::pixel::{Centre, pivot_log_likelihood};
use super::reduce::{FOUR_STARTS, UNITS};
use crate::lanes::{LANES, V, WeightedLn, exp, ln, recip, splat};
use crate::posterior::lattice::POINTS_PER_NODE;
use crate::posterior::marginal::{Marginals, finish};
use crate::posterior::{BINS, LEAST_RATE, PixelFit, Plan};

/// Of the quantities that fixed lifetimes leave to integrate: the three fractions and `a_short`.
const SLOTS: [usize; 4] = [0, 1, 2, 5];

/// Weights are kept between these, so that their squares are normal numbers.
const WEIGHTS: [f32; 2] = [1e-15, 1e12];

#[derive(Clone, Copy)]
struct Point<S: Simd> {
    weight: V<S>,
    /// In the order of [`SLOTS`].
    values: [V<S>; 4],
}

/// The first sweep's sums. Offsets are from the posterior's mode, so little cancels in a variance.
struct Moments<S: Simd> {
    /// What a weight of 1 stands for.
    volume: V<S>,
    weight: V<S>,
    squares: V<S>,
    origins: [V<S>; 4],
    offsets: [[V<S>; 2]; 4],
}

/// What one thread keeps from one group to the next.
pub(super) struct Abreast<'a, S: Simd> {
    /// For each node, the background, the share and the volume of its points.
    lattice: &'a [[[f32; POINTS_PER_NODE]; 3]],
    columns: Vec<WeightedLn<V<S>>>,
    points: Vec<[Point<S>; POINTS_PER_NODE]>,
    /// Of each quantity that is integrated, with its place in [`SLOTS`].
    marginals: Vec<(usize, Marginals<'a, S>)>,
}

impl<'a, S: Simd> Abreast<'a, S> {
    pub(super) fn new(simd: S, plan: &'a Plan, lattice: &'a [[[f32; POINTS_PER_NODE]; 3]]) -> Self {
        let zero = splat(simd, 0.0);
        let marginals = plan.scales.iter().map(|scale| {
            (SLOTS.partition_point(|&slot| slot < scale.slot as usize), Marginals::new(simd, scale))
        });
        Self {
            lattice,
            columns: Vec::new(),
            points: vec![
                [Point { weight: zero, values: [zero; 4] }; POINTS_PER_NODE];
                lattice.len()
            ],
            marginals: marginals.collect(),
        }
    }
}

#[inline(always)]
fn kept<S: Simd>(values: [V<S>; crate::model::SLOTS]) -> [V<S>; 4] {
    [values[SLOTS[0]], values[SLOTS[1]], values[SLOTS[2]], values[SLOTS[3]]]
}

/// Evaluates the lattice, and takes the first sweep on the way.
#[simd]
fn evaluate<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &Node<'_, S>,
    centred: &Centred<S>,
    work: &mut Abreast<'_, S>,
) -> Moments<S> {
    let (placement, lifetimes, zero) = (&centred.placement, node.lifetimes(), splat(simd, 0.0));
    let ([s, l, b], volume) = placement.middle(ranges);
    let [s, l] = [s / node.detected[0], l / node.detected[1]];
    let scale = recip(s + l + b);
    let origins = kept(lifetimes.values([s * scale, l * scale, b * scale]));
    let length = if ranges.background_length > 0.0 { ranges.background_length } else { 1.0 };
    let volume = (volume * length).max(1e-30);
    let per_volume = recip(volume);
    let mut sums =
        Moments { volume, weight: zero, squares: zero, origins, offsets: [[zero; 2]; 4] };
    for ([background, share, volumes], out) in work.lattice.iter().zip(&mut work.points) {
        let mut coordinates = [[zero; POINTS_PER_NODE]; 2];
        for i in 0..POINTS_PER_NODE {
            (coordinates[0][i], coordinates[1][i]) =
                (splat(simd, background[i]), splat(simd, share[i]));
        }
        let points = placement.points(ranges, coordinates[0], coordinates[1]);
        let mut detected = [points[0].detected; POINTS_PER_NODE];
        for (i, (point, out)) in points.iter().zip(out.iter_mut()).enumerate() {
            detected[i] = point.detected;
            out.weight = point.jacobian * (per_volume * volumes[i]);
            out.values = kept(lifetimes.values(point.fractions));
        }
        for (out, log_likelihood) in
            out.iter_mut().zip(pivot_log_likelihood(&work.columns, node, &detected))
        {
            out.weight = (out.weight * exp(log_likelihood)).max(WEIGHTS[0]).min(WEIGHTS[1]);
        }
        for &Point { weight, values } in &*out {
            (sums.weight, sums.squares) =
                (sums.weight + weight, weight.mul_add(weight, sums.squares));
            for (([first, second], value), origin) in
                sums.offsets.iter_mut().zip(values).zip(origins)
            {
                let weighted = weight * (value - origin);
                (*first, *second) = (*first + weighted, weighted.mul_add(value - origin, *second));
            }
        }
    }
    sums
}

/// A lane's four histograms side by side, so that a byte indexes them, and a cache line to stagger the lanes.
type Histograms = [i32; 4 * BINS + LANES];

/// Sixteen whole numbers in one cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Whole([i32; LANES]);

/// Inlined, it would take the vectors apart in registers, and more slowly.
#[inline(never)]
fn scatter(
    mass: &mut [Histograms; LANES],
    bins: &[Whole; POINTS_PER_NODE],
    units: &[Whole; POINTS_PER_NODE],
) {
    for (lane, mass) in mass.iter_mut().enumerate() {
        for (Whole(bins), Whole(units)) in bins.iter().zip(units) {
            for &bin in bytemuck::bytes_of(&bins[lane]) {
                mass[usize::from(bin)] = mass[usize::from(bin)].wrapping_add(units[lane]);
            }
        }
    }
}

/// The second sweep, into marginals that are framed.
#[simd]
fn add_histograms<S: Simd>(simd: S, normalise: V<S>, work: &mut Abreast<'_, S>) {
    // For each quantity: the left edge, bins per unit, and a bin and that edge in standard deviations from the mean.
    let mut frames = [[splat(simd, 0.0); 4]; 4];
    for (place, lanes) in &work.marginals {
        let per_sd = recip(lanes.sd.max(1e-15));
        frames[*place] = [
            lanes.left,
            recip(lanes.bin_width),
            lanes.bin_width * per_sd,
            (lanes.left - lanes.mean) * per_sd,
        ];
    }
    let (mut mass, mut kurtosis) = ([[0; _]; LANES], [splat(simd, 1e-30); 4]);
    let [mut bins, mut units] = [[Whole([0; LANES]); POINTS_PER_NODE]; 2];
    for points in &work.points {
        for (i, point) in points.iter().enumerate() {
            let weight = point.weight * normalise;
            let mut word = i32x16::splat(simd, FOUR_STARTS);
            for (place, [left, per_bin, z_per_bin, z_left]) in frames.into_iter().enumerate() {
                let position = (point.values[place] - left) * per_bin;
                let z = position.mul_add(z_per_bin, z_left);
                let excess = z.mul_sub(z, 1.0).min(1e12) * weight;
                kurtosis[place] = excess.mul_add(excess, kurtosis[place]);
                word |= position.max(0.0).min((BINS - 1) as f32).to_int::<i32x16<S>>()
                    << (8 * place as u32);
            }
            (bins[i].0, units[i].0) = (*word, *weight.mul_add(UNITS, 0.5).to_int::<i32x16<S>>());
        }
        scatter(&mut mass, &bins, &units);
    }
    for (place, lanes) in &mut work.marginals {
        lanes.kurtosis = kurtosis[*place];
        for first in (0..BINS).step_by(LANES) {
            let mut rows = [normalise; LANES];
            for (row, mass) in rows.iter_mut().zip(&mass) {
                let units = i32x16::from_slice(simd, &mass[*place % 4 * BINS + first..][..LANES]);
                *row = units.to_float::<V<S>>() * UNITS.recip();
            }
            lanes.set_mass(first, &rows);
        }
    }
}

/// Fits the histograms at `positions` of `fits`, given their pivots and centres.
#[simd]
pub(super) fn fit<S: Simd>(
    simd: S,
    (plan, ranges, node): (&Plan, &Ranges, &Node<'_, S>),
    (counts, centred): (&[V<S>], &Centred<S>),
    work: &mut Abreast<'_, S>,
    positions: &[usize],
    fits: &mut [PixelFit],
) {
    let [s, l, b] = centred.detected;
    work.columns.clear();
    for (&count, (&short, &long)) in counts.iter().zip(node.shapes()) {
        let rate = s.mul_add(short, l.mul_add(long, b)).max(LEAST_RATE);
        work.columns.push(WeightedLn::new(simd, count, rate, recip(rate)));
    }
    let sums = evaluate(simd, ranges, node, centred, work);
    let normalise = recip(sums.weight);
    for (place, lanes) in &mut work.marginals {
        let [first, second] = sums.offsets[*place];
        let correction = first * normalise;
        lanes.mean = sums.origins[*place] + correction;
        lanes.sd = second.mul_sub(normalise, correction * correction).max(0.0).sqrt();
        lanes.squares = sums.squares * normalise * normalise;
        lanes.frame();
    }
    add_histograms(simd, normalise, work);
    for ((_, lanes), scale) in work.marginals.iter_mut().zip(&plan.scales) {
        let finished = finish(simd, lanes);
        for (lane, &position) in positions.iter().enumerate() {
            fits[position].summaries[scale.slot as usize] = lanes.summary(&finished, lane);
        }
    }
    let log_evidence = ln(sums.weight) + ln(sums.volume) - plan.log_volume;
    // The weights of a sound centre sum to about 10, far from where they are cut off.
    let sound = sums.weight.simd_gt(1e-4) & sums.weight.simd_lt(1e6);
    let (errors, tau_ns) = (
        sound.select(splat(simd, 0.0), splat(simd, 1e3)),
        [0, 1].map(|j| node.log_tau[j][0].exp()),
    );
    for (lane, &position) in positions.iter().enumerate() {
        let (fit, centre) = (
            &mut fits[position],
            Centre::of_lane(node, &centred.detected, &centred.placement.centre, lane),
        );
        fit.centre = centre.parameters(node, lane, tau_ns);
        fit.log_evidence = log_evidence[lane].into();
        fit.evaluations +=
            centred.steps[lane] as u64 + (work.lattice.len() * POINTS_PER_NODE) as u64;
        fit.summaries[plan.scales[0].slot as usize].error += errors[lane];
    }
}
