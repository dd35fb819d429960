//! How each map is coloured, on the page and in the figures alike.

use serde::Serialize;

use super::drawing::Colour;
use super::maps::Maps;
use super::text;
use crate::error::Result;
use crate::model::Quantity;
use crate::posterior::Flag;

/// Of a pixel without a value. No colour map but the grey one holds it, and photons always have a value.
pub(super) const MISSING: Colour = [128, 128, 128];
pub(super) const UNFLAGGED: Colour = [232, 232, 232];
/// Okabe and Ito's colours. A pixel with several flags takes the first one's.
pub(super) const FLAGS: [(Flag, Colour); 4] = [
    (Flag::NotFitted, MISSING),
    (Flag::PoorFit, [213, 94, 0]),
    (Flag::Unresolved, [204, 121, 167]),
    (Flag::AtRangeEdge, [0, 114, 178]),
];

/// Ranges are taken from at most this many planes, and about this many pixels of each.
const SAMPLE: (usize, usize) = (12, 50_000);

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Palette {
    Grey,
    Viridis,
    Inferno,
    /// Turbo without its dark ends, for pictures in which darkness means few photons.
    Hues,
    /// From white to blue, for counts of pixels under a figure's lines.
    Density,
}

impl Palette {
    pub(super) const ALL: [Self; 5] =
        [Self::Grey, Self::Viridis, Self::Inferno, Self::Hues, Self::Density];

    pub(super) fn colours(self) -> Vec<Colour> {
        let colour = |level: u8| {
            let share = f64::from(level) / 255.0;
            match self {
                Self::Grey => [level; 3],
                Self::Viridis => colorous::VIRIDIS.eval_continuous(share).into_array(),
                Self::Inferno => colorous::INFERNO.eval_continuous(share).into_array(),
                Self::Hues => colorous::TURBO.eval_continuous(0.1 + 0.77 * share).into_array(),
                Self::Density if level == 0 => [255; 3],
                Self::Density => colorous::BLUES.eval_continuous(0.15 + 0.85 * share).into_array(),
            }
        };
        (0..=255).map(colour).collect()
    }
}

#[derive(Clone, Serialize)]
pub(super) struct Layer {
    pub path: String,
    /// Of the colour bar.
    pub label: String,
    pub palette: Palette,
    /// The same in every plane, so that planes can be compared.
    pub range: [f64; 2],
}

/// The value below which `share` of the weight lies, among sorted `(value, weight)`.
fn quantile(sorted: &[(f64, f64)], share: f64) -> f64 {
    let mut left = share * sorted.iter().map(|pair| pair.1).sum::<f64>();
    let found = sorted.iter().find(|pair| {
        left -= pair.1;
        left <= 0.0
    });
    found.or(sorted.last()).map_or(f64::NAN, |pair| pair.0)
}

/// Widened to round numbers, and never empty.
fn rounded(low: f64, high: f64) -> [f64; 2] {
    if !(high - low).is_finite() || (low == 0.0 && high == 0.0) {
        return [0.0, 1.0];
    }
    let margin = if high - low > 1e-6 * high.abs() { 0.0 } else { 0.05 * high.abs() };
    let (low, high) = (low - margin, high + margin);
    let scale = 10_f64.powf(1.0 - (high - low).log10().floor());
    [(low * scale).floor() / scale, (high * scale).ceil() / scale]
}

pub(super) struct Layers<'a> {
    maps: &'a Maps<'a>,
    planes: Vec<Vec<usize>>,
    photons: Vec<f64>,
}

impl<'a> Layers<'a> {
    pub(super) fn new(maps: &'a Maps<'a>) -> Result<Self> {
        let all = maps.planes();
        let count = all.len().min(SAMPLE.0);
        let spread = (0..count).map(|i| all[i * (all.len() - 1) / (count - 1).max(1)].clone());
        let mut layers = Self { maps, planes: spread.collect(), photons: Vec::new() };
        layers.photons = layers.sample("photons")?;
        Ok(layers)
    }

    fn sample(&self, path: &str) -> Result<Vec<f64>> {
        // An odd step visits every column of the usual, even widths.
        let step = (self.maps.plane_pixels() / SAMPLE.1) | 1;
        let mut values = Vec::new();
        for plane in &self.planes {
            values.extend(self.maps.read(path, plane)?.into_iter().step_by(step));
        }
        Ok(values)
    }

    fn sorted(&self, path: &str, weight: impl Fn(f64) -> f64) -> Result<Vec<(f64, f64)>> {
        let weights = self.photons.iter().map(|&photons| weight(photons));
        let mut pairs: Vec<_> = self.sample(path)?.into_iter().zip(weights).collect();
        pairs.retain(|(value, weight)| value.is_finite() && *weight > 0.0);
        pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        Ok(pairs)
    }

    pub(super) fn photons(&self) -> Result<Layer> {
        let top = quantile(&self.sorted("photons", |photons| photons.min(1.0))?, 0.995);
        let (path, label) = ("photons".into(), "photons".into());
        Ok(Layer { path, label, palette: Palette::Grey, range: rounded(0.0, top) })
    }

    /// Weighted by photons, so that the noise of a dim ground does not set the range.
    pub(super) fn estimate(&self, quantity: Quantity) -> Result<Layer> {
        let path = format!("{}/mean", quantity.name());
        let sorted = self.sorted(&path, |photons| photons)?;
        let range = rounded(quantile(&sorted, 0.01), quantile(&sorted, 0.99));
        Ok(Layer { path, label: text::label(quantity), palette: Palette::Viridis, range })
    }

    pub(super) fn uncertainty(&self, quantity: Quantity) -> Result<Layer> {
        let path = format!("{}/sd", quantity.name());
        let range = rounded(0.0, quantile(&self.sorted(&path, |_| 1.0)?, 0.99));
        let label = format!("sd of {}", text::label(quantity));
        Ok(Layer { path, label, palette: Palette::Inferno, range })
    }

    /// Whichever of the p-value, the Bayes factor and the prior's gain the result holds.
    pub(super) fn diagnostics(&self) -> Result<Vec<Layer>> {
        let gains = if self.maps.has("prior_gain") {
            self.sorted("prior_gain", |_| 1.0)?
        } else {
            Vec::new()
        };
        let layers = [
            ("prior_gain", "gain from the prior", rounded(0.0, quantile(&gains, 0.99))),
            ("p_value", "p-value", [0.0, 1.0]),
            // Beyond ±5 the evidence is decisive, however far beyond.
            ("log_bayes_factor", "ln Bayes factor", [-5.0, 5.0]),
        ];
        Ok(layers
            .into_iter()
            .filter(|(path, ..)| self.maps.has(path))
            .map(|(path, label, range)| Layer {
                path: path.into(),
                label: label.into(),
                palette: Palette::Viridis,
                range,
            })
            .collect())
    }
}
