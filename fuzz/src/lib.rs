//! Entry points for the fuzzer. The parsers are private to flimgrid, so their files are compiled in.

#![allow(dead_code, reason = "only the parsers of the included files are used")]

#[path = "../../src/counts.rs"]
mod counts;
#[path = "../../src/error.rs"]
mod error;
mod io;

use io::input::Input;
use io::source::{Channel, LineOptions, Selection, Source};

pub fn sdt(bytes: &[u8]) {
    exercise(io::sdt::open(input(bytes), channel(bytes)).ok().as_mut());
}

/// PTU and PT3.
pub fn ptu(bytes: &[u8]) {
    let interleaved = bytes.len().is_multiple_of(5).then_some(2);
    let lines =
        LineOptions { skip: usize::from(bytes.len().is_multiple_of(7)), interleaved, offset: None };
    let keep_frames = bytes.len().is_multiple_of(2);
    let selection = Selection { keep_frames, lines, ..selection(bytes) };
    exercise(io::ptu::open(input(bytes), &selection).ok().as_deref_mut());
}

/// Every kind of TIFF, FLIMage's too. Strips are decoded only as they are read, which may fail.
pub fn tiff(bytes: &[u8]) {
    if let Ok(mut source) = io::tiff::open(input(bytes), &selection(bytes)) {
        let bins = source.layout().bins;
        assert!(source.read_unchecked(0..1).map_or(true, |counts| counts.len() == bins));
    }
}

/// The names in a folder of TIFF files, one on each line.
pub fn folder(bytes: &[u8]) {
    let names: Vec<String> =
        String::from_utf8_lossy(bytes).lines().map(|name| name.replace('/', "")).collect();
    if let Ok(mut order) = io::tiff::folder::order(&names) {
        order.sort_unstable();
        assert!(
            order.len() > 1
                && order.is_sorted_by(|a, b| a < b)
                && order[order.len() - 1] < names.len()
        );
    }
}

pub fn mat(bytes: &[u8]) {
    let container = io::container::mat::read(&input(bytes));
    exercise(container.and_then(|file| file.open(&selection(bytes))).ok().as_mut());
}

pub fn npz(bytes: &[u8]) {
    let container = io::container::npz::read(&input(bytes));
    exercise(container.and_then(|file| file.open(&selection(bytes))).ok().as_mut());
}

pub fn ics(bytes: &[u8]) {
    let open = |header| io::ics::open(&header, input(bytes), None, &selection(bytes));
    exercise(io::ics::Header::read(&input(bytes)).and_then(open).ok().as_mut());
}

pub fn flimlabs(bytes: &[u8]) {
    exercise(io::flimlabs::open(&input(bytes), channel(bytes)).ok().as_mut());
}

pub fn symphotime(bytes: &[u8]) {
    exercise(io::symphotime::open(input(bytes), channel(bytes)).ok().as_mut());
}

pub fn text(bytes: &[u8]) {
    exercise(io::text::open(&input(bytes), channel(bytes)).ok().as_mut());
}

fn input(bytes: &[u8]) -> Input {
    Input::new(std::io::Cursor::new(bytes.to_vec())).expect("memory can be sought")
}

fn selection(bytes: &[u8]) -> Selection {
    Selection { channel: channel(bytes), ..Selection::default() }
}

/// Taken from the length, so that ordinary files serve as seeds.
fn channel(bytes: &[u8]) -> Channel {
    [Channel::All, Channel::Main, Channel::Index(1)][bytes.len() % 3]
}

/// A file that opens must be readable, and give as many counts as its layout says.
fn exercise<S: Source + ?Sized>(source: Option<&mut S>) {
    let Some(source) = source else { return };
    let (pixels, bins) = (source.layout().pixels(), source.layout().bins);
    for range in [pixels - 1..pixels, 0..pixels.min(7)] {
        let counts = source.read_unchecked(range.clone()).expect("an open file can be read");
        assert_eq!(counts.len(), range.len() * bins);
    }
}
