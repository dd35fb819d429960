//! The values that an [`Analysis`](super::Analysis) takes.

use std::fmt;
use std::ops::RangeInclusive;

use crate::counts::Counts;

/// A parameter of the model. A number converts to a fixed one, and a range `a..=b` to a free one.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Parameter {
    /// The same in every pixel.
    Fixed(f64),
    /// Inferred in each pixel, between these two ends.
    Free(f64, f64),
}

impl From<f64> for Parameter {
    fn from(value: f64) -> Self {
        Self::Fixed(value)
    }
}

impl From<RangeInclusive<f64>> for Parameter {
    fn from(range: RangeInclusive<f64>) -> Self {
        Self::Free(*range.start(), *range.end())
    }
}

/// As the command line spells it: `2.8` or `1.5:5`.
impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(value) => value.fmt(f),
            Self::Free(low, high) => write!(f, "{low}:{high}"),
        }
    }
}

/// A type that counts, IRFs and labels may have: the integers of up to 64 bits, `f32` and `f64`.
/// It cannot be implemented outside this crate.
pub trait Count: sealed::Sealed {}

pub(super) mod sealed {
    /// Keeps the crate's own type out of the trait's signature.
    pub struct Stored(pub(crate) crate::counts::Counts);

    pub trait Sealed: Copy {
        /// In the narrowest type that is known to hold them.
        fn store(values: impl Iterator<Item = Self>) -> Stored;
    }
}

macro_rules! counts {
    ($($variant:ident as $stored:ty: $($kind:ty)*;)*) => {$($(
        impl Count for $kind {}

        impl sealed::Sealed for $kind {
            fn store(values: impl Iterator<Item = Self>) -> sealed::Stored {
                sealed::Stored(Counts::$variant(values.map(|value| value as $stored).collect()))
            }
        }
    )*)*};
}
counts! {
    U8 as u8: u8;
    U16 as u16: u16;
    U32 as u32: u32;
    F64 as f64: u64 usize i8 i16 i32 i64 f32 f64;
}
