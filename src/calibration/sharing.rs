//! One set of lifetimes for several inputs: a global fit of their pooled decays, in which each keeps its own
//! fractions and shift.
//!
//! The log-likelihood is a sum over the inputs. At given lifetimes each is brought to its own peak, and the Schur
//! complement of its information gives the slope and the curvature of that profile. Their sums make a Newton step.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::decay::{
    ARRIVED, COORDINATES, LIFETIMES, Matrix, Ranges, State, Vector, bounded_step, factor, holding,
};
use super::estimates::{Estimates, REACH};
use crate::Progress;
use crate::error::{Error, Result};
use crate::model::Span;
use crate::model::linear::dot;
use crate::notes::{Notes, rounded};
use crate::parallel;
use crate::settings::Flags;
use crate::settings::shift::Numbers;

/// The search starts from the mean of the inputs' own lifetimes, and from those of this many single inputs.
const SINGLE_STARTS: usize = 3;
const MAX_STEPS: usize = 60;

/// A lifetime with a larger relative error than this has hardly been measured.
const VAGUE: f64 = 0.25;

/// Peaks of the log-likelihood that differ by less are not told apart by the data.
const TIE: f64 = 3.0;

/// The results are kept to so many digits, which leaves out what differs between processors.
const DIGITS: usize = 6;

/// The lifetimes of a batch.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Shared {
    /// The flags that hand them to a fit: each lifetime, and `tau_covariance`.
    pub flags: Map<String, Value>,
    pub choices: Vec<String>,
    pub warnings: Vec<String>,
}

impl Shared {
    pub(crate) fn laid_over(&self, flags: &Flags) -> Result<Flags> {
        let mut map = flags.to_map();
        map.extend(self.flags.clone());
        Flags::from_map(&map)
    }

    pub(crate) fn log(&self) {
        let mut notes = Notes::default();
        self.choices.iter().for_each(|choice| notes.choose(choice));
        self.warnings.iter().for_each(|warning| notes.warn(warning));
    }
}

/// Refuses flags that leave nothing to share.
pub(crate) fn check(flags: &Flags) -> Result<()> {
    let map = flags.to_map();
    let is_value = |name: &str| map.get(name).is_some_and(|value| !value.to_string().contains(':'));
    if flags.tau_covariance.is_some() {
        return Err(Error::Usage(
            "--share-lifetimes finds the lifetimes' covariance itself; leave out --tau-covariance"
                .into(),
        ));
    }
    if is_value("tau")
        || (is_value("tau_short") && is_value("tau_long") && !map.contains_key("tau_middle"))
    {
        return Err(nothing_to_share());
    }
    Ok(())
}

fn nothing_to_share() -> Error {
    Error::Usage("every lifetime is given as a value, so --share-lifetimes has none to estimate; leave one out, or give it a range".into())
}

/// Each input at its own peak, for one set of lifetimes.
struct Peaks {
    states: Vec<State>,
    log_likelihood: f64,
}

struct Joint<'a> {
    inputs: &'a [Estimates],
    /// The coordinates of the lifetimes that are shared, and ranges in which only those are free.
    shared: Vec<usize>,
    ranges: Ranges,
    threads: usize,
    progress: Progress<'a>,
}

/// An input's shift is free, unless other bins or another model than those of its fit have placed it.
fn own_ranges(input: &Estimates) -> Ranges {
    match input.is_placed_by_own() {
        true => input.ranges_with_irf(&input.own, &input.used),
        false => input.own.ranges(&input.used),
    }
}

impl Joint<'_> {
    fn peaks(&self, lifetimes: &Vector, starts: &[Vector]) -> Result<Peaks> {
        let peak = |(input, start): (&Estimates, &Vector)| {
            let mut start = *start;
            self.shared.iter().for_each(|&j| start[j] = self.ranges[j].clamp(lifetimes[j]));
            let ranges = holding(own_ranges(input), &start, self.shared.iter().copied());
            (self.progress)(0, 1).map(|()| input.own.climb(start, &ranges))
        };
        let states = parallel::map(self.threads, self.inputs.iter().zip(starts), peak);
        let states = states.into_iter().collect::<Result<Vec<_>>>()?;
        Ok(Peaks { log_likelihood: states.iter().map(|state| state.log_likelihood).sum(), states })
    }

    /// The gradient and the information of the profile likelihood.
    fn derivatives(&self, peaks: &Peaks) -> (Vector, Matrix) {
        let of_input = |(input, state): (&Estimates, &State)| {
            let ranges = own_ranges(input);
            let (score, information) = input.own.derivatives(state, &ranges);
            // A coordinate at an end of its range stays there.
            let follows = std::array::from_fn(|j| {
                !self.shared.contains(&j)
                    && ranges[j].low < state.at[j]
                    && state.at[j] < ranges[j].high
            });
            let own = factor(&information, &follows);
            (score, information, own.forward(score), information.map(|row| own.forward(row)))
        };
        let (mut gradient, mut curvature) = ([0.0; COORDINATES], [[0.0; COORDINATES]; COORDINATES]);
        for (score, information, left, rows) in
            parallel::map(self.threads, self.inputs.iter().zip(&peaks.states), of_input)
        {
            for &j in &self.shared {
                gradient[j] += score[j] - dot(&rows[j], &left);
                self.shared
                    .iter()
                    .for_each(|&k| curvature[j][k] += information[j][k] - dot(&rows[j], &rows[k]));
            }
        }
        // The ranges themselves say this much, which keeps a lifetime with no photons from having no variance.
        self.shared.iter().for_each(|&j| curvature[j][j] += 12.0 / self.ranges[j].length().powi(2));
        (gradient, curvature)
    }

    fn climb(&self, start: &Vector) -> Result<Peaks> {
        let starts = Vec::from_iter(self.inputs.iter().map(|input| input.used));
        let (mut peaks, mut damping) = (self.peaks(start, &starts)?, 1e-6);
        for _ in 0..MAX_STEPS {
            let (at, derivatives) = (peaks.states[0].at, self.derivatives(&peaks));
            let ranges =
                holding(self.ranges, &at, (0..COORDINATES).filter(|j| !self.shared.contains(j)));
            let step = bounded_step(&derivatives, &self.inputs[0].own.room(&at, &ranges), damping);
            if (0.0..2.0 * ARRIVED).contains(&dot(&step, &derivatives.0)) {
                break;
            }
            let starts = Vec::from_iter(peaks.states.iter().map(|state| state.at));
            let next = self.peaks(&std::array::from_fn(|j| at[j] + step[j]), &starts)?;
            match next.log_likelihood > peaks.log_likelihood {
                true => (peaks, damping) = (next, damping / 10.0),
                false => damping = (10.0 * damping).max(1e-2),
            }
        }
        Ok(peaks)
    }

    fn best(&self) -> Result<Peaks> {
        let count = self.inputs.len();
        let mean = std::array::from_fn(|j| {
            self.inputs.iter().map(|input| input.used[j]).sum::<f64>() / count as f64
        });
        let mut best = self.climb(&mean)?;
        for input in self.inputs.iter().step_by(count.div_ceil(SINGLE_STARTS)) {
            let other = self.climb(&input.used)?;
            if other.log_likelihood > best.log_likelihood + 0.1 {
                best = other;
            }
        }
        // A sample of one lifetime fits as well with the long one absent as with the short one. Take it for the
        // long one, as a single input does.
        let (at, lifetimes) = (best.states[0].at, self.inputs[0].own.lifetimes());
        if let [short, long] = self.shared[..]
            && lifetimes.len() == 2
            && self.errors(&best)[long].iter().map(|error| error * error).sum::<f64>()
                > VAGUE.powi(2)
        {
            let mut start = at;
            (start[short], start[long]) = (at[short] - 1.5, at[short]);
            let other = self.climb(&start)?;
            if other.log_likelihood > best.log_likelihood - TIE {
                best = other;
            }
        }
        Ok(best)
    }

    /// For each coordinate, a vector. Their dot products are the covariances.
    fn errors(&self, peaks: &Peaks) -> Matrix {
        let information = factor(&self.derivatives(peaks).1, &[true; COORDINATES]);
        std::array::from_fn(|j| information.forward(std::array::from_fn(|k| f64::from(j == k))))
    }
}

fn kept(value: f64) -> f64 {
    format!("{value:.*e}", DIGITS - 1).parse().unwrap_or(value)
}

/// The lifetimes that fit all inputs best. Those are shared that the flags do not fix.
pub(crate) fn share(
    inputs: &[Estimates],
    threads: usize,
    progress: Progress<'_>,
) -> Result<Shared> {
    let Some(first) = inputs.first() else {
        return Err(Error::Data(
            "no input has photons from which to estimate the shared lifetimes".into(),
        ));
    };
    let (prior, mut ranges) = (first.own.model.prior, first.own.ranges(&first.used));
    let shared = Vec::from_iter(prior.free_lifetimes().into_iter().map(|decay| LIFETIMES + decay));
    if shared.is_empty() {
        return Err(nothing_to_share());
    }
    for (input, &j) in inputs.iter().flat_map(|input| shared.iter().map(move |j| (input, j))) {
        let own = input.own.ranges(&input.used)[j];
        ranges[j] = Span::new(ranges[j].low.max(own.low), ranges[j].high.min(own.high));
        if !ranges[j].is_free() {
            return Err(Error::Data("the inputs' time bases leave no lifetime that all can measure; fit them without --share-lifetimes".into()));
        }
    }
    let joint = Joint { inputs, shared, ranges, threads, progress };
    let peaks = joint.best()?;
    let (at, units) = (peaks.states[0].at, joint.errors(&peaks));

    let names: &[&str] = match prior.decays() {
        1 => &["tau"],
        2 => &["tau_short", "tau_long"],
        _ => &["tau_short", "tau_middle", "tau_long"],
    };
    let (mut flags, mut notes, mut covariance) = (Map::new(), Notes::muted(), Vec::new());
    for (j, name) in first.own.lifetimes().zip(names) {
        let in_ns = |k: usize| kept(dot(&units[j], &units[k]) * (at[j] + at[k]).exp());
        covariance.extend((LIFETIMES..=j).map(in_ns));
        if !joint.shared.contains(&j) {
            continue;
        }
        let sd = dot(&units[j], &units[j]).sqrt();
        let [value, lower, upper] =
            [0.0, -REACH, REACH].map(|reach| rounded(ranges[j].clamp(at[j] + reach * sd).exp(), 4));
        flags.insert((*name).into(), kept(at[j].exp()).into());
        notes.choose(format!(
            "{name}: {value} ns (95% interval {lower} to {upper}), shared by {} input{}.",
            inputs.len(),
            if inputs.len() == 1 { "" } else { "s" }
        ));
        let flag = name.replace('_', "-");
        if at[j] <= ranges[j].low || at[j] >= ranges[j].high {
            notes.warn(format!("The shared {name} is at an end of the range searched; give it, or a wider range, with --{flag}."));
        } else if sd > VAGUE {
            notes.warn(format!(
                "Even together the inputs hardly determine {name}, so its share of the photons means little. \
                 Give it with --{flag}, or fit fewer lifetimes."
            ));
        }
    }
    flags.insert("tau_covariance".into(), Numbers(covariance).to_string().into());
    Ok(Shared { flags, choices: notes.choices, warnings: notes.warnings })
}
