//! A cell under a learned prior. Its points follow a [`Window`]: the index has a distribution with Cauchy's tails,
//! which reach a second mode far away, and each nuisance a logistic one given those before it.
//!
//! [`Population`] has the same prior in scalar code, which the reference backend integrates.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::lattice::Lattice;
use super::points::{Block, Points};
use super::{Cell, on_points};
use crate::lanes::{LANES, Lanes, V, exp, ln, recip, splat};
use crate::model::linear::{Cholesky, dot};
use crate::model::population::{
    Coordinate, Coordinates, LOGISTIC_SCALE, MAX_COORDINATES, Population, STATES, Vector,
    class_photons,
};
use crate::model::{Parameters, Span};
use crate::posterior::groups::Groups;
use crate::posterior::tangent::{Matrix, Tangent};
use crate::posterior::templates::Templates;
use crate::posterior::window::{Window, of_nuisances, precisions};

/// The scales of the two kinds of distribution, in standard deviations. A member lies up to one off the middle.
const INDEX_SPREAD: f64 = 2.0;
const NUISANCE_SPREAD: f64 = 1.4;

/// The share of the points that is spread over the index's range. Next to a sharp peak, a faint floor holds much
/// of the variance.
const DEFENSIVE: f64 = 0.15;

/// Bins are laid out under a tempered likelihood that peaks in the window. But a member with a second mode has its own
/// peak toward that, and the bins must reach it. So the typical prior rises away from the window, by this share of
/// what the likelihood falls in its logarithm, and by no more than so much.
const LIFT: f64 = 0.35;
const MOST_LIFT: f32 = 10.0;

/// The log of the weight of a point that the model does not allow: nothing, whatever a member adds to it.
const EXCLUDED: f32 = -1e4;

/// The distribution of the index: `centre + scale·a/(1 − a²)`, with `a` uniform within each state.
struct Indices<'a> {
    population: &'a Population,
    centre: f64,
    scale: f64,
    /// For each edge: its `a`, and the share of the points below it.
    turns: [f64; STATES + 1],
    below: [f64; STATES + 1],
}

impl<'a> Indices<'a> {
    fn new(population: &'a Population, [centre, sd]: [f64; 2]) -> Self {
        let (edges, scale) = (&population.edges, INDEX_SPREAD * sd);
        let turns = edges
            .map(|edge| (edge - centre) / scale)
            .map(|x| 2.0 * x / (1.0 + 1.0f64.hypot(2.0 * x)));
        let along = |values: &[f64; STATES + 1], edge: usize| {
            (values[edge] - values[0]) / (values[STATES] - values[0])
        };
        let below = std::array::from_fn(|edge| {
            (1.0 - DEFENSIVE) * along(&turns, edge) + DEFENSIVE * along(edges, edge)
        });
        Self { population, centre, scale, turns, below }
    }

    /// The state and the index with a share of the points below them, and the slope of the one by the other.
    fn quantile(&self, share: f64) -> (usize, f64, f64) {
        let (Self { turns, below, .. }, edges) = (self, &self.population.edges);
        let state = below[1..STATES].partition_point(|&below| below <= share);
        let stretch = (turns[state + 1] - turns[state]) / (below[state + 1] - below[state]);
        let a = turns[state] + (share - below[state]) * stretch;
        let reach = (1.0 - a * a).max(1e-15).recip();
        let index =
            Span::new(edges[state], edges[state + 1]).clamp(self.centre + self.scale * a * reach);
        (state, index, stretch * self.scale * (1.0 + a * a) * reach * reach)
    }
}

/// The normal approximation of the nuisances in a window.
struct Proposal {
    class: usize,
    middle: Vector,
    /// How they fall as the index rises.
    coupling: Vector,
    /// The columns of `L⁻ᵀ`, which take independent draws to them, the last one first.
    columns: Matrix,
    /// The index's standard deviation, and the information that the photons alone have on it.
    sd: f64,
    information: f64,
}

impl Proposal {
    fn new(level: Level, groups: &Groups, population: &Population, window: Window) -> Self {
        let (class, middle) = (window.class, window.offset(level, groups, population));
        let tangent = Tangent::new(level, groups, population, class, &middle);
        let curvature =
            tangent.curvature(class_photons(class), &precisions(population, class, &middle));
        let factor = Cholesky::new(of_nuisances(curvature));
        let columns =
            std::array::from_fn(|a| factor.backward(std::array::from_fn(|b| f64::from(a == b))));
        let coupling = factor.backward(factor.forward(curvature[0]));
        let information = curvature[0][0] - dot(&coupling, &curvature[0]);
        Self { class, middle, coupling, columns, sd: window.index(population)[1], information }
    }
}

#[inline(always)]
fn clamp<S: Simd>(values: V<S>, range: Span) -> V<S> {
    values.max(range.low as f32).min(range.high as f32)
}

/// The probabilities that a logistic distribution has below a range, and within it.
#[inline(always)]
fn logistic_shares<S: Simd>(centre: V<S>, scale: f32, range: Span) -> (V<S>, V<S>) {
    let low = recip(exp((centre - range.low as f32) * scale.recip()) + 1.0);
    (low, recip(exp((centre - range.high as f32) * scale.recip()) + 1.0) - low)
}

/// The coordinates at some indices, from uniform `shares`; and the log of the nuisances' prior over their proposal.
#[inline(always)]
fn draw<S: Simd>(
    population: &Population,
    proposal: &Proposal,
    index: V<S>,
    shares: &[V<S>],
) -> ([V<S>; MAX_COORDINATES], V<S>) {
    let (nuisances, mut log_weight) = (&population.classes[proposal.class], splat(index.simd, 0.0));
    // Further out, the tangent says no more how the nuisances follow the index.
    let distance =
        clamp(index - proposal.middle[0] as f32, Span::new(-4.0 * proposal.sd, 4.0 * proposal.sd));
    let (mut offsets, mut values) = ([index; MAX_COORDINATES], [index; MAX_COORDINATES]);
    for (place, offset) in offsets.iter_mut().enumerate().take(shares.len()) {
        *offset = distance.mul_add(-proposal.coupling[place] as f32, proposal.middle[place] as f32);
    }
    for place in (1..shares.len()).rev() {
        let (range, column) = (population.coordinates.range(place), &proposal.columns[place]);
        let mean = (index - population.origin[0] as f32)
            .mul_add(population.slope[place] as f32, nuisances.mean[place] as f32);
        let (mean, scale) =
            (clamp(mean, range), (LOGISTIC_SCALE * NUISANCE_SPREAD * column[place]) as f32);
        let centre = clamp(mean + offsets[place], range);
        let (below, within) = logistic_shares(centre, scale, range);
        let p = shares[place].mul_add(within, below).max(1e-7).min(1.0 - 1e-7);
        values[place] = clamp(ln(p / (-p + 1.0)).mul_add(scale, centre), range);
        let sds = (values[place] - mean - offsets[place]) * column[place].recip() as f32;
        for (offset, &factor) in offsets[..place].iter_mut().zip(column) {
            *offset = sds.mul_add(factor as f32, *offset);
        }
        values[0] -=
            (values[place] - population.origin[place] as f32) * population.shear[place] as f32;

        let own_scale = (LOGISTIC_SCALE * nuisances.sd[place]) as f32;
        let z = (values[place] - mean).abs() * own_scale.recip();
        let (tail, own_within) = (exp(-z) + 1.0, logistic_shares(mean, own_scale, range).1);
        log_weight +=
            ln(within * (scale / own_scale) / (p * (-p + 1.0) * tail * tail * own_within)) - z;
    }
    (values, log_weight)
}

/// Points at some coordinates. Those that the model does not allow are moved into it, and lose their weight.
#[inline(always)]
fn block<S: Simd>(coordinates: &Coordinates, values: &[V<S>], mut log_weight: V<S>) -> Block {
    let (prior, simd) = (&coordinates.prior, log_weight.simd);
    let (mut at, excluded) =
        (prior.corner().map(|x| Lanes::splat(x as f32)), splat(simd, EXCLUDED));
    let mut left = splat(simd, 1.0);
    for (place, (coordinate, &value)) in coordinates.list.iter().zip(values).enumerate() {
        let mut nearest = clamp(value, coordinates.range(place));
        match *coordinate {
            Coordinate::Share(component) => {
                nearest = nearest.min(left);
                (at.fractions[component], left) = (nearest.into(), left - nearest);
            }
            Coordinate::LogLifetime(decay) => at.tau_ns[decay] = exp(nearest).into(),
            Coordinate::Background => at.fractions[prior.background()] = nearest.into(),
        }
        log_weight = nearest.simd_eq(value).select(log_weight, excluded);
    }
    at.fractions[prior.decays() - 1] = left.into();
    let signal = -at.fractions[prior.background()].load(simd) + 1.0;
    for fraction in &mut at.fractions[..prior.background()] {
        *fraction = (fraction.load(simd) * signal).into();
    }
    for pair in at.tau_ns[..prior.decays()].windows(2) {
        log_weight = pair[0].load(simd).simd_gt(pair[1].load(simd)).select(excluded, log_weight);
    }
    Block { at, log_weight: log_weight.into() }
}

/// The points, weighted for a typical member; each one's state; and the log of that member's prior there.
#[simd]
fn place<S: Simd>(
    simd: S,
    indices: &Indices<'_>,
    proposal: &Proposal,
    lattice: &Lattice,
    seed: u64,
) -> (Vec<Block>, Vec<[u8; LANES]>, Vec<Lanes>) {
    let (population, shift) = (indices.population, lattice.shift(seed));
    let (mut blocks, mut states, mut typical) = (Vec::new(), Vec::new(), Vec::new());
    for number in 0..lattice.points / LANES {
        let mut shares = [splat(simd, 0.0); MAX_COORDINATES];
        for ((share, coordinate), &shift) in
            shares.iter_mut().zip(lattice.block(number)).zip(&shift)
        {
            *share = (coordinate.load(simd) + shift).fract();
        }
        let (mut own_states, [mut index, mut slope, mut width]) =
            ([0; LANES], [Lanes::default(); 3]);
        for lane in 0..LANES {
            let (state, value, own_slope) = indices.quantile(shares[0][lane].into());
            (own_states[lane], index[lane], slope[lane], width[lane]) =
                (state as u8, value as f32, own_slope as f32, population.width(state) as f32);
        }
        let (values, log_weight) =
            draw(population, proposal, index.load(simd), &shares[..shift.len()]);
        // Student's distribution with three degrees of freedom has a sharp peak and long tails, as the members do.
        let z = (index.load(simd) - indices.centre as f32) * proposal.sd.recip() as f32;
        let lift = (z * z * (0.5 * LIFT * proposal.information * proposal.sd.powi(2)) as f32)
            .min(MOST_LIFT);
        let log_density = ln(z.mul_add(z, 1.0)).mul_add(-2.0, lift - proposal.sd.ln() as f32);
        blocks.push(block(
            &population.coordinates,
            &values,
            log_weight + ln(slope.load(simd)) + log_density,
        ));
        states.push(own_states);
        typical.push((log_density + ln(width.load(simd))).into());
    }
    (blocks, states, typical)
}

impl Cell {
    /// For the histograms in a window; `None` if no few pivots serve. With `own`, the bins that one histogram sees and
    /// its counts, it is for that one alone and needs no pivots. `lattice` has an axis for each coordinate.
    pub(crate) fn windowed(
        level: Level,
        groups: &Groups,
        population: &Population,
        window: Window,
        (lattice, seed): (&Lattice, u64),
        own: Option<(&Templates, &[f32])>,
    ) -> Option<Self> {
        let (indices, proposal) = (
            Indices::new(population, window.index(population)),
            Proposal::new(level, groups, population, window),
        );
        let (blocks, states, typical) =
            dispatch!(level, simd => place(simd, &indices, &proposal, lattice, seed));
        let coordinates = &population.coordinates;
        let peak: Parameters = coordinates
            .parameters(&coordinates.nearest(population.locate(window.class, &proposal.middle)));
        let blocks_per_node =
            if coordinates.prior.free_lifetimes().is_empty() { blocks.len() } else { 1 };
        let points = Points { blocks, blocks_per_node, peak: peak.map(|x| x as f32) };
        let mut cell = if let Some((bins, counts)) = own {
            dispatch!(level, simd => super::own(simd, bins, counts, points))
        } else {
            // The pivots are to serve a member that has more photons than it expects.
            let photons = (class_photons(window.class).sqrt() + 1.5).powi(2) as f32;
            let centre =
                &groups.probabilities(level, &points.peak).map(|p| photons * p)[..groups.len()];
            let bins = groups.seen_by_cell(centre, window.rate_steps);
            dispatch!(level, simd => on_points(simd, groups, &bins, centre, points))?
        };
        // The bins are laid out, so the typical prior makes way for each member's own.
        let log_weights = cell.table.rows.iter_mut().step_by(1 + cell.table.terms).flatten();
        for (log_weights, typical) in log_weights.zip(typical) {
            log_weights.iter_mut().zip(typical.0).for_each(|(log, typical)| *log -= typical);
        }
        cell.table.states = states.as_flattened().as_chunks().0.to_vec();
        Some(cell)
    }
}
