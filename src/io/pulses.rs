//! The laser pulses over which each histogram of a source was recorded.

use super::units::positive;

/// Pulses that differ by less than this share are taken for the same, as the markers of a scan jitter.
const ALIKE: f64 = 0.02;

/// A number for each row, times a factor for each column. Both repeat.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pulses {
    rows: Vec<f64>,
    /// Their mean is 1.
    columns: Vec<f64>,
}

impl Pulses {
    /// The attribute of the native layout.
    pub(crate) const NAME: &str = "pulses";

    /// The same for every histogram. `None` unless there is at least one.
    pub(crate) fn each(pulses: f64) -> Option<Self> {
        positive(pulses)
            .filter(|&pulses| pulses >= 1.0)
            .map(|pulses| Self { rows: vec![pulses], columns: vec![1.0] })
    }

    /// Of a scan: a pixel's mean in each row of every plane, and the share of that which each column gets.
    pub(crate) fn of_scan(rows: Vec<f64>, columns: Vec<f64>) -> Self {
        Self { rows, columns }
    }

    pub(crate) fn at(&self, pixel: usize) -> f64 {
        self.rows[pixel / self.columns.len() % self.rows.len()]
            * self.columns[pixel % self.columns.len()]
    }

    pub(crate) fn mean(&self) -> f64 {
        self.rows.iter().sum::<f64>() / self.rows.len() as f64
    }

    /// The one number that holds for all histograms, if there is such.
    pub(crate) fn common(&self) -> Option<f64> {
        let are_near = |values: &[f64], mean: f64| {
            values.iter().all(|value| (value / mean - 1.0).abs() <= ALIKE)
        };
        (are_near(&self.rows, self.mean()) && are_near(&self.columns, 1.0)).then(|| self.mean())
    }
}
