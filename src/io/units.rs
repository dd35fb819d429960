//! Times as files spell them.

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
