//! The pages of one series as an array.

use std::ops::Range;

use crate::counts::Counts;
use crate::error::{Error, Result};
use crate::io::array::{Store, gather, offsets, strides};
use crate::io::input::{Input, corrupt};
use crate::io::limits;
use crate::io::values::{concat, map_counts};

use super::page::Page;
use super::stack::Stack;

/// It has no axes of length 1.
#[derive(Clone)]
pub(crate) struct TiffStore {
    input: Input,
    pages: Vec<Page>,
    /// The stack's axes, then planes, rows, columns and interleaved samples.
    full_shape: Vec<usize>,
    shape: Vec<usize>,
    /// As the file names them.
    pub(super) letters: Vec<Option<char>>,
}

impl TiffStore {
    pub(super) fn new(input: Input, pages: Vec<Page>, stack: &Stack) -> Result<Self> {
        if pages.is_empty() || stack.pages() != pages.len() as u64 {
            return Err(corrupt(format!(
                "it announces {} pages and has {}",
                stack.pages(),
                pages.len()
            )));
        }
        if pages.iter().any(|page| page.shape() != pages[0].shape()) {
            return Err(Error::Data(
                "the pages of this TIFF differ in size; save the stack alone".into(),
            ));
        }
        let page_letters =
            stack.page_letters.clone().unwrap_or(vec![None, Some('Y'), Some('X'), None]);
        let in_page = page_letters.into_iter().zip(pages[0].shape());
        let axes: Vec<_> = stack.axes.iter().copied().chain(in_page).collect();
        let full_shape: Vec<usize> = axes.iter().map(|axis| axis.1).collect();
        limits::check_array(&full_shape)?;
        let (letters, shape) = axes.into_iter().filter(|axis| axis.1 != 1).unzip();
        Ok(Self { input, pages, full_shape, shape, letters })
    }

    /// Whether the last axis runs through the components of a colour.
    pub(crate) fn is_colour(&self) -> bool {
        self.pages[0].is_colour
    }

    /// Whether it is more than one picture, or says that it holds histograms.
    pub(super) fn is_stack(&self) -> bool {
        self.pages.len() > 1
            || self.shape.len() > 2 + usize::from(self.is_colour())
            || self.letters.contains(&Some('H'))
    }

    pub(super) fn has_several_pages(&self) -> bool {
        self.pages.len() > 1
    }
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
