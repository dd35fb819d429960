//! The three ways to compute a posterior.

pub(crate) mod cpu;
pub(crate) mod gpu;
pub(crate) mod reference;
#[cfg(test)]
mod tests;
