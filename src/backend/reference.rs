//! The reference backend: the model as written, in `f64`, on every bin.
//!
//! It integrates over one parameter inside another, each by the trapezoid rule on nodes that it
//! bisects where the integrand is large. It shares no table and no placement with the other backends.

use std::sync::Arc;

use crate::counts::with_counts;
use crate::error::Result;
use crate::model::{Component, Model, Parameters, Span, log_likelihood};
use crate::posterior::samples::{Sample, summarise};
use crate::posterior::{Backend, Batch, Fits, Method, Problem, Solver};

/// A point whose log-weight is this far below the largest cannot move a variance that `f32` can hold.
const NEGLIGIBLE: f64 = 32.0;

pub(crate) struct Reference;

impl Backend for Reference {
    fn name(&self) -> &'static str {
        "reference"
    }

    fn device(&self) -> String {
        "plain f64".into()
    }

    fn prepare(&self, problem: &Problem) -> Result<Arc<dyn Solver>> {
        Ok(Arc::new(ReferenceSolver(problem.clone())))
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

fn point(counts: &[f64], at: Parameters, short: &Component, long: &Component) -> Integral {
    let log_value = log_likelihood(counts, &at, short, long);
    let values = at.values(short.seen, long.seen);
    Integral { log_value, points: vec![Sample { values, weight: log_value }] }
}

fn adaptive(model: &Model, counts: &[f64], cells: usize) -> Integral {
    let (prior, instrument) = (&model.prior, &model.instrument);
    // A range that has shrunk to a point weighs nothing; it does not fix its parameter.
    let open = |low: f64, high: f64, free: bool| {
        Span::new(low, high.max(low + if free { 1e-12 } else { 0.0 }))
    };
    integrate(prior.short(), cells, f64::cbrt, |tau_short_ns| {
        let short = instrument.component(tau_short_ns);
        let range = prior.tau_long_ns;
        let range = open(range.low.max(tau_short_ns), range.high, range.is_free());
        integrate(range, cells, f64::cbrt, |tau_long_ns| {
            let long = instrument.component(tau_long_ns);
            integrate(prior.f_background, cells, std::convert::identity, |f_background| {
                let most = if prior.has_short() { 1.0 - f_background } else { 0.0 };
                let range = open(0.0, most, prior.has_short());
                // The short component's share of the photons, and of the amplitude.
                let shares = |f_short: f64| {
                    let [short, long] = [
                        f_short * tau_long_ns * long.seen,
                        (range.high - f_short) * tau_short_ns * short.seen,
                    ];
                    f_short / range.high + short / (short + long)
                };
                integrate(range, cells, shares, |f_short| {
                    let f_long = (1.0 - f_background - f_short).max(0.0);
                    let at =
                        Parameters { f_short, f_long, f_background, tau_short_ns, tau_long_ns };
                    point(counts, at, &short, &long)
                })
            })
        })
    })
}

struct ReferenceSolver(Problem);

impl ReferenceSolver {
    /// Also gives the number of points that sets how much a marginal is smoothed.
    fn posterior(&self, counts: &[f64]) -> (Integral, Option<f64>) {
        let (model, prior) = (&self.0.model, &self.0.model.prior);
        let Method::Uniform(grid) = &self.0.method else {
            let free = prior.free_lifetimes()
                + usize::from(prior.has_short())
                + usize::from(prior.f_background.is_free());
            let cells = [2000, 2000, 120, 44, 22][free];
            return (adaptive(model, counts, cells), Some((cells as f64 / 6.0).powi(4).min(1e4)));
        };
        let planes = grid.lifetimes.iter().map(|node| {
            let [tau_short_ns, tau_long_ns, _, weight] = node.map(|log| f64::from(log).exp());
            let (short, long) =
                (model.instrument.component(tau_short_ns), model.instrument.component(tau_long_ns));
            let points = grid.fractions.iter().map(|node| {
                let [f_short, f_long, f_background, log_weight] = node.map(f64::from);
                let at = Parameters { f_short, f_long, f_background, tau_short_ns, tau_long_ns };
                (point(counts, at, &short, &long), log_weight.exp())
            });
            (Integral::sum(points), weight)
        });
        (Integral::sum(planes), None)
    }
}

impl Solver for ReferenceSolver {
    fn fit(&self, batch: Batch<'_>) -> Result<Fits> {
        let Model { instrument, prior } = &self.0.model;
        let mut fits = Fits::zeroed(&self.0, batch.members.len());
        for (position, member) in batch.members.iter().enumerate() {
            let first = member * instrument.time.bins;
            let counts = with_counts!(batch.counts, values => instrument.select(&values[first..]));
            let (Integral { log_value, mut points }, smoothing) = self.posterior(&counts);
            for point in &mut points {
                point.weight = (point.weight - log_value).exp();
            }
            let effective = points.iter().map(|point| point.weight.powi(2)).sum::<f64>().recip();
            summarise(&self.0, &points, smoothing.unwrap_or(effective), &mut fits, position);

            let heaviest = points.iter().max_by(|a, b| a.weight.total_cmp(&b.weight));
            let [f_short, f_long, f_background, tau_short_ns, tau_long_ns, ..] =
                heaviest.map_or([1.0; 8], |p| p.values);
            let fit = &mut fits.pixels[position];
            fit.centre = Parameters { f_short, f_long, f_background, tau_short_ns, tau_long_ns };
            fit.log_evidence =
                log_value - prior.volume().ln() - instrument.log_likelihood(&counts, &fit.centre);
            fit.evaluations = points.len() as u64;
        }
        Ok(fits)
    }

    fn tile_pixels(&self) -> usize {
        1
    }
}
