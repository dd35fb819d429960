//! `--config FILE.toml`: flags in a file, and a result's settings in that form.

use std::io::Read;
use std::path::{Path, PathBuf, absolute};

use clap::{Args, FromArgMatches};
use serde_json::{Map, Value};

use super::patterns::from_folder;
use super::{Flags, command, parse_map};
use crate::error::{Error, Result};
use crate::io::result::read::ResultFile;
use crate::io::split_spec;

const MAX_BYTES: u64 = 1 << 20;

/// The flags that take `FILE[:/dataset]`.
pub(crate) const FILE_FLAGS: [&str; 6] =
    ["irf", "dnl", "background_decay", "donor", "mask", "labels"];

/// A flag that is given, and the file's flags that describe another choice of the same thing.
const DISPLACES: [(&str, &[&str]); 12] = [
    ("irf_shift", &["irf_shifts"]),
    (
        "tau",
        &[
            "tau_short",
            "tau_middle",
            "tau_long",
            "donor",
            "donor_lifetimes",
            "evidence",
            "tau_covariance",
        ],
    ),
    ("tau_short", &["tau", "tau_covariance"]),
    ("tau_long", &["tau", "donor", "donor_lifetimes", "tau_covariance"]),
    ("donor", &["tau", "tau_long", "donor_lifetimes"]),
    ("donor_lifetimes", &["tau", "tau_long", "donor"]),
    ("irf", &["irf_fwhm", "irf_center"]),
    ("irf_fwhm", &["irf", "irf_channel", "irf_lifetime", "irf_background", "irf_interpolation"]),
    ("pulses", &["photons_per_pulse"]),
    ("photons_per_pulse", &["pulses"]),
    ("grid", &["method"]),
    ("device", &["backend"]),
];

/// The file and the dataset that the flag `name` refers to, if it refers to any.
pub(crate) fn file_of(name: &str, value: &Value) -> Option<(PathBuf, Option<String>)> {
    let spec = value.as_str().filter(|spec| (name, *spec) != ("irf", "estimate"))?;
    FILE_FLAGS.contains(&name).then(|| split_spec(spec))
}

/// `flags` with `given` laid over them, and without those that it displaces.
pub(crate) fn overlaid(mut flags: Map<String, Value>, given: Map<String, Value>) -> Result<Flags> {
    let is = |name: &str, value: &str| given.get(name).is_some_and(|given| given == value);
    let mut displaced: Vec<&str> = DISPLACES
        .iter()
        .filter(|(name, _)| given.contains_key(*name))
        .flat_map(|(_, others)| others.iter().copied())
        .collect();
    if is("method", "mcmc") {
        displaced.extend(["grid", "backend", "device"]);
    }
    if is("backend", "cpu") || is("backend", "reference") {
        displaced.push("device");
    }
    flags.retain(|name, _| !displaced.contains(&name.as_str()));
    flags.extend(given);
    Flags::from_map(&flags)
}

fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Boolean(switch) => switch.into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => {
            Value::Object(table.into_iter().map(|(key, item)| (key, to_json(item))).collect())
        }
        // JSON would make null of NaN, which means "not set"; as text the flag refuses it.
        other => other.to_string().into(),
    }
}

/// The keys of a file that are not taken yet, with underscores.
pub(crate) struct Config {
    path: PathBuf,
    keys: Map<String, Value>,
}

impl Config {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut config = Self { path: path.to_owned(), keys: Map::new() };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| match error.kind() {
                std::io::ErrorKind::NotFound => Error::file(path, "no such file"),
                _ => Error::file(path, format!("cannot be read: {error}")),
            })?;
        // This follows a byte order mark, also that of the UTF-16 which PowerShell writes.
        let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
        if malformed || bytes.len() as u64 > MAX_BYTES {
            return Err(config.refuse("this is no TOML file; --config takes UTF-8 text"));
        }
        let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            let number = before.matches('\n').count();
            config.refuse(format!(
                "line {} (`{}`) is not TOML: {}; write name = value, with a range, a unit or a file in quotes",
                number + 1,
                text.lines().nth(number).unwrap_or_default().trim(),
                error.message().trim()
            ))
        })?;
        // A pipe has no folder of its own.
        let folder = path.parent().filter(|_| path.is_file()).unwrap_or(Path::new(""));
        for (key, value) in table {
            let (name, mut value) = (key.replace('-', "_"), to_json(value));
            match value.as_str() {
                Some(spec) if file_of(&name, &value).is_some() => {
                    value = from_folder(folder, spec).into()
                }
                Some(path) if name == "output" || name == "sheet" => {
                    value = folder.join(path).to_string_lossy().into()
                }
                _ => {}
            }
            if config.keys.insert(name, value).is_some() {
                return Err(config.refuse(format!("`{key}` is given twice; remove one")));
            }
        }
        Ok(config)
    }

    fn refuse(&self, message: impl std::fmt::Display) -> Error {
        Error::Usage(format!("{}: {message}", self.path.display()))
    }

    /// Parses the keys one by one first, so that a complaint can name its key.
    fn parse<T: Args + FromArgMatches>(&self, keys: &Map<String, Value>) -> Result<T> {
        for (name, value) in keys {
            parse_map::<T>(&Map::from_iter([(name.clone(), value.clone())]))
                .map_err(|error| self.refuse(format!("key `{name}`: {error}")))?;
        }
        parse_map(keys)
    }

    /// Takes the keys that are flags of `T`.
    pub(crate) fn take<T: Args + FromArgMatches>(&mut self) -> Result<T> {
        let command = command::<T>();
        let names = command.get_arguments().map(|arg| arg.get_id().as_str());
        let keys = names.filter_map(|name| self.keys.remove_entry(name)).collect();
        self.parse(&keys)
    }

    /// The flags of the keys that are left, with `given` laid over them.
    pub(crate) fn under(self, given: Map<String, Value>) -> Result<Flags> {
        let flags = overlaid(self.parse::<Flags>(&self.keys)?.to_map(), given)?;
        flags.check().map_err(|error| self.refuse(error))?;
        Ok(flags)
    }
}

fn to_toml(value: &Value) -> String {
    match value {
        Value::String(text) => toml::Value::from(text.as_str()).to_string(),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(to_toml).collect::<Vec<_>>().join(", "))
        }
        // A seed may exceed TOML's integers.
        Value::Number(number) if number.is_u64() && !number.is_i64() => format!("\"{number}\""),
        other => other.to_string(),
    }
}

/// The file that repeats the run of a result, wherever it is saved and on whatever machine.
/// `found_at` says where the file of a flag lay when the result was made.
pub(crate) fn of_result(
    result: &ResultFile,
    found_at: impl Fn(&str) -> Option<PathBuf>,
) -> Result<String> {
    let Value::Object(mut settings) = result.json("settings") else {
        return Err(Error::file(&result.path, "the result holds no settings; fit the input again"));
    };
    settings.retain(|name, _| !matches!(name.as_str(), "device" | "threads"));
    let input = result.attributes.get("input").map_or("", String::as_str);
    let mut text = format!("# The settings of the fit of {input:?}\n");
    if let Some(names) = result.attributes.get("arrays") {
        text += &format!("# These were arrays in memory, and have to be given again: {names:?}\n");
    }
    for (name, mut value) in settings {
        if let Some((file, dataset)) = file_of(&name, &value) {
            let file = match found_at(&name) {
                Some(then) if then.exists() || !file.exists() => then,
                _ => absolute(&file).unwrap_or(file),
            };
            let dataset = dataset.map(|name| format!(":{name}")).unwrap_or_default();
            value = format!("{}{dataset}", file.display()).into();
        }
        text += &format!("{name} = {}\n", to_toml(&value));
    }
    Ok(text)
}
