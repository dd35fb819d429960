//! The groups' probabilities near one point of a population, to first order. Priors are learned with this, and
//! points are placed under them.

use fearless_simd::Level;

use super::groups::{GROUPS, Groups};
use crate::model::linear::{Cholesky, dot};
use crate::model::population::{MAX_COORDINATES, Population, Vector};

pub(crate) type Matrix = [Vector; MAX_COORDINATES];

/// A number for each group.
pub(crate) type Row = [f64; GROUPS];

/// Of the differences. The probabilities have seven digits, which leaves a slope four.
const STEP: f64 = 2e-3;

/// A group that the model leaves dark is taken to have this probability, so that a stray photon has a finite score.
const LEAST_PROBABILITY: f64 = 1e-7;

pub(crate) struct Tangent {
    pub probabilities: Row,
    /// By entry of the offset: the derivative of the log of each probability.
    pub scores: [Row; MAX_COORDINATES],
    /// Fisher's, for one photon.
    pub information: Matrix,
}

/// The groups' probabilities at some coordinates.
pub(crate) fn probabilities(
    level: Level,
    groups: &Groups,
    population: &Population,
    values: &Vector,
) -> Row {
    let at = population.coordinates.parameters(values).map(|x| x as f32);
    groups.probabilities(level, &at).map(|p| f64::from(p).max(LEAST_PROBABILITY))
}

impl Tangent {
    /// At an [offset](Population::locate), or at the nearest point that the model allows.
    pub(crate) fn new(
        level: Level,
        groups: &Groups,
        population: &Population,
        class: usize,
        offset: &Vector,
    ) -> Self {
        let (coordinates, count) = (&population.coordinates, population.coordinates.len());
        let values = coordinates.nearest(population.locate(class, offset));
        let here = probabilities(level, groups, population, &values);
        let mut scores = [[0.0; GROUPS]; MAX_COORDINATES];
        for place in 0..count {
            let (range, mut moved) = (coordinates.range(place), values);
            let step = STEP.copysign(range.at(0.5) - values[place]);
            moved[place] += step;
            let there = probabilities(level, groups, population, &moved);
            scores[place] = std::array::from_fn(|group| (there[group] / here[group] - 1.0) / step);
        }
        // By the chain rule, from the coordinates to the offset.
        let first = scores[0];
        for place in 1..count {
            for group in 0..GROUPS {
                scores[place][group] -= population.shear[place] * first[group];
                scores[0][group] += population.slope[place] * scores[place][group];
            }
        }
        let mut information = Matrix::default();
        for a in 0..count {
            let weighted: Row = std::array::from_fn(|group| here[group] * scores[a][group]);
            for b in 0..=a {
                information[a][b] = dot(&weighted, &scores[b]);
                information[b][a] = information[a][b];
            }
        }
        Self { probabilities: here, scores, information }
    }

    /// At the nuisances' means.
    pub(crate) fn at_index(
        level: Level,
        groups: &Groups,
        population: &Population,
        class: usize,
        index: f64,
    ) -> Self {
        let mut offset = Vector::default();
        offset[0] = index;
        Self::new(level, groups, population, class, &offset)
    }

    /// The curvature of minus a log-posterior: the information of some photons, plus a prior's precisions.
    pub(crate) fn curvature(&self, photons: f64, precisions: &Vector) -> Matrix {
        let mut curvature = self.information.map(|row| row.map(|entry| photons * entry));
        (0..MAX_COORDINATES).for_each(|a| curvature[a][a] += precisions[a]);
        curvature
    }
}

/// A tangent whose offset has been integrated out under independent normal distributions.
///
/// With the scores `g` of a histogram, its information `J` and the standard deviations `S`, let `L·Lᵀ = I + S·J·S`.
/// The log of the integral is `log L₀ + ½·|L⁻¹·S·g|² − log det L`.
pub(crate) struct Blur {
    sd: Vector,
    information: Matrix,
    factor: Cholesky<MAX_COORDINATES>,
}

impl Blur {
    pub(crate) fn new(tangent: &Tangent, photons: f64, sd: Vector) -> Self {
        let information = tangent.curvature(photons, &Vector::default());
        let entry = |a: usize, b: usize| sd[a] * information[a][b] * sd[b] + f64::from(a == b);
        let factor = Cholesky::new(std::array::from_fn(|a| std::array::from_fn(|b| entry(a, b))));
        Self { sd, information, factor }
    }

    /// `log det L`: by how much the photons narrow the offset.
    pub(crate) fn log_narrowing(&self) -> f64 {
        self.factor.log_determinant()
    }

    /// `L⁻¹·S·g`
    pub(crate) fn whiten(&self, scores: &Vector) -> Vector {
        self.factor.forward(std::array::from_fn(|a| self.sd[a] * scores[a]))
    }

    /// The derivatives of the log of the integral by the distributions' means.
    pub(crate) fn gradient(&self, scores: &Vector) -> Vector {
        let solved = self.factor.backward(self.whiten(scores));
        let moved: Vector = std::array::from_fn(|a| self.sd[a] * solved[a]);
        std::array::from_fn(|a| scores[a] - dot(&self.information[a], &moved))
    }

    /// The information on those means.
    pub(crate) fn information(&self) -> Matrix {
        self.information.map(|column| self.gradient(&column))
    }
}
