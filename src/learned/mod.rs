//! Priors that are learned from a plane's own pixels. `docs/method.md` derives them.
//!
//! A first look at the plane takes a [`Sample`], which gives the population. For a spatial prior it also takes every
//! pixel's brightness, and a second look their readings. After that, any pixel can be given its [`Belief`].

mod brightness;
mod gauge;
mod image;
mod likelihoods;
mod plane;
mod rays;
mod sample;
mod smooth;
mod spatial;
mod states;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch};
use fearless_simd_macros::simd;

use self::gauge::{Gauge, Reading};
use self::plane::{Block, Plane};
use self::rays::Rays;
use self::sample::Pixel;
pub(crate) use self::sample::Sample;
use self::spatial::Spatial;
use self::states::{PARTS, Row, dot, load, sum};
use crate::lanes::{LANES, Lanes, V, flat};
use crate::model::Parameters;
use crate::model::population::{CLASSES, STATES, class_of};
use crate::posterior::groups::{GROUPS, Groups};
use crate::posterior::window::{Belief, Learned};

/// With fewer pixels, each would have too large a say in its own prior.
pub(crate) const LEAST_PIXELS: usize = 100;

/// One pixel, as a look at the plane finds it.
pub(crate) struct Seen {
    /// In its plane, row by row.
    pub place: usize,
    pub photons: f64,
    /// `None` if it is not fitted.
    pub counts: Option<[f32; GROUPS]>,
}

pub(crate) struct PlanePrior {
    pub learned: Learned,
    /// How many pixels of each class it was learned from.
    pub pixels: [usize; CLASSES],
    /// Of each pixel; empty if its own count sets it.
    classes: Vec<u8>,
    gauge: Gauge,
    level: Level,
    stage: Stage,
}

enum Stage {
    /// The population is known. The sample and its likelihoods are kept for learning more.
    Image(Vec<Pixel>, Vec<Row>),
    Spatial(Box<Spatial>),
}

/// What a spatial prior keeps of every pixel inside the mask.
pub(crate) struct Readings(Plane);

/// What a spatial prior has learned, in the order of [`PlanePrior::spatial`]: each number's name and meaning.
pub(crate) const SPATIAL: [(&str, &str); 12] = [
    ("weight_rays", "weight of the rays, which keep edges"),
    ("weight_smooth", "weight of the smooth field"),
    ("weight_population", "weight of the population alone"),
    ("power", "power to which the rays' product is raised"),
    ("log_odds_1", "log-odds that a neighbour shares a pixel's state"),
    ("log_odds_2", "log-odds that a ray's second block shares the state of its first"),
    ("log_odds_3", "log-odds that a ray's third block shares the state of its second"),
    ("log_odds_4", "log-odds that a ray's fourth block shares the state of its third"),
    ("contrast_near", "fall of log_odds_1 with the contrast in brightness"),
    ("contrast_far", "fall of the other log-odds with the contrast in brightness"),
    ("radius", "standard deviation of the smooth field's kernel, in pixels"),
    ("scatter", "standard deviation of the index about the smooth field"),
];

impl Readings {
    pub(crate) fn new(height: usize, width: usize) -> Self {
        Self(Plane { width, pixels: vec![Block::default(); height * width] })
    }

    /// At the first look.
    pub(crate) fn count(&mut self, pixel: &Seen) {
        self.0.pixels[pixel.place] =
            Block { photons: pixel.photons as f32, pixels: 1.0, ..Block::default() };
    }

    /// At the second.
    pub(crate) fn read(&mut self, prior: &PlanePrior, pixel: &Seen) {
        self.0.pixels[pixel.place].reading = prior.read(pixel);
    }
}

impl PlanePrior {
    /// The population; `None` if the pixels are too few. `pooled` is where the search starts. With `counted`,
    /// neighbours help to tell a pixel's brightness.
    pub(crate) fn of_image(
        groups: &Groups,
        sample: Sample,
        counted: Option<&Readings>,
        pooled: &Parameters,
        threads: usize,
    ) -> Option<Self> {
        let level = Level::new();
        let classes =
            counted.map(|counted| brightness::classes(level, &counted.0)).unwrap_or_default();
        let pixels = Some(sample.finish(&classes)).filter(|pixels| pixels.len() >= LEAST_PIXELS)?;
        let (population, likelihoods) = image::learn(level, groups, &pixels, pooled, threads);
        let gauge = Gauge::new(level, groups, &population, &pixels);
        let mut counts = [0; CLASSES];
        pixels.iter().for_each(|pixel| counts[pixel.class] += 1);
        Some(Self {
            learned: Learned::new(population),
            pixels: counts,
            classes,
            gauge,
            level,
            stage: Stage::Image(pixels, likelihoods),
        })
    }

    /// Makes it the prior of `--prior spatial`.
    pub(crate) fn learn_neighbours(&mut self, readings: Readings, threads: usize) {
        if let Stage::Image(pixels, likelihoods) = &self.stage {
            let population = &self.learned.population;
            let spatial = Spatial::learn(
                self.level,
                population,
                &self.gauge,
                &readings.0,
                (pixels, likelihoods),
                threads,
            );
            self.stage = Stage::Spatial(Box::new(spatial));
        }
    }

    /// The numbers of [`SPATIAL`].
    pub(crate) fn spatial(&self) -> Option<Vec<f32>> {
        let Stage::Spatial(spatial) = &self.stage else { return None };
        let Spatial { weights, coupling, smooth, .. } = &**spatial;
        Some([&weights[..], coupling, &[smooth.radius, smooth.scatter.sqrt()]].concat())
    }

    fn class(&self, pixel: &Seen) -> usize {
        self.classes.get(pixel.place).map_or_else(|| class_of(pixel.photons), |&class| class.into())
    }

    fn read(&self, pixel: &Seen) -> Reading {
        pixel
            .counts
            .map(|counts| self.gauge.read(&counts, pixel.photons, self.class(pixel)))
            .unwrap_or_default()
    }

    pub(crate) fn beliefs(&self, pixels: &[Seen]) -> Vec<Belief> {
        dispatch!(self.level, simd => beliefs(simd, self, pixels))
    }
}

#[simd]
fn beliefs<S: Simd>(simd: S, prior: &PlanePrior, pixels: &[Seen]) -> Vec<Belief> {
    let (gauge, population) = (&prior.gauge, states::row(&prior.learned.population.probabilities));
    let (mut rays, mut found) = (Rays::new(simd), Vec::with_capacity(pixels.len()));
    let of_states = |value: &dyn Fn(usize) -> f64| {
        states::row(&std::array::from_fn(|state| value(state) as f32))
    };
    let middles = of_states(&|state| prior.learned.population.middle(state));
    let variances = of_states(&|state| prior.learned.population.width(state).powi(2) / 12.0);
    for pixel in pixels {
        let masses = match &prior.stage {
            Stage::Spatial(spatial) => {
                spatial.prior(simd, &mut rays, gauge, &population, pixel.place)
            }
            Stage::Image(..) => load(simd, &population),
        };
        // The pixel's own reading only says where its points are to lie, and to what its weights will sum.
        let reading = prior.read(pixel);
        let (mut posterior, mut stored) =
            (gauge.likelihood(simd, reading.value(), reading.precision), Row::default());
        let likelihood = sum(&posterior);
        for part in 0..PARTS {
            posterior[part] *= masses[part];
        }
        let total = sum(&posterior);
        let (mean, mut squares) = (dot(&posterior, &middles) / total, middles);
        for part in 0..PARTS {
            let distance: V<S> = middles[part].load(simd) - mean;
            squares[part] = distance.mul_add(distance, variances[part].load(simd)).into();
            stored[part] = Lanes::from(crate::lanes::ln(masses[part] * (likelihood / total)));
        }
        let sd = (dot(&posterior, &squares) / total).sqrt();
        const _: () = assert!(PARTS * LANES == STATES);
        found.push(Belief {
            class: prior.class(pixel),
            log_masses: std::array::from_fn(|state| flat(&stored)[state]),
            index: [mean, sd],
        });
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Model;
    use crate::tools::simulate::{Simulation, SimulationFlags};

    #[test]
    fn a_pixel_has_no_say_in_its_own_prior() {
        let flags =
            SimulationFlags::parse("--pattern nuclei --shape 40x40 --photons 30".split(' '))
                .unwrap();
        let simulation = Simulation::new(&flags).unwrap();
        let groups = Groups::new(&Model {
            instrument: simulation.instrument.clone(),
            prior: simulation.prior,
        });
        let (grouped, mut sample) = (groups.count(&simulation.counts(0..1600), 1), Sample::new());
        let seen = |place: usize| Seen {
            place,
            photons: grouped.photons[place],
            counts: Some(grouped.light(place)),
        };
        (0..1600).for_each(|place| sample.offer(&seen(place)));
        let mut prior =
            PlanePrior::of_image(&groups, sample, None, &simulation.truth(0).0, 1).unwrap();
        let readings = |prior: &PlanePrior, changed: Option<&Seen>| {
            let mut readings = Readings::new(40, 40);
            for pixel in (0..1600).map(seen) {
                readings.count(&pixel);
                readings.read(prior, &pixel);
            }
            changed.into_iter().for_each(|pixel| readings.read(prior, pixel));
            readings
        };
        prior.learn_neighbours(readings(&prior, None), 1);
        let Stage::Spatial(spatial) = &mut prior.stage else { panic!("it has learned nothing") };
        spatial.weights = [0.5, 0.5, 0.0];
        let before = prior.beliefs(&[seen(820), seen(821)]);

        // All of one pixel's photons come at once, and what was learned stays.
        let mut counts = [0.0; GROUPS];
        counts[4] = seen(820).photons as f32;
        let plane = readings(&prior, Some(&Seen { counts: Some(counts), ..seen(820) })).0;
        let moments = prior.gauge.moments(&prior.learned.population);
        let Stage::Spatial(spatial) = &mut prior.stage else { panic!("it has learned nothing") };
        spatial.sums = plane::Sums::new(&plane);
        spatial.smooth = smooth::Smooth {
            scatter: spatial.smooth.scatter,
            ..smooth::Smooth::new(prior.level, &plane, spatial.smooth.radius, moments, 1)
        };
        let after = prior.beliefs(&[seen(820), seen(821)]);
        let change = |at: usize| {
            before[at]
                .log_masses
                .iter()
                .zip(after[at].log_masses)
                .map(|(a, b)| (a - b).abs())
                .fold(0.0, f32::max)
        };
        assert!(change(0) < 1e-3 && change(1) > 0.3, "{} {}", change(0), change(1));
    }
}
