//! ICS, TIFF series and folders, the vendors' exports, and the formats that are only named.

use super::*;
use crate::io::digest::Digest;
use crate::io::output::PendingFile;
use crate::io::tiff::folder::order;

fn text_of(name: &str) -> String {
    std::fs::read_to_string(fixture(name)).unwrap()
}

fn digest(path: &Path) -> String {
    Digest::open(path).unwrap().finish(&|| Ok(())).unwrap()
}

#[test]
fn ics_is_read_as_a_pair_or_as_one_packed_file() {
    for name in ["ics/pair.ics", "ics/pair.ids", "ics/packed.ics"] {
        assert_has_scales(&assert_is_stack(fixture(name), &Selection::default()));
    }
}

#[test]
fn ics_axes_that_are_only_called_x_y_z_are_told_by_their_counts() {
    let header =
        "\t\nics_version\t2.0\nlayout\torder\tbits\tx\ty\tz\nlayout\tsizes\t8\t16\t5\t3\nend\n";
    let bytes: Vec<u8> =
        header.bytes().chain(stack().into_iter().map(|count| count as u8)).collect();
    assert_eq!(assert_is_stack(file_of(bytes), &Selection::default()).bin_width_ns, None);
    let huge =
        header.replace("\t5\t3\n", "\t5000\t3000\nrepresentation\tcompression\tgzip\n") + "data";
    assert_refused(load(file_of(huge), &Selection::default()), &["claims 240000000 bytes"]);
}

#[test]
fn both_files_of_an_ics_pair_are_needed_hashed_and_protected() {
    let folder = tempfile::tempdir().unwrap();
    let [header, data] = ["cells.ics", "cells.ids"].map(|name| folder.path().join(name));
    std::fs::write(&header, text_of("ics/pair.ics")).unwrap();
    assert_refused(load(&header, &Selection::default()), &["cells.ids", "beside the header"]);
    std::fs::write(&data, [0; 100]).unwrap();
    assert_refused(load(&header, &Selection::default()), &["truncated"]);
    let before = digest(&header);
    std::fs::copy(fixture("ics/pair.ids"), &data).unwrap();
    assert_ne!(digest(&header), before);
    assert_refused(PendingFile::create(&data, true, &[&header]), &["also an input"]);
}

#[test]
fn the_tiff_series_with_decays_is_read_unless_another_is_named() {
    let path = fixture("series/series.ome.tif");
    for selection in [Selection::default(), dataset("1"), dataset("decays")] {
        let layout = assert_is_stack(&path, &selection);
        assert_has_scales(&layout);
        assert_eq!(layout.dataset.as_deref(), Some("1"));
    }
    assert_eq!(load(&path, &dataset("overview")).unwrap().1, [1.0; 36]);
    assert_refused(load(&path, &dataset("2")), &["no series 2", "1 \"decays\" [16, 3, 5]"]);
    assert_is_stack(fixture("series/series.tif"), &Selection::default());
    assert_eq!(case("second_series.ome.tif", &Selection::default()).1, cube());
}

#[test]
fn imagej_gives_a_pixel_size_and_may_call_the_bins_channels() {
    assert_has_scales(&assert_is_stack(fixture("series/calibrated.tif"), &Selection::default()));
    assert_eq!(assert_is_stack(fixture("tiff/imagej.tif"), &Selection::default()).pixel_size, None);
    let (layout, values) = case("bins_as_channels.tif", &Selection::default());
    assert_eq!((layout.axes.as_str(), values), ("TYX", cube().repeat(4)));
}

/// An uncompressed TIFF of 8-bit rows of five pixels.
fn tiff_of(pixels: &[u8]) -> Vec<u8> {
    let length = pixels.len() as u32;
    let tags = [(256, 5), (257, length / 5), (258, 8), (273, 74), (279, length)];
    let entries =
        tags.map(|(tag, value): (u32, u32)| [tag | 4 << 16, 1, value].map(u32::to_le_bytes));
    [b"II*\0\x08\0\0\0\x05\0", entries.as_flattened().as_flattened(), &[0; 4], pixels].concat()
}

#[test]
fn a_folder_of_tiff_files_is_a_stack() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
    let image =
        |bin| tiff_of(&stack().iter().skip(bin).step_by(16).map(|&n| n as u8).collect::<Vec<_>>());
    (0..16).for_each(|bin| write(&format!("cell2_t{bin}.TIF"), &image(bin)));
    write("._cell2_t0.TIF", b"attributes");
    write("notes.txt", b"text");
    assert!(assert_is_stack(&folder, &Selection::default()).warnings.is_empty());
    let before = digest(folder.path());
    write("sum.tif", &image(2));
    assert_noted(&assert_is_stack(&folder, &Selection::default()).warnings, "sum.tif");
    assert_ne!(digest(folder.path()), before);

    let refused = |words: &[&str]| assert_refused(load(&folder, &Selection::default()), words);
    write("cell2_t7.TIF", &image(7)[..80]);
    refused(&["cell2_t7.TIF", "truncated"]);
    write("cell2_t7.TIF", &tiff_of(&[0; 10]));
    refused(&["cell2_t7.TIF", "[2, 5]"]);
    std::fs::remove_file(folder.path().join("cell2_t7.TIF")).unwrap();
    refused(&["cell2_t6.TIF and cell2_t8.TIF", "missing"]);
}

#[test]
fn names_are_ordered_by_their_numbers() {
    let of = |names: &str| order(&names.split(' ').map(String::from).collect::<Vec<_>>());
    assert_eq!(of("t10 t8 t9").unwrap(), [1, 2, 0]);
    assert_eq!(of("v1.10 v1.8 v1.9").unwrap(), [1, 2, 0]);
    assert_eq!(of("0.25ns 0.5ns 0.75ns 0ns 1ns").unwrap(), [3, 0, 1, 2, 4]);
    assert_eq!(of("fr1del250 fr0del0 fr2del500").unwrap(), [1, 0, 2]);
    assert_refused(of("c0_t0 c0_t1 c1_t0 c1_t1"), &["share a number"]);
    assert_refused(of("cell mask sum"), &["not one numbered series"]);
}

#[test]
fn every_flimage_layout_gives_the_same_histograms() {
    let scaled = |times: f64| stack().into_iter().map(move |count| count * times);
    for (name, slices) in
        [("Linear", 1), ("ZLinear", 2), ("ChTime_YX", 1), ("Time_ChYX", 1), ("ChYX_Time", 1)]
    {
        let path = fixture(&format!("flimage/{name}.flim"));
        let (layout, values) = load(&path, &channel(Channel::Main)).unwrap();
        let pages = [1.0, 2.0].map(|times| scaled(times).collect::<Vec<_>>().repeat(slices));
        assert_eq!(values, pages.concat(), "{name}");
        assert_eq!(layout.axes, if slices == 1 { "TYX" } else { "TZYX" });
        assert_eq!(
            (layout.bin_width_ns, layout.period_ns, layout.channels),
            (Some(0.5), Some(8.0), 2)
        );
        let second = open(&path, &Selection::default()).unwrap().read(14..17).unwrap();
        let halved = scaled(0.5).take(32).map(f64::floor);
        assert_eq!(to_f64(&second), scaled(1.0).skip(14 * 16).chain(halved).collect::<Vec<_>>());
    }
}

#[test]
fn a_symphotime_export_is_told_by_its_length() {
    let bytes = std::fs::read(fixture("vendors/symphotime.bin")).unwrap();
    let layout = assert_is_stack(file_of(&bytes), &Selection::default());
    assert_eq!(
        (layout.bin_width_ns, layout.pixel_size.map(|size| size.y_um)),
        (Some(0.5), Some(0.25))
    );
    let cut = tempfile::Builder::new().suffix(".bin").tempfile().unwrap();
    std::fs::write(&cut, &bytes[..500]).unwrap();
    assert_refused(load(cut, &Selection::default()), &["truncated"]);
}

#[test]
fn flim_labs_json_is_read_however_it_was_saved() {
    let text = text_of("vendors/flimlabs.json");
    let read = |bytes: &[u8]| load(file_of(bytes), &Selection::default());
    let expected: Vec<f64> =
        stack().chunks(16).flat_map(|decay| [decay, &[0.0; 240]].concat()).collect();
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let phasors = text.replace("\"data\"", "\"data\":{\"g_data\":[[0.5]]},\"intensities_data\"");
    for bytes in
        [text.as_bytes(), &utf16, phasors.as_bytes(), text.replace('{', " {\r\n\t").as_bytes()]
    {
        let (layout, values) = read(bytes).unwrap();
        assert_eq!(
            (layout.shape, layout.bin_width_ns, layout.period_ns),
            (vec![3, 5], Some(0.05), Some(12.8))
        );
        assert_eq!(values, expected);
    }
    for (from, to, words) in [
        ("[15,15]", "[256,15]", "256"),
        ("\"image_width\":5", "\"image_width\":4", "15 pixels, not 4 x 3"),
        ("\"image_width\":5", "\"image_width\":5000000000", "limit"),
        ("\"data\"", "\"calibrations\"", "export the imaging data"),
        ("]]]}", "]", "truncated"),
    ] {
        assert_refused(read(text.replace(from, to).as_bytes()), &[words]);
    }
}

#[test]
fn a_format_that_is_not_read_is_named_with_its_remedy() {
    let folder = tempfile::tempdir().unwrap();
    let read = |name: &str, head: &[u8]| {
        let path = folder.path().join(name);
        std::fs::write(&path, [head, &[0, 0, 0, 1].repeat(200)].concat()).unwrap();
        load(path, &Selection::default())
    };
    for (name, head, words) in [
        ("a.SPC", b"".as_slice(), ["Becker & Hickl", "SDT"]),
        ("a", b"HydraHarp\0", [".ht3", "PTU"]),
        ("a", b"PicoHarp 300\0", [".phd", "text"]),
        ("a", b"TimeHarp 200\0", [".thd", "text"]),
        ("a", b"\x70\0\0\0\x10\0\0\0\x2a", [".lif", "PTU"]),
        ("a", b"OMAS_BF\n", [".msr", "OME-TIFF"]),
        ("a.bhz", b"PK\x03\x04", ["SimFCS", ".npy"]),
        ("a.r64", b"", ["SimFCS", "phasors"]),
        ("a.xyz", b"\x07\x09\x05", ["unknown format", "ICS"]),
    ] {
        assert_refused(read(name, head), &words);
    }
    let path = folder.path().join("photons.h5");
    hdf5::File::create(&path).unwrap().create_group("photon_data").unwrap();
    assert_refused(load(path, &Selection::default()), &["Photon-HDF5", "nanotimes"]);
    std::fs::write(folder.path().join("decay.ref"), "5\n90\n40\n20\n").unwrap();
    assert_eq!(load(folder.path().join("decay.ref"), &Selection::default()).unwrap().0.bins, 4);
}
