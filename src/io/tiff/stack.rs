//! What the first page's description says about the order of the pages.

use roxmltree::{Document, Node};

use crate::error::{Error, Result};
use crate::io::input::corrupt;
use crate::io::limits::volume;
use crate::io::units::{even_step, positive, unit_in_ns};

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
    pub notes: Vec<String>,
}

impl Stack {
    pub(super) fn parse(
        description: &str,
        pages: usize,
        page_shape: &[usize],
        samples: usize,
    ) -> Result<Self> {
        if description.starts_with("ImageJ=") {
            Ok(imagej(description, pages))
        } else if description.contains("<OME") || description.contains(":OME") {
            ome(description, pages, samples)
        } else {
            Ok(shaped(description, page_shape).unwrap_or(Self {
                format: "TIFF",
                axes: vec![(None, pages)],
                ..Self::default()
            }))
        }
    }

    pub(super) fn pages(&self) -> u64 {
        volume(&self.axes.iter().map(|&(_, length)| length).collect::<Vec<_>>())
    }
}

fn imagej(description: &str, pages: usize) -> Stack {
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
        ..Stack::default()
    };
    let images = count("images").unwrap_or(pages);
    if stack.pages() != images as u64 {
        stack.axes = vec![(None, images)];
    }
    stack
}

/// A frame interval is a bin width only if it is too short for a camera or a scanner.
fn frame_timing(step_ns: Option<f64>) -> Option<(char, Option<f64>, f64)> {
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

fn named<'a, 'x>(node: Node<'a, 'x>, name: &'static str) -> impl Iterator<Item = Node<'a, 'x>> {
    node.descendants().filter(move |child| child.tag_name().name() == name)
}

fn attribute<T: std::str::FromStr>(node: Node, name: &str) -> Option<T> {
    node.attribute(name)?.trim().parse().ok()
}

fn ome(description: &str, pages: usize, samples: usize) -> Result<Stack> {
    let document = Document::parse(description)
        .map_err(|error| corrupt(format!("its OME-XML is malformed ({error})")))?;
    let root = document.root_element();
    let pixels = named(root, "Pixels").next().ok_or_else(several_files)?;
    let order = pixels.attribute("DimensionOrder").unwrap_or("XYCZT");
    if !["XYZCT", "XYZTC", "XYCTZ", "XYCZT", "XYTCZ", "XYTZC"].contains(&order) {
        return Err(corrupt(format!("its OME dimension order is {order:?}")));
    }
    let size = |letter: char| {
        let size = attribute::<usize>(pixels, &format!("Size{letter}")).unwrap_or(1);
        if letter == 'C' { size.div_ceil(samples) } else { size }
    };
    let unit = unit_in_ns(pixels.attribute("TimeIncrementUnit").unwrap_or("s"));
    let step = attribute::<f64>(pixels, "TimeIncrement")
        .zip(unit)
        .and_then(|(step, unit)| positive(step * unit));
    let mut stack = Stack {
        format: "OME-TIFF",
        axes: order[2..].chars().rev().map(|letter| (Some(letter), size(letter))).collect(),
        timing: frame_timing(step),
        ..Stack::default()
    };
    if named(pixels, "UUID").any(|uuid| {
        uuid.text().zip(root.attribute("UUID")).is_some_and(|(file, own)| file.trim() != own)
    }) {
        return Err(several_files());
    }
    if stack.pages() > pages as u64 {
        return Err(Error::Data(format!(
            "the OME-XML announces {} planes and the file has {pages}; it is truncated, or one of several files",
            stack.pages()
        )));
    }
    let images = named(root, "Pixels").count();
    if images > 1 {
        stack.notes.push(format!("Only the first of the file's {images} images is read."));
    }
    stack.order = page_order(pixels, &stack)?;
    split_modulo(root, pixels, &mut stack)?;
    Ok(stack)
}

fn several_files() -> Error {
    Error::Data("this OME-TIFF is one of several files; export the image as a single file".into())
}

fn page_order(pixels: Node, stack: &Stack) -> Result<Option<Vec<usize>>> {
    let mut order = vec![None; stack.pages() as usize];
    let mut assigned = 0;
    for run in named(pixels, "TiffData") {
        let first = stack.axes.iter().fold(0_usize, |plane, &(letter, length)| {
            let index =
                letter.and_then(|letter| attribute(run, &format!("First{letter}"))).unwrap_or(0);
            plane.saturating_mul(length).saturating_add(index)
        });
        let page: Option<usize> = attribute(run, "IFD");
        let count =
            attribute(run, "PlaneCount").unwrap_or(if page.is_some() { 1 } else { order.len() });
        for (step, slot) in order.iter_mut().skip(first).take(count).enumerate() {
            if slot.replace(page.unwrap_or(0).saturating_add(step)).is_some() {
                return Err(corrupt("its OME-XML places a plane twice"));
            }
            assigned += 1;
        }
    }
    if assigned == 0 {
        return Ok(None);
    }
    order
        .into_iter()
        .collect::<Option<_>>()
        .map(Some)
        .ok_or_else(|| corrupt("its OME-XML leaves some planes without a page"))
}

/// A modulo annotation folds the histogram into Z, C or T, as the faster part of that axis.
fn split_modulo(root: Node, pixels: Node, stack: &mut Stack) -> Result<()> {
    let references: Vec<_> = pixels
        .parent()
        .into_iter()
        .flat_map(|image| named(image, "AnnotationRef"))
        .filter_map(|node| node.attribute("ID"))
        .collect();
    let applies = |node: &Node| {
        references.is_empty()
            || node
                .ancestors()
                .any(|above| above.attribute("ID").is_some_and(|id| references.contains(&id)))
    };
    let is_lifetime = |node: &Node| {
        node.attribute("Type").is_some_and(|kind| kind.eq_ignore_ascii_case("lifetime"))
    };
    let found =
        [('T', "ModuloAlongT"), ('Z', "ModuloAlongZ"), ('C', "ModuloAlongC")].into_iter().find_map(
            |(letter, name)| Some((letter, named(root, name).filter(applies).find(is_lifetime)?)),
        );
    let Some((letter, modulo)) = found else {
        return Ok(());
    };
    let labels: Vec<f64> = named(modulo, "Label")
        .map(|label| label.text().and_then(|text| text.trim().parse().ok()).unwrap_or(f64::NAN))
        .collect();
    let (bins, start, step) = match (
        labels.first(),
        attribute::<f64>(modulo, "Start"),
        attribute::<f64>(modulo, "End"),
    ) {
        (Some(&start), ..) => (labels.len(), start, even_step(&labels)),
        (None, Some(start), Some(end)) => {
            let step = attribute(modulo, "Step").unwrap_or(1.0);
            ((((end - start) / step).round() + 1.0) as usize, start, Some(step))
        }
        _ => (0, 0.0, None),
    };
    let at = stack.axes.iter().position(|axis| axis.0 == Some(letter)).unwrap_or_default();
    if bins == 0 || !stack.axes[at].1.is_multiple_of(bins) {
        return Err(corrupt(format!(
            "its {bins} lifetime bins do not divide its {} planes along {letter}",
            stack.axes[at].1
        )));
    }
    if step.is_none() && bins > 1 && labels.iter().all(|label| label.is_finite()) {
        return Err(Error::Data(
            "the time gates are not evenly spaced, and the model needs bins of one width".into(),
        ));
    }
    stack.axes[at].1 /= bins;
    stack.axes.insert(at + 1, (Some('H'), bins));
    let unit = modulo.attribute("Unit").and_then(unit_in_ns);
    stack.timing = step
        .zip(unit)
        .and_then(|(step, unit)| Some(('H', Some(start * unit), positive(step * unit)?)));
    Ok(())
}
