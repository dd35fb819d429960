//! Masks and labels, laid over the pixels of an input.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::io::labels::LabelImage;
use crate::io::source::Layout;

/// A value for every pixel. An image of one plane applies to every plane of a stack.
#[derive(Clone, Debug)]
pub(crate) struct PixelMap {
    values: Arc<[i64]>,
    /// For each axis of the input that the image has, from the last: its stride in the input, and its length.
    axes: Vec<(usize, usize)>,
    /// Whether those are the input's last axes, so that the values simply repeat.
    repeats: bool,
}

impl PixelMap {
    pub(crate) fn new(image: LabelImage, layout: &Layout, flag: &str) -> Result<Self> {
        if image.rounded && flag == "--labels" {
            return Err(Error::Data(
                "labels must be whole numbers; this image can serve as --mask".into(),
            ));
        }
        if image.values.iter().all(|&value| value == 0) {
            return Err(Error::Data(format!(
                "the image of {flag} is zero everywhere, so it selects no pixel"
            )));
        }
        let long = |shape: &[usize]| {
            shape.iter().copied().filter(|&length| length != 1).collect::<Vec<_>>()
        };
        // The image has all of the input's axes, or its spatial ones, or those of one plane.
        for letters in ["TZCYX", "TZYX", "ZYX", "YX"] {
            let chosen: Vec<usize> = layout
                .axes
                .char_indices()
                .filter(|(_, axis)| letters.contains(*axis))
                .map(|(i, _)| i)
                .collect();
            if long(&chosen.iter().map(|&i| layout.shape[i]).collect::<Vec<_>>())
                == long(&image.shape)
            {
                let axis = |&i: &usize| (layout.shape[i + 1..].iter().product(), layout.shape[i]);
                return Ok(Self {
                    values: image.values.into(),
                    axes: chosen.iter().rev().map(axis).collect(),
                    repeats: chosen.first().is_none_or(|i| i + chosen.len() == layout.shape.len()),
                });
            }
        }
        Err(Error::Data(format!(
            "the image of {flag} has the shape {:?}, but the input has {:?} ({}); give it that shape, or that of one plane",
            image.shape,
            layout.shape,
            if layout.axes.is_empty() { "a single histogram" } else { &layout.axes }
        )))
    }

    pub(crate) fn at(&self, pixel: usize) -> i64 {
        if self.repeats {
            return self.values[pixel % self.values.len()];
        }
        let step = |(index, size), &(stride, length): &(usize, usize)| {
            (index + pixel / stride % length * size, size * length)
        };
        self.values[self.axes.iter().fold((0, 1), step).0]
    }

    /// The values other than zero, ascending.
    pub(crate) fn labels(&self) -> Vec<i64> {
        let distinct: std::collections::BTreeSet<i64> =
            self.values.iter().copied().filter(|&value| value != 0).collect();
        distinct.into_iter().collect()
    }
}

#[cfg(feature = "python")]
impl PixelMap {
    /// One value for each pixel. Being part of a larger image, they may all be zero.
    pub(crate) fn of_part(values: Vec<i64>) -> Self {
        Self { axes: vec![(1, values.len())], values: values.into(), repeats: true }
    }

    /// The image, and its shape along the axes of `layout`: 1 where it is repeated.
    pub(crate) fn image(&self, layout: &Layout) -> (&[i64], Vec<usize>) {
        let axes = crate::io::array::strides(&layout.shape).into_iter().zip(layout.shape.clone());
        (
            &self.values,
            axes.map(|axis| if self.axes.contains(&axis) { axis.1 } else { 1 }).collect(),
        )
    }
}

pub(crate) fn is_inside(mask: Option<&PixelMap>, pixel: usize) -> bool {
    mask.is_none_or(|mask| mask.at(pixel) != 0)
}
