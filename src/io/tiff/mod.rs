//! TIFF stacks: plain, ImageJ, OME, tifffile's and FLIMage's, and folders of single images.

mod directory;
mod flimage;
pub(crate) mod folder;
mod ome;
mod page;
mod series;
mod stack;
mod store;

use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store};
use super::input::Input;
use super::source::{Layout, Selection, Source};
use super::{axes, times};
use series::{Series, Tiff};
use store::TiffStore;

pub(crate) fn open(input: Input, selection: &Selection) -> Result<Box<dyn Source>> {
    let tiff = Tiff::read(&input)?;
    if flimage::describes(tiff.description()) {
        return Ok(Box::new(flimage::open(tiff, selection)?));
    }
    let mut layout = Layout::default();
    let Series { store: pages, stack, number } =
        tiff.series(selection.dataset.as_deref(), series::has_decays, &mut layout.notes)?;
    layout.format = stack.format.to_owned();
    layout.dataset = number.map(|number| number.to_string());
    layout.pixel_size = stack.pixel_size;
    let (stated, is_stack) = (pages.letters.clone(), pages.is_stack());
    let in_pages = pages.has_several_pages();
    let mut store: Box<dyn Store> = Box::new(pages);
    let mut letters = stated.clone();
    let timed =
        stack.timing.and_then(|timing| stated.iter().position(|&own| own == Some(timing.0)));
    if let Some(text) = &selection.axes {
        letters = axes::parse(text, "--axes", store.shape())?.into_iter().map(Some).collect();
    } else if !is_stack {
        if store.shape().len() != 1 && !times::split_table(&mut store, &mut layout)? {
            return Err(Error::Data(format!(
                "this TIFF is a single image of shape {:?}, not a stack with an image for each time bin; \
                 name the folder of such images, or if one of its axes is the histogram, name that H with --axes",
                store.shape()
            )));
        }
        (letters, layout.pixel_size) = (vec![Some('H')], None);
    } else if let Some(axis) = timed {
        letters[axis] = Some('H');
    } else if !letters.contains(&Some('H')) {
        store = find_histogram(store, &mut letters, in_pages, &mut layout)?;
    }
    let arrangement = Arrangement::in_stored_order(&axes::complete(&letters)?);
    if let Some((_, start, step)) = stack.timing.filter(|_| timed == Some(arrangement.histogram)) {
        (layout.start_ns, layout.bin_width_ns) = (start, Some(step));
    }
    Ok(Box::new(ArraySource::new(store, arrangement, selection.channel, layout)?))
}

/// ImageJ and OME have no histogram axis, and people store it as frames, slices or channels.
fn find_histogram(
    store: Box<dyn Store>,
    letters: &mut [Option<char>],
    in_pages: bool,
    layout: &mut Layout,
) -> Result<Box<dyn Store>> {
    let shape = store.shape().to_vec();
    let only = |test: &dyn Fn(usize, char) -> bool| {
        let mut passing =
            (0..shape.len()).filter(|&axis| letters[axis].is_some_and(|own| test(axis, own)));
        passing.next().filter(|_| passing.next().is_none())
    };
    let is_long =
        |axis: usize, letter| "TZC".contains(letter) && shape[axis] >= axes::LEAST_DECAY_BINS;
    let by_custom = (only(&is_long).or_else(|| only(&|_, letter| "TZ".contains(letter))))
        .or((in_pages && shape.len() == 3).then_some(0));
    let (stated, noted) = (letters.to_vec(), layout.notes.len());
    let store = axes::find_histogram(store, letters, by_custom, &mut layout.notes)?;
    let taken =
        letters.iter().zip(stated).find_map(|(&now, then)| then.filter(|_| now == Some('H')));
    if let Some(letter) = taken.filter(|_| layout.notes.len() == noted) {
        layout.notes.push(format!(
            "The stack's {letter} axis is taken as the histogram; --axes overrides this."
        ));
    }
    Ok(store)
}

/// A mask or an image of labels: the series that is named, or else the first.
pub(crate) fn open_labels(input: &Input, name: Option<&str>) -> Result<TiffStore> {
    Ok(Tiff::read(input)?.series(name, |_| Ok(true), &mut Vec::new())?.store)
}
