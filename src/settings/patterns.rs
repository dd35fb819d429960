//! File names that differ from input to input, such as `--labels {stem}_masks.png`.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::Flags;
use super::config::file_of;
use crate::error::{Error, Result};
use crate::io::split_spec;

/// The input's file name without and with its extension, and its folder.
const PLACEHOLDERS: [&str; 3] = ["{stem}", "{name}", "{dir}"];

/// Parts the folder of a configuration file or a sample sheet from a pattern that it gives.
const ANCHOR: &str = "/./";

/// A file that exists is no pattern, whatever its name.
pub(crate) fn is_pattern(spec: &str) -> bool {
    PLACEHOLDERS.iter().any(|placeholder| spec.contains(placeholder))
        && !split_spec(spec).0.exists()
}

/// A flag's value as a file in `folder` gives it: a relative path starts from there.
pub(crate) fn from_folder(folder: &Path, spec: &str) -> String {
    let joined = folder.join(spec).to_string_lossy().into_owned();
    match spec {
        _ if joined == spec || !is_pattern(&joined) => joined,
        _ if spec.starts_with("{dir}") => spec.to_owned(),
        _ => format!("{}{ANCHOR}{spec}", folder.display()),
    }
}

/// One pass, so that braces in the input's own name stay as they are.
fn substitute(pattern: &str, input: &Path) -> String {
    let folder = input.parent().filter(|folder| !folder.as_os_str().is_empty());
    let values =
        [input.file_stem(), input.file_name(), Some(folder.unwrap_or(".".as_ref()).as_ref())];
    let piece = |piece: &str| {
        let filled = PLACEHOLDERS.iter().zip(values).find_map(|(placeholder, value)| {
            let before = piece.strip_suffix(placeholder)?;
            Some(format!("{before}{}", value.unwrap_or_default().display()))
        });
        filled.unwrap_or_else(|| piece.to_owned())
    };
    pattern.split_inclusive('}').map(piece).collect()
}

/// The file that a pattern names for `input`. It is looked for where any path would lead, and beside the input.
fn resolve(flag: &str, pattern: &str, input: &Path) -> Result<String> {
    let (base, relative) = pattern.split_once(ANCHOR).unwrap_or(("", pattern));
    let name = substitute(relative, input);
    let mut places = vec![Path::new(&substitute(base, input)).join(&name)];
    if !relative.starts_with("{dir}") && !Path::new(relative).starts_with(".") {
        places.extend(input.parent().map(|folder| folder.join(&name)));
    }
    places.dedup();
    let places: Vec<String> = places.iter().map(|place| place.to_string_lossy().into()).collect();
    let real = |spec: &String| split_spec(spec).0.canonicalize().ok();
    let found: Vec<(&String, PathBuf)> =
        places.iter().filter_map(|spec| Some((spec, real(spec)?))).collect();
    let flag = flag.replace('_', "-");
    let fault = match &found[..] {
        [(first, one), (second, other)] if one != other => format!(
            "--{flag} {relative} could be {first} or {second}; start it with ./ or with {{dir}}/ to say which"
        ),
        [(spec, _), ..] => return Ok((*spec).clone()),
        [] => format!(
            "--{flag} {relative} leads to {}: no such file; supply it, or correct the pattern",
            places.join(" or ")
        ),
    };
    Err(Error::file(input, fault))
}

impl Flags {
    /// The flags with each pattern replaced by the file that it names for `input`.
    pub(crate) fn for_input(&self, input: &Path) -> Result<Self> {
        let mut map = self.to_map();
        for (name, value) in &mut map {
            let spec = value.as_str().filter(|_| file_of(name, value).is_some());
            match spec {
                Some(pattern) if is_pattern(pattern) => {
                    *value = Value::String(resolve(name, pattern, input)?);
                }
                Some(spec) if spec.contains('{') && !split_spec(spec).0.exists() => {
                    let known = PLACEHOLDERS.join(", ");
                    let message = format!("no such file; a pattern may hold {known}");
                    return Err(Error::file(Path::new(spec), message));
                }
                _ => {}
            }
        }
        Self::from_map(&map)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fills_in_each_placeholder_once() {
        let filled = substitute("{dir}/{x}{stem}+{name}", Path::new("day/{name}.1.sdt"));
        assert_eq!(filled, "day/{x}{name}.1+{name}.1.sdt");
        assert_eq!(substitute("{dir}/{stem}.png", Path::new("a.sdt")), "./a.png");
    }
}
