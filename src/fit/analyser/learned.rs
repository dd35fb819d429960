//! What is done to a tile for a learned prior: its pixels are shown to the learner, and summed under their beliefs.

use std::collections::BTreeMap;

use super::{Analyser, Held, Pixels};
use crate::counts::Counts;
use crate::error::Result;
use crate::fit::irfs::Irfs;
use crate::io::selection::is_inside;
use crate::learned::Seen;
use crate::model::Parameters;
use crate::parallel::lock;
use crate::posterior::groups::{GROUPS, Grouped};
use crate::posterior::window::{Belief, Beliefs, Learned};
use crate::posterior::{Batch, Fits};

impl Analyser<'_> {
    /// What takes the groups' counts under one of the IRFs to those that the problem's IRF would have given,
    /// if the decay were the pooled one.
    fn correction(&self, irfs: &Irfs<'_>, key: u64, pooled: &Parameters) -> [f32; GROUPS] {
        *lock(&self.corrections).entry(key).or_insert_with(|| {
            let (common, mut own) = (&self.problem.model, self.problem.model.clone());
            own.instrument.irf = irfs.response(key, common.instrument.time.bin_width_ns);
            let [common, own] = [common, &own]
                .map(|model| self.solver.groups().merge(&model.probabilities(pooled)));
            std::array::from_fn(|group| ((common[group] + 1e-6) / (own[group] + 1e-6)) as f32)
        })
    }

    /// Some histograms of a tile as priors are learned from them: all as if they had the problem's instrument.
    pub(super) fn see(
        &self,
        grouped: &Grouped,
        first: usize,
        histograms: &[usize],
        pixels: Pixels<'_>,
        pooled: &Parameters,
    ) -> Vec<Seen> {
        let see = |&histogram: &usize| {
            // Counts that are raised for pile-up are noisier than Poisson's, and that would pass for a difference
            // between pixels. So they are all lowered again, until none is.
            let (photons, scale) = (grouped.photons[histogram], grouped.least_live(histogram));
            let counts = pixels
                .has_enough(photons)
                .then(|| grouped.light(histogram).map(|count| count * scale));
            Seen { place: first + histogram, photons: photons * f64::from(scale), counts }
        };
        let mut seen = Vec::from_iter(histograms.iter().map(see));
        let Some(irfs) = &self.irfs else { return seen };
        for (key, positions) in irfs.shares(first, histograms) {
            let correction = self.correction(irfs, key, pooled);
            for position in positions {
                let Seen { photons, counts: Some(counts), .. } = &mut seen[position] else {
                    continue;
                };
                counts.iter_mut().zip(correction).for_each(|(count, factor)| *count *= factor);
                let scale = *photons as f32 / counts.iter().sum::<f32>();
                counts.iter_mut().for_each(|count| *count *= scale);
            }
        }
        seen
    }

    /// Those of a tile's pixels that lie inside the mask, to learn from.
    pub(crate) fn look(
        &self,
        counts: &Counts,
        first: usize,
        pixels: Pixels<'_>,
        pooled: &Parameters,
    ) -> Vec<Seen> {
        let grouped = self.solver.groups().count_under(self.exposure.skip(first), counts, 1);
        let inside = Vec::from_iter(
            (0..grouped.photons.len()).filter(|&pixel| is_inside(pixels.mask, first + pixel)),
        );
        self.see(&grouped, first, &inside, pixels, pooled)
    }

    /// Replaces the summaries under the uniform prior by those under learned ones. It gives each member's gain.
    pub(super) fn reweigh(
        &self,
        batch: Batch<'_>,
        held: &[&Held<'_>],
        fits: &mut Fits,
    ) -> Result<Vec<f32>> {
        let (mut gains, mut planes) =
            (vec![1.0; held.len()], BTreeMap::<u128, (&Learned, Vec<usize>, Vec<&Belief>)>::new());
        for (position, (learned, belief)) in
            held.iter().enumerate().filter_map(|(position, held)| Some((position, held.as_ref()?)))
        {
            let plane = planes.entry(learned.plane).or_insert((learned, Vec::new(), Vec::new()));
            plane.1.push(position);
            plane.2.push(belief);
        }
        let leading = fits
            .quantities
            .iter()
            .position(|&quantity| quantity == self.problem.model.prior.leading())
            .unwrap_or(0);
        for (learned, positions, each) in planes.values() {
            let members =
                &Vec::from_iter(positions.iter().map(|&position| batch.members[position]));
            let own = self.solver.fit(Batch {
                members,
                beliefs: Some(Beliefs { learned, each }),
                ..batch
            })?;
            for (at, &position) in positions.iter().enumerate() {
                gains[position] =
                    (fits.summaries(position)[leading].sd / own.summaries(at)[leading].sd).powi(2);
                fits.adopt(position, &own, at);
            }
        }
        Ok(gains)
    }
}
