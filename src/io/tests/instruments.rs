//! Files from real instruments, against what independent readers see in them.

use serde_json::Value;

use super::*;
use crate::io::describe::Description;
use crate::io::{describe, read_labels};

fn instrument(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("FLIMGRID_DATA").expect("FLIMGRID_DATA is set"))
        .join("instruments")
        .join(name)
}

fn numbers(value: &Value) -> Vec<f64> {
    value.as_array().unwrap().iter().map(|entry| entry.as_f64().unwrap()).collect()
}

fn intensities(name: &str, wanted: Channel) -> Vec<f64> {
    let (layout, values) = load(instrument(name), &channel(wanted)).unwrap();
    values.chunks(layout.bins).map(|histogram| histogram.iter().sum()).collect()
}

/// The length of each axis that is longer than 1, sorted by letter.
fn lengths(axes: impl Iterator<Item = (char, usize)>) -> Vec<(char, usize)> {
    let mut axes: Vec<_> = axes.filter(|axis| axis.1 > 1).collect();
    axes.sort_unstable();
    axes
}

fn check_shape(name: &str, found: &Description, truth: &Value) {
    let letter = |axis: &Value| match axis.as_str().unwrap() {
        "block" | "curve" => 'C',
        axis => axis.chars().next().unwrap(),
    };
    let stated = truth["axes"]
        .as_array()
        .unwrap()
        .iter()
        .map(letter)
        .zip(numbers(&truth["shape"]).into_iter().map(|length| length as usize));
    let summed = |axis: &(char, usize)| axis.0 == 'T' && name.starts_with("ptu");
    assert_eq!(
        lengths(found.axes.chars().zip(found.shape.clone())),
        lengths(stated.filter(|axis| !summed(axis))),
        "{name}"
    );
}

fn check_channels(name: &str, found: &Description, truth: &Value) {
    let totals = numbers(&truth["total_photons_per_channel"]);
    assert_eq!(found.channels.len(), totals.len(), "{name}");
    for (at, channel) in found.channels.iter().enumerate() {
        let width = match name {
            // The manifest takes this width from a settings file beside the data.
            _ if name.contains("tri2") => None,
            // The manifest has none, but the annotation states a step of 1 ps.
            _ if name.contains("modulo") => Some(0.001),
            _ => truth["bin_width_ns"].get(at).unwrap_or(&truth["bin_width_ns"]).as_f64(),
        };
        assert_close(channel.bin_width_ns, width);
        // The manifest's reader makes no image of this file, and counts every record.
        if name.contains("imspector") {
            assert_eq!(channel.recorded_photons, Some(totals[at] as u64));
            continue;
        }
        assert!((channel.photons.0 - totals[at]).abs() < 1e-6, "{name}: {}", channel.photons);
        assert_eq!(channel.peak_bin as f64, numbers(&truth["peak_bin_per_channel"])[at], "{name}");
    }
    if let Some(brightest) = truth.get("brightest_pixel") {
        let pixel = found.channels[0].brightest_pixel.as_ref().unwrap();
        let stated = ["y", "x", "count"].map(|key| brightest[key].as_f64().unwrap());
        let [y, x] = *pixel.index.last_chunk().unwrap();
        // The manifest sums this file's two equal time points.
        let frames = if name.contains("modulo") { 2.0 } else { 1.0 };
        assert_eq!([y as f64, x as f64, frames * pixel.photons.0], stated, "{name}");
    }
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn every_file_matches_the_manifest() {
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(instrument("manifest.json")).unwrap()).unwrap();
    let mut checked = 0;
    for entry in manifest["files"].as_array().unwrap() {
        let (name, truth) = (entry["file"].as_str().unwrap(), &entry["ground_truth"]);
        if truth["mode"] == "T2" {
            assert_refused(load(instrument(name), &Selection::default()), &["T2"]);
        } else if !name.starts_with("peer") {
            let found = describe(&instrument(name), &Selection::default()).unwrap();
            check_shape(name, &found, truth);
            assert_close(found.period_ns, truth["laser_period_ns"].as_f64());
            check_channels(name, &found, truth);
            checked += 1;
        }
    }
    assert_eq!(checked, 24);
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn a_ptu_image_is_within_one_photon_of_symphotime() {
    let theirs =
        read_labels(instrument("peer/mtfp1_symphotime_counts.tif").to_str().unwrap()).unwrap();
    let ours = intensities("ptu/mtfp1_picoharp.ptu", Channel::All);
    assert_eq!(ours.len(), theirs.values.len());
    assert!(
        ours.iter().zip(&theirs.values).all(|(ours, &theirs)| (ours - theirs as f64).abs() <= 1.0)
    );
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn an_imagej_mask_selects_the_photons_that_its_authors_count() {
    let mask = read_labels(instrument("peer/vf21_roi.tif").to_str().unwrap()).unwrap();
    let pixels = intensities("sdt/vf21_0mv.sdt", Channel::Main).into_iter().zip(mask.values);
    assert_eq!(
        pixels.filter(|&(_, label)| label != 0).map(|(photons, _)| photons).sum::<f64>(),
        339_500.0
    );
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn an_sdt_curve_equals_its_text_export() {
    let read = |name| load(instrument(name), &Selection::default()).unwrap().1;
    assert_eq!(read("sdt/daspi.sdt"), read("text/spcm_daspi.asc"));
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn the_further_files_are_read_or_named() {
    let more: Value =
        serde_json::from_slice(&std::fs::read(instrument("more.json")).unwrap()).unwrap();
    let (mut read, mut named) = (0, 0);
    for entry in more["files"].as_array().unwrap() {
        let (name, truth) = (entry["file"].as_str().unwrap(), &entry["ground_truth"]);
        if entry["want"] == "named, with the remedy" {
            let ending = &name[name.rfind('.').unwrap()..];
            let error = load(instrument(name), &Selection::default()).unwrap_err().to_string();
            let message = error.rsplit_once(name).unwrap().1;
            assert!(
                message.contains(ending) && (message.contains("SDT") || message.contains("PTU")),
                "{message}"
            );
            named += 1;
        } else if !truth.is_null() {
            let mut selection = Selection::default();
            selection.lines.interleaved = name.contains("imspector").then_some(2);
            let found = describe(&instrument(name), &selection).unwrap();
            // The reference sums the bins of the interleaved scan.
            let axes = found.shape.len() - usize::from(name.contains("imspector"));
            let shape: Vec<f64> = found.shape.iter().map(|&length| length as f64).collect();
            assert_eq!(shape[..axes], numbers(&truth["shape"])[..axes], "{name}");
            assert_eq!(found.axes, truth["axes"], "{name}");
            assert_close(found.bin_width_ns, truth["bin_width_ns"].as_f64());
            assert_close(found.period_ns, truth["laser_period_ns"].as_f64());
            for (channel, total) in
                found.channels.iter().zip(numbers(&truth["total_photons_per_channel"]))
            {
                // One photon has the laser pulse of a line's start, but is recorded before its marker.
                // The reference goes by the order of the records, and flimgrid by their times.
                let total = total + f64::from(name.contains("imspector") && channel.channel == 2);
                assert!((channel.photons.0 - total).abs() < 1e-6, "{name}: {}", channel.photons);
            }
            if let Some(at) = truth["brightest_pixel"]["channel"].as_u64() {
                let pixel = found.channels[at as usize].brightest_pixel.as_ref().unwrap();
                let stated =
                    ["y", "x", "count"].map(|key| truth["brightest_pixel"][key].as_f64().unwrap());
                assert_eq!(
                    [pixel.index[0] as f64, pixel.index[1] as f64, pixel.photons.0],
                    stated,
                    "{name}"
                );
            }
            read += 1;
        }
    }
    assert_eq!((read, named), (7, 3));
}

#[test]
#[cfg_attr(not(has_data), ignore = "needs FLIMGRID_DATA")]
fn an_irf_saved_as_a_tiff_table_equals_its_text() {
    let [table, text] = ["tiff_irf/neutro_irf.tiff", "text/neutrophils_irf.asc"]
        .map(|name| load(instrument(name), &Selection::default()).unwrap());
    assert_eq!(table.1, text.1);
    assert_close(table.0.bin_width_ns, text.0.bin_width_ns);
}
