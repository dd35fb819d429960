//! TIFF stacks: plain, ImageJ, OME and tifffile's.

mod directory;
mod page;
mod stack;

use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store, gather, offsets, strides};
use super::input::{Input, corrupt};
use super::source::{Layout, Selection};
use super::values::{concat, map_counts};
use super::{axes, limits};
use page::Page;
use stack::Stack;

const MAX_PIECES: usize = 1 << 24;

pub(super) fn open(input: Input, selection: &Selection) -> Result<ArraySource> {
    let (tiff, stack) = TiffStore::new(input)?;
    let (shape, stated) = (tiff.shape.clone(), tiff.letters.clone());
    if tiff.pages.len() == 1
        && shape.len() <= 2
        && selection.axes.is_none()
        && !stated.contains(&Some('H'))
    {
        return Err(Error::Data(format!(
            "this TIFF is a single image of shape {shape:?}, not a stack with an image for each time bin; \
             if one of its axes is the histogram, name it H with --axes"
        )));
    }
    let mut layout =
        Layout { format: stack.format.to_owned(), notes: stack.notes, ..Layout::default() };
    let is_stack = tiff.pages.len() > 1;
    let mut store: Box<dyn Store> = Box::new(tiff);
    let mut letters = stated.clone();
    if let Some(text) = &selection.axes {
        letters = axes::parse(text, "--axes", &shape)?.into_iter().map(Some).collect();
    } else if !letters.contains(&Some('H')) {
        let stacked: Vec<usize> =
            (0..shape.len()).filter(|&axis| matches!(letters[axis], Some('T' | 'Z'))).collect();
        if let [axis] = stacked[..] {
            layout.notes.push(format!(
                "The stack's {} axis is taken as the histogram; --axes overrides this.",
                String::from_iter(letters[axis])
            ));
            letters[axis] = Some('H');
        } else {
            let pages = (is_stack && shape.len() == 3).then_some(0);
            store = axes::find_histogram(store, &mut letters, pages, &mut layout.notes)?;
        }
    }
    let arrangement = Arrangement::in_stored_order(&axes::complete(&letters)?);
    if let Some((_, start, step)) =
        stack.timing.filter(|timing| stated[arrangement.histogram] == Some(timing.0))
    {
        (layout.start_ns, layout.bin_width_ns) = (start, Some(step));
    }
    ArraySource::new(store, arrangement, selection.channel, layout)
}

/// The pages as one array, without axes of length 1.
pub(super) struct TiffStore {
    input: Input,
    pages: Vec<Page>,
    /// The stack's axes, then planes, rows, columns and interleaved samples.
    full_shape: Vec<usize>,
    shape: Vec<usize>,
    letters: Vec<Option<char>>,
}

impl TiffStore {
    pub(super) fn open(input: Input) -> Result<Self> {
        Ok(Self::new(input)?.0)
    }

    fn new(input: Input) -> Result<(Self, Stack)> {
        let (mut pages, description) = read_pages(&input)?;
        let page_shape = |page: &Page| [page.planes, page.height, page.width, page.interleaved];
        let first = pages.first().ok_or_else(|| corrupt("it has no pages"))?;
        let mut stack = Stack::parse(
            &description,
            pages.len(),
            &page_shape(first),
            first.planes * first.interleaved,
        )?;
        let wanted = stack.pages() as usize;
        if let Some(order) = &stack.order {
            let ordered: Option<Vec<Page>> =
                order.iter().map(|&at| pages.get(at).cloned()).collect();
            pages =
                ordered.ok_or_else(|| corrupt("its OME-XML refers to a page that is not there"))?;
        } else if pages.len() == 1 && wanted > 1 {
            pages = first.repeated(&input, wanted)?;
        } else if stack.format == "TIFF"
            && wanted > 0
            && wanted < pages.len()
            && pages.len().is_multiple_of(wanted)
        {
            // Each array appended by tifffile has a description that knows nothing of the others.
            stack.axes.insert(0, (None, pages.len() / wanted));
        } else if wanted < pages.len() {
            stack.notes.push(format!(
                "Only the {wanted} pages that the description announces are read, of {}.",
                pages.len()
            ));
            pages.truncate(wanted);
        }
        if pages.is_empty() || stack.pages() != pages.len() as u64 {
            return Err(corrupt(format!(
                "it announces {} pages and has {}",
                stack.pages(),
                pages.len()
            )));
        }
        if pages.iter().any(|page| page_shape(page) != page_shape(&pages[0])) {
            return Err(Error::Data(
                "the pages of this TIFF differ in size; save the stack alone".into(),
            ));
        }
        let page_letters =
            stack.page_letters.take().unwrap_or(vec![None, Some('Y'), Some('X'), None]);
        let axes: Vec<_> = stack
            .axes
            .iter()
            .copied()
            .chain(page_letters.into_iter().zip(page_shape(&pages[0])))
            .collect();
        let full_shape: Vec<usize> = axes.iter().map(|axis| axis.1).collect();
        limits::check_array(&full_shape)?;
        let (letters, shape) = axes.into_iter().filter(|axis| axis.1 != 1).unzip();
        Ok((Self { input, pages, full_shape, shape, letters }, stack))
    }

    /// Whether the last axis runs through the components of a colour.
    pub(super) fn is_colour(&self) -> bool {
        self.pages[0].is_colour
    }
}

/// The pages that are not thumbnails, and the description of the first.
fn read_pages(input: &Input) -> Result<(Vec<Page>, String)> {
    let (mut pages, mut description, mut pieces) = (Vec::new(), None, 0);
    directory::for_each(input, |tags| {
        if description.is_none() {
            description = Some(tags.text(270)?);
        }
        if tags.number(254)?.unwrap_or(0) & 1 == 0 {
            let page = Page::parse(input, tags)?;
            pieces += page.piece_count();
            pages.push(page);
        }
        if pieces > MAX_PIECES {
            Err(corrupt(format!("it has more than {MAX_PIECES} strips or tiles")))
        } else {
            Ok(())
        }
    })?;
    Ok((pages, description.unwrap_or_default()))
}

impl Store for TiffStore {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        self.pages[0].number.size().max(2)
    }

    fn chunk(&self) -> Option<Vec<usize>> {
        let page = &self.pages[0];
        let mut chunk = vec![1; self.full_shape.len() - 3];
        chunk.extend([page.grain(), page.width, page.interleaved]);
        Some(
            chunk
                .into_iter()
                .zip(&self.full_shape)
                .filter(|&(_, &length)| length != 1)
                .map(|(grain, _)| grain)
                .collect(),
        )
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        let mut given = region.iter().cloned();
        let region: Vec<_> = self
            .full_shape
            .iter()
            .map(|&length| if length == 1 { 0..1 } else { given.next().unwrap_or(0..length) })
            .collect();
        let outer = region.len() - 3;
        let (rows, columns, samples) = (&region[outer], &region[outer + 1], &region[outer + 2]);
        let Page { planes, width, interleaved, .. } = self.pages[0];
        let crop = (columns.len() * samples.len() < width * interleaved).then(|| {
            offsets(
                &[0..rows.len(), columns.clone(), samples.start..samples.start + 1],
                &[width * interleaved, interleaved, 1],
            )
        });
        let indices = offsets(&region[..outer], &strides(&self.full_shape[..outer]));
        concat(indices.into_iter().map(|index| {
            let counts =
                self.pages[index / planes].read(&self.input, index % planes, rows.clone())?;
            Ok(match &crop {
                Some(starts) => {
                    map_counts!(&counts, values => gather(values, starts, 1, samples.len()))
                }
                None => counts,
            })
        }))
    }
}
