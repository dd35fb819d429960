//! Works out what the axes of a plain array mean.

use crate::error::{Error, Result};

use super::array::{Arrangement, ArraySource, Store};
use super::limits;
use super::source::{Channel, Layout, Source};
use super::values::to_f64;

/// Fewer bins than this show no shape.
pub(crate) const LEAST_DECAY_BINS: usize = 8;

/// One letter for each stored axis, from `--axes` or an `axes` attribute (the `origin`).
pub(crate) fn parse(text: &str, origin: &str, shape: &[usize]) -> Result<Vec<char>> {
    let letters: Vec<char> =
        text.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_uppercase()).collect();
    let repeated = (1..letters.len()).any(|at| letters[..at].contains(&letters[at]));
    let fault = if letters.len() != shape.len() {
        format!("names {} axes, but the array has {}", letters.len(), shape.len())
    } else if let Some(letter) = letters.iter().find(|&&letter| !"HTZCYX".contains(letter)) {
        format!("has the unknown letter {letter}")
    } else if repeated {
        "repeats a letter".to_owned()
    } else if !letters.contains(&'H') {
        "has no histogram axis H".to_owned()
    } else {
        return Ok(letters);
    };
    Err(Error::Data(format!(
        "{origin} \"{text}\" {fault}; give --axes one letter for each axis of the stored shape \
         {shape:?}: H for the histogram, and T, Z, C, Y or X for the others"
    )))
}

/// The letters that dimension names, such as xarray's, stand for.
pub(crate) fn from_names(names: &[Option<String>]) -> Vec<Option<char>> {
    let mut letters: Vec<Option<char>> = Vec::new();
    for name in names {
        let letter = name.as_deref().and_then(letter_of);
        letters.push(letter.filter(|_| !letters.contains(&letter)));
    }
    letters
}

fn letter_of(name: &str) -> Option<char> {
    let name = name.to_lowercase().replace(['_', '-', ' '], "");
    Some(match name.as_str() {
        "h" | "tau" | "bin" | "bins" | "timebin" | "timebins" | "microtime" | "microtimes"
        | "nanotime" | "dtime" | "tcspc" | "histogram" | "lifetime" | "delay" | "decay"
        | "arrivaltime" | "timens" | "timeps" | "tns" => 'H',
        "t" | "time" | "frame" | "frames" => 'T',
        "z" | "slice" | "plane" | "depth" => 'Z',
        "c" | "ch" | "channel" | "channels" | "detector" => 'C',
        "y" | "row" | "rows" | "line" => 'Y',
        "x" | "col" | "cols" | "column" | "columns" => 'X',
        _ => return None,
    })
}

/// Finds the histogram axis of an array whose `letters` do not include `H`, and marks it.
/// `by_custom` is the axis that the format usually has it on, for when the counts do not tell.
pub(crate) fn find_histogram(
    store: Box<dyn Store>,
    letters: &mut [Option<char>],
    by_custom: Option<usize>,
    notes: &mut Vec<String>,
) -> Result<Box<dyn Store>> {
    let shape = store.shape().to_vec();
    limits::check_array(&shape)?;
    let open = |&axis: &usize| shape[axis] > 1 && !matches!(letters[axis], Some('X' | 'Y'));
    let candidates: Vec<usize> = (0..shape.len()).filter(open).collect();
    if let [axis] = candidates[..] {
        letters[axis] = Some('H');
        return Ok(store);
    }
    let (store, decays) =
        if candidates.is_empty() { (store, Vec::new()) } else { decay_axes(store)? };
    let decays: Vec<usize> = decays.into_iter().filter(|axis| candidates.contains(axis)).collect();
    if let Some(axis) = by_custom.filter(|axis| decays.len() != 1 && candidates.contains(axis)) {
        letters[axis] = Some('H');
        notes.push(format!("Axis {axis} of the stored shape {shape:?} is taken as the histogram, as is usual; --axes overrides this."));
        return Ok(store);
    }
    let [axis] = decays[..] else {
        let spell = |&axis: &usize| {
            let mut letters = letters.to_vec();
            letters[axis] = Some('H');
            complete(&letters).ok().map(|letters| format!("--axes {}", String::from_iter(letters)))
        };
        let mut choices: Vec<String> = candidates.iter().rev().filter_map(spell).collect();
        if choices.is_empty() {
            choices.push("--axes".to_owned());
        }
        return Err(Error::Data(format!(
            "nothing shows which axis of the stored shape {shape:?} is the histogram; name it H with {}",
            choices.join(" or ")
        )));
    };
    letters[axis] = Some('H');
    notes.push(format!(
        "Axis {axis} of the stored shape {shape:?} is taken as the histogram, being the only one \
         along which the counts decay; --axes overrides this."
    ));
    Ok(store)
}

/// Gives the unnamed axes the letters that are left, ending in Y and X.
pub(crate) fn complete(letters: &[Option<char>]) -> Result<Vec<char>> {
    let mut spare = "XYZTC".chars().filter(|&letter| !letters.contains(&Some(letter)));
    let reversed: Option<Vec<char>> =
        letters.iter().rev().map(|letter| letter.or_else(|| spare.next())).collect();
    let reversed = reversed.ok_or_else(|| {
        Error::Data(format!(
            "the array has {} axes, and at most 6 (T, Z, C, Y, X, H) can be read",
            letters.len()
        ))
    })?;
    Ok(reversed.into_iter().rev().collect())
}

/// As [`complete`], but axes of length 1 are left out, and use up no letter.
pub(crate) fn without_short_axes(letters: &[Option<char>], shape: &[usize]) -> Result<Arrangement> {
    let is_kept = |&axis: &usize| shape[axis] > 1 || letters[axis] == Some('H');
    let kept: Vec<usize> = (0..shape.len()).filter(is_kept).collect();
    let letters = complete(&kept.iter().map(|&axis| letters[axis]).collect::<Vec<_>>())?;
    let Arrangement { histogram, image } = Arrangement::in_stored_order(&letters);
    let image = image.into_iter().map(|(letter, axis)| (letter, kept[axis])).collect();
    Ok(Arrangement { histogram: kept[histogram], image })
}

/// MATLAB's first two axes are the rows and columns of its images, and are stored last.
pub(crate) fn matlab_order(mut letters: Vec<Option<char>>, shape: &[usize]) -> Result<Arrangement> {
    for letter in ['Y', 'X'] {
        let unnamed =
            (0..shape.len()).rev().find(|&axis| letters[axis].is_none() && shape[axis] > 1);
        if let Some(axis) = unnamed.filter(|_| !letters.contains(&Some(letter))) {
            letters[axis] = Some(letter);
        }
    }
    let mut arrangement = Arrangement::in_stored_order(&complete(&letters)?).squeezed(shape);
    arrangement.image.sort_by_key(|&(letter, _)| "YX".find(letter));
    Ok(arrangement)
}

/// Notes it if `--axes` seems to follow MATLAB's order of the axes, instead of the stored one.
pub(crate) fn check_matlab_order(
    store: Box<dyn Store>,
    letters: &[Option<char>],
    notes: &mut Vec<String>,
) -> Result<Box<dyn Store>> {
    let (store, decays) = decay_axes(store)?;
    if decays.len() == 1 && letters[decays[0]] != Some('H') {
        notes.push(format!(
            "The counts decay along stored axis {}, which --axes does not call H; --axes follows \
             the stored order, the reverse of MATLAB's.",
            decays[0]
        ));
    }
    Ok(store)
}

/// The one axis that has the `length` of a curve stored on the same bins.
pub(crate) fn as_long_as(length: u64, shape: &[usize], letters: &[Option<char>]) -> Option<usize> {
    let mut matching = (0..shape.len()).filter(|&axis| shape[axis] as u64 == length);
    matching
        .next()
        .filter(|&axis| matching.next().is_none() && matches!(letters[axis], None | Some('T')))
}

/// The stored axes along which the summed counts look like a decay.
pub(crate) fn decay_axes(store: Box<dyn Store>) -> Result<(Box<dyn Store>, Vec<usize>)> {
    let shape = store.shape().to_vec();
    let last = shape.iter().rposition(|&length| length > 1).unwrap_or_default();
    let as_stored =
        Arrangement { histogram: last, image: (0..last).map(|axis| ('?', axis)).collect() };
    let mut rows = ArraySource::new(store, as_stored, Channel::All, Layout::default())?;
    let layout = rows.layout().clone();
    // An axis too long to be a histogram needs no profile.
    let profile = |&length: &usize| vec![0.0; if length > limits::MAX_BINS { 0 } else { length }];
    let mut profiles: Vec<Vec<f64>> = shape.iter().map(profile).collect();
    for batch in layout.batches() {
        let values = to_f64(&rows.read(batch.clone())?);
        for (index, row) in batch.zip(values.chunks(layout.bins)) {
            let mut total = 0.0;
            for (sum, &value) in
                profiles[last].iter_mut().zip(row).filter(|(_, value)| value.is_finite())
            {
                *sum += value;
                total += value;
            }
            for (profile, at) in profiles.iter_mut().zip(layout.position(index)) {
                if let Some(sum) = profile.get_mut(at) {
                    *sum += total;
                }
            }
        }
    }
    let decays = (0..shape.len()).filter(|&axis| is_decay(&profiles[axis])).collect();
    Ok((rows.into_store(), decays))
}

/// One peak, reached quickly and left slowly along a convex tail. Cells and beads are about as
/// steep on both sides, gradients are not convex, and noise has many peaks.
fn is_decay(profile: &[f64]) -> bool {
    if profile.len() < LEAST_DECAY_BINS {
        return false;
    }
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let mut curve: Vec<f64> = profile.chunks(profile.len().div_ceil(64)).map(mean).collect();
    let peak = (0..curve.len()).max_by(|&a, &b| curve[a].total_cmp(&curve[b])).unwrap_or_default();
    curve.rotate_left(peak);
    let floor = curve.iter().copied().fold(f64::INFINITY, f64::min);
    let height = curve[0] - floor;
    let variation: f64 = curve.windows(2).map(|pair| (pair[1] - pair[0]).abs()).sum();
    let raised = |value: &&f64| **value > floor + 0.15 * height;
    let fall = curve[1..].iter().take_while(raised).count();
    // The tail of the pulse before may lift the foot of the rise, so this is measured higher up.
    let rise = curve.iter().rev().take_while(|&&value| value > floor + 0.3 * height).count();
    let half_fall = curve[1..].iter().take_while(|&&value| value > floor + 0.6 * height).count();
    height > 0.5 * curve[0]
        && variation < 2.6 * height
        && mean(&curve) < floor + 0.42 * height
        && fall >= (2 * rise).max(2 * half_fall).max(2)
}
