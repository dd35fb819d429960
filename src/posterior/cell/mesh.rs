//! A map from the unit cube onto the free lifetimes that follows their posterior.
//!
//! It is a chain of conditionals (a Knothe–Rosenblatt map). A line of knots in `log τ` gives the density of the
//! first lifetime, and each knot holds a line for the next. Between knots it is the lines' quantiles that are
//! interpolated, so a ridge is followed instead of being blurred.

use super::fractions::MAX_FREE;
use crate::model::{MAX_DECAYS, Prior, Span};

/// A line starts with this many gaps, and stops growing at this many knots for each gap asked for.
const FIRST_GAPS: usize = 4;
const MOST_KNOTS: usize = 12;

/// This share of the points is spread evenly, so that no arm of the posterior is left without any.
const DEFENSIVE: f32 = 0.03;

/// The map's density levels off where the posterior's is above this share of its peak, to serve a cell's members
/// alike. From 0.2 to 1 the errors hardly differ.
const FLAT_ABOVE: f32 = 0.3;

/// So much of the density's fifth root is added. That gives nodes to a narrow arm which is faint for a cell's centre
/// and not for all its members.
const FAINT: f32 = 0.1;

/// A value for each lifetime, and a guess at the free fractions there.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub log_tau: [f32; MAX_DECAYS],
    pub fractions: [f32; MAX_FREE],
}

/// Gives the log-likelihood at each node with the fractions integrated out, and moves those to their peak.
pub(super) type Integrand<'a> = &'a mut dyn FnMut(&mut [Node]) -> Vec<f32>;

struct Knot {
    /// `log τ`
    x: f32,
    /// The log of the posterior's density in `x`, up to the mesh's one constant.
    log_density: f32,
    /// At the peak of the fractions, and of any later lifetimes.
    node: Node,
    /// The next lifetime's line.
    inner: Option<Line>,
}

struct Line {
    knots: Vec<Knot>,
    /// At each knot: `x`, the map's density, which is linear in between, and its cumulative.
    map: Vec<[f32; 3]>,
    /// The quantiles one standard deviation below the median and above it.
    bulk: [f32; 2],
    log_integral: f32,
}

pub(super) struct Mesh {
    free: Vec<usize>,
    root: Line,
}

struct Builder<'a> {
    prior: &'a Prior,
    free: &'a [usize],
    /// How many gaps of a line the posterior should span.
    gaps: usize,
    integrand: Integrand<'a>,
}

impl Line {
    fn best(&self) -> &Knot {
        let higher = |a, b| if Knot::is_below(a, b) { b } else { a };
        self.knots[1..].iter().fold(&self.knots[0], higher)
    }

    /// How far a knot's inner line lies from where its neighbours' would put it, in its own widths. A gap on
    /// either side, being half as long, is off by a quarter of that.
    fn bend(&self, knot: usize) -> f32 {
        let around = self.knots.get(knot.wrapping_sub(1)..knot + 2).unwrap_or_default();
        let [left, here, right] = around else { return 0.0 };
        let (Some(a), Some(b), Some(c)) = (&left.inner, &here.inner, &right.inner) else {
            return 0.0;
        };
        let along = (here.x - left.x) / (right.x - left.x);
        let miss =
            |end: usize| (a.bulk[end] + along * (c.bulk[end] - a.bulk[end]) - b.bulk[end]).abs();
        (miss(0).max(miss(1)) / (2.0 * (b.bulk[1] - b.bulk[0]).max(1e-7))).min(30.0)
    }

    /// Where to add knots. A gap is cut if it may hold more than its share of the density's square root, which
    /// gives the tails their due. It is judged by its higher end, so those beside a peak are cut until it is found.
    fn wanted(&self, gaps: usize) -> Vec<(f32, Node)> {
        let (top, mut wanted) = (self.best().log_density, Vec::new());
        let mass = |ends: &[Knot]| {
            let higher = ends[0].log_density.max(ends[1].log_density);
            (ends[1].x - ends[0].x) * ((higher - top) * 0.5).exp()
        };
        let masses: Vec<f32> = self.knots.windows(2).map(mass).collect();
        let fair = masses.iter().sum::<f32>() / gaps as f32;
        for (gap, (ends, mass)) in self.knots.windows(2).zip(masses).enumerate() {
            let excess = mass / fair * (1.0 + self.bend(gap).max(self.bend(gap + 1)));
            let length = ends[1].x - ends[0].x;
            if excess > 1.0 && length > 2e-6 && self.knots.len() < MOST_KNOTS * gaps {
                let pieces = (excess.ceil() as usize).min(3);
                let near = &ends[usize::from(ends[0].is_below(&ends[1]))];
                wanted.extend(
                    (1..pieces).map(|i| (ends[0].x + length * i as f32 / pieces as f32, near.node)),
                );
            }
        }
        wanted
    }

    /// Integrates the density by the trapezoid rule, and sets up the map.
    fn finish(&mut self) {
        let top = self.best().log_density;
        let (mut integral, mut total, mut before) = (0.0, 0.0, [self.knots[0].x, 0.0, 0.0]);
        for knot in &self.knots {
            let density = (knot.log_density - top).max(-60.0).exp();
            let flattened = density / (density + FLAT_ABOVE) + FAINT * density.powf(0.2);
            integral += (knot.x - before[0]) * (before[1] + density) / 2.0;
            total += (knot.x - before[0]) * (before[2] + flattened) / 2.0;
            self.map.push([knot.x, flattened, total]);
            before = [knot.x, density, flattened];
        }
        self.log_integral = top + integral.ln();
        let (low, length) = (self.map[0][0], self.map[self.map.len() - 1][0] - self.map[0][0]);
        for [x, density, cumulative] in &mut self.map {
            *density = (1.0 - DEFENSIVE) * *density / total + DEFENSIVE / length;
            *cumulative = (1.0 - DEFENSIVE) * *cumulative / total + DEFENSIVE * (*x - low) / length;
        }
        self.bulk = [0.16, 0.84].map(|u| self.quantile(u).0);
    }

    /// The `x` with probability `u` below it, `dx/du`, and the gap in which it lies.
    #[inline(always)]
    fn quantile(&self, u: f32) -> (f32, f32, usize) {
        let gap = self.map[1..self.map.len() - 1].partition_point(|knot| knot[2] <= u);
        let ([x, density, before], [next, next_density, _]) = (self.map[gap], self.map[gap + 1]);
        let (rise, mass) = ((next_density - density) / (next - x), u - before);
        let here =
            (density * density + 2.0 * rise * mass).max(0.0).sqrt().max(density.min(next_density));
        ((x + 2.0 * mass / (density + here)).min(next), here.recip(), gap)
    }
}

impl Knot {
    fn is_below(&self, other: &Self) -> bool {
        self.log_density < other.log_density
    }
}

impl Builder<'_> {
    /// The first knots of a lifetime's line, after the shorter lifetimes of `node`.
    fn first_knots(&self, decay: usize, node: Node) -> Vec<(f32, Node)> {
        let range = self.prior.lifetime(decay).ln();
        let low = if decay > 0 { range.low.max(node.log_tau[decay - 1].into()) } else { range.low };
        // A range that has shrunk to a point weighs nothing, but it needs a line.
        let range = Span::new(low.min(range.high - 1e-5), range.high);
        let mut places: Vec<f64> =
            (0..=FIRST_GAPS).map(|i| range.at(i as f64 / FIRST_GAPS as f64)).collect();
        // The later lines' lower ends have a corner where this lifetime reaches their ranges.
        for later in decay + 1..self.prior.decays() {
            let corner = self.prior.lifetime(later).low.ln();
            if range.clamp(corner) == corner && places.iter().all(|x| (x - corner).abs() > 2e-6) {
                places.push(corner);
            }
        }
        places.into_iter().map(|x| (x as f32, node)).collect()
    }

    /// A line of the `depth`-th free lifetime for each node. They grow together, which fills the vectors.
    fn lines(&mut self, depth: usize, nodes: &[Node]) -> Vec<Line> {
        let decay = self.free[depth];
        let empty =
            |_| Line { knots: Vec::new(), map: Vec::new(), bulk: [0.0; 2], log_integral: 0.0 };
        let mut lines: Vec<Line> = nodes.iter().map(empty).collect();
        let mut wanted: Vec<_> = nodes.iter().map(|&node| self.first_knots(decay, node)).collect();
        while wanted.iter().any(|knots| !knots.is_empty()) {
            let placed = |&(x, mut node): &(f32, Node)| {
                node.log_tau[decay] = x;
                node
            };
            let mut knots =
                self.knots(depth, wanted.iter().flatten().map(placed).collect()).into_iter();
            for (line, wanted) in
                lines.iter_mut().zip(&mut wanted).filter(|(_, new)| !new.is_empty())
            {
                line.knots.extend(knots.by_ref().take(wanted.len()));
                line.knots.sort_by(|a, b| a.x.total_cmp(&b.x));
                *wanted = line.wanted(self.gaps);
            }
        }
        lines.iter_mut().for_each(Line::finish);
        lines
    }

    fn knots(&mut self, depth: usize, mut nodes: Vec<Node>) -> Vec<Knot> {
        let decay = self.free[depth];
        // The prior is uniform in τ, so its density in log τ is τ.
        let knot = |node: Node, log: f32, inner| {
            let x = node.log_tau[decay];
            Knot { x, log_density: (log + x).max(-1e30), node, inner }
        };
        if depth + 1 == self.free.len() {
            let logs = (self.integrand)(&mut nodes);
            return nodes.into_iter().zip(logs).map(|(node, log)| knot(node, log, None)).collect();
        }
        let lines = self.lines(depth + 1, &nodes).into_iter();
        lines.map(|line| knot(line.best().node, line.log_integral, Some(line))).collect()
    }
}

impl Mesh {
    /// `start` has the fixed lifetimes. At least one is free.
    pub(super) fn new(prior: &Prior, gaps: usize, start: Node, integrand: Integrand<'_>) -> Self {
        let free = prior.free_lifetimes();
        let root = Builder { prior, free: &free, gaps, integrand }.lines(0, &[start]).remove(0);
        Self { free, root }
    }

    /// The most probable knot.
    pub(super) fn best(&self) -> Node {
        self.root.best().node
    }

    /// The node for a number between 0 and 1 for each free lifetime, and the Jacobian to `log τ`.
    pub(super) fn map(&self, u: &[f32]) -> (Node, f32) {
        let mut node = Node { fractions: [0.0; MAX_FREE], ..self.root.knots[0].node };
        // The lines around the lifetimes so far, with their weights in the interpolation.
        let (mut lines, mut jacobian) = ([(&self.root, 1.0); 1 << MAX_DECAYS], 1.0);
        for (depth, (&decay, &u)) in self.free.iter().zip(u).enumerate() {
            let (mut x, mut slope, count) = (0.0, 0.0, 1 << depth);
            for index in 0..count {
                let (line, weight) = lines[index];
                let (place, own_slope, gap) = line.quantile(u);
                (x, slope) = (x + weight * place, slope + weight * own_slope);
                let (left, right) = (&line.knots[gap], &line.knots[gap + 1]);
                let along = (place - left.x) / (right.x - left.x);
                for (to, knot, share) in [(index, left, 1.0 - along), (index + count, right, along)]
                {
                    match &knot.inner {
                        Some(inner) => lines[to] = (inner, weight * share),
                        None => (node.fractions.iter_mut().zip(knot.node.fractions))
                            .for_each(|(sum, fraction)| *sum += weight * share * fraction),
                    }
                }
            }
            (node.log_tau[decay], jacobian) = (x, jacobian * slope);
        }
        (node, jacobian)
    }
}
