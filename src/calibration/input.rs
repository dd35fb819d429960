//! The histograms of a job, with the curves and images that go with them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::controls::Control;
use super::parts::Division;
use super::pile_up::Timing;
use crate::error::{Error, Result};
use crate::io::census::Census;
use crate::io::labels::LabelImage;
use crate::io::rebin::Rebinned;
use crate::io::reverse::{self, Reversed};
use crate::io::selection::PixelMap;
use crate::io::source::{Channel, Curve, Layout, Selection, Source};
use crate::io::units::PixelSize;
use crate::io::{self, CurveChannel, CurveRole};
use crate::model::TimeBase;
use crate::notes::Notes;
use crate::settings::values::Time;
use crate::settings::{DataFlags, Flags};

/// What a caller holds in memory, in place of the files that flags would name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrays {
    pub irf: Option<Curve>,
    pub dnl: Option<Curve>,
    pub background_decay: Option<Curve>,
    pub donor: Option<Curve>,
    pub mask: Option<LabelImage>,
    pub labels: Option<LabelImage>,
}

/// A source with `--bin-width`, `--period`, `--irf`, `--dnl`, `--reverse-time` and `--rebin-time` applied.
pub(crate) struct Recording {
    pub source: Box<dyn Source>,
    /// Of the file's own bins, before any are summed.
    pub stored_bin_width_ns: Option<f64>,
    /// The same before `--bin-width`, and their number.
    pub stated_bin_width_ns: Option<f64>,
    pub stored_bins: usize,
    pub rebin: usize,
    pub period_ns: Option<f64>,
    pub pixel_size: Option<PixelSize>,
    /// Its bin width is `None` only if it shares the file's, and that is unknown.
    pub irf: Option<Curve>,
    /// One value per bin of `source`.
    pub dnl: Option<Curve>,
    /// The IRF before `--reverse-time`, for the workers of a Dask array, which apply the flags anew.
    #[cfg(feature = "python")]
    pub stored_irf: Option<Curve>,
    /// Where bins are summed, what has been seen of the file's own counts.
    pub stored_census: Option<Arc<Mutex<Census>>>,
}

pub(super) fn curve(
    spec: Option<&String>,
    role: CurveRole,
    channel: CurveChannel<'_>,
    notes: &mut Notes,
) -> Result<Option<Curve>> {
    let Some(spec) = spec else { return Ok(None) };
    let (curve, warning) = io::read_curve(spec, role, channel)?;
    if let Some(warning) = warning {
        notes.warn(format!("{spec}: {warning}"));
    }
    for note in &curve.notes {
        notes.choose(format!("{spec}: {note}"));
    }
    Ok(Some(curve))
}

fn checked_dnl(dnl: Curve, bins: usize) -> Result<Curve> {
    if dnl.values.len() != bins {
        let length = dnl.values.len();
        return Err(Error::Data(format!(
            "the DNL has {length} values, but the histograms have {bins} bins; give --dnl one value per bin"
        )));
    }
    if dnl.values.iter().any(|width| !(width.is_finite() && *width >= 0.0))
        || dnl.values.iter().all(|&width| width == 0.0)
    {
        return Err(Error::Data(
            "the DNL must hold relative bin widths: none negative, and not all zero".into(),
        ));
    }
    Ok(dnl)
}

impl Recording {
    pub(crate) fn new(
        mut source: Box<dyn Source>,
        flags: &DataFlags,
        arrays: &Arrays,
        notes: &mut Notes,
    ) -> Result<Self> {
        let layout = source.layout().clone();
        let stored_bin_width_ns = match flags.bin_width {
            Some(Time::Bins(_)) => {
                return Err(Error::Usage(
                    "--bin-width cannot be given in bins; use ps or ns".into(),
                ));
            }
            Some(Time::Ns(width)) => Some(width),
            None => layout.bin_width_ns,
        };
        let period_ns = match flags.period.map(|period| period.0) {
            Some(Time::Ns(period)) => Some(period),
            Some(bins) => stored_bin_width_ns.map(|width| bins.ns(width)),
            None => layout.period_ns,
        };

        let follow = CurveChannel::Follow(&layout);
        let irf_channel = flags.irf_channel.map_or(follow, CurveChannel::Explicit);
        let irf_file = flags.irf.as_ref().filter(|_| !flags.estimates_irf());
        if flags.irf_channel.is_some() && irf_file.is_none() {
            return Err(Error::Usage(
                "--irf-channel chooses within the file of --irf; give that too".into(),
            ));
        }
        let mut irf = match curve(irf_file, CurveRole::Irf, irf_channel, notes)?
            .or_else(|| arrays.irf.clone())
        {
            None if !flags.estimates_irf() => source.irf()?,
            given => given,
        };
        if let Some(irf) = &mut irf {
            // An IRF on the file's own bins follows a correction of their width.
            let own = |width: &f64| {
                layout.bin_width_ns.is_none_or(|file| (width / file - 1.0).abs() > 1e-4)
            };
            if irf.bin_width_ns.is_none() && irf.values.len() != layout.bins {
                notes.warn(format!(
                    "The IRF has {} bins, the data {}, and it states no bin width; the data's is taken.",
                    irf.values.len(),
                    layout.bins
                ));
            }
            irf.bin_width_ns = irf.bin_width_ns.filter(own).or(stored_bin_width_ns);
        }
        let dnl = match curve(flags.dnl.as_ref(), CurveRole::Dnl, follow, notes)?
            .or_else(|| arrays.dnl.clone())
        {
            None => source.dnl()?,
            given => given,
        };
        let blame = |error: Error| match &flags.dnl {
            Some(spec) => error.about(Path::new(spec)),
            None => error,
        };
        let mut dnl = dnl.map(|dnl| checked_dnl(dnl, layout.bins)).transpose().map_err(blame)?;
        #[cfg(feature = "python")]
        let stored_irf = irf.clone();
        if flags.reverse_time {
            source = Box::new(Reversed(source));
            irf = irf.map(|irf| reverse::irf(irf, &layout, stored_bin_width_ns));
            dnl.iter_mut().for_each(|dnl| dnl.values.reverse());
        }
        let (rebin, mut stored_census) = (flags.rebin_time.unwrap_or(1), None);
        if rebin > 1 {
            let rebinned = Rebinned::new(source, rebin)?;
            stored_census = Some(Arc::clone(&rebinned.census));
            source = Box::new(rebinned);
            dnl = dnl.map(|dnl| Rebinned::rebin_dnl(dnl, rebin));
        }
        if let Some(note) = layout.period_note.filter(|_| flags.period.is_none()) {
            notes.choose(note);
        }
        for note in &source.layout().notes {
            notes.choose(note);
        }
        for warning in &layout.warnings {
            notes.warn(warning);
        }
        Ok(Self {
            source,
            stored_bin_width_ns,
            stated_bin_width_ns: layout.bin_width_ns,
            stored_bins: layout.bins,
            rebin,
            period_ns,
            pixel_size: flags.pixel_size.or(layout.pixel_size),
            irf,
            dnl,
            #[cfg(feature = "python")]
            stored_irf,
            stored_census,
        })
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.source.layout()
    }

    pub(crate) fn bin_width_ns(&self) -> Option<f64> {
        self.stored_bin_width_ns.map(|width| width * self.rebin as f64)
    }

    pub(crate) fn time_base(&self) -> Result<TimeBase> {
        let missing = |what: &str| Err(Error::Data(format!("the file does not state {what}")));
        let (bin_width_ns, period_ns) = match (self.bin_width_ns(), self.period_ns) {
            (Some(width), Some(period)) => (width, period),
            (Some(_), None) => {
                return missing("the laser's period; give --period, such as --period 80MHz");
            }
            (None, Some(_)) => {
                return missing("the bin width; give --bin-width, such as --bin-width 48.8ps");
            }
            (None, None) => {
                return missing(
                    "the bin width or the laser's period; give --bin-width and --period",
                );
            }
        };
        let bins = self.layout().bins;
        if !(4.0 * bin_width_ns..=1e9 * bin_width_ns).contains(&period_ns)
            || bins as f64 * bin_width_ns > 100.0 * period_ns
        {
            return Err(Error::Data(format!(
                "a period of {period_ns} ns does not go with {bins} bins of {bin_width_ns} ns; \
                 check --period and --bin-width, which are in ns unless they name a unit"
            )));
        }
        Ok(TimeBase { bins, bin_width_ns, period_ns })
    }
}

/// Everything that a fit reads.
pub(crate) struct Input {
    /// The file, or what to call histograms that are in memory.
    pub name: PathBuf,
    pub recording: Recording,
    pub time: TimeBase,
    pub timing: Timing,
    pub mask: Option<PixelMap>,
    pub labels: Option<PixelMap>,
    pub background_decay: Option<Control>,
    pub donor: Option<Control>,
    pub division: Division,
    pub notes: Notes,
}

impl Input {
    pub(crate) fn open(path: &Path, flags: &Flags, arrays: Arrays) -> Result<Self> {
        flags.check()?;
        let threads = flags.hardware.thread_count();
        let selection = Selection { threads, ..flags.data.selection(Channel::Main) };
        Self::new(path, io::open(path, &selection)?, flags, arrays)
    }

    pub(crate) fn new(
        name: &Path,
        source: Box<dyn Source>,
        flags: &Flags,
        arrays: Arrays,
    ) -> Result<Self> {
        flags.check()?;
        let mut notes = Notes::default();
        let recording = Recording::new(source, &flags.data, &arrays, &mut notes)
            .map_err(|error| error.about(name))?;
        let time = recording.time_base().map_err(|error| error.about(name))?;
        if recording.irf.is_none() && flags.irf_fwhm.is_none() && !flags.data.estimates_irf() {
            return Err(Error::file(
                name,
                "the file holds no IRF; give --irf FILE, or --irf-fwhm for a Gaussian, or --irf estimate",
            ));
        }
        let map = |spec: &Option<String>, array: Option<LabelImage>, flag: &str| {
            let image = spec.as_deref().map(io::read_labels).transpose()?.or(array);
            let map = image.map(|image| PixelMap::new(image, recording.layout(), flag));
            map.transpose().map_err(|error| error.about(spec.as_ref().map_or(name, Path::new)))
        };
        let mut control = |role, spec: &Option<String>, array| {
            Control::read(role, (spec.as_ref(), array), &recording, flags, &mut notes)
        };
        let own = &flags.components;
        Ok(Self {
            name: name.to_owned(),
            timing: Timing::new(&recording, &time, flags).map_err(|error| error.about(name))?,
            background_decay: control(
                CurveRole::BackgroundDecay,
                &own.background_decay,
                arrays.background_decay,
            )?,
            donor: control(CurveRole::Donor, &own.donor, arrays.donor)?,
            mask: map(&flags.mask, arrays.mask, "--mask")?,
            labels: map(&flags.labels, arrays.labels, "--labels")?,
            division: Division::new(recording.layout(), flags.irf_moves_along()),
            recording,
            time,
            notes,
        })
    }
}

/// The files that these flags read besides the input.
pub(crate) fn named_files(flags: &Flags) -> Vec<PathBuf> {
    let irf = flags.data.irf.as_ref().filter(|_| !flags.data.estimates_irf());
    let specs = [irf, flags.data.dnl.as_ref(), flags.mask.as_ref(), flags.labels.as_ref()];
    let controls =
        [&flags.components.background_decay, &flags.components.donor].map(Option::as_ref);
    specs.into_iter().chain(controls).flatten().map(|spec| io::split_spec(spec).0).collect()
}
