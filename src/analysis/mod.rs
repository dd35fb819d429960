//! From files and flags to a result: calibration, pooling, the tile pipeline, simulation and validation.

pub(crate) mod analyser;
pub(crate) mod batch;
pub(crate) mod bench;
mod binning;
mod calibration;
mod columns;
pub(crate) mod config;
pub(crate) mod engine;
pub(crate) mod input;
pub(crate) mod job;
pub(crate) mod notes;
pub(crate) mod outcome;
pub(crate) mod pipeline;
mod pooled;
mod quality;
pub(crate) mod selection;
pub(crate) mod settings;
pub(crate) mod simulate;
pub(crate) mod survey;
#[cfg(test)]
mod tests;
pub(crate) mod validate;
pub(crate) mod values;

use crate::error::Result;

/// Hears how many histograms of how many are done, from any thread, and stops the work by failing.
pub(crate) type Progress<'a> = &'a (dyn Fn(usize, usize) -> Result<()> + Sync);
