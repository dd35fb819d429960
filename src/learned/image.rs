//! `--prior image`: the population that makes a plane's pixels most probable, which is empirical Bayes.
//!
//! Each round takes the pixels' likelihoods once. From them, expectation–maximisation improves the states'
//! probabilities, and a step of Fisher's scoring the nuisances' means and variances.

use fearless_simd::Level;

use super::likelihoods::{self, Evidence};
use super::sample::Pixel;
use super::states::{self, Row};
use crate::model::Parameters;
use crate::model::linear::Cholesky;
use crate::model::population::{
    CLASSES, Coordinates, MAX_COORDINATES, Nuisances, Population, STATES, Vector,
};
use crate::parallel;
use crate::posterior::groups::Groups;
use crate::posterior::tangent::Tangent;

/// In each round the pixels' likelihoods are taken anew, under the nuisances that the last one found.
const ROUNDS: usize = 12;

/// Of expectation–maximisation, in a round. It is stopped early, before it breaks the states' probabilities into
/// spikes: after `T` steps in all it has drawn no peak narrower than a pixel's own standard deviation over `√T`.
const STEPS: usize = 12;

/// The rounds after which the states are laid anew.
const RELAID: [usize; 3] = [0, 2, 5];

/// The share of the prior that is spread evenly over the states: the least, and what stands for so many pixels.
const RESERVE: f32 = 0.005;
const RESERVE_PIXELS: f32 = 16.0;

/// A nuisance varies from pixel to pixel only if its variance is this many standard errors from zero.
const SIGNIFICANT: f64 = 3.0;

/// The errors of the learned means are added to the nuisances' variances, this many times over: scoring takes
/// the states for known, which leaves out about half.
const DOUBT: f64 = 2.0;

/// Before the data: how far a nuisance's mean may lie from the pooled decay's, as a share of its range.
const MEAN_SD: f64 = 0.5;

/// And the share of the index's variation that it may account for. That must reach 1, since an image may vary in
/// a lifetime alone. The background is no part of the index, and may change by this share of its range along it.
const SLOPE_SD: f64 = 0.6;
const BACKGROUND_SLOPE_SD: f64 = 0.02;

/// The longest step of a mean, as a share of its range.
const LONGEST_STEP: f64 = 0.2;

/// The unknowns of a step: for each nuisance a mean and a slope, and then the background's mean in each class.
const UNKNOWNS: usize = 2 * MAX_COORDINATES + CLASSES;

/// In proportion to which the background varies within a class, and from one class to the next. A dark rate makes
/// both a share of the background itself, until that fills the pixel.
fn leeway(background: f64) -> f64 {
    background * (1.0 - background) + 0.01
}

struct Learner {
    population: Population,
    /// Of each nuisance from pixel to pixel; the background's in units of its [`leeway`].
    variances: Vector,
    /// By class: the squared errors of the means.
    errors: [Vector; CLASSES],
}

impl Learner {
    fn new(level: Level, groups: &Groups, pooled: &Parameters) -> Self {
        let coordinates = Coordinates::new(&groups.bins.prior);
        let (origin, range) = (coordinates.of(pooled), coordinates.range(0));
        let mut population = Population {
            origin,
            shear: Vector::default(),
            slope: Vector::default(),
            classes: [Nuisances { mean: origin, sd: Vector::default() }; CLASSES],
            edges: std::array::from_fn(|edge| range.at(edge as f64 / STATES as f64)),
            probabilities: [(STATES as f32).recip(); STATES],
            coordinates,
        };
        // The index is what the photons measure: each nuisance enters it by its regression on the first coordinate.
        // An error in a lifetime then reaches the share's interval, even if all pixels have the same one.
        // The background stays out, because a dark pixel's says nothing against its neighbours' share.
        let information = Tangent::at_index(level, groups, &population, 0, origin[0]).information;
        for place in (1..population.coordinates.len())
            .filter(|&place| Some(place) != population.coordinates.background())
        {
            population.shear[place] =
                (information[0][place] / information[0][0].max(1e-9)).clamp(-2.0, 2.0);
        }
        Self { population, variances: Vector::default(), errors: [Vector::default(); CLASSES] }
    }

    fn scale(&self, class: usize, place: usize) -> f64 {
        match self.population.coordinates.background() {
            Some(background) if background == place => {
                leeway(self.population.classes[class].mean[place])
            }
            _ => 1.0,
        }
    }

    fn set_deviations(&mut self, doubt: f64) {
        for class in 0..CLASSES {
            for place in 1..self.population.coordinates.len() {
                let variance = self.variances[place] * self.scale(class, place).powi(2)
                    + doubt * self.errors[class][place];
                self.population.classes[class].sd[place] =
                    variance.sqrt().min(self.population.coordinates.range(place).length());
            }
        }
    }

    fn step_means(&mut self, evidence: &[(usize, Vec<Evidence>)]) {
        let population = &mut self.population;
        let (count, background) =
            (population.coordinates.len(), population.coordinates.background());
        let mean = |class: usize, place: usize| {
            if Some(place) == background { 2 * MAX_COORDINATES + class } else { place }
        };
        let slope = |place: usize| MAX_COORDINATES + place;
        let (mut gradient, mut curvature) = ([0.0; UNKNOWNS], [[0.0; UNKNOWNS]; UNKNOWNS]);
        let moment = |power: i32| -> f64 {
            (0..STATES)
                .map(|state| {
                    f64::from(population.probabilities[state])
                        * (population.middle(state) - population.origin[0]).powi(power)
                })
                .sum()
        };
        let (centre, spread) = (moment(1), (moment(2) - moment(1).powi(2)).max(0.0).sqrt());
        for (class, states) in evidence {
            for (state, evidence) in states.iter().enumerate() {
                let distance = population.middle(state) - population.origin[0];
                // A pixel's index is not known, and tells of a slope only by the share of the indices' variance
                // that its photons resolve.
                let resolved = spread * spread * evidence.information[0][0];
                let known =
                    centre + (resolved / (1.0 + resolved)).max(0.1).sqrt() * (distance - centre);
                let terms = || {
                    (1..count).flat_map(|place| {
                        [
                            (place, mean(*class, place), [1.0; 2]),
                            (place, slope(place), [distance, known]),
                        ]
                    })
                };
                for (a, row, [factor, own]) in terms() {
                    gradient[row] += factor * evidence.gradient[a];
                    for (b, column, [_, other]) in terms() {
                        curvature[row][column] +=
                            own * other * evidence.pixels * evidence.information[a][b];
                    }
                }
            }
        }
        // A normal penalty on a combination of unknowns that now has this value.
        let mut penalise = |terms: &[(usize, f64)], value: f64, sd: f64| {
            for &(row, factor) in terms {
                gradient[row] -= factor * value / (sd * sd);
                terms.iter().for_each(|&(column, other)| {
                    curvature[row][column] += factor * other / (sd * sd)
                });
            }
        };
        let lengths =
            Vec::from_iter((0..count).map(|place| population.coordinates.range(place).length()));
        let slope_sd = |place: usize| match lengths[place] / lengths[0] {
            ranges if Some(place) == background => BACKGROUND_SLOPE_SD * ranges,
            ranges => (SLOPE_SD / population.shear[place].abs()).min(4.0 * ranges),
        };
        let slope_sds = Vec::from_iter((0..count).map(slope_sd));
        for place in 1..count {
            let means = population.classes.map(|class| class.mean[place]);
            penalise(&[(slope(place), 1.0)], population.slope[place], slope_sds[place]);
            penalise(
                &[(mean(0, place), 1.0)],
                means[0] - population.origin[place],
                MEAN_SD * lengths[place],
            );
            for class in (1..CLASSES).filter(|_| Some(place) == background) {
                // A dark rate's share falls by three tenths from one class to the next.
                let sd = 0.3 * leeway(means[class]).max(leeway(means[class - 1]));
                penalise(
                    &[(mean(class, place), 1.0), (mean(class - 1, place), -1.0)],
                    means[class] - means[class - 1],
                    sd,
                );
            }
        }
        let factor = Cholesky::new(curvature);
        let step = factor.backward(factor.forward(gradient));
        let error = |terms: [(usize, f64); 2]| {
            let mut combination = [0.0; UNKNOWNS];
            terms.into_iter().for_each(|(unknown, factor)| combination[unknown] += factor);
            factor.forward(combination).iter().map(|x| x * x).sum::<f64>()
        };
        for place in 1..count {
            let (range, longest) =
                (population.coordinates.range(place), LONGEST_STEP * lengths[place]);
            let steepest = (slope_sds[place] / 2.0).max(longest / lengths[0]);
            population.slope[place] += step[slope(place)].clamp(-steepest, steepest);
            let tilt = error([(slope(place), spread), (0, 0.0)]);
            for class in 0..CLASSES {
                // It goes at most nine tenths of the way to an end, where the background's information has a pole.
                let value = &mut population.classes[class].mean[place];
                let moved = *value + step[mean(class, place)].clamp(-longest, longest);
                *value =
                    moved.max(0.1 * *value + 0.9 * range.low).min(0.1 * *value + 0.9 * range.high);
                self.errors[class][place] =
                    tilt + error([(mean(class, place), 1.0), (slope(place), centre)]);
            }
        }
    }

    fn step_variances(&mut self, evidence: &[(usize, Vec<Evidence>)]) {
        let count = self.population.coordinates.len();
        // The normal equations of the variances themselves, not of their changes.
        let (mut target, mut curvature) = (Vector::default(), [Vector::default(); MAX_COORDINATES]);
        for (class, evidence) in
            evidence.iter().flat_map(|(class, states)| states.iter().map(|state| (*class, state)))
        {
            for a in 1..count {
                let (scale, information) = (self.scale(class, a).powi(2), &evidence.information[a]);
                target[a] += 0.5 * scale * (evidence.squares[a] - evidence.pixels * information[a]);
                for b in 1..count {
                    let entry = 0.5
                        * scale
                        * evidence.pixels
                        * (self.scale(class, b) * information[b]).powi(2);
                    curvature[a][b] += entry;
                    target[a] += entry * self.variances[b];
                }
            }
        }
        // Backward elimination: the least significant variance is set to zero until all that are left stand out.
        let mut kept = Vec::from_iter(1..count);
        loop {
            let factor = Cholesky::new(curvature);
            self.variances = factor.backward(factor.forward(target));
            let significance = |place: &usize| {
                let column =
                    factor.forward(std::array::from_fn(|other| f64::from(other == *place)));
                self.variances[*place]
                    / column.iter().map(|x| x * x).sum::<f64>().sqrt().max(1e-300)
            };
            let weakest =
                kept.iter().copied().min_by(|a, b| significance(a).total_cmp(&significance(b)));
            let Some(place) = weakest.filter(|place| significance(place) < SIGNIFICANT) else {
                return;
            };
            kept.retain(|&other| other != place);
            curvature[place] = Vector::default();
            curvature.iter_mut().for_each(|row| row[place] = 0.0);
        }
    }
}

/// The population of some pixels, which are sorted by class; and each one's likelihood of its states.
/// `pooled` is where the search starts.
pub(super) fn learn(
    level: Level,
    groups: &Groups,
    pixels: &[Pixel],
    pooled: &Parameters,
    threads: usize,
) -> (Population, Vec<Row>) {
    let (mut learner, mut likelihoods) =
        (Learner::new(level, groups, pooled), vec![Row::default(); pixels.len()]);
    // Free lifetimes trade against each other and the share, and their slopes settle slowly.
    let has_shear = learner.population.shear.iter().any(|&shear| shear != 0.0);
    let [first, rounds] = if has_shear { [ROUNDS, 3 * ROUNDS] } else { [1, ROUNDS] };
    for round in 0..rounds {
        let mut rest = likelihoods.as_mut_slice();
        let classes = pixels
            .chunk_by(|a, b| a.class == b.class)
            .filter_map(|pixels| Some((pixels, rest.split_off_mut(..pixels.len())?)));
        let evidence = parallel::map(threads, classes, |(pixels, likelihoods)| {
            (
                pixels[0].class,
                likelihoods::of_class(level, groups, &learner.population, pixels, likelihoods),
            )
        });
        states::improve(level, &mut learner.population, &likelihoods, STEPS);
        // The first evidence was weighed with even states, and the last likelihoods are to stay true.
        if (1..rounds - 1).contains(&round) {
            // A variance that came early would take what belongs to a slope.
            if round >= first {
                learner.step_variances(&evidence);
            }
            learner.step_means(&evidence);
            learner.set_deviations(0.0);
        }
        if RELAID.contains(&round) {
            states::relay(&mut learner.population);
        }
    }
    learner.set_deviations(DOUBT);
    let reserve = (RESERVE + RESERVE_PIXELS / pixels.len() as f32).min(0.5);
    learner
        .population
        .probabilities
        .iter_mut()
        .for_each(|p| *p += reserve * ((STATES as f32).recip() - *p));
    (learner.population, likelihoods)
}
