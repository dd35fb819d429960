//! An interpolative decomposition: every column of a matrix as a combination of a few, its **pivots**. They are found
//! one at a time, by column-pivoted Gram–Schmidt.

use fearless_simd::prelude::*;
use fearless_simd_macros::simd;

use crate::lanes::{LANES, Lanes, flat, flat_mut, splat};

pub(super) struct Decomposition {
    /// What the pivots leave of the matrix, in strips of sixteen columns, each with all its rows.
    rest: Vec<Lanes>,
    /// A multiple of four.
    rows: usize,
    /// The sum of the squares of each column of `rest`.
    pub squares: Vec<Lanes>,
    pub pivots: Vec<usize>,
    /// For each pivot: its share in every column.
    pub shares: Vec<Lanes>,
}

impl Decomposition {
    /// With no pivots yet.
    pub(super) fn new<S: Simd>(simd: S, matrix: Vec<Lanes>, rows: usize) -> Self {
        let squares = vec![Lanes::default(); matrix.len() / rows];
        let mut all = Self { rest: matrix, rows, squares, pivots: Vec::new(), shares: Vec::new() };
        take_out(simd, &mut all, &vec![0.0; rows]);
        all
    }

    /// Makes a pivot of the column that has most left. `None` if there is nothing left in any.
    pub(super) fn grow<S: Simd>(&mut self, simd: S) -> Option<usize> {
        grow(simd, self)
    }

    /// The sum of the squares of all that is left.
    #[inline(always)]
    pub(super) fn left<S: Simd>(&self, simd: S) -> f32 {
        let mut sum = splat(simd, 0.0);
        for squares in &self.squares {
            sum += squares.load(simd);
        }
        sum.reduce_sum()
    }
}

/// Takes the direction `q` out of every column, and gives how much of it each had.
#[simd]
fn take_out<S: Simd>(simd: S, all: &mut Decomposition, q: &[f32]) -> Vec<Lanes> {
    let mut amounts = Vec::with_capacity(all.squares.len());
    for (strip, squares) in all.rest.chunks_exact_mut(all.rows).zip(&mut all.squares) {
        let mut sums = [splat(simd, 0.0); 4];
        for (rows, q) in strip.as_chunks::<4>().0.iter().zip(q.as_chunks::<4>().0) {
            for i in 0..4 {
                sums[i] = rows[i].load(simd).mul_add(q[i], sums[i]);
            }
        }
        let along = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        sums = [splat(simd, 0.0); 4];
        for (rows, q) in strip.as_chunks_mut::<4>().0.iter_mut().zip(q.as_chunks::<4>().0) {
            for i in 0..4 {
                let rest = (-along).mul_add(q[i], rows[i].load(simd));
                (rows[i], sums[i]) = (rest.into(), rest.mul_add(rest, sums[i]));
            }
        }
        *squares = ((sums[0] + sums[1]) + (sums[2] + sums[3])).into();
        amounts.push(along.into());
    }
    amounts
}

#[simd]
fn grow<S: Simd>(simd: S, all: &mut Decomposition) -> Option<usize> {
    let mut largest = splat(simd, 1e-25);
    for squares in &all.squares {
        largest = largest.max(squares.load(simd));
    }
    let largest = largest.reduce_max();
    let pivot = flat(&all.squares).iter().position(|&square| square == largest)?;
    let (column, scale) =
        (&all.rest[pivot / LANES * all.rows..][..all.rows], largest.sqrt().recip());
    let q = Vec::from_iter(column.iter().map(|row| row[pivot % LANES] * scale));
    let mut shares = take_out(simd, all, &q);
    // Gauss–Jordan elimination: the new pivot has all of its own column, and the earlier ones make way.
    let inverse = flat(&shares)[pivot].recip();
    for share in &mut shares {
        *share = (share.load(simd) * inverse).into();
    }
    for earlier in all.shares.chunks_exact_mut(shares.len()) {
        let amount = -flat(earlier)[pivot];
        for (earlier, share) in earlier.iter_mut().zip(&shares) {
            *earlier = share.load(simd).mul_add(amount, earlier.load(simd)).into();
        }
    }
    all.shares.extend(shares);
    all.pivots.push(pivot);
    Some(pivot)
}

/// A column that has less than this share of its length left by the earlier ones is rounding noise, and gets no weight.
const INDEPENDENT: f32 = 1e-4;

/// The combination of some columns that comes nearest to a target, by modified Gram–Schmidt. They are added one at a time.
pub(super) struct LeastSquares {
    /// What the columns leave of the target.
    rest: Vec<Lanes>,
    /// For each column: its own direction, and the combination of the columns so far that gives it.
    directions: Vec<(Vec<Lanes>, Vec<f32>)>,
    pub weights: Vec<f32>,
}

#[inline(always)]
fn dot<S: Simd>(simd: S, a: &[Lanes], b: &[Lanes]) -> f32 {
    let mut sum = splat(simd, 0.0);
    for (a, b) in a.iter().zip(b) {
        sum = a.load(simd).mul_add(b.load(simd), sum);
    }
    sum.reduce_sum()
}

#[inline(always)]
fn add_to(sum: &mut [f32], scale: f32, term: &[f32]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += scale * term);
}

impl LeastSquares {
    pub(super) fn new(target: &[f32]) -> Self {
        Self {
            rest: Lanes::pack(target.iter().copied()),
            directions: Vec::new(),
            weights: Vec::new(),
        }
    }

    /// The sum of the squares of what is left.
    #[inline(always)]
    pub(super) fn left<S: Simd>(&self, simd: S) -> f32 {
        dot(simd, &self.rest, &self.rest)
    }

    #[inline(always)]
    pub(super) fn add<S: Simd>(&mut self, simd: S, column: impl Iterator<Item = f32>) {
        let (mut column, mut recipe) = (Lanes::pack(column), vec![0.0; self.weights.len()]);
        recipe.push(1.0);
        self.weights.push(0.0);
        let least = INDEPENDENT.powi(2) * dot(simd, &column, &column);
        for (direction, earlier) in &self.directions {
            let along = dot(simd, &column, direction);
            add_to(flat_mut(&mut column), -along, flat(direction));
            add_to(&mut recipe, -along, earlier);
        }
        let squares = dot(simd, &column, &column);
        if squares > least.max(1e-30) {
            let scale = squares.sqrt().recip();
            flat_mut(&mut column).iter_mut().chain(&mut recipe).for_each(|x| *x *= scale);
            let along = dot(simd, &self.rest, &column);
            add_to(flat_mut(&mut self.rest), -along, flat(&column));
            add_to(&mut self.weights, along, &recipe);
            self.directions.push((column, recipe));
        }
    }
}
