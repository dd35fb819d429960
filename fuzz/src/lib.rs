//! Entry points for the fuzzer. The parsers are private to flimgrid, so their files are compiled in.

#![allow(dead_code, reason = "only the parsers of the included files are used")]

#[path = "../../src/counts.rs"]
mod counts;
#[path = "../../src/error.rs"]
mod error;
mod io;

use io::input::Input;
use io::source::{Channel, Selection, Source};

pub fn sdt(bytes: &[u8]) {
    exercise(io::sdt::open(input(bytes), channel(bytes)).ok().as_mut());
}

pub fn ptu(bytes: &[u8]) {
    let selection = Selection {
        channel: channel(bytes),
        keep_frames: bytes.len().is_multiple_of(2),
        ..Selection::default()
    };
    exercise(io::ptu::open(input(bytes), &selection).ok().as_deref_mut());
}

pub fn text(bytes: &[u8]) {
    exercise(io::text::open(&input(bytes), channel(bytes)).ok().as_mut());
}

fn input(bytes: &[u8]) -> Input {
    Input::new(std::io::Cursor::new(bytes.to_vec())).expect("memory can be sought")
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
        let counts = source
            .read_unchecked(range.clone())
            .expect("an open file can be read");
        assert_eq!(counts.len(), range.len() * bins);
    }
}
