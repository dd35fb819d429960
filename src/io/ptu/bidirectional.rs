//! Aligns the two directions of a bidirectional scan.
//!
//! The mirror lags behind its markers, which moves forward and backward lines opposite ways. The
//! offset is the shift at which the backward lines best match the forward ones around them, by
//! least squares on the square roots of the counts, whose noise is about the same at any brightness.

use crate::error::{Error, Result};
use crate::io::source::Layout;

use super::records::{Event, Records};
use super::scan::{Reversal, Scan};

/// The offsets that are tried, in pixels, if a quarter of the width is more.
const MAX_OFFSET: usize = 64;
/// The pixels that are compared: a band across the middle of a larger image bounds the work.
const MAX_PIXELS: usize = 1 << 19;
/// In standard errors. With up to 128 offsets tried, chance reaches it in under one scan in 10⁴.
const LEAST_EVIDENCE: f64 = 5.0;
/// The variance of the square root of a Poisson count.
const SHOT_VARIANCE: f64 = 0.25;

/// The photons of some lines in equal steps of time, summed over the even and over the odd frames.
struct Traces {
    /// The position in the frame of the first line.
    first: usize,
    by_parity: [Vec<Vec<f64>>; 2],
}

impl Traces {
    fn of(scan: &Scan, records: &Records) -> Result<Self> {
        let all = scan.height * scan.repeats;
        let lines = all.min(MAX_PIXELS / scan.width);
        let (first, empty) = ((all - lines) / 2, vec![vec![0.0; scan.width]; lines]);
        let (mut by_parity, mut hint) = ([empty.clone(), empty], 0);
        records.for_each(|event| {
            if let Event::Photon { time, .. } = event
                && let Some(line) = scan.line_at(time, &mut hint)
                && let Some(trace) =
                    by_parity[line.frame % 2].get_mut(line.position.wrapping_sub(first))
            {
                let share = (time - line.start) as f64 / (line.stop - line.start) as f64;
                trace[((share * scan.width as f64) as usize).min(scan.width - 1)] += 1.0;
            }
        })?;
        Ok(Self { first, by_parity })
    }

    /// Each backward line, mirrored, beside what the forward lines show at its place.
    fn comparison(&self, scan: &Scan, reversal: Reversal) -> Comparison {
        let [even, odd] = &self.by_parity;
        let mut pairs = Vec::new();
        for at in 0..even.len() {
            let (mut backward, forward) = match reversal {
                Reversal::OddFrames => (odd[at].clone(), even[at].clone()),
                // With one neighbour only, a slanted edge would pass for an offset.
                Reversal::OddLines if at == 0 || at + 1 == even.len() => continue,
                Reversal::OddLines if !scan.runs_backwards(reversal, 0, self.first + at) => {
                    continue;
                }
                Reversal::OddLines => (
                    sum(&[&even[at], &odd[at]]),
                    sum(&[&even[at - 1], &odd[at - 1], &even[at + 1], &odd[at + 1]]),
                ),
            };
            backward.reverse();
            pairs.push([backward, forward]);
        }
        Comparison::new(pairs, scan.width)
    }
}

fn sum(traces: &[&[f64]]) -> Vec<f64> {
    (0..traces[0].len()).map(|column| traces.iter().map(|trace| trace[column]).sum()).collect()
}

/// Pairs of a backward and a forward line, as square roots of counts of equal brightness.
struct Comparison {
    pairs: Vec<[Vec<f64>; 2]>,
    width: usize,
}

/// How much smaller the sum of squares is under one alignment than under another.
#[derive(Clone, Copy, Default)]
struct Gain {
    value: f64,
    variance: f64,
}

impl Gain {
    /// Adds a pixel that is `observed`, and that the two alignments expect to be `better` or `worse`.
    /// The variance rests on the residual, so structure that neither explains counts as noise.
    fn add(&mut self, observed: f64, better: f64, worse: f64) {
        let residual = (observed - better).powi(2);
        self.value += (observed - worse).powi(2) - residual;
        self.variance += 4.0 * residual.max(SHOT_VARIANCE) * (better - worse).powi(2);
    }

    fn is_clear(self) -> bool {
        self.value > LEAST_EVIDENCE * self.variance.sqrt()
    }
}

impl Comparison {
    fn new(mut pairs: Vec<[Vec<f64>; 2]>, width: usize) -> Self {
        let totals = [0, 1].map(|side| pairs.iter().flat_map(|pair| &pair[side]).sum::<f64>());
        let scales = [1.0, totals[0] / totals[1].max(1.0)];
        for (line, scale) in pairs.iter_mut().flat_map(|pair| pair.iter_mut().zip(scales)) {
            // Anscombe's transform.
            line.iter_mut().for_each(|count| *count = (*count * scale + 0.375).sqrt());
        }
        Self { pairs, width }
    }

    /// Of `offset` over `other`, in the columns that have a partner under both.
    fn gain(&self, offset: isize, other: isize) -> Gain {
        let columns = -offset.min(other).min(0)..self.width as isize - offset.max(other).max(0);
        let mut gain = Gain::default();
        for [backward, forward] in &self.pairs {
            for column in columns.clone() {
                let expected = |shift: isize| forward[(column + shift) as usize];
                gain.add(backward[column as usize], expected(offset), expected(other));
            }
        }
        gain
    }

    /// Whether the backward lines match better mirrored, as they are held here, than as recorded.
    fn is_mirrored(&self) -> bool {
        let mut gain = Gain::default();
        for [backward, forward] in &self.pairs {
            for (column, &observed) in backward.iter().enumerate() {
                gain.add(observed, forward[column], forward[self.width - 1 - column]);
            }
        }
        gain.is_clear()
    }

    /// To a quarter of a pixel. `None` unless it is clearly better than none, and than its opposite,
    /// which a thin slanted line would suit as well.
    fn offset(&self) -> Option<f64> {
        let reach = MAX_OFFSET.min(self.width / 4) as isize;
        let gains = (-reach..=reach).map(|offset| (offset, self.gain(offset, 0)));
        let (best, gain) = gains.max_by(|a, b| a.1.value.total_cmp(&b.1.value))?;
        if !(gain.is_clear() && self.gain(best, -best).is_clear()) {
            return None;
        }
        // The vertex of the parabola through the best offset and its neighbours.
        let [left, right] = [best - 1, best + 1].map(|next| self.gain(best, next).value);
        let fraction = if left + right > 0.0 { 0.5 * (left - right) / (left + right) } else { 0.0 };
        Some(best as f64 + (4.0 * fraction.clamp(-0.5, 0.5)).round() / 4.0)
    }
}

/// Mirrors and shifts the backward lines of `scan`, if it has any. `given` is `--bidirectional-offset`.
pub(super) fn align(
    scan: &mut Scan,
    records: &Records,
    given: Option<f64>,
    layout: &mut Layout,
) -> Result<()> {
    if given.is_some_and(|offset| offset != 0.0 && scan.reversal.is_none()) {
        return Err(Error::Data(
            "this scan runs one way only; leave out --bidirectional-offset".into(),
        ));
    }
    if given.is_some_and(|offset| 2.0 * offset.abs() >= scan.width as f64) {
        return Err(Error::Data(format!(
            "--bidirectional-offset must be less than half the width of {} pixels",
            scan.width
        )));
    }
    let Some(mut reversal) = scan.reversal else { return Ok(()) };
    let traces = Traces::of(scan, records)?;
    // Programs disagree on whether the scanning pattern is about frames or about lines.
    if reversal == Reversal::OddFrames && traces.comparison(scan, Reversal::OddLines).is_mirrored()
    {
        reversal = Reversal::OddLines;
    }
    let found = given.or_else(|| traces.comparison(scan, reversal).offset());
    let parts = if reversal == Reversal::OddLines { "lines" } else { "frames" };
    let shift = match (given, found) {
        (Some(offset), _) => format!("moved by {offset} pixels"),
        (None, Some(offset)) => format!(
            "moved by an offset of {offset} pixels, found from the photons; --bidirectional-offset overrides it"
        ),
        (None, None) => "show no clear offset; --bidirectional-offset sets one".to_owned(),
    };
    layout
        .notes
        .push(format!("The scan is bidirectional: alternate {parts} are mirrored, and {shift}."));
    scan.reverse(reversal, found.unwrap_or(0.0));
    Ok(())
}
