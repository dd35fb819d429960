//! Scans whose header does not tell the whole story, and .pt3.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::ptu::{DWELL, FRAME, GENERIC, PICOHARP, Ptu, START, STOP};
use super::*;
use crate::io::source::LineOptions;

fn with(lines: LineOptions) -> Selection {
    Selection { lines, ..Selection::default() }
}

/// The photons of each pixel, row by row.
fn image((layout, values): &(Layout, Vec<f64>)) -> Vec<Vec<f64>> {
    let pixels: Vec<f64> = values.chunks(layout.bins).map(|decay| decay.iter().sum()).collect();
    pixels.chunks(*layout.shape.last().unwrap()).map(<[f64]>::to_vec).collect()
}

fn brightest(values: impl IntoIterator<Item = f64>) -> usize {
    crate::io::totals::first_maximum(values)
}

fn brightest_columns(read: &(Layout, Vec<f64>)) -> Vec<usize> {
    image(read).into_iter().map(brightest).collect()
}

#[test]
fn a_pt3_scan_is_read_like_a_ptu_scan() {
    let bytes = Ptu::new(PICOHARP, &[]).rows(&[0, 1, 2]).marker(FRAME).pt3_bytes();
    let layout = assert_is_stack(file_of(&bytes), &Selection::default());
    assert_close(layout.bin_width_ns, Some(0.5));
    assert_close(layout.period_ns, Some(8.0));
    assert_refused(load(file_of(&bytes[..700]), &Selection::default()), &["truncated"]);
}

#[test]
fn missing_records_are_warned_of_and_an_image_without_lines_is_a_point() {
    let (layout, values) = case("overstated.ptu", &Selection::default());
    assert_eq!(values, cube());
    assert_noted(&layout.warnings, "interrupted");
    let (layout, values) = case("point_called_image.ptu", &Selection::default());
    let summed: Vec<f64> = (0..64).map(|bin| cube().iter().skip(bin).step_by(64).sum()).collect();
    assert_eq!((layout.shape, values), (vec![], summed));
}

#[test]
fn leica_mirrors_frames_and_repeats_lines() {
    let read = case("leica_perframe.ptu", &Selection::default());
    assert!(image(&read).iter().all(|row| row[3] > 0.0 && row[3] == row.iter().sum::<f64>()));
    assert_close(read.0.pixel_size.map(|size| size.x_um), Some(0.2));
    let rows = image(&case("lineavg_noframe.ptu", &Selection::default()));
    let lit: Vec<usize> = (0..8).filter(|&row| rows[row].iter().any(|&n| n > 0.0)).collect();
    assert_eq!(lit, [2]);
}

#[test]
fn leading_lines_are_skipped_by_the_flag_that_the_note_names() {
    let (layout, _) = case("leading_lines.ptu", &Selection::default());
    assert_noted(&layout.notes, "--skip-lines 3");
    let read = case("leading_lines.ptu", &with(LineOptions { skip: 3, ..LineOptions::default() }));
    let rows: Vec<f64> = image(&read).iter().map(|row| row.iter().sum()).collect();
    assert_eq!((brightest(rows.clone()), rows.len()), (0, 12));
    assert!(rows[11] > 0.0 && !read.0.notes.iter().any(|note| note.contains("beyond")));
    let skip = |skip| with(LineOptions { skip, ..LineOptions::default() });
    assert_is_stack(file_of(Ptu::new(GENERIC, &[]).rows(&[2, 0, 1, 2]).bytes()), &skip(1));
    assert_refused(load(fixture("cases/leading_lines.ptu"), &skip(15)), &["leaves no line"]);
    assert_refused(load(fixture("cases/cube.npy"), &skip(1)), &["no PTU or PT3 scan"]);
}

#[test]
fn a_bidirectional_offset_is_found_or_given() {
    let found = case("bidirectional.ptu", &Selection::default());
    assert_eq!(brightest_columns(&found), [7; 4]);
    assert_noted(&found.0.notes, "offset of 2 pixels");
    let offset = |pixels| with(LineOptions { offset: Some(pixels), ..LineOptions::default() });
    assert_eq!(brightest_columns(&case("bidirectional.ptu", &offset(-1.0))), [7, 4, 7, 4]);
    assert_refused(load(fixture("cases/bidirectional.ptu"), &offset(8.0)), &["half the width"]);
    assert_refused(load(fixture("cases/leading_lines.ptu"), &offset(1.0)), &["one way only"]);
}

/// The note on a bidirectional scan of 48 x 48 pixels. `rate` is the mean count at a row and column.
fn note_on_scan(pattern: i64, offset: f64, rate: impl Fn(f64, f64) -> f64) -> String {
    const SIDE: u64 = 48;
    const STEPS: u64 = 20;
    let size = SIDE as i64;
    let tags = [
        ("ImgHdr_PixX", size),
        ("ImgHdr_PixY", size),
        ("ImgHdr_BiDirect", 1),
        ("$ReqHdr_ScanningPattern", pattern),
    ];
    let (mut ptu, mut random) = (Ptu::new(GENERIC, &tags), ChaCha8Rng::seed_from_u64(1));
    for row in 0..SIDE {
        ptu.marker(START);
        for step in 0..SIDE * STEPS {
            let along = (step as f64 + 0.5) / STEPS as f64;
            let column = if row % 2 == 1 { SIDE as f64 - along + offset } else { along };
            if random.random::<f64>() < rate(row as f64, column) / STEPS as f64 {
                ptu.photon(0, 1);
            }
            ptu.time += DWELL / STEPS;
        }
        ptu.marker(STOP).time += 9 * DWELL;
    }
    ptu.load().unwrap().0.notes.into_iter().find(|note| note.contains("bidirectional")).unwrap()
}

#[test]
fn an_offset_is_found_to_a_fraction_of_a_pixel_and_never_made_up() {
    let cells =
        |row: f64, column: f64| 16.0 * ((column * column / 90.0).sin() * (row / 5.0).cos()).powi(4);
    for offset in [-6.0, 1.5, 3.0] {
        let note = note_on_scan(0, offset, cells);
        let found: f64 = note
            .split("offset of ")
            .nth(1)
            .expect(&note)
            .split(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((found - offset).abs() <= 0.25, "{offset}: {note}");
    }
    let diagonal = |row: f64, column: f64| if column.floor() == row { 20.0 } else { 0.0 };
    let speckle = |row: f64, column: f64| {
        if (row * 7.3 + column.floor().powi(2) * 1.7).sin() > 0.9 { 20.0 } else { 0.5 }
    };
    let aligned: [&dyn Fn(f64, f64) -> f64; 4] = [&cells, &diagonal, &speckle, &|_, _| 5.0];
    for rate in aligned {
        assert_noted(&[note_on_scan(0, 0.0, rate)], "no clear offset");
    }
    assert_noted(&[note_on_scan(1, 0.0, cells)], "alternate lines");
}

#[test]
fn interleaved_lines_are_warned_of_and_parted() {
    let interleaved =
        |kinds| with(LineOptions { interleaved: Some(kinds), ..LineOptions::default() });
    let bytes = |height, rows: &[usize]| {
        file_of(Ptu::new(GENERIC, &[("ImgHdr_PixY", height)]).rows(rows).marker(FRAME).bytes())
    };
    let rows = [0, 2, 1, 2, 2, 2];
    assert_noted(
        &load(bytes(3, &rows), &Selection::default()).unwrap().0.warnings,
        "--interleaved-lines 2",
    );
    assert!(
        load(bytes(3, &[0, 0, 1, 1, 2, 2]), &Selection::default()).unwrap().0.warnings.is_empty()
    );
    // Headers count either the rows or all lines.
    for height in [3, 6] {
        let (layout, values) = load(bytes(height, &rows), &interleaved(2)).unwrap();
        assert_eq!((layout.shape, layout.warnings), (vec![2, 3, 5], vec![]));
        assert_eq!(values, [stack(), stack()[160..].repeat(3)].concat());
    }
    assert_refused(load(bytes(3, &rows), &interleaved(4)), &["6 lines for 3 rows"]);
}
