//! A histogram's photons in a few groups of neighbouring bins.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, i32x16};
use fearless_simd_macros::simd;

use crate::counts::Counts;
use crate::lanes::{LANES, V, splat, transpose};

/// Up to `N` groups of the used bins.
pub(crate) struct Grouping<const N: usize> {
    /// Each group, as places among the used bins.
    pub groups: Vec<Range<usize>>,
    /// Stretches of the record, each with the group that it belongs to.
    stretches: Vec<(Range<usize>, usize)>,
}

impl<const N: usize> Grouping<N> {
    /// Groups that hold about equal parts of `shares`, which sum to 1 over the `used` bins.
    pub(crate) fn new(used: &[usize], shares: impl IntoIterator<Item = f64>) -> Self {
        let (mut groups, mut stretches) =
            (Vec::<Range<usize>>::new(), Vec::<(Range<usize>, usize)>::new());
        let (mut passed, mut place) = (0.0, None);
        for (index, (&bin, share)) in used.iter().zip(shares).enumerate() {
            let here = Some((((passed + share / 2.0) * N as f64) as usize).min(N - 1));
            match groups.last_mut() {
                Some(group) if place == here => group.end += 1,
                _ => groups.push(index..index + 1),
            }
            match stretches.last_mut() {
                Some((stretch, _))
                    if place == here && stretch.end == bin && stretch.len() < 1 << 15 =>
                {
                    stretch.end += 1
                }
                _ => stretches.push((bin..bin + 1, groups.len() - 1)),
            }
            (passed, place) = (passed + share, here);
        }
        Self { groups, stretches }
    }

    /// The photons in each group, of the sixteen histograms whose first bins are at `starts`.
    pub(crate) fn count(&self, counts: &Counts, starts: &[usize; LANES]) -> [[f64; LANES]; N] {
        let (mut groups, stretches) = ([[0.0; LANES]; N], &self.stretches);
        let mut add = |sum: &dyn Fn(Range<usize>) -> f64| {
            for (lane, start) in starts.iter().enumerate() {
                for (bins, group) in stretches {
                    groups[*group][lane] += sum(start + bins.start..start + bins.end);
                }
            }
        };
        match counts {
            Counts::U8(values) => {
                dispatch!(Level::new(), simd => add_narrow(simd, stretches, values, starts, &mut groups))
            }
            Counts::U16(values) => {
                dispatch!(Level::new(), simd => add_narrow(simd, stretches, values, starts, &mut groups))
            }
            Counts::U32(values) => {
                add(&|bins| values[bins].iter().map(|&count| u64::from(count)).sum::<u64>() as f64)
            }
            Counts::F64(values) => add(&|bins| values[bins].iter().sum()),
        }
        groups
    }
}

/// The bits of a histogram's last few counts, and zeros.
#[inline(never)]
fn padded<T: Copy + Into<i32>>(counts: &[T]) -> [f32; LANES] {
    std::array::from_fn(|bin| bytemuck::cast(counts.get(bin).map_or(0, |&count| count.into())))
}

/// Stretches of this many bins, on average, are summed one by one. Shorter ones would fill no vector.
const LONG_STRETCH: usize = 48;

/// The sum of `length` counts, from the start of `values`.
#[inline(always)]
fn sum<S: Simd, T: Copy + Into<i32>>(simd: S, values: &[T], length: usize) -> i32 {
    let (whole, left) = (length / LANES, (length % LANES) as i32);
    let (blocks, rest) = values.as_chunks::<LANES>();
    let mut sums = i32x16::splat(simd, 0);
    for counts in &blocks[..whole] {
        sums += i32x16::from_fn(simd, |bin| counts[bin].into());
    }
    let last = match blocks.get(whole) {
        Some(counts) => i32x16::from_fn(simd, |bin| counts[bin].into()),
        None => V::load_array(simd, padded(rest)).bitcast(),
    };
    let inside = i32x16::from_fn(simd, |bin| bin as i32).simd_lt(left);
    inside.select(sums + last, sums).reduce_sum()
}

#[simd]
fn add_narrow<S: Simd, T: Copy + Into<i32>>(
    simd: S,
    stretches: &[(Range<usize>, usize)],
    values: &[T],
    starts: &[usize; LANES],
    groups: &mut [[f64; LANES]],
) {
    let (zero, length) = (i32x16::splat(simd, 0), stretches.last().map_or(0, |(bins, _)| bins.end));
    if length >= LONG_STRETCH * stretches.len() {
        for (lane, start) in starts.iter().enumerate() {
            for (bins, group) in stretches {
                groups[*group][lane] +=
                    f64::from(sum(simd, &values[start + bins.start..], bins.len()));
            }
        }
        return;
    }
    // A running sum of each histogram is kept in a lane. It may wrap around, but not within a stretch.
    let mut histograms = [values; LANES];
    for (histogram, &start) in histograms.iter_mut().zip(starts) {
        *histogram = &values[start..][..length];
    }
    // The sums up to each of the sixteen bins before `read`, and up to `read`.
    let (mut sums, mut read) = ([zero; LANES + 1], 0);
    for (bins, group) in stretches {
        let mut ends = [zero; 2];
        for (sum, end) in ends.iter_mut().zip([bins.start, bins.end]) {
            while read < end {
                let mut rows = [splat(simd, 0.0); LANES];
                if read + LANES <= length {
                    for (row, histogram) in rows.iter_mut().zip(histograms) {
                        let counts = &histogram[read..read + LANES];
                        *row = i32x16::from_fn(simd, |bin| counts[bin].into()).bitcast();
                    }
                } else {
                    for (row, histogram) in rows.iter_mut().zip(histograms) {
                        *row = V::load_array(simd, padded(&histogram[read..]));
                    }
                }
                sums[0] = sums[LANES];
                for (bin, counts) in transpose(&rows).into_iter().enumerate() {
                    sums[bin + 1] = sums[bin] + counts.bitcast::<i32x16<S>>();
                }
                read += LANES;
            }
            *sum = sums[end + LANES - read];
        }
        for (sum, count) in groups[*group].iter_mut().zip(*(ends[1] - ends[0])) {
            *sum += f64::from(count);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(64))]

        #[test]
        fn every_type_gives_the_sums(
            excluded in prop::collection::vec(any::<bool>(), 1..70),
            run in prop::sample::select(vec![1, 1, 67]),
            seed: u16,
        ) {
            let bins = excluded.len() * run + 1;
            let used: Vec<usize> = (0..bins).filter(|&bin| excluded.get(bin / run) != Some(&true)).collect();
            let grouping = Grouping::<4>::new(&used, std::iter::repeat((used.len() as f64).recip()));
            let values: Vec<u8> = (0..LANES * bins).map(|i| (i * i + usize::from(seed) * i) as u8).collect();
            let starts = std::array::from_fn(|lane| (LANES - 1 - lane) * bins);
            let want: [[f64; LANES]; 4] = std::array::from_fn(|group| {
                let bins = &used[grouping.groups.get(group).cloned().unwrap_or(0..0)];
                starts.map(|start| bins.iter().map(|bin| f64::from(values[start + bin])).sum())
            });
            for counts in [
                Counts::U16(values.iter().map(|&count| count.into()).collect()),
                Counts::U32(values.iter().map(|&count| count.into()).collect()),
                Counts::F64(values.iter().map(|&count| count.into()).collect()),
                Counts::U8(values),
            ] {
                prop_assert_eq!(grouping.count(&counts, &starts), want);
            }
        }
    }

    #[test]
    fn the_longest_and_fullest_histogram_does_not_overflow() {
        let used = Vec::from_iter(0..200_000);
        let grouping = Grouping::<1>::new(&used, std::iter::repeat(5e-6));
        let groups = grouping.count(&Counts::U16(vec![u16::MAX; used.len()]), &[0; LANES]);
        assert_eq!(groups, [[200_000.0 * 65_535.0; LANES]]);
    }
}
