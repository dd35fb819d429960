//! A smooth map through the shifts of the field's blocks, by Gaussian-process regression.
//!
//! The map is a plane, a bowl and a free surface with a squared-exponential kernel, added up. The size of each is
//! that of the highest marginal likelihood, and each is left out unless it earns its place. So the map is as plain
//! as the photons allow, and a tilt keeps its slope out to the edges. Blocks may also scatter about the map
//! by more than their noise: where the model misfits, each kind of cell errs in its own way.

use super::local::Measured;
use crate::calibration::simplex::maximise;
use crate::model::Span;
use crate::model::linear::dot;

/// In sides of the field. Anything finer than three blocks is more likely the sample than the instrument.
const LENGTHS: Span = Span::new(0.25, 10.0);

/// In pulses. A larger scatter is no error of the model, and must not hide a steep map among few blocks.
const MOST_SCATTER: f64 = 0.05;

/// Positions run from 0 to 1 along each side.
type Position = [f64; 2];

/// What each number that is tuned to the data must gain in log marginal likelihood, as in Akaike's criterion.
const WORTH_TUNING: f64 = 1.0;

#[derive(Clone, Copy, Debug, Default)]
struct Kernel {
    /// Prior variances: of a shift that all positions share, of the slopes and the curvatures along X and Y,
    /// and of the free surface.
    common: f64,
    slopes: [f64; 2],
    curvatures: f64,
    free: f64,
    lengths: [f64; 2],
    /// The variance that each measurement has besides its own, and that is no part of the map.
    scatter: f64,
}

impl Kernel {
    fn between(&self, a: Position, b: Position) -> f64 {
        let [x, y] = [0, 1].map(|k| (a[k] - 0.5) * (b[k] - 0.5));
        let plain = self.common
            + self.slopes[0] * x
            + self.slopes[1] * y
            + self.curvatures * (x * x + y * y);
        if self.free == 0.0 {
            return plain;
        }
        let [x, y] = [0, 1].map(|k| (a[k] - b[k]) / self.lengths[k]);
        plain + self.free * (-(x * x + y * y) / 2.0).exp()
    }
}

#[derive(Clone, Debug)]
pub(super) struct Surface {
    kernel: Kernel,
    positions: Vec<Position>,
    level_ns: f64,
    /// The rows of the Cholesky factor `L` of the measurements' covariance, and `L⁻¹·(shifts − level)`.
    factor: Vec<Vec<f64>>,
    whitened: Vec<f64>,
    /// The log Bayes factor against one shift for all.
    pub evidence: f64,
}

/// `L⁻¹·values`
fn forward(factor: &[Vec<f64>], mut values: Vec<f64>) -> Vec<f64> {
    for (i, row) in factor.iter().enumerate() {
        values[i] = (values[i] - dot(&row[..i], &values[..i])) / row[i];
    }
    values
}

impl Surface {
    /// `evidence` is the log of the marginal likelihood, for now.
    fn with_kernel(kernel: Kernel, seen: &[(Position, Measured)]) -> Self {
        let (level_ns, mut factor) = (seen[0].1.shift_ns, Vec::<Vec<f64>>::new());
        for (i, (position, measured)) in seen.iter().enumerate() {
            let covariances = seen[..i].iter().map(|(other, _)| kernel.between(*position, *other));
            let mut row = forward(&factor, covariances.collect());
            let unexplained = (kernel.between(*position, *position) - dot(&row, &row)).max(0.0);
            row.push((unexplained + measured.variance + kernel.scatter).sqrt());
            factor.push(row);
        }
        let shifts = seen.iter().map(|(_, measured)| measured.shift_ns - level_ns);
        let whitened = forward(&factor, shifts.collect());
        let log_volume: f64 = factor.iter().enumerate().map(|(i, row)| row[i].ln()).sum();
        let evidence = -log_volume - dot(&whitened, &whitened) / 2.0;
        let positions = seen.iter().map(|(position, _)| *position).collect();
        Self { kernel, positions, level_ns, factor, whitened, evidence }
    }

    /// `seen` is not empty, and `pulse_ns` is the scale of the heights that are tried.
    pub(super) fn new(seen: &[(Position, Measured)], pulse_ns: f64) -> Self {
        let evidence = |kernel: Kernel| Self::with_kernel(kernel, seen).evidence;
        let variance = |log: f64| (pulse_ns * log.exp().min(100.0)).powi(2);
        let still = Kernel { common: variance(3.5), ..Kernel::default() };
        // A term is tuned together with the scatter, from the best of some logs of its size in pulses.
        let tuned = |kernel: Kernel, numbers: usize, with: &dyn Fn(Kernel, &[f64]) -> Kernel| {
            let at = |logs: &[f64]| Kernel {
                scatter: (MOST_SCATTER * pulse_ns / (1.0 + (-logs[0]).exp())).powi(2),
                ..with(kernel, &logs[1..])
            };
            let of = |logs: &[f64]| evidence(at(logs));
            let starts = [-4.0, -2.0, 0.0, 2.0]
                .map(|size| [-1.0, size, -1.0, -1.0])
                .map(|logs| (of(&logs), logs));
            let start = starts.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default().1;
            let (logs, reached) = maximise(&start[..=numbers], &[0.7; 4][..=numbers], of);
            (at(&logs), reached)
        };
        let (mut kernel, mut highest) = tuned(still, 0, &|kernel, _| kernel);
        let lowest = highest;
        let mut try_term = |numbers: usize, with: &dyn Fn(Kernel, &[f64]) -> Kernel| {
            let (other, reached) = tuned(kernel, numbers, with);
            if reached > highest + WORTH_TUNING * numbers as f64 {
                (kernel, highest) = (other, reached);
            }
        };
        try_term(1, &|kernel, logs| Kernel { slopes: [variance(logs[0]), 0.0], ..kernel });
        try_term(1, &|kernel, logs| Kernel {
            slopes: [kernel.slopes[0], variance(logs[0])],
            ..kernel
        });
        try_term(1, &|kernel, logs| Kernel { curvatures: variance(logs[0]), ..kernel });
        try_term(3, &|kernel, logs| {
            let lengths = [1, 2].map(|k| LENGTHS.clamp(logs[k].exp()));
            Kernel { free: variance(logs[0]), lengths, ..kernel }
        });
        Self { evidence: highest - lowest, ..Self::with_kernel(kernel, seen) }
    }

    /// `L⁻¹·k`, for the covariances `k` of the measurements with a weighted sum of the map's values.
    fn explained(&self, sum: &[(Position, f64)]) -> Vec<f64> {
        let covariance = |seen: &Position| -> f64 {
            sum.iter()
                .map(|&(position, weight)| weight * self.kernel.between(position, *seen))
                .sum()
        };
        forward(&self.factor, self.positions.iter().map(covariance).collect())
    }

    pub(super) fn shift_ns(&self, position: Position) -> f64 {
        self.level_ns + dot(&self.explained(&[(position, 1.0)]), &self.whitened)
    }

    /// The posterior variance of `Σ weight·shift`.
    pub(super) fn variance_of(&self, sum: &[(Position, f64)]) -> f64 {
        let pairs = sum.iter().flat_map(|a| sum.iter().map(move |b| (a, b)));
        let prior: f64 = pairs.map(|(a, b)| a.1 * b.1 * self.kernel.between(a.0, b.0)).sum();
        let explained = self.explained(sum);
        (prior - dot(&explained, &explained)).max(0.0)
    }
}
