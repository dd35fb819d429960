//! Whether and how the IRF moves, from the decays of an input's parts.

use std::collections::BTreeMap;

use super::MOVES;
use super::local::{Gauge, Measured};
use super::map::ShiftMap;
use super::scatter::{self, Class};
use super::surface::Surface;
use super::walk::Walk;
use crate::calibration::parts::{Division, Moments, Parts};
use crate::parallel;
use crate::settings::shift::Along;

/// Dim parts are joined until they hold about this many photons. The error of a shift is then near a tenth of the
/// pulse, and close enough to normal.
const LEAST_PHOTONS: f64 = 1000.0;

/// A part with no pulse counts by this share of its photons, for the sake of regions that have no other.
const NO_PULSE: f64 = 1e-6;

/// The posterior of the shifts.
#[derive(Clone, Debug)]
pub(super) enum Course {
    Walk(Walk),
    Surface(Surface),
}

/// The parts of an input, each measured alone or together with its neighbours.
pub(super) struct Search<'a> {
    division: &'a Division,
    along: Along,
    /// The parts that were joined, their photons, and their shift if they have a pulse.
    groups: Vec<(Vec<usize>, f64, Option<Measured>)>,
    /// Of the photons in each part, if the survey has kept that.
    moments: BTreeMap<usize, Moments>,
    decays: &'a Decays,
    gauge: &'a Gauge,
}

type Decays = BTreeMap<usize, Vec<f64>>;

fn photons(decay: &[f64]) -> f64 {
    decay.iter().sum()
}

fn sum_of(decays: &Decays, group: &[usize]) -> Vec<f64> {
    let mut sum = decays[&group[0]].clone();
    for part in &group[1..] {
        sum.iter_mut().zip(&decays[part]).for_each(|(sum, count)| *sum += count);
    }
    sum
}

/// Frames are joined to those that follow, within a channel.
fn join_stretches(decays: &Decays, in_channel: usize) -> Vec<Vec<usize>> {
    let mut groups: Vec<(Vec<usize>, f64)> = Vec::new();
    for (&stretch, decay) in decays {
        match groups.last_mut() {
            Some((group, held))
                if *held < LEAST_PHOTONS && group[0] / in_channel == stretch / in_channel =>
            {
                group.push(stretch);
                *held += photons(decay);
            }
            _ => groups.push((vec![stretch], photons(decay))),
        }
    }
    groups.into_iter().map(|(group, _)| group).collect()
}

/// Blocks are joined into squares: the smallest that leave most photons in squares with enough of them.
fn join_blocks(decays: &Decays, [columns, rows]: [usize; 2]) -> Vec<Vec<usize>> {
    let total: f64 = decays.values().map(|decay| photons(decay)).sum();
    let mut squares = BTreeMap::<_, (Vec<usize>, f64)>::new();
    for side in 1..=columns.max(rows).div_ceil(2) {
        squares.clear();
        for (&block, decay) in decays {
            let square =
                squares.entry((block / columns / side, block % columns / side)).or_default();
            square.0.push(block);
            square.1 += photons(decay);
        }
        let bright = squares.values().map(|(_, held)| *held).filter(|&held| held >= LEAST_PHOTONS);
        if bright.sum::<f64>() > 0.8 * total {
            break;
        }
    }
    squares.into_values().map(|(group, _)| group).collect()
}

/// Whether there are parts to compare, with photons enough for two shifts.
pub(super) fn is_worth_trying(parts: &Parts, along: Along) -> bool {
    let decays = if along == Along::Frames { &parts.stretches } else { &parts.blocks };
    decays.len() > 1 && decays.values().map(|decay| photons(decay)).sum::<f64>() > LEAST_PHOTONS
}

impl<'a> Search<'a> {
    pub(super) fn new(
        (division, parts): (&'a Division, &'a Parts),
        along: Along,
        gauge: &'a Gauge,
        threads: usize,
    ) -> Self {
        let (decays, groups) = match along {
            Along::Frames => {
                let in_channel = division.stretches.div_ceil(division.channels);
                (&parts.stretches, join_stretches(&parts.stretches, in_channel))
            }
            Along::Field => (&parts.blocks, join_blocks(&parts.blocks, division.sides)),
        };
        let measure = |group: Vec<usize>| {
            let sum = sum_of(decays, &group);
            (group, photons(&sum), gauge.measure(&sum))
        };
        let moments = parts.moments_of_all();
        let groups = parallel::map(threads, groups.into_iter(), measure);
        Self { division, along, groups, moments, decays, gauge }
    }

    /// For each part, what one of its photons counts for in the rise of a sum.
    pub(super) fn weights(&self) -> BTreeMap<usize, f64> {
        let of_group = self.groups.iter().flat_map(|(group, photons, measured)| {
            let weight = measured.map_or(NO_PULSE, |measured| measured.height / photons);
            group.iter().map(move |&part| (part, weight))
        });
        of_group.collect()
    }

    /// The centroid of the photons of some blocks, or failing that, their middle.
    fn position(&self, blocks: &[usize]) -> [f64; 2] {
        let mut all = Moments::default();
        blocks.iter().filter_map(|block| self.moments.get(block)).for_each(|&more| all.add(more));
        if all.photons > 0.0 {
            return self.division.share_of_field(all.centroid());
        }
        let corners = || blocks.iter().flat_map(|&block| self.division.corners_of_block(block));
        [0, 1].map(|k| corners().map(|corner| corner[k]).sum::<f64>() / (4 * blocks.len()) as f64)
    }

    fn measured(&self) -> impl Iterator<Item = (&[usize], Measured)> {
        self.groups.iter().filter_map(|(group, _, measured)| Some((&group[..], (*measured)?)))
    }

    /// The posterior of the shifts, and its log Bayes factor against one shift. `None` if few parts have a pulse,
    /// or what looks like a movement is scattered light.
    pub(super) fn course(&self) -> Option<(Course, f64)> {
        self.measured().nth(1)?;
        let (course, evidence) = match self.along {
            Along::Frames => {
                let Division { stretches, frames, channels, .. } = *self.division;
                let mut seen = vec![None; stretches];
                for (group, measured) in self.measured() {
                    seen[group[group.len() / 2]] = Some(measured);
                }
                let walk = Walk::new(
                    &seen,
                    if stretches == frames { channels } else { 1 },
                    self.gauge.pulse_ns(),
                );
                let evidence = walk.evidence;
                (Course::Walk(walk), evidence)
            }
            Along::Field => {
                let seen =
                    self.measured().map(|(group, measured)| (self.position(group), measured));
                let surface = Surface::new(&Vec::from_iter(seen), self.gauge.pulse_ns());
                let evidence = surface.evidence;
                (Course::Surface(surface), evidence)
            }
        };
        let class = |(group, measured): (&[usize], Measured)| Class {
            shift_ns: match &course {
                Course::Walk(walk) => walk.shifts_ns[group[group.len() / 2]],
                Course::Surface(surface) => surface.shift_ns(self.position(group)),
            },
            height: measured.height,
            histogram: sum_of(self.decays, group),
        };
        let is_scatter =
            evidence > MOVES && scatter::explains(self.gauge, self.measured().map(class).collect());
        (!is_scatter).then_some((course, evidence))
    }

    /// A course's shifts in the parts that have a pulse, each weighted by the height of its part. Those of a block
    /// are taken at its corners.
    pub(super) fn along_course(&self, course: &Course) -> Vec<(f64, f64)> {
        let shifts_ns = |part: usize| match course {
            Course::Walk(walk) => vec![walk.shifts_ns[part]],
            Course::Surface(surface) => {
                self.division.corners_of_block(part).map(|corner| surface.shift_ns(corner)).into()
            }
        };
        let of_groups = self.measured().flat_map(|(group, measured)| {
            let weight = measured.height / group.len() as f64;
            group.iter().flat_map(|&part| shifts_ns(part)).map(move |shift_ns| (shift_ns, weight))
        });
        of_groups.collect()
    }

    /// A course's shifts as a [`ShiftMap`] holds them.
    pub(super) fn values_ns(&self, course: &Course) -> Vec<f64> {
        match course {
            Course::Walk(walk) => walk.shifts_ns.clone(),
            Course::Surface(surface) => {
                ShiftMap::nodes(self.division).map(|node| surface.shift_ns(node)).collect()
            }
        }
    }
}
