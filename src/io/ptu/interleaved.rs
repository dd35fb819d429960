//! The successive lines of a row, which are repeats of one measurement or different excitations.

use crate::error::Result;

use super::records::{DETECTORS, Event, Records};
use super::scan::Scan;

/// Lines differ if they do so by this many standard errors, which chance does not reach,
const LEAST_EVIDENCE: f64 = 5.0;
/// and by this share of the brightness or of the decay's spread, which bleaching does not.
const LEAST_DIFFERENCE: f64 = 0.1;
/// Of a row's lines, so many are compared. No instrument cycles through more lasers.
pub(super) const MAX_KINDS: usize = 16;

/// The number of some photons, and the sums of their bins and of the squares of those.
#[derive(Clone, Copy, Default)]
struct Sums([f64; 3]);

impl Sums {
    fn differs_from(self, other: Self) -> bool {
        let ([a, a_bins, a_squares], [b, b_bins, b_squares]) = (self.0, other.0);
        let all = a + b;
        let in_brightness =
            (a - b).abs() > (LEAST_EVIDENCE * all.sqrt()).max(LEAST_DIFFERENCE * a.max(b));
        let spread = ((a_squares + b_squares) / all - ((a_bins + b_bins) / all).powi(2)).sqrt();
        let least_delay =
            spread * (LEAST_EVIDENCE * (1.0 / a + 1.0 / b).sqrt()).max(LEAST_DIFFERENCE);
        in_brightness || (a_bins / a - b_bins / b).abs() > least_delay
    }
}

/// What each detector saw in each of `kinds` successive lines.
pub(super) struct Tally(Vec<[Sums; DETECTORS]>);

impl Tally {
    /// `kinds` divides the lines of a row.
    pub(super) fn of(scan: &Scan, records: &Records, kinds: usize) -> Result<Self> {
        let (mut tally, mut hint) = (vec![[Sums::default(); DETECTORS]; kinds], 0);
        records.for_each(|event| {
            if let Event::Photon { time, detector, bin } = event
                && let Some(place) = scan.locate(time, &mut hint)
            {
                let (Sums(sums), bin) =
                    (&mut tally[place.repeat % kinds][detector], f64::from(bin));
                *sums = [sums[0] + 1.0, sums[1] + bin, sums[2] + bin * bin];
            }
        })?;
        Ok(Self(tally))
    }

    pub(super) fn photons(&self, kind: usize, detector: usize) -> u64 {
        self.0[kind][detector].0[0] as u64
    }

    /// The length of the shortest cycle in which the lines repeat.
    fn cycle(&self) -> usize {
        let agree =
            |a: usize, b: usize| self.0[a].iter().zip(&self.0[b]).all(|(a, &b)| !a.differs_from(b));
        let kinds = self.0.len();
        let repeats = |&cycle: &usize| {
            kinds.is_multiple_of(cycle) && (cycle..kinds).all(|line| agree(line, line - cycle))
        };
        (1..kinds).find(repeats).unwrap_or(kinds)
    }
}

/// The warning, if the lines that are summed into a row do not show the same thing.
pub(super) fn check(scan: &Scan, records: &Records) -> Result<Option<String>> {
    let Some(kinds) = (2..=MAX_KINDS).rfind(|&kinds| scan.repeats.is_multiple_of(kinds)) else {
        return Ok(None);
    };
    let cycle = Tally::of(scan, records, kinds)?.cycle();
    Ok((cycle > 1).then(|| {
        format!(
            "The successive lines that are summed into each row differ in brightness or decay, as \
             those of interleaved excitations do; --interleaved-lines {cycle} parts them into channels."
        )
    }))
}
