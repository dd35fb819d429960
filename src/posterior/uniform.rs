//! The exhaustive grid of `--grid`: evenly spaced nodes from one end of each range to the other.

use crate::error::{Error, Result};
use crate::model::{Parameters, Prior, Quantity, Span};

/// Nodes per axis, as the user named them.
pub(crate) type GridSizes = Vec<(Quantity, usize)>;

const DEFAULT_FRACTION_NODES: usize = 101;
const DEFAULT_LIFETIME_NODES: usize = 41;
const MAX_PLANE: usize = 1 << 22;
const MAX_POINTS: usize = 1 << 31;

/// The product of a list of fractions and a list of lifetimes. The weights are the trapezoid rule's.
#[derive(Debug, PartialEq)]
pub(crate) struct UniformGrid {
    /// Every axis, those that the user left out included.
    pub sizes: GridSizes,
    /// A fraction for each component, and the log of the weight.
    fractions: Vec<([f64; 3], f64)>,
    /// A lifetime for each decay, and the log of the weight.
    lifetimes: Vec<([f64; 2], f64)>,
    /// In the order of [`Quantity::ALL`].
    steps: [f64; Quantity::ALL.len()],
}

/// Values and trapezoid weights.
fn nodes(range: Span, count: usize) -> Vec<(f64, f64)> {
    if !range.is_free() {
        return vec![(range.low, 1.0)];
    }
    let cells = (count - 1) as f64;
    let weight = |i| range.length() / cells * if i == 0 || i == count - 1 { 0.5 } else { 1.0 };
    (0..count).map(|i| (range.at(i as f64 / cells), weight(i))).collect()
}

/// The share of a node's cell that lies inside a boundary, `margin` away across cells of `step`.
fn inside(margin: f64, step: f64) -> f64 {
    match margin {
        _ if margin < -1e-9 => 0.0,
        _ => (0.5 + margin.max(0.0) / step).min(1.0),
    }
}

impl UniformGrid {
    pub(crate) fn new(prior: &Prior, named: &GridSizes) -> Result<Self> {
        let sizes = complete(prior, named)?;
        let size = |quantity| sizes.iter().find(|(q, _)| *q == quantity).map(|&(_, size)| size);
        let mut steps = [0.0; Quantity::ALL.len()];
        for &(quantity, size) in &sizes {
            steps[quantity as usize] = quantity.support(prior).length() / (size - 1) as f64;
        }
        let axis = |quantity: Quantity| nodes(quantity.support(prior), size(quantity).unwrap_or(1));
        let background = prior.f_background;
        let [short, long, flat] = [Quantity::FShort, Quantity::FLong, Quantity::FBackground]
            .map(|quantity| quantity as usize);

        let mut fractions = Vec::new();
        let mut push = |short: f64, long: f64, background: f64, weight: f64| {
            if weight > 0.0 {
                let all = if prior.has_short() {
                    [short, long, background]
                } else {
                    [long, background, 0.0]
                };
                fractions.push((all.map(|fraction| fraction.max(0.0)), weight.ln()));
            }
        };
        if !prior.has_short() {
            for (b, weight) in axis(Quantity::FBackground) {
                push(0.0, 1.0 - b, b, weight);
            }
        } else if size(Quantity::FShort).is_some() && size(Quantity::FLong).is_some() {
            let step = steps[short].min(steps[long]);
            let longs = axis(Quantity::FLong);
            for (s, s_weight) in axis(Quantity::FShort) {
                for &(l, l_weight) in &longs {
                    let b = 1.0 - s - l;
                    let below_top =
                        if background.high < 1.0 { inside(background.high - b, step) } else { 1.0 };
                    push(
                        s,
                        l,
                        b,
                        s_weight * l_weight * inside(b - background.low, step) * below_top,
                    );
                }
            }
            steps[flat] = if steps[short] == steps[long] { step } else { 0.0 };
        } else {
            let along =
                if size(Quantity::FShort).is_some() { Quantity::FShort } else { Quantity::FLong };
            let (step, values) = (steps[along as usize], axis(along));
            for (b, b_weight) in axis(Quantity::FBackground) {
                for &(f, weight) in &values {
                    let rest = 1.0 - b - f;
                    let weight = weight
                        * b_weight
                        * if background.is_free() { inside(rest, step) } else { 1.0 };
                    match along {
                        Quantity::FShort => push(f, rest, b, weight),
                        _ => push(rest, f, b, weight),
                    }
                }
            }
            if !background.is_free() || steps[flat] == step {
                steps[if along == Quantity::FShort { long } else { short }] = step;
            }
        }

        let long = axis(if prior.has_short() { Quantity::TauLong } else { Quantity::Tau });
        let overlap = prior.has_short() && prior.short().high > prior.long().low;
        let step = steps[Quantity::TauShort as usize].max(steps[Quantity::TauLong as usize]);
        let short = if prior.has_short() { axis(Quantity::TauShort) } else { vec![(0.0, 1.0)] };
        let mut lifetimes = Vec::new();
        for (short, short_weight) in short {
            for &(long, long_weight) in &long {
                let ordered = if overlap { inside(long - short, step) } else { 1.0 };
                if ordered > 0.0 {
                    let weight = short_weight * long_weight * ordered;
                    lifetimes.push((
                        if prior.has_short() { [short, long] } else { [long, 0.0] },
                        weight.ln(),
                    ));
                }
            }
        }
        if fractions.is_empty() {
            return Err(Error::Usage(
                "no point of --grid lies within --f-background; grid f_background instead of f_long".into(),
            ));
        }
        Ok(Self { sizes, fractions, lifetimes, steps })
    }

    pub(crate) fn points(&self) -> usize {
        self.fractions.len() * self.lifetimes.len()
    }

    /// A point, and the log of its weight. The fractions change faster than the lifetimes.
    pub(crate) fn point(&self, index: usize) -> (Parameters, f64) {
        let (fractions, first) = self.fractions[index % self.fractions.len()];
        let (tau_ns, second) = self.lifetimes[index / self.fractions.len()];
        let mut at = Parameters::default();
        at.fractions[..fractions.len()].copy_from_slice(&fractions);
        at.tau_ns[..tau_ns.len()].copy_from_slice(&tau_ns);
        (at, first + second)
    }

    /// The spacing of a quantity whose values are evenly spaced, else 0.
    pub(crate) fn step(&self, quantity: Quantity) -> f32 {
        self.steps[quantity as usize] as f32
    }

    /// The grid is too coarse if a step exceeds half a standard deviation, or if the weight lies on fewer than
    /// four nodes along each axis.
    pub(crate) fn error(&self, step: f32, sd: f32, effective_points: f64) -> f32 {
        let least = 4f64.powi(self.sizes.len() as i32);
        (2.0 * step / sd.max(1e-30)).max((least / effective_points) as f32).min(1e30)
    }
}

/// Checks the named axes against the model, and adds those that it needs besides.
fn complete(prior: &Prior, named: &GridSizes) -> Result<GridSizes> {
    let mut free = prior.quantities();
    free.retain(|quantity| !quantity.is_derived());
    if let Some((quantity, _)) = named.iter().find(|(quantity, _)| !free.contains(quantity)) {
        let names: Vec<_> = free.iter().map(|quantity| quantity.name()).collect();
        return Err(Error::Usage(format!(
            "--grid names {}, which is not a free parameter of this fit; choose among {}",
            quantity.name(),
            names.join(", ")
        )));
    }
    let needed = usize::from(prior.has_short()) + usize::from(prior.f_background.is_free());
    let (mut lifetimes, mut fractions): (GridSizes, GridSizes) =
        named.iter().partition(|(quantity, _)| quantity.is_lifetime());
    if fractions.len() > needed {
        return Err(Error::Usage(format!(
            "the fractions sum to 1, so --grid takes {needed} of them here, not {}",
            fractions.len()
        )));
    }
    let nodes = fractions.first().map_or(DEFAULT_FRACTION_NODES, |&(_, size)| size);
    for quantity in [
        Quantity::FBackground,
        Quantity::FShort,
        Quantity::TauShort,
        Quantity::TauLong,
        Quantity::Tau,
    ] {
        if !free.contains(&quantity) || named.iter().any(|&(q, _)| q == quantity) {
            continue;
        }
        if quantity.is_lifetime() {
            lifetimes.push((quantity, DEFAULT_LIFETIME_NODES));
        } else if fractions.len() < needed {
            fractions.push((quantity, nodes));
        }
    }
    let count = |axes: &GridSizes| axes.iter().fold(1usize, |n, &(_, size)| n.saturating_mul(size));
    let planes = [count(&fractions), count(&lifetimes)];
    if planes[0].max(planes[1]) > MAX_PLANE || planes[0] * planes[1] > MAX_POINTS {
        return Err(Error::Usage(format!(
            "--grid is too large: it takes at most {MAX_PLANE} fractions, {MAX_PLANE} lifetimes and \
             {MAX_POINTS} points in all; use fewer nodes, or leave --grid out for the adaptive grid"
        )));
    }
    fractions.extend(lifetimes);
    Ok(fractions)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_add_up_to_the_priors_volume() {
        let (short, long) = (Span::new(0.5, 2.0), Span::new(1.0, 3.0));
        let priors = [
            (
                Prior::two(short, long, Span::UNIT).unwrap(),
                vec![(Quantity::FShort, 51), (Quantity::FLong, 51)],
            ),
            (Prior::two(short, long, Span::new(0.1, 0.3)).unwrap(), vec![(Quantity::FLong, 201)]),
            (Prior::two(short, long, Span::fixed(0.2)).unwrap(), vec![(Quantity::FShort, 11)]),
            (Prior::one(long, Span::UNIT), vec![(Quantity::Tau, 7)]),
        ];
        for (prior, sizes) in priors {
            let grid = UniformGrid::new(&prior, &sizes).unwrap();
            let total = (0..grid.points()).map(|point| grid.point(point).1.exp()).sum::<f64>();
            let ratio = total / prior.volume();
            assert!((ratio - 1.0).abs() < 0.01, "{sizes:?}: {ratio}");
        }
    }
}
