//! Turns the markers of a scan into lines, and a photon's time into a pixel.

use std::collections::BTreeMap;
use std::f64::consts::FRAC_PI_2;

use crate::error::Result;
use crate::io::input::corrupt;
use crate::io::units::positive;

use super::header::Header;

const MAX_SIDE: u64 = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Marker {
    pub time: u64,
    pub bits: u8,
}

#[derive(Clone, Copy, Debug, Default)]
struct Line {
    start: u64,
    stop: u64,
    frame: usize,
    row: usize,
    backward: bool,
}

/// The marker bit of each event, or 0 if it has none.
struct Masks {
    start: u8,
    stop: u8,
    frame: u8,
}

impl Masks {
    fn of(header: &Header) -> Self {
        let start = header.whole("ImgHdr_LineStart");
        // PicoQuant numbers the marker inputs from 1, Imspector from 0.
        let first = u64::from(start != Some(0));
        let mask = |number: Option<u64>| match number.and_then(|number| number.checked_sub(first)) {
            Some(bit @ 0..4) => 1 << bit,
            _ => 0,
        };
        Self {
            start: mask(start),
            stop: mask(header.whole("ImgHdr_LineStop")),
            frame: mask(header.whole("ImgHdr_Frame")),
        }
    }
}

pub(super) struct Scan {
    pub frames: usize,
    pub height: usize,
    pub width: usize,
    lines: Vec<Line>,
    /// The stated dwell time in laser pulses.
    dwell: Option<f64>,
    /// The phase at which the lines of a sinusoidal scan end.
    end_phase: Option<f64>,
}

impl Scan {
    /// `None` for a point measurement.
    pub(super) fn new(
        header: &Header,
        markers: &[Marker],
        period_ns: Option<f64>,
        notes: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let kind = header
            .whole("ImgHdr_Dimensions")
            .filter(|&kind| kind > 0)
            .or(header.whole("Measurement_SubMode"));
        let (height, width) = match (kind, header.whole("ImgHdr_PixY"), header.whole("ImgHdr_PixX"))
        {
            (Some(0 | 1), ..) | (None | Some(2), _, None) => return Ok(None),
            (Some(2), _, Some(width)) => (1, width),
            (_, height, width) => (height.unwrap_or(0), width.unwrap_or(0)),
        };
        if ![height, width].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(corrupt(format!(
                "its image size is {width} x {height}, and a side must be 1 to {MAX_SIDE}"
            )));
        }
        let masks = Masks::of(header);
        let dwell = header
            .number("ImgHdr_TimePerPixel")
            .zip(period_ns)
            .and_then(|(ms, ns)| positive(ms * 1e6 / ns));
        // A dwell time that is whole in pulses but for the rounding of the period is made whole.
        let dwell = dwell.map(|dwell| {
            if (dwell.round() - dwell).abs() < 1e-5 * dwell { dwell.round() } else { dwell }
        });
        let lines = find_lines(markers, &masks, dwell.map(|dwell| (dwell * width as f64) as u64));
        if lines.is_empty() {
            notes.push("The header announces a scan, but there are no line markers; all photons form one histogram.".to_owned());
            return Ok(None);
        }
        let mut frame_times: Vec<u64> = markers
            .iter()
            .filter(|marker| marker.bits & masks.frame != 0)
            .map(|marker| marker.time)
            .collect();
        frame_times.sort_unstable();
        let bidirectional = header.number("ImgHdr_BiDirect").is_some_and(|flag| flag != 0.0);
        let lines = place_lines(&lines, &frame_times, height as usize, bidirectional, notes);
        Ok(Some(Self {
            frames: lines.last().map_or(1, |line| line.frame + 1),
            height: height as usize,
            width: width as usize,
            lines,
            dwell,
            end_phase: end_phase(header),
        }))
    }

    /// The frame of a photon, and its pixel in that frame. `hint` remembers the line last hit.
    pub(super) fn locate(&self, time: u64, hint: &mut usize) -> Option<(usize, usize)> {
        let holds = |line: &&Line| (line.start..line.stop).contains(&time);
        if self.lines.get(*hint).filter(holds).is_none() {
            *hint = self.lines.partition_point(|line| line.start <= time).checked_sub(1)?;
        }
        let line = self.lines.get(*hint).filter(holds)?;
        let elapsed = if line.backward { line.stop - 1 - time } else { time - line.start } as f64;
        let (duration, width) = ((line.stop - line.start) as f64, self.width as f64);
        let column = match (self.end_phase, self.dwell) {
            (Some(end), _) => {
                0.5 * width * (1.0 + (end * (2.0 * elapsed / duration - 1.0)).sin() / end.sin())
            }
            // Markers jitter, so the dwell time is the better ruler wherever it agrees with them.
            (None, Some(dwell)) if (duration - dwell * width).abs() < dwell => elapsed / dwell,
            _ => elapsed * width / duration,
        } as usize;
        (column < self.width).then_some((line.frame, line.row * self.width + column))
    }
}

/// The tag is the percentage used of the sine's amplitude; Leica's, of its half period.
fn end_phase(header: &Header) -> Option<f64> {
    let share = (positive(header.number("ImgHdr_SinCorrection")?)? / 100.0).min(1.0);
    let is_leica = header.creator.contains("LAS X") || header.creator.contains("Leica");
    positive(if is_leica { share * FRAC_PI_2 } else { share.asin() })
}

/// Pairs starts with stops. A stop without a start is surplus, and so is a start that another
/// follows too soon for a line; otherwise the line has lost its stop and gets the usual length.
fn find_lines(markers: &[Marker], masks: &Masks, stated_duration: Option<u64>) -> Vec<Line> {
    let mut spans: Vec<(u64, Option<u64>)> = Vec::new();
    for marker in markers {
        let open = spans.last_mut().filter(|(start, stop)| stop.is_none() && marker.time > *start);
        let stopped = open
            .filter(|_| marker.bits & masks.stop != 0)
            .map(|span| span.1 = Some(marker.time))
            .is_some();
        if marker.bits & masks.start != 0 && !(stopped && masks.start == masks.stop) {
            spans.push((marker.time, None));
        }
    }
    spans.sort_unstable();
    let measured = median(spans.iter().filter_map(|&(start, stop)| Some(stop? - start)).collect());
    let spacing = median(spans.windows(2).map(|pair| pair[1].0 - pair[0].0).collect());
    let Some(usual) = measured.or(stated_duration).or(spacing) else {
        return Vec::new();
    };
    let line = |(at, &(start, stop)): (usize, &(u64, Option<u64>))| {
        let next = spans.get(at + 1).map_or(u64::MAX, |span| span.0);
        let stop = stop.unwrap_or(start.saturating_add(usual)).min(next);
        (stop - start > usual / 2).then_some(Line { start, stop, ..Line::default() })
    };
    spans.iter().enumerate().filter_map(line).collect()
}

fn median(mut values: Vec<u64>) -> Option<u64> {
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}

/// Gives each line its frame and row, and drops those that have none.
fn place_lines(
    lines: &[Line],
    frame_times: &[u64],
    height: usize,
    bidirectional: bool,
    notes: &mut Vec<String>,
) -> Vec<Line> {
    // A frame marker may come a little inside the first or last line, so the middle decides.
    let markers_before =
        |line: &Line| frame_times.partition_point(|&time| time <= line.start.midpoint(line.stop));
    let mut frames: Vec<&[Line]> = if frame_times.is_empty() || height == 1 {
        lines.chunks(height).collect()
    } else {
        lines.chunk_by(|a, b| markers_before(a) == markers_before(b)).collect()
    };
    let mut tally = BTreeMap::new();
    for frame in &frames {
        *tally.entry(frame.len()).or_insert(0) += frame.len();
    }
    let usual =
        tally.into_iter().max_by_key(|&(_, lines)| lines).map_or(height, |(length, _)| length);
    let repeats = if usual.is_multiple_of(height) { usual / height } else { 1 };
    if repeats > 1 {
        notes.push(format!("A frame has {usual} lines for {height} rows; each {repeats} successive lines are summed into a row."));
    }
    let full = height * repeats;
    if frames.len() > 1 && frames[0].len() < full.min(usual) && markers_before(&lines[0]) == 0 {
        notes.push(format!(
            "The {} lines before the first frame marker are an incomplete frame and are dropped.",
            frames.remove(0).len()
        ));
    }
    // Summing a frame that was cut short would expose the top rows for longer than the rest.
    if frames.len() > 1
        && let Some(last) = frames.pop_if(|last| last.len() < full.min(usual))
    {
        notes.push(format!(
            "The last frame has only {} of {full} lines and is dropped.",
            last.len()
        ));
    }
    let surplus: usize = frames.iter().map(|frame| frame.len().saturating_sub(full)).sum();
    if surplus > 0 {
        notes.push(format!("{surplus} lines beyond the {height} rows of their frame are dropped."));
    }
    let short = frames.iter().filter(|frame| frame.len() < full).count();
    if short > 0 {
        notes.push(format!("{short} of {} frames end before their last row.", frames.len()));
    }
    let mut placed = Vec::new();
    for (frame, lines) in frames.into_iter().enumerate() {
        placed.extend(lines.iter().take(full).enumerate().map(|(at, &line)| Line {
            frame,
            row: at / repeats,
            backward: bidirectional && at % 2 == 1,
            ..line
        }));
    }
    placed
}
