//! Picks among an instrument's detectors or curves.

use std::collections::BTreeMap;

use crate::error::Result;

use super::array::check_channel;
use super::source::{Channel, Detector, Layout};
use super::totals::first_maximum;

/// The entries that count as channels: those with photons, or the first if none has any.
pub(crate) fn holding_data<T>(mut entries: Vec<T>, has_data: impl Fn(&T) -> bool) -> Vec<T> {
    if entries.iter().any(&has_data) {
        entries.retain(has_data);
    } else {
        entries.truncate(1);
    }
    entries
}

/// The detector of each entry of a file, given the device that recorded it. The entries of one device
/// are its inputs, in order.
pub(crate) fn identify<'a>(devices: impl Iterator<Item = &'a str>) -> Vec<Detector> {
    let (mut inputs, mut entries) = (BTreeMap::new(), Vec::new());
    for device in devices {
        let count = inputs.entry(device).or_insert(0);
        entries.push((device, *count));
        *count += 1;
    }
    let detector = |(place, &(device, input)): (usize, &(&str, usize))| Detector {
        device: device.to_owned(),
        input: (inputs[device] > 1).then_some(input),
        place: (entries.len() > 1).then_some(place),
    };
    entries.iter().enumerate().map(detector).collect()
}

/// As [`holding_data`], and records in `layout` the detectors of the entries that are kept.
pub(crate) fn holding_data_of<T>(
    entries: Vec<(Detector, T)>,
    has_data: impl Fn(&T) -> bool,
    layout: &mut Layout,
) -> Vec<T> {
    let kept;
    (layout.detectors, kept) =
        holding_data(entries, |(_, entry)| has_data(entry)).into_iter().unzip();
    kept
}

/// The channels to read, given the photons of each. The choice is recorded in `layout`.
pub(crate) fn pick(photons: &[f64], channel: Channel, layout: &mut Layout) -> Result<Vec<usize>> {
    layout.channels = photons.len();
    let index = match channel {
        Channel::All => return Ok((0..photons.len()).collect()),
        Channel::Index(index) => check_channel(index, photons.len()).map(|()| index)?,
        Channel::Main => first_maximum(photons.iter().copied()),
    };
    if photons.len() > 1 {
        layout.channel = Some(index);
        if channel == Channel::Main {
            layout.notes.push(format!(
                "Channel {index} is used, the brightest of {}; --channel picks another.",
                photons.len()
            ));
        }
    }
    Ok(vec![index])
}

/// Sets the one bin width of the channels read, or lists them if they differ.
pub(crate) fn set_bin_widths(widths: Vec<Option<f64>>, layout: &mut Layout) {
    if widths.iter().all(|&width| width == widths[0]) {
        layout.bin_width_ns = widths.first().copied().flatten();
    } else {
        layout.notes.push("The channels differ in bin width; pick one with --channel.".to_owned());
        layout.channel_bin_widths_ns = widths;
    }
}
