//! What the commands `simulate`, `validate` and `bench` do.

pub(crate) mod bench;
mod extensions;
pub(crate) mod simulate;
pub(crate) mod validate;
