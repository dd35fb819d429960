//! What a description says about the order of the pages that follow it.

use crate::io::limits::volume;
use crate::io::units::{PixelSize, positive, unit_in_ns, unit_in_um};

/// A resolution in centimetres is a microscope's if its pixels are smaller than those of 1200 dpi.
const LARGEST_PLAIN_PIXEL_UM: f64 = 20.0;

/// The resolution tags of a page.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Resolution {
    /// Along X and Y.
    pub pixels_per_unit: [Option<f64>; 2],
    pub is_in_cm: bool,
}

impl Resolution {
    fn pixel_size(self, unit_um: f64) -> Option<PixelSize> {
        let [x, y] = self.pixels_per_unit.map(|pixels| Some(unit_um / pixels?));
        PixelSize::new(x, y)
    }

    pub(super) fn plain_pixel_size(self) -> Option<PixelSize> {
        self.pixel_size(1e4).filter(|size| self.is_in_cm && size.x_um < LARGEST_PLAIN_PIXEL_UM)
    }
}

#[derive(Debug, Default)]
pub(super) struct Stack {
    pub format: &'static str,
    /// The axes that the pages run through, the slowest first.
    pub axes: Vec<(Option<char>, usize)>,
    /// Letters for the axes within a page, where the description has its own.
    pub page_letters: Option<Vec<Option<char>>>,
    /// The page of each position, unless they simply follow one another.
    pub order: Option<Vec<usize>>,
    /// The axis that has a time step, with its start and step in ns.
    pub timing: Option<(char, Option<f64>, f64)>,
    pub pixel_size: Option<PixelSize>,
}

impl Stack {
    /// Of `pages` pages of one shape. OME-XML has a module of its own.
    pub(super) fn parse(
        description: &str,
        resolution: Resolution,
        pages: usize,
        page_shape: &[usize],
    ) -> Self {
        if description.starts_with("ImageJ=") {
            return imagej(description, resolution, pages);
        }
        let plain = Self { format: "TIFF", axes: vec![(None, pages)], ..Self::default() };
        let stack = shaped(description, page_shape).unwrap_or(plain);
        Self { pixel_size: resolution.plain_pixel_size(), ..stack }
    }

    pub(super) fn pages(&self) -> u64 {
        volume(&self.axes.iter().map(|&(_, length)| length).collect::<Vec<_>>())
    }
}

fn imagej(description: &str, resolution: Resolution, pages: usize) -> Stack {
    let entry = |key: &str| {
        description.lines().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix('='))
    };
    let count = |key| entry(key).and_then(|value| value.parse().ok());
    let axes = [('T', "frames"), ('Z', "slices"), ('C', "channels")]
        .map(|(letter, key)| (Some(letter), count(key).unwrap_or(1)));
    let step = || {
        positive(
            entry("finterval")?.parse::<f64>().ok()? * unit_in_ns(entry("tunit").unwrap_or("s"))?,
        )
    };
    let mut stack = Stack {
        format: "ImageJ TIFF",
        axes: axes.to_vec(),
        timing: frame_timing(step()),
        pixel_size: entry("unit").and_then(unit_in_um).and_then(|unit| resolution.pixel_size(unit)),
        ..Stack::default()
    };
    let images = count("images").unwrap_or(pages);
    if stack.pages() != images as u64 {
        stack.axes = vec![(None, images)];
    }
    stack
}

/// A frame interval is a bin width only if it is too short for a camera or a scanner.
pub(super) fn frame_timing(step_ns: Option<f64>) -> Option<(char, Option<f64>, f64)> {
    step_ns.filter(|&step| step < 100.0).map(|step| ('T', None, step))
}

/// tifffile's own description: the array's shape as JSON, and perhaps its axes.
fn shaped(description: &str, page_shape: &[usize]) -> Option<Stack> {
    let json: serde_json::Value = serde_json::from_str(description).ok()?;
    let shape: Vec<usize> = serde_json::from_value(json.get("shape")?.clone()).ok()?;
    let names: Vec<char> = json
        .get("axes")
        .and_then(|axes| axes.as_str())
        .unwrap_or_default()
        .to_uppercase()
        .chars()
        .collect();
    let letter = |axis: usize| {
        names
            .get(axis)
            .copied()
            .filter(|name| "HTZCYX".contains(*name) && !names[..axis].contains(name))
    };
    let mut axes: Vec<_> = shape
        .iter()
        .enumerate()
        .filter(|&(_, &length)| length != 1)
        .map(|(axis, &length)| (letter(axis), length))
        .collect();
    let mut page_letters = vec![None; page_shape.len()];
    for (letter, &length) in
        page_letters.iter_mut().zip(page_shape).rev().filter(|&(_, &length)| length != 1)
    {
        *letter = axes.pop().filter(|axis| axis.1 == length)?.0;
    }
    Some(Stack { format: "TIFF", axes, page_letters: Some(page_letters), ..Stack::default() })
}
