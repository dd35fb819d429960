//! The passes over an input in which its priors are learned, a plane at a time.

use std::ops::Range;

use super::analyser::{Analyser, Held, Pixels};
use crate::calibration::input::Input;
use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::binning;
use crate::io::selection::PixelMap;
use crate::io::source::{Layout, Source};
use crate::io::tiles::for_each_tile_of;
use crate::learned::{LEAST_PIXELS, PlanePrior, Readings, Sample, Seen};
use crate::model::population::Coordinates;
use crate::model::{Parameters, Prior};
use crate::notes::{Notes, rounded};
use crate::parallel;
use crate::posterior::PixelFit;
use crate::settings::{Flags, PriorChoice};

/// Below this, a share's interval spans a third of its range or more.
const DIM_PHOTONS: f64 = 100.0;

/// Tells of the spatial prior, if none was chosen for a dim image. `photons` are those inside the mask.
pub(super) fn suggest(input: &Input, flags: &Flags, photons: f64, notes: &mut Notes) {
    let layout = input.recording.layout();
    let Some([height, width, _]) = binning::plane(layout).ok().filter(|_| flags.prior.is_none())
    else {
        return;
    };
    let inside =
        |mask: &PixelMap| (0..layout.pixels()).filter(|&pixel| mask.at(pixel) != 0).count();
    let pixels = input.mask.as_ref().map_or(layout.pixels(), inside);
    let side = 2.0 * flags.bin.unwrap_or(0) as f64 + 1.0;
    let mean = photons / pixels as f64 * side.min(height as f64) * side.min(width as f64);
    if pixels.min(height * width) >= LEAST_PIXELS && mean > 0.0 && mean < DIM_PHOTONS {
        notes.choose(format!(
            "A pixel has {} photons on average, so the uniform prior shapes the maps. --prior spatial learns one from the image.",
            rounded(mean, 2)
        ));
    }
}

/// What is to be learned, and on which planes.
#[derive(Clone)]
pub(crate) struct Learning {
    pub is_spatial: bool,
    height: usize,
    width: usize,
    /// So many planes alternate pixel by pixel: more than one if an axis follows `Y` and `X`.
    pub depth: usize,
    /// The pooled decay's fit, where the search starts.
    pooled: Parameters,
}

/// The priors of the planes that lie in one stretch of an input. A plane with too few pixels has none.
pub(crate) struct Planes {
    first: usize,
    pub pooled: Parameters,
    pub priors: Vec<Option<PlanePrior>>,
    /// How many of those without one have photons.
    pub unlearned: usize,
}

impl Learning {
    /// `None` for the uniform prior.
    pub(crate) fn new(choice: PriorChoice, layout: &Layout) -> Result<Option<Self>> {
        let [height, width, depth] = match (choice, binning::plane(layout)) {
            (PriorChoice::Uniform, _) => return Ok(None),
            (_, Ok(plane)) => plane,
            (PriorChoice::Image, Err(_)) => [1, layout.pixels(), 1],
            (PriorChoice::Spatial, Err(_)) => {
                return Err(Error::Data(format!(
                    "--prior spatial needs an image, with Y and X next to each other, but the axes are {}H; leave it out",
                    layout.axes
                )));
            }
        };
        Ok(Some(Self {
            is_spatial: choice == PriorChoice::Spatial,
            height,
            width,
            depth,
            pooled: Parameters::default(),
        }))
    }

    /// With no pooled decay there are no photons, and nothing is learned.
    pub(crate) fn start_at(&mut self, pooled: Option<&PixelFit>, prior: &Prior) {
        let coordinates = Coordinates::new(prior);
        self.pooled = coordinates
            .parameters(&coordinates.of(&pooled.map_or(prior.corner(), |fit| fit.centre)));
    }

    /// The pixels of a stretch: one plane, or several that alternate.
    pub(crate) fn stretch(&self) -> usize {
        self.height * self.width * self.depth
    }

    /// Reads a stretch once or twice. `poll` stops the work by failing.
    pub(super) fn learn(
        &self,
        (source, stretch): (&mut dyn Source, Range<usize>),
        (analyser, pixels): (&Analyser<'_>, Pixels<'_>),
        threads: usize,
        poll: &(dyn Fn() -> Result<()> + Sync),
    ) -> Result<Planes> {
        let pooled = &self.pooled;
        let mut planes =
            Planes { first: stretch.start, pooled: self.pooled, priors: Vec::new(), unlearned: 0 };
        let tile_pixels = source.layout().batch_pixels();
        let mut look = |take: &mut (dyn FnMut(usize, Seen) + Send)| {
            let work = |counts: &mut Counts, first: usize| {
                poll().map(|()| analyser.look(counts, first, pixels, pooled))
            };
            let taker = |seen: Vec<Seen>, _| {
                for pixel in seen {
                    let at = pixel.place - stretch.start;
                    take(at % self.depth, Seen { place: at / self.depth, ..pixel });
                }
                Ok(())
            };
            for_each_tile_of(source, stretch.clone(), tile_pixels, threads, work, || Ok(taker))
        };

        let mut samples = Vec::from_iter((0..self.depth).map(|_| Sample::new()));
        let mut readings = Vec::from_iter(
            (0..self.depth)
                .map(|_| self.is_spatial.then(|| Readings::new(self.height, self.width))),
        );
        look(&mut |plane, pixel| {
            samples[plane].offer(&pixel);
            readings[plane].iter_mut().for_each(|readings| readings.count(&pixel));
        })?;
        for (sample, counted) in samples.into_iter().zip(&readings) {
            poll()?;
            let has_photons = !sample.is_empty();
            let prior = PlanePrior::of_image(
                analyser.solver.groups(),
                sample,
                counted.as_ref(),
                pooled,
                threads,
            );
            planes.unlearned += usize::from(has_photons && prior.is_none());
            planes.priors.push(prior);
        }
        if self.is_spatial && planes.priors.iter().any(Option::is_some) {
            look(&mut |plane, pixel| {
                if let (Some(readings), Some(prior)) = (&mut readings[plane], &planes.priors[plane])
                {
                    readings.read(prior, &pixel);
                }
            })?;
            for (prior, readings) in planes.priors.iter_mut().zip(readings) {
                poll()?;
                if let (Some(prior), Some(readings)) = (prior, readings) {
                    prior.learn_neighbours(readings, threads);
                }
            }
        }
        Ok(planes)
    }
}

impl Planes {
    /// The prior of each of some fitted pixels, whose places count through the whole input.
    pub(super) fn beliefs(&self, pixels: &[Seen], threads: usize) -> Vec<Held<'_>> {
        let depth = self.priors.len();
        let piece = |pixels: &[Seen]| {
            let mut held = vec![None; pixels.len()];
            for (plane, prior) in self.priors.iter().enumerate() {
                let Some(prior) = prior else { continue };
                let own = pixels
                    .iter()
                    .zip(&mut held)
                    .filter(|(pixel, _)| (pixel.place - self.first) % depth == plane);
                let (own, slots): (Vec<_>, Vec<_>) = own
                    .map(|(pixel, slot)| {
                        (Seen { place: (pixel.place - self.first) / depth, ..*pixel }, slot)
                    })
                    .unzip();
                slots
                    .into_iter()
                    .zip(prior.beliefs(&own))
                    .for_each(|(slot, belief)| *slot = Some((&prior.learned, belief)));
            }
            held
        };
        parallel::map(threads, pixels.chunks(1024), piece).concat()
    }
}
