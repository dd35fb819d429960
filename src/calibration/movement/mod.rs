//! An IRF whose shift changes from frame to frame, or over the field. `docs/calibration.md` derives the steps.
//!
//! The parts of the input give the differences between their shifts. The shift that they have in common, and the
//! lifetimes, then come from the pooled decay as they always do, with the mixture of the shifted IRFs for its IRF.

mod local;
mod map;
mod scatter;
mod search;
mod surface;
mod walk;
pub(super) mod warning;

use std::collections::BTreeMap;

use self::local::Gauge;
pub(crate) use self::map::ShiftMap;
use self::search::{Course, Search};
use super::input::Input;
use super::parts::{Division, Moments, Parts};
use super::survey::Survey;
use super::{Setup, lifetimes};
use crate::error::{Error, Result};
use crate::model::irf::Spread;
use crate::model::{Response, TimeBase};
use crate::notes::Notes;
use crate::settings::Flags;
use crate::settings::shift::{Along, Shift};

/// The log Bayes factor that a movement needs. The sizes that are tried are tuned to the data, and noise reaches
/// this about once in a thousand inputs.
const MOVES: f64 = 6.0;

/// Shifts are kept to a hundredth of a picosecond, which is short to print.
const KEPT_PER_NS: f64 = 1e5;

#[derive(Clone)]
pub(crate) struct Movement {
    /// Until the movement is [placed](Self::place), its shifts count from their mean.
    pub map: ShiftMap,
    /// The shift of the pooled decay.
    common_ns: f64,
    /// `None` if the shifts were given, or are all the same.
    course: Option<Course>,
    /// For each part, what one of its photons counts for.
    weights: BTreeMap<usize, f64>,
    /// Where the photons are: all of them, and those of each label.
    pooled: BTreeMap<usize, Moments>,
    regions: BTreeMap<i64, BTreeMap<usize, Moments>>,
}

/// Refuses an input along which nothing can move, and shifts that do not suit it.
pub(super) fn check(division: &Division, time: &TimeBase, flags: &Flags) -> Result<()> {
    let Some(along) = division.along else { return Ok(()) };
    let (count, lack) = match along {
        Along::Frames => {
            (division.frames, "one frame. Give --keep-frames for a scan of several, or")
        }
        Along::Field => (ShiftMap::nodes(division).len(), "no image, only single histograms. Give"),
    };
    if count == 1 {
        return Err(Error::Data(format!(
            "--irf-shift {along} has nothing to compare: the input has {lack} --irf-shift auto"
        )));
    }
    let given = flags.irf_shifts.as_ref().map_or(&[0.0][..], |given| &given.0);
    if ![1, count].contains(&given.len()) {
        return Err(Error::Data(format!(
            "--irf-shifts has {} values, but --irf-shift {along} takes {count} for this input; leave it out to have them found",
            given.len()
        )));
    }
    if given.iter().any(|shift_ns| shift_ns.abs() > 2.0 * time.period_ns) {
        return Err(Error::Data(
            "--irf-shifts has a value beyond two periods; they are in ns".into(),
        ));
    }
    Ok(())
}

impl Setup {
    /// The gauge for the parts, from a fit of the pooled decay as if the IRF stood still.
    fn gauge(&self, input: &Input, flags: &Flags, pooled: &[f64]) -> Result<Option<Gauge>> {
        let (flags, still) =
            (Flags { irf_shift: Some(Shift::Auto), ..flags.clone() }, Spread::default());
        let placed = self.place(input.time, &flags, pooled, &still, &mut Notes::muted());
        let decay = self.decay(&placed, placed.aligned.clone());
        if decay.counts.iter().all(|&count| count == 0.0) {
            return Ok(None);
        }
        let fit = lifetimes::posterior(&decay.model.instrument, decay.model.prior, pooled, 0.95)?;
        Ok(Gauge::new(&decay, decay.coordinates(&fit.centre, placed.shift_ns)))
    }

    /// How the IRF moves, if the flags ask for that.
    pub(super) fn follow(
        &self,
        input: &Input,
        flags: &Flags,
        survey: &Survey,
    ) -> Result<Option<Movement>> {
        let (division, parts) = (&input.division, &survey.parts);
        let Some(along) = division.along else { return Ok(None) };
        let gauge = match search::is_worth_trying(parts, along) {
            true => self.gauge(input, flags, &survey.pooled)?,
            false => None,
        };
        let threads = flags.hardware.thread_count();
        let search =
            gauge.as_ref().map(|gauge| Search::new((division, parts), along, gauge, threads));
        let found = search.as_ref().filter(|_| flags.irf_shifts.is_none()).and_then(|search| {
            let (course, _) = search.course().filter(|&(_, evidence)| evidence > MOVES)?;
            Some((search.values_ns(&course), course))
        });
        let (values_ns, course) = found.unzip();
        let values_ns = values_ns.or(flags.irf_shifts.clone().map(|given| given.0));
        let map = ShiftMap {
            division: division.clone(),
            along,
            values_ns: values_ns.unwrap_or(vec![0.0]),
            step_ns: 0.0,
        };
        let weights = search.map(|search| search.weights()).unwrap_or_default();
        Ok(Some(Movement::new(map, course, weights, parts)))
    }
}

impl Movement {
    fn new(
        map: ShiftMap,
        course: Option<Course>,
        weights: BTreeMap<usize, f64>,
        parts: &Parts,
    ) -> Self {
        let (pooled, regions) = (parts.moments_of_all(), parts.moments.clone());
        let mut movement = Self { map, common_ns: 0.0, course, weights, pooled, regions };
        let mean_ns = match (&movement.map.values_ns[..], movement.pooled.is_empty()) {
            ([first], _) | ([first, ..], true) => *first,
            _ => movement.spread().mean_ns(),
        };
        movement.map.values_ns.iter_mut().for_each(|value| *value -= mean_ns);
        Self { common_ns: mean_ns, ..movement }
    }

    pub(crate) fn moves(&self) -> bool {
        self.map.range_ns().is_free()
    }

    /// The mean of the shifts.
    pub(crate) fn common_ns(&self) -> f64 {
        self.common_ns
    }

    /// Each part with its share of the rise of some photons' sum, and their centroid in it.
    fn shares(&self, moments: &BTreeMap<usize, Moments>) -> Vec<(usize, [f64; 2], f64)> {
        let weight = |part: usize, moments: &Moments| {
            moments.photons * self.weights.get(&part).unwrap_or(&1.0)
        };
        let total: f64 = moments.iter().map(|(&part, moments)| weight(part, moments)).sum();
        let share = |(part, moments): (&usize, &Moments)| {
            (*part, moments.centroid(), weight(*part, moments) / total)
        };
        moments.iter().map(share).collect()
    }

    fn spread_of(&self, moments: &BTreeMap<usize, Moments>, from_ns: f64) -> Spread {
        let shares = self.shares(moments).into_iter();
        Spread::new(shares.map(|(part, pixel, share)| (self.map.at(part, pixel) - from_ns, share)))
    }

    /// The shifts of all photons.
    pub(super) fn spread(&self) -> Spread {
        self.spread_of(&self.pooled, 0.0)
    }

    /// Adds the shift of the pooled decay to all. `photons` is what a pixel has.
    pub(super) fn place(&mut self, common_ns: f64, photons: f64, pulse_ns: f64) {
        let moves = self.moves();
        for value in &mut self.map.values_ns {
            *value += common_ns;
            if moves {
                *value = (*value * KEPT_PER_NS).round() / KEPT_PER_NS;
            }
        }
        self.common_ns = common_ns;
        self.map.round_for(photons, pulse_ns);
    }

    pub(super) fn describe(&self) -> String {
        let (range, along) = (self.map.range_ns(), self.map.along);
        let [low, high] = [range.low, range.high];
        if self.moves() {
            format!("IRF shift over the {along}: from {low:.4} to {high:.4} ns.")
        } else {
            format!("IRF shift over the {along}: the same throughout, as no movement shows.")
        }
    }

    /// The IRF of a region's summed photons, given the one that the pooled decay has before it is spread.
    pub(crate) fn irf_of_region(
        &self,
        label: i64,
        common: Response,
        bin_width_ns: f64,
    ) -> Response {
        match self.regions.get(&label) {
            Some(moments) => self.spread_of(moments, self.common_ns).apply(common, bin_width_ns),
            None => common,
        }
    }

    /// The standard deviation of a region's mean shift about that of the pooled decay.
    pub(crate) fn sd_of_region_ns(&self, label: i64) -> f64 {
        let (Some(course), Some(moments)) = (&self.course, self.regions.get(&label)) else {
            return 0.0;
        };
        let pooled =
            self.shares(&self.pooled).into_iter().map(|(part, at, share)| (part, at, -share));
        let difference = self.shares(moments).into_iter().chain(pooled);
        let variance = match course {
            Course::Walk(walk) => {
                let mut weights = vec![0.0; walk.shifts_ns.len()];
                difference.for_each(|(frame, _, share)| weights[frame] += share);
                walk.variance_of(&weights)
            }
            Course::Surface(surface) => {
                let position = |pixel| self.map.division.share_of_field(pixel);
                surface.variance_of(&Vec::from_iter(
                    difference.map(|(_, at, share)| (position(at), share)),
                ))
            }
        };
        variance.max(0.0).sqrt()
    }

    /// Whether the differences between the shifts were estimated.
    pub(crate) fn is_estimated(&self) -> bool {
        self.course.is_some()
    }
}
