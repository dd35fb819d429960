//! HDF5, npy and TIFF, and the machinery that they share.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use proptest::prelude::*;

use super::*;
use crate::counts::Counts;
use crate::io::array::{Arrangement, ArraySource, Store, offsets, strides};
use crate::io::memory::InMemory;
use crate::io::rebin::Rebinned;
use crate::io::source::Curve;
use crate::io::values::{concat, narrow};
use crate::io::{CurveChannel, CurveRole, describe, read_curve, split_spec};

#[test]
fn every_tiff_and_npy_fixture_is_the_same_stack() {
    let files: Vec<_> =
        ["tiff", "npy"].iter().flat_map(|folder| fixture(folder).read_dir().unwrap()).collect();
    assert_eq!(files.len(), 16);
    for file in files {
        let path = file.unwrap().path();
        assert_is_stack(&path, &Selection::default());
        let part = open(&path, &Selection::default()).unwrap().read(3..12).unwrap();
        assert_eq!(to_f64(&part), stack()[3 * 16..12 * 16]);
    }
}

#[test]
fn a_tiff_has_a_bin_width_only_if_it_states_one() {
    let width = |name| load(fixture(name), &Selection::default()).unwrap().0.bin_width_ns;
    assert_eq!((width("tiff/ome_t.tif"), width("tiff/imagej.tif")), (Some(0.5), None));
    assert_refused(load(fixture("labels/labels_16.tif"), &Selection::default()), &["single image"]);
}

#[test]
fn every_hdf5_variant_is_the_same_stack() {
    let path = fixture("hdf5/variants.h5");
    let file = crate::io::hdf5::open_file(&path).unwrap();
    let datasets: Vec<_> = ["types", "axes", "packed"]
        .iter()
        .flat_map(|group| file.group(group).unwrap().datasets().unwrap())
        .collect();
    assert_eq!(datasets.len(), 17);
    for variant in datasets {
        let layout = assert_is_stack(&path, &dataset(&variant.name()));
        assert_eq!((layout.bin_width_ns, layout.period_ns), (Some(0.5), Some(12.5)));
    }
}

#[test]
fn xarray_coordinates_give_the_time_base() {
    let layout = assert_is_stack(fixture("hdf5/xarray.nc"), &Selection::default());
    assert_eq!(
        (layout.start_ns, layout.bin_width_ns, layout.period_ns),
        (Some(0.25), Some(0.5), None)
    );
}

#[test]
fn matlab_axes_are_turned_back() {
    let path = fixture("hdf5/matlab.mat");
    assert_eq!(assert_is_stack(&path, &Selection::default()).bin_width_ns, Some(0.5));
    let with_axes = |axes: &str| Selection { axes: Some(axes.to_owned()), ..Selection::default() };
    assert_is_stack(&path, &with_axes("HXY"));
    assert_noted(&load(&path, &with_axes("YXH")).unwrap().0.notes, "reverse of MATLAB's");
    assert_refused(load(&path, &with_axes("XH")), &["names 2 axes", "[16, 5, 3]"]);
    assert_refused(load(&path, &with_axes("ZYX")), &["no histogram axis"]);
}

#[test]
fn hdf5_faults_are_named() {
    let path = fixture("hdf5/variants.h5");
    assert_refused(
        load(&path, &Selection::default()),
        &["variants.h5", "--dataset", "/axes/fixed [16, 3, 5]"],
    );
    for (name, words) in [
        ("absent", ["no dataset absent", "/axes/fixed"]),
        ("types", ["is a group", "/axes/fixed"]),
        ("bad/flat", ["--axes YXH", "--axes HYX"]),
        ("bad/text", ["plain numbers", "--dataset"]),
        ("bad/negative", ["bin 7 of pixel (Y=1, X=3)", "negative"]),
        ("bad/nan", ["bin 7 of pixel (Y=1, X=3)", "NaN"]),
        ("bad/zstd", ["32015", "Zstandard"]),
        ("bad/huge", ["limit", "1048576"]),
    ] {
        assert_refused(load(&path, &dataset(name)), &words);
    }
    assert_noted(
        &describe(&path, &dataset("bad/negative")).unwrap().notes,
        "1 values are negative",
    );
}

#[test]
fn curves_come_from_the_named_dataset_or_the_files_own() {
    let path = fixture("hdf5/matlab.mat").display().to_string();
    let data = crate::io::source::Layout { channel: Some(3), channels: 4, ..Default::default() };
    let read = |spec: &str| {
        read_curve(spec, CurveRole::Irf, CurveChannel::Follow(&data)).unwrap().0.values
    };
    assert_eq!(read(&path), DECAY.map(f64::from));
    assert_eq!(read(&format!("{path}:/cube")), DECAY.map(|count| f64::from(120 * count)));
    assert_refused(read_curve(&path, CurveRole::Irf, CurveChannel::Explicit(1)), &["no channel 1"]);
}

#[test]
fn a_drive_letter_is_no_dataset() {
    assert_eq!(split_spec("C:/day/irf.h5"), ("C:/day/irf.h5".into(), None));
    assert_eq!(split_spec("C:/irf.h5:/a/b"), ("C:/irf.h5".into(), Some("/a/b".into())));
    assert_eq!(split_spec("12:30.sdt"), ("12:30.sdt".into(), None));
}

#[test]
fn narrowing_and_joining_lose_nothing() {
    let narrowed = |values: &[f64]| narrow(values, |value| value);
    assert_eq!(narrowed(&[0.0, 65535.0]), Counts::U16(vec![0, 65535]));
    assert_eq!(narrowed(&[65536.0]), Counts::U32(vec![65536]));
    for value in [0.5, -1.0, 4294967296.0] {
        assert_eq!(narrowed(&[value]), Counts::F64(vec![value]));
    }
    let pieces = [Counts::U8(vec![1]), Counts::U32(vec![70_000]), Counts::U16(vec![2])];
    assert_eq!(concat(pieces.map(Ok)).unwrap(), Counts::U32(vec![1, 70_000, 2]));
}

#[test]
fn rebinning_sums_without_overflow() {
    let layout = Layout {
        axes: "X".into(),
        shape: vec![2],
        bins: 5,
        bin_width_ns: Some(0.1),
        ..Layout::default()
    };
    let mut fine =
        InMemory::new(Counts::U16(vec![60_000, 60_000, 1, 2, 9, 3, 4, 5, 6, 9]), layout).unwrap();
    fine.irf = Some(Curve { values: vec![1.0; 5], ..Curve::default() });
    fine.dnl = Some(Curve { values: vec![1.0, 2.0, 1.0, 1.0, 7.0], ..Curve::default() });
    let mut coarse = Rebinned::new(Box::new(fine), 2).unwrap();
    assert_eq!(values(&mut coarse).unwrap(), [120_000.0, 3.0, 7.0, 11.0]);
    assert_eq!(coarse.layout().bin_width_ns, Some(0.2));
    assert_noted(&coarse.layout().notes, "last 1 of 5");
    assert_eq!(coarse.irf().unwrap().unwrap().bin_width_ns, Some(0.1));
    assert_eq!(coarse.dnl().unwrap().unwrap().values, [1.5, 1.0]);
    assert_refused(Rebinned::new(Box::new(coarse), 3), &["--rebin-time 3"]);
}

/// Each value is its own offset. Large items make small arrays overflow the cache.
struct Numbered {
    shape: Vec<usize>,
    chunk: Option<Vec<usize>>,
    item_bytes: usize,
    chunks_decoded: Arc<AtomicUsize>,
}

impl Store for Numbered {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        self.item_bytes
    }

    fn chunk(&self) -> Option<Vec<usize>> {
        self.chunk.clone()
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        let touched = self
            .chunk
            .iter()
            .flatten()
            .zip(region)
            .map(|(grain, range)| range.end.div_ceil(*grain) - range.start / grain);
        self.chunks_decoded.fetch_add(touched.product(), Ordering::Relaxed);
        Ok(Counts::U32(
            offsets(region, &strides(&self.shape)).into_iter().map(|at| at as u32).collect(),
        ))
    }
}

#[test]
fn a_pass_decodes_each_chunk_once() {
    let chunks_decoded = Arc::new(AtomicUsize::new(0));
    let store = Numbered {
        shape: vec![16, 64, 32],
        chunk: Some(vec![4, 8, 8]),
        item_bytes: 1 << 14,
        chunks_decoded: chunks_decoded.clone(),
    };
    let arrangement = Arrangement::in_stored_order(&['H', 'Y', 'X']);
    let mut source =
        ArraySource::new(Box::new(store), arrangement, Channel::All, Layout::default()).unwrap();
    for start in (0_usize..2048).step_by(50) {
        source.read(start.saturating_sub(64)..2048.min(start + 50)).unwrap();
    }
    assert_eq!(chunks_decoded.load(Ordering::Relaxed), 4 * 8 * 4);
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_range_of_any_arrangement_is_read_in_order(
        shape in prop::collection::vec(1..6_usize, 4),
        chunk in prop::option::of(prop::collection::vec(1..6_usize, 4)),
        letters in Just(vec!['C', 'Y', 'X', 'H']).prop_shuffle(),
        item_bits in 0..28_u32,
        one_channel: bool,
        ranges in prop::collection::vec(any::<[prop::sample::Index; 2]>(), 3),
    ) {
        let axis = |letter| letters.iter().position(|&other| other == letter).unwrap();
        let mut region: Vec<_> = shape.iter().map(|&length| 0..length).collect();
        let mut channel = Channel::All;
        if one_channel {
            region[axis('C')].start = shape[axis('C')] - 1;
            channel = Channel::Index(region[axis('C')].start);
        }
        let order = (0..4).filter(|&at| at != axis('H')).chain([axis('H')]);
        let (region, steps): (Vec<_>, Vec<_>) = order.map(|at| (region[at].clone(), strides(&shape)[at])).unzip();
        let expected: Vec<u32> = offsets(&region, &steps).into_iter().map(|at| at as u32).collect();

        let store = Numbered { shape, chunk, item_bytes: 1 << item_bits, chunks_decoded: Arc::default() };
        let arrangement = Arrangement::in_stored_order(&letters);
        let mut source = ArraySource::new(Box::new(store), arrangement, channel, Layout::default()).unwrap();
        let (pixels, bins) = (source.layout().pixels(), source.layout().bins);
        for ends in ranges {
            let [a, b] = ends.map(|end| end.index(pixels));
            let (start, end) = (a.min(b), a.max(b) + 1);
            prop_assert_eq!(source.read(start..end).unwrap(), Counts::U32(expected[start * bins..end * bins].to_vec()));
        }
    }
}
