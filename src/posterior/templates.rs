//! The components' templates on some columns of a histogram, tabulated in `log τ` for interpolation.
//!
//! A column is one bin, or a group of bins. A template's value in it is `p/e`, which is 1 for the background.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::{LANES, Lanes, V, exp, flat, ln, parts, recip, splat, transpose_square};
use crate::model::linear::dot;
use crate::model::{Component, MAX_COMPONENTS, MAX_DECAYS, Model, Parameters, Point, Prior};

/// Cubics through rows this far apart in `log τ` give `exp(−t/τ)` to about the precision of an `f32`.
const LOG_STEP: f64 = 0.04;

/// Rates are raised to this. Below it, interpolation leaves no digit of a template.
pub(crate) const LEAST_RATE: f32 = 1e-12;

/// One component's template, at each tabulated lifetime or just once.
#[derive(Clone)]
struct Rows {
    first_log_tau: f32,
    values: Vec<Lanes>,
    /// For each row: `Σ e·template`, and the log of a decay's amplitude for a photon.
    scalars: Vec<[f32; 2]>,
}

impl Rows {
    fn is_free(&self) -> bool {
        self.scalars.len() > 1
    }

    /// The first of four rows, and their weights in Lagrange's cubic.
    #[inline(always)]
    fn taps<S: Simd>(&self, log_tau: V<S>) -> (V<S>, [V<S>; 4]) {
        let place = (log_tau - self.first_log_tau) * LOG_STEP.recip() as f32;
        let first = (place.floor() - 1.0).max(0.0).min((self.scalars.len() - 4) as f32);
        let t = place - first;
        let (early, late) = (t * (t - 1.0), (t - 2.0) * (t - 3.0));
        let sixth = 1.0 / 6.0;
        (
            first,
            [
                late * (t - 1.0) * -sixth,
                late * t * 0.5,
                early * (t - 3.0) * -0.5,
                early * (t - 2.0) * sixth,
            ],
        )
    }
}

#[derive(Clone)]
pub(crate) struct Templates {
    pub prior: Prior,
    /// Each column's efficiency `e`. They sum to 1 if the columns cover the window.
    pub efficiency: Vec<f32>,
    components: Vec<Rows>,
}

/// The templates at sixteen nodes, one in each lane. A node is a value for each lifetime.
pub(crate) struct Nodes {
    components: usize,
    /// By column and component.
    values: Vec<Lanes>,
    pub detected: [Lanes; MAX_COMPONENTS],
    log_amplitudes: [Lanes; MAX_DECAYS],
    pub tau_ns: [Lanes; MAX_DECAYS],
}

impl Templates {
    /// On every bin from the first that is used to the last. An excluded one has no efficiency.
    pub(crate) fn new(model: &Model) -> Self {
        let instrument = &model.instrument;
        let spread = |values: &[f64], elsewhere: f32| {
            let mut all = vec![elsewhere; Self::span(model).len()];
            for (bin, &value) in instrument.used.iter().zip(values) {
                all[bin - instrument.used[0]] = value as f32;
            }
            all
        };
        let tabulate = |&component: &Component| {
            let (first, count) = match component {
                // One row more at each end leaves every lifetime between the middle two of four.
                Component::Decay(range) if range.is_free() => {
                    (range.low.ln() - LOG_STEP, (range.ln().length() / LOG_STEP) as usize + 4)
                }
                Component::Decay(range) => (range.low.ln(), 1),
                _ => (0.0, 1),
            };
            let mut rows =
                Rows { first_log_tau: first as f32, values: Vec::new(), scalars: Vec::new() };
            let first = if count > 1 { f64::from(rows.first_log_tau) } else { first };
            for row in 0..count {
                let tau_ns = (first + row as f64 * LOG_STEP).exp();
                let template = instrument.template(component, tau_ns);
                // Subnormal numbers are slow.
                let values = spread(&template.shape, 1.0).into_iter().map(|x| x.max(1e-20));
                rows.values.extend(Lanes::pack(values));
                rows.scalars
                    .push([template.detected as f32, template.amplitude(tau_ns).ln() as f32]);
            }
            rows
        };
        Self {
            prior: model.prior,
            efficiency: spread(&instrument.efficiency, 0.0),
            components: model.prior.components().iter().map(tabulate).collect(),
        }
    }

    /// The bins of the record that are the columns of [`Self::new`].
    pub(crate) fn span(model: &Model) -> Range<usize> {
        let used = &model.instrument.used;
        used[0]..used[used.len() - 1] + 1
    }

    pub(crate) fn columns(&self) -> usize {
        self.efficiency.len()
    }

    /// The vectors that a row takes.
    pub(crate) fn width(&self) -> usize {
        self.columns().div_ceil(LANES)
    }

    fn with_columns(&self, efficiency: Vec<f32>, value: impl Fn(&[f32], usize) -> f32) -> Self {
        let width = efficiency.len().div_ceil(LANES);
        let convert = |rows: &Rows| {
            let mut values = vec![Lanes::default(); rows.scalars.len() * width];
            for (new, old) in values.chunks_mut(width).zip(rows.values.chunks(self.width())) {
                for column in 0..efficiency.len() {
                    new[column / LANES][column % LANES] = value(flat(old), column);
                }
            }
            Rows { values, first_log_tau: rows.first_log_tau, scalars: rows.scalars.clone() }
        };
        let components = self.components.iter().map(convert).collect();
        Self { prior: self.prior, efficiency, components }
    }

    /// With each range of columns merged into one.
    pub(crate) fn grouped(&self, groups: &[Range<usize>]) -> Self {
        let sum = |group: usize, value: &dyn Fn(usize) -> f32| -> f64 {
            groups[group].clone().map(|i| f64::from(self.efficiency[i]) * f64::from(value(i))).sum()
        };
        let shares: Vec<f64> = (0..groups.len()).map(|group| sum(group, &|_| 1.0)).collect();
        let efficiency = shares.iter().map(|&share| share as f32).collect();
        self.with_columns(efficiency, |row, group| (sum(group, &|i| row[i]) / shares[group]) as f32)
    }

    /// With each column's efficiency multiplied by its live share, and scaled to sum to 1 again.
    pub(crate) fn with_live(&self, live: &[f64]) -> Self {
        let shares =
            Vec::from_iter(self.efficiency.iter().zip(live).map(|(&e, live)| f64::from(e) * live));
        let (total, mut seen) = (shares.iter().sum::<f64>(), self.clone());
        seen.efficiency = shares.iter().map(|share| (share / total) as f32).collect();
        let mut wide = vec![0.0; self.columns()];
        for Rows { values, scalars, .. } in &mut seen.components {
            for (row, [detected, _]) in values.chunks(self.width()).zip(scalars) {
                wide.iter_mut().zip(flat(row)).for_each(|(wide, &value)| *wide = value.into());
                *detected = (dot(&wide, &shares) / total) as f32;
            }
        }
        seen
    }

    /// With these columns alone.
    pub(crate) fn picked(&self, columns: &[usize]) -> Self {
        let efficiency = columns.iter().map(|&column| self.efficiency[column]).collect();
        self.with_columns(efficiency, |row, index| row[columns[index]])
    }

    /// With the free lifetimes still to be set by [`Self::move_to`].
    pub(crate) fn nodes(&self) -> Nodes {
        let mut nodes = Nodes {
            components: self.components.len(),
            values: Vec::with_capacity(self.width() * LANES * self.components.len()),
            detected: Default::default(),
            log_amplitudes: Default::default(),
            tau_ns: self.prior.corner().tau_ns.map(|tau| Lanes::splat(tau as f32)),
        };
        for column in 0..self.width() * LANES {
            let values = self.components.iter().map(|rows| flat(&rows.values)[column]);
            nodes.values.extend(values.map(Lanes::splat));
        }
        for (k, rows) in self.components.iter().enumerate() {
            nodes.detected[k] = Lanes::splat(rows.scalars[0][0]);
            if k < self.prior.decays() {
                nodes.log_amplitudes[k] = Lanes::splat(rows.scalars[0][1]);
            }
        }
        nodes
    }

    /// Sets the nodes' free lifetimes.
    #[inline(always)]
    pub(crate) fn move_to<S: Simd>(
        &self,
        simd: S,
        nodes: &mut Nodes,
        tau_ns: &[Lanes; MAX_DECAYS],
    ) {
        for (k, rows) in self.components.iter().enumerate() {
            if rows.is_free() {
                nodes.tau_ns[k] = tau_ns[k];
                interpolate(simd, rows, self.width(), k, nodes);
            }
        }
    }

    /// The rates `p/e` at one point, with a column in each lane.
    pub(crate) fn rates_at<S: Simd>(&self, simd: S, at: &Parameters<f32>, rates: &mut [Lanes]) {
        rates_at(simd, self, at, rates);
    }
}

#[simd]
fn interpolate<S: Simd>(simd: S, rows: &Rows, width: usize, component: usize, nodes: &mut Nodes) {
    let (first, weights) = rows.taps(precise_ln(nodes.tau_ns[component].load(simd)));
    let first = first.to_int::<fearless_simd::i32x16<S>>();
    let weights =
        [Lanes::from(weights[0]), weights[1].into(), weights[2].into(), weights[3].into()];
    for lane in 0..LANES {
        let mut scalars = [0.0; 2];
        for (row, weight) in rows.scalars[first[lane] as usize..][..4].iter().zip(&weights) {
            scalars = [scalars[0] + row[0] * weight[lane], scalars[1] + row[1] * weight[lane]];
        }
        [nodes.detected[component][lane], nodes.log_amplitudes[component][lane]] = scalars;
    }
    // A square of as many nodes and columns as a register has lanes is interpolated by node, and then transposed.
    let (side, values, stride) = (S::f32s::LEN, flat(&rows.values), width * LANES);
    for lanes in (0..parts::<S>()).map(|part| part * side..(part + 1) * side) {
        for (square, columns) in nodes.values.chunks_exact_mut(side * nodes.components).enumerate()
        {
            let mut by_node = [S::f32s::splat(simd, 0.0); LANES];
            for (sum, lane) in by_node.iter_mut().zip(lanes.clone()) {
                let values =
                    &values[first[lane] as usize * stride + square * side..][..3 * stride + side];
                for (tap, weight) in weights.iter().enumerate() {
                    *sum = S::f32s::from_slice(simd, &values[tap * stride..][..side])
                        .mul_add(weight[lane], *sum);
                }
            }
            for (column, values) in transpose_square(simd, &by_node)[..side].iter().enumerate() {
                values.store_slice(
                    &mut columns[column * nodes.components + component][lanes.clone()],
                );
            }
        }
    }
}

/// One step of Newton's method takes [`ln`] to the precision of an `f32`, which a bright histogram needs of `τ`.
#[inline(always)]
fn precise_ln<S: Simd>(x: V<S>) -> V<S> {
    let rough = ln(x);
    rough + x.mul_sub(exp(-rough), 1.0)
}

#[simd]
fn rates_at<S: Simd>(simd: S, templates: &Templates, at: &Parameters<f32>, rates: &mut [Lanes]) {
    let mut log_tau = splat(simd, 1.0);
    log_tau.as_mut_slice()[..MAX_DECAYS].copy_from_slice(&at.tau_ns);
    let log_tau = precise_ln(log_tau);
    // The rows to add up, and their weights.
    let mut terms = [(&[][..], 0.0); 4 * MAX_DECAYS + MAX_COMPONENTS];
    let (mut count, mut detected) = (0, 0.0);
    for (k, rows) in templates.components.iter().enumerate() {
        let (mut first, mut taps, mut weights) = (0, 1, [1.0; 4]);
        if rows.is_free() {
            let (row, [a, b, c, d]) = rows.taps(log_tau);
            (first, taps, weights) = (row[k] as usize, 4, [a[k], b[k], c[k], d[k]]);
        }
        for (row, weight) in (first..first + taps).zip(weights) {
            terms[count] = (&rows.values[row * rates.len()..], at.fractions[k] * weight);
            detected += terms[count].1 * rows.scalars[row][0];
            count += 1;
        }
    }
    for (strip, rate) in rates.iter_mut().enumerate() {
        let mut sum = splat(simd, 0.0);
        for (row, weight) in &terms[..count] {
            sum = row[strip].load(simd).mul_add(*weight, sum);
        }
        *rate = (sum * detected.recip()).max(LEAST_RATE).into();
    }
}

/// A fraction for each component at sixteen points.
pub(crate) type Fractions<S> = [V<S>; MAX_COMPONENTS];

impl Nodes {
    /// The components' templates in a column.
    #[inline(always)]
    pub(crate) fn column(&self, column: usize) -> &[Lanes] {
        &self.values[column * self.components..][..self.components]
    }

    /// The fractions over the share of all photons that is counted. With those, the rates are normalised.
    #[inline(always)]
    pub(crate) fn normalise<S: Simd>(&self, simd: S, fractions: &Fractions<S>) -> Fractions<S> {
        let (mut detected, mut weights) = (splat(simd, 0.0), *fractions);
        for (fraction, share) in fractions.iter().zip(&self.detected[..self.components]) {
            detected = fraction.mul_add(share.load(simd), detected);
        }
        let scale = recip(detected);
        for weight in &mut weights {
            *weight *= scale;
        }
        weights
    }

    /// `p/e` in a column, from [normalised](Self::normalise) fractions.
    #[inline(always)]
    pub(crate) fn rate<S: Simd>(&self, simd: S, column: usize, weights: &Fractions<S>) -> V<S> {
        // The last component is the background, whose template is 1.
        let mut rate = weights[self.components - 1];
        for (weight, template) in weights.iter().zip(&self.column(column)[..self.components - 1]) {
            rate = weight.mul_add(template.load(simd), rate);
        }
        rate.max(LEAST_RATE)
    }

    /// The same in the first columns, from fractions as they are.
    #[inline(always)]
    pub(crate) fn rates<S: Simd>(&self, simd: S, fractions: &Fractions<S>, rates: &mut [Lanes]) {
        let weights = self.normalise(simd, fractions);
        // The usual number of components gets a loop of its own, with its weights in registers.
        if let ([first, second, last, ..], 3) = (weights, self.components) {
            for (rate, [a, b, _]) in rates.iter_mut().zip(self.values.as_chunks().0) {
                let sum = b.load(simd).mul_add(second, a.load(simd).mul_add(first, last));
                *rate = sum.max(LEAST_RATE).into();
            }
        } else {
            for (column, rate) in rates.iter_mut().enumerate() {
                *rate = self.rate(simd, column, &weights).into();
            }
        }
    }

    /// What the quantities are computed from.
    #[inline(always)]
    pub(crate) fn point<S: Simd>(
        &self,
        simd: S,
        decays: usize,
        fractions: &Fractions<S>,
    ) -> Point<V<S>> {
        let mut largest = self.log_amplitudes[0].load(simd);
        for log in &self.log_amplitudes[1..decays] {
            largest = largest.max(log.load(simd));
        }
        let (mut tau_ns, mut amplitudes) = ([largest; MAX_DECAYS], [largest; MAX_DECAYS]);
        for k in 0..decays {
            tau_ns[k] = self.tau_ns[k].load(simd);
            amplitudes[k] =
                fractions[k].max(1e-18) * exp(self.log_amplitudes[k].load(simd) - largest);
        }
        Point { parameters: Parameters { fractions: *fractions, tau_ns }, amplitudes }
    }
}

/// Sixteen points, one in each lane. If there are fewer, they are repeated.
pub(crate) fn in_lanes(points: &[Parameters<f32>]) -> Parameters<Lanes> {
    let mut lanes = Parameters::<Lanes>::default();
    for (lane, point) in (0..LANES).zip(points.iter().cycle()) {
        lanes.fractions.iter_mut().zip(point.fractions).for_each(|(lanes, x)| lanes[lane] = x);
        lanes.tau_ns.iter_mut().zip(point.tau_ns).for_each(|(lanes, x)| lanes[lane] = x);
    }
    lanes
}

#[inline(always)]
pub(crate) fn load<S: Simd>(simd: S, fractions: &[Lanes; MAX_COMPONENTS]) -> Fractions<S> {
    let mut loaded = [splat(simd, 0.0); MAX_COMPONENTS];
    for (loaded, fraction) in loaded.iter_mut().zip(fractions) {
        *loaded = fraction.load(simd);
    }
    loaded
}
