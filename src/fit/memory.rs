//! Fitting histograms that are already in memory, for the tools and the tests.

use crate::Progress;
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::source::{Layout, Source};
use crate::io::tiles::for_each_tile;
use crate::posterior::{Batch, Fits, PixelFit, Problem, Solver};

struct Borrowed<'a>(&'a Counts, Layout);

impl Source for Borrowed<'_> {
    fn layout(&self) -> &Layout {
        &self.1
    }

    fn read(&mut self, pixels: std::ops::Range<usize>) -> Result<Counts> {
        Ok(self.0.slice(pixels.start * self.1.bins..pixels.end * self.1.bins))
    }
}

/// The bare posteriors of histograms in memory, none of which is empty.
pub(crate) fn fit_all(
    solver: &dyn Solver,
    problem: &Problem,
    counts: &Counts,
    threads: usize,
    progress: Progress<'_>,
) -> Result<Vec<PixelFit>> {
    let instrument = &problem.model.instrument;
    let (bins, pixels) = (instrument.time.bins, counts.len() / instrument.time.bins);
    let mut source = Borrowed(
        counts,
        Layout { axes: "X".into(), shape: vec![pixels], bins, ..Layout::default() },
    );
    let (mut fits, mut done) = (vec![PixelFit::default(); pixels], 0);
    let work = |counts: &mut Counts, _| {
        let photons: Vec<f64> = with_counts!(&*counts, values => values.chunks(bins).map(|histogram| instrument.photons(histogram)).collect());
        solver.fit(Batch { counts, photons: &photons, members: &Vec::from_iter(0..photons.len()) })
    };
    let take = |tile: Fits, first: usize| {
        fits[first..][..tile.pixels.len()].copy_from_slice(&tile.pixels);
        done += tile.pixels.len();
        progress(done, pixels)
    };
    for_each_tile(&mut source, solver.tile_pixels(), threads, work, || Ok(take))?;
    Ok(fits)
}
