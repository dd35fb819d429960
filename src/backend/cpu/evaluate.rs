//! The posterior's weight and every quantity at the points of a grid.

use std::ops::Range;

use fearless_simd::f32x4;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Placement, Ranges};
use super::mesh::Mesh;
use super::node::{Lifetimes, Node, set_lifetimes};
use super::pixel::{Pixel, place};
use super::points::Points;
use crate::lanes::{LANES, V, ln, splat};
use crate::model::Prior;
use crate::posterior::lattice::{
    CROWD_FRACTIONS, CROWD_LIFETIMES, INNER_KNOTS, OUTER_KNOTS, POINTS_PER_NODE, coordinate, crowd,
    generator, mesh_cell,
};
use crate::posterior::{Axis, UniformGrid};

/// Blocks of nodes that are placed together. The smallest lattice of lifetimes has twice as many.
pub(super) const TOGETHER: usize = 4;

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

impl LatticeBlock {
    /// For each node, the background, the share and the volume of its points.
    pub(super) fn fractions(&self) -> [[[f32; POINTS_PER_NODE]; 3]; LANES] {
        std::array::from_fn(|lane| {
            let of = |values: [[f32; LANES]; POINTS_PER_NODE]| values.map(|lanes| lanes[lane]);
            [of(self.background), of(self.share), of(self.log_volume).map(f32::exp)]
        })
    }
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

/// For each lane, the four values from its start on. Some processors load these far faster than they gather.
#[inline(always)]
fn quads<S: Simd>(simd: S, values: &[f32], start: impl Fn(usize) -> usize) -> [V<S>; 4] {
    let mut parts = [splat(simd, 0.0); 4];
    for (first, part) in (0..).step_by(4).zip(&mut parts) {
        let mut quads = [f32x4::splat(simd, 0.0); 4];
        for (lane, quad) in (first..).zip(&mut quads) {
            *quad = f32x4::from_slice(simd, &values[start(lane)..][..4]);
        }
        *part = quads[0].combine(quads[1]).combine(quads[2].combine(quads[3]));
    }
    let (low, high) = (parts[0].deinterleave(parts[1]), parts[2].deinterleave(parts[3]));
    let (even, odd) = (low.0.deinterleave(high.0), low.1.deinterleave(high.1));
    [even.0, odd.0, even.1, odd.1]
}

/// A block's two `log τ`, and the log of their volume per cell of the mesh.
#[inline(always)]
fn map_lifetimes<S: Simd>(
    simd: S,
    both_free: bool,
    mesh: &Mesh,
    block: &LatticeBlock,
) -> [V<S>; 3] {
    let [rows, columns] = block.cells.each_ref();
    let [bottom, top, ..] = quads(simd, &mesh.outer, |lane| usize::from(rows[lane]) % OUTER_KNOTS);
    let along = V::load_array(simd, block.along[0]);
    let outer = along.mul_add(top - bottom, bottom);
    if !both_free {
        return [outer, outer, ln(top - bottom) + outer];
    }
    let corner = |lane: usize| {
        2 * (usize::from(rows[lane]) % OUTER_KNOTS * INNER_KNOTS
            + usize::from(columns[lane]) % INNER_KNOTS)
    };
    let [left, left_rise, right, right_rise] =
        quads(simd, mesh.inner.as_flattened().as_flattened(), corner);
    let (left, right) = (along.mul_add(left_rise, left), along.mul_add(right_rise, right));
    let inner = V::load_array(simd, block.along[1]).mul_add(right - left, left);
    [outer, inner, ln((top - bottom) * (right - left)) + outer + inner]
}

/// Evaluates a block of nodes, each of which stands for `log_volume` of lifetimes.
#[inline(always)]
pub(super) fn block<S: Simd>(
    simd: S,
    ranges: &Ranges,
    (node, lifetimes, log_volume): (&Node<'_, S>, &Lifetimes<S>, V<S>),
    (pixel, placement): (&Pixel, &Placement<S>),
    block: &LatticeBlock,
    out: &mut Points<S>,
) {
    let [mut backgrounds, mut shares] = [[log_volume; POINTS_PER_NODE]; 2];
    for i in 0..POINTS_PER_NODE {
        backgrounds[i] = V::load_array(simd, block.background[i]);
        shares[i] = V::load_array(simd, block.share[i]);
    }
    let points = placement.points(ranges, backgrounds, shares);
    let mut detected = [points[0].detected; POINTS_PER_NODE];
    for (i, point) in points.iter().enumerate() {
        detected[i] = point.detected;
        out.weights[i] = ln(point.jacobian) + log_volume + V::load_array(simd, block.log_volume[i]);
        out.set(i, lifetimes.values(point.fractions));
    }
    for (weight, log_likelihood) in
        out.weights.iter_mut().zip(pixel.log_likelihood(node, &detected))
    {
        *weight += log_likelihood;
    }
}

/// Evaluates a lattice that is bent onto the lifetimes by a mesh.
#[simd]
pub(super) fn through_mesh<S: Simd, const N: usize>(
    simd: S,
    ranges: &Ranges,
    nodes: &mut [Node<'_, S>; N],
    (pixel, mesh): (&Pixel, &Mesh),
    lattice: &[LatticeBlock],
    out: &mut [Points<S>],
) {
    let axes = nodes[0].tier.table.axes;
    let both_free = axes.iter().all(Axis::is_free);
    let mut placements = [Placement::blank(simd); N];
    for (blocks, out) in lattice.as_chunks::<N>().0.iter().zip(out.as_chunks_mut::<N>().0) {
        let mut lifetimes = [[splat(simd, 0.0); N]; 3];
        for (i, block) in blocks.iter().enumerate() {
            [lifetimes[0][i], lifetimes[1][i], lifetimes[2][i]] =
                map_lifetimes(simd, both_free, mesh, block);
        }
        for component in (0..2).filter(|&component| axes[component].is_free()) {
            set_lifetimes(simd, nodes, component, &lifetimes[component]);
        }
        place(simd, ranges, nodes, pixel, &mut placements);
        for i in 0..N {
            let at = (&nodes[i], &nodes[i].lifetimes(), lifetimes[2][i]);
            block(simd, ranges, at, (pixel, &placements[i]), &blocks[i], &mut out[i]);
        }
    }
}

/// The nodes of a uniform grid. Each is a pair of lifetimes with four consecutive sets of fractions.
pub(super) fn uniform_nodes(grid: &UniformGrid) -> usize {
    grid.lifetimes.len() * grid.fractions.len().div_ceil(POINTS_PER_NODE)
}

/// Evaluates some of a uniform grid's nodes, which count through its fractions fastest.
#[simd]
pub(super) fn uniform<S: Simd>(
    simd: S,
    node: &mut Node<'_, S>,
    pixel: &Pixel,
    grid: &UniformGrid,
    nodes: Range<usize>,
    out: &mut Vec<Points<S>>,
) {
    out.resize(nodes.len().div_ceil(LANES), Points::zero(simd));
    let (mut placed, per_pair) = (None, grid.fractions.len().div_ceil(POINTS_PER_NODE));
    for (first, out) in nodes.clone().step_by(LANES).zip(out) {
        let mut fractions = [[[0.0; LANES]; 4]; POINTS_PER_NODE];
        let mut lifetimes = [[0.0; LANES]; 4];
        for lane in 0..LANES {
            let index = (first + lane).min(nodes.end - 1);
            for (lanes, value) in lifetimes.iter_mut().zip(grid.lifetimes[index / per_pair]) {
                lanes[lane] = value;
            }
            for (at, fractions) in (index % per_pair * POINTS_PER_NODE..).zip(&mut fractions) {
                // What only fills a node or a block up has no weight.
                let mut values = grid.fractions[at.min(grid.fractions.len() - 1)];
                if at >= grid.fractions.len() || first + lane >= nodes.end {
                    values[3] = -1e30;
                }
                fractions.iter_mut().zip(values).for_each(|(lanes, value)| lanes[lane] = value);
            }
        }
        if placed != Some(lifetimes) {
            node.move_to([V::load_array(simd, lifetimes[0]), V::load_array(simd, lifetimes[1])]);
            placed = Some(lifetimes);
        }
        let mut detected = [[splat(simd, 0.0); 3]; POINTS_PER_NODE];
        for (i, [short, long, background, log_volume]) in fractions.into_iter().enumerate() {
            let fractions = [
                V::load_array(simd, short),
                V::load_array(simd, long),
                V::load_array(simd, background),
            ];
            detected[i] = node.detect(fractions);
            out.weights[i] = V::load_array(simd, log_volume) + V::load_array(simd, lifetimes[3]);
            out.set(i, node.lifetimes().values(fractions));
        }
        for (weight, log_likelihood) in
            out.weights.iter_mut().zip(pixel.log_likelihood(node, &detected))
        {
            *weight += log_likelihood;
        }
    }
}
