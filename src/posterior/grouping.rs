//! A histogram's photons in a few groups of neighbouring bins.

use std::ops::Range;

use crate::counts::Counts;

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
                    if place == here && stretch.end == bin && stretch.len() < 1 << 16 =>
                {
                    stretch.end += 1
                }
                _ => stretches.push((bin..bin + 1, groups.len() - 1)),
            }
            (passed, place) = (passed + share, here);
        }
        Self { groups, stretches }
    }

    /// The photons in each group, of the histogram that starts at `first_bin`.
    pub(crate) fn count(&self, counts: &Counts, first_bin: usize) -> [f64; N] {
        let mut groups = [0.0; N];
        let mut add = |sum: &dyn Fn(Range<usize>) -> f64| {
            for (bins, group) in &self.stretches {
                groups[*group] += sum(first_bin + bins.start..first_bin + bins.end);
            }
        };
        // No stretch is so long that these sums overflow.
        match counts {
            Counts::U8(values) => {
                add(&|bins| values[bins].iter().map(|&count| u32::from(count)).sum::<u32>().into())
            }
            Counts::U16(values) => {
                add(&|bins| values[bins].iter().map(|&count| u32::from(count)).sum::<u32>().into())
            }
            Counts::U32(values) => {
                add(&|bins| values[bins].iter().map(|&count| u64::from(count)).sum::<u64>() as f64)
            }
            Counts::F64(values) => add(&|bins| values[bins].iter().sum()),
        }
        groups
    }
}
