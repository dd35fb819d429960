//! Templates as polynomials on sixteen pieces of a lifetime's range.
//!
//! One coefficient of all the pieces fills a vector, from which some processors pick each lane's in a
//! single instruction. That is several times faster than turning rows of a table into columns.

use std::f64::consts::PI;
use std::ops::RangeInclusive;

use super::table::{Axis, Block};
use crate::lanes::LANES;

/// Coefficients of a polynomial. With more, the table is as fast.
const TERMS: RangeInclusive<usize> = 3..=6;

pub(crate) struct Pieces {
    /// Pieces per unit of `log τ`.
    pub density: f32,
    pub terms: usize,
    /// By column, from the highest power down, of the distance from a piece's middle in lengths of it.
    pub coefficients: Vec<Block>,
}

/// The polynomial through some points, from the constant term up.
fn through(xs: &[f64], mut ys: Vec<f64>) -> Vec<f64> {
    for order in 1..xs.len() {
        for i in (order..xs.len()).rev() {
            ys[i] = (ys[i] - ys[i - 1]) / (xs[i] - xs[i - order]);
        }
    }
    // Newton's form is multiplied out from the inside.
    for (start, x) in xs.iter().enumerate().rev().skip(1) {
        for i in start..xs.len() - 1 {
            ys[i] -= x * ys[i + 1];
        }
    }
    ys
}

impl Pieces {
    /// As close to the `row` of each `log τ` as lines between rows `log_step` apart, if few terms do that.
    pub(super) fn new(axis: Axis, log_step: f64, row: impl Fn(f64) -> Vec<f64>) -> Option<Self> {
        let length = f64::from(axis.high - axis.low) / LANES as f64;
        // Through Chebyshev's nodes the error is 2·(length/4)ⁿ times the n-th Taylor coefficient,
        // which for a decay is about 1.3 of the template. A chord is off by step²/4 of it.
        let is_close =
            |&terms: &usize| 2.6 * (length / 4.0).powi(terms as i32) <= log_step.powi(2) / 4.0;
        let terms = TERMS.into_iter().find(is_close).filter(|_| axis.is_free())?;
        let nodes: Vec<f64> =
            (0..terms).map(|i| 0.5 * (PI * (i as f64 + 0.5) / terms as f64).cos()).collect();
        let mut coefficients = Vec::new();
        for piece in 0..LANES {
            let at = |node: &f64| row(f64::from(axis.low) + (piece as f64 + 0.5 + node) * length);
            let rows: Vec<_> = nodes.iter().map(at).collect();
            coefficients.resize(rows[0].len() * terms, Block::default());
            for (column, out) in coefficients.chunks_mut(terms).enumerate() {
                let polynomial = through(&nodes, rows.iter().map(|row| row[column]).collect());
                for (out, value) in out.iter_mut().rev().zip(polynomial) {
                    // Values near underflow would make every product with them slow.
                    out.0[piece] = if value.abs() < 1e-20 { 0.0 } else { value as f32 };
                }
            }
        }
        Some(Self { density: length.recip() as f32, terms, coefficients })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Instrument, Response, TimeBase, irf};

    #[test]
    fn pieces_are_as_close_to_the_templates_as_chords() {
        let time = TimeBase { bins: 128, bin_width_ns: 0.1, period_ns: 12.5 };
        let (pulse, start_ns) = irf::gaussian(0.2, 1.0, time.bin_width_ns);
        let instrument =
            Instrument::new(time, Response::new(&pulse, 1, start_ns), 0..125, &[1.0; 128]);
        let row = |log_tau: f64| instrument.component(log_tau.exp()).shape;
        let mut degrees = Vec::new();
        for (low, high, log_step) in
            [(0.4, 1.6, 0.02), (-2.3, 0.4, 0.02), (-2.3, 0.4, 0.003), (-3.7, 2.5, 0.006)]
        {
            let axis = Axis { low, high, density: 1.0, first_row: 0 };
            let pieces = Pieces::new(axis, log_step, row).unwrap();
            for position in (0..10 * LANES).map(|tenths| tenths as f32 / 10.0) {
                let want = row(f64::from(low + position / pieces.density));
                let term = |(coefficients, want): (&[Block], f64)| {
                    let step = |sum: f32, next: &Block| {
                        sum * (position.fract() - 0.5) + next.0[position as usize]
                    };
                    (f64::from(coefficients.iter().fold(0.0, step)) - want).powi(2) / (want + 1e-4)
                };
                let square: f64 =
                    pieces.coefficients.chunks(pieces.terms).zip(want).map(term).sum();
                let error = (square / 125.0).sqrt();
                assert!(error < log_step * log_step / 4.0, "{low} {log_step} {position}: {error}");
            }
            degrees.push(pieces.terms);
        }
        assert_eq!(degrees, Vec::from_iter(TERMS));
    }
}
