//! Pictures and tables of a result.

pub(crate) mod regions;
