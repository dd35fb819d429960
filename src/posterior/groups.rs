//! Histograms in 32 groups of neighbouring bins, which keep nearly all that they say of the parameters.
//! Cells are found and placed from the groups, and the fit is tested on them.

use std::borrow::Cow;
use std::ops::Range;

use fearless_simd::{Level, dispatch};

use super::exposure::Exposure;
use super::grouping::Grouping;
use super::templates::{LEAST_RATE, Templates};
use crate::counts::{Count, Counts, with_counts};
use crate::lanes::{LANES, Lanes, flat, flat_mut};
use crate::model::{Model, Parameters, PileUp};
use crate::parallel;

pub(crate) const GROUPS: usize = 32;

/// Under pile-up, histograms share a cell if their incident photons a pulse round alike to steps of this. Their live
/// shares are then within 3% of the cell's, and the table's error goes as the square of that.
const RATE_STEP: f64 = 0.125;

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
    pub pile_up: Option<PileUp>,
}

/// Consecutive histograms in their groups, sixteen to a block.
pub(crate) struct Grouped {
    /// In the used bins.
    pub photons: Vec<f64>,
    pub blocks: Vec<[Lanes; GROUPS]>,
    pub exposure: Exposure,
    /// Empty without pile-up. The live share of each group, scaled so that the counts over it keep their sum.
    pub live: Vec<[Lanes; GROUPS]>,
    /// Empty without pile-up. Each histogram's incident rate in steps of [`RATE_STEP`], if it has one.
    pub rate_steps: Vec<Option<u8>>,
}

impl Grouped {
    /// The least live share of a histogram's groups: 1 without pile-up.
    pub(crate) fn least_live(&self, histogram: usize) -> f32 {
        let groups = self.live.get(histogram / LANES).into_iter().flatten();
        groups.map(|live| live[histogram % LANES]).fold(1.0, f32::min)
    }

    /// One histogram's counts, as they would be without pile-up.
    pub(crate) fn light(&self, histogram: usize) -> [f32; GROUPS] {
        let (block, lane) = (histogram / LANES, histogram % LANES);
        std::array::from_fn(|group| {
            self.blocks[block][group][lane]
                / self.live.get(block).map_or(1.0, |live| live[group][lane])
        })
    }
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
        let pile_up = model.instrument.pile_up;
        Self { record, span, templates: bins.grouped(&columns), bins, columns, grouping, pile_up }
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

    /// A histogram's live shares on the whole record, if there is pile-up.
    pub(crate) fn live(
        &self,
        counts: &Counts,
        grouped: &Grouped,
        index: usize,
    ) -> Option<Vec<f64>> {
        self.pile_up.map(|pile_up| grouped.exposure.live(&pile_up, counts, self.record, index).0)
    }

    /// `bins`, with the efficiency that a histogram has.
    pub(crate) fn seen_by(
        &self,
        counts: &Counts,
        grouped: &Grouped,
        index: usize,
    ) -> Cow<'_, Templates> {
        match self.live(counts, grouped, index) {
            Some(live) => Cow::Owned(self.bins.with_live(self.histogram(&live, 0))),
            None => Cow::Borrowed(&self.bins),
        }
    }

    /// The same for the middle of a cell: light with these counts in each group, at so many steps of the rate.
    pub(crate) fn seen_by_cell(&self, centre: &[f32], rate_steps: u8) -> Cow<'_, Templates> {
        let Some(pile_up) = self.pile_up else { return Cow::Borrowed(&self.bins) };
        // The bins outside the window are taken to be dark. The members' own coefficients make up for that.
        let (mut light, spread) =
            (vec![0.0; self.record], self.spread(centre, &self.bins.efficiency));
        light[self.span.clone()]
            .iter_mut()
            .zip(flat(&spread))
            .for_each(|(light, &count)| *light = count.into());
        let incident = f64::from(rate_steps) * RATE_STEP;
        let live = pile_up.steady(&light, incident / (1.0 + incident * pile_up.duty()));
        Cow::Owned(self.bins.with_live(self.histogram(&live, 0)))
    }

    /// The live share of each of a histogram's groups, and its rate as [`Grouped`] has both.
    fn live_in_groups(
        &self,
        pile_up: &PileUp,
        counts: &Counts,
        exposure: &Exposure,
        index: usize,
    ) -> ([f64; GROUPS], Option<u8>) {
        let (live, rate) = exposure.live(pile_up, counts, self.record, index);
        let (live, counts) = (self.histogram(&live, 0), self.used_counts(counts, index));
        let (mut shares, mut photons, mut light) = ([1.0; GROUPS], 0.0, 0.0);
        for (share, columns) in shares.iter_mut().zip(&self.columns) {
            let (counts, live) = (&counts[columns.clone()], &live[columns.clone()]);
            let recorded = f64::from(counts.iter().sum::<f32>());
            let incident: f64 =
                counts.iter().zip(live).map(|(&count, live)| f64::from(count) / live).sum();
            *share = if recorded > 0.0 { recorded / incident } else { live[live.len() / 2] };
            (photons, light) = (photons + recorded, light + incident);
        }
        let scale = if photons > 0.0 { light / photons } else { 1.0 };
        // The cast saturates.
        let steps =
            |rate: f64| (rate / (1.0 - rate * pile_up.duty()).max(1e-3) / RATE_STEP).round() as u8;
        (shares.map(|share| share * scale), rate.map(steps))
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

    /// Of each group, at one point.
    pub(crate) fn probabilities(&self, level: Level, at: &Parameters<f32>) -> [f32; GROUPS] {
        let (templates, mut rates, mut all) =
            (&self.templates, [Lanes::default(); GROUPS / LANES], [0.0; GROUPS]);
        dispatch!(level, simd => templates.rates_at(simd, at, &mut rates[..templates.width()]));
        for ((p, rate), efficiency) in all.iter_mut().zip(flat(&rates)).zip(&templates.efficiency) {
            *p = efficiency * rate;
        }
        all
    }

    /// Sums values on the used bins over each group.
    pub(crate) fn merge(&self, values: &[f64]) -> [f64; GROUPS] {
        std::array::from_fn(|group| {
            self.grouping.groups.get(group).map_or(0.0, |bins| values[bins.clone()].iter().sum())
        })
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

    /// For histograms that all have the instrument's own exposure.
    pub(crate) fn count(&self, counts: &Counts, threads: usize) -> Grouped {
        self.count_under(Exposure::default(), counts, threads)
    }

    pub(crate) fn count_under(
        &self,
        exposure: Exposure,
        counts: &Counts,
        threads: usize,
    ) -> Grouped {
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
        let (mut live, mut rate_steps) = (Vec::new(), Vec::new());
        if let Some(pile_up) = &self.pile_up {
            live = vec![[Lanes::splat(1.0); GROUPS]; blocks.len()];
            rate_steps = vec![None; pixels];
            let pieces =
                live.chunks_mut(BLOCKS).zip(rate_steps.chunks_mut(BLOCKS * LANES)).enumerate();
            parallel::map(threads, pieces, |(piece, (live, rate_steps))| {
                for (at, steps) in rate_steps.iter_mut().enumerate() {
                    let index = piece * BLOCKS * LANES + at;
                    if photons[index] > 0.0 {
                        let shares;
                        (shares, *steps) = self.live_in_groups(pile_up, counts, &exposure, index);
                        live[at / LANES]
                            .iter_mut()
                            .zip(shares)
                            .for_each(|(lanes, share)| lanes[at % LANES] = share as f32);
                    }
                }
            });
        }
        Grouped { photons, blocks, exposure, live, rate_steps }
    }
}
