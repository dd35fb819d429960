//! A result's maps, seen as a stack of planes.

use super::text;
use crate::error::Result;
use crate::io::result::read::ResultFile;
use crate::io::units::PixelSize;
use crate::model::Quantity;

/// Far beyond any microscope's frames and stacks; a damaged shape must not exhaust the memory.
const MAX_PLANE_PIXELS: usize = 1 << 28;
const MAX_PLANES: usize = 1 << 22;

/// The most telling first, and then the others: a page that must leave quantities out drops the last ones.
const BY_INTEREST: [Quantity; 8] = [
    Quantity::TauMean,
    Quantity::Tau,
    Quantity::AShort,
    Quantity::TauShort,
    Quantity::TauLong,
    Quantity::FretEfficiency,
    Quantity::FShort,
    Quantity::FBackground,
];

#[derive(Clone)]
pub(super) struct Axis {
    pub name: String,
    pub length: usize,
    /// Its place among the datasets' axes; `None` for one that the result lacks.
    place: Option<usize>,
}

pub(crate) struct Maps<'a> {
    pub(super) result: &'a ResultFile,
    pub(super) quantities: Vec<Quantity>,
    pub(super) x: Axis,
    pub(super) y: Axis,
    /// The other axes. A plane is an index along each.
    pub(super) stack: Vec<Axis>,
    shape: &'a [usize],
}

/// The quantities that have a posterior in a group, such as `regions/`.
pub(super) fn quantities(result: &ResultFile, group: &str) -> Vec<Quantity> {
    let is_stored = |q: &Quantity| result.entry(&format!("{group}{}/mean", q.name())).is_some();
    let others = Quantity::ALL.into_iter().filter(|quantity| !BY_INTEREST.contains(quantity));
    BY_INTEREST.into_iter().chain(others).filter(is_stored).collect()
}

/// Every combination of one index from each list, the last changing fastest.
pub(super) fn combinations(lists: &[Vec<usize>]) -> Vec<Vec<usize>> {
    lists.iter().fold(vec![Vec::new()], |heads, list| {
        let longer = |head: &Vec<usize>| -> Vec<_> {
            list.iter().map(|&index| [head.as_slice(), &[index]].concat()).collect()
        };
        heads.iter().flat_map(longer).collect()
    })
}

impl<'a> Maps<'a> {
    pub(crate) fn new(result: &'a ResultFile) -> Result<Self> {
        let photons =
            result.entry("photons").ok_or_else(|| result.damaged("it has no /photons"))?;
        let mut stack: Vec<Axis> = (photons.shape.iter().enumerate())
            .map(|(place, &length)| {
                // Names reach file names, so only an axis's letter is taken.
                let name = photons.axes.get(place).map(String::as_str);
                let name = name.filter(|name| ["T", "Z", "C", "Y", "X"].contains(name));
                // Some programs drop the scales when they copy a file.
                let usual = ["X", "Y", "Z", "T"].get(photons.shape.len() - 1 - place).copied();
                let name = name.or(usual).map_or(format!("axis{place}"), str::to_owned);
                Axis { name, length, place: Some(place) }
            })
            .collect();
        let mut take = |name: &str| {
            let found = stack.iter().position(|axis| axis.name == name);
            found.map_or(Axis { name: name.into(), length: 1, place: None }, |at| stack.remove(at))
        };
        let (mut x, y) = (take("X"), take("Y"));
        // A series of single histograms is drawn as one row.
        if x.place.is_none() && y.place.is_none() {
            x = stack.pop().unwrap_or(x);
        }
        let pixels = photons.shape.iter().try_fold(1_usize, |n, &length| n.checked_mul(length));
        let plane = x.length.saturating_mul(y.length);
        if pixels.is_none_or(|n| n == 0 || plane > MAX_PLANE_PIXELS || n / plane > MAX_PLANES) {
            return Err(result.damaged(format_args!("/photons has the shape {:?}", photons.shape)));
        }
        Ok(Self { result, quantities: quantities(result, ""), x, y, stack, shape: &photons.shape })
    }

    /// `None` also for a series of single histograms, whose row is no length.
    pub(super) fn pixel_size(&self) -> Option<PixelSize> {
        self.result.pixel_size().filter(|_| self.x.name == "X" && self.x.length > 1)
    }

    pub(super) fn plane_pixels(&self) -> usize {
        self.x.length * self.y.length
    }

    pub(super) fn planes(&self) -> Vec<Vec<usize>> {
        combinations(&self.stack.iter().map(|axis| (0..axis.length).collect()).collect::<Vec<_>>())
    }

    pub(super) fn is_single(&self) -> bool {
        self.shape.iter().all(|&length| length == 1)
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.result.entry(path).is_some()
    }

    /// The input's file name, or else the result's.
    pub(super) fn title(&self) -> String {
        let own = self.result.path.to_string_lossy();
        let path = self.result.attributes.get("input").map_or(&*own, String::as_str);
        std::path::Path::new(path).file_name().map_or(path.into(), |n| n.to_string_lossy().into())
    }

    /// Such as `95%`.
    pub(super) fn interval(&self) -> String {
        let share = self.result.json("settings")["interval"].as_f64().unwrap_or(0.95);
        format!("{}%", (100.0 * share) as f32)
    }

    /// Such as `2 × 64 × 48 pixels (TYX)`.
    pub(super) fn describe(&self) -> String {
        if self.is_single() {
            return "One histogram".into();
        }
        let axes = self.stack.iter().chain([&self.y, &self.x]).filter(|axis| axis.place.is_some());
        let (lengths, names): (Vec<_>, String) =
            axes.map(|axis| (text::count(axis.length as f64), axis.name.as_str())).unzip();
        format!("{} pixels ({names})", lengths.join(" × "))
    }

    /// One plane of a map, row by row.
    pub(super) fn read(&self, path: &str, plane: &[usize]) -> Result<Vec<f64>> {
        if self.result.entry(path).is_none_or(|entry| entry.shape != self.shape) {
            return Err(self.result.damaged(format_args!("/{path} is missing or misshapen")));
        }
        let index = |place| {
            self.stack.iter().position(|axis| axis.place == Some(place)).map(|at| plane[at])
        };
        let values =
            self.result.slice(path, &(0..self.shape.len()).map(index).collect::<Vec<_>>())?;
        if self.x.place > self.y.place {
            return Ok(values);
        }
        let (width, height) = (self.x.length, self.y.length);
        Ok((0..values.len()).map(|at| values[at % width * height + at / width]).collect())
    }
}
