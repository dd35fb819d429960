//! FLIMage's .flim: a TIFF whose pages are time points or slices, each with the histograms of all
//! channels in a row, and whose description lists the microscope's state.

use std::ops::Range;

use crate::counts::{Counts, with_counts};
use crate::error::{Error, Result};
use crate::io::array::gather;
use crate::io::input::corrupt;
use crate::io::source::{Detector, Layout, Selection, Source};
use crate::io::units::{PixelSize, positive};
use crate::io::values::{concat, map_counts, total};
use crate::io::{channels, limits};

use super::series::Tiff;

const MAX_CHANNELS: usize = 64;

pub(super) fn describes(description: &str) -> bool {
    description.starts_with("FLIMimage parameters")
}

/// Lines such as `State.Acq.zoom = 2;`.
struct State<'a>(&'a str);

impl State<'_> {
    fn text(&self, key: &str) -> Option<&str> {
        self.0.lines().find_map(|line| {
            let (name, value) = line.split_once('=')?;
            let name = name.trim().trim_start_matches("State.");
            name.eq_ignore_ascii_case(key).then(|| value.trim().trim_end_matches(';'))
        })
    }

    /// The entry of a list for one channel or axis. A value that is no list serves for all.
    fn entry(&self, key: &str, index: usize) -> Option<&str> {
        let value = self.text(key)?;
        let Some(list) = value.strip_prefix('[') else { return Some(value) };
        list.trim_end_matches(']').split(',').nth(index).map(str::trim)
    }

    fn number(&self, key: &str, index: usize) -> Option<f64> {
        positive(self.entry(key, index)?.parse().ok()?)
    }

    fn switch(&self, key: &str, index: usize) -> Option<bool> {
        self.entry(key, index).map(|value| value.eq_ignore_ascii_case("true"))
    }

    fn size(&self, key: &str) -> Result<usize> {
        let size = self.text(key).and_then(|value| value.parse().ok()).filter(|&size| size > 0);
        size.ok_or_else(|| corrupt(format!("its FLIMage header states no {key}")))
    }

    /// The values that each channel has in a pixel: none, an intensity, or a histogram.
    fn depths(&self, bins: usize, only_saved: bool) -> Result<Vec<usize>> {
        let channels = self.size("Acq.nChannels")?;
        if channels > MAX_CHANNELS {
            return Err(corrupt(format!(
                "it claims {channels} channels, and the limit is {MAX_CHANNELS}"
            )));
        }
        let is_off = |key, channel| self.switch(key, channel) == Some(false);
        let depth = |channel| {
            if is_off("Acq.acquisition", channel) || (only_saved && is_off("SaveChannels", channel))
            {
                return 0;
            }
            let timed =
                self.switch("Acq.acqFLIMA", channel).or(self.switch("Acq.acqFLIM", channel));
            if timed == Some(false) { 1 } else { bins }
        };
        Ok((0..channels).map(depth).collect())
    }

    /// The field of view is stated for a zoom of 1, and is that of a square image.
    fn pixel_size(&self, height: usize, width: usize) -> Option<PixelSize> {
        let side = |axis| {
            let stretch = self.number("Acq.scanVoltageMultiplier", axis).unwrap_or(1.0);
            Some(
                self.number("Acq.field_of_view", axis)? * stretch
                    / self.number("Acq.zoom", 0)?
                    / width as f64,
            )
        };
        PixelSize::new(side(0), side(1)).filter(|_| height == width)
    }
}

/// Where in a slice the histograms of one channel are.
#[derive(Clone, Copy)]
struct Placement {
    /// Among the microscope's channels.
    channel: usize,
    start: usize,
    pixel_stride: usize,
    bin_stride: usize,
}

/// Those of the channels that have histograms. `page` is the rows and columns of a page.
fn placements(state: &State, depths: &[usize], pixels: usize, page: [usize; 2]) -> Vec<Placement> {
    let (depth, bins) = (depths.iter().sum::<usize>(), depths.iter().copied().max().unwrap_or(1));
    // The oldest files name no format, and show it only in the shape of their pages.
    let format = match state.text("Format").filter(|&format| format != "None") {
        Some(format) => format,
        None if page == [pixels, depth] => "ChTime_YX",
        None if page[0] == bins => "ChYX_Time",
        None => "Linear",
    };
    let place = |channel: usize| {
        let before: usize = depths[..channel].iter().sum();
        let (start, pixel_stride, bin_stride) = match format {
            "ChTime_YX" => (before, depth, 1),
            "ChYX_Time" => (before / bins * pixels, 1, depth / bins * pixels),
            _ => (before * pixels, bins, 1),
        };
        Placement { channel, start, pixel_stride, bin_stride }
    };
    (0..depths.len()).filter(|&channel| depths[channel] > 1).map(place).collect()
}

pub(super) struct Flimage {
    tiff: Tiff,
    layout: Layout,
    /// Of the channels that are read.
    placements: Vec<Placement>,
    /// Of a page: more than one if a tunable lens swept through the sample.
    slices: usize,
    slice_values: usize,
    /// Of one image.
    pixels: usize,
    /// The page last read.
    decoded: Option<(usize, Counts)>,
}

pub(super) fn open(tiff: Tiff, selection: &Selection) -> Result<Flimage> {
    selection.refuse_axes()?;
    if let Some(name) = &selection.dataset {
        return Err(Error::Data(format!(
            "a FLIMage file has no dataset {name}; leave out --dataset"
        )));
    }
    let description = tiff.description().to_owned();
    let state = State(&description);
    let (height, width) = (state.size("Acq.linesPerFrame")?, state.size("Acq.pixelsPerLine")?);
    let (pixels, bins) = (
        limits::check_held("the image", &[height, width])?,
        state.size("Spc.spcData.n_dataPoint")?,
    );
    limits::check_histograms(&[tiff.pages.len(), pixels], bins)?;
    let page @ [rows, columns] = [tiff.pages[0].height, tiff.pages[0].width];
    if tiff.pages.iter().any(|page| page.shape() != [1, rows, columns, 1]) {
        return Err(Error::Data(
            "the pages of this FLIMage file differ in size; in FLIMage, save the pages of one kind alone".into(),
        ));
    }
    let no_decays = || {
        Error::Data(
            "this FLIMage file holds intensities only; give the .flim file of a FLIM acquisition"
                .into(),
        )
    };
    let slice_values = |depths: &[usize]| pixels * depths.iter().sum::<usize>();
    // A page is one slice, or has one in each row.
    let fits = |depths: &Vec<usize>| [rows * columns, columns].contains(&slice_values(depths));
    let Some(depths) =
        [state.depths(bins, true)?, state.depths(bins, false)?].into_iter().find(fits)
    else {
        return Err(if page == [height, width] {
            no_decays()
        } else {
            corrupt(format!(
                "a page of {columns} x {rows} values does not hold {width} x {height} pixels of {bins} bins"
            ))
        });
    };
    let (all, slice_values) = (placements(&state, &depths, pixels, page), slice_values(&depths));
    if all.is_empty() {
        return Err(no_decays());
    }
    let mut file = Flimage {
        tiff,
        layout: Layout { format: "FLIMage".to_owned(), bins, ..Layout::default() },
        placements: all,
        slices: rows * columns / slice_values,
        slice_values,
        pixels,
        decoded: None,
    };
    file.pick_channels(selection)?;
    let Flimage { layout, placements, tiff, slices, .. } = &mut file;
    let width_ns =
        |place: &Placement| Some(state.number("Spc.spcData.resolution", place.channel)? / 1e3);
    channels::set_bin_widths(placements.iter().map(width_ns).collect(), layout);
    // A card has one sync input for all its channels, and the others read 0.
    let rate = |channel| {
        state.number("Spc.datainfo.syncRate", channel).filter(|rate| (1e4..=1e9).contains(rate))
    };
    layout.period_ns = rate(placements[0].channel).or_else(|| rate(0)).map(|rate| 1e9 / rate);
    layout.pixel_size = state.pixel_size(height, width);
    let pages = if *slices == 1 && state.switch("Acq.ZStack", 0) == Some(true) { 'Z' } else { 'T' };
    layout.set_axes([
        (pages, tiff.pages.len()),
        ('Z', *slices),
        ('C', placements.len()),
        ('Y', height),
        ('X', width),
    ]);
    limits::check_histograms(&layout.shape, bins)?;
    Ok(file)
}

impl Flimage {
    /// Counts each channel's photons, which also proves every page sound.
    fn pick_channels(&mut self, selection: &Selection) -> Result<()> {
        let mut counted: Vec<_> = self.placements.iter().map(|&place| (place, 0.0)).collect();
        for image in 0..self.tiff.pages.len() * self.slices * counted.len() {
            let counts = self.histograms(image, 0..self.pixels)?;
            counted[image % self.placements.len()].1 +=
                with_counts!(counts, values => total(&values));
        }
        let counted =
            counted.into_iter().map(|entry| (Detector::at(entry.0.channel), entry)).collect();
        let counted = channels::holding_data_of(counted, |entry| entry.1 != 0.0, &mut self.layout);
        let photons: Vec<f64> = counted.iter().map(|entry| entry.1).collect();
        let picked = channels::pick(&photons, selection.channel, &mut self.layout)?;
        self.placements = picked.into_iter().map(|at| counted[at].0).collect();
        Ok(())
    }

    /// Images count through the pages, their slices and the channels.
    fn histograms(&mut self, image: usize, pixels: Range<usize>) -> Result<Counts> {
        let (slice, place) =
            (image / self.placements.len(), self.placements[image % self.placements.len()]);
        let number = slice / self.slices;
        let values = match self.decoded.take() {
            Some((held, values)) if held == number => values,
            _ => {
                let page = &self.tiff.pages[number];
                page.read(&self.tiff.input, 0, 0..page.height)?
            }
        };
        let first = slice % self.slices * self.slice_values + place.start;
        let starts: Vec<usize> = pixels.map(|pixel| first + pixel * place.pixel_stride).collect();
        let counts = map_counts!(&values, values => gather(values, &starts, place.bin_stride, self.layout.bins));
        self.decoded = Some((number, values));
        Ok(counts)
    }
}

impl Source for Flimage {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn read(&mut self, pixels: Range<usize>) -> Result<Counts> {
        let size = self.pixels;
        concat((pixels.start / size..pixels.end.div_ceil(size)).map(|image| {
            let within =
                |pixel: usize| pixel.clamp(image * size, (image + 1) * size) - image * size;
            self.histograms(image, within(pixels.start)..within(pixels.end))
        }))
    }
}
