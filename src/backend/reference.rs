//! The reference backend: the model as written, in `f64`, on every bin.
//!
//! It integrates over one parameter inside another, each by the trapezoid rule on nodes that it
//! bisects where the integrand is large. It shares no table and no placement with the other backends.

use std::sync::Arc;

use crate::counts::with_counts;
use crate::error::{Error, Result};
use crate::model::population::{Population, STATES, Vector};
use crate::model::{
    Model, Parameters, Point, Quantity, Span, Template, log_likelihood, relative_rates,
};
use crate::posterior::groups::Groups;
use crate::posterior::samples::{Sample, summarise};
use crate::posterior::window::Belief;
use crate::posterior::{Backend, Batch, Fits, Head, Method, Problem, Solver, Tiling};

/// A point whose log-weight is this far below the largest cannot move a variance that `f32` can hold.
const NEGLIGIBLE: f64 = 32.0;

/// The cells of each nested integral, by the number of free parameters. With five, a histogram has some millions of
/// points; one more would take minutes and gigabytes.
const CELLS: [usize; 6] = [2000, 2000, 120, 44, 22, 16];

pub(crate) struct Reference;

impl Backend for Reference {
    fn name(&self) -> &'static str {
        "reference"
    }

    fn device(&self) -> String {
        "plain f64".into()
    }

    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        let dimensions = problem.model.prior.dimensions();
        if dimensions >= CELLS.len() && !matches!(problem.method, Method::Uniform(_)) {
            return Err(Error::Usage(format!(
                "the reference backend integrates up to {} free parameters, and this model has {dimensions}; \
                 fix a lifetime or --f-background, or check the fit with --method mcmc",
                CELLS.len() - 1
            )));
        }
        Ok(Arc::new(ReferenceSolver(problem.clone(), Groups::new(&problem.model))))
    }
}

/// The log of an integral, and the points that make it up with their log-weights.
struct Integral {
    log_value: f64,
    points: Vec<Sample>,
}

impl Integral {
    fn sum(parts: impl IntoIterator<Item = (Self, f64)>) -> Self {
        let mut points = Vec::new();
        for (part, weight) in parts {
            let scale = weight.ln();
            points.extend(
                part.points
                    .into_iter()
                    .map(|point| Sample { weight: point.weight + scale, ..point }),
            );
        }
        let top = points.iter().map(|point| point.weight).fold(-1e300, f64::max);
        points.retain(|point| point.weight > top - NEGLIGIBLE);
        let log_value = top
            + points.iter().map(|point| (point.weight - top).exp()).sum::<f64>().max(1e-300).ln();
        Self { log_value, points }
    }
}

struct Node {
    x: f64,
    /// Its place on the ruler.
    mark: f64,
    integrand: Integral,
}

/// Bisects until no cell holds more than `1/cells` of the integral of the integrand's cube root,
/// which gives the tails their due. The cells beside the best node hold the peak, however sharp.
/// Their widths are taken along a `ruler`, which is steep where the derived quantities are.
fn integrate(
    range: Span,
    cells: usize,
    ruler: impl Fn(f64) -> f64,
    mut integrand: impl FnMut(f64) -> Integral,
) -> Integral {
    if !range.is_free() {
        return integrand(range.low);
    }
    let mut node = |x: f64| Node { x, mark: ruler(x), integrand: integrand(x) };
    let mut nodes: Vec<_> = (0..=4).map(|i| node(range.at(f64::from(i) / 4.0))).collect();
    while nodes.len() < 4 * cells + 100 {
        let top = nodes.iter().map(|node| node.integrand.log_value).fold(f64::MIN, f64::max);
        let mass = |ends: &[Node]| {
            let higher = ends[0].integrand.log_value.max(ends[1].integrand.log_value);
            (ends[1].mark - ends[0].mark) * ((higher - top) / 3.0).exp()
        };
        let masses: Vec<f64> = nodes.windows(2).map(mass).collect();
        match masses.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1)) {
            Some((cell, mass)) if mass * cells as f64 > masses.iter().sum() => {
                nodes.insert(cell + 1, node((nodes[cell].x + nodes[cell + 1].x) / 2.0));
            }
            _ => break,
        }
    }
    let x: Vec<f64> = nodes.iter().map(|node| node.x).collect();
    let weight = |i: usize| (x[(i + 1).min(x.len() - 1)] - x[i.saturating_sub(1)]) / 2.0;
    Integral::sum(nodes.into_iter().enumerate().map(|(i, node)| (node.integrand, weight(i))))
}

/// One histogram, and the parameters that the enclosing integrals have set.
struct Nest<'a> {
    model: &'a Model,
    counts: &'a [f64],
    cells: usize,
    at: Parameters,
    /// Of each component, at those lifetimes.
    templates: Vec<Template>,
}

/// A range that has shrunk to a point weighs nothing; it does not fix its parameter.
fn open(low: f64, high: f64, free: bool) -> Span {
    Span::new(low, high.max(low + if free { 1e-12 } else { 0.0 }))
}

impl Nest<'_> {
    fn set_lifetime(&mut self, decay: usize, tau_ns: f64) {
        (self.at.tau_ns[decay], self.templates[decay]) =
            (tau_ns, self.model.instrument.decay(tau_ns));
    }

    fn point(&self, at: Parameters) -> Point<f64> {
        let decays = 0..self.model.prior.decays();
        Point::new(at, &Vec::from_iter(decays.map(|k| self.templates[k].amplitude(at.tau_ns[k]))))
    }

    fn here(&self) -> Integral {
        let rates = relative_rates(&self.at.fractions, &Vec::from_iter(&self.templates));
        let log_value = log_likelihood(self.counts, &rates);
        Integral {
            log_value,
            points: vec![Sample { point: self.point(self.at), weight: log_value }],
        }
    }

    /// Over the lifetimes from this one on, and then the fractions.
    fn lifetimes(&mut self, decay: usize) -> Integral {
        let prior = self.model.prior;
        if decay == prior.decays() {
            return integrate(
                prior.f_background,
                self.cells,
                std::convert::identity,
                |f_background| {
                    self.at.fractions[prior.background()] = f_background;
                    self.fractions(0, 1.0 - f_background)
                },
            );
        }
        let (range, shorter) =
            (prior.lifetime(decay), if decay > 0 { self.at.tau_ns[decay - 1] } else { 0.0 });
        integrate(
            open(range.low.max(shorter), range.high, range.is_free()),
            self.cells,
            f64::cbrt,
            |tau_ns| {
                self.set_lifetime(decay, tau_ns);
                self.lifetimes(decay + 1)
            },
        )
    }

    /// Over the signal's fractions from this one on, which share what is `left`.
    fn fractions(&mut self, component: usize, left: f64) -> Integral {
        let prior = self.model.prior;
        if component == prior.rest() {
            self.at.fractions[component] = left.max(0.0);
            return self.here();
        }
        // The component's share of the photons, plus the short one's of the amplitude if the long one had all others.
        let (range, mut base) = (open(0.0, left, true), self.at);
        base.fractions[..=prior.rest()][component..].fill(0.0);
        let per_photon = self.point(Parameters { fractions: [1.0; _], ..base }).amplitudes;
        let shares = |fraction: f64| {
            let mut at = base;
            (at.fractions[component], at.fractions[prior.decays() - 1]) =
                (fraction, range.high - fraction);
            fraction / range.high
                + Quantity::AShort.value(&prior, &Point::new(at, &per_photon[..prior.decays()]))
        };
        let ruler = |fraction: f64| {
            if component == 0 && prior.has_short() { shares(fraction) } else { fraction }
        };
        integrate(range, self.cells, ruler, |fraction| {
            self.at.fractions[component] = fraction;
            self.fractions(component + 1, left - fraction)
        })
    }

    /// Under a learned prior: over the nuisances from this one on, at the offsets of those before it.
    fn nuisances(
        &mut self,
        (population, class): (&Population, usize),
        mut offset: Vector,
        place: usize,
    ) -> Integral {
        if place == population.coordinates.len() {
            let Some(at) = population.parameters(class, &offset) else { return Integral::sum([]) };
            for decay in 0..self.model.prior.decays() {
                if at.tau_ns[decay] != self.at.tau_ns[decay] {
                    self.set_lifetime(decay, at.tau_ns[decay]);
                }
            }
            self.at = at;
            return self.here();
        }
        let room = population.room(class, place, offset[0]);
        // Beyond this, the density has fallen by more than is negligible.
        let reach = 20.0 * population.classes[class].sd[place];
        integrate(
            Span::new(room.clamp(-reach), room.clamp(reach)),
            self.cells,
            std::convert::identity,
            |value| {
                offset[place] = value;
                Integral::sum([(
                    self.nuisances((population, class), offset, place + 1),
                    population.density(class, place, offset[0], value),
                )])
            },
        )
    }

    /// Under a learned prior: over every state. One that a first look finds to matter is done again, finely.
    fn states(&mut self, population: &Population, belief: &Belief) -> Integral {
        // The nuisances are all but normal, and take few cells.
        let fine = self.cells;
        let mut over = |state: usize, [cells, inner]: [usize; 2]| {
            self.cells = inner;
            let positions = Span::new(state as f64, state as f64 + 1.0);
            let integral = integrate(positions, cells, std::convert::identity, |position| {
                let mut offset = Vector::default();
                offset[0] = population.index_at(position);
                self.nuisances((population, belief.class), offset, 1)
            });
            Integral::sum([(integral, f64::from(belief.log_masses[state]).exp())])
        };
        let first = Vec::from_iter((0..STATES).map(|state| over(state, [1, 6])));
        let top = first.iter().map(|integral| integral.log_value).fold(f64::MIN, f64::max);
        let refine = |(state, first): (usize, Integral)| {
            (
                if first.log_value > top - 8.0 {
                    over(
                        state,
                        [
                            (fine as f64 * ((first.log_value - top) / 4.0).exp()) as usize / 5,
                            (fine / 3).max(12),
                        ],
                    )
                } else {
                    first
                },
                1.0,
            )
        };
        Integral::sum(first.into_iter().enumerate().map(refine))
    }
}

/// The groups serve the test of the fit, and give the live shares under pile-up.
struct ReferenceSolver(Problem, Groups);

impl ReferenceSolver {
    /// Also gives the number of points that sets how much a marginal is smoothed.
    fn posterior(
        &self,
        model: &Model,
        counts: &[f64],
        learned: Option<(&Population, &Belief)>,
    ) -> (Integral, Option<f64>) {
        let at = model.prior.corner();
        let cells = CELLS[model.prior.dimensions().min(CELLS.len() - 1)];
        let mut nest = Nest { model, counts, cells, at, templates: model.templates(&at) };
        let Method::Uniform(grid) = &self.0.method else {
            let integral = learned.map(|(population, belief)| nest.states(population, belief));
            return (
                integral.unwrap_or_else(|| nest.lifetimes(0)),
                Some((cells as f64 / 6.0).powi(4).min(1e4)),
            );
        };
        let mut point = |index: usize| {
            let (at, log_weight) = grid.point(index);
            for decay in 0..model.prior.decays() {
                if at.tau_ns[decay] != nest.at.tau_ns[decay] {
                    nest.set_lifetime(decay, at.tau_ns[decay]);
                }
            }
            nest.at = at;
            (nest.here(), log_weight.exp())
        };
        // In pieces, each of which sheds its negligible points.
        const PIECE: usize = 1 << 14;
        let piece =
            |first| (Integral::sum((first..grid.points().min(first + PIECE)).map(&mut point)), 1.0);
        (Integral::sum((0..grid.points()).step_by(PIECE).map(piece)), None)
    }
}

impl Solver for ReferenceSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let mut fits = Fits::new(&self.0, batch.members.len());
        for (position, &member) in batch.members.iter().enumerate() {
            let model =
                &*self.0.model.seen_by(self.1.live(batch.counts, batch.grouped, member).as_deref());
            let first = member * model.instrument.time.bins;
            let counts =
                with_counts!(batch.counts, values => model.instrument.select(&values[first..]));
            let learned =
                batch.beliefs.map(|beliefs| (&beliefs.learned.population, beliefs.each[position]));
            let (Integral { log_value, mut points }, smoothing) =
                self.posterior(model, &counts, learned);
            for point in &mut points {
                point.weight = (point.weight - log_value).exp();
            }
            let effective = points.iter().map(|point| point.weight.powi(2)).sum::<f64>().recip();
            let heaviest = points.iter().max_by(|a, b| a.weight.total_cmp(&b.weight));
            let centre = heaviest
                .map_or(model.prior.corner(), |sample| sample.point.parameters)
                .map(|x| x as f32);
            let at_centre = model.log_likelihood(&counts, &centre.map(f64::from));
            let log_evidence = (log_value - model.prior.volume().ln() - at_centre) as f32;
            let head = Head { centre, log_evidence, evaluations: points.len() as u32 };
            summarise(&self.0, &points, smoothing.unwrap_or(effective), head, &mut fits);
        }
        Ok(fits)
    }

    fn groups(&self) -> &Groups {
        &self.1
    }

    fn tiling(&self) -> Tiling {
        Tiling::Apart(1)
    }
}
