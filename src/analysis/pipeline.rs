//! Threads that each read a tile, analyse it and hand it over, so that the three overlap.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Progress;
use crate::counts::{Counts, with_counts};
use crate::error::Result;
use crate::io::source::{Layout, Source};
use crate::posterior::{Batch, Fits, PixelFit, Problem, Solver};

/// Finished tiles that one thread may hold.
const MOST_HELD: usize = 4;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Calls `work` on every tile, with its first pixel, and hands what that gives to a taker, one at a time
/// and in any order. The taker is made while the other threads start on their tiles.
/// The source is read from first to last. The first error stops every thread.
pub(crate) fn for_each_tile<T, Taker: FnMut(T, usize) -> Result<()> + Send>(
    source: &mut dyn Source,
    tile_pixels: usize,
    threads: usize,
    work: impl Fn(&mut Counts, usize) -> Result<T> + Sync,
    make_taker: impl FnOnce() -> Result<Taker>,
) -> Result<()> {
    let (pixels, bins, plain) = (source.layout().pixels(), source.layout().bins, source.plain());
    let reader = Mutex::new((source, 0));
    let (taker, failed) = (Mutex::new(None::<Taker>), AtomicBool::new(false));
    let hand_over = |mut taker: MutexGuard<'_, Option<Taker>>, held: &mut Vec<_>| match &mut *taker
    {
        Some(take) => held.drain(..).try_for_each(|(outcome, first)| take(outcome, first)),
        None => Ok(()),
    };
    let serve = || -> Result<()> {
        let (mut held, mut counts) = (Vec::new(), Counts::default());
        while !failed.load(Ordering::Relaxed) {
            let mut reader = lock(&reader);
            let tile = reader.1..pixels.min(reader.1 + tile_pixels);
            if tile.is_empty() {
                break;
            }
            reader.1 = tile.end;
            if let Some(plain) = &plain {
                drop(reader);
                plain.read(tile.start * bins..tile.end * bins, &mut counts)?;
            } else {
                drop(std::mem::take(&mut counts));
                counts = reader.0.read(tile.clone())?;
                drop(reader);
            }
            held.push((work(&mut counts, tile.start)?, tile.start));
            // While another thread writes, this one does better to go on to its next tile.
            let free =
                if held.len() < MOST_HELD { taker.try_lock().ok() } else { Some(lock(&taker)) };
            if let Some(taker) = free {
                hand_over(taker, &mut held)?;
            }
        }
        hand_over(lock(&taker), &mut held)
    };
    let fail = |_: &_| failed.store(true, Ordering::Relaxed);
    let serve = || serve().inspect_err(fail);
    std::thread::scope(|scope| {
        let mut unmade = lock(&taker);
        // If the system refuses a thread, the others do its share.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, serve).ok();
        let others: Vec<_> =
            (1..threads.min(pixels.div_ceil(tile_pixels))).map_while(spawn).collect();
        let made = make_taker().map(|take| *unmade = Some(take)).inspect_err(fail);
        drop(unmade);
        let own = made.and_then(|()| serve());
        let joined = others
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        joined.fold(own, Result::and)
    })
}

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
