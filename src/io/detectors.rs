//! Finds the data's detector in another file, which may number its channels differently.

use super::source::{Detector, Layout};

/// The attribute of `/counts` that keeps the detectors of a converted file.
pub(crate) const ATTRIBUTE: &str = "detectors";

type Fields = (String, Option<usize>, Option<usize>);

/// The detectors that are read, as JSON, unless a plain array of these channels would say as much.
pub(crate) fn to_attribute(layout: &Layout) -> Option<String> {
    let detectors = layout.detectors_read();
    let plain = Layout { channels: detectors.len(), ..Layout::default() };
    (detectors != plain.detectors_read()).then(|| {
        let fields = |Detector { device, input, place }| (device, input, place);
        serde_json::json!(detectors.into_iter().map(fields).collect::<Vec<Fields>>()).to_string()
    })
}

/// The inverse of [`to_attribute`]. Another program's attribute of that name gives none.
pub(crate) fn from_attribute(text: Option<String>) -> Vec<Detector> {
    let fields: Vec<Fields> =
        text.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
    fields.into_iter().map(|(device, input, place)| Detector { device, input, place }).collect()
}

#[derive(Debug, PartialEq)]
pub(super) enum Match {
    Channel(usize),
    /// The data are of several detectors, or nothing says of which.
    Unknown,
    /// The file has other detectors only, as this says.
    Missing(String),
}

fn name(detector: &Detector) -> String {
    match (detector.device.as_str(), detector.input) {
        ("", _) => format!("channel {}", detector.place.unwrap_or(0)),
        (device, Some(input)) => format!("detector {input} of {device}"),
        (device, None) => format!("card {device}"),
    }
}

/// The channel of `file` that has the detector of `data`.
///
/// Files of one kind of instrument name their detectors alike. Otherwise channels go by their numbers
/// if both files have equally many, and else by their places, with the empty ones counted.
pub(super) fn find(data: &Layout, file: &Layout) -> Match {
    let Ok([wanted]) = <[Detector; 1]>::try_from(data.detectors_read()) else {
        return Match::Unknown;
    };
    let offered: Vec<_> = (0..file.channels.max(1)).map(|at| file.detector_of(at)).collect();
    let is_named = |detector: &Detector| !detector.device.is_empty();
    let found = if is_named(&wanted) && offered.iter().all(is_named) {
        let same = |other: &Detector| {
            other.device == wanted.device
                && other.input.zip(wanted.input).is_none_or(|(a, b)| a == b)
        };
        // A card's only curve does not say which of the card's inputs it came from.
        if offered.iter().filter(|other| same(other)).count() > 1 {
            return Match::Unknown;
        }
        offered.iter().position(same)
    } else if data.channel.is_some() && data.channels == file.channels {
        data.channel
    } else if wanted.place.is_some() && offered.len() > 1 {
        offered.iter().position(|other| other.place == wanted.place)
    } else {
        return Match::Unknown;
    };
    found.map(Match::Channel).unwrap_or_else(|| {
        let others: Vec<_> = offered.iter().take(16).map(name).collect();
        Match::Missing(format!(
            "the data's detector has no curve here: they are from {}, and this file holds {}",
            name(&wanted),
            others.join(", ")
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::super::channels::{holding_data_of, identify};
    use super::*;

    /// A file whose entries come from `devices`, and of which those in `lit` hold photons.
    fn file(devices: &[&str], lit: &[usize], channel: Option<usize>) -> Layout {
        let mut layout = Layout { channels: lit.len(), channel, ..Layout::default() };
        let entries = identify(devices.iter().copied()).into_iter().zip(0..).collect();
        holding_data_of(entries, |at| lit.contains(at), &mut layout);
        layout
    }

    #[test]
    fn a_detector_is_found_however_the_files_number_it() {
        let both_cards = file(&["A", "B"], &[0, 1], None);
        assert_eq!(find(&file(&["B"], &[0], None), &both_cards), Match::Channel(1));
        assert_eq!(find(&file(&["B", "A"], &[0, 1], Some(1)), &both_cards), Match::Channel(0));
        assert!(matches!(find(&file(&["C"], &[0], None), &both_cards), Match::Missing(_)));

        let routed = |lit: &[usize], channel| file(&["A"; 4], lit, channel);
        assert_eq!(find(&routed(&[1, 2], Some(1)), &routed(&[2, 3], None)), Match::Channel(0));
        assert!(matches!(find(&routed(&[1], None), &routed(&[2], None)), Match::Missing(_)));
        assert_eq!(find(&routed(&[2], None), &file(&["A"], &[0], None)), Match::Channel(0));

        let columns = |count| Layout { channels: count, ..Layout::default() };
        assert_eq!(find(&routed(&[1, 3], Some(1)), &columns(2)), Match::Channel(1));
        assert_eq!(find(&routed(&[1, 3], Some(1)), &columns(4)), Match::Channel(3));
        assert_eq!(find(&columns(1), &columns(4)), Match::Unknown);
    }
}
