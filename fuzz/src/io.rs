//! The part of `flimgrid::io` that the three parsers need.

#[path = "../../src/io/array.rs"]
pub(crate) mod array;
#[path = "../../src/io/channels.rs"]
pub(crate) mod channels;
#[path = "../../src/io/input.rs"]
pub(crate) mod input;
#[path = "../../src/io/limits.rs"]
pub(crate) mod limits;
#[path = "../../src/io/memory.rs"]
pub(crate) mod memory;
#[path = "../../src/io/plain.rs"]
pub(crate) mod plain;
#[path = "../../src/io/ptu/mod.rs"]
pub(crate) mod ptu;
#[path = "../../src/io/sdt/mod.rs"]
pub(crate) mod sdt;
#[path = "../../src/io/source.rs"]
pub(crate) mod source;
#[path = "../../src/io/text/mod.rs"]
pub(crate) mod text;
#[path = "../../src/io/totals.rs"]
pub(crate) mod totals;
#[path = "../../src/io/units.rs"]
pub(crate) mod units;
#[path = "../../src/io/values.rs"]
pub(crate) mod values;
