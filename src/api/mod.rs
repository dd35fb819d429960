//! The typed front end: settings and arrays in, posteriors in memory out.

mod analysis;
mod posteriors;
mod values;

pub use analysis::Analysis;
pub use posteriors::{Fit, Posteriors, Summary};
pub use values::{Count, Parameter};
