//! Tests of the readers and writers, and what they share.

mod arrays;
mod containers;
mod damage;
mod formats;
mod instruments;
mod labels;
mod plain;
mod ptu;
mod scans;
mod sdt;
mod text;
mod writing;

use std::path::{Path, PathBuf};

use proptest::test_runner::{Config, RngSeed};
use tempfile::NamedTempFile;

use crate::error::Result;

use super::open;
use super::source::{Channel, Layout, Selection, Source};
use super::values::to_f64;

const DECAY: [u16; 16] = [0, 0, 12, 8, 6, 4, 3, 2, 1, 1, 1, 0, 0, 0, 0, 1];

/// 3 rows of 5 pixels that all differ, so that a transposed or mirrored image shows.
fn stack() -> Vec<f64> {
    (1..=15).flat_map(|scale| DECAY.map(|count| f64::from(scale * count))).collect()
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

fn file_of(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn dataset(name: &str) -> Selection {
    Selection { dataset: Some(name.to_owned()), ..Selection::default() }
}

/// A file of `cases/`, which holds some form of its `cube.npy`.
fn case(name: &str, selection: &Selection) -> (Layout, Vec<f64>) {
    load(fixture("cases").join(name), selection).unwrap()
}

fn cube() -> Vec<f64> {
    case("cube.npy", &Selection::default()).1
}

/// The bin width and the pixel size that the fixtures state.
#[track_caller]
fn assert_has_scales(layout: &Layout) {
    assert_close(layout.bin_width_ns, Some(0.5));
    assert_close(layout.pixel_size.map(|size| size.x_um), Some(0.25));
    assert_close(layout.pixel_size.map(|size| size.y_um), Some(0.5));
}

fn channel(channel: Channel) -> Selection {
    Selection { channel, ..Selection::default() }
}

fn values(source: &mut dyn Source) -> Result<Vec<f64>> {
    Ok(to_f64(&source.read(0..source.layout().pixels())?))
}

fn load(path: impl AsRef<Path>, selection: &Selection) -> Result<(Layout, Vec<f64>)> {
    let mut source = open(path.as_ref(), selection)?;
    Ok((source.layout().clone(), values(source.as_mut())?))
}

#[track_caller]
fn assert_is_stack(path: impl AsRef<Path>, selection: &Selection) -> Layout {
    let context = format!("{} {:?}", path.as_ref().display(), selection.dataset);
    let (layout, values) = load(path, selection).unwrap();
    assert_eq!(
        (layout.axes.as_str(), layout.shape.as_slice(), layout.bins),
        ("YX", [3, 5].as_slice(), 16),
        "{context}"
    );
    assert_eq!(values, stack(), "{context}");
    layout
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, words: &[&str]) {
    let Err(error) = result else { panic!("expected an error with {words:?}") };
    let message = error.to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}

#[track_caller]
fn assert_noted(notes: &[String], words: &str) {
    assert!(notes.iter().any(|note| note.contains(words)), "{notes:?} lacks {words:?}");
}

#[track_caller]
fn assert_close(value: Option<f64>, expected: Option<f64>) {
    let close =
        value.zip(expected).map_or(value == expected, |(a, b)| (a - b).abs() <= 1e-6 * b.abs());
    assert!(close, "{value:?} is not {expected:?}");
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(2017), failure_persistence: None, ..Config::default() }
}
