//! The marginals that a result stores: 64 even bins around each quantity's mean, alone and in pairs.

use super::sum::CUT_DENSITY;
use super::{BINS, Method, Problem, Summary};
use crate::model::Quantity;

/// Where a marginal's bins lie. The end bins also hold what lies beyond them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame {
    pub left: f32,
    pub bin_width: f32,
    /// The values that the prior allows.
    low: f32,
    high: f32,
    /// The spacing of the values on a uniform grid, else 0.
    pub step: f32,
}

impl Frame {
    pub(crate) fn new(
        problem: &Problem,
        quantity: Quantity,
        &Summary { mean, sd, .. }: &Summary,
    ) -> Self {
        let support = quantity.support(&problem.model.prior);
        let (low, high) = (support.low as f32, support.high as f32);
        // Cantelli's inequality bounds how far from the mean an end of the interval can be.
        let reach = (problem.tail().recip() - 1.0).sqrt().clamp(5.0, 12.0) as f32;
        let reach = (reach * sd).max(4e-6 * mean.abs()).max(1e-18);
        let (mut left, right) = ((mean - reach).max(low), (mean + reach).min(high));
        let (mut bin_width, mut step) = (((right - left) / BINS as f32).max(1e-20), 0.0);
        if let Method::Uniform(grid) = &problem.method {
            step = grid.step(quantity);
        }
        if step > 0.0 {
            // Every bin holds the same number of the grid's nodes.
            left = low + (((left - low) / step).floor() - 0.5) * step;
            bin_width = ((right - left) / step / BINS as f32 + 0.01).ceil() * step;
        }
        Self { left, bin_width, low, high, step }
    }

    fn bin(&self, value: f32) -> u8 {
        (((value - self.left) * self.bin_width.recip()) as u8).min(BINS as u8 - 1)
    }

    /// An edge, kept within the prior's range.
    fn edge(&self, edge: usize) -> f32 {
        (self.left + edge as f32 * self.bin_width).clamp(self.low, self.high)
    }

    /// The values with `tail` of the probability below and above them.
    pub(crate) fn interval(&self, p: &[f64], tail: f64) -> [f32; 2] {
        [tail, 1.0 - tail].map(|mut below| {
            let mut bin = 0;
            while bin + 1 < BINS && below > p[bin] {
                (below, bin) = (below - p[bin], bin + 1);
            }
            self.edge(bin)
                + (self.edge(bin + 1) - self.edge(bin))
                    * (below / p[bin].max(1e-300)).min(1.0) as f32
        })
    }

    /// The mode, and the bits of [`Summary::cut`]. Unless the values lie on a grid, the probabilities are first
    /// smoothed with this bandwidth, and mirrored at the ends.
    pub(crate) fn peak(&self, p: &[f64], bandwidth: f32) -> (f32, u32) {
        // A triweight kernel, whose standard deviation is a third of its radius.
        let radius = f64::from(3.0 * bandwidth / self.bin_width).clamp(1.0, 16.0);
        let smoothed = |bin: usize| -> f64 {
            let term = |offset: isize| {
                let near = bin as isize + offset;
                let near = near.max(-1 - near).min(2 * BINS as isize - 1 - near);
                p[near as usize] * (1.0 - (offset as f64 / radius).powi(2)).powi(3)
            };
            (-(radius as isize)..=radius as isize).map(term).sum()
        };
        let on_grid = |bin: usize| {
            p[bin] / f64::from((self.edge(bin + 1) - self.edge(bin)).max(0.25 * self.step))
        };
        let density: [f64; BINS] =
            std::array::from_fn(|bin| if self.step > 0.0 { on_grid(bin) } else { smoothed(bin) });
        let peak = (0..BINS).max_by(|&a, &b| density[a].total_cmp(&density[b])).unwrap_or(0);
        let mut along = 0.5;
        if self.step == 0.0 && (1..BINS - 1).contains(&peak) {
            let (rise, fall) =
                (density[peak] - density[peak - 1], density[peak] - density[peak + 1]);
            along = (rise / (rise + fall).max(1e-300)) as f32;
        }
        let mut mode = self.edge(peak) + along * (self.edge(peak + 1) - self.edge(peak));
        let (last, mut cut) = (usize::from(self.bin(self.high - 0.01 * self.bin_width)), 0);
        for (end, (bin, limit)) in [(0, self.low), (last, self.high)].into_iter().enumerate() {
            if (self.edge(bin + end) - limit).abs() < 0.01 * self.bin_width {
                cut |= u32::from(density[bin] >= f64::from(CUT_DENSITY) * density[peak]) << end;
                mode = if peak == bin { limit } else { mode };
            }
        }
        (mode, cut)
    }
}

/// One histogram's marginals, as weighted points are added to them.
pub(crate) struct Marginals {
    pub frames: Vec<Frame>,
    /// Places among the quantities.
    pairs: Vec<[usize; 2]>,
    /// Laid out as [`Fits::details`](super::Fits::details).
    masses: Vec<f64>,
}

impl Marginals {
    /// Only the summaries' means and standard deviations are read.
    pub(crate) fn new(problem: &Problem, summaries: &[Summary]) -> Self {
        let quantities = problem.model.prior.quantities();
        let place = |quantity| quantities.iter().position(|&other| other == quantity).unwrap_or(0);
        let pairs = Vec::from_iter(problem.pairs().into_iter().map(|pair| pair.map(place)));
        let frame = |(&quantity, summary)| Frame::new(problem, quantity, summary);
        let masses = vec![0.0; (quantities.len() + pairs.len() * BINS) * BINS];
        Self { frames: quantities.iter().zip(summaries).map(frame).collect(), pairs, masses }
    }

    /// `values` has a list for each quantity.
    pub(crate) fn add(&mut self, weights: &[f32], values: &[&[f32]]) {
        let bins = |(frame, values): (&Frame, &&[f32])| {
            Vec::from_iter(values.iter().map(|&value| frame.bin(value)))
        };
        let bins: Vec<Vec<u8>> = self.frames.iter().zip(values).map(bins).collect();
        let (singles, joints) = self.masses.split_at_mut(bins.len() * BINS);
        for (mass, bins) in singles.chunks_mut(BINS).zip(&bins) {
            bins.iter()
                .zip(weights)
                .for_each(|(&bin, &weight)| mass[usize::from(bin)] += f64::from(weight));
        }
        for (mass, &[first, second]) in joints.chunks_mut(BINS * BINS).zip(&self.pairs) {
            for ((&row, &column), &weight) in bins[first].iter().zip(&bins[second]).zip(weights) {
                mass[usize::from(row) * BINS + usize::from(column)] += f64::from(weight);
            }
        }
    }

    /// Those of the `q`-th quantity.
    pub(crate) fn probabilities(&self, q: usize) -> Vec<f64> {
        let masses = &self.masses[q * BINS..][..BINS];
        let total: f64 = masses.iter().sum();
        masses.iter().map(|mass| mass / total).collect()
    }

    /// Writes as many of the probabilities as there is room for.
    pub(crate) fn write(&self, details: &mut [f32]) {
        let total: f64 = self.masses[..BINS].iter().sum();
        details.iter_mut().zip(&self.masses).for_each(|(out, mass)| *out = (mass / total) as f32);
    }
}
