//! The geometry of a scan: which pixel a photon's time belongs to.

use std::f64::consts::FRAC_PI_2;

use crate::error::{Error, Result};
use crate::io::input::corrupt;
use crate::io::pulses::Pulses;
use crate::io::source::{Layout, LineOptions};
use crate::io::units::{PixelSize, positive};

use super::header::Header;
use super::lines::{self, Framing, Line, Marker, Masks};

const MAX_SIDE: u64 = 1 << 16;
/// Leica offers up to 1024 scans of each line.
const MAX_REPEATS: u64 = 1 << 12;

/// Which lines run backwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reversal {
    OddLines,
    OddFrames,
}

#[derive(Default)]
pub(super) struct Place {
    pub frame: usize,
    /// Within the frame.
    pub pixel: usize,
    /// Which of the successive lines of its row.
    pub repeat: usize,
}

pub(super) struct Scan {
    pub frames: usize,
    pub height: usize,
    pub width: usize,
    /// How many successive lines make a row.
    pub repeats: usize,
    /// As the header states it. No line runs backwards until `reverse` is called.
    pub reversal: Option<Reversal>,
    lines: Vec<Line>,
    skipped: usize,
    /// The stated dwell time in laser pulses.
    dwell: Option<f64>,
    /// The phase at which the lines of a sinusoidal scan end.
    end_phase: Option<f64>,
}

impl Scan {
    /// `None` for a point measurement. Sets the pixel size of `layout`.
    pub(super) fn new(
        header: &Header,
        markers: &[Marker],
        options: LineOptions,
        layout: &mut Layout,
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
        let (masks, dwell) = (Masks::of(header), dwell(header, layout.period_ns));
        let lines = lines::find(markers, &masks, dwell.map(|dwell| (dwell * width as f64) as u64));
        if lines.is_empty() {
            layout.notes.push("The header announces a scan, but there are no line markers; all photons form one histogram.".to_owned());
            return Ok(None);
        }
        if ![height, width].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            return Err(corrupt(format!(
                "its image size is {width} x {height}, and a side must be 1 to {MAX_SIDE}"
            )));
        }
        let is_frame = |marker: &&Marker| marker.bits & masks.frame != 0;
        let mut times: Vec<u64> =
            markers.iter().filter(is_frame).map(|marker| marker.time).collect();
        times.sort_unstable();
        let averaging = header.whole("Line_Averaging").or(header.whole("$ReqHdr_LineAveraging"));
        let stated_repeats = averaging.unwrap_or(1).clamp(1, MAX_REPEATS) as usize;
        let framing =
            Framing { times: &times, height: height as usize, stated_repeats, skip: options.skip };
        let (lines, repeats) = framing.place(&lines, &mut layout.notes)?;
        let is_set = |name| header.number(name).is_some_and(|flag| flag != 0.0);
        let mut scan = Self {
            frames: lines.last().map_or(1, |line| line.frame + 1),
            height: height as usize,
            width: width as usize,
            repeats,
            reversal: (header.whole("$ReqHdr_ScanningPattern") == Some(1))
                .then_some(Reversal::OddFrames)
                .or(is_set("ImgHdr_BiDirect").then_some(Reversal::OddLines)),
            lines,
            skipped: options.skip,
            dwell,
            end_phase: end_phase(header),
        };
        let spread = scan.interleave(options.interleaved.unwrap_or(1), &mut layout.notes)?;
        let side = header.number("ImgHdr_PixResol");
        layout.pixel_size = PixelSize::new(side, side.map(|side| side * spread as f64));
        Ok(Some(scan))
    }

    /// Makes each row hold lines of all `kinds`. Returns how many of the header's rows it then spans.
    fn interleave(&mut self, kinds: usize, notes: &mut Vec<String>) -> Result<usize> {
        if self.repeats.is_multiple_of(kinds) {
            if self.repeats > kinds {
                notes.push(format!(
                    "A frame has {} lines for {} rows; each {} {} lines are summed into a row.",
                    self.height * self.repeats,
                    self.height,
                    self.repeats / kinds,
                    if kinds == 1 { "successive" } else { "like" }
                ));
            }
            Ok(1)
        } else if self.repeats == 1 && self.height.is_multiple_of(kinds) {
            // The header has counted the lines of every kind as rows.
            (self.height, self.repeats) = (self.height / kinds, kinds);
            Ok(kinds)
        } else {
            Err(Error::Data(format!(
                "a frame has {} lines for {} rows, which --interleaved-lines {kinds} does not divide; \
                 check it, and --skip-lines",
                self.height * self.repeats,
                self.height
            )))
        }
    }

    /// Whether a line is one of those that run backwards under `reversal`.
    pub(super) fn runs_backwards(&self, reversal: Reversal, frame: usize, position: usize) -> bool {
        match reversal {
            Reversal::OddLines => (self.skipped + position) % 2 == 1,
            Reversal::OddFrames => frame % 2 == 1,
        }
    }

    /// Mirrors the backward lines, and moves them `offset` pixels to the right: their photons come
    /// so much later than their markers say. The offset is below half a line, so the order stays.
    pub(super) fn reverse(&mut self, reversal: Reversal, offset: f64) {
        let mut lines = std::mem::take(&mut self.lines);
        for line in &mut lines {
            line.backward = self.runs_backwards(reversal, line.frame, line.position);
            if line.backward {
                let duration = line.stop - line.start;
                let delay = (offset * duration as f64 / self.width as f64).round() as i64;
                line.start = line.start.saturating_add_signed(delay);
                line.stop = line.start + duration;
            }
        }
        self.lines = lines;
    }

    /// The stated dwell time, if it agrees with the markers. They jitter, so it is then the better ruler.
    fn dwell_of(&self, line: &Line) -> Option<f64> {
        let duration = (line.stop - line.start) as f64;
        self.dwell.filter(|dwell| (duration - dwell * self.width as f64).abs() < *dwell)
    }

    /// The pulses of each pixel, in `frames` frames of which the last holds all later ones. `channels` has the kind of
    /// line that each channel sees, among so many `kinds`.
    pub(super) fn pulses(&self, frames: usize, channels: &[usize], kinds: usize) -> Pulses {
        let (mut rows, width) =
            (vec![0.0; frames * channels.len() * self.height], self.width as f64);
        for line in &self.lines {
            let (row, kind) = (line.position / self.repeats, line.position % self.repeats % kinds);
            let dwell = self.dwell_of(line).unwrap_or((line.stop - line.start) as f64 / width);
            for channel in (0..channels.len()).filter(|&channel| channels[channel] == kind) {
                rows[(line.frame.min(frames - 1) * channels.len() + channel) * self.height
                    + row] += dwell;
            }
        }
        // The time at which a sinusoidal scan reaches a column's left edge, in mean dwell times.
        let reached = |column: usize| match self.end_phase {
            Some(end) => {
                0.5 * width * (end.sin() * (2.0 * column as f64 / width - 1.0)).asin() / end
            }
            None => column as f64,
        };
        Pulses::of_scan(
            rows,
            (0..self.width).map(|column| reached(column + 1) - reached(column)).collect(),
        )
    }

    /// `hint` remembers the line last hit.
    pub(super) fn line_at(&self, time: u64, hint: &mut usize) -> Option<&Line> {
        let holds = |line: &&Line| (line.start..line.stop).contains(&time);
        if self.lines.get(*hint).filter(holds).is_none() {
            *hint = self.lines.partition_point(|line| line.start <= time).checked_sub(1)?;
        }
        self.lines.get(*hint).filter(holds)
    }

    pub(super) fn locate(&self, time: u64, hint: &mut usize) -> Option<Place> {
        let line = self.line_at(time, hint)?;
        let elapsed = if line.backward { line.stop - 1 - time } else { time - line.start } as f64;
        let (duration, width) = ((line.stop - line.start) as f64, self.width as f64);
        let column = match (self.end_phase, self.dwell_of(line)) {
            (Some(end), _) => {
                0.5 * width * (1.0 + (end * (2.0 * elapsed / duration - 1.0)).sin() / end.sin())
            }
            (None, Some(dwell)) => elapsed / dwell,
            _ => elapsed * width / duration,
        } as usize;
        let (row, repeat) = (line.position / self.repeats, line.position % self.repeats);
        (column < self.width).then(|| Place {
            frame: line.frame,
            pixel: row * self.width + column,
            repeat,
        })
    }
}

/// The stated time of a pixel, in laser pulses.
fn dwell(header: &Header, period_ns: Option<f64>) -> Option<f64> {
    let dwell = positive(header.number("ImgHdr_TimePerPixel")? * 1e6 / period_ns?)?;
    // A dwell time that is whole in pulses but for the rounding of the period is made whole.
    Some(if (dwell.round() - dwell).abs() < 1e-5 * dwell { dwell.round() } else { dwell })
}

/// The tag is the percentage used of the sine's amplitude; Leica's, of its half period.
fn end_phase(header: &Header) -> Option<f64> {
    let share = (positive(header.number("ImgHdr_SinCorrection")?)? / 100.0).min(1.0);
    let is_leica = header.creator.contains("LAS X") || header.creator.contains("Leica");
    positive(if is_leica { share * FRAC_PI_2 } else { share.asin() })
}
