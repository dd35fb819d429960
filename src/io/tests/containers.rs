//! MAT-files and .npz, and curves that come with their times.

use super::*;
use crate::io::{CurveChannel, CurveRole, read_curve, read_labels};

fn irf_of(path: &Path) -> crate::io::source::Curve {
    read_curve(path.to_str().unwrap(), CurveRole::Irf, CurveChannel::Explicit(0)).unwrap().0
}

#[test]
fn a_container_gives_its_decays_irf_times_and_pixel_size() {
    let files: Vec<_> = fixture("containers").read_dir().unwrap().collect();
    assert_eq!(files.len(), 6);
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        let layout = assert_is_stack(&path, &Selection::default());
        assert_has_scales(&layout);
        assert_eq!(layout.period_ns, Some(8.0));
        let own = open(&path, &Selection::default()).unwrap().irf().unwrap().unwrap();
        assert_eq!(own.values, DECAY.map(f64::from), "{}", path.display());
        let named = irf_of(&path);
        assert_eq!((named.values, named.bin_width_ns), (own.values, Some(0.5)));
    }
}

#[test]
fn parts_of_structures_and_cells_are_named_as_in_matlab_or_as_paths() {
    let path = fixture("containers/nested.mat");
    assert_is_stack(&path, &dataset("sample.cube"));
    for name in ["/sample/cells/2", "sample.cells{2}"] {
        assert_eq!(load(&path, &dataset(name)).unwrap().1, DECAY.map(f64::from));
    }
    assert_refused(
        load(&path, &dataset("sample.phases")),
        &["no dataset", "/sample/cube [16, 5, 3]"],
    );
    assert_refused(load(&path, &dataset("sample.period_ns")), &["single number"]);
}

#[test]
fn an_irf_with_a_row_for_each_channel_gives_that_of_the_channel() {
    let path = fixture("channels.npz");
    let irf = |wanted| open(&path, &channel(wanted)).unwrap().irf();
    assert_eq!(irf(Channel::Index(1)).unwrap().unwrap().values, DECAY.map(|n| f64::from(3 * n)));
    assert_refused(irf(Channel::All), &["each of the 2 channels"]);
}

#[test]
fn a_container_serves_as_a_mask() {
    for name in ["containers/packed.mat", "containers/plain.npz"] {
        let labels = read_labels(fixture(name).to_str().unwrap()).unwrap();
        assert_eq!((labels.shape, labels.values), (vec![3, 5], (0..15).map(|at| at % 4).collect()));
    }
}

#[test]
fn times_beside_the_counts_or_in_a_table_with_them_give_the_bin_width() {
    let files: Vec<_> = fixture("curves").read_dir().unwrap().collect();
    assert_eq!(files.len(), 5);
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        let curve = irf_of(&path);
        assert_eq!(curve.values, DECAY.map(f64::from), "{}", path.display());
        assert_close(curve.bin_width_ns, Some(0.5));
    }
}

/// `x = [1 2 3 4]` as MATLAB saves it on a big-endian machine: doubles, stored as single bytes.
fn big_endian_mat(dimensions: [u32; 2]) -> Vec<u8> {
    let [rows, columns] = dimensions;
    let words =
        [14, 48, 6, 8, 6, 0, 5, 8, rows, columns, 0x1_0001, 0x7800_0000, 0x4_0002, 0x0102_0304];
    [[b' '; 124].as_slice(), b"\x01\0MI", words.map(u32::to_be_bytes).as_flattened()].concat()
}

#[test]
fn big_endian_narrowed_and_small_elements_are_read() {
    let read = |dimensions| load(file_of(big_endian_mat(dimensions)), &Selection::default());
    assert_eq!(read([1, 4]).unwrap().1, [1.0, 2.0, 3.0, 4.0]);
    assert_refused(read([1 << 30, 1 << 30]), &["/x", "do not match its size"]);
}

#[test]
fn a_changed_count_is_caught_by_the_checksum() {
    let [mat, npz] = ["packed.mat", "named_axes.npz"]
        .map(|name| std::fs::read(fixture("containers").join(name)).unwrap());
    // The first variable ends with its sum; the archive's first array spans byte 400.
    let end_of_variable = 135 + usize::from(u16::from_le_bytes([mat[132], mat[133]]));
    for (mut bytes, at) in [(mat, end_of_variable), (npz, 400)] {
        bytes[at] ^= 1;
        assert_refused(load(file_of(bytes), &Selection::default()), &["corrupt"]);
    }
}
