//! What of the maps fits in a page, and how a map is stored there.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::Compression;
use flate2::write::ZlibEncoder;

use super::maps::{Maps, combinations};
use super::text;
use crate::model::Quantity;

/// Enough for all of a 1024×1024 image with fixed lifetimes. A value takes one to two bytes of the page.
const MAX_VALUES: usize = 24 << 20;
const MAX_PLANES: usize = 1000;
/// These are kept, at the cost of planes and pixels.
const MIN_QUANTITIES: usize = 2;
pub(super) const SUMMARIES: [&str; 4] = ["mean", "sd", "lower", "upper"];

pub(super) struct Budget {
    pub quantities: Vec<Quantity>,
    /// The indices kept along each axis of the stack.
    pub indices: Vec<Vec<usize>>,
    /// Every `step`th row and column is kept. They are not averaged, so each value is a real pixel's.
    pub step: usize,
}

impl Budget {
    pub(super) fn new(maps: &Maps) -> Self {
        let (mut quantities, mut step) = (maps.quantities.clone(), 1);
        let mut strides = vec![1; maps.stack.len()];
        loop {
            let kept = maps.stack.iter().zip(&strides).map(|(axis, &by)| axis.length.div_ceil(by));
            let planes: usize = kept.clone().product();
            let pixels = maps.x.length.div_ceil(step) * maps.y.length.div_ceil(step);
            let values = (planes * pixels).saturating_mul(4 + SUMMARIES.len() * quantities.len());
            if planes <= MAX_PLANES && values <= MAX_VALUES {
                break;
            }
            match kept.enumerate().max_by_key(|&(_, length)| length) {
                _ if planes <= MAX_PLANES && quantities.len() > MIN_QUANTITIES => {
                    quantities.pop();
                }
                Some((longest, 2..)) => strides[longest] += 1,
                _ => step += 1,
            }
        }
        let indices = maps.stack.iter().zip(strides);
        let indices = indices.map(|(axis, by)| (0..axis.length).step_by(by).collect()).collect();
        Self { quantities, indices, step }
    }

    pub(super) fn planes(&self) -> Vec<Vec<usize>> {
        combinations(&self.indices)
    }

    /// A sentence on what the page lacks, if anything.
    pub(super) fn omissions(&self, maps: &Maps) -> Option<String> {
        let mut parts = Vec::new();
        let dropped: Vec<_> =
            maps.quantities[self.quantities.len()..].iter().map(|q| q.name()).collect();
        if !dropped.is_empty() {
            parts.push(format!("leaves out the maps of {}", dropped.join(", ")));
        }
        for (axis, kept) in maps.stack.iter().zip(&self.indices).filter(|(a, k)| k.len() < a.length)
        {
            parts.push(format!(
                "holds {} of the {} planes along {}",
                kept.len(),
                axis.length,
                axis.name
            ));
        }
        if self.step > 1 {
            parts.push(format!("holds one row and one column in {}", self.step));
        }
        (!parts.is_empty()).then(|| {
            let parts = parts.join(", and ");
            format!("To stay small, this page {parts}. The result and `flimgrid report --tiff` hold everything.")
        })
    }
}

/// Every `step`th row and column.
pub(super) fn thin(values: Vec<f64>, width: usize, step: usize) -> Vec<f64> {
    if step == 1 {
        return values;
    }
    let rows = values.chunks(width).step_by(step);
    rows.flat_map(|row| row.iter().step_by(step)).copied().collect()
}

/// The decimals that show two digits of nearly every one of these standard deviations.
pub(super) fn decimals(sds: &[f64]) -> usize {
    let mut sds: Vec<f64> = sds.iter().copied().filter(|&sd| sd > 0.0).collect();
    if sds.is_empty() {
        return 3;
    }
    let rank = sds.len() / 100;
    text::decimals(*sds.select_nth_unstable_by(rank, f64::total_cmp).1).max(2)
}

/// An element that holds one plane of a map, rounded to the decimals that the page shows.
///
/// A value is `(offset + code) / 10^decimals`, and code 0 is NaN. All the lowest bytes of the codes come
/// first, then the next, which compresses far better than whole codes do. `unpack` in `data.js` reads it.
pub(super) fn pack(id: &str, values: &[f64], decimals: usize) -> std::io::Result<String> {
    // JavaScript's whole numbers are exact up to 2⁵³.
    const LIMIT: f64 = (1_u64 << 51) as f64;
    let scale = 10_f64.powi(decimals as i32);
    let whole = |value: f64| (value * scale).round_ties_even().clamp(-LIMIT, LIMIT);
    let offset = values.iter().map(|&value| whole(value)).fold(LIMIT, f64::min) - 1.0;
    let codes: Vec<u64> = values.iter().map(|&value| (whole(value) - offset) as u64).collect();
    let width = codes.iter().max().and_then(|top| top.checked_ilog2()).unwrap_or(0) / 8 + 1;
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::new(3));
    for byte in 0..width {
        encoder
            .write_all(&codes.iter().map(|code| (code >> (8 * byte)) as u8).collect::<Vec<_>>())?;
    }
    Ok(format!(
        "<script type=\"text/plain\" id=\"{id}\" data-offset=\"{offset}\" data-decimals=\"{decimals}\">{}</script>\n",
        BASE64_STANDARD.encode(encoder.finish()?)
    ))
}
