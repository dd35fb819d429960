//! Fitting histograms that are already in memory, for the tools and the tests.

use crate::Progress;
use crate::counts::Counts;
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
    let bins = problem.model.instrument.time.bins;
    let pixels = counts.len() / bins;
    let [tile_pixels, tiles, threads] =
        solver.tiling().plan(counts.bytes().len() / pixels, threads);
    let mut source = Borrowed(
        counts,
        Layout { axes: "X".into(), shape: vec![pixels], bins, ..Layout::default() },
    );
    let (mut fits, mut done) = (vec![PixelFit::default(); pixels], 0);
    let work = |counts: &mut Counts, _| {
        let grouped = &solver.groups().count(counts, threads);
        let members = &Vec::from_iter(0..grouped.photons.len());
        solver.fit(Batch {
            counts,
            grouped,
            members,
            beliefs: None,
            threads,
            advance: &|_| progress(0, pixels),
        })
    };
    let take = |tile: Fits, first: usize| {
        fits[first..].iter_mut().zip(tile.pixels()).for_each(|(to, fit)| *to = fit);
        done += tile.rows.len();
        progress(done, pixels)
    };
    for_each_tile(&mut source, tile_pixels, tiles, work, || Ok(take))?;
    Ok(fits)
}
