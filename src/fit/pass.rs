//! A pass that fits histograms a tile at a time, and writes their maps.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::analyser::{Analyser, Pixels, Tile};
use super::columns::Columns;
use super::outcome::Tally;
use super::phasors::Phasors;
use super::planes::Learning;
use super::prior::PriorWriter;
use crate::counts::Counts;
use crate::error::Result;
use crate::io::result::write::ResultWriter;
use crate::io::source::Source;
use crate::io::tiles::for_each_tile_of;

/// Some histograms to fit, and where in the result they go.
pub(super) struct Pass<'a> {
    pub group: &'a str,
    pub scales: Vec<String>,
    pub source: &'a mut dyn Source,
    pub pixels: Pixels<'a>,
    pub learning: Option<&'a Learning>,
    /// As the source gives one.
    pub histogram_bytes: usize,
    pub phasors: Option<&'a Phasors>,
}

impl Pass<'_> {
    /// `preface` writes whatever is to come before the maps.
    pub(super) fn run(
        self,
        analyser: &Analyser<'_>,
        threads: usize,
        writer: &mut ResultWriter,
        preface: impl FnOnce(&mut ResultWriter) -> Result<()>,
        progress: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<Tally> {
        let mut columns = Columns::new(&analyser.problem, analyser.has_evidence());
        if analyser.has_totals() {
            columns.add_totals(&analyser.problem);
        }
        if self.learning.is_some() {
            columns.add_gain(&analyser.problem);
        }
        let mut fields = columns.fields.clone();
        fields.extend(self.phasors.iter().flat_map(|_| Phasors::fields()));
        let fill = |counts: &Counts, first, tile: &Tile, threads| {
            let mut values = columns.fill(&analyser.problem, tile, threads);
            values.extend(self.phasors.iter().flat_map(|own| {
                own.columns(counts, &tile.members, analyser.irfs().map(|irfs| (irfs, first)))
            }));
            values
        };
        let mut tally = Tally::default();
        let tiling = analyser.tiling(self.learning.is_some());
        let [tile_pixels, tiles, each] = tiling.plan(self.histogram_bytes, threads);
        let done = AtomicUsize::new(0);
        let advance = |more: usize| progress(done.fetch_add(more, Ordering::Relaxed) + more);
        let all = self.source.layout().pixels();
        let length = self.learning.map_or(all, Learning::stretch).max(1);
        let (mut preface, mut maps, mut priors) = (Some(preface), None, None);
        for stretch in (0..all.max(1)).step_by(length).map(|first| first..all.min(first + length)) {
            let learn = |learning: &Learning| {
                learning.learn(
                    (self.source, stretch.clone()),
                    (analyser, self.pixels),
                    threads,
                    &|| advance(0),
                )
            };
            let planes = self.learning.map(learn).transpose()?;
            let pixels = Pixels { planes: planes.as_ref(), ..self.pixels };
            let work = |counts: &mut Counts, first| {
                // The solver may tell of some pixels early; the others are told of with their tile.
                let told = AtomicUsize::new(0);
                let tile = analyser.analyse(counts, first, pixels, each, &|more| {
                    told.fetch_add(more, Ordering::Relaxed);
                    advance(more)
                })?;
                advance(tile.flags.len() - told.into_inner())?;
                Ok((fill(counts, first, &tile, each), Tally::of(&tile)))
            };
            let lent = (&mut tally, &mut *writer, &mut maps);
            let make_taker = || {
                let (tally, writer, maps) = { lent };
                if let Some(preface) = preface.take() {
                    preface(writer)?;
                    let like = fill(&Counts::default(), 0, &Tile::default(), 1);
                    *maps = Some(writer.maps(self.group, &self.scales, &fields, &like)?);
                    let begin = |learning| {
                        PriorWriter::new(writer, learning, &analyser.problem.model.prior, all)
                    };
                    priors = self.learning.map(begin).transpose()?;
                }
                Ok(move |(values, part): (_, Tally), first| {
                    tally.add(&part);
                    maps.as_mut()
                        .map_or(Ok(()), |maps| writer.put(maps, first, part.pixels, values))
                })
            };
            for_each_tile_of(self.source, stretch, tile_pixels, tiles, work, make_taker)?;
            if let Some((priors, planes)) = priors.as_mut().zip(planes) {
                tally.unlearned += planes.unlearned;
                priors.write(writer, &planes)?;
            }
        }
        Ok(tally)
    }
}
