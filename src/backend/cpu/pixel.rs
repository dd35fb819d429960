//! A histogram's likelihood at the lifetimes of a node, and its expansion in the fractions.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use super::centre::{Centred, Start, centre, damp};
use super::fractions::{Placement, Quadratic, Ranges};
use super::node::Node;
use super::unit::Unit;
use crate::lanes::{LANES, Operand, V, WeightedLn, ln, part, parts, set_part, splat};
use crate::model::Parameters;
use crate::posterior::{Axis, LEAST_RATE, Tier};

/// Pivots have counts of either sign, which cancel only as far as the basis is exact. Far from the
/// centre that could leave a curvature below zero, so negative counts enter it by this share only.
const NEGATIVE_SHARE: f32 = 0.7;

/// A column that has counts is dark below this share of the mean rate. At other lifetimes its rate can be
/// many times as high, and its weight in the expansion would then misplace the fractions.
const DARK_RATE: f32 = 0.01;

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

    #[inline(always)]
    pub(super) fn start<S: Simd>(&self, simd: S) -> Start<S> {
        let ([s, l, b], [x, rest]) = (self.detected, self.place);
        ([splat(simd, s), splat(simd, l), splat(simd, b)], Unit::splat(simd, x, rest))
    }

    /// The model's parameters, given the lane of `node` that has its lifetimes.
    #[inline(always)]
    pub(super) fn parameters<S: Simd>(
        &self,
        node: &Node<'_, S>,
        lane: usize,
        tau_ns: [f32; 2],
    ) -> Parameters {
        let [s, l, b] = self.detected;
        let [s, l, b] = [s / node.detected[0][lane], l / node.detected[1][lane], b].map(f64::from);
        let scale = (s + l + b).recip();
        Parameters {
            f_short: s * scale,
            f_long: l * scale,
            f_background: b * scale,
            tau_short_ns: tau_ns[0].into(),
            tau_long_ns: tau_ns[1].into(),
        }
    }
}

#[derive(Clone, Copy)]
struct Column {
    count: f32,
    /// One over the rate at the centre.
    inverse: f32,
}

/// The log-likelihood of `N` sets of detected fractions, less that at the centre, from pivots.
#[inline(always)]
pub(super) fn pivot_log_likelihood<S: Simd, const N: usize>(
    columns: &[WeightedLn<impl Operand<S>>],
    node: &Node<'_, S>,
    at: &[[V<S>; 3]; N],
) -> [V<S>; N] {
    let simd = at[0][0].simd;
    let (mut out, zero) = ([splat(simd, 0.0); N], S::f32s::splat(simd, 0.0));
    for index in 0..parts::<S>() {
        let (mut sums, mut points) = ([[zero; 2]; N], [[zero; 3]; N]);
        for (point, [s, l, b]) in points.iter_mut().zip(at) {
            // Interpolated templates are never negative, so a trace of background keeps every rate positive.
            *point = [part(s, index), part(l, index), part(b, index).max(1e-30)];
        }
        for (column, (short, long)) in columns.iter().zip(node.shapes()) {
            let (short, long) = (part(short, index), part(long, index));
            for (sums, [s, l, b]) in sums.iter_mut().zip(points) {
                let rate = s.mul_add(short, l.mul_add(long, b));
                column.add(simd, index, rate, &mut sums[..if N == 1 { 2 } else { 1 }]);
            }
        }
        for (out, [first, second]) in out.iter_mut().zip(sums) {
            set_part(out, index, first + second);
        }
    }
    out
}

/// A column's part in the expansion.
#[derive(Clone, Copy)]
struct Term {
    /// The residual over the rate, were both components flat.
    residual: f32,
    /// The count over the square of the rate.
    weight: f32,
}

/// One histogram, in the columns of its tier.
///
/// Its log-likelihood is `Σ count·log x − expected·(x − 1)`, where `x` is a column's rate over that at
/// the centre. The second term sums to zero, but in each column it cancels the first to first order,
/// rounding errors included: that is what lets `f32` serve for 10⁹ photons.
#[derive(Default)]
pub(super) struct Pixel {
    columns: Vec<Column>,
    /// By column; empty unless they are pivots.
    pivots: Vec<WeightedLn<f32>>,
    /// By column; empty for pivots, of which nothing is expected.
    expected: Vec<f32>,
    /// By column; empty if the lifetimes are fixed.
    terms: Vec<Term>,
    pub photons: f32,
    /// See [`Plan::is_careful`](crate::posterior::Plan::is_careful).
    pub careful: bool,
    /// Whether a column is dark at the centre.
    dark: bool,
    pub centre: Centre,
    /// The model's parameters at the centre.
    pub parameters: Parameters,
}

impl Pixel {
    /// Until it is centred, the likelihood is relative to that of pure background.
    #[inline(always)]
    pub(super) fn load<S: Simd>(
        &mut self,
        simd: S,
        tier: &Tier,
        counts: impl Iterator<Item = f32>,
        photons: f32,
    ) {
        self.photons = photons;
        self.columns.clear();
        self.columns.extend(counts.take(tier.columns).map(|count| Column { count, inverse: 1.0 }));
        self.pivots.clear();
        self.expected.clear();
        if tier.projection.is_some() {
            let flat = |column: &Column| WeightedLn::new(simd, column.count, 1.0, 1.0);
            self.pivots.extend(self.columns.iter().map(flat));
        } else {
            self.expected.resize(tier.columns, 0.0);
        }
    }

    /// Centres it on the lifetimes in one lane of `node`.
    #[inline(always)]
    pub(super) fn recentre<S: Simd>(&mut self, node: &Node<'_, S>, lane: usize, centre: Centre) {
        let ([s, l, b], tier) = (centre.detected, node.tier);
        let rate = |(short, long): (&V<S>, &V<S>)| {
            (s * short[lane % LANES] + l * long[lane % LANES] + b).max(LEAST_RATE)
        };
        for (column, shapes) in self.columns.iter_mut().zip(node.shapes()) {
            column.inverse = rate(shapes).recip();
        }
        for ((pivot, column), shapes) in
            self.pivots.iter_mut().zip(&self.columns).zip(node.shapes())
        {
            *pivot = WeightedLn::new(shapes.0.simd, column.count, rate(shapes), column.inverse);
        }
        for ((expected, shapes), width) in
            self.expected.iter_mut().zip(node.shapes()).zip(&tier.widths)
        {
            *expected = self.photons * width * rate(shapes);
        }
        self.terms.clear();
        if tier.table.axes.iter().any(Axis::is_free) {
            let is_dark =
                |column: &Column| column.count != 0.0 && column.inverse > DARK_RATE.recip();
            self.dark = self.columns.iter().any(is_dark);
            let expected = self.expected.iter().chain(std::iter::repeat(&0.0));
            self.terms.extend(self.columns.iter().zip(expected).map(|(column, expected)| {
                let Column { count, inverse } = *column;
                let weight = count.max(NEGATIVE_SHARE * count) * inverse;
                let residual = (count - expected) * inverse + weight * (1.0 - inverse);
                Term { residual, weight: weight * inverse }
            }));
        }
        self.centre = centre;
        self.parameters = centre.parameters(node, lane, centre.log_tau.map(f32::exp));
    }

    /// What the grids of fractions for a node's lifetimes start from: the expansion of `log x` around 1.
    #[inline(always)]
    fn expand<S: Simd>(&self, simd: S, node: &Node<'_, S>) -> Quadratic<S> {
        let origin = self.centre.start(simd).0;
        let mut quadratic = Quadratic::empty(origin);
        for (term, (&short, &long)) in self.terms.iter().zip(node.shapes()) {
            let [weight, residual] = [term.weight, term.residual].map(|value| splat(simd, value));
            quadratic.add_column([short - long, -long + 1.0], weight, residual);
        }
        // Those sums are around pure background, and their second direction starts from the long component.
        // Turning and moving them here saves three products in every column.
        let ([aa, ab, bb], [a, b], share) =
            (quadratic.curvature, quadratic.gradient, quadratic.share.x);
        let mixed = (-share).mul_add(aa, ab);
        let (second, signal) = ((-share).mul_add(ab + mixed, bb), origin[0] + origin[1]);
        quadratic.curvature = [aa, mixed, second];
        quadratic.gradient =
            [signal.mul_add(mixed, a), signal.mul_add(second, (-share).mul_add(a, b))];
        quadratic
    }

    /// Newton's method at each of a node's lifetimes.
    #[inline(always)]
    pub(super) fn fit_fractions<S: Simd>(
        &self,
        ranges: &Ranges,
        node: &Node<'_, S>,
        start: Start<S>,
        slack: f32,
    ) -> Centred<S> {
        let simd = start.1.x.simd;
        let counts = self.columns.iter().map(|column| column.count);
        centre(simd, ranges, node, counts, splat(simd, self.photons), start, slack)
    }

    /// The log-likelihood of `N` sets of detected fractions, less that at the centre.
    #[inline(always)]
    pub(super) fn log_likelihood<S: Simd, const N: usize>(
        &self,
        node: &Node<'_, S>,
        at: &[[V<S>; 3]; N],
    ) -> [V<S>; N] {
        if node.tier.projection.is_some() {
            return pivot_log_likelihood(&self.pivots, node, at);
        }
        let mut sums = [splat(at[0][0].simd, 0.0); N];
        for ((column, (&short, &long)), &expected) in
            self.columns.iter().zip(node.shapes()).zip(&self.expected)
        {
            for (sum, [s, l, b]) in sums.iter_mut().zip(at) {
                let x = s.mul_add(short, l.mul_add(long, *b)) * column.inverse;
                *sum += ln(x).mul_sub(column.count, (x - 1.0) * expected);
            }
        }
        sums
    }
}

/// Finds the grids of fractions for the lifetimes of some nodes.
#[simd]
pub(super) fn place<S: Simd, const N: usize>(
    simd: S,
    ranges: &Ranges,
    nodes: &[Node<'_, S>; N],
    pixel: &Pixel,
    placements: &mut [Placement<S>; N],
) {
    // A lone lifetime has no partner to make up for it. Far from the centre its rates are
    // many times the centre's, where the expansion would put too much into the background.
    if ranges.has_short {
        for (placement, node) in placements.iter_mut().zip(nodes) {
            placement.reset(pixel.expand(simd, node), node.detected, pixel.centre.start(simd).1);
        }
        Placement::settle(ranges, 1, placements);
        if !pixel.careful && !pixel.dark {
            return;
        }
    }
    for (placement, node) in placements.iter_mut().zip(nodes) {
        let mut start = pixel.centre.start(simd);
        if ranges.has_short {
            start = (damp(start.0, placement.middle(ranges).0), placement.centre);
        }
        *placement = pixel.fit_fractions(ranges, node, start, 0.0).placement;
    }
}
