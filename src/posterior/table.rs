//! Templates tabulated against the logarithm of the lifetime, for interpolation.

use bytemuck::{Pod, Zeroable};
use fearless_simd::prelude::*;

use super::Pieces;
use crate::lanes::LANES;
use crate::model::linear::dot;
use crate::model::{Model, Span};

/// A row starts with `log detected` and `log(τ·seen)`; its bins follow.
pub(crate) const SCALAR_COLUMNS: usize = 2;

/// Cubics through rows this far apart in `log τ` give `exp(−t/τ)` to about the precision of an `f32`.
const LOG_STEP: f64 = 0.04;

/// One cache line.
#[repr(C, align(64))]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub(crate) struct Block(pub [f32; LANES]);

impl Block {
    /// One register's worth.
    #[inline(always)]
    pub(crate) fn part<S: Simd>(&self, simd: S, index: usize) -> S::f32s {
        S::f32s::from_slice(simd, &self.0[index * S::f32s::LEN..][..S::f32s::LEN])
    }
}

/// Where one component's rows lie. `Axis` in `shaders/common.wgsl` is its twin.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub(crate) struct Axis {
    /// The range of `log τ`.
    pub low: f32,
    pub high: f32,
    /// Rows per unit of `log τ`; 0 for a fixed lifetime.
    pub density: f32,
    /// The first of the rows that are interpolated at `low`.
    pub first_row: u32,
}

impl Axis {
    pub(crate) fn is_free(&self) -> bool {
        self.density > 0.0
    }

    /// The first of the rows around a lifetime, which is kept within the range, and how far it lies along its cell.
    pub(super) fn locate(&self, log_tau: f64) -> (usize, f64) {
        let position = (log_tau.min(self.high.into()) - f64::from(self.low)).max(0.0)
            * f64::from(self.density);
        (self.first_row as usize + position as usize, position - f64::from(position as u32))
    }
}

/// Every used bin in `f64`. Each component's shape is divided by its `detected`, so that
/// `Σ efficiency·shape = 1` in every row and in every interpolation between rows.
pub(crate) struct Templates {
    /// Short, long.
    pub axes: [Axis; 2],
    rows: Vec<Vec<f64>>,
}

pub(super) fn lagrange(t: f64) -> [f64; 4] {
    let (inner, outer) = (t * (t - 1.0), (t + 1.0) * (t - 2.0));
    [-inner * (t - 2.0) / 6.0, outer * (t - 1.0) / 2.0, -outer * t / 2.0, inner * (t + 1.0) / 6.0]
}

pub(super) fn lagrange_slopes(t: f64) -> [f64; 4] {
    let square = 3.0 * t * t;
    [
        -(square - 6.0 * t + 2.0) / 6.0,
        (square - 4.0 * t - 1.0) / 2.0,
        -(square - 2.0 * t - 2.0) / 2.0,
        (square - 1.0) / 6.0,
    ]
}

fn blend(rows: &[Vec<f64>; 4], [a, b, c, d]: [f64; 4]) -> impl Iterator<Item = f64> {
    let [first, second, third, fourth] = rows.each_ref().map(|row| &row[SCALAR_COLUMNS..]);
    let pairs = first.iter().zip(second).zip(third.iter().zip(fourth));
    pairs.map(move |((w, x), (y, z))| a * w + b * x + c * y + d * z)
}

impl Templates {
    pub(crate) fn new(model: &Model) -> Self {
        let mut rows = Vec::new();
        let mut tabulate = |span: Span| {
            let log = span.ln();
            let cells = (log.length() / LOG_STEP).ceil();
            let step = log.length() / cells.max(1.0);
            let first_row = rows.len() as u32;
            for row in 0..cells as usize + 4 {
                let tau = (log.low + (row as f64 - 1.0) * step).exp();
                let component = model.instrument.component(tau);
                let detected = component.detected.max(1e-280);
                let scalars = [detected.max(1e-9).ln(), (tau * component.seen).ln()];
                let shape = component.shape.iter().map(|value| value / detected);
                rows.push(scalars.into_iter().chain(shape).collect());
            }
            Axis {
                low: log.low as f32,
                high: log.high as f32,
                density: if span.is_free() { step.recip() as f32 } else { 0.0 },
                first_row,
            }
        };
        let axes = [tabulate(model.prior.short()), tabulate(model.prior.tau_long_ns)];
        Self { axes, rows }
    }

    /// The four rows around a lifetime of component 0 (short) or 1 (long), and where it lies between the middle two.
    fn around(&self, component: usize, log_tau: f64) -> (&[Vec<f64>; 4], f64) {
        let (first, t) = self.axes[component].locate(log_tau);
        (&self.rows[first..].as_chunks().0[0], t)
    }

    /// The bins at a lifetime, which is kept within its range.
    pub(crate) fn shape(&self, component: usize, log_tau: f64) -> impl Iterator<Item = f64> {
        let (rows, t) = self.around(component, log_tau);
        blend(rows, lagrange(t))
    }

    /// The derivative of [`Self::shape`] by `log τ`.
    pub(crate) fn slope(&self, component: usize, log_tau: f64) -> impl Iterator<Item = f64> {
        let (rows, t) = self.around(component, log_tau);
        let density = f64::from(self.axes[component].density);
        blend(rows, lagrange_slopes(t).map(|weight| weight * density))
    }

    /// A component's detected share, relative to the background's.
    pub(crate) fn detected(&self, component: usize, log_tau: f64) -> f64 {
        self.scalar(component, log_tau, 0).exp()
    }

    /// A short photon's amplitude over a long one's.
    pub(crate) fn amplitude_ratio(&self, tau_ns: [f64; 2]) -> f64 {
        let [short, long] =
            [0, 1].map(|component| self.scalar(component, tau_ns[component].ln(), 1));
        (long - short).exp()
    }

    fn scalar(&self, component: usize, log_tau: f64, column: usize) -> f64 {
        let (rows, t) = self.around(component, log_tau);
        rows.iter().zip(lagrange(t)).map(|(row, weight)| weight * row[column]).sum()
    }

    /// The templates with each column a weighted sum of some bins.
    pub(crate) fn grouped(mut self, groups: &[std::ops::Range<usize>], weights: &[f64]) -> Self {
        for row in &mut self.rows {
            let bins = row.split_off(SCALAR_COLUMNS);
            row.extend(
                groups.iter().map(|group| dot(&bins[group.clone()], &weights[group.clone()])),
            );
        }
        self
    }

    /// The table of all the used bins.
    pub(crate) fn cubic_table(&self) -> Table {
        let mut table = Table::new(self.axes, 4, self.rows[0].len());
        self.rows.iter().for_each(|row| table.push(row.iter().copied()));
        table
    }

    /// The table of some of the used bins, with rows no farther apart than `log_step`.
    pub(crate) fn linear_table(&self, bins: &[usize], log_step: f64) -> Table {
        let mut table = Table::new(self.axes, 2, SCALAR_COLUMNS + bins.len());
        for (component, axis) in self.axes.iter().enumerate() {
            let (low, length) = (f64::from(axis.low), f64::from(axis.high - axis.low));
            let cells = (length / log_step.min(LOG_STEP)).ceil().max(1.0);
            table.axes[component].first_row = (table.values.len() / table.blocks) as u32;
            if axis.is_free() {
                table.axes[component].density = (cells / length) as f32;
            }
            let row = |log_tau: f64| -> Vec<f64> {
                let (rows, t) = self.around(component, log_tau);
                let columns =
                    (0..SCALAR_COLUMNS).chain(bins.iter().map(|bin| bin + SCALAR_COLUMNS));
                let blend = |column: usize| {
                    rows.iter().zip(lagrange(t)).map(|(row, weight)| weight * row[column]).sum()
                };
                columns.map(blend).collect()
            };
            for index in 0..cells as usize + 2 {
                table.push(row(low + length * index as f64 / cells).into_iter());
            }
            table.pieces[component] = Pieces::new(*axis, log_step.min(LOG_STEP), row);
        }
        table
    }
}

/// What the kernels interpolate.
pub(crate) struct Table {
    pub axes: [Axis; 2],
    /// How many rows are blended: 2 for a line, 4 for a cubic.
    pub taps: usize,
    /// Per row.
    pub blocks: usize,
    pub values: Vec<Block>,
    /// The same in another form, for each free lifetime that has one.
    pub pieces: [Option<Pieces>; 2],
}

impl Table {
    fn new(axes: [Axis; 2], taps: usize, columns: usize) -> Self {
        Self {
            axes,
            taps,
            blocks: columns.div_ceil(LANES),
            values: Vec::new(),
            pieces: [None, None],
        }
    }

    fn push(&mut self, row: impl Iterator<Item = f64>) {
        let start = self.values.len();
        self.values.resize(start + self.blocks, Block([1.0; LANES]));
        let out = bytemuck::cast_slice_mut::<_, f32>(&mut self.values[start..]);
        for (column, (out, value)) in out.iter_mut().zip(row).enumerate() {
            // Values near underflow would make every product with them slow.
            let negligible = column >= SCALAR_COLUMNS && value < 1e-20;
            *out = if negligible { 0.0 } else { value as f32 };
        }
    }
}
