//! The templates at sixteen pairs of lifetimes, and a histogram's likelihood under them.

use fearless_simd::i32x16;
use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::fractions::{Placement, Quadratic, Ranges, Unit};
use super::lanes::{V, WEIGHTED_LN, add_weighted_ln, exp, ln, recip, splat, transpose};
use crate::model::{Parameters, SLOTS};
use crate::posterior::{LANES, SCALAR_COLUMNS, Tier};

/// The least rate that a reference model may give a column.
pub(super) const LEAST_RATE: f32 = 1e-12;

/// Pivots have counts of either sign, which cancel only as far as the basis is exact. Far from the
/// centre that could leave a curvature below zero, so negative counts enter it by this share only.
const NEGATIVE_SHARE: f32 = 0.7;

pub(super) struct Node<'a, S: Simd> {
    pub tier: &'a Tier,
    /// The table's columns for the short and the long component, one lifetime per lane.
    columns: [Vec<V<S>>; 2],
    pub log_tau: [V<S>; 2],
    tau: [V<S>; 2],
    pub detected: [V<S>; 2],
    /// A short photon's amplitude over a long one's.
    amplitude_ratio: V<S>,
    efficiency: V<S>,
}

impl<'a, S: Simd> Node<'a, S> {
    /// Starts at the low end of both ranges, where a fixed lifetime stays.
    pub(super) fn new(simd: S, tier: &'a Tier) -> Self {
        let zero = splat(simd, 0.0);
        let columns = vec![zero; tier.table.blocks * LANES];
        let mut node = Self {
            tier,
            columns: [columns.clone(), columns],
            log_tau: [zero; 2],
            tau: [zero; 2],
            detected: [zero; 2],
            amplitude_ratio: zero,
            efficiency: zero,
        };
        for (component, axis) in tier.table.axes.iter().enumerate() {
            set_lifetime(simd, &mut node, component, splat(simd, axis.low));
        }
        node
    }

    /// Moves the free lifetimes.
    #[inline(always)]
    pub(super) fn move_to(&mut self, log_tau: [V<S>; 2]) {
        for (component, log_tau) in log_tau.into_iter().enumerate() {
            if self.tier.table.axes[component].is_free() {
                set_lifetime(log_tau.simd, self, component, log_tau);
            }
        }
    }

    /// The two components in each of the tier's columns.
    #[inline(always)]
    pub(super) fn shapes(&self) -> impl Iterator<Item = (&V<S>, &V<S>)> {
        let range = SCALAR_COLUMNS..SCALAR_COLUMNS + self.tier.columns;
        self.columns[0][range.clone()].iter().zip(&self.columns[1][range])
    }

    /// Fractions of the window as fractions of the photons that are counted.
    #[inline(always)]
    pub(super) fn detect(&self, fractions: [V<S>; 3]) -> [V<S>; 3] {
        let (short, long) = (fractions[0] * self.detected[0], fractions[1] * self.detected[1]);
        let scale = recip(short + long + fractions[2]);
        [short * scale, long * scale, fractions[2] * scale]
    }

    /// Every quantity, by slot.
    #[inline(always)]
    pub(super) fn values(&self, fractions: [V<S>; 3]) -> [V<S>; SLOTS] {
        let ([short, long, background], [tau_short, tau_long]) = (fractions, self.tau);
        let amplitude = Unit::from_odds(short * self.amplitude_ratio, long);
        let tau_mean = amplitude.x.mul_add(tau_short, amplitude.rest * tau_long);
        [short, long, background, tau_short, tau_long, amplitude.x, tau_mean, self.efficiency]
    }
}

/// Interpolates one component's row for each lane, and turns the rows into columns.
#[simd]
pub(super) fn set_lifetime<S: Simd>(
    simd: S,
    node: &mut Node<'_, S>,
    component: usize,
    log_tau: V<S>,
) {
    let table = &node.tier.table;
    let axis = table.axes[component];
    let position = (log_tau.max_precise(axis.low).min(axis.high) - axis.low) * axis.density;
    let rows: i32x16<S> = position.to_int();
    let t = position - rows.to_float::<V<S>>();
    let (inner, outer) = (t * (t - 1.0), (t + 1.0) * (t - 2.0));
    let weights = [
        *(inner * (t - 2.0) * (-1.0 / 6.0)),
        *(outer * (t - 1.0) * 0.5),
        *(outer * t * -0.5),
        *(inner * (t + 1.0) * (1.0 / 6.0)),
    ];
    let (rows, stride) = (*rows, table.blocks);
    let values = &table.values[axis.first_row as usize * stride..];
    let (blocks, _) = node.columns[component].as_chunks_mut::<LANES>();
    for lane in 0..LANES {
        let (first, rest) = values[rows[lane] as usize * stride..][..4 * stride].split_at(stride);
        let (second, rest) = rest.split_at(stride);
        let (third, fourth) = rest.split_at(stride);
        let [a, b, c, d] = [weights[0][lane], weights[1][lane], weights[2][lane], weights[3][lane]];
        for (block, out) in blocks[..stride].iter_mut().enumerate() {
            let early = V::load_array_ref(simd, &first[block].0)
                .mul_add(a, V::load_array_ref(simd, &second[block].0) * b);
            let late = V::load_array_ref(simd, &third[block].0).mul_add(c, early);
            out[lane] = V::load_array_ref(simd, &fourth[block].0).mul_add(d, late);
        }
    }
    for block in blocks {
        *block = transpose(block);
    }
    node.log_tau[component] = log_tau;
    node.tau[component] = exp(log_tau);
    node.detected[component] = exp(node.columns[component][0]);
    node.efficiency = (node.tau[1] - node.tau[0]) / node.tau[1];
    node.amplitude_ratio = exp(node.columns[1][1] - node.columns[0][1]);
}

/// The point around which a histogram's likelihood is measured and expanded.
#[derive(Clone, Copy, Default)]
pub(super) struct Centre {
    pub detected: [f32; 3],
    /// The background's place in its range, and the complement.
    pub place: [f32; 2],
    pub log_tau: [f32; 2],
}

impl Centre {
    #[inline(always)]
    pub(super) fn of_lane<S: Simd>(
        node: &Node<'_, S>,
        detected: &[V<S>; 3],
        place: &Unit<S>,
        lane: usize,
    ) -> Self {
        Self {
            detected: [detected[0][lane], detected[1][lane], detected[2][lane]],
            place: [place.x[lane], place.rest[lane]],
            log_tau: [node.log_tau[0][lane], node.log_tau[1][lane]],
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Column {
    count: f32,
    /// One over the rate at the centre.
    inverse: f32,
    expected: f32,
    /// The count times [`WEIGHTED_LN`].
    series: [f32; 6],
}

/// One histogram, in the columns of its tier.
///
/// Its log-likelihood is `Σ count·log x − expected·(x − 1)`, where `x` is a column's rate over that at
/// the centre. The second term sums to zero, but in each column it cancels the first to first order,
/// rounding errors included: that is what lets `f32` serve for 10⁹ photons.
#[derive(Default)]
pub(super) struct Pixel {
    columns: Vec<Column>,
    pub photons: f32,
    pub centre: Centre,
    /// The model's parameters at the centre.
    pub parameters: Parameters,
}

impl Pixel {
    /// Until it is centred, the likelihood is relative to that of pure background.
    #[inline(always)]
    pub(super) fn load(&mut self, counts: &[f32], photons: f32) {
        self.photons = photons;
        self.columns.clear();
        let series = |count: f32| WEIGHTED_LN.map(|coefficient| count * coefficient);
        self.columns.extend(counts.iter().map(|&count| Column {
            count,
            inverse: 1.0,
            expected: 0.0,
            series: series(count),
        }));
    }

    /// Centres it on the lifetimes in one lane of `node`.
    #[inline(always)]
    pub(super) fn recentre<S: Simd>(&mut self, node: &Node<'_, S>, lane: usize, centre: Centre) {
        let [s, l, b] = centre.detected;
        for ((column, (short, long)), width) in
            self.columns.iter_mut().zip(node.shapes()).zip(&node.tier.widths)
        {
            let rate = (s * short[lane] + l * long[lane] + b).max(LEAST_RATE);
            column.inverse = rate.recip();
            column.expected = self.photons * width * rate;
        }
        let (s, l) = (s / node.detected[0][lane], l / node.detected[1][lane]);
        let total = f64::from(s) + f64::from(l) + f64::from(b);
        self.centre = centre;
        self.parameters = Parameters {
            f_short: f64::from(s) / total,
            f_long: f64::from(l) / total,
            f_background: f64::from(b) / total,
            tau_short_ns: node.tau[0][lane].into(),
            tau_long_ns: node.tau[1][lane].into(),
        };
    }

    /// The grids of fractions for a node's lifetimes, from the expansion of `log x` around 1.
    #[inline(always)]
    pub(super) fn place<S: Simd>(
        &self,
        simd: S,
        ranges: &Ranges,
        node: &Node<'_, S>,
    ) -> Placement<S> {
        let Centre { detected, place, .. } = self.centre;
        let origin = [splat(simd, detected[0]), splat(simd, detected[1]), splat(simd, detected[2])];
        let mut quadratic = Quadratic::empty(origin);
        for (column, (&short, &long)) in self.columns.iter().zip(node.shapes()) {
            let [a, b] = quadratic.directions([short, long]);
            let rate = origin[0].mul_add(short, origin[1].mul_add(long, origin[2]));
            let count = splat(simd, column.count.max(NEGATIVE_SHARE * column.count));
            let residual =
                (-count).mul_add(rate.mul_sub(column.inverse, 1.0), column.count - column.expected);
            quadratic.add_column([a * column.inverse, b * column.inverse], count, residual);
        }
        Placement::new(ranges, quadratic, node.detected, Unit::splat(simd, place[0], place[1]))
    }

    /// The log-likelihood of `N` sets of detected fractions, less that at the centre.
    #[inline(always)]
    pub(super) fn log_likelihood<S: Simd, const N: usize>(
        &self,
        node: &Node<'_, S>,
        at: &[[V<S>; 3]; N],
    ) -> [V<S>; N] {
        let mut sums = [splat(at[0][0].simd, 0.0); N];
        let columns = self.columns.iter().zip(node.shapes());
        if node.tier.projection.is_some() {
            for (column, (&short, &long)) in columns {
                for (sum, [s, l, b]) in sums.iter_mut().zip(at) {
                    let x = s.mul_add(short, l.mul_add(long, *b)) * column.inverse;
                    *sum = add_weighted_ln(*sum, x, &column.series);
                }
            }
        } else {
            for (column, (&short, &long)) in columns {
                for (sum, [s, l, b]) in sums.iter_mut().zip(at) {
                    let x = s.mul_add(short, l.mul_add(long, *b)) * column.inverse;
                    *sum += ln(x).mul_sub(column.count, (x - 1.0) * column.expected);
                }
            }
        }
        sums
    }
}
