//! The shader's source, with its constants generated from Rust's, and the host's side of its structs.

use std::fmt::Write;
use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use crate::posterior::cell::bins::{Bins, PAIRS, SMOOTHING, beyond};
use crate::posterior::cell::table::RUN;
use crate::posterior::sum::*;
use crate::posterior::{BINS, Summary};

/// The invocations of a workgroup, and so the points that it takes at a time. It is the most that every card allows.
pub(super) const CHUNK: usize = 256;

/// The members of a workgroup. Their weights take 8 kB of its memory, which leaves room for a full set of waves.
pub(super) const MEMBERS: usize = 8;

/// The quantities of a workgroup: it has an invocation for each of their bins.
pub(super) const QUANTITIES: usize = CHUNK / BINS;

/// The points of one chunk, sorted by their bins of one quantity.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct List {
    /// For each bin: where its points start and end.
    pub ranges: [[u16; 2]; BINS],
    pub points: [u8; CHUNK],
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Params {
    pub chunks: u32,
    pub quantities: u32,
    pub goal: Goal,
}

/// One workgroup's members. The places are counted in words of the input.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Item {
    pub rows_at: u32,
    pub lists_at: u32,
    pub bins_at: u32,
    /// Of a byte for each point; 0 if the table has no states.
    pub states_at: u32,
    pub coefficients_at: u32,
    pub terms: u32,
    pub members: u32,
    pub first_record: u32,
    /// Differs from one submission to the next.
    pub nonce: u32,
}

/// What comes back for one quantity of one member.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Record {
    pub summary: Summary,
    pub totals: Totals,
    /// The sum of the words above, the nonce, the record's number and the chunks that were summed.
    pub proof: u32,
}

pub(super) fn source() -> String {
    let words = |bytes: usize| bytes / size_of::<u32>();
    let whole = [
        ("CHUNK", CHUNK),
        ("MEMBERS", MEMBERS),
        ("QUANTITIES", QUANTITIES),
        ("RUN", RUN),
        ("BINS", BINS),
        ("PAIRS", PAIRS),
        ("CANDIDATE_STRIDE", CANDIDATE_STRIDE),
        ("NO_PRIOR", beyond::NO_PRIOR as usize),
        ("POINTS", beyond::POINTS as usize),
        ("LIST_WORDS", words(size_of::<List>())),
        ("RECORD_WORDS", words(size_of::<Record>())),
        ("BINS_WORDS", words(size_of::<Bins>())),
        ("ORIGIN_AT", words(offset_of!(Bins, origin))),
        ("BEYOND_AT", words(offset_of!(Bins, beyond))),
        ("EDGES_AT", words(offset_of!(Bins, edges))),
        ("UNEVENNESS_AT", words(offset_of!(Bins, unevenness))),
        ("WIDTH_AT", words(offset_of!(Bins, width))),
        ("PER_WIDTH_AT", words(offset_of!(Bins, per_width))),
        ("PLACE_AT", words(offset_of!(Bins, place))),
    ];
    let real = [
        ("LOG_WEIGHT_LIMIT", LOG_WEIGHT_LIMIT),
        ("LEAST_TOTAL", LEAST_TOTAL),
        ("CUT_DENSITY", CUT_DENSITY),
        ("MODE_LEVEL", MODE_LEVEL),
        ("MOST_SMOOTHING", MOST_SMOOTHING),
        ("COARSEST_BINS", COARSEST_BINS),
        ("MOST_SPILT", MOST_SPILT),
    ];
    // The kernel is symmetric, so its first half serves.
    let mut source =
        format!("const SMOOTHING = vec3f{:?};\n", (SMOOTHING[0], SMOOTHING[1], SMOOTHING[2]));
    for (name, value) in whole {
        _ = writeln!(source, "const {name} = {value}u;");
    }
    for (name, value) in real {
        _ = writeln!(source, "const {name} = {value:e}f;");
    }
    source
        + include_str!("../../../shaders/sum.wgsl")
        + include_str!("../../../shaders/summarise.wgsl")
}
