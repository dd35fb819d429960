//! Bounds on what a header may claim, checked before anything is allocated or decoded.

use crate::error::{Error, Result};

/// Sixteen times the longest record of any TCSPC card.
pub(crate) const MAX_BINS: usize = 1 << 20;
pub(crate) const MAX_PIXELS: usize = 1 << 30;
/// Pixels times bins of a file that stores histograms.
pub(crate) const MAX_VALUES: u64 = 1 << 36;
/// For what is held whole: a mask, a TIFF page, the pixel index of a PTU scan.
pub(crate) const MAX_HELD_VALUES: usize = 1 << 28;
pub(crate) const MAX_TEXT_BYTES: u64 = 32 << 20;
/// Of one compressed array, or of all the blocks of an SDT file together.
pub(crate) const MAX_INFLATED_BYTES: u64 = 16 << 30;
/// Deflate cannot shrink anything by more than this factor.
pub(crate) const MAX_DEFLATE_RATIO: u64 = 1032;

/// The product of `shape`, or `u64::MAX` if it overflows.
pub(crate) fn volume(shape: &[usize]) -> u64 {
    shape.iter().fold(1, |product, &length| product.saturating_mul(length as u64))
}

pub(crate) fn check_array(shape: &[usize]) -> Result<()> {
    match volume(shape) {
        0 => Err(Error::Data(format!("the array is empty: its shape is {shape:?}"))),
        1..=MAX_VALUES => Ok(()),
        _ => Err(Error::Data(format!(
            "the shape {shape:?} exceeds the limit of {MAX_VALUES} values; the file may be corrupt"
        ))),
    }
}

pub(crate) fn check_histograms(shape: &[usize], bins: usize) -> Result<()> {
    if bins > MAX_BINS {
        return Err(Error::Data(format!(
            "{bins} bins exceed the limit of {MAX_BINS}; the file may be corrupt, or --axes wrong"
        )));
    }
    if volume(shape) > MAX_PIXELS as u64 {
        return Err(Error::Data(format!(
            "the image shape {shape:?} exceeds the limit of {MAX_PIXELS} pixels"
        )));
    }
    Ok(())
}

pub(crate) fn check_held(what: &str, shape: &[usize]) -> Result<usize> {
    match usize::try_from(volume(shape)) {
        Ok(0) => Err(Error::Data(format!("{what} is empty: its shape is {shape:?}"))),
        Ok(values @ 1..=MAX_HELD_VALUES) => Ok(values),
        _ => Err(Error::Data(format!(
            "{what} has the shape {shape:?}, beyond the limit of {MAX_HELD_VALUES} values"
        ))),
    }
}
