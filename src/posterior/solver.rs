//! Fits a batch by cells. Each member tries a shared cell first; one whose error is in doubt tries again with more
//! points, and then in cells of its own.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, OnceLock};

use fearless_simd::Level;
use foldhash::fast::FixedState;

use super::attempts::{
    Attempt, DIM_PHOTONS, FINEST_WINDOW, Kind, LAST_LEVEL, attempts, first_level, windowed_attempts,
};
use super::cell::lattice::Lattice;
use super::cell::{Cell, Placement};
use super::fits::{Head, Rows};
use super::groups::Groups;
use super::marginals::Marginals;
use super::signature::{Signature, Signatures};
use super::sum::{Goal, Kernel, Sum, Totals, logs};
use super::templates::Templates;
use super::window::{Beliefs, Window};
use super::{Batch, Detail, Fits, Problem, Solver, Summary, Tiling};
use crate::counts::with_counts;
use crate::error::Result;
use crate::lanes::{Lanes, flat};
use crate::parallel::{self, lock};

/// Cells are kept for later tiles and files, up to this much memory.
const KEPT_BYTES: usize = 64 << 20;

/// Beyond this [steepness](crate::model::Model::steepness), a sliver could hide before a lattice's first point.
const STEEP: f64 = 200.0;

/// What a cell is made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Key {
    /// Its one member.
    Own,
    Signature(Signature),
    Window(Window),
}

/// Members of a batch that are summed over one cell, by their positions.
struct Task {
    key: Key,
    positions: Vec<u32>,
}

#[derive(Default)]
struct Kept {
    cells: HashMap<(Key, usize), Option<Arc<Cell>>, FixedState>,
    bytes: usize,
    /// Of the learned prior that they are under.
    plane: u128,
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
    /// The same two, under a learned prior.
    window_lattices: [OnceLock<Lattice>; LAST_LEVEL + 1],
    kept_windows: Mutex<Kept>,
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
            signatures: (attempts[0].kind != Kind::Own).then(|| Signatures::new(simd, &groups)),
            is_steep: problem.model.steepness() > STEEP,
            problem,
            groups,
            simd,
            kernel,
            attempts,
            lattices: Default::default(),
            kept: Mutex::default(),
            window_lattices: Default::default(),
            kept_windows: Mutex::default(),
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

    /// A cell that is kept, or else built and kept if there is room. Those under another plane's prior are dropped.
    fn kept_cell(
        &self,
        kept: &Mutex<Kept>,
        plane: u128,
        key: (Key, usize),
        build: impl FnOnce() -> Option<Cell>,
    ) -> Option<Arc<Cell>> {
        if let Some(cell) = Some(lock(kept))
            .filter(|kept| kept.plane == plane)
            .and_then(|kept| kept.cells.get(&key).cloned())
        {
            return cell;
        }
        let cell = build().map(|mut cell| {
            if self.problem.detail == Detail::Summaries {
                cell.values = Vec::new();
            }
            Arc::new(cell)
        });
        let (bytes, mut kept) =
            (cell.as_ref().map_or(size_of_val(&key), |cell| cell.bytes()), lock(kept));
        if kept.plane != plane {
            *kept = Kept { plane, ..Kept::default() };
        }
        if kept.bytes + bytes <= KEPT_BYTES {
            kept.bytes += bytes;
            kept.cells.insert(key, cell.clone());
        }
        cell
    }

    /// `None` if no few pivots serve a cell that is shared.
    fn cell(&self, batch: &Batch<'_>, task: &Task, attempt: Attempt) -> Option<Arc<Cell>> {
        let first = batch.members[task.positions[0] as usize];
        let own = || {
            (
                self.groups.seen_by(batch.counts, batch.grouped, first),
                self.groups.used_counts(batch.counts, first),
            )
        };
        let key = (task.key, attempt.level);
        match (task.key, &self.signatures, batch.beliefs) {
            (Key::Signature(signature), Some(signatures), _) => {
                self.kept_cell(&self.kept, 0, key, || {
                    let how = self.placement(
                        attempt,
                        FixedState::default().hash_one((signature, attempt.level)),
                    );
                    let centre = signatures.centre(signature, self.groups.len());
                    Cell::shared(
                        self.simd,
                        &self.groups,
                        &self.groups.seen_by_cell(&centre, signature.rate_steps),
                        &centre,
                        how,
                    )
                })
            }
            (Key::Window(window), _, Some(Beliefs { learned, .. })) => {
                let lattice = self.window_lattices[attempt.level].get_or_init(|| {
                    Lattice::new(1 << attempt.level, 1, 0, self.problem.model.prior.dimensions())
                });
                let how = (lattice, FixedState::default().hash_one(key));
                let build = |own: Option<(&Templates, &[f32])>| {
                    Cell::windowed(self.simd, &self.groups, &learned.population, window, how, own)
                };
                match attempt.kind {
                    Kind::OwnWindow => {
                        let (bins, counts) = own();
                        build(Some((&bins, &counts))).map(Arc::new)
                    }
                    // Large cells with few members would crowd out those with many.
                    Kind::Windowed(2..) => build(None).map(Arc::new),
                    _ => self.kept_cell(&self.kept_windows, learned.plane, key, || build(None)),
                }
            }
            _ => {
                let (bins, counts) = own();
                let seed = twox_hash::XxHash3_128::oneshot(bytemuck::cast_slice(&counts)) as u64;
                Some(Arc::new(Cell::own(self.simd, &bins, &counts, self.placement(attempt, seed))))
            }
        }
    }

    /// Of some members; `None` for one that no shared cell takes.
    fn keys(&self, batch: &Batch<'_>, attempt: Attempt, positions: &[u32]) -> Vec<Option<Key>> {
        let histograms =
            Vec::from_iter(positions.iter().map(|&position| batch.members[position as usize]));
        match (attempt.kind, &self.signatures, batch.beliefs) {
            (Kind::Dim | Kind::Shared, Some(signatures), _) => Vec::from_iter(
                signatures
                    .of(self.simd, batch.grouped, &histograms)
                    .into_iter()
                    .map(|found| found.map(Key::Signature)),
            ),
            (kind, _, Some(Beliefs { learned, each })) => {
                let fineness =
                    if let Kind::Windowed(fineness) = kind { fineness } else { usize::MAX };
                let key = |(&position, &histogram): (&u32, &usize)| {
                    let counts = || batch.grouped.light(histogram).map(f64::from);
                    let mut window = learned.window(
                        self.simd,
                        &self.groups,
                        counts,
                        each[position as usize],
                        fineness,
                    );
                    window.rate_steps =
                        batch.grouped.rate_steps.get(histogram).copied().flatten().unwrap_or(0);
                    Some(Key::Window(window))
                };
                positions.iter().zip(&histograms).map(key).collect()
            }
            _ => vec![Some(Key::Own); positions.len()],
        }
    }

    /// Sorts members into cells. Those that no shared cell takes are left in `pending`.
    fn tasks(&self, batch: &Batch<'_>, attempt: Attempt, pending: &mut Vec<u32>) -> Vec<Task> {
        let takes = |&position: &u32| {
            attempt.kind != Kind::Dim
                || batch.grouped.photons[batch.members[position as usize]] <= DIM_PHOTONS
        };
        let taken: Vec<u32>;
        (taken, *pending) = pending.iter().copied().partition(takes);
        let found = parallel::map(batch.threads, taken.chunks(4096), |positions| {
            self.keys(batch, attempt, positions)
        });
        let (mut tasks, mut places) = (Vec::new(), HashMap::<_, _, FixedState>::default());
        for (position, key) in taken.into_iter().zip(found.into_iter().flatten()) {
            let Some(key) = key else {
                pending.push(position);
                continue;
            };
            let mut add = || {
                tasks.push(Task { key, positions: Vec::new() });
                tasks.len() - 1
            };
            let place = if matches!(attempt.kind, Kind::Own | Kind::OwnWindow) {
                add()
            } else {
                *places.entry(key).or_insert_with(add)
            };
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
            let Some(cell) = self.cell(batch, task, attempt) else {
                doubtful.extend(&task.positions);
                continue;
            };
            let live = |index| {
                let live = self.groups.live(batch.counts, batch.grouped, index)?;
                Some(Lanes::pack(self.groups.histogram(&live, 0).iter().map(|&share| share as f32)))
            };
            let (mut coefficients, served) = with_counts!(batch.counts, values => cell.coefficients(self.simd,
                histograms.map(|index| (self.groups.histogram(values, index), batch.grouped.photons[index] as f32, live(index)))));
            if let Some(Beliefs { each, .. }) = batch.beliefs {
                let members = coefficients.chunks(cell.table.terms).zip(&task.positions);
                coefficients =
                    Vec::from_iter(members.flat_map(|(terms, &position)| {
                        [terms, &each[position as usize].log_masses]
                    }))
                    .concat();
            }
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
        let goal = if batch.beliefs.is_some() { goal.stratified() } else { goal };
        let has_arms = !self.problem.model.prior.free_lifetimes().is_empty();
        let is_wary =
            has_arms && attempt.kind == Kind::Shared && attempt.level > first_level(&self.problem);
        self.kernel.run(if is_wary { goal.wary() } else { goal }, &mut sums)?;

        let is_last = attempt.kind == Kind::OwnWindow || Some(&attempt) == self.attempts.last();
        for (task, cell, coefficients, totals, rows, served) in ready {
            let members = task
                .positions
                .iter()
                .zip(served)
                .zip(totals)
                .zip(coefficients.chunks(cell.table.coefficients()));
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
                let is_final =
                    attempt.kind == FINEST_WINDOW || summaries.iter().all(Summary::is_settled);
                if !(is_last || is_served && is_final) {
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
        // No member has a row before its first attempt.
        fits.rows.fill(u32::MAX);
        let windowed = batch.beliefs.map(|_| windowed_attempts(&self.problem));
        for &attempt in windowed.as_ref().unwrap_or(&self.attempts) {
            let tasks = self.tasks(&batch, attempt, &mut pending);
            let (first, positions) =
                (fits.heads.len(), tasks.iter().flat_map(|task| &task.positions));
            let mut earlier = Vec::new();
            for (row, &position) in (first..).zip(positions) {
                let head = fits.heads.get(fits.rows[position as usize] as usize);
                earlier.push(head.map_or(0, |head| head.evaluations));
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
