//! The uniform block that every kernel reads, and the sizes of what only the shaders look into.

use bytemuck::{Pod, Zeroable};

use crate::model::SLOTS;
use crate::posterior::{Axis, BINS, Scale};

/// Bytes of the shaders' `Quad`, `Pixel` and `Search`.
pub(super) const QUAD_BYTES: usize = 32;
pub(super) const PIXEL_BYTES: usize = 64;
pub(super) const SEARCH_BYTES: usize = 17_552;

/// Floats in one block's partial sums.
pub(super) const PARTIAL_FIELDS: usize = 6 + BINS;

/// Workgroups along the first axis of a dispatch.
pub(super) const DISPATCH_WIDTH: usize = 4096;

/// A joint marginal's probabilities come in units of one over this.
pub(super) const JOINT_UNITS: f32 = 2_147_483_648.0;

/// Offsets (`_at`) into `tables` are in quads, and those into `input` and `scratch` in words.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub(super) struct Params {
    pub axes: [Axis; 2],
    pub scales: [Scale; SLOTS],
    /// The lattice's multipliers.
    pub generator: [u32; 3],
    pub has_short: u32,
    pub background_low: f32,
    pub background_length: f32,
    pub signal_low: f32,
    /// Of the prior.
    pub log_volume: f32,
    /// How many quantities vary, and how many of those, the first, are parameters.
    pub quantities: u32,
    pub parameters: u32,
    /// 1 if the marginals are wanted.
    pub marginals: u32,
    /// Quads of columns that count, and quads from one row of the table to the next.
    pub quads: u32,
    pub row_quads: u32,
    pub widths_at: u32,
    pub projection_at: u32,
    /// 0 if the histograms come in columns already.
    pub projects: u32,
    /// A uniform grid's nodes.
    pub fractions_at: u32,
    pub fractions: u32,
    pub lifetimes_at: u32,
    /// 1 or 2 for whole numbers, 4 for `f32`.
    pub count_bytes: u32,
    pub bin_quads: u32,
    pub pixels: u32,
    pub counts_at: u32,
    pub list_at: u32,
    /// The part of the list of pixels that this dispatch integrates.
    pub listed: u32,
    pub first_listed: u32,
    /// The chunk of the grid that this dispatch evaluates.
    pub first_point: u32,
    pub points: u32,
    pub blocks: u32,
    pub block_points: u32,
    pub partials_at: u32,
    /// Rows of the table that are blended.
    pub taps: u32,
    /// 1 if [`Plan::is_careful`](crate::posterior::Plan::is_careful).
    pub careful: u32,
    pub padding: [u32; 3],
}

/// The start of a pixel's record in the output. Its quantities' summaries and marginals follow.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub(super) struct Head {
    /// At the centre, up to a common factor.
    pub fractions: [f32; 3],
    pub log_tau: [f32; 2],
    pub log_evidence: f32,
    pub evaluations: u32,
}
