//! The result file.

pub(crate) mod destination;
pub(crate) mod read;
mod scales;
pub(crate) mod write;

/// Raised only by a change that an older reader would misread. Every version stays readable.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// The values of one dataset, in row-major order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Values {
    U8(Vec<u8>),
    I64(Vec<i64>),
    F32(Vec<f32>),
    F64(Vec<f64>),
}

/// Runs `$body` with `$values` bound to the vector inside a [`Values`], whatever its type.
macro_rules! with_values {
    ($source:expr, $values:ident => $body:expr) => {
        match $source {
            $crate::io::result::Values::U8($values) => $body,
            $crate::io::result::Values::I64($values) => $body,
            $crate::io::result::Values::F32($values) => $body,
            $crate::io::result::Values::F64($values) => $body,
        }
    };
}
pub(crate) use with_values;
