//! Truncated and corrupt files end in an error or in a consistent reading, never in a panic.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;

use super::ptu::{GENERIC, PICOHARP, Ptu};
use super::sdt::{Sdt, ZIPPED_IMAGE};
use super::*;

static BINARY_SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let fixtures = [
        "npy/fortran.npy",
        "tiff/deflate_tiles.tif",
        "tiff/lzw.tif",
        "tiff/ome_modulo.tif",
        "tiff/imagej_one_directory.tif",
        "series/series.ome.tif",
        "containers/plain.mat",
        "containers/packed.mat",
        "containers/nested.mat",
        "containers/plain.npz",
        "containers/packed.npz",
        "ics/packed.ics",
        "flimage/ZLinear.flim",
        "vendors/symphotime.bin",
        "vendors/flimlabs.json",
    ];
    let built = [
        Sdt::image(0x69).bytes(),
        Sdt::image(ZIPPED_IMAGE).bytes(),
        Ptu::new(GENERIC, &[]).rows(&[0, 1, 2]).bytes(),
        Ptu::new(PICOHARP, &[]).rows(&[0, 1, 2]).pt3_bytes(),
    ];
    fixtures.map(|name| std::fs::read(fixture(name)).unwrap()).into_iter().chain(built).collect()
});

fn assert_consistent(bytes: &[u8]) {
    let file = file_of(bytes);
    let read = |mut source: Box<dyn Source>| {
        let pixels = source.layout().pixels().min(64);
        Ok((source.read(0..pixels)?.len(), pixels * source.layout().bins))
    };
    match open(file.path(), &Selection::default()).and_then(read) {
        Ok((length, expected)) => assert_eq!(length, expected),
        Err(error) => {
            assert!(error.to_string().starts_with(&file.path().display().to_string()), "{error}")
        }
    }
}

#[test]
fn a_truncated_file_is_refused_or_warned_of_unless_nothing_that_matters_is_lost() {
    let hdf5 = std::fs::read(fixture("hdf5/xarray.nc")).unwrap();
    for sample in BINARY_SAMPLES.iter().chain([&hdf5]) {
        let (_, whole) = load(file_of(sample), &Selection::default()).unwrap();
        for length in (0..sample.len()).rev().step_by(sample.len() / 100) {
            if let Ok((layout, values)) = load(file_of(&sample[..length]), &Selection::default())
                && !layout.warnings.iter().any(|warning| warning.contains("truncated"))
            {
                assert_eq!(values, whole, "cut to {length} of {} bytes", sample.len());
            }
        }
    }
    assert_refused(load(file_of(&hdf5[..hdf5.len() / 2]), &Selection::default()), &["truncated"]);
}

#[test]
fn what_is_no_data_file_is_named_for_what_it_is() {
    let refused = |path: &Path, word| assert_refused(load(path, &Selection::default()), &[word]);
    refused(&fixture("absent"), "no such file");
    refused(&fixture("tiff"), "folder");
    refused(file_of("").path(), "empty");
    refused(file_of("MATLAB 5.0 MAT-file").path(), "truncated");
    refused(&fixture("labels/mask_rgb.png"), "--mask");
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn corrupt_bytes_cause_no_panic(
        sample: Index,
        edits in prop::collection::vec((any::<Index>(), any::<bool>(), prop_oneof![Just(0), Just(255), any::<u8>()]), 1..8),
    ) {
        let mut bytes = sample.get(&BINARY_SAMPLES).clone();
        for (place, in_header, value) in edits {
            let at = place.index(if in_header { bytes.len().min(640) } else { bytes.len() });
            bytes[at] = value;
        }
        assert_consistent(&bytes);
    }

    #[test]
    fn text_near_a_table_causes_no_panic(text in r#"(([0-9]{1,4}|[-.,;e" \t#]|nan|ns|µ|\*BLOCK|\*END){0,5}\n){0,20}"#) {
        assert_consistent(text.as_bytes());
    }
}
