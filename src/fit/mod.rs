//! From a calibrated input to a result: one input's job, and batches of them.

pub(crate) mod analyser;
pub(crate) mod batch;
mod columns;
pub(crate) mod engine;
mod irfs;
pub(crate) mod job;
pub(crate) mod memory;
pub(crate) mod outcome;
mod pass;
mod phasors;
mod planes;
mod pooled;
mod prior;
pub(crate) mod totals;
