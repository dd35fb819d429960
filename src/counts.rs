//! Histograms in memory, in the narrowest type that holds them.

/// Consecutive histograms, each with its bins side by side. Values are finite and not negative.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Counts {
    U8(Vec<u8>),
    U16(Vec<u16>),
    U32(Vec<u32>),
    F64(Vec<f64>),
}

impl Default for Counts {
    fn default() -> Self {
        Self::U8(Vec::new())
    }
}

/// The type of a count.
pub(crate) trait Count: Copy + Into<f64> {
    fn to_f32(self) -> f32;
}

macro_rules! count_types {
    ($($kind:ty)*) => {$(
        impl Count for $kind {
            #[inline(always)]
            fn to_f32(self) -> f32 {
                self as f32
            }
        }
    )*};
}
count_types!(u8 u16 u32 f64);

/// Runs `$body` with `$values` bound to the vector inside a [`Counts`], whatever its type.
macro_rules! with_counts {
    ($counts:expr, $values:ident => $body:expr) => {
        match $counts {
            $crate::counts::Counts::U8($values) => $body,
            $crate::counts::Counts::U16($values) => $body,
            $crate::counts::Counts::U32($values) => $body,
            $crate::counts::Counts::F64($values) => $body,
        }
    };
}
pub(crate) use with_counts;

impl Counts {
    pub(crate) fn slice(&self, range: std::ops::Range<usize>) -> Self {
        match self {
            Self::U8(values) => Self::U8(values[range].to_vec()),
            Self::U16(values) => Self::U16(values[range].to_vec()),
            Self::U32(values) => Self::U32(values[range].to_vec()),
            Self::F64(values) => Self::F64(values[range].to_vec()),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        with_counts!(self, values => bytemuck::cast_slice(values))
    }

    pub(crate) fn len(&self) -> usize {
        with_counts!(self, values => values.len())
    }
}
