//! A cell: one set of weighted points, with all that its members need to sum their posteriors over them.
//!
//! The log-likelihood of a member at a point is the dot product of the member's **coefficients** and the point's
//! row of the **table**. Whoever takes that sum knows nothing more of the model.

pub(crate) mod bins;
mod decomposition;
mod fractions;
pub(crate) mod lattice;
mod mesh;
mod pivots;
mod points;
pub(crate) mod table;
mod windowed;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use self::pivots::Pivots;
pub(crate) use self::points::{Placement, Points};
pub(crate) use self::table::Table;
use self::table::{RUN_BLOCKS, Run};
use super::groups::Groups;
use super::likelihood::{Likelihood, total};
use super::templates::{Fractions, Nodes, Templates, load};
use crate::counts::Count;
use crate::lanes::{Lanes, exp, flat, flat_mut, ln, splat};
use crate::model::Quantity;

/// A histogram's counts on the bins, its photons, and under pile-up the live share of each bin.
pub(crate) type Member<'a, T> = (&'a [T], f32, Option<Vec<Lanes>>);

pub(crate) struct Cell {
    pub points: Points,
    pub table: Table,
    /// What was taken from the logs of the weights, to bring a typical member's sum to 1.
    pub log_scale: f32,
    /// By quantity and block: the values at the points. Kept only for marginals.
    pub values: Vec<Lanes>,
    /// `None` in the cell of one histogram, whose one term is its log-likelihood.
    pivots: Option<Pivots>,
}

/// Points are placed on the likelihood raised to this power, which widens it to cover the members' and lifts faint
/// arms. From 0.4 to 0.6 the errors hardly differ.
const POWER: f32 = 0.5;

/// With three or four free parameters and so many photons, the prior no longer hems the points in, and few of them
/// weigh anything for a member. This power then halves the second attempts; at 0.65 random trials began to miss.
const RIDGE_PHOTONS: f32 = 360.0;
const RIDGE_POWER: f32 = 0.6;

/// How often pivots are chosen anew, with the points added at which the last were wrong.
const MOST_CHOICES: usize = 5;

/// What is computed at every point.
struct Tabulated {
    /// As in [`Table`] and [`Cell`].
    rows: Vec<Run>,
    values: Vec<Lanes>,
    nodes: Nodes,
    terms: usize,
    quantities: Vec<Quantity>,
}

impl Tabulated {
    fn new(templates: &Templates, points: &Points, terms: usize) -> Self {
        let quantities = templates.prior.quantities();
        let values = vec![Lanes::default(); points.blocks.len() * quantities.len()];
        Self {
            rows: vec![Run::default(); points.blocks.len() / RUN_BLOCKS * (1 + terms)],
            values,
            nodes: templates.nodes(),
            terms,
            quantities,
        }
    }

    /// Moves to a block and fills in its quantities and its weights.
    #[inline(always)]
    fn start<S: Simd>(
        &mut self,
        simd: S,
        templates: &Templates,
        points: &Points,
        index: usize,
    ) -> Fractions<S> {
        let (block, prior) = (&points.blocks[index], &templates.prior);
        if index.is_multiple_of(points.blocks_per_node) {
            templates.move_to(simd, &mut self.nodes, &block.at.tau_ns);
        }
        let fractions = load(simd, &block.at.fractions);
        let point = self.nodes.point(simd, prior.decays(), &fractions);
        for (q, quantity) in self.quantities.iter().enumerate() {
            self.values[q * points.blocks.len() + index] = quantity.value(prior, &point).into();
        }
        self.rows[index / RUN_BLOCKS * (1 + self.terms)][index % RUN_BLOCKS] = block.log_weight;
        fractions
    }

    /// Fills in a block's terms from `first` on, as far as the table has terms.
    #[inline(always)]
    fn put<'a>(&mut self, index: usize, first: usize, terms: impl IntoIterator<Item = &'a Lanes>) {
        let row = &mut self.rows[index / RUN_BLOCKS * (1 + self.terms)..][..1 + self.terms];
        for (run, term) in row[1 + first..].iter_mut().zip(terms) {
            run[index % RUN_BLOCKS] = *term;
        }
    }
}

/// Also gives each point's squared error.
#[simd]
fn tabulate<S: Simd>(
    simd: S,
    bins: &Templates,
    points: &Points,
    pivots: &Pivots,
    photons: f32,
) -> (Tabulated, Vec<Lanes>) {
    let (templates, rank) = (bins.picked(&pivots.columns), pivots.rank);
    let per_rate =
        Vec::from_iter(pivots.columns.iter().map(|&column| flat(&pivots.rates)[column].recip()));
    let (mut table, mut errors) = (Tabulated::new(&templates, points, pivots.terms()), Vec::new());
    let mut logs = vec![Lanes::default(); per_rate.len()];
    let mut phis = logs.clone();
    for index in 0..points.blocks.len() {
        let fractions = table.start(simd, &templates, points, index);
        table.nodes.rates(simd, &fractions, &mut phis);
        let mut excess = splat(simd, 0.0);
        let columns = logs.iter_mut().zip(&mut phis).zip(per_rate.iter().zip(&pivots.quadrature));
        for ((log, phi), (&per_rate, &share)) in columns {
            let x = phi.load(simd) * per_rate;
            let own = ln(x);
            (*log, *phi) = (own.into(), (own - (x - 1.0)).into());
            excess = phi.load(simd).mul_add(share, excess);
        }
        table.put(index, 0, [&excess.into()]);
        table.put(index, 1, &logs[..rank]);
        // Only under pile-up are there terms left for these, one for each pivot.
        table.put(index, 1 + rank, &phis);
        errors.push(pivots.squared_error(simd, &logs, excess * -photons).into());
    }
    (table, errors)
}

/// Turns counts under one efficiency into as many under another.
fn pile_up(counts: &mut [f32], before: &[f32], after: &[f32]) {
    let photons = total(counts);
    for ((count, before), after) in counts.iter_mut().zip(before).zip(after) {
        *count *= after / before.max(1e-30);
    }
    let scale = photons / total(counts);
    counts.iter_mut().for_each(|count| *count *= scale);
}

#[simd]
fn shared<S: Simd>(
    simd: S,
    groups: &Groups,
    bins: &Templates,
    centre: &[f32],
    how: Placement<'_>,
) -> Option<Cell> {
    let is_ridge = matches!(bins.prior.dimensions(), 3 | 4) && total(centre) > RIDGE_PHOTONS;
    let power = if is_ridge { RIDGE_POWER } else { POWER };
    let tempered = Vec::from_iter(centre.iter().map(|count| power * count));
    on_points(simd, groups, bins, centre, points::place(simd, &groups.templates, &tempered, how))
}

/// A shared cell, once its points are placed.
#[simd]
fn on_points<S: Simd>(
    simd: S,
    groups: &Groups,
    bins: &Templates,
    centre: &[f32],
    points: Points,
) -> Option<Cell> {
    let (tempered, photons) =
        (Vec::from_iter(centre.iter().map(|count| POWER * count)), total(centre));
    // A member may well have a photon in a group where the centre has none.
    let room = groups
        .spread(&Vec::from_iter(centre.iter().map(|count| count + 0.5)), &groups.bins.efficiency);
    let mut sample = pivots::first_sample(simd, &points, &bins.prior);
    let before_pile_up = groups.pile_up.map(|_| &groups.bins.efficiency[..]);
    for _ in 0..MOST_CHOICES {
        let pivots = pivots::choose(simd, bins, &points, &sample, photons, &room, before_pile_up)?;
        let (table, errors) = tabulate(simd, bins, &points, &pivots, photons);
        let wrong = pivots::worst_points(&errors);
        if wrong.is_empty() {
            let (mut counts, mut typical) =
                (groups.spread(&tempered, flat(&pivots.probabilities)), Vec::new());
            if let Some(before) = before_pile_up {
                pile_up(flat_mut(&mut counts), before, &bins.efficiency);
            }
            pivots.project(simd, &mut counts, POWER * photons, None, &mut typical);
            return Some(finish(simd, bins, points, Some(pivots), table, &typical));
        }
        sample.extend(wrong);
    }
    None
}

#[simd]
fn own<S: Simd>(simd: S, bins: &Templates, counts: &[f32], points: Points) -> Cell {
    let mut rates = vec![Lanes::default(); bins.width()];
    bins.rates_at(simd, &points.peak, &mut rates);
    let (likelihood, mut top) =
        (Likelihood::new(bins, counts, flat(&rates)), splat(simd, f32::MIN));
    let mut table = Tabulated::new(bins, &points, 1);
    for index in 0..points.blocks.len() {
        let fractions = table.start(simd, bins, &points, index);
        let log = likelihood.at(simd, &table.nodes, &fractions);
        table.put(index, 0, [&log.into()]);
        top = top.max(log);
    }
    for log in table.rows.as_chunks_mut().0.iter_mut().flat_map(|[_, logs]| logs) {
        *log = (log.load(simd) - top.reduce_max()).into();
    }
    finish(simd, bins, points, None, table, &[1.0])
}

/// Scales the weights and lays out the bins, both to suit a member with the `typical` coefficients.
#[simd]
fn finish<S: Simd>(
    simd: S,
    templates: &Templates,
    points: Points,
    pivots: Option<Pivots>,
    table: Tabulated,
    typical: &[f32],
) -> Cell {
    let Tabulated { mut rows, values, terms, quantities, .. } = table;
    let (mut top, mut weights) = (splat(simd, f32::MIN), Vec::with_capacity(points.blocks.len()));
    for row in rows.chunks_exact(1 + terms) {
        let mut logs = [top; RUN_BLOCKS];
        for (log, log_weight) in logs.iter_mut().zip(&row[0]) {
            *log = log_weight.load(simd);
        }
        for (terms, &coefficient) in row[1..].iter().zip(typical) {
            for (log, term) in logs.iter_mut().zip(terms) {
                *log = term.load(simd).mul_add(coefficient, *log);
            }
        }
        for log in logs {
            top = top.max(log);
            weights.push(Lanes::from(log));
        }
    }
    let (top, mut sum) = (top.reduce_max(), splat(simd, 0.0));
    for weight in &mut weights {
        // The floor keeps the squares of the weights from being subnormal, which is slow.
        let value = exp((weight.load(simd) - top).max(-30.0));
        (*weight, sum) = (value.into(), sum + value);
    }
    let (sum, prior) = (sum.reduce_sum(), &templates.prior);
    flat_mut(&mut weights).iter_mut().for_each(|weight| *weight *= sum.recip());
    let log_scale = top + sum.ln();
    for log_weight in rows.iter_mut().step_by(1 + terms).flatten() {
        *log_weight = (log_weight.load(simd) - log_scale).into();
    }

    let (mut table, has_nodes) = (Table::new(terms, rows), points.blocks_per_node >= RUN_BLOCKS);
    let quantities =
        quantities.iter().zip(values.chunks(weights.len())).map(|(quantity, values)| {
            (quantity.support(prior), has_nodes && quantity.is_of_lifetimes_alone(), values)
        });
    table.lay_out(simd.level(), weights, &Vec::from_iter(quantities));
    Cell { points, table, log_scale, values, pivots }
}

#[simd]
fn project<S: Simd, T: Copy + Count>(
    simd: S,
    pivots: &Pivots,
    histograms: &mut dyn Iterator<Item = Member<'_, T>>,
) -> (Vec<f32>, Vec<bool>) {
    let mut served = Vec::new();
    let mut counts = vec![Lanes::default(); pivots.rates.len()];
    let mut coefficients = Vec::with_capacity(histograms.size_hint().0 * pivots.terms());
    for (histogram, photons, mut live) in histograms {
        counts.last_mut().into_iter().for_each(|last| last.fill(0.0));
        flat_mut(&mut counts)
            .iter_mut()
            .zip(histogram)
            .for_each(|(to, count)| *to = count.to_f32());
        served.push(pivots.project(
            simd,
            &mut counts,
            photons,
            live.as_deref_mut(),
            &mut coefficients,
        ));
    }
    (coefficients, served)
}

impl Cell {
    /// For the histograms near `centre`, which has a count for each group and [sees](Groups::seen_by_cell) these `bins`.
    /// `None` if no few pivots serve.
    pub(crate) fn shared(
        level: Level,
        groups: &Groups,
        bins: &Templates,
        centre: &[f32],
        how: Placement<'_>,
    ) -> Option<Self> {
        dispatch!(level, simd => shared(simd, groups, bins, centre, how))
    }

    /// For one histogram, with a count for each of `bins`.
    pub(crate) fn own(level: Level, bins: &Templates, counts: &[f32], how: Placement<'_>) -> Self {
        let tempered = Vec::from_iter(counts.iter().map(|count| POWER * count));
        dispatch!(level, simd => own(simd, bins, counts, points::place(simd, bins, &tempered, how)))
    }

    /// The coefficients of members, one after another;
    /// and for each, whether the model describes it well enough for the table to hold.
    pub(crate) fn coefficients<'a, T: Count + 'a>(
        &self,
        level: Level,
        mut histograms: impl Iterator<Item = Member<'a, T>>,
    ) -> (Vec<f32>, Vec<bool>) {
        match &self.pivots {
            Some(pivots) => dispatch!(level, simd => project(simd, pivots, &mut histograms)),
            None => (vec![1.0], vec![true]),
        }
    }

    /// The memory that it takes, about.
    pub(crate) fn bytes(&self) -> usize {
        let pivots = self
            .pivots
            .as_ref()
            .map_or(0, |pivots| (1 + pivots.terms()) * size_of_val(&*pivots.rates));
        pivots + self.table.bytes() + size_of_val(&*self.points.blocks) + size_of_val(&*self.values)
    }
}
