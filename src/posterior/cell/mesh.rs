//! A map from the unit cube onto the free lifetimes that follows their posterior.
//!
//! It is a chain of conditionals (a Knothe–Rosenblatt map). A line of knots in `log τ` gives the density of the
//! first lifetime, and each knot holds a line for the next. Between knots it is the lines' quantiles that are
//! interpolated, so a ridge is followed instead of being blurred.

use fearless_simd::prelude::*;

use super::fractions::MAX_FREE;
use crate::lanes::{LANES, Lanes, V, recip, splat};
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
pub(super) struct Node<T = f32> {
    pub log_tau: [T; MAX_DECAYS],
    pub fractions: [T; MAX_FREE],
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
            let log = (knot.log_density - top).max(-60.0);
            let density = log.exp();
            let flattened = density / (density + FLAT_ABOVE) + FAINT * (0.2 * log).exp();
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
        self.bulk = [0.16, 0.84].map(|u| self.rough_quantile(u));
    }

    /// The gap in which the share `u` of the map is reached.
    #[inline(always)]
    fn gap(&self, u: f32) -> usize {
        self.map[1..self.map.len() - 1].partition_point(|knot| knot[2] <= u)
    }

    /// The `x` with the share `u` below it, to the precision of a straight line within a gap.
    fn rough_quantile(&self, u: f32) -> f32 {
        let gap = self.gap(u);
        let ([x, _, before], [next, _, after]) = (self.map[gap], self.map[gap + 1]);
        x + (next - x) * (u - before) / (after - before)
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

    /// The nodes for sixteen numbers between 0 and 1 along each free lifetime, and the Jacobians to `log τ`.
    /// The lanes go step by step together, so that their long chains of operations overlap.
    #[inline(always)]
    pub(super) fn map<S: Simd>(&self, simd: S, u: &[V<S>]) -> (Node<Lanes>, V<S>) {
        let (zero, log_tau) = (splat(simd, 0.0), self.root.knots[0].node.log_tau);
        let mut nodes = Node { log_tau: log_tau.map(Lanes::splat), fractions: Default::default() };
        // The lines around the lifetimes so far, with their weights in the interpolation.
        let mut lines = [([&self.root; LANES], zero + 1.0); 1 << (MAX_DECAYS - 1)];
        let (mut fractions, mut jacobian) = ([[0.0; MAX_FREE]; LANES], zero + 1.0);
        for (depth, (&decay, &u)) in self.free.iter().zip(u).enumerate() {
            let (mut x, mut slope, count) = (zero, zero, 1 << depth);
            for index in 0..count {
                let (own, weight) = lines[index];
                let (place, own_slope, along, gaps) = quantiles(simd, &own, u);
                (x, slope) = (weight.mul_add(place, x), weight.mul_add(own_slope, slope));
                for (side, share) in
                    [weight - weight * along, weight * along].into_iter().enumerate()
                {
                    for lane in 0..LANES {
                        let knot = &own[lane].knots[gaps[lane] + side];
                        match &knot.inner {
                            Some(inner) => lines[index + side * count].0[lane] = inner,
                            None => (fractions[lane].iter_mut().zip(knot.node.fractions))
                                .for_each(|(sum, fraction)| *sum += share[lane] * fraction),
                        }
                    }
                    if depth + 1 < self.free.len() {
                        lines[index + side * count].1 = share;
                    }
                }
            }
            (nodes.log_tau[decay], jacobian) = (x.into(), jacobian * slope);
        }
        nodes.fractions = std::array::from_fn(|j| Lanes(fractions.map(|own| own[j])));
        (nodes, jacobian)
    }
}

/// For a line in each lane: the `x` with the share `u` below it, `dx/du`, how far along its gap it is, and that gap.
#[inline(always)]
fn quantiles<S: Simd>(
    simd: S,
    lines: &[&Line; LANES],
    u: V<S>,
) -> (V<S>, V<S>, V<S>, [usize; LANES]) {
    let (mut gaps, mut ends) = ([0; LANES], [Lanes::default(); 5]);
    for (lane, line) in lines.iter().enumerate() {
        gaps[lane] = line.gap(u[lane]);
    }
    for (lane, line) in lines.iter().enumerate() {
        for (end, &value) in ends.iter_mut().zip(line.map[gaps[lane]..][..2].as_flattened()) {
            end[lane] = value;
        }
    }
    let [x, density, before, next, next_density] = [
        ends[0].load(simd),
        ends[1].load(simd),
        ends[2].load(simd),
        ends[3].load(simd),
        ends[4].load(simd),
    ];
    let (per_length, twice) = (recip(next - x), (u - before) * 2.0);
    let square = ((next_density - density) * per_length).mul_add(twice, density * density);
    let here = square.max(0.0).sqrt().max(density.min(next_density));
    let place = (x + twice / (density + here)).min(next);
    (place, recip(here), (place - x) * per_length, gaps)
}
