//! The templates at sixteen pairs of lifetimes.

use std::hint::black_box;

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::unit::Unit;
use crate::lanes::{
    LANES, V, exp, is_avx512, parts, pick, recip, set_part, splat, transpose_square,
};
use crate::model::SLOTS;
use crate::posterior::{Axis, Block, Pieces, SCALAR_COLUMNS, Table, Tier};

#[derive(Clone)]
pub(super) struct Node<'a, S: Simd> {
    pub tier: &'a Tier,
    /// The table's columns for the short and the long component, one lifetime per lane.
    columns: [Vec<V<S>>; 2],
    pub log_tau: [V<S>; 2],
    pub detected: [V<S>; 2],
}

/// What the quantities need of a node's lifetimes.
pub(super) struct Lifetimes<S: Simd> {
    tau: [V<S>; 2],
    /// A short photon's amplitude over a long one's.
    amplitude_ratio: V<S>,
}

impl<S: Simd> Lifetimes<S> {
    /// Every quantity, by slot.
    #[inline(always)]
    pub(super) fn values(&self, fractions: [V<S>; 3]) -> [V<S>; SLOTS] {
        let ([short, long, background], [tau_short, tau_long]) = (fractions, self.tau);
        let amplitude = Unit::from_odds(short * self.amplitude_ratio, long);
        let tau_mean = amplitude.x.mul_add(tau_short, amplitude.rest * tau_long);
        let efficiency = (tau_long - tau_short) / tau_long;
        [short, long, background, tau_short, tau_long, amplitude.x, tau_mean, efficiency]
    }
}

impl<'a, S: Simd> Node<'a, S> {
    /// Starts at the low end of both ranges, where a fixed lifetime stays.
    pub(super) fn new(simd: S, tier: &'a Tier) -> Self {
        let zero = splat(simd, 0.0);
        let columns = vec![zero; tier.table.blocks * LANES];
        let mut node = Self {
            tier,
            columns: [columns.clone(), columns],
            log_tau: [zero; 2],
            detected: [splat(simd, 1.0); 2],
        };
        for (component, axis) in tier.table.axes.iter().enumerate() {
            node.set_lifetime(component, splat(simd, axis.low));
        }
        node
    }

    #[inline(always)]
    pub(super) fn set_lifetime(&mut self, component: usize, log_tau: V<S>) {
        set_lifetimes(log_tau.simd, std::array::from_mut(self), component, &[log_tau]);
    }

    /// Moves the free lifetimes.
    #[inline(always)]
    pub(super) fn move_to(&mut self, log_tau: [V<S>; 2]) {
        for (component, log_tau) in log_tau.into_iter().enumerate() {
            if self.tier.table.axes[component].is_free() {
                self.set_lifetime(component, log_tau);
            }
        }
    }

    /// The two components in each of the tier's columns.
    #[inline(always)]
    pub(super) fn shapes(&self) -> impl Iterator<Item = (&V<S>, &V<S>)> {
        let range = SCALAR_COLUMNS..SCALAR_COLUMNS + self.tier.columns;
        self.columns[0][range.clone()].iter().zip(&self.columns[1][range])
    }

    /// Fractions of the window as fractions of the photons that are counted.
    #[inline(always)]
    pub(super) fn detect(&self, fractions: [V<S>; 3]) -> [V<S>; 3] {
        let (short, long) = (fractions[0] * self.detected[0], fractions[1] * self.detected[1]);
        let scale = recip(short + long + fractions[2]);
        [short * scale, long * scale, fractions[2] * scale]
    }

    #[inline(always)]
    pub(super) fn lifetimes(&self) -> Lifetimes<S> {
        Lifetimes {
            tau: [exp(self.log_tau[0]), exp(self.log_tau[1])],
            amplitude_ratio: exp(self.columns[1][1] - self.columns[0][1]),
        }
    }
}

/// Blends `N` rows for each lane, from `starts` on, and turns the results into `count` columns.
#[inline(always)]
fn interpolate<S: Simd, const N: usize>(
    simd: S,
    table: &Table,
    starts: &[i32; LANES],
    weights: &[[f32; LANES]; N],
    (out, count): (&mut [V<S>], usize),
) {
    let (stride, side) = (table.blocks, S::f32s::LEN);
    for (block, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let length = table.values.len() - (N - 1) * stride - block;
        let taps: [&[Block]; N] =
            std::array::from_fn(|tap| &table.values[tap * stride + block..][..length]);
        for (across, out) in out.chunks_exact_mut(side).enumerate() {
            let left = count.saturating_sub(block * LANES + across * side);
            for down in 0..if left > 0 { parts::<S>() } else { 0 } {
                let mut rows = [S::f32s::splat(simd, 0.0); LANES];
                for (lane, row) in (down * side..).zip(&mut rows[..side]) {
                    let start = starts[lane] as u32 as usize;
                    for tap in 0..N {
                        let values = taps[tap][start].part(simd, across);
                        let weight = weights[tap][lane];
                        *row =
                            if tap == 0 { values * weight } else { values.mul_add(weight, *row) };
                    }
                }
                // What is not stored is not shuffled either.
                match left {
                    ..=4 => store_columns(simd, &rows, &mut out[..4], down),
                    5..=8 if side > 8 => store_columns(simd, &rows, &mut out[..8], down),
                    _ => store_columns(simd, &rows, out, down),
                }
            }
        }
    }
}

#[inline(always)]
fn store_columns<S: Simd>(simd: S, rows: &[S::f32s; LANES], out: &mut [V<S>], index: usize) {
    for (out, &column) in out.iter_mut().zip(&transpose_square(simd, rows)) {
        set_part(out, index, column);
    }
}

/// The columns at some distances from the low end of the range, from the rows of the table.
#[inline(always)]
fn blend_rows<S: Simd>(table: &Table, axis: Axis, distance: V<S>, out: (&mut [V<S>], usize)) {
    let (simd, position) = (distance.simd, distance * axis.density);
    let rows: i32x16<S> = position.to_int();
    let t = position - rows.to_float::<V<S>>();
    let starts = *((rows + axis.first_row as i32) * table.blocks as i32);
    // From memory, a number is spread over the lanes for free. The compiler would rather shuffle it there.
    if table.taps == 2 {
        let weights = [*(-t + 1.0), *t];
        interpolate(simd, table, black_box(&starts), black_box(&weights), out);
    } else {
        let (inner, outer) = (t * (t - 1.0), (t + 1.0) * (t - 2.0));
        let weights = [
            *(inner * (t - 2.0) * (-1.0 / 6.0)),
            *(outer * (t - 1.0) * 0.5),
            *(outer * t * -0.5),
            *(inner * (t + 1.0) * (1.0 / 6.0)),
        ];
        interpolate(simd, table, black_box(&starts), black_box(&weights), out);
    }
}

/// The same from polynomials of `TERMS` terms, for several nodes, which share the loads.
#[inline(always)]
fn evaluate_pieces<S: Simd, const N: usize, const TERMS: usize>(
    pieces: &Pieces,
    distances: [V<S>; N],
    out: [&mut [V<S>]; N],
) {
    let mut places = [(distances[0], i32x16::splat(distances[0].simd, 0)); N];
    for (place, distance) in places.iter_mut().zip(distances) {
        let position = distance * pieces.density;
        let piece = position.min(LANES as f32 - 0.5).floor();
        *place = (position - piece - 0.5, piece.to_int());
    }
    let columns = pieces.coefficients.as_chunks::<TERMS>().0;
    let mut out = out.map(|out| &mut out[..columns.len()]);
    for (column, &coefficients) in columns.iter().enumerate() {
        let least = if column < SCALAR_COLUMNS { f32::MIN } else { 0.0 };
        for (out, &(t, piece)) in out.iter_mut().zip(&places) {
            let mut sum = pick(&coefficients[0].0, piece);
            for coefficient in &coefficients[1..] {
                sum = sum.mul_add(t, pick(&coefficient.0, piece));
            }
            out[column] = sum.max(least);
        }
    }
}

/// Moves one component of some nodes to a lifetime for each lane.
#[simd]
pub(super) fn set_lifetimes<S: Simd, const N: usize>(
    simd: S,
    nodes: &mut [Node<'_, S>; N],
    component: usize,
    log_tau: &[V<S>; N],
) {
    let (tier, mut distances) = (nodes[0].tier, *log_tau);
    let axis = tier.table.axes[component];
    for distance in &mut distances {
        *distance = distance.max_precise(axis.low).min(axis.high) - axis.low;
    }
    let out = nodes.each_mut().map(|node| &mut node.columns[component][..]);
    match tier.table.pieces[component].as_ref().filter(|_| is_avx512(simd)) {
        Some(pieces @ Pieces { terms: 3, .. }) => {
            evaluate_pieces::<_, N, 3>(pieces, distances, out)
        }
        Some(pieces @ Pieces { terms: 4, .. }) => {
            evaluate_pieces::<_, N, 4>(pieces, distances, out)
        }
        Some(pieces @ Pieces { terms: 5, .. }) => {
            evaluate_pieces::<_, N, 5>(pieces, distances, out)
        }
        Some(pieces @ Pieces { terms: 6, .. }) => {
            evaluate_pieces::<_, N, 6>(pieces, distances, out)
        }
        _ => {
            for (out, distance) in out.into_iter().zip(distances) {
                blend_rows(&tier.table, axis, distance, (out, SCALAR_COLUMNS + tier.columns));
            }
        }
    }
    for (node, &log_tau) in nodes.iter_mut().zip(log_tau) {
        node.log_tau[component] = log_tau;
        if !tier.even {
            node.detected[component] = exp(node.columns[component][0]);
        }
    }
}
