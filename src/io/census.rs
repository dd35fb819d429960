//! What shows in single counts and not in their sums: fractions, and clipping.

use std::ops::Range;

use fearless_simd::{Level, Simd, dispatch};
use fearless_simd_macros::simd;

use crate::counts::Counts;

/// Of a count, and well above the rounding of a whole number that has been through an `f32`.
const ROUNDING: f64 = 1e-6;

/// Of some counts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Census {
    pub largest: f64,
    /// How many equal the largest. They are counted only if a counter could have stopped there.
    pub at_largest: u64,
    /// Whether any is not a whole number.
    pub fractional: bool,
}

/// Whether `count` is the top of a counter of 7 bits or more. Its width is told by the value, since
/// files are often saved in a wider type than they were counted in.
fn is_ceiling(count: f64) -> bool {
    count >= 127.0 && count.fract() == 0.0 && (count as u64).wrapping_add(1).is_power_of_two()
}

#[simd]
fn of_integers<S: Simd, T: Copy + Default + Ord + Into<f64>>(_: S, values: &[T]) -> Census {
    let top = values.iter().copied().fold(T::default(), T::max);
    let tied = || values.iter().filter(|&&value| value == top).count() as u64;
    let largest = top.into();
    Census { largest, at_largest: if is_ceiling(largest) { tied() } else { 0 }, fractional: false }
}

fn of_floats(values: &[f64]) -> Census {
    let largest = values.iter().copied().fold(0.0, f64::max);
    let tied = || values.iter().filter(|&&value| value == largest).count() as u64;
    Census {
        largest,
        at_largest: if is_ceiling(largest) { tied() } else { 0 },
        fractional: values.iter().any(|value| (value - value.round()).abs() > ROUNDING * value),
    }
}

impl Census {
    pub(crate) fn of(counts: &Counts, range: Range<usize>) -> Self {
        dispatch!(Level::new(), simd => match counts {
            Counts::U8(values) => of_integers(simd, &values[range]),
            Counts::U16(values) => of_integers(simd, &values[range]),
            Counts::U32(values) => of_integers(simd, &values[range]),
            Counts::F64(values) => of_floats(&values[range]),
        })
    }

    pub(crate) fn add(&mut self, other: Self) {
        if other.largest > self.largest {
            (self.largest, self.at_largest) = (other.largest, other.at_largest);
        } else if other.largest == self.largest {
            self.at_largest += other.at_largest;
        }
        self.fractional |= other.fractional;
    }

    /// Whether more counts sit at a counter's top than chance puts there.
    ///
    /// The largest of Poisson counts with standard deviation σ has a twin with a probability of about
    /// 2/σ. Near 255 that is an eighth, so five are asked for; from 65535 on, two. One alone is no
    /// clipping: many cards stop the measurement when the first bin is full.
    pub(crate) fn is_clipped(&self) -> bool {
        let least = match self.largest {
            ..1000.0 => 5,
            ..65535.0 => 3,
            _ => 2,
        };
        self.at_largest >= least
    }
}
