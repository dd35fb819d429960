//! The pages of a file, and their division into series: the arrays that it holds side by side.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::io::array::Store;
use crate::io::axes;
use crate::io::input::{Input, corrupt};

use super::page::Page;
use super::stack::{Resolution, Stack};
use super::store::TiffStore;
use super::{directory, ome};

const MAX_PIECES: usize = 1 << 24;
/// Of a later page's description: enough for tifffile's shape and axes.
const MAX_LATER_DESCRIPTION_BYTES: u64 = 1024;
const MAX_LISTED: usize = 20;

/// Successive pages of one shape under one description.
struct Run {
    pages: Range<usize>,
    description: String,
    resolution: Resolution,
}

pub(super) struct Tiff {
    pub input: Input,
    /// Without the thumbnails.
    pub pages: Vec<Page>,
    runs: Vec<Run>,
}

pub(super) struct Series {
    pub store: TiffStore,
    pub stack: Stack,
    /// Its number, if the file has several.
    pub number: Option<usize>,
}

impl Tiff {
    pub(super) fn read(input: &Input) -> Result<Self> {
        let (mut pages, mut runs) = (Vec::<Page>::new(), Vec::<Run>::new());
        let (mut first, mut pieces) = (None, 0);
        directory::for_each(input, |tags| {
            if runs.is_empty() && first.is_none() {
                first = Some(tags.text(270, u64::MAX)?);
            }
            if tags.number(254)?.unwrap_or(0) & 1 == 1 {
                return Ok(());
            }
            let page = Page::parse(input, tags)?;
            pieces += page.piece_count();
            if pieces > MAX_PIECES {
                return Err(corrupt(format!("it has more than {MAX_PIECES} strips or tiles")));
            }
            let description =
                first.take().map_or_else(|| tags.text(270, MAX_LATER_DESCRIPTION_BYTES), Ok)?;
            let continues = |run: &&mut Run| {
                pages[run.pages.start].shape() == page.shape()
                    && !announces_other_shape(&description, &run.description)
            };
            match runs.last_mut().filter(continues) {
                Some(run) => run.pages.end += 1,
                None => {
                    let pixels_per_unit = [282, 283].map(|tag| tags.ratio(tag));
                    let resolution =
                        Resolution { pixels_per_unit, is_in_cm: tags.number(296)? == Some(3) };
                    runs.push(Run { pages: pages.len()..pages.len() + 1, description, resolution });
                }
            }
            pages.push(page);
            Ok(())
        })?;
        if pages.is_empty() {
            return Err(corrupt("it has no pages"));
        }
        Ok(Self { input: input.clone(), pages, runs })
    }

    pub(super) fn description(&self) -> &str {
        &self.runs[0].description
    }

    /// The series that `--dataset` names by its number or its name, or else the first of which
    /// `is_wanted` holds. Failing that it is the first stack, or the first of all.
    pub(super) fn series(
        &self,
        name: Option<&str>,
        is_wanted: fn(&TiffStore) -> Result<bool>,
        notes: &mut Vec<String>,
    ) -> Result<Series> {
        let mut all = Vec::new();
        if ome::describes(self.description()) {
            for (name, stack) in ome::images(self.description(), &self.pages)? {
                all.push((name, stack.and_then(|stack| self.ordered(stack))));
            }
        } else {
            all.extend(self.runs.iter().map(|run| (String::new(), self.consecutive(run, notes))));
        }
        let chosen = match name.map(|name| name.trim_start_matches('/')) {
            Some(name) => (name.parse().ok().filter(|&number| number < all.len()))
                .or_else(|| all.iter().position(|series| series.0 == name))
                .ok_or_else(|| {
                    Error::Data(format!(
                        "there is no series {name}; the series are: {}",
                        list(&all)
                    ))
                })?,
            None if all.len() == 1 => 0,
            None => {
                let chosen = choose(&all, is_wanted)?;
                notes.push(format!(
                    "Series {chosen} is read, of {}; --dataset picks another.",
                    list(&all)
                ));
                chosen
            }
        };
        let number = (all.len() > 1).then_some(chosen);
        all.swap_remove(chosen).1.map(|series| Series { number, ..series })
    }

    fn ordered(&self, stack: Stack) -> Result<Series> {
        let pages: Option<Vec<Page>> =
            stack.order.iter().flatten().map(|&at| self.pages.get(at).cloned()).collect();
        let pages =
            pages.ok_or_else(|| corrupt("its OME-XML refers to a page that is not there"))?;
        Ok(Series {
            store: TiffStore::new(self.input.clone(), pages, &stack)?,
            stack,
            number: None,
        })
    }

    fn consecutive(&self, run: &Run, notes: &mut Vec<String>) -> Result<Series> {
        let mut pages = self.pages[run.pages.clone()].to_vec();
        let mut stack =
            Stack::parse(&run.description, run.resolution, pages.len(), &pages[0].shape());
        let wanted = stack.pages() as usize;
        // Only the first run may stand for more pages than it has, which bounds their number.
        if run.pages == (0..1) && wanted > 1 {
            pages = pages[0].repeated(&self.input, wanted)?;
        } else if stack.format == "TIFF"
            && (1..pages.len()).contains(&wanted)
            && pages.len().is_multiple_of(wanted)
        {
            // Each array appended by tifffile has a description that knows nothing of the others.
            stack.axes.insert(0, (None, pages.len() / wanted));
        } else if wanted < pages.len() {
            notes.push(format!(
                "Only the {wanted} pages that the description announces are read, of {}.",
                pages.len()
            ));
            pages.truncate(wanted);
        }
        Ok(Series {
            store: TiffStore::new(self.input.clone(), pages, &stack)?,
            stack,
            number: None,
        })
    }
}

/// Whether tifffile has started another array, and of another shape than that of the run.
fn announces_other_shape(description: &str, of_run: &str) -> bool {
    let shape =
        |text: &'_ str| Some(text.strip_prefix("{\"shape\":")?.split(']').next()?.to_owned());
    shape(description).is_some_and(|own| Some(own) != shape(of_run))
}

type Named = (String, Result<Series>);

fn choose(all: &[Named], is_wanted: fn(&TiffStore) -> Result<bool>) -> Result<usize> {
    let stores = all.iter().map(|series| series.1.as_ref().ok().map(|series| &series.store));
    for (at, store) in stores.clone().enumerate() {
        if store.map_or(Ok(false), is_wanted)? {
            return Ok(at);
        }
    }
    // A series that cannot be read may be the one that is meant, and has its fault to tell.
    let is_stack = |store: Option<&TiffStore>| store.is_none_or(TiffStore::is_stack);
    Ok(stores.into_iter().position(is_stack).unwrap_or_default())
}

fn list(all: &[Named]) -> String {
    let describe = |(at, (name, series)): (usize, &Named)| {
        let name = if name.is_empty() { String::new() } else { format!(" {name:?}") };
        match series {
            Ok(series) => format!("{at}{name} {:?}", series.store.shape()),
            Err(_) => format!("{at}{name} (unreadable)"),
        }
    };
    let mut listed: Vec<String> = all.iter().enumerate().take(MAX_LISTED).map(describe).collect();
    if all.len() > MAX_LISTED {
        listed.push(format!("and {} more", all.len() - MAX_LISTED));
    }
    listed.join(", ")
}

/// Whether a series names a histogram axis, or has one along which its counts decay.
pub(super) fn has_decays(store: &TiffStore) -> Result<bool> {
    if !store.is_stack() || store.letters.contains(&Some('H')) {
        return Ok(store.is_stack());
    }
    let (_, decays) = axes::decay_axes(Box::new(store.clone()))?;
    Ok(decays.into_iter().any(|axis| !matches!(store.letters[axis], Some('X' | 'Y'))))
}
