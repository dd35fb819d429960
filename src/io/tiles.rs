//! Threads that each read a tile, analyse it and hand it over, so that the three overlap.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};

use crate::counts::Counts;
use crate::error::Result;
use crate::io::source::Source;
use crate::parallel::lock;

/// Finished tiles that one thread may hold.
const MOST_HELD: usize = 4;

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
    let pixels = 0..source.layout().pixels();
    for_each_tile_of(source, pixels, tile_pixels, threads, work, make_taker)
}

/// The same for a stretch of the source's pixels.
pub(crate) fn for_each_tile_of<T, Taker: FnMut(T, usize) -> Result<()> + Send>(
    source: &mut dyn Source,
    pixels: Range<usize>,
    tile_pixels: usize,
    threads: usize,
    work: impl Fn(&mut Counts, usize) -> Result<T> + Sync,
    make_taker: impl FnOnce() -> Result<Taker>,
) -> Result<()> {
    let (bins, plain) = (source.layout().bins, source.plain());
    let reader = Mutex::new((source, pixels.start));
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
            let tile = reader.1..pixels.end.min(reader.1 + tile_pixels);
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
            (1..threads.min(pixels.len().div_ceil(tile_pixels))).map_while(spawn).collect();
        let made = make_taker().map(|take| *unmade = Some(take)).inspect_err(fail);
        drop(unmade);
        let own = made.and_then(|()| serve());
        let joined = others
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        joined.fold(own, Result::and)
    })
}
