//! Files: one reader per format behind one trait, and the writers.

pub(crate) mod source;
