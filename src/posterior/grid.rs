//! Sums over every point of a [uniform grid](super::uniform).
//!
//! All histograms share these points, so a tile is one cell, whose table has a term for each bin. The grid is
//! taken a piece at a time, in two passes: one for the moments, and one for the marginals around them.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use super::fits::Head;
use super::groups::Groups;
use super::marginals::Marginals;
use super::templates::{Templates, in_lanes, load};
use super::{BINS, Batch, Fits, Problem, Solver, Summary, Tiling, UniformGrid};
use crate::error::Result;
use crate::lanes::{LANES, Lanes, exp, flat, ln, splat};
use crate::model::Parameters;

/// A piece's table has about this many vectors, which stay in the cache while the members go over them.
const PIECE_VECTORS: usize = 4096;

/// A block of points is passed over if its weights lie this far below the largest, in natural logs.
const NEGLIGIBLE: f32 = 30.0;

/// Up to this many photons, `f32` holds a log-likelihood that is measured from a flat histogram.
const SHARING_PHOTONS: f64 = 5e4;

pub(crate) struct GridSolver {
    pub problem: Problem,
    pub grid: std::sync::Arc<UniformGrid>,
    pub groups: Groups,
    pub simd: Level,
}

/// The histograms that are measured from one reference, as in `cell/pivots.rs` with every bin a pivot.
struct Members {
    /// Of the reference.
    rates: Vec<f32>,
    /// For each member: its photons, and then its residuals.
    coefficients: Vec<Vec<f32>>,
}

/// Sixteen points of the grid, as one member sees them.
struct Block<'a> {
    first: usize,
    log_likelihood: Lanes,
    log_weight: Lanes,
    /// For each quantity.
    values: &'a [Lanes],
}

impl Members {
    /// The reference is flat, or else the one bright histogram with no bin quite empty.
    fn new(bins: &Templates, histograms: Vec<Vec<f32>>, is_bright: bool) -> Self {
        let mut sums = Vec::from_iter(bins.efficiency.iter().map(|&share| f64::from(share)));
        if is_bright {
            sums.iter_mut().zip(&histograms[0]).for_each(|(sum, &count)| *sum += f64::from(count));
        }
        let total: f64 = sums.iter().sum();
        let rate = |(sum, &share): (&f64, &f32)| {
            if share > 0.0 { (sum / total) as f32 / share } else { 1.0 }
        };
        let rates = Vec::from_iter(sums.iter().zip(&bins.efficiency).map(rate));
        let coefficients = |histogram: Vec<f32>| {
            let photons = super::likelihood::total(&histogram);
            let expected =
                rates.iter().zip(&bins.efficiency).map(|(rate, share)| photons * rate * share);
            [photons]
                .into_iter()
                .chain(histogram.iter().zip(expected).map(|(count, mean)| count - mean))
                .collect()
        };
        Self { coefficients: histograms.into_iter().map(coefficients).collect(), rates }
    }
}

/// Shows every block of the grid to every member, by its number.
#[simd]
fn sweep<S: Simd>(
    simd: S,
    solver: &GridSolver,
    bins: &Templates,
    members: &Members,
    go_on: &dyn Fn() -> Result<()>,
    visit: &mut dyn FnMut(usize, &Block<'_>),
) -> Result<()> {
    let (grid, prior) = (&solver.grid, &solver.problem.model.prior);
    let (quantities, mut nodes, terms) = (prior.quantities(), bins.nodes(), 1 + bins.columns());
    let (mut table, mut values, mut log_weights) = (Vec::new(), Vec::new(), Vec::new());
    let piece = (PIECE_VECTORS / terms).max(1) * LANES;
    for start in (0..grid.points()).step_by(piece) {
        go_on()?;
        for list in [&mut table, &mut values, &mut log_weights] {
            list.clear();
        }
        for first in (start..grid.points().min(start + piece)).step_by(LANES) {
            // Lanes past the grid's end repeat its last point, with no weight.
            let points: [_; LANES] =
                std::array::from_fn(|lane| grid.point((first + lane).min(grid.points() - 1)));
            let log_weight = |lane: usize| {
                if first + lane < grid.points() { points[lane].1 as f32 } else { -1e30 }
            };
            log_weights.push(Lanes(std::array::from_fn(log_weight)));
            let at = in_lanes(&points.map(|(at, _)| at.map(|x| x as f32)));
            if first == 0 || at.tau_ns != nodes.tau_ns {
                bins.move_to(simd, &mut nodes, &at.tau_ns);
            }
            let fractions = load(simd, &at.fractions);
            let (point, weights) =
                (nodes.point(simd, prior.decays(), &fractions), nodes.normalise(simd, &fractions));
            for quantity in &quantities {
                values.push(Lanes::from(quantity.value(prior, &point)));
            }
            let (row, mut divergence) = (table.len(), splat(simd, 0.0));
            table.push(Lanes::default());
            for (column, (rate, share)) in members.rates.iter().zip(&bins.efficiency).enumerate() {
                let x = nodes.rate(simd, column, &weights) * rate.recip();
                let log = ln(x);
                divergence = (log - (x - 1.0)).mul_add(rate * share, divergence);
                table.push(log.into());
            }
            table[row] = divergence.into();
        }
        for (member, coefficients) in members.coefficients.iter().enumerate() {
            let blocks = table.chunks(terms).zip(values.chunks(quantities.len())).zip(&log_weights);
            for (index, ((row, values), &log_weight)) in blocks.enumerate() {
                let mut sums = [splat(simd, 0.0); 4];
                let ((fours, rest), (factors, last)) =
                    (row.as_chunks::<4>(), coefficients.as_chunks::<4>());
                for (terms, factors) in fours.iter().zip(factors) {
                    for i in 0..4 {
                        sums[i] = terms[i].load(simd).mul_add(factors[i], sums[i]);
                    }
                }
                for (term, &factor) in rest.iter().zip(last) {
                    sums[0] = term.load(simd).mul_add(factor, sums[0]);
                }
                let log_likelihood = ((sums[0] + sums[1]) + (sums[2] + sums[3])).into();
                visit(
                    member,
                    &Block { first: start + index * LANES, log_likelihood, log_weight, values },
                );
            }
        }
    }
    Ok(())
}

/// Weighted sums over the points so far. The weights are relative to the largest.
#[derive(Clone)]
struct Moments {
    /// The log of the largest weight, and its point's number and log-likelihood.
    top: (f32, usize, f32),
    total: f64,
    squares: f64,
    /// For each quantity: `Σ w·v` and `Σ w·v²`.
    sums: Vec<[f64; 2]>,
}

impl Block<'_> {
    fn log(&self, lane: usize) -> f32 {
        self.log_likelihood[lane] + self.log_weight[lane]
    }

    /// Relative to a weight whose log is `top`; `None` if they are all negligible.
    fn weights(&self, level: Level, top: f32) -> Option<Lanes> {
        dispatch!(level, simd => {
            let log = self.log_likelihood.load(simd) + self.log_weight.load(simd) - top;
            log.simd_gt(-NEGLIGIBLE).any_true().then_some(exp(log).into())
        })
    }
}

impl Moments {
    fn add(&mut self, level: Level, block: &Block<'_>) {
        for lane in 0..LANES {
            if block.log(lane) > self.top.0 {
                let scale = f64::from(self.top.0 - block.log(lane)).exp();
                (self.total, self.squares) = (self.total * scale, self.squares * scale * scale);
                self.sums.as_flattened_mut().iter_mut().for_each(|sum| *sum *= scale);
                self.top = (block.log(lane), block.first + lane, block.log_likelihood[lane]);
            }
        }
        let Some(weights) = block.weights(level, self.top.0).map(|weights| weights.map(f64::from))
        else {
            return;
        };
        let dot = crate::model::linear::dot;
        (self.total, self.squares) =
            (self.total + dot(&weights, &[1.0; LANES]), self.squares + dot(&weights, &weights));
        for (sums, values) in self.sums.iter_mut().zip(block.values) {
            let values = values.map(f64::from);
            *sums = [
                sums[0] + dot(&weights, &values),
                sums[1] + dot(&weights, &values.map(|value| value * value)),
            ];
        }
    }

    fn summaries(&self) -> Vec<Summary> {
        let summary = |[first, second]: [f64; 2]| Summary {
            mean: first as f32,
            sd: (second - first * first).max(0.0).sqrt() as f32,
            ..Summary::default()
        };
        self.sums.iter().map(|sums| summary(sums.map(|sum| sum / self.total))).collect()
    }
}

impl GridSolver {
    /// Appends the rows of some histograms.
    fn fit_together(&self, batch: &Batch<'_>, histograms: &[usize], fits: &mut Fits) -> Result<()> {
        let counts =
            histograms.iter().map(|&histogram| self.groups.used_counts(batch.counts, histogram));
        let bins = &*self.groups.seen_by(batch.counts, batch.grouped, histograms[0]);
        let members = Members::new(
            bins,
            counts.collect(),
            batch.grouped.photons[histograms[0]] > SHARING_PHOTONS,
        );
        let sweep = |visit: &mut dyn FnMut(usize, &Block<'_>)| dispatch!(self.simd, simd => sweep(simd, self, bins, &members, &|| (batch.advance)(0), visit));
        let sums = vec![[0.0; 2]; fits.quantities.len()];
        let mut moments = vec![
            Moments { top: (-1e29, 0, 0.0), total: 0.0, squares: 0.0, sums };
            histograms.len()
        ];
        sweep(&mut |member, block| moments[member].add(self.simd, block))?;

        let mut marginals = Vec::from_iter(
            moments.iter().map(|moments| Marginals::new(&self.problem, &moments.summaries())),
        );
        sweep(&mut |member, block| {
            if let Some(weights) = block.weights(self.simd, moments[member].top.0) {
                marginals[member].add(&*weights, &Vec::from_iter(flat(block.values).chunks(LANES)));
            }
        })?;

        for (moments, marginals) in moments.iter().zip(&marginals) {
            let (row, effective) = (fits.grow(1), moments.total * moments.total / moments.squares);
            let (top, point, log_likelihood) = moments.top;
            let log_evidence = (moments.total / self.problem.model.prior.volume()).ln() as f32
                + (top - log_likelihood);
            let centre: Parameters<f32> = self.grid.point(point).0.map(|x| x as f32);
            row.heads[0] = Head { centre, log_evidence, evaluations: self.grid.points() as u32 };
            for (q, (summary, frame)) in
                moments.summaries().into_iter().zip(&marginals.frames).enumerate()
            {
                let p = marginals.probabilities(q);
                let [lower, upper] = frame.interval(&p[..BINS], self.problem.tail());
                let (mode, cut) = frame.peak(&p, super::samples::bandwidth(summary.sd, effective));
                let error = self.grid.error(frame.step, summary.sd, effective);
                row.summaries[q] = Summary { mode, lower, upper, error, cut, ..summary };
            }
            marginals.write(row.details);
        }
        Ok(())
    }
}

impl Solver for GridSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::new(&self.problem, batch.members.len());
        // Under pile-up each histogram has an efficiency of its own, and so a table of its own.
        let shares = |&histogram: &usize| {
            self.groups.pile_up.is_none() && batch.grouped.photons[histogram] <= SHARING_PHOTONS
        };
        for histograms in batch.members.chunk_by(|a, b| shares(a) && shares(b)) {
            self.fit_together(&batch, histograms, &mut fits)?;
        }
        Ok(fits)
    }

    fn groups(&self) -> &Groups {
        &self.groups
    }

    fn tiling(&self) -> Tiling {
        Tiling::Apart(64)
    }
}
