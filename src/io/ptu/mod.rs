//! PicoQuant PTU in T3 mode, and the older .pt3.

mod bidirectional;
mod header;
mod interleaved;
mod lines;
mod photons;
mod pt3;
mod records;
mod scan;

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::channels;
use super::input::{Input, corrupt};
use super::limits;
use super::memory::InMemory;
use super::pulses::Pulses;
use super::source::{Detector, Layout, LineOptions, Selection, Source};
use super::units::positive;
use header::Header;
use interleaved::Tally;
use lines::Marker;
use photons::PhotonList;
pub(crate) use pt3::is_pt3;
use records::{DETECTORS, Event, Records};
use scan::{Place, Scan};

/// What a first pass over the records finds.
struct Survey {
    photons: [u64; DETECTORS],
    /// The photons in each bin, of all detectors.
    decay: Vec<u64>,
    markers: Vec<Marker>,
    /// The pulses of the earliest photon and the latest.
    span: [u64; 2],
}

impl Survey {
    fn of(records: &Records, notes: &mut Vec<String>) -> Result<Self> {
        let mut survey = Self {
            photons: [0; DETECTORS],
            decay: vec![0; records.bin_range()],
            markers: Vec::new(),
            span: [u64::MAX, 0],
        };
        let mut invalid = 0;
        records.for_each(|event| match event {
            Event::Photon { time, detector, bin } => {
                survey.span = [survey.span[0].min(time), survey.span[1].max(time)];
                survey.photons[detector] += 1;
                survey.decay[usize::from(bin)] += 1;
            }
            Event::Marker { time, bits } => survey.markers.push(Marker { time, bits }),
            Event::Invalid => invalid += 1,
        })?;
        if invalid > records.count / 100 {
            return Err(corrupt(format!(
                "{invalid} of its {} records are not {} records",
                records.count, records.instrument
            )));
        }
        if invalid > 0 {
            notes.push(format!("{invalid} records are not valid and are skipped."));
        }
        Ok(survey)
    }

    /// The whole bins of a period, or more if photons lie beyond them.
    fn bins(&self, layout: &mut Layout) -> usize {
        let occupied =
            self.decay.iter().rposition(|&photons| photons > 0).map_or(1, |last| last + 1);
        let Some((period, width)) = layout.period_ns.zip(layout.bin_width_ns) else {
            return occupied;
        };
        let in_period = period / width;
        let late: u64 = self.decay.iter().skip((in_period - 1e-3).ceil() as usize).sum();
        if late > 0 {
            layout.notes.push(format!(
                "{late} photons lie past the laser period; the histogram is extended to hold them."
            ));
        }
        occupied.max(((in_period + 1e-3) as usize).min(self.decay.len()))
    }
}

pub(crate) fn open(input: Input, selection: &Selection) -> Result<Box<dyn Source>> {
    let mut layout = Layout::default();
    let (header, format) = if is_pt3(&input.head(512)?) {
        (pt3::read_header(&input, &mut layout.warnings)?, "PT3")
    } else {
        (Header::read(&input)?, "PTU")
    };
    let records = Records::locate(input, &header, &mut layout)?;
    let survey = Survey::of(&records, &mut layout.notes)?;
    let in_ns =
        |name| positive(header.number(name)? * 1e9).filter(|time| (1e-6..1e10).contains(time));
    layout.format = format!("PicoQuant {format} ({} T3)", records.instrument);
    layout.bin_width_ns = in_ns("MeasDesc_Resolution");
    layout.period_ns = in_ns("MeasDesc_GlobalResolution")
        .or_else(|| positive(1e9 / header.number("TTResult_SyncRate")?));
    layout.bins = survey.bins(&mut layout);

    let scan = scan(&header, &survey, &records, selection.lines, &mut layout)?;
    let kinds = selection.lines.interleaved.unwrap_or(1);
    let tally = scan.as_ref().filter(|_| kinds > 1).map(|scan| Tally::of(scan, &records, kinds));
    let tally = tally.transpose()?;
    // A stream is what one detector saw in one kind of line.
    let photons_of = |stream: usize| match &tally {
        Some(tally) => tally.photons(stream / DETECTORS, stream % DETECTORS),
        None => survey.photons[stream],
    };
    let streams =
        channels::holding_data((0..kinds * DETECTORS).collect(), |&stream| photons_of(stream) > 0);
    if kinds > 1 {
        layout.notes.push(name_channels(&streams));
    }
    let photons: Vec<f64> = streams.iter().map(|&stream| photons_of(stream) as f64).collect();
    let identify = |stream: &usize| Detector {
        device: "PicoQuant".into(),
        input: Some(stream % DETECTORS),
        place: Some(stream % DETECTORS),
    };
    layout.detectors = streams.iter().map(identify).collect();
    let picked = channels::pick(&photons, selection.channel, &mut layout)?;
    let streams: Vec<usize> = picked.iter().map(|&channel| streams[channel]).collect();
    let recorded: Vec<u64> = streams.iter().map(|&stream| photons_of(stream)).collect();
    let (frames, height, width) =
        scan.as_ref().map_or((1, 1, 1), |scan| (scan.frames, scan.height, scan.width));
    if frames > 1 && !selection.keep_frames {
        layout.notes.push(format!("The {frames} frames are summed."));
    }
    let frames = if selection.keep_frames { frames } else { 1 };
    layout.set_axes([('T', frames), ('C', streams.len()), ('Y', height), ('X', width)]);
    check_size(&layout.shape, records.count)?;
    let lines = Vec::from_iter(streams.iter().map(|stream| stream / DETECTORS));
    layout.pulses = match &scan {
        Some(scan) => Some(scan.pulses(frames, &lines, kinds)),
        None => Pulses::each(survey.span[1].saturating_sub(survey.span[0]) as f64 + 1.0),
    };

    let mut channel_of = vec![None; kinds * DETECTORS];
    for (channel, &stream) in streams.iter().enumerate() {
        channel_of[stream] = Some(channel);
    }
    let bins = layout.bins;
    let replay = |visit: &mut dyn FnMut(usize, u16)| {
        let mut hint = 0;
        records.for_each(|event| {
            if let Event::Photon { time, detector, bin } = event
                && usize::from(bin) < bins
                && let Some(place) = scan
                    .as_ref()
                    .map_or(Some(Place::default()), |scan| scan.locate(time, &mut hint))
                && let Some(channel) = channel_of[place.repeat % kinds * DETECTORS + detector]
            {
                let image = place.frame.min(frames - 1) * streams.len() + channel;
                visit(image * height * width + place.pixel, bin);
            }
        })
    };
    let total = recorded.iter().sum();
    if scan.is_some() && kinds == 1 {
        layout.recorded_photons = recorded;
    }
    hold(layout, total, replay)
}

/// The scan with its lines aligned, or `None` for a point measurement.
fn scan(
    header: &Header,
    survey: &Survey,
    records: &Records,
    options: LineOptions,
    layout: &mut Layout,
) -> Result<Option<Scan>> {
    if options.interleaved.is_some_and(|kinds| kinds > interleaved::MAX_KINDS) {
        return Err(Error::Usage(format!(
            "--interleaved-lines is at most {}",
            interleaved::MAX_KINDS
        )));
    }
    let Some(mut scan) = Scan::new(header, &survey.markers, options, layout)? else {
        return options.refuse().map(|()| None);
    };
    check_size(&[scan.height, scan.width], records.count)?;
    bidirectional::align(&mut scan, records, options.offset, layout)?;
    if options.interleaved.is_none() {
        layout.warnings.extend(interleaved::check(&scan, records)?);
    }
    Ok(Some(scan))
}

fn name_channels(streams: &[usize]) -> String {
    let name = |(channel, stream): (usize, &usize)| {
        format!("{channel} (line {}, detector {})", stream / DETECTORS, stream % DETECTORS)
    };
    let names: Vec<String> = streams.iter().enumerate().map(name).collect();
    format!("The interleaved lines make the channels {}.", names.join(", "))
}

/// The pixel index is the one thing here that the header alone would size.
fn check_size(shape: &[usize], records: u64) -> Result<()> {
    let pixels = limits::check_held("the scan", shape)? as u64;
    if pixels > records.saturating_mul(1024).max(1 << 24) {
        return Err(Error::Data(format!(
            "the scan's shape {shape:?} is out of all proportion to its {records} records; the header may be corrupt"
        )));
    }
    Ok(())
}

/// Keeps histograms or photons, whichever take less room.
fn hold(
    mut layout: Layout,
    recorded: u64,
    replay: impl Fn(&mut dyn FnMut(usize, u16)) -> Result<()>,
) -> Result<Box<dyn Source>> {
    let note_lost = |layout: &mut Layout, placed: u64| {
        if placed < recorded {
            let lost = recorded - placed;
            layout.notes.push(format!("{lost} of {recorded} photons arrived outside the scan's pixels and are not counted."));
        }
    };
    let values = layout.pixels() as u64 * layout.bins as u64;
    if 2 * values > recorded {
        let mut list = PhotonList::collect(layout, replay)?;
        let placed = list.photons();
        note_lost(list.layout_mut(), placed);
        return Ok(Box::new(list));
    }
    let (mut counts, mut placed) = (vec![0_u32; values as usize], 0);
    replay(&mut |pixel, bin| {
        let count = &mut counts[pixel * layout.bins + usize::from(bin)];
        *count = count.saturating_add(1);
        placed += 1;
    })?;
    if counts.contains(&u32::MAX) {
        return Err(Error::Data(format!(
            "a bin holds {} photons or more, which is beyond the limit",
            u32::MAX
        )));
    }
    note_lost(&mut layout, placed);
    Ok(Box::new(InMemory::new(Counts::U32(counts), layout)?))
}
