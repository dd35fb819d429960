//! Files of named arrays other than HDF5: MAT-files and NumPy's .npz.

pub(crate) mod mat;
pub(crate) mod npz;
pub(crate) mod rules;

use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store, StoredCurve};
use super::limits::{MAX_BINS, volume};
use super::raw::RawStore;
use super::source::{Curve, Layout, Selection, Source};
use super::units::PixelSize;
use super::values::to_f64;
use super::{axes, times};
use rules::Entry;

/// More than any workspace has; a file that lists more is not searched.
const MAX_ARRAYS: usize = 1 << 16;

/// Makes an array readable, which for a compressed one means inflating it.
type Loader = Box<dyn Fn() -> Result<RawStore>>;

#[derive(Default)]
pub(crate) struct Container {
    format: &'static str,
    /// Its arrays show their axes in reverse, as those of MATLAB v7.3 do.
    pub is_matlab: bool,
    entries: Vec<Entry>,
    /// One for each entry.
    loaders: Vec<Loader>,
    /// The string called `axes`.
    axes: Option<String>,
}

impl Container {
    fn push(&mut self, path: String, shape: Vec<usize>, loader: Loader) -> Result<()> {
        if self.entries.len() == MAX_ARRAYS {
            return Err(Error::Data(format!(
                "it has more than the limit of {MAX_ARRAYS} arrays; save the histograms alone"
            )));
        }
        self.entries.push(Entry { path, shape, ..Entry::default() });
        self.loaders.push(loader);
        Ok(())
    }

    fn find(&self, path: &str) -> Option<usize> {
        self.entries.iter().position(|entry| entry.path == path)
    }

    /// MATLAB's `data.cube` and `cells{2}` serve for `/data/cube` and `/cells/2`.
    fn named(&self, name: &str) -> Result<usize> {
        let path = format!("/{}", name.trim_start_matches('/'));
        let spelt_out = || path.replace(['}', ')'], "").replace(['.', '{', '('], "/");
        self.find(&path).or_else(|| self.find(&spelt_out())).ok_or_else(|| {
            let all = rules::list(&self.entries);
            Error::Data(format!("there is no dataset {name}; the numeric datasets are: {all}"))
        })
    }

    fn values(&self, at: usize) -> Result<Vec<f64>> {
        let whole: Vec<_> = self.entries[at].shape.iter().map(|&length| 0..length).collect();
        Ok(to_f64(&self.loaders[at]()?.read(&whole)?))
    }

    /// The single number called `name` in the group of `path`, or in one above it.
    fn number(&self, path: &str, name: &str) -> Result<Option<f64>> {
        let in_group = |(end, _): (usize, &str)| self.find(&format!("{}{name}", &path[..=end]));
        let mut found = path.rmatch_indices('/').filter_map(in_group);
        let scalar = found.find(|&at| volume(&self.entries[at].shape) == 1);
        scalar.map(|at| Ok(self.values(at)?[0])).transpose()
    }

    fn beside(&self, group: &str, role: &str) -> Option<usize> {
        rules::beside(group, role).find_map(|path| self.find(&path))
    }

    fn curve(&self, at: usize, layout: &Layout) -> StoredCurve {
        let Entry { path, shape, .. } = &self.entries[at];
        let values = rules::curve(path, shape, layout, |region| self.loaders[at]()?.read(region))?;
        Ok(Curve { values, ..Curve::default() })
    }

    /// The dataset that holds the file's own `irf` or `dnl`.
    pub(crate) fn curve_dataset(&self, role: &str) -> Option<String> {
        let found = self.beside("", role).or_else(|| rules::only_called(&self.entries, &[role]));
        found.map(|at| self.entries[at].path.clone())
    }

    pub(crate) fn labels(&self, name: Option<&str>) -> Result<RawStore> {
        self.loaders[name.map_or_else(|| rules::labels(&self.entries), |name| self.named(name))?]()
    }

    pub(crate) fn open(&self, selection: &Selection) -> Result<ArraySource> {
        let mut layout = Layout { format: self.format.to_owned(), ..Layout::default() };
        let at = match (&selection.dataset, self.find("/counts")) {
            (Some(name), _) => self.named(name)?,
            (None, Some(counts)) => counts,
            (None, None) => rules::counts(&self.entries, &mut layout.notes)?,
        };
        let path = &self.entries[at].path;
        if volume(&self.entries[at].shape) == 1 {
            return Err(Error::Data(format!(
                "{path} is a single number, not a histogram; see --dataset PATH"
            )));
        }
        let [irf, dnl] = ["irf", "dnl"]
            .map(|role| self.beside(rules::split(path).0, role).filter(|&curve| curve != at));
        let (store, arrangement) = self.arrange(at, dnl.or(irf), selection, &mut layout)?;
        self.read_scales(path, store.shape()[arrangement.histogram], &mut layout)?;
        layout.dataset = Some(path.clone());
        let mut source = ArraySource::new(store, arrangement, selection.channel, layout)?;
        [source.irf, source.dnl] =
            [irf, dnl].map(|at| at.map(|at| self.curve(at, source.layout())));
        Ok(source)
    }

    /// The array at `at`, and what its axes mean. `curve` is an IRF or DNL beside it.
    fn arrange(
        &self,
        at: usize,
        curve: Option<usize>,
        selection: &Selection,
        layout: &mut Layout,
    ) -> Result<(Box<dyn Store>, Arrangement)> {
        let mut store: Box<dyn Store> = Box::new(self.loaders[at]()?);
        // The file's `axes` are those of its histograms, and not of the IRF that is read from it.
        let is_curve = self.entries[at].is_called(&["irf", "dnl"]);
        let stated = self.axes.as_ref().filter(|_| !is_curve && store.shape().len() > 1);
        let given = selection.axes.as_ref().map(|text| (text, "--axes"));
        let mut letters: Vec<Option<char>>;
        if let Some((text, origin)) = given.or(stated.map(|text| (text, "the variable axes ="))) {
            letters = axes::parse(text, origin, store.shape())?.into_iter().map(Some).collect();
            if self.is_matlab {
                store = axes::check_matlab_order(store, &letters, &mut layout.notes)?;
            }
        } else {
            times::split_table(&mut store, layout)?;
            letters = vec![None; store.shape().len()];
            let length = curve.map(|curve| volume(&self.entries[curve].shape));
            match length.and_then(|length| axes::as_long_as(length, store.shape(), &letters)) {
                Some(axis) => letters[axis] = Some('H'),
                None => store = axes::find_histogram(store, &mut letters, None, &mut layout.notes)?,
            }
        }
        let arrangement = if self.is_matlab {
            axes::matlab_order(letters, store.shape())?
        } else {
            Arrangement::in_stored_order(&axes::complete(&letters)?)
        };
        Ok((store, arrangement))
    }

    /// The time base and the pixel size of the histograms at `path`.
    fn read_scales(&self, path: &str, bins: usize, layout: &mut Layout) -> Result<()> {
        let mut time = |name| {
            self.number(path, name)
                .map(|value| rules::positive_time(name, value, &mut layout.notes))
        };
        layout.bin_width_ns = time("bin_width_ns")?.or(layout.bin_width_ns);
        layout.period_ns = time("period_ns")?;
        let start_ns = self.number(path, "start_ns")?.filter(|start| start.is_finite());
        layout.start_ns = start_ns.or(layout.start_ns);
        if layout.bin_width_ns.is_none()
            && bins <= MAX_BINS
            && let Some(at) = rules::times(&self.entries, path, bins)
        {
            times::set_from(&self.entries[at].path, &self.values(at)?, layout);
        }
        let both = self.number(path, "pixel_size_um")?;
        let [x, y] = PixelSize::NAMES.map(|name| self.number(path, name));
        layout.pixel_size = PixelSize::new(x?.or(both), y?.or(both));
        Ok(())
    }
}
