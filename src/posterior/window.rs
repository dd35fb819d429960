//! Which cell a histogram belongs to under a learned prior.
//!
//! Such a prior can be far narrower than the likelihood, so the histogram alone does not say where its posterior
//! lies. The posterior is approximated, and the approximation is rounded to a **window**.

use std::sync::OnceLock;

use fearless_simd::Level;

use super::groups::{GROUPS, Groups};
use super::tangent::{Blur, Matrix, Tangent};
use crate::model::linear::{Cholesky, dot};
use crate::model::population::{
    CLASSES, LOGISTIC_SCALE, MAX_COORDINATES, Population, STATES, Vector, class_photons,
};

/// Where the photons narrow the nuisances by less than this factor, all histograms of a class share their points.
const SLIGHT: f64 = 1.25;

/// Scoring starts at the prior's means, and has settled within a standard deviation by then or never will.
const MOST_STEPS: usize = 12;

/// One pixel's own part of a learned prior.
#[derive(Clone)]
pub(crate) struct Belief {
    /// Of brightness.
    pub class: usize,
    /// The log of each state's probability, to a factor that is about 1 where the posterior lies.
    pub log_masses: [f32; STATES],
    /// Roughly, the posterior mean and standard deviation of the index.
    pub index: [f32; 2],
}

/// A plane's population, with what the cells under it share.
pub(crate) struct Learned {
    pub population: Population,
    /// Tells its cells from those of other planes.
    pub plane: u128,
    is_informative: [OnceLock<bool>; CLASSES],
}

/// The learned priors of a batch.
#[derive(Clone, Copy)]
pub(crate) struct Beliefs<'a> {
    pub learned: &'a Learned,
    /// For each member.
    pub each: &'a [&'a Belief],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Window {
    pub class: usize,
    /// As [`Grouped`](super::groups::Grouped) has them.
    pub rate_steps: u8,
    /// The index's standard deviation is about 2 to this power.
    scale: i8,
    /// The index, in those standard deviations.
    centre: i32,
    /// The nuisances' offsets, in [eighths](Self::offset) of a standard deviation.
    eighths: [i16; MAX_COORDINATES],
}

/// The curvature of minus the log of the nuisances' prior. Far out, where a logistic density is exponential,
/// it is that of the parabola with the same slope.
pub(super) fn precisions(population: &Population, class: usize, offset: &Vector) -> Vector {
    let mut precisions = Vector::default();
    for place in 1..population.coordinates.len() {
        let scale = LOGISTIC_SCALE * population.classes[class].sd[place];
        // From two scales in, the density's variance describes it better than its peak does.
        let distance = (offset[place] / scale).abs().max(2.0);
        precisions[place] = (distance / 2.0).tanh() / (distance * scale * scale);
    }
    precisions
}

/// Without the index's row and column.
pub(super) fn of_nuisances(mut curvature: Matrix) -> Matrix {
    curvature[0] = Vector::default();
    curvature.iter_mut().for_each(|row| row[0] = 0.0);
    curvature
}

/// The posterior mean and standard deviation of the index, given the states' masses and a normal likelihood.
fn moments(population: &Population, log_masses: &[f32; STATES], peak: f64, sd: f64) -> [f64; 2] {
    let nearest = population.coordinates.range(0).clamp(peak);
    if sd < population.width(population.state_of(nearest)) / 4.0 {
        return [nearest, sd];
    }
    let (mut total, mut first, mut second) = (0.0, 0.0, 0.0);
    for (state, &log_mass) in log_masses.iter().enumerate() {
        let (own, distance) =
            (population.width(state).powi(2) / 12.0, population.middle(state) - nearest);
        let variance = sd * sd + own;
        let log = f64::from(log_mass)
            - 0.5 * ((distance + nearest - peak).powi(2) - (nearest - peak).powi(2)) / variance;
        if log > -60.0 {
            // Within a state that is wider than the likelihood, the index is where that is.
            let (weight, kept) = (log.exp() / variance.sqrt(), sd * sd / variance);
            total += weight;
            first += weight * distance * kept;
            second += weight * ((distance * kept).powi(2) + own * kept);
        }
    }
    if total == 0.0 {
        return [nearest, sd];
    }
    [nearest + first / total, (second / total - (first / total).powi(2)).max(1e-18).sqrt()]
}

impl Learned {
    pub(crate) fn new(population: Population) -> Self {
        let plane = twox_hash::XxHash3_128::oneshot(format!("{population:?}").as_bytes());
        Self { population, plane, is_informative: [const { OnceLock::new() }; CLASSES] }
    }

    /// Whether the photons of a class say much of the nuisances, or more of the index than its state.
    fn is_informative(&self, level: Level, groups: &Groups, class: usize) -> bool {
        *self.is_informative[class].get_or_init(|| {
            let (population, state) = (&self.population, STATES / 2);
            let tangent =
                Tangent::at_index(level, groups, population, class, population.middle(state));
            let mut sd = population.classes[class].sd;
            sd[0] = population.width(state) / 2.0;
            Blur::new(&tangent, class_photons(class), sd).log_narrowing() > SLIGHT.ln()
        })
    }

    /// Fisher's scoring, with the index free. It gives the index's moments, and the nuisances' offsets at its mean.
    fn approximate(
        &self,
        level: Level,
        groups: &Groups,
        counts: &[f64; GROUPS],
        belief: &Belief,
    ) -> ([f64; 2], Vector) {
        let (population, photons) = (&self.population, counts.iter().sum());
        let (class, range) = (belief.class, population.coordinates.range(0));
        let (mut offset, mut curvature, mut peak) = (Vector::default(), Matrix::default(), 0.0);
        offset[0] = range.clamp(belief.index[0].into());
        for _ in 0..MOST_STEPS {
            let tangent = Tangent::new(level, groups, population, class, &offset);
            let mut precisions = precisions(population, class, &offset);
            let gradient: Vector = std::array::from_fn(|a| {
                dot(&tangent.scores[a], counts) - precisions[a] * offset[a]
            });
            precisions[0] = range.length().powi(-2);
            curvature = tangent.curvature(photons, &precisions);
            let factor = Cholesky::new(curvature);
            let (step, before) = (factor.backward(factor.forward(gradient)), offset);
            peak = offset[0] + step[0];
            // A step stays within a fifth of every range, where the tangent is a fair guide.
            let shares = (0..population.coordinates.len())
                .map(|a| step[a].abs() / population.coordinates.range(a).length());
            let damping = (0.2 / shares.fold(0.2, f64::max)).min(1.0);
            offset[0] = range.clamp(offset[0] + damping * step[0]);
            for place in 1..population.coordinates.len() {
                // It goes at most nine tenths of the way to an end, where the background's information has a pole.
                let room = population.room(class, place, offset[0]);
                let here = room.clamp(offset[place]);
                offset[place] = (here + damping * step[place])
                    .clamp(0.1 * here + 0.9 * room.low, 0.1 * here + 0.9 * room.high + 1e-15);
            }
            let moved: Vector = std::array::from_fn(|a| offset[a] - before[a]);
            if dot(&curvature.map(|row| dot(&row, &moved)), &moved) < 0.5 {
                break;
            }
        }
        // Eliminate the nuisances: they follow the index by `−coupling`, and leave it the Schur complement.
        let factor = Cholesky::new(of_nuisances(curvature));
        let coupling = factor.backward(factor.forward(curvature[0]));
        let sd = (curvature[0][0] - dot(&coupling, &curvature[0])).max(1e-9).sqrt().recip();
        let index = moments(population, &belief.log_masses, peak, sd);
        (index, std::array::from_fn(|a| offset[a] - coupling[a] * (index[0] - offset[0])))
    }

    /// A histogram's window. The higher `fineness` is, from 0 up, the fewer histograms share it.
    pub(super) fn window(
        &self,
        level: Level,
        groups: &Groups,
        counts: impl FnOnce() -> [f64; GROUPS],
        belief: &Belief,
        fineness: usize,
    ) -> Window {
        let class = belief.class;
        let is_informative = self.is_informative(level, groups, class);
        let is_plain = fineness == 0 && !is_informative;
        let ([centre, sd], offset) = match is_plain {
            true => (belief.index.map(f64::from), Vector::default()),
            false => self.approximate(level, groups, &counts(), belief),
        };
        let scale = sd.log2().round().clamp(-24.0, 2.0);
        let centre = (centre / scale.exp2()).round() as i32;
        let mut window =
            Window { class, rate_steps: 0, scale: scale as i8, centre, eighths: [0; _] };
        if !is_plain {
            let whitened = window.metric(level, groups, &self.population).times_transpose(offset);
            let step = f64::from(if is_informative { 16 >> fineness.min(4) } else { 16 });
            window.eighths = whitened.map(|sds| ((8.0 * sds / step).round() * step) as i16);
        }
        window
    }
}

impl Window {
    /// The mean and standard deviation of the index.
    pub(super) fn index(&self, population: &Population) -> [f64; 2] {
        let sd = f64::from(self.scale).exp2();
        [population.coordinates.range(0).clamp(f64::from(self.centre) * sd), sd]
    }

    /// The factor of the nuisances' curvature at their means, in which their offsets are rounded.
    fn metric(
        &self,
        level: Level,
        groups: &Groups,
        population: &Population,
    ) -> Cholesky<MAX_COORDINATES> {
        let tangent =
            Tangent::at_index(level, groups, population, self.class, self.index(population)[0]);
        let precisions = precisions(population, self.class, &Vector::default());
        Cholesky::new(of_nuisances(tangent.curvature(class_photons(self.class), &precisions)))
    }

    /// The offset in the middle of the window.
    pub(super) fn offset(&self, level: Level, groups: &Groups, population: &Population) -> Vector {
        let mut offset = self
            .metric(level, groups, population)
            .backward(self.eighths.map(|eighths| f64::from(eighths) / 8.0));
        offset[0] = self.index(population)[0];
        for place in 1..population.coordinates.len() {
            offset[place] = population.room(self.class, place, offset[0]).clamp(offset[place]);
        }
        offset
    }
}
