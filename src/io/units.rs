//! Times and lengths as files spell them.

/// The distance from one pixel to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PixelSize {
    pub x_um: f64,
    pub y_um: f64,
}

impl PixelSize {
    /// The attributes that hold it, in native files, results and xarray objects.
    pub(crate) const NAMES: [&str; 2] = ["pixel_size_x_um", "pixel_size_y_um"];

    /// A side that is not stated equals the other. Programs write 0 or garbage for a size that
    /// they do not know, so only sides from a picometre to a metre count.
    pub(crate) fn new(x_um: Option<f64>, y_um: Option<f64>) -> Option<Self> {
        let (x_um, y_um) = (x_um.or(y_um)?, y_um.or(x_um)?);
        [x_um, y_um].iter().all(|side| (1e-6..1e6).contains(side)).then_some(Self { x_um, y_um })
    }

    /// From the attributes or variables of [`Self::NAMES`], or `pixel_size_um` for both.
    pub(crate) fn from_named(number: impl Fn(&str) -> Option<f64>) -> Option<Self> {
        let [x, y] = Self::NAMES.map(|name| number(name).or_else(|| number("pixel_size_um")));
        Self::new(x, y)
    }

    pub(crate) fn named(self) -> [(&'static str, f64); 2] {
        [(Self::NAMES[0], self.x_um), (Self::NAMES[1], self.y_um)]
    }
}

/// How many micrometres the unit is.
pub(crate) fn unit_in_um(unit: &str) -> Option<f64> {
    let unit = unit.trim().to_lowercase().replace("metre", "meter");
    Some(match unit.trim_end_matches('s') {
        "pm" => 1e-6,
        "å" | "angstrom" => 1e-4,
        "nm" | "nanometer" => 1e-3,
        // ImageJ escapes the micro sign.
        "um" | "µm" | "μm" | "\\u00b5m" | "micron" | "micrometer" => 1.0,
        "mm" | "millimeter" => 1e3,
        "cm" | "centimeter" => 1e4,
        "m" | "meter" if unit != "ms" => 1e6,
        _ => return None,
    })
}

/// The unit of `bins` times in steps of `step`, in ns and as a word. A record spans from about one
/// to some thousand nanoseconds, which rules out most units; picoseconds look like channel numbers.
pub(crate) fn likely_time_unit(step: f64, bins: usize) -> Option<(f64, &'static str)> {
    match step {
        1e-14..1e-8 => Some((1e9, "seconds")),
        ..1.0 if step * bins as f64 >= 0.5 => Some((1.0, "nanoseconds")),
        _ => None,
    }
}

/// How many nanoseconds the unit is.
pub(crate) fn unit_in_ns(unit: &str) -> Option<f64> {
    Some(match unit.trim().to_lowercase().as_str() {
        "fs" | "femtosecond" | "femtoseconds" => 1e-6,
        "ps" | "psec" | "picosecond" | "picoseconds" => 1e-3,
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => 1.0,
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => 1e3,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1e6,
        "s" | "sec" | "second" | "seconds" => 1e9,
        _ => return None,
    })
}

pub(crate) fn positive(value: f64) -> Option<f64> {
    (value.is_finite() && value > 0.0).then_some(value)
}

/// The step of evenly rising values, allowing for their rounding in print.
pub(crate) fn even_step(values: &[f64]) -> Option<f64> {
    let (first, last) = (values.first()?, values.last()?);
    let step = positive((last - first) / (values.len() - 1) as f64)?;
    let on_grid =
        |(index, value): (usize, &f64)| (value - first - index as f64 * step).abs() < 0.45 * step;
    let no_gaps = values.windows(2).all(|pair| (pair[1] - pair[0] - step).abs() < 0.7 * step);
    (no_gaps && values.iter().enumerate().all(on_grid)).then_some(step)
}

/// True of a time or channel column, even a damaged one, and of no decay.
pub(crate) fn is_mostly_rising(values: &[f64]) -> bool {
    let rising = values.windows(2).filter(|pair| pair[1] > pair[0]).count();
    rising > 1 && 10 * rising >= 9 * (values.len() - 1)
}
