//! The values that flags take. Each parses from text and prints back to the same value.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use crate::io::units::{PixelSize, unit_in_um};
use crate::model::{Quantity, Span};
use crate::posterior::GridSizes;

type Parsed<T> = Result<T, String>;

pub(crate) fn number(text: &str) -> Parsed<f64> {
    match text.trim().parse::<f64>() {
        Ok(value) if value.is_finite() => Ok(value),
        _ => Err(format!("`{text}` is not a finite number")),
    }
}

/// As a number where that loses nothing, else as the text that the flag takes.
macro_rules! serialize_as_flag {
    ($($kind:ty),*) => {$(
        impl Serialize for $kind {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let text = self.to_string();
                match text.parse() {
                    Ok(value) => serializer.serialize_f64(value),
                    Err(_) => serializer.serialize_str(&text),
                }
            }
        }
    )*};
}
serialize_as_flag!(Time, Period, Extent<Time>, Extent<Number>, Auto<Number>, Grid);
serialize_as_flag!(PixelSize, super::shift::Shift, super::shift::Numbers);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Number(pub f64);

impl FromStr for Number {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        number(text).map(Self)
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Time {
    Ns(f64),
    /// Bins of the input as it is stored.
    Bins(f64),
}

impl Time {
    pub(crate) fn ns(self, bin_width_ns: f64) -> f64 {
        match self {
            Self::Ns(ns) => ns,
            Self::Bins(bins) => bins * bin_width_ns,
        }
    }

    pub(crate) fn is_positive(self) -> bool {
        self.ns(1.0) > 0.0
    }
}

fn without_unit<'a>(text: &'a str, unit: &str) -> Option<&'a str> {
    let (value, end) = text.split_at_checked(text.len().checked_sub(unit.len())?)?;
    end.eq_ignore_ascii_case(unit).then_some(value)
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let value =
            |unit: &str| without_unit(text.trim(), unit).and_then(|value| number(value).ok());
        let ns = (value("").or(value("ns")))
            .or(value("ps").map(|ps| ps / 1e3))
            .or(value("us").or(value("µs")).map(|us| us * 1e3));
        (ns.filter(|ns| ns.is_finite()).map(Self::Ns))
            .or(value("bin").or(value("bins")).map(Self::Bins))
            .ok_or_else(|| format!("`{text}` is not a time; give a finite number of ns, or end it in ps, ns, us or bin"))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ns(ns) => ns.fmt(f),
            Self::Bins(bins) => write!(f, "{bins}bin"),
        }
    }
}

pub(crate) fn positive_time(text: &str) -> Parsed<Time> {
    Some(text.parse()?)
        .filter(|time: &Time| time.is_positive())
        .ok_or_else(|| "it must be above zero".into())
}

/// A time, or a rate in MHz.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Period(pub Time);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        match without_unit(text.trim(), "MHz") {
            Some(rate) => positive_time(&(1e3 / number(rate)?).to_string())
                .map_err(|_| "the rate must be above zero".into()),
            None => positive_time(text)
                .map_err(|reason| format!("{reason}; or give a rate such as 80MHz")),
        }
        .map(Self)
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for PixelSize {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let side = |text: &str| {
            let value = text.trim().trim_end_matches(char::is_alphabetic);
            let unit = &text.trim()[value.len()..];
            Some(number(value).ok()? * if unit.is_empty() { 1.0 } else { unit_in_um(unit)? })
        };
        let (x, y) = text.split_once(':').unwrap_or((text, text));
        side(x).zip(side(y)).and_then(|(x, y)| Self::new(Some(x), Some(y))).ok_or_else(|| {
            format!("`{text}` is not a pixel size; give µm above zero, or end it in nm, um or mm, or give X:Y")
        })
    }
}

impl fmt::Display for PixelSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.x_um == self.y_um {
            self.x_um.fmt(f)
        } else {
            write!(f, "{}:{}", self.x_um, self.y_um)
        }
    }
}

/// One value, or a range `A:B`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Extent<T>(pub T, pub T);

impl<T: FromStr<Err = String> + Copy> FromStr for Extent<T> {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let (low, high) = text.split_once(':').unwrap_or((text, text));
        Ok(Self(low.parse()?, high.parse()?))
    }
}

impl<T: fmt::Display + PartialEq> fmt::Display for Extent<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == self.1 { self.0.fmt(f) } else { write!(f, "{}:{}", self.0, self.1) }
    }
}

impl Extent<Time> {
    pub(crate) fn ns(self, bin_width_ns: f64) -> Span {
        Span::new(self.0.ns(bin_width_ns), self.1.ns(bin_width_ns))
    }
}

impl From<Span> for Extent<Time> {
    fn from(ns: Span) -> Self {
        Self(Time::Ns(ns.low), Time::Ns(ns.high))
    }
}

impl Extent<Number> {
    pub(crate) fn span(self) -> Span {
        Span::new(self.0.0, self.1.0)
    }
}

const REVERSED: &str = "the range is reversed; put the lower end first";

fn times(text: &str) -> Parsed<Extent<Time>> {
    match text.parse()? {
        Extent(Time::Ns(low), Time::Ns(high)) | Extent(Time::Bins(low), Time::Bins(high))
            if low > high =>
        {
            Err(REVERSED.into())
        }
        extent => Ok(extent),
    }
}

pub(crate) fn lifetimes(text: &str) -> Parsed<Extent<Time>> {
    let extent = times(text)?;
    if extent.0.is_positive() && extent.1.is_positive() {
        Ok(extent)
    } else {
        Err("a lifetime must be above zero".into())
    }
}

pub(crate) fn stretch(text: &str) -> Parsed<Extent<Time>> {
    let extent = times(text)?;
    if extent.0 == extent.1 {
        Err("the range is empty; give A:B with A below B".into())
    } else {
        Ok(extent)
    }
}

pub(crate) fn fractions(text: &str) -> Parsed<Extent<Number>> {
    let extent: Extent<Number> = text.parse()?;
    match extent.span() {
        Span { low, high } if low > high => Err(REVERSED.into()),
        Span { low, high } if low < 0.0 || high > 1.0 => Err("a fraction lies from 0 to 1".into()),
        _ => Ok(extent),
    }
}

pub(crate) fn not_negative(text: &str) -> Parsed<f64> {
    Some(number(text)?)
        .filter(|&value| value >= 0.0)
        .ok_or_else(|| "it must not be negative".into())
}

pub(crate) fn at_least_one(text: &str) -> Parsed<usize> {
    text.parse()
        .ok()
        .filter(|&count| count > 0)
        .ok_or_else(|| "give a whole number from 1 up".into())
}

/// A probability, or a percentage.
pub(crate) fn interval(text: &str) -> Parsed<f64> {
    let percent = text.strip_suffix('%');
    let value = number(percent.unwrap_or(text))?;
    let probability = if percent.is_some() || value > 1.0 { value / 100.0 } else { value };
    if (0.05..=0.9999).contains(&probability) {
        Ok(probability)
    } else {
        Err("give a probability from 0.05 to 0.9999, such as 0.68 or 68%".into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Auto<T> {
    Auto,
    Given(T),
}

impl<T: FromStr<Err = String>> FromStr for Auto<T> {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        match text {
            "auto" => Ok(Self::Auto),
            _ => {
                text.parse().map(Self::Given).map_err(|reason| format!("{reason}, or give `auto`"))
            }
        }
    }
}

impl<T: fmt::Display> fmt::Display for Auto<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Auto => f.write_str("auto"),
            Self::Given(value) => value.fmt(f),
        }
    }
}

pub(crate) fn floor(text: &str) -> Parsed<Auto<Number>> {
    match text.parse()? {
        Auto::Given(Number(counts)) if counts < 0.0 => Err("it must not be negative".into()),
        floor => Ok(floor),
    }
}

/// `f_short=201,tau_long=41`
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Grid(pub GridSizes);

impl FromStr for Grid {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        let mut sizes = GridSizes::new();
        for axis in text.split(',') {
            let (name, size) =
                axis.split_once('=').ok_or("give NAME=NODES for each axis, such as f_short=201")?;
            let name = name.trim().replace('-', "_");
            let parameters = || Quantity::ALL.into_iter().filter(|quantity| !quantity.is_derived());
            let quantity =
                parameters().find(|quantity| quantity.name() == name).ok_or_else(|| {
                    let names: Vec<_> = parameters().map(Quantity::name).collect();
                    format!("`{name}` is not one of {}", names.join(", "))
                })?;
            if sizes.iter().any(|&(named, _)| named == quantity) {
                return Err(format!("{name} is named twice"));
            }
            let size = size.trim().parse().ok().filter(|&size| size >= 2);
            sizes.push((
                quantity,
                size.ok_or(format!("{name} needs a whole number of nodes, from 2 up"))?,
            ));
        }
        Ok(Self(sizes))
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let axes: Vec<_> =
            self.0.iter().map(|(quantity, size)| format!("{}={size}", quantity.name())).collect();
        f.write_str(&axes.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_units_and_refuses_nonsense() {
        for (text, ns) in
            [("2.5", 2.5), ("450ps", 0.45), ("0.5us", 500.0), ("-3 ns", -3.0), ("-0.5bin", -0.05)]
        {
            assert_eq!(text.parse::<Time>().unwrap().ns(0.1), ns);
        }
        assert_eq!("80MHz".parse(), Ok(Period(Time::Ns(12.5))));
        for text in ["nan", "inf", "NaNps", "", "3 s", "1e308us", "é"] {
            assert!(text.parse::<Time>().is_err(), "{text}");
        }
        assert!("0MHz".parse::<Period>().is_err());
        assert!(
            lifetimes("3:1").is_err() && lifetimes("0:1").is_err() && stretch("4bin:4bin").is_err()
        );
        assert_eq!((interval("68"), interval("68%")), (Ok(0.68), Ok(0.68)));
    }
}
