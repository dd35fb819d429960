//! Histograms in 32 groups of neighbouring bins, which keep nearly all that they say of the parameters.
//! Cells are found and placed from the groups, and the fit is tested on them.

use std::ops::Range;

use fearless_simd::{Level, dispatch};

use super::grouping::Grouping;
use super::templates::{LEAST_RATE, Templates};
use crate::counts::{Count, Counts, with_counts};
use crate::lanes::{LANES, Lanes, flat, flat_mut};
use crate::model::{Model, Parameters};
use crate::parallel;

pub(crate) const GROUPS: usize = 32;

/// A model's templates on its bins and on its groups.
pub(crate) struct Groups {
    /// The length of a histogram, and the part of it that the columns of `bins` are.
    record: usize,
    span: Range<usize>,
    pub bins: Templates,
    pub templates: Templates,
    /// Each group, as columns of `bins`.
    columns: Vec<Range<usize>>,
    grouping: Grouping<GROUPS>,
}

/// Consecutive histograms in their groups, sixteen to a block.
pub(crate) struct Grouped {
    /// In the used bins.
    pub photons: Vec<f64>,
    pub blocks: Vec<[Lanes; GROUPS]>,
}

impl Groups {
    pub(crate) fn new(model: &Model) -> Self {
        let (prior, used) = (&model.prior, &model.instrument.used);
        // Groups hold equal shares of a decay with much background: narrow at the peak, wide in the tail.
        let mut typical = prior.corner();
        typical.fractions[..prior.components().len()].fill(1.0);
        (0..prior.decays()).for_each(|k| typical.tau_ns[k] = prior.lifetime(k).ln().at(0.5).exp());
        let grouping = Grouping::new(used, model.probabilities(&typical));
        let columns =
            |group: &Range<usize>| used[group.start] - used[0]..used[group.end - 1] + 1 - used[0];
        let (columns, bins) =
            (Vec::from_iter(grouping.groups.iter().map(columns)), Templates::new(model));
        let (record, span) = (model.instrument.time.bins, Templates::span(model));
        Self { record, span, templates: bins.grouped(&columns), bins, columns, grouping }
    }

    /// There are fewer than [`GROUPS`] if single bins hold more than a group's share.
    pub(crate) fn len(&self) -> usize {
        self.columns.len()
    }

    /// One of consecutive histograms, on the columns of `bins`. Those that are excluded still have their counts.
    pub(crate) fn histogram<'a, T>(&self, values: &'a [T], index: usize) -> &'a [T] {
        &values[index * self.record..][self.span.clone()]
    }

    /// The same, with no counts in excluded bins.
    pub(crate) fn used_counts(&self, counts: &Counts, index: usize) -> Vec<f32> {
        with_counts!(counts, values => (self.histogram(values, index).iter().zip(&self.bins.efficiency))
            .map(|(count, &efficiency)| if efficiency > 0.0 { count.to_f32() } else { 0.0 })
            .collect())
    }

    /// Whether a photon lies where a fit's rate all but vanishes, which takes a prior with no background.
    pub(crate) fn has_stray(
        &self,
        level: Level,
        counts: &Counts,
        index: usize,
        fit: &Parameters<f32>,
    ) -> bool {
        if self.bins.prior.f_background.high > 1e-9 {
            return false;
        }
        let mut rates = vec![Lanes::default(); self.bins.width()];
        dispatch!(level, simd => self.bins.rates_at(simd, fit, &mut rates));
        let (rates, is_dark) =
            (&flat(&rates)[..self.bins.columns()], |rate: &f32| *rate <= LEAST_RATE);
        rates.iter().any(is_dark)
            && self
                .used_counts(counts, index)
                .iter()
                .zip(rates)
                .any(|(&count, rate)| count > 0.0 && is_dark(rate))
    }

    /// Shares each group's count among its bins, in proportion to `shape`.
    pub(crate) fn spread(&self, counts: &[f32], shape: &[f32]) -> Vec<Lanes> {
        let mut spread = vec![Lanes::default(); self.bins.width()];
        for (columns, count) in self.columns.iter().zip(counts) {
            let (shape, spread) =
                (&shape[columns.clone()], &mut flat_mut(&mut spread)[columns.clone()]);
            let scale = count / shape.iter().sum::<f32>();
            spread.iter_mut().zip(shape).for_each(|(count, share)| *count = scale * share);
        }
        spread
    }

    pub(crate) fn count(&self, counts: &Counts, threads: usize) -> Grouped {
        const BLOCKS: usize = 64;
        let pixels = counts.len() / self.record;
        let mut blocks = vec![[Lanes::default(); GROUPS]; pixels.div_ceil(LANES)];
        let mut photons = vec![[0.0; LANES]; blocks.len()];
        let pieces = blocks.chunks_mut(BLOCKS).zip(photons.chunks_mut(BLOCKS)).enumerate();
        parallel::map(threads, pieces, |(piece, (blocks, photons))| {
            for (first, (block, photons)) in
                (piece * BLOCKS * LANES..).step_by(LANES).zip(blocks.iter_mut().zip(photons))
            {
                let starts =
                    std::array::from_fn(|lane| (first + lane).min(pixels - 1) * self.record);
                for (narrow, counts) in block.iter_mut().zip(&self.grouping.count(counts, &starts))
                {
                    for lane in 0..LANES {
                        (narrow[lane], photons[lane]) =
                            (counts[lane] as f32, photons[lane] + counts[lane]);
                    }
                }
            }
        });
        let mut photons = photons.into_flattened();
        photons.truncate(pixels);
        Grouped { photons, blocks }
    }
}
