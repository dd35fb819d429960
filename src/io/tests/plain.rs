//! Counts that are read straight from the file.

use ndarray::{ArrayD, IxDyn};

use super::*;
use crate::counts::Counts;

#[test]
fn only_what_needs_no_conversion_is_plain_and_it_reads_as_the_library_does() {
    let folder = tempfile::tempdir().unwrap();
    let [path, other] = ["main.h5", "other.h5"].map(|name| folder.path().join(name));
    let array = |shape: &[usize]| ArrayD::from_shape_vec(IxDyn(shape), stack()).unwrap();
    let counts = array(&[3, 5, 16]).mapv(|count| count as u16);
    hdf5::File::create(&other)
        .unwrap()
        .new_dataset_builder()
        .with_data(&counts)
        .create("far")
        .unwrap();
    {
        let file = hdf5::File::with_options()
            .with_fcpl(|list| list.userblock(1024))
            .create(&path)
            .unwrap();
        let data = || file.new_dataset_builder();
        data().with_data(&counts.mapv(|count| count as u8)).create("u8").unwrap();
        data().with_data(&counts).create("u16").unwrap();
        data().with_data(&counts.mapv(u32::from)).create("u32").unwrap();
        data().with_data(&counts.mapv(i32::from)).create("signed").unwrap();
        data().with_data(&counts).chunk([1, 5, 16]).create("chunked").unwrap();
        file.new_dataset::<u16>().fill_value(7u16).shape([3, 5, 16]).create("unwritten").unwrap();
        file.link_external("other.h5", "far", "linked").unwrap();
    }
    let cases = [
        ("u8", "YXH", Channel::All, true),
        ("u16", "YXH", Channel::All, true),
        ("u32", "CXH", Channel::All, true),
        ("linked", "YXH", Channel::All, true),
        ("u16", "CXH", Channel::Index(1), false),
        ("u16", "YHX", Channel::All, false),
        ("signed", "YXH", Channel::All, false),
        ("chunked", "YXH", Channel::All, false),
        ("unwritten", "YXH", Channel::All, false),
    ];
    let mut reused = Counts::default();
    for (dataset, axes, channel, is_plain) in cases {
        let selection = Selection {
            dataset: Some(dataset.into()),
            axes: Some(axes.into()),
            channel,
            ..Selection::default()
        };
        let mut source = open(&path, &selection).unwrap();
        assert_eq!(source.plain().is_some(), is_plain && cfg!(unix), "{dataset} {axes}");
        if let Some(plain) = source.plain() {
            for pixels in [3..15, 1..2] {
                plain.read(pixels.start * 16..pixels.end * 16, &mut reused).unwrap();
                assert_eq!(reused, source.read(pixels).unwrap());
            }
        }
    }
}

#[test]
fn an_npy_file_is_plain_if_it_needs_no_decoding() {
    for (name, is_plain) in [("c_order", true), ("fortran", false), ("planes", false)] {
        let mut source = open(&fixture(&format!("npy/{name}.npy")), &Selection::default()).unwrap();
        assert_eq!(source.plain().is_some(), is_plain && cfg!(unix), "{name}");
        if let Some(plain) = source.plain() {
            let mut counts = Counts::default();
            plain.read(2 * 16..15 * 16, &mut counts).unwrap();
            assert_eq!(counts, source.read(2..15).unwrap());
        }
    }
}
