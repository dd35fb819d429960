//! The posterior's weight and every quantity at the points of a grid.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Placement, Ranges};
use super::lanes::{V, ln, splat};
use super::mesh::Mesh;
use super::node::{Node, Pixel};
use crate::model::{Prior, SLOTS};
use crate::posterior::lattice::{
    CROWD_FRACTIONS, CROWD_LIFETIMES, INNER_KNOTS, OUTER_KNOTS, POINTS_PER_NODE, coordinate, crowd,
    generator, mesh_cell,
};
use crate::posterior::{LANES, UniformGrid};

/// Sixteen evaluated points.
#[derive(Clone, Copy)]
pub(super) struct Points<S: Simd> {
    /// Its logarithm, until the reduction exponentiates it.
    pub weight: V<S>,
    pub values: [V<S>; SLOTS],
}

/// Sixteen nodes of a lattice, with all that is the same for every histogram worked out.
#[derive(Clone, Default)]
pub(super) struct LatticeBlock {
    /// For the outer and the inner lifetime: the mesh's cell, and how far along it.
    cells: [[u8; LANES]; 2],
    along: [[f32; LANES]; 2],
    /// For each point of a node: its other two coordinates, and the log of the volume it stands for.
    log_volume: [[f32; LANES]; POINTS_PER_NODE],
    background: [[f32; LANES]; POINTS_PER_NODE],
    share: [[f32; LANES]; POINTS_PER_NODE],
}

pub(super) fn lay_out(prior: &Prior, level: u32) -> Vec<LatticeBlock> {
    let (free, points) = (prior.free_lifetimes(), 1usize << level);
    let ([inner, background, share], nodes) = (generator(free, level), points / POINTS_PER_NODE);
    let mut blocks = vec![LatticeBlock::default(); nodes / LANES];
    for node in 0..nodes {
        // Neighbours go to different blocks. In one block they would wait on each other to add to the same bins.
        let (block, lane) = (&mut blocks[node % (nodes / LANES)], node / (nodes / LANES));
        let mut volume = 1.0 / points as f32;
        for (axis, (multiplier, knots)) in
            [(1, OUTER_KNOTS), (inner, INNER_KNOTS)].into_iter().enumerate().take(free)
        {
            let (y, slope) = crowd(coordinate(node, multiplier, nodes), CROWD_LIFETIMES);
            let (cell, along, probability) = mesh_cell(y, knots);
            (block.cells[axis][lane], block.along[axis][lane]) = (cell as u8, along);
            volume *= slope / probability;
        }
        for point in 0..POINTS_PER_NODE {
            let mut volume = volume;
            let mut place = |multiplier: u32, free: bool| {
                let (y, slope) =
                    crowd(coordinate(node + point * nodes, multiplier, points), CROWD_FRACTIONS);
                volume *= if free { slope } else { 1.0 };
                y
            };
            block.background[point][lane] = place(background, prior.f_background.is_free());
            block.share[point][lane] = place(share, prior.has_short());
            block.log_volume[point][lane] = volume.ln();
        }
    }
    blocks
}

/// Moves the node to a block's lifetimes, and returns the log of their volume per cell of the mesh.
#[inline(always)]
fn map_lifetimes<S: Simd>(
    simd: S,
    node: &mut Node<'_, S>,
    mesh: &Mesh,
    block: &LatticeBlock,
) -> V<S> {
    let [short, long] = node.tier.table.axes;
    let mut corners = [[0.0; LANES]; 6];
    for (lane, (&row, &column)) in block.cells[0].iter().zip(&block.cells[1]).enumerate() {
        let (row, column) =
            (usize::from(row).min(OUTER_KNOTS - 2), usize::from(column).min(INNER_KNOTS - 2));
        for side in 0..2 {
            corners[side][lane] = mesh.outer[row + side];
            corners[2 + side][lane] = mesh.inner[row + side][column];
            corners[4 + side][lane] = mesh.inner[row + side][column + 1];
        }
    }
    let along = V::load_array(simd, block.along[0]);
    let (mut blends, mut length) = ([along; 3], along);
    for (pair, blend) in blends.iter_mut().enumerate().rev() {
        let left = V::load_array(simd, corners[2 * pair]);
        length = V::load_array(simd, corners[2 * pair + 1]) - left;
        *blend = along.mul_add(length, left);
    }
    let [outer, left, right] = blends;
    if short.is_free() && long.is_free() {
        let inner = V::load_array(simd, block.along[1]).mul_add(right - left, left);
        node.move_to([outer, inner]);
        ln(length * (right - left)) + outer + inner
    } else {
        node.move_to([outer; 2]);
        ln(length) + outer
    }
}

/// How the lattice is bent onto one histogram's posterior.
pub(super) enum Map<'a, S: Simd> {
    /// The lifetimes are fixed.
    Fractions(&'a Placement<S>),
    Lifetimes(&'a Mesh),
}

#[simd]
pub(super) fn adaptive<S: Simd>(
    simd: S,
    ranges: &Ranges,
    node: &mut Node<'_, S>,
    pixel: &Pixel,
    map: &Map<'_, S>,
    lattice: &[LatticeBlock],
    out: &mut Vec<Points<S>>,
) {
    let zero = splat(simd, 0.0);
    out.resize(lattice.len() * POINTS_PER_NODE, Points { weight: zero, values: [zero; SLOTS] });
    for (block, out) in lattice.iter().zip(out.as_chunks_mut::<POINTS_PER_NODE>().0) {
        let placed;
        let (placement, log_volume) = match *map {
            Map::Fractions(placement) => (placement, zero),
            Map::Lifetimes(mesh) => {
                let log_volume = map_lifetimes(simd, node, mesh, block);
                placed = pixel.place(simd, ranges, node);
                (&placed, log_volume)
            }
        };
        let points = placement.points(ranges, &block.background, &block.share);
        let mut detected = [[zero; 3]; POINTS_PER_NODE];
        for (i, (point, out)) in points.iter().zip(out.iter_mut()).enumerate() {
            detected[i] = point.detected;
            out.weight = ln(point.jacobian) + log_volume + V::load_array(simd, block.log_volume[i]);
            out.values = node.values(point.fractions);
        }
        for (out, log_likelihood) in out.iter_mut().zip(pixel.log_likelihood(node, &detected)) {
            out.weight += log_likelihood;
        }
    }
}

/// Evaluates some of a uniform grid's points, which count through its fractions fastest.
#[simd]
pub(super) fn uniform<S: Simd>(
    simd: S,
    node: &mut Node<'_, S>,
    pixel: &Pixel,
    grid: &UniformGrid,
    points: Range<usize>,
    out: &mut Vec<Points<S>>,
) {
    out.clear();
    let mut placed = None;
    for first in points.clone().step_by(LANES) {
        let (mut fractions, mut lifetimes) = ([[0.0; LANES]; 4], [[0.0; LANES]; 4]);
        let locate = |lane: usize| (first + lane).min(points.end - 1);
        for lane in 0..LANES {
            for i in 0..4 {
                fractions[i][lane] = grid.fractions[locate(lane) % grid.fractions.len()][i];
                lifetimes[i][lane] = grid.lifetimes[locate(lane) / grid.fractions.len()][i];
            }
            if first + lane >= points.end {
                fractions[3][lane] = -1e30;
            }
        }
        if placed != Some(lifetimes) {
            node.move_to([V::load_array(simd, lifetimes[0]), V::load_array(simd, lifetimes[1])]);
            placed = Some(lifetimes);
        }
        let log_volume = V::load_array(simd, fractions[3]) + V::load_array(simd, lifetimes[3]);
        let fractions = [
            V::load_array(simd, fractions[0]),
            V::load_array(simd, fractions[1]),
            V::load_array(simd, fractions[2]),
        ];
        let [log_likelihood] = pixel.log_likelihood(node, &[node.detect(fractions)]);
        out.push(Points { weight: log_likelihood + log_volume, values: node.values(fractions) });
    }
}
