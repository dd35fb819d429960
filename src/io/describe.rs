//! What `flimgrid info` says of an input.

use std::fmt;
use std::path::Path;

use serde::{Serialize, Serializer};

use crate::error::Result;

use super::open;
use super::source::{Curve, Layout, Selection};
use super::totals::{ChannelTotals, Totals, first_maximum};

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Description {
    pub format: String,
    pub dataset: Option<String>,
    /// With `H`, which comes last.
    pub axes: String,
    pub shape: Vec<usize>,
    pub bins: usize,
    pub bin_width_ns: Option<f64>,
    pub period_ns: Option<f64>,
    /// Along X and Y.
    pub pixel_size_um: Option<[f64; 2]>,
    pub photons: Photons,
    pub photons_per_channel: Vec<Photons>,
    /// Of the decay summed over all pixels and channels.
    pub peak_bin: usize,
    pub channels: Vec<ChannelDescription>,
    pub has_irf: bool,
    pub has_dnl: bool,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ChannelDescription {
    /// What `--channel` selects it by.
    pub channel: usize,
    pub photons: Photons,
    /// Of a scan: with the photons that fall in no pixel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recorded_photons: Option<u64>,
    pub bin_width_ns: Option<f64>,
    pub peak_bin: usize,
    pub brightest_pixel: Option<Pixel>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Pixel {
    /// The image's axes without `C` and `H`.
    pub axes: String,
    pub index: Vec<usize>,
    pub photons: Photons,
}

/// A sum of counts, written as an integer when it is one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Photons(pub f64);

impl Serialize for Photons {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        match self.0 as i64 {
            whole if whole as f64 == self.0 => serializer.serialize_i64(whole),
            _ => serializer.serialize_f64(self.0),
        }
    }
}

/// Reads the whole file once.
pub(crate) fn describe(path: &Path, selection: &Selection) -> Result<Description> {
    let mut source = open(path, selection)?;
    let layout = source.layout().clone();
    let totals = Totals::of(source.as_mut()).map_err(|error| error.about(path))?;
    let mut notes = layout.notes.clone();
    notes.extend(layout.period_note.map(String::from));
    if totals.negative > 0 {
        notes.push(format!(
            "{} values are negative, so the file cannot be fitted.",
            totals.negative
        ));
    }
    if totals.not_finite > 0 {
        notes.push(format!(
            "{} values are NaN or infinite, so the file cannot be fitted; the sums leave them out.",
            totals.not_finite
        ));
    }
    let mut usable = |curve: Result<Option<Curve>>| match curve {
        Ok(curve) => curve.is_some(),
        Err(error) => {
            notes.push(format!("{error}."));
            false
        }
    };
    let (has_irf, has_dnl) = (usable(source.irf()), usable(source.dnl()));
    let channels: Vec<_> = totals
        .channels
        .iter()
        .enumerate()
        .map(|(at, totals)| describe_channel(&layout, at, totals))
        .collect();
    let pooled = |bin: usize| totals.channels.iter().map(|channel| channel.decay[bin]).sum();
    Ok(Description {
        axes: format!("{}H", layout.axes),
        shape: [layout.shape.as_slice(), &[layout.bins]].concat(),
        bins: layout.bins,
        bin_width_ns: layout.bin_width_ns,
        period_ns: layout.period_ns,
        pixel_size_um: layout.pixel_size.map(|size| [size.x_um, size.y_um]),
        photons: Photons(channels.iter().map(|channel| channel.photons.0).sum()),
        photons_per_channel: channels.iter().map(|channel| channel.photons).collect(),
        peak_bin: first_maximum((0..layout.bins).map(pooled)),
        format: layout.format,
        dataset: layout.dataset,
        channels,
        has_irf,
        has_dnl,
        notes,
        warnings: layout.warnings,
    })
}

fn describe_channel(layout: &Layout, at: usize, totals: &ChannelTotals) -> ChannelDescription {
    let (pixel, photons) = totals.brightest;
    let (axes, index): (String, Vec<usize>) =
        layout.axes.chars().zip(layout.position(pixel)).filter(|&(axis, _)| axis != 'C').unzip();
    ChannelDescription {
        channel: layout.channel.unwrap_or(at),
        photons: Photons(totals.photons()),
        recorded_photons: layout.recorded_photons.get(at).copied(),
        bin_width_ns: layout.channel_bin_widths_ns.get(at).copied().unwrap_or(layout.bin_width_ns),
        peak_bin: first_maximum(totals.decay.iter().copied()),
        brightest_pixel: (!index.is_empty()).then_some(Pixel {
            axes,
            index,
            photons: Photons(photons),
        }),
    }
}

/// Seven significant digits, which is all that the instruments store.
fn rounded(value: f64) -> f64 {
    format!("{value:.6e}").parse().unwrap_or(value)
}

impl fmt::Display for Photons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", if self.0.fract() == 0.0 { self.0 } else { rounded(self.0) })
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = vec![("format".to_owned(), self.format.clone())];
        let mut row = |name: &str, value: String| rows.push((name.to_owned(), value));
        if let Some(dataset) = &self.dataset {
            row("dataset", dataset.clone());
        }
        let lengths: Vec<String> = self.shape.iter().map(usize::to_string).collect();
        row("shape", format!("{} ({})", lengths.join(" x "), self.axes));
        let widths_differ =
            self.channels.iter().any(|channel| channel.bin_width_ns != self.bin_width_ns);
        row(
            "bin width",
            match self.bin_width_ns {
                Some(width) => format!(
                    "{} ns ({} ns in all)",
                    rounded(width),
                    rounded(width * self.bins as f64)
                ),
                None if widths_differ => "differs between channels".to_owned(),
                None => "not in the file; give --bin-width".to_owned(),
            },
        );
        row(
            "period",
            match self.period_ns {
                Some(period) => format!("{} ns ({:.4} MHz)", rounded(period), 1e3 / period),
                None => "not in the file; give --period".to_owned(),
            },
        );
        if let Some([x, y]) = self.pixel_size_um {
            row("pixel size", format!("{} x {} µm (X, Y)", rounded(x), rounded(y)));
        }
        row("photons", self.photons.to_string());
        for channel in &self.channels {
            let mut text = format!("{} photons, peak in bin {}", channel.photons, channel.peak_bin);
            if let Some(width) = channel.bin_width_ns.filter(|_| widths_differ) {
                text += &format!(", bins of {} ns", rounded(width));
            }
            if let Some(pixel) = &channel.brightest_pixel {
                let place: Vec<_> = pixel
                    .axes
                    .chars()
                    .zip(&pixel.index)
                    .map(|(axis, at)| format!("{axis}={at}"))
                    .collect();
                text += &format!(", brightest pixel {} at {}", pixel.photons, place.join(" "));
            }
            row(&format!("channel {}", channel.channel), text);
        }
        for (name, present) in [("IRF", self.has_irf), ("DNL", self.has_dnl)] {
            row(name, if present { "in the file" } else { "not in the file" }.to_owned());
        }
        for note in &self.notes {
            row("note", note.clone());
        }
        for warning in &self.warnings {
            row("warning", warning.clone());
        }
        let lines: Vec<String> =
            rows.iter().map(|(name, value)| format!("{name:<11} {value}")).collect();
        f.write_str(&lines.join("\n"))
    }
}
