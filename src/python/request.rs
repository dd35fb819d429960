//! The arguments of `fit`, as an input and its flags.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use clap::{Args, FromArgMatches};
use pyo3::prelude::*;
use serde_json::{Map, Value};

use super::signal::{ARRAY, Signal};
use crate::calibration::input::{Arrays, Input};
use crate::error::{Error, Result};
use crate::fit::job::claim_output;
use crate::io::output::PendingFile;
use crate::io::source::{Channel, Curve};
use crate::settings::config::Config;
use crate::settings::{Flags, parse_map};

fn keywords(json: &str) -> Result<Map<String, Value>> {
    serde_json::from_str(json).map_err(|error| Error::Usage(format!("malformed keywords: {error}")))
}

pub(super) fn parse_keywords<T: Args + FromArgMatches>(json: &str) -> Result<T> {
    parse_map(&keywords(json)?)
}

/// Where histograms come from.
pub(super) enum Origin {
    File(PathBuf),
    Array(Box<Signal>),
}

impl FromPyObject<'_, '_> for Origin {
    type Error = PyErr;

    fn extract(counts: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        match counts.extract() {
            Ok(path) => Ok(Self::File(path)),
            Err(_) => Ok(Self::Array(Box::new(counts.extract()?))),
        }
    }
}

#[derive(FromPyObject)]
pub(super) struct Request {
    /// JSON
    keywords: String,
    /// By keyword, the arrays that were given for files.
    arrays: BTreeMap<String, Signal>,
    /// The `irf` and `dnl` that came with the counts, which serve unless others are given.
    stored: BTreeMap<String, Signal>,
    config: Option<PathBuf>,
}

pub(super) struct Opened {
    pub input: Input,
    pub flags: Flags,
    /// For the result.
    pub attributes: Vec<(&'static str, String)>,
    /// For each axis of an array; empty for a file.
    pub letters: String,
    /// The array of `dnl`, on the bins as they are stored.
    pub dnl: Option<Curve>,
}

impl Opened {
    pub(super) fn claim(&self, path: &Path, force: bool) -> Result<PendingFile> {
        claim_output(path, force, &self.input.name, &self.flags)
    }
}

impl Request {
    /// An array counts as its flag given, both against a configuration file and in the checks.
    fn flags(&self) -> Result<Flags> {
        let mut given = keywords(&self.keywords)?;
        given.extend(self.arrays.keys().map(|name| (name.clone(), ARRAY.into())));
        let flags = match &self.config {
            Some(path) => Config::read(path)?.under(given)?,
            None => Flags::from_map(&given)?,
        };
        flags.check()?;
        let mut map = flags.to_map();
        map.retain(|name, _| !self.arrays.contains_key(name));
        Flags::from_map(&map)
    }

    pub(super) fn open(mut self, counts: Origin) -> Result<Opened> {
        let flags = match &counts {
            Origin::File(path) => self.flags()?.for_input(path)?,
            Origin::Array(_) => self.flags()?,
        };
        let mut attributes = Vec::new();
        if !self.arrays.is_empty() {
            let names: Vec<&str> = self.arrays.keys().map(String::as_str).collect();
            attributes.push(("arrays", names.join(" ")));
        }
        let mut curve = |name: &str, is_named: bool| {
            let stored = self.stored.remove(name).filter(|_| !is_named);
            let signal = self.arrays.remove(name).or(stored);
            signal.map(|signal| signal.curve(name, flags.data.channel)).transpose()
        };
        let irf = curve("irf", flags.data.irf.is_some() || flags.irf_fwhm.is_some())?;
        let dnl = curve("dnl", flags.data.dnl.is_some())?;
        let (background_decay, donor) = (curve("background_decay", true)?, curve("donor", true)?);
        let mut image = |name| self.arrays.remove(name).map(Signal::image).transpose();
        let arrays = Arrays {
            irf,
            dnl: dnl.clone(),
            background_decay,
            donor,
            mask: image("mask")?,
            labels: image("labels")?,
        };
        let (input, letters) = match counts {
            Origin::File(path) => (Input::open(&path, &flags, arrays)?, String::new()),
            Origin::Array(signal) => {
                let name = Path::new(ARRAY);
                let bins =
                    arrays.dnl.as_ref().or(arrays.irf.as_ref()).map(|curve| curve.values.len());
                let (source, letters) = signal
                    .open(&flags.data.selection(Channel::All), bins)
                    .map_err(|error| error.about(name))?;
                (
                    Input::new(name, crate::io::checked(Box::new(source), name), &flags, arrays)?,
                    letters,
                )
            }
        };
        Ok(Opened { input, flags, attributes, letters, dnl })
    }
}
