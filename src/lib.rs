//! Bayesian analysis of fluorescence lifetime images.

mod counts;
mod error;
mod io;

pub use error::{Error, Result};
