//! Picks among an instrument's detectors or curves.

use crate::error::Result;

use super::array::check_channel;
use super::source::{Channel, Layout};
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
