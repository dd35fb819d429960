//! The values of `--irf-shift`, and the lists of numbers that hand a calibration from one fit to another.

use std::fmt;
use std::str::FromStr;

use super::values::{Time, number};

/// What a moving IRF's shift depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Along {
    Frames,
    Field,
}

impl fmt::Display for Along {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Frames => "frames",
            Self::Field => "field",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shift {
    Auto,
    Moving(Along),
    Given(Time),
}

impl FromStr for Shift {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "auto" => Ok(Self::Auto),
            "frames" => Ok(Self::Moving(Along::Frames)),
            "field" => Ok(Self::Moving(Along::Field)),
            _ => (text.parse().map(Self::Given))
                .map_err(|reason| format!("{reason}, or give `auto`, `frames` or `field`")),
        }
    }
}

impl fmt::Display for Shift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Moving(along) => along.fmt(f),
            Self::Given(time) => time.fmt(f),
        }
    }
}

/// `0.1, 0.25, -3`. A list from Python or TOML arrives with colons between its numbers.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Numbers(pub Vec<f64>);

impl FromStr for Numbers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.split([',', ':']).map(number).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Numbers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(f64::to_string)).join(", "))
    }
}
