//! The backends against the accuracy contract.

mod dice;
mod images;
mod kernels;
mod trials;
