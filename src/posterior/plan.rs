//! The tables and the schedule that the CPU and the GPU both follow.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::OnceLock;

use super::basis::{Basis, LITTLE_BACKGROUND};
use super::lattice::LEVELS;
use super::sliver::{self, Cover};
use super::table::{Block, Table, Templates};
use super::{BINS, Batch, Detail, Fits, Grouping, Method, PixelFit, Problem, Scale, Summary};
use crate::counts::with_counts;
use crate::lanes::LANES;
use crate::model::Quantity;

/// A grade of brightness goes up to `2^grade` photons, and has its own bases. Past the last, the
/// rounding of `f32` in the projected counts would show, and all bins are used.
const GRADES: RangeInclusive<u32> = 5..=17;

/// Below the first of these grades, being lit saves no pivot worth a basis. Above the second, a dark
/// histogram's pivots have large counts of both signs, and too much rounding with them.
const FIRST_LIT: u32 = 10;
const LAST_DARK: u32 = 15;

/// A histogram is lit if each quarter of its bins has this share of its photons, and this many.
/// Its `log p` stays clear of the singularity at `p = 0`, and needs a third fewer pivots.
const LIT_SHARE: f64 = 0.005;
const LIT_PHOTONS: f64 = 8.0;

/// If the prior has less background than this, and lets the long component fall below this share of
/// its mean, rates can all but vanish. A pivot would magnify the error of their logarithms.
const LEAST_FLOOR: f64 = 1e-3;

/// The least rate that the kernels give a column at a histogram's centre.
pub(crate) const LEAST_RATE: f32 = 1e-12;

/// Histograms that are evaluated in the same columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Class {
    grade: u32,
    lit: bool,
}

impl Class {
    const ALL_BINS: Self = Self { grade: *GRADES.end() + 1, lit: false };

    /// One more than the largest [`Self::index`].
    pub(crate) const COUNT: usize = Self::ALL_BINS.index() + 1;

    pub(crate) const fn index(self) -> usize {
        2 * self.grade as usize + self.lit as usize
    }
}

/// The coarsest lattice, by number of free lifetimes.
const FIRST_LEVELS: [u32; 3] = [7, 9, 10];

/// From two levels above that on, an error estimate counts for this much more in asking for another.
const WARY: f32 = 1.3;

/// Up to this many histograms, finding a basis takes longer than it saves.
const FEW_HISTOGRAMS: usize = 64;

/// The columns in which the histograms of one class are evaluated.
pub(crate) struct Tier {
    pub table: Table,
    pub columns: usize,
    /// Whether every lifetime is detected as the background is.
    pub even: bool,
    /// For each column, the weight in it of each bin of the window, padded to whole blocks.
    /// `None` if the columns are the used bins themselves.
    pub projection: Option<Vec<Block>>,
    /// The share of the photons that a flat decay puts in each column. Subtracting the counts so
    /// expected keeps the sums small; it is 0 for pivots, whose weights are not widths.
    pub widths: Vec<f32>,
}

pub(crate) struct Plan {
    pub problem: Problem,
    pub quantities: Vec<Quantity>,
    /// Of the quantities that are integrated: all but one that [`Self::complete`] derives.
    pub scales: Vec<Scale>,
    /// Of the prior.
    pub log_volume: f32,
    templates: Templates,
    /// See [`LEAST_FLOOR`].
    rates_vanish: bool,
    /// Whether a fit must reckon with a [`sliver`].
    slivers: bool,
    quarters: Grouping<4>,
    pivots: [OnceLock<Option<Tier>>; Class::COUNT - 1],
    all_bins: OnceLock<Tier>,
}

/// In strands, which lets the compiler use vector instructions.
fn sum(values: &[f32]) -> f32 {
    let ((blocks, rest), mut strands) = (values.as_chunks::<LANES>(), [0.0; LANES]);
    for block in blocks {
        strands.iter_mut().zip(block).for_each(|(strand, value)| *strand += value);
    }
    strands.iter().chain(rest).sum()
}

impl Plan {
    pub(crate) fn new(problem: &Problem) -> Self {
        let quantities = problem.model.prior.quantities();
        let used = &problem.model.instrument.used;
        let integrated = |quantity: &&Quantity| {
            **quantity != Quantity::TauMean || problem.model.prior.free_lifetimes() > 0
        };
        let templates = Templates::new(&problem.model);
        let rates_vanish = problem.model.prior.f_background.high < LEAST_FLOOR
            && templates.shape(1, f64::MIN).any(|rate| rate < LEAST_FLOOR);
        Self {
            scales: quantities
                .iter()
                .filter(integrated)
                .map(|&quantity| Scale::new(problem, quantity))
                .collect(),
            quantities,
            log_volume: problem.model.prior.volume().ln() as f32,
            slivers: !matches!(problem.method, Method::Uniform(_))
                && sliver::is_possible(&templates, &problem.model.prior),
            templates,
            rates_vanish,
            problem: problem.clone(),
            quarters: Grouping::new(used, std::iter::repeat((used.len() as f64).recip())),
            pivots: [const { OnceLock::new() }; _],
            all_bins: OnceLock::new(),
        }
    }

    /// With fixed lifetimes only the odd grades are used: the others' bases would cost more than they save.
    pub(crate) fn class(&self, photons: f64, is_lit: impl FnOnce() -> bool) -> Class {
        let prior = &self.problem.model.prior;
        let odd = u32::from(prior.free_lifetimes() == 0);
        let grade = ((photons.ceil() as u64).max(1 << GRADES.start()) - 1).ilog2() + 1;
        let grade = grade | odd;
        // Where the prior rules out a background that would light it, a lit histogram's fit can be dark.
        let follows = prior.f_background.high >= LITTLE_BACKGROUND;
        let lit = follows && (FIRST_LIT..=*GRADES.end()).contains(&grade) && is_lit();
        if !lit && grade > LAST_DARK { Class::ALL_BINS } else { Class { grade, lit } }
    }

    /// The batch's members, as positions in its list, sorted into classes.
    pub(crate) fn classes(&self, batch: &Batch<'_>) -> BTreeMap<Class, Vec<usize>> {
        let exact = self.problem.histograms <= FEW_HISTOGRAMS
            || matches!(self.problem.method, Method::Uniform(_));
        let mut classes = BTreeMap::<_, Vec<_>>::new();
        let bins = self.problem.model.instrument.time.bins;
        for (first, members) in (0..).step_by(LANES).zip(batch.members.chunks(LANES)) {
            let quarters = LazyCell::new(|| {
                let starts =
                    std::array::from_fn(|lane| members[lane.min(members.len() - 1)] * bins);
                self.quarters.count(batch.counts, &starts)
            });
            for (lane, &member) in members.iter().enumerate() {
                let photons = batch.photons[member];
                let least = LIT_PHOTONS.max(LIT_SHARE * photons);
                let is_lit = || quarters.iter().all(|counts| counts[lane] >= least);
                classes
                    .entry(if exact { Class::ALL_BINS } else { self.class(photons, is_lit) })
                    .or_default()
                    .push(first + lane);
            }
        }
        classes
    }

    pub(crate) fn tier(&self, class: Class) -> &Tier {
        let pivots = self
            .pivots
            .get(class.index())
            .and_then(|tier| tier.get_or_init(|| self.compress(class)).as_ref());
        pivots.unwrap_or_else(|| {
            self.all_bins.get_or_init(|| {
                let efficiency = &self.problem.model.instrument.efficiency;
                Tier {
                    table: self.templates.cubic_table(),
                    columns: efficiency.len(),
                    even: self.problem.model.instrument.is_even(),
                    projection: None,
                    widths: efficiency.iter().map(|&width| width as f32).collect(),
                }
            })
        })
    }

    fn compress(&self, class: Class) -> Option<Tier> {
        if self.rates_vanish {
            return None;
        }
        let instrument = &self.problem.model.instrument;
        let photons = f64::from(1 << class.grade);
        // The basis must serve a little below the share that was counted, as the posterior reaches there.
        let least = if class.lit { 0.7 * LIT_SHARE } else { 0.0 };
        let serves = |p: &[f32]| {
            self.quarters.groups.iter().all(|quarter| f64::from(sum(&p[quarter.clone()])) >= least)
        };
        let all_bins = &self.tier(Class::ALL_BINS).table;
        let basis = Basis::new(&self.problem.model, all_bins, photons, &serves)?;
        let columns = basis.pivots.len();
        log::debug!(
            "up to {photons} photons, {}: {columns} pivot bins of {}",
            if class.lit { "lit" } else { "dark" },
            instrument.used.len()
        );
        let blocks = instrument.window.len().div_ceil(LANES);
        let mut projection = vec![Block::default(); columns * blocks];
        for (out, weights) in projection.chunks_mut(blocks).zip(&basis.weights) {
            for (bin, &weight) in instrument.used.iter().zip(weights) {
                bytemuck::cast_slice_mut(out)[bin - instrument.window.start] = weight;
            }
        }
        Some(Tier {
            table: self.templates.linear_table(&basis.pivots, basis.log_step),
            columns,
            even: instrument.is_even(),
            projection: Some(projection),
            widths: vec![0.0; columns],
        })
    }

    /// Adds the variance that a [`sliver`] may hide to the error estimate.
    pub(crate) fn doubt_sliver(&self, cover: Cover, fit: &mut PixelFit) {
        if self.slivers {
            let missed = sliver::error(&self.templates, fit, cover);
            let error = &mut fit.summaries[Quantity::AShort.slot()].error;
            *error = if missed > *error { missed } else { *error };
        }
    }

    /// Adds what the kernels leave out of a fit on the lattice of this level.
    pub(crate) fn complete(&self, level: u32, fit: &mut PixelFit, marginals: &mut [f32]) {
        self.doubt_sliver(Cover::Lattice(f64::from(1 << level)), fit);
        // With fixed lifetimes `tau_mean` is linear in `a_short`, and its posterior a mirror image of that
        // one's. They are the last two of a pixel's marginals.
        if self.scales.len() == self.quantities.len() {
            return;
        }
        let (prior, share) = (&self.problem.model.prior, *fit.of(Quantity::AShort));
        let (long, apart) = (prior.tau_long_ns.low, prior.tau_long_ns.low - prior.short().low);
        let tau = |share: f32| (long - apart * f64::from(share)) as f32;
        fit.summaries[Quantity::TauMean.slot()] = Summary {
            mean: tau(share.mean),
            mode: tau(share.mode),
            sd: apart as f32 * share.sd,
            lower: tau(share.upper),
            upper: tau(share.lower),
            left: tau(share.left + BINS as f32 * share.bin_width),
            bin_width: apart as f32 * share.bin_width,
            error: share.error,
            cut: 0,
        };
        if let [.., shares, taus] = marginals.as_chunks_mut::<BINS>().0 {
            *taus = *shares;
            taus.reverse();
        }
    }

    /// Puts in doubt the fits that have a photon where their rate all but vanishes.
    pub(crate) fn doubt_strays(&self, batch: &Batch<'_>, fits: &mut Fits) {
        if !self.rates_vanish {
            return;
        }
        let instrument = &self.problem.model.instrument;
        for (&member, fit) in batch.members.iter().zip(&mut fits.pixels) {
            let counts = with_counts!(batch.counts, values => instrument.select(&values[member * instrument.time.bins..]));
            let at = fit.centre;
            let [short, long] = [(0, at.tau_short_ns), (1, at.tau_long_ns)]
                .map(|(component, tau)| self.templates.shape(component, tau.ln()));
            let rates =
                short.zip(long).map(|(s, l)| at.f_short * s + at.f_long * l + at.f_background);
            if rates.zip(counts).any(|(rate, count)| count > 0.0 && rate < LEAST_RATE.into()) {
                fit.summaries[self.scales[0].slot as usize].error += 2.0;
            }
        }
    }

    /// The level of the lattice that a histogram of this class starts on.
    pub(crate) fn first_level(&self, class: Class) -> u32 {
        let problem = &self.problem;
        let free = problem.model.prior.free_lifetimes();
        // The dimmest have the least Gaussian fractions, and the brightest the thinnest ridges of lifetimes.
        let hard = if free == 0 { class.grade <= *GRADES.start() } else { class.grade > LAST_DARK };
        let least = FIRST_LEVELS[free] + u32::from(hard);
        let detail = match problem.detail {
            Detail::Summaries => 0,
            Detail::Marginals => least.max(8) + 4,
            Detail::Joint => *LEVELS.end(),
        };
        let affordable = ((1usize << 18) / problem.histograms.max(1)).clamp(1, 1 << 14).ilog2();
        least.max(detail).max(affordable)
    }

    /// Whether the fractions at each pair of lifetimes are placed by Newton's method, which takes half as
    /// long again as one expansion around the centre. That can lose a far arm of the posterior, so it
    /// serves the coarsest lattice only.
    pub(crate) fn is_careful(&self, level: u32) -> bool {
        level > FIRST_LEVELS[self.problem.model.prior.free_lifetimes()]
    }

    /// The level on which to try again, if the fit is in doubt and a finer lattice is left.
    pub(crate) fn next_level(&self, level: u32, fit: &PixelFit) -> Option<u32> {
        // A posterior that needed a fine lattice is of the kind whose error is estimated worst.
        let error = fit.error()
            * if level > FIRST_LEVELS[self.problem.model.prior.free_lifetimes()] + 1 {
                WARY
            } else {
                1.0
            };
        if error <= 1.0 || level >= *LEVELS.end() || self.problem.method != Method::Adaptive {
            return None;
        }
        // The estimate falls with the square root of the number of points.
        let steps = (2.0 * error.log2() + 0.3).ceil().clamp(1.0, 4.0) as u32;
        Some((level + steps).min(*LEVELS.end()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Instrument, Model, Prior, Response, Span, TimeBase};

    #[test]
    fn a_class_is_the_first_that_holds_the_photons() {
        let plan = |tau| {
            let time = TimeBase { bins: 8, bin_width_ns: 1.0, period_ns: 8.0 };
            let instrument = Instrument::new(time, Response::new(&[1.0], 1, 0.0), 0..8, &[1.0; 8]);
            Plan::new(&Problem::image(Model { instrument, prior: Prior::one(tau, Span::UNIT) }))
        };
        let (fixed, free) = (plan(Span::fixed(2.0)), plan(Span::new(1.0, 3.0)));
        let photons = [0.2, 32.0, 32.5, 1024.0, 1025.0, 32768.0, 32769.0, 131072.0, 131073.0, 1e30];
        let grades = |plan: &Plan, lit| photons.map(|photons| plan.class(photons, || lit).grade);
        assert_eq!(grades(&free, true), [5, 5, 6, 10, 11, 15, 16, 17, 18, 18]);
        assert_eq!(grades(&fixed, true), [5, 5, 7, 11, 11, 15, 17, 17, 18, 18]);
        assert_eq!(grades(&free, false), [5, 5, 6, 10, 11, 15, 18, 18, 18, 18]);
    }
}
