//! The bins' times where they are stored as numbers: beside the counts, or in one table with them.

use std::ops::Range;

use crate::counts::Counts;
use crate::error::Result;

use super::array::Store;
use super::limits::{MAX_BINS, volume};
use super::source::Layout;
use super::units::{even_step, likely_time_unit, positive, unit_in_ns};
use super::values::{narrow, to_f64};

/// Fewer counts than this could rise evenly by chance.
const LEAST_TABLE_ROWS: usize = 4;

/// Sets the start and the bin width from even `times`. A `name` such as `time_ps` gives their unit.
pub(crate) fn set_from(name: &str, times: &[f64], layout: &mut Layout) {
    let Some(step) = even_step(times) else {
        layout.notes.push(format!("The steps of {name} are uneven, so it gives no bin width."));
        return;
    };
    let stated = name.rsplit_once('_').and_then(|(_, unit)| unit_in_ns(unit));
    let unit = match (stated, likely_time_unit(step, times.len())) {
        (Some(unit), _) => unit,
        (None, Some((unit, word))) => {
            layout.notes.push(format!(
                "The bin width is the step of {name}, which by its range is in {word}."
            ));
            unit
        }
        (None, None) => {
            layout.notes.push(format!(
                "The steps of {step} in {name} may count channels or time, so they give no bin width."
            ));
            return;
        }
    };
    layout.bin_width_ns = positive(step * unit);
    layout.start_ns = layout.start_ns.or(layout.bin_width_ns.map(|_| times[0] * unit));
}

/// If the array is two columns or two rows, of which the first rises evenly, that is the time:
/// `store` is left with the counts alone, and `layout` gets the times. Returns whether it was.
pub(crate) fn split_table(store: &mut Box<dyn Store>, layout: &mut Layout) -> Result<bool> {
    let shape = store.shape().to_vec();
    let rows = usize::try_from(volume(&shape) / 2).unwrap_or(usize::MAX);
    let pair = shape.iter().position(|&length| length == 2);
    let is_table = (LEAST_TABLE_ROWS..=MAX_BINS).contains(&rows) && shape.contains(&rows);
    let Some(pair) = pair.filter(|_| is_table) else {
        return Ok(false);
    };
    let mut column = |index: usize| {
        let mut region: Vec<_> = shape.iter().map(|&length| 0..length).collect();
        region[pair] = index..index + 1;
        store.read(&region).map(|values| to_f64(&values))
    };
    let times = column(0)?;
    if even_step(&times).is_none() {
        return Ok(false);
    }
    let counts = narrow(&column(1)?, |value| value);
    *store = Box::new(Column { shape: [rows], counts });
    layout.notes.push("The array is read as a table of times and counts.".to_owned());
    set_from("the time column", &times, layout);
    Ok(true)
}

struct Column {
    shape: [usize; 1],
    counts: Counts,
}

impl Store for Column {
    fn shape(&self) -> &[usize] {
        &self.shape
    }

    fn item_bytes(&self) -> usize {
        size_of::<f64>()
    }

    fn read(&mut self, region: &[Range<usize>]) -> Result<Counts> {
        Ok(self.counts.slice(region[0].clone()))
    }
}
