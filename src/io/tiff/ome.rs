//! The images that OME-XML describes, and the pages of each.

use roxmltree::{Document, Node};

use crate::error::{Error, Result};
use crate::io::input::corrupt;
use crate::io::units::{PixelSize, even_step, positive, unit_in_ns, unit_in_um};

use super::directory::MAX_PAGES;
use super::page::Page;
use super::stack::{Stack, frame_timing};

/// More than the fields of a 384-well plate.
const MAX_IMAGES: usize = 1 << 12;

fn named<'a, 'x>(node: Node<'a, 'x>, name: &'static str) -> impl Iterator<Item = Node<'a, 'x>> {
    node.descendants().filter(move |child| child.tag_name().name() == name)
}

fn attribute<T: std::str::FromStr>(node: Node, name: &str) -> Option<T> {
    node.attribute(name)?.trim().parse().ok()
}

pub(super) fn describes(description: &str) -> bool {
    !description.starts_with("ImageJ=")
        && (description.contains("<OME") || description.contains(":OME"))
}

/// The name of each image, and its stack with the `order` filled in, or else its fault.
pub(super) fn images(description: &str, pages: &[Page]) -> Result<Vec<(String, Result<Stack>)>> {
    let document = Document::parse(description)
        .map_err(|error| corrupt(format!("its OME-XML is malformed ({error})")))?;
    let root = document.root_element();
    let modulos: Vec<Node> = root
        .descendants()
        .filter(|node| node.tag_name().name().starts_with("ModuloAlong"))
        .collect();
    let has_references =
        named(root, "Pixels").nth(1).is_some() && named(root, "AnnotationRef").next().is_some();
    let (mut images, mut planes) = (Vec::new(), 0);
    for pixels in named(root, "Pixels") {
        if images.len() == MAX_IMAGES || planes > MAX_PAGES {
            return Err(Error::Data(format!(
                "the OME-XML is beyond the limit of {MAX_IMAGES} images or {MAX_PAGES} planes; export one image"
            )));
        }
        let name = pixels.parent().and_then(|image| image.attribute("Name")).unwrap_or_default();
        let stack = image(pixels, &modulos, has_references, pages, planes);
        planes += stack.as_ref().map_or(0, |stack| stack.pages() as usize);
        images.push((name.to_owned(), stack));
    }
    if images.is_empty() { Err(several_files()) } else { Ok(images) }
}

/// Unless the XML places them, the image's planes are the pages from `next` on.
fn image(
    pixels: Node,
    modulos: &[Node],
    has_references: bool,
    pages: &[Page],
    next: usize,
) -> Result<Stack> {
    let root = pixels.document().root_element();
    let first = named(pixels, "TiffData").find_map(|run| attribute(run, "IFD")).unwrap_or(next);
    let samples = pages.get(first).map_or(1, |page| page.planes * page.interleaved);
    let side = |name: &str| {
        let unit = pixels.attribute(format!("{name}Unit").as_str()).map_or(Some(1.0), unit_in_um);
        Some(attribute::<f64>(pixels, name)? * unit?)
    };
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
        pixel_size: PixelSize::new(side("PhysicalSizeX"), side("PhysicalSizeY")),
        ..Stack::default()
    };
    if named(pixels, "UUID").any(|uuid| {
        uuid.text().zip(root.attribute("UUID")).is_some_and(|(file, own)| file.trim() != own)
    }) {
        return Err(several_files());
    }
    if stack.pages() > pages.len() as u64 {
        return Err(Error::Data(format!(
            "the OME-XML announces {} planes and the file has {}; it is truncated, or one of several files",
            stack.pages(),
            pages.len()
        )));
    }
    let in_turn = || (next..next + stack.pages() as usize).collect();
    stack.order = Some(page_order(pixels, &stack)?.unwrap_or_else(in_turn));
    split_modulo(modulos, has_references, pixels, &mut stack)?;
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
fn split_modulo(
    modulos: &[Node],
    has_references: bool,
    pixels: Node,
    stack: &mut Stack,
) -> Result<()> {
    let references: Vec<_> = pixels
        .parent()
        .into_iter()
        .flat_map(|image| named(image, "AnnotationRef"))
        .filter_map(|node| node.attribute("ID"))
        .collect();
    let applies = |node: &Node| {
        // Where some of several images refer to annotations, the others have none.
        (references.is_empty() && !has_references)
            || node
                .ancestors()
                .any(|above| above.attribute("ID").is_some_and(|id| references.contains(&id)))
    };
    let is_lifetime = |node: &Node| {
        node.attribute("Type").is_some_and(|kind| kind.eq_ignore_ascii_case("lifetime"))
    };
    let found = [('T', "ModuloAlongT"), ('Z', "ModuloAlongZ"), ('C', "ModuloAlongC")]
        .into_iter()
        .find_map(|(letter, name)| {
            Some((
                letter,
                modulos
                    .iter()
                    .copied()
                    .filter(|node| node.tag_name().name() == name)
                    .filter(applies)
                    .find(is_lifetime)?,
            ))
        });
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
