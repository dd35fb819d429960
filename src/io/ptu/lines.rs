//! Turns the markers of a scan into lines, and gives each its frame.

use std::collections::BTreeMap;

use crate::error::{Error, Result};

use super::header::Header;

#[derive(Clone, Copy, Debug)]
pub(super) struct Marker {
    pub time: u64,
    pub bits: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Line {
    pub start: u64,
    pub stop: u64,
    pub frame: usize,
    /// Among the lines of its frame.
    pub position: usize,
    pub backward: bool,
}

/// The marker bit of each event, or 0 if it has none.
pub(super) struct Masks {
    start: u8,
    stop: u8,
    pub frame: u8,
}

impl Masks {
    pub(super) fn of(header: &Header) -> Self {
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

/// Pairs starts with stops. A stop without a start is surplus, and so is a start that another
/// follows too soon for a line; otherwise the line has lost its stop and gets the usual length.
pub(super) fn find(markers: &[Marker], masks: &Masks, stated_duration: Option<u64>) -> Vec<Line> {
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

/// What is known of the frames before the lines are counted.
pub(super) struct Framing<'a> {
    /// Of the frame markers, in order.
    pub times: &'a [u64],
    pub height: usize,
    /// How often the header says that each row is scanned. It counts only without frame markers.
    pub stated_repeats: usize,
    /// `--skip-lines`
    pub skip: usize,
}

impl Framing<'_> {
    /// A frame marker may come a little inside the first or last line, so the middle decides.
    fn markers_before(&self, line: &Line) -> usize {
        self.times.partition_point(|&time| time <= line.start.midpoint(line.stop))
    }

    fn is_marked(&self) -> bool {
        !self.times.is_empty() && self.height > 1
    }

    /// The lines of each frame without the skipped ones, and how many of them make a row.
    fn split<'l>(&self, lines: &'l [Line]) -> (Vec<&'l [Line]>, usize) {
        let after_skip = |lines: &'l [Line]| lines.get(self.skip..).filter(|rest| !rest.is_empty());
        if !self.is_marked() {
            let lines = after_skip(lines).unwrap_or_default();
            let repeats = if lines.len() > self.height { self.stated_repeats } else { 1 };
            return (lines.chunks(self.height * repeats).collect(), repeats);
        }
        let frames = lines.chunk_by(|a, b| self.markers_before(a) == self.markers_before(b));
        let frames: Vec<_> = frames.filter_map(after_skip).collect();
        let usual = usual_length(&frames);
        (frames, if usual.is_multiple_of(self.height) { usual / self.height } else { 1 })
    }

    /// Gives each line its frame and position, and drops those that have none. Returns them with
    /// the number of successive lines that make a row.
    pub(super) fn place(
        &self,
        lines: &[Line],
        notes: &mut Vec<String>,
    ) -> Result<(Vec<Line>, usize)> {
        let (mut frames, repeats) = self.split(lines);
        if frames.is_empty() {
            return Err(Error::Data(format!(
                "--skip-lines {} leaves no line; lower it",
                self.skip
            )));
        }
        let (height, full, usual) = (self.height, self.height * repeats, usual_length(&frames));
        let is_short = |frame: &[Line]| frame.len() < full.min(usual);
        if frames.len() > 1 && is_short(frames[0]) && self.markers_before(&frames[0][0]) == 0 {
            notes.push(format!(
                "The {} lines before the first frame marker are an incomplete frame and are dropped.",
                frames.remove(0).len()
            ));
        }
        // Summing a frame that was cut short would expose the top rows for longer than the rest.
        if frames.len() > 1
            && let Some(last) = frames.pop_if(|last| is_short(last))
        {
            let mut note =
                format!("The last frame has only {} of {full} lines and is dropped", last.len());
            if !self.is_marked() {
                note += &format!(
                    "; if surplus lines came first instead, give --skip-lines {}",
                    self.skip + last.len()
                );
            }
            notes.push(note + ".");
        }
        let surplus: usize = frames.iter().map(|frame| frame.len().saturating_sub(full)).sum();
        if surplus > 0 {
            let longest = frames.iter().map(|frame| frame.len()).max().unwrap_or(full);
            let leading = if usual > full { usual % height } else { longest - full };
            notes.push(format!(
                "{surplus} lines beyond the {height} rows of their frame are dropped; if the surplus \
                 lines come first, give --skip-lines {}.",
                self.skip + leading
            ));
        }
        let short = frames.iter().filter(|frame| frame.len() < full).count();
        if short > 0 {
            notes.push(format!("{short} of {} frames end before their last row.", frames.len()));
        }
        let placed = frames.into_iter().enumerate().flat_map(|(frame, lines)| {
            let place = move |(position, &line)| Line { frame, position, ..line };
            lines.iter().take(full).enumerate().map(place)
        });
        Ok((placed.collect(), repeats))
    }
}

/// The length of the frames that most lines are in.
fn usual_length(frames: &[&[Line]]) -> usize {
    let mut tally = BTreeMap::new();
    for frame in frames {
        *tally.entry(frame.len()).or_insert(0) += frame.len();
    }
    tally.into_iter().max_by_key(|&(_, lines)| lines).map_or(0, |(length, _)| length)
}
