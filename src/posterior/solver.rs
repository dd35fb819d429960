//! Fits a batch by cells. Each member tries a shared cell first; one whose error is in doubt tries again with more
//! points, and then in cells of its own.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, OnceLock};

use fearless_simd::Level;
use foldhash::fast::FixedState;

use super::cell::lattice::Lattice;
use super::cell::{Cell, Placement};
use super::fits::{Head, Rows};
use super::groups::Groups;
use super::marginals::Marginals;
use super::signature::{Signature, Signatures};
use super::sum::{Goal, Kernel, Sum, Totals, logs};
use super::{Batch, Detail, Fits, Problem, Solver, Summary, Tiling};
use crate::counts::with_counts;
use crate::error::Result;
use crate::lanes::{Lanes, flat};
use crate::model::Model;
use crate::parallel::{self, lock};

/// No lattice has more than 2 to this power of points.
const LAST_LEVEL: usize = 16;

/// A job of up to this many histograms gives each a cell of its own.
pub(crate) const FEW: usize = 64;

/// Cells are kept for later tiles and files, up to this much memory.
const KEPT_BYTES: usize = 64 << 20;

/// Beyond this [steepness](crate::model::Model::steepness), a sliver could hide before a lattice's first point.
const STEEP: f64 = 200.0;

/// One try at a histogram.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Attempt {
    kind: Kind,
    /// The lattice has 2 to this power of points.
    level: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Shared,
    Own,
}

/// Members of a batch that are summed over one cell, by their positions.
struct Task {
    signature: Option<Signature>,
    positions: Vec<u32>,
}

#[derive(Default)]
struct Kept {
    cells: HashMap<(Signature, usize), Option<Arc<Cell>>, FixedState>,
    bytes: usize,
}

pub(crate) struct CellSolver {
    problem: Problem,
    groups: Groups,
    simd: Level,
    kernel: Arc<dyn Kernel>,
    attempts: Vec<Attempt>,
    is_steep: bool,
    /// `None` if no cell is shared.
    signatures: Option<Signatures>,
    lattices: [OnceLock<Lattice>; LAST_LEVEL + 1],
    kept: Mutex<Kept>,
}

/// The level of the lattice on which an image's pixels start: the least at which few need another attempt.
pub(crate) fn first_level(problem: &Problem) -> usize {
    let prior = &problem.model.prior;
    let level = match (prior.dimensions(), prior.free_lifetimes().len()) {
        (0..=2, 0) => 8,
        (0..=2, _) => 10,
        (3..=4, _) => 12,
        (dimensions, _) => 8 + dimensions,
    };
    // A marginal's bins need many more points than its summaries do, and those of a pair more still.
    match problem.detail {
        Detail::Summaries => level,
        Detail::Marginals => (level + 2).max(12),
        Detail::Joint => 16,
    }
    .min(LAST_LEVEL)
}

/// Whether one late photon can decide if there is a long component: the prior rules out a background, and lets the
/// decay die away. Histograms that round alike then need not have like posteriors.
fn hangs_on_single_photons(model: &Model) -> bool {
    let prior = &model.prior;
    let has_arms = prior.has_short() && !prior.free_lifetimes().is_empty();
    has_arms
        && model.rates(&prior.corner()).iter().any(|&rate| rate + prior.f_background.high < 1e-3)
}

fn attempts(problem: &Problem) -> Vec<Attempt> {
    let first = first_level(problem);
    let attempt = |kind, level: usize| Attempt { kind, level: level.min(LAST_LEVEL) };
    let mut attempts = if problem.histograms <= FEW {
        // Their time is not noticed, so they get more points.
        vec![attempt(
            Kind::Own,
            (first + 1).max(((1 << 18) / problem.histograms.max(16)).ilog2() as usize),
        )]
    } else if hangs_on_single_photons(&problem.model) {
        vec![attempt(Kind::Own, first)]
    } else {
        vec![
            attempt(Kind::Shared, first),
            attempt(Kind::Shared, first + 2),
            attempt(Kind::Own, first),
        ]
    };
    while let Some(&last) = attempts.last().filter(|&&last| last != attempt(Kind::Own, LAST_LEVEL))
    {
        attempts.push(attempt(Kind::Own, last.level + 2));
    }
    attempts.dedup();
    attempts
}

impl CellSolver {
    pub(crate) fn new(
        problem: Problem,
        groups: Groups,
        simd: Level,
        kernel: Arc<dyn Kernel>,
    ) -> Self {
        let attempts = attempts(&problem);
        Self {
            signatures: (attempts[0].kind == Kind::Shared).then(|| Signatures::new(simd, &groups)),
            is_steep: problem.model.steepness() > STEEP,
            problem,
            groups,
            simd,
            kernel,
            attempts,
            lattices: Default::default(),
            kept: Mutex::default(),
        }
    }

    fn placement(&self, attempt: Attempt, seed: u64) -> Placement<'_> {
        let prior = &self.problem.model.prior;
        let lattice = self.lattices[attempt.level].get_or_init(|| {
            let (lifetimes, fractions) =
                (prior.free_lifetimes().len(), prior.free_fractions().len());
            // A node costs as much as several points, but only fractions tell the points of one node apart.
            let per_node = if lifetimes == 0 {
                1
            } else {
                (1 << (attempt.level / 2 - 3).max(2)).min(1 << (2 * fractions))
            };
            Lattice::new(1 << attempt.level, per_node, lifetimes, fractions)
        });
        // More points are worth a finer mesh.
        let gaps = 7 + 2 * attempt.level.saturating_sub(12);
        Placement { lattice, seed, gaps, is_steep: self.is_steep }
    }

    fn shared_cell(
        &self,
        signatures: &Signatures,
        signature: Signature,
        attempt: Attempt,
    ) -> Option<Arc<Cell>> {
        let key = (signature, attempt.level);
        if let Some(cell) = lock(&self.kept).cells.get(&key) {
            return cell.clone();
        }
        let centre = signatures.centre(signature, self.groups.len());
        let bins = self.groups.seen_by_cell(&centre, signature.rate_steps);
        let how = self.placement(attempt, FixedState::default().hash_one(key));
        let cell = Cell::shared(self.simd, &self.groups, &bins, &centre, how).map(|mut cell| {
            if self.problem.detail == Detail::Summaries {
                cell.values = Vec::new();
            }
            Arc::new(cell)
        });
        let (bytes, mut kept) =
            (cell.as_ref().map_or(size_of_val(&key), |cell| cell.bytes()), lock(&self.kept));
        if kept.bytes + bytes <= KEPT_BYTES {
            kept.bytes += bytes;
            kept.cells.insert(key, cell.clone());
        }
        cell
    }

    fn own_cell(&self, batch: &Batch<'_>, histogram: usize, attempt: Attempt) -> Arc<Cell> {
        let counts = self.groups.used_counts(batch.counts, histogram);
        let seed = twox_hash::XxHash3_128::oneshot(bytemuck::cast_slice(&counts)) as u64;
        let bins = self.groups.seen_by(batch.counts, batch.grouped, histogram);
        Arc::new(Cell::own(self.simd, &bins, &counts, self.placement(attempt, seed)))
    }

    /// Sorts members into cells. Those that no shared cell takes are left in `pending`.
    fn tasks(&self, batch: &Batch<'_>, attempt: Attempt, pending: &mut Vec<u32>) -> Vec<Task> {
        let Some(signatures) = self.signatures.as_ref().filter(|_| attempt.kind == Kind::Shared)
        else {
            return pending
                .drain(..)
                .map(|position| Task { signature: None, positions: vec![position] })
                .collect();
        };
        let sign = |positions: &[u32]| {
            let histograms =
                Vec::from_iter(positions.iter().map(|&position| batch.members[position as usize]));
            signatures.of(self.simd, batch.grouped, &histograms)
        };
        let found = parallel::map(batch.threads, pending.chunks(4096), sign);
        let (mut tasks, mut places) = (Vec::new(), HashMap::<_, _, FixedState>::default());
        for (position, signature) in
            std::mem::take(pending).into_iter().zip(found.into_iter().flatten())
        {
            let Some(signature) = signature else {
                pending.push(position);
                continue;
            };
            let place = *places.entry(signature).or_insert_with(|| {
                tasks.push(Task { signature: Some(signature), positions: Vec::new() });
                tasks.len() - 1
            });
            tasks[place].positions.push(position);
        }
        // The largest go first: theirs are the cells most worth keeping, and threads then end together.
        tasks.sort_by_key(|task| std::cmp::Reverse(task.positions.len()));
        tasks
    }

    /// Sums some tasks in one call of the kernel. It gives the positions that are still in doubt.
    fn run(
        &self,
        batch: &Batch<'_>,
        attempt: Attempt,
        tasks: Vec<(&Task, Rows<'_>)>,
    ) -> Result<Vec<u32>> {
        let count: usize = tasks.iter().map(|(task, _)| task.positions.len()).sum();
        let (mut ready, mut doubtful) = (Vec::new(), Vec::new());
        for (task, rows) in tasks {
            let histograms =
                task.positions.iter().map(|&position| batch.members[position as usize]);
            let cell = match (task.signature, &self.signatures) {
                (Some(signature), Some(signatures)) => {
                    self.shared_cell(signatures, signature, attempt)
                }
                _ => Some(self.own_cell(batch, batch.members[task.positions[0] as usize], attempt)),
            };
            let Some(cell) = cell else {
                doubtful.extend(&task.positions);
                continue;
            };
            let live = |index| {
                let live = self.groups.live(batch.counts, batch.grouped, index)?;
                Some(Lanes::pack(self.groups.histogram(&live, 0).iter().map(|&share| share as f32)))
            };
            let (coefficients, served) = with_counts!(batch.counts, values => cell.coefficients(self.simd,
                histograms.map(|index| (self.groups.histogram(values, index), batch.grouped.photons[index] as f32, live(index)))));
            ready.push((
                task,
                cell,
                coefficients,
                vec![Totals::default(); task.positions.len()],
                rows,
                served,
            ));
        }
        let mut sums =
            Vec::from_iter(ready.iter_mut().map(|(_, cell, coefficients, totals, rows, _)| Sum {
                table: &cell.table,
                coefficients,
                totals,
                summaries: rows.summaries,
            }));
        let goal = Goal::new(self.problem.interval, &self.problem.model.prior);
        let has_arms = !self.problem.model.prior.free_lifetimes().is_empty();
        let is_wary = has_arms && attempt.kind == Kind::Shared && attempt != self.attempts[0];
        self.kernel.run(if is_wary { goal.wary() } else { goal }, &mut sums)?;

        let is_last = Some(&attempt) == self.attempts.last();
        for (task, cell, coefficients, totals, rows, served) in ready {
            let members = task
                .positions
                .iter()
                .zip(served)
                .zip(totals)
                .zip(coefficients.chunks(cell.table.terms));
            let (points, summaries) =
                (cell.table.points(), rows.summaries.chunks_mut(cell.table.bins.len()));
            let mut details =
                rows.details.chunks_mut((rows.details.len() / rows.heads.len()).max(1));
            for (((((&position, is_served), totals), coefficients), head), summaries) in
                members.zip(rows.heads.iter_mut()).zip(summaries)
            {
                let centre = cell.points.at(totals.best_point as usize % points);
                *head = Head {
                    centre,
                    log_evidence: totals.log_evidence + cell.log_scale,
                    evaluations: points as u32,
                };
                let details = details.next();
                if !(is_last || is_served && summaries.iter().all(Summary::is_settled)) {
                    doubtful.push(position);
                    continue;
                }
                if self.groups.has_stray(
                    self.simd,
                    batch.counts,
                    batch.members[position as usize],
                    &centre,
                ) {
                    summaries[0].error += 2.0;
                }
                if let Some(details) = details {
                    let mut marginals = Marginals::new(&self.problem, summaries);
                    let weights = (0..points).map(|point| logs(&cell.table, coefficients, point));
                    let weights =
                        Vec::from_iter(weights.map(|(log_likelihood, log_weight)| {
                            (log_likelihood + log_weight).exp()
                        }));
                    marginals.add(&weights, &Vec::from_iter(flat(&cell.values).chunks(points)));
                    marginals.write(details);
                }
            }
        }
        (batch.advance)(count - doubtful.len())?;
        Ok(doubtful)
    }
}

impl Solver for CellSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::new(&self.problem, batch.members.len());
        let mut pending = fits.rows.clone();
        for &attempt in &self.attempts {
            let tasks = self.tasks(&batch, attempt, &mut pending);
            let (first, positions) =
                (fits.heads.len(), tasks.iter().flat_map(|task| &task.positions));
            let mut earlier = Vec::new();
            for (row, &position) in (first..).zip(positions) {
                earlier.push(
                    fits.heads
                        .get(fits.rows[position as usize] as usize)
                        .filter(|_| first > 0)
                        .map_or(0, |head| head.evaluations),
                );
                fits.rows[position as usize] = row as u32;
            }
            // Tasks are handed to the kernel together until it has its fill.
            let (mut rows, mut rest) = (fits.grow(earlier.len()), tasks.iter());
            let helpings = std::iter::from_fn(|| {
                let (mut helping, mut pairs) = (Vec::new(), 0);
                for task in rest.by_ref() {
                    helping.push((task, rows.take(task.positions.len())));
                    // A cell's table weighs on the kernel as many members do.
                    pairs += (task.positions.len() + 128) << attempt.level;
                    if pairs >= self.kernel.appetite() {
                        break;
                    }
                }
                (!helping.is_empty()).then_some(helping)
            });
            let threads = batch.threads.min(tasks.len());
            for doubtful in
                parallel::map(threads, helpings, |helping| self.run(&batch, attempt, helping))
            {
                pending.extend(doubtful?);
            }
            pending.sort_unstable();
            fits.heads[first..]
                .iter_mut()
                .zip(earlier)
                .for_each(|(head, earlier)| head.evaluations += earlier);
        }
        Ok(fits)
    }

    fn groups(&self) -> &Groups {
        &self.groups
    }

    fn tiling(&self) -> Tiling {
        match (self.attempts[0], self.problem.detail) {
            (Attempt { kind: Kind::Shared, level }, Detail::Summaries) if level <= 10 => {
                Tiling::Apart(8192)
            }
            (_, Detail::Summaries) => Tiling::Together(1 << 18),
            (_, Detail::Marginals) => Tiling::Together(1 << 14),
            (_, Detail::Joint) => Tiling::Together(1 << 8),
        }
    }
}
