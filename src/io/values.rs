//! Stored numbers of any type, as [`Counts`].

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};

use super::source::Layout;

/// `U16` or `U32` if that loses nothing, else `F64` with every value as it is.
pub(crate) fn narrow<T: Copy>(values: &[T], widen: impl Fn(T) -> f64) -> Counts {
    // Adding 2⁵² rounds to a whole number and leaves it in the low bits, in vector instructions.
    const SHIFT: f64 = (1u64 << 52) as f64;
    let low_bits = |value: f64| (value + SHIFT).to_bits() ^ SHIFT.to_bits();
    let (mut rounding, mut bits) = (0, 0);
    for &value in values {
        let value = widen(value);
        rounding |= ((value + SHIFT) - SHIFT - value).abs().to_bits();
        bits |= low_bits(value);
    }
    let wide = values.iter().map(|&value| widen(value));
    match (rounding, bits) {
        (0, ..=0xffff) => Counts::U16(wide.map(|value| low_bits(value) as u16).collect()),
        (0, ..=0xffff_ffff) => Counts::U32(wide.map(|value| low_bits(value) as u32).collect()),
        _ => Counts::F64(wide.collect()),
    }
}

pub(crate) fn to_f64(counts: &Counts) -> Vec<f64> {
    fn widen<T: Copy + Into<f64>>(values: &[T]) -> Vec<f64> {
        values.iter().map(|&value| value.into()).collect()
    }
    with_counts!(counts, values => widen(values))
}

pub(crate) fn total<T: Copy + Into<f64>>(values: &[T]) -> f64 {
    values.iter().map(|&value| value.into()).sum()
}

/// The vector that `$body` makes of `$values`, in the variant that `$counts` has.
macro_rules! map_counts {
    ($counts:expr, $values:ident => $body:expr) => {
        match $counts {
            $crate::counts::Counts::U8($values) => $crate::counts::Counts::U8($body),
            $crate::counts::Counts::U16($values) => $crate::counts::Counts::U16($body),
            $crate::counts::Counts::U32($values) => $crate::counts::Counts::U32($body),
            $crate::counts::Counts::F64($values) => $crate::counts::Counts::F64($body),
        }
    };
}
pub(crate) use map_counts;

/// Joins the pieces in the widest of their types. A single piece is moved, not copied.
pub(crate) fn concat(pieces: impl IntoIterator<Item = Result<Counts>>) -> Result<Counts> {
    let mut pieces = pieces.into_iter();
    let first = pieces.next().unwrap_or(Ok(Counts::U8(Vec::new())))?;
    pieces.try_fold(first, |head, tail| Ok(append(head, tail?)))
}

fn append(head: Counts, tail: Counts) -> Counts {
    fn join<A, B: Into<A>>(mut head: Vec<A>, tail: Vec<B>) -> Vec<A> {
        head.extend(tail.into_iter().map(Into::into));
        head
    }
    use Counts::{F64, U8, U16, U32};
    match (head, tail) {
        (U8(head), U8(tail)) => U8(join(head, tail)),
        (U16(head), U8(tail)) => U16(join(head, tail)),
        (U16(head), U16(tail)) => U16(join(head, tail)),
        (U32(head), U8(tail)) => U32(join(head, tail)),
        (U32(head), U16(tail)) => U32(join(head, tail)),
        (U32(head), U32(tail)) => U32(join(head, tail)),
        (F64(head), tail) => F64(with_counts!(tail, tail => join(head, tail))),
        (U8(head), tail) => append(U16(join(Vec::new(), head)), tail),
        (U16(head), tail) => append(U32(join(Vec::new(), head)), tail),
        (U32(head), tail) => append(F64(join(Vec::new(), head)), tail),
    }
}

/// Refuses what cannot be a number of photons. `counts` starts at pixel `first`.
pub(crate) fn check_counts(counts: &Counts, layout: &Layout, first: usize) -> Result<()> {
    let Counts::F64(values) = counts else {
        return Ok(());
    };
    let Some(index) = values.iter().position(|value| !(value.is_finite() && *value >= 0.0)) else {
        return Ok(());
    };
    let value = values[index];
    let position = layout.position(first + index / layout.bins);
    let mut place = format!("bin {}", index % layout.bins);
    if !position.is_empty() {
        let indices: Vec<_> =
            layout.axes.chars().zip(position).map(|(axis, at)| format!("{axis}={at}")).collect();
        place += &format!(" of pixel ({})", indices.join(", "));
    }
    let fault = if value < 0.0 { "negative" } else { "not finite" };
    Err(Error::Data(format!(
        "the count in {place} is {fault} ({value}); the fit needs photon counts as recorded, \
         with no background subtracted and no missing values"
    )))
}

/// A number type of a raw file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Number {
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    F32,
    F64,
}

impl Number {
    pub(crate) fn size(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::U16 | Self::I16 | Self::F16 => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
        }
    }

    pub(crate) fn decode(self, mut bytes: Vec<u8>, big_endian: bool) -> Counts {
        fn whole<const N: usize, T>(bytes: &[u8], from: impl Fn([u8; N]) -> T) -> Vec<T> {
            bytes.as_chunks().0.iter().map(|&item| from(item)).collect()
        }
        fn wide<const N: usize>(bytes: &[u8], from: impl Fn([u8; N]) -> f64) -> Counts {
            narrow(bytes.as_chunks().0, from)
        }
        if big_endian {
            bytes.chunks_exact_mut(self.size()).for_each(<[u8]>::reverse);
        }
        match self {
            Self::U8 => Counts::U8(bytes),
            Self::U16 => Counts::U16(whole(&bytes, u16::from_le_bytes)),
            Self::U32 => Counts::U32(whole(&bytes, u32::from_le_bytes)),
            Self::U64 => wide(&bytes, |item| u64::from_le_bytes(item) as f64),
            Self::I8 => wide(&bytes, |item| i8::from_le_bytes(item).into()),
            Self::I16 => wide(&bytes, |item| i16::from_le_bytes(item).into()),
            Self::I32 => wide(&bytes, |item| i32::from_le_bytes(item).into()),
            Self::I64 => wide(&bytes, |item| i64::from_le_bytes(item) as f64),
            Self::F16 => wide(&bytes, |item| half_to_f64(u16::from_le_bytes(item))),
            Self::F32 => wide(&bytes, |item| f32::from_le_bytes(item).into()),
            Self::F64 => wide(&bytes, f64::from_le_bytes),
        }
    }
}

fn half_to_f64(bits: u16) -> f64 {
    let fraction = f64::from(bits & 0x3ff) / 1024.0;
    let magnitude = match (bits >> 10) & 0x1f {
        0 => fraction / 16384.0,
        31 if fraction == 0.0 => f64::INFINITY,
        31 => f64::NAN,
        exponent => (1.0 + fraction) * f64::from(1_u32 << exponent) / 32768.0,
    };
    if bits >> 15 == 1 { -magnitude } else { magnitude }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrows_only_where_nothing_is_lost() {
        let of = |value: f64| narrow(&[3.0, value], |value| value);
        assert_eq!(of(-0.0), Counts::U16(vec![3, 0]));
        assert_eq!(of(65_535.0), Counts::U16(vec![3, 65_535]));
        assert_eq!(of(65_536.0), Counts::U32(vec![3, 65_536]));
        assert_eq!(of(u32::MAX.into()), Counts::U32(vec![3, u32::MAX]));
        let beyond = [32, 52, 53, 60].map(|power| 2f64.powi(power));
        for value in [-1.0, -0.25, 0.5, 1e-300, 7.000_001, f64::INFINITY].into_iter().chain(beyond)
        {
            assert_eq!(of(value), Counts::F64(vec![3.0, value]));
            assert_eq!(of(-value.abs()), Counts::F64(vec![3.0, -value.abs()]));
        }
        assert!(matches!(of(f64::NAN), Counts::F64(values) if values[1].is_nan()));
    }
}
