//! Evaluated points, as the evaluation hands them to the reduction.

use fearless_simd::prelude::*;

use crate::lanes::{V, splat};
use crate::model::SLOTS;
use crate::posterior::lattice::POINTS_PER_NODE;

/// The slots of the quantities that depend on the lifetimes alone, and of the others.
pub(super) const NODE_SLOTS: [usize; 3] = [3, 4, 7];
pub(super) const POINT_SLOTS: [usize; SLOTS - NODE_SLOTS.len()] = [0, 1, 2, 5, 6];

/// The points of sixteen nodes.
#[derive(Clone, Copy)]
pub(super) struct Points<S: Simd> {
    /// Their logarithms, until the reduction exponentiates them.
    pub weights: [V<S>; POINTS_PER_NODE],
    /// In the order of [`POINT_SLOTS`].
    pub of_points: [[V<S>; POINT_SLOTS.len()]; POINTS_PER_NODE],
    /// In the order of [`NODE_SLOTS`].
    pub of_nodes: [V<S>; NODE_SLOTS.len()],
}

impl<S: Simd> Points<S> {
    #[inline(always)]
    pub(super) fn zero(simd: S) -> Self {
        let zero = splat(simd, 0.0);
        Self { weights: [zero; _], of_points: [[zero; _]; _], of_nodes: [zero; _] }
    }

    /// `values` are by slot.
    #[inline(always)]
    pub(super) fn set(&mut self, point: usize, values: [V<S>; SLOTS]) {
        for (out, slot) in self.of_points[point].iter_mut().zip(POINT_SLOTS) {
            *out = values[slot];
        }
        if point == 0 {
            for (out, slot) in self.of_nodes.iter_mut().zip(NODE_SLOTS) {
                *out = values[slot];
            }
        }
    }

    #[inline(always)]
    pub(super) fn value(&self, point: usize, place: Place) -> V<S> {
        match place {
            Place::Point(index) => self.of_points[point][index],
            Place::Node(index) => self.of_nodes[index],
        }
    }

    #[inline(always)]
    pub(super) fn node_weight(&self) -> V<S> {
        let [a, b, c, d] = self.weights;
        (a + b) + (c + d)
    }
}

/// Where [`Points`] keeps a quantity.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Point(usize),
    Node(usize),
}

impl Place {
    pub(super) fn of(slot: usize) -> Self {
        let before = |slots: &[usize]| slots.partition_point(|&other| other < slot);
        if NODE_SLOTS.contains(&slot) {
            Self::Node(before(&NODE_SLOTS))
        } else {
            Self::Point(before(&POINT_SLOTS))
        }
    }
}
