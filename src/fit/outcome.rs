//! What a finished fit has to say.

use std::fmt;
use std::path::PathBuf;

use super::analyser::Tile;
use crate::model::{Prior, Quantity, Span};
use crate::notes::rounded;
use crate::posterior::{Flag, PixelFit};

/// Counts over the pixels.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub pixels: usize,
    /// In the order of [`Flag::ALL`].
    pub flagged: [usize; 4],
    /// For each quantity, the pixels that the low and the high end of the range cut off.
    cut: [[usize; 2]; Quantity::ALL.len()],
    pub evaluations: u64,
    /// The planes that have too few pixels to learn a prior from.
    pub unlearned: usize,
    /// The fit of an input that is one histogram.
    single: Option<PixelFit>,
}

impl Tally {
    pub(crate) fn of(tile: &Tile) -> Self {
        let count = |flag: Flag| tile.flags.iter().filter(|&&flags| flag.is_in(flags)).count();
        let mut tally = Self {
            pixels: tile.flags.len(),
            flagged: Flag::ALL.map(count),
            single: tile.fits.pixels().next().filter(|_| tile.flags.len() == 1),
            ..Self::default()
        };
        for (position, &member) in tile.members.iter().enumerate() {
            if Flag::AtRangeEdge.is_in(tile.flags[member]) {
                for (&quantity, summary) in
                    tile.fits.quantities.iter().zip(tile.fits.summaries(position))
                {
                    let cut = &mut tally.cut[quantity as usize];
                    *cut = [0, 1].map(|end| cut[end] + (summary.cut >> end & 1) as usize);
                }
            }
            tally.evaluations += u64::from(tile.fits.head(position).evaluations);
        }
        tally
    }

    pub(crate) fn add(&mut self, other: &Self) {
        let add = |counts: &mut [usize], more: &[usize]| {
            counts.iter_mut().zip(more).for_each(|(count, more)| *count += more)
        };
        add(&mut self.flagged, &other.flagged);
        add(self.cut.as_flattened_mut(), other.cut.as_flattened());
        self.pixels += other.pixels;
        self.evaluations += other.evaluations;
        self.single = other.single.filter(|_| self.pixels == 1);
    }
}

/// A finished fit. It prints as the command line's closing summary.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub(crate) output: PathBuf,
    pub(crate) tally: Tally,
    pub(crate) prior: Prior,
    pub(crate) interval: f64,
    pub(crate) regions: usize,
    pub(crate) backend: (String, String),
    pub(crate) uniform_grid: bool,
    pub(crate) seconds: f64,
    pub(crate) warnings: Vec<String>,
}

impl Outcome {
    /// The number of histograms in the input.
    pub fn pixels(&self) -> usize {
        self.tally.pixels
    }

    /// How many of them were fitted.
    pub fn fitted(&self) -> usize {
        self.tally.pixels - self.tally.flagged[0]
    }

    /// How many carry the `unresolved` flag.
    pub fn unresolved(&self) -> usize {
        self.tally.flagged[1]
    }

    /// The warnings, which the result also stores.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn advise_on_ranges(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for quantity in
            self.prior.quantities().into_iter().filter(|quantity| quantity.is_lifetime())
        {
            let Span { low, high } = quantity.support(&self.prior);
            let ends = [("below", low), ("above", high)]
                .into_iter()
                .zip(self.tally.cut[quantity as usize]);
            for ((side, end), count) in ends.filter(|(_, count)| *count > 0) {
                let flag = quantity.name().replace('_', "-");
                write!(
                    f,
                    "\n    {count} cut off at {} ns: widen --{flag} {side} that, if it is plausible",
                    rounded(end, 3)
                )?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (backend, device) = &self.backend;
        write!(f, "{}: fitted {} of {} ", self.output.display(), self.fitted(), self.pixels())?;
        f.write_str(if self.pixels() == 1 { "histogram" } else { "pixels" })?;
        if self.regions > 0 {
            write!(f, " and {} region{}", self.regions, if self.regions == 1 { "" } else { "s" })?;
        }
        write!(f, " in {:.2} s on {backend} ({device})", self.seconds)?;
        if let Some(fit) = &self.tally.single {
            for quantity in self.prior.quantities() {
                let summary = fit.of(quantity);
                let decimals =
                    (1.0 - summary.sd.max(1e-9).log10().floor()).clamp(1.0, 9.0) as usize;
                let [mean, sd, lower, upper] =
                    [summary.mean, summary.sd, summary.lower, summary.upper]
                        .map(|x| format!("{x:.decimals$}"));
                let unit = if quantity.unit() == "ns" { " ns" } else { "" };
                let percent = (100.0 * self.interval) as f32;
                write!(
                    f,
                    "\n  {:<16}{mean} ± {sd}{unit}  ({percent}%: {lower} to {upper})",
                    quantity.name()
                )?;
            }
        }
        for (flag, count) in
            Flag::ALL.into_iter().zip(self.tally.flagged).filter(|(_, count)| *count > 0)
        {
            let meaning = match flag {
                Flag::NotFitted => "empty, masked, or under --min-photons",
                Flag::Unresolved if self.uniform_grid => {
                    "--grid is too coarse for them; add nodes, or leave it out"
                }
                Flag::Unresolved => "their summaries may miss the stated accuracy",
                Flag::AtRangeEdge => "a lifetime's range cuts their posterior off",
                Flag::PoorFit => {
                    "p < 0.001, as 1 in 1000 is by chance; if many, check the IRF, the window and the lifetimes"
                }
            };
            write!(f, "\n  {count} {}: {meaning}", flag.name())?;
            if flag == Flag::AtRangeEdge {
                self.advise_on_ranges(f)?;
            }
        }
        Ok(())
    }
}
