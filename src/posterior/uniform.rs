//! The exhaustive grid of `--grid`: evenly spaced nodes from one end of each range to the other.

use crate::error::{Error, Result};
use crate::model::{MAX_COMPONENTS, MAX_DECAYS, Parameters, Prior, Quantity, Span};

/// Nodes per axis, as the user named them.
pub(crate) type GridSizes = Vec<(Quantity, usize)>;

/// By the number of free fractions.
const DEFAULT_FRACTION_NODES: [usize; MAX_COMPONENTS] = [101, 101, 101, 51, 31];
const DEFAULT_LIFETIME_NODES: usize = 41;
const MAX_PLANE: usize = 1 << 22;
const MAX_POINTS: usize = 1 << 31;

/// The product of a list of fractions and a list of lifetimes. The weights are the trapezoid rule's.
#[derive(Debug, PartialEq)]
pub(crate) struct UniformGrid {
    /// Every axis, those that the user left out included.
    pub sizes: GridSizes,
    /// A fraction for each component, and the log of the weight.
    fractions: Vec<([f64; MAX_COMPONENTS], f64)>,
    /// A lifetime for each decay, and the log of the weight.
    lifetimes: Vec<([f64; MAX_DECAYS], f64)>,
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

/// The nodes of one component's fraction or lifetime.
struct Axis {
    component: usize,
    nodes: Vec<(f64, f64)>,
    step: f64,
}

/// Every combination of a node from each axis, the last changing fastest, with the product of their weights.
fn product<const N: usize>(axes: &[Axis]) -> Vec<([f64; N], f64)> {
    axes.iter().fold(vec![([0.0; N], 1.0)], |points, axis| {
        let extend = |(values, weight): ([f64; N], f64)| {
            axis.nodes.iter().map(move |&(value, own)| {
                let mut values = values;
                values[axis.component] = value;
                (values, weight * own)
            })
        };
        points.into_iter().flat_map(extend).collect()
    })
}

/// The grid's fractions. Every component has an axis but `rest`, which takes what the others leave.
fn fraction_points(prior: &Prior, axes: &[Axis], rest: usize) -> Vec<([f64; MAX_COMPONENTS], f64)> {
    let range = if rest == prior.background() { prior.f_background } else { Span::UNIT };
    let signal = axes.iter().filter(|axis| axis.component != prior.background());
    let step = signal.map(|axis| axis.step).fold(f64::MAX, f64::min);
    let complete = |(mut fractions, mut weight): ([f64; MAX_COMPONENTS], f64)| {
        let left = axes.iter().fold(1.0, |left, axis| left - fractions[axis.component]);
        // A single axis ends where the simplex does, and its end has its half weight already.
        if prior.free_fractions().len() > 1 {
            weight *= inside(left - range.low, step);
            weight *= if range.high < 1.0 { inside(range.high - left, step) } else { 1.0 };
        }
        fractions[rest] = left.max(0.0);
        (weight > 0.0).then(|| (fractions, weight.ln()))
    };
    product(axes).into_iter().filter_map(complete).collect()
}

/// The grid's lifetimes, from an axis for each decay: those that ascend.
fn lifetime_points(prior: &Prior, axes: &[Axis]) -> Vec<([f64; MAX_DECAYS], f64)> {
    let ordered = |(tau_ns, mut weight): ([f64; MAX_DECAYS], f64)| {
        for k in (1..axes.len()).filter(|&k| prior.lifetime(k - 1).high > prior.lifetime(k).low) {
            weight *= inside(tau_ns[k] - tau_ns[k - 1], axes[k - 1].step.max(axes[k].step));
        }
        (weight > 0.0).then(|| (tau_ns, weight.ln()))
    };
    product(axes).into_iter().filter_map(ordered).collect()
}

impl UniformGrid {
    pub(crate) fn new(prior: &Prior, named: &GridSizes) -> Result<Self> {
        let sizes = complete(prior, named)?;
        let size = |quantity| sizes.iter().find(|(q, _)| *q == quantity).map(|&(_, size)| size);
        let mut steps = [0.0; Quantity::ALL.len()];
        for &(quantity, size) in &sizes {
            steps[quantity as usize] = quantity.support(prior).length() / (size - 1) as f64;
        }
        // The only decay of a model has no quantity for its fraction.
        let (mut shares, mut taus, mut rest) = (Vec::new(), Vec::new(), (0, None));
        for quantity in Quantity::ALL {
            let Some(component) = quantity.component(prior) else { continue };
            let (range, step) = (quantity.support(prior), steps[quantity as usize]);
            if range.is_free() && size(quantity).is_none() {
                rest = (component, Some(quantity));
                continue;
            }
            let axis = Axis { component, nodes: nodes(range, size(quantity).unwrap_or(1)), step };
            match quantity {
                Quantity::FBackground => shares.insert(0, axis),
                _ if quantity.is_lifetime() => taus.push(axis),
                _ => shares.push(axis),
            }
        }
        // The rest is evenly spaced too, if the other fractions all have one step.
        let mut own = shares.iter().map(|axis| axis.step).filter(|&step| step > 0.0);
        if let Some((quantity, step)) = rest.1.zip(own.next())
            && own.all(|other| other == step)
        {
            steps[quantity as usize] = step;
        }
        let (fractions, lifetimes) =
            (fraction_points(prior, &shares, rest.0), lifetime_points(prior, &taus));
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
        (Parameters { fractions, tau_ns }, first + second)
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
    let needed = prior.free_fractions().len();
    let (mut lifetimes, mut fractions): (GridSizes, GridSizes) =
        named.iter().partition(|(quantity, _)| quantity.is_lifetime());
    if fractions.len() > needed {
        return Err(Error::Usage(format!(
            "the fractions sum to 1, so --grid takes {needed} of them here, not {}",
            fractions.len()
        )));
    }
    let nodes = fractions.first().map_or(DEFAULT_FRACTION_NODES[needed], |&(_, size)| size);
    for quantity in [
        Quantity::FBackground,
        Quantity::FShort,
        Quantity::FMiddle,
        Quantity::FScatter,
        Quantity::FBackgroundDecay,
        Quantity::TauShort,
        Quantity::TauMiddle,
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
    use crate::model::Component;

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
            (Prior::one(long, Span::UNIT).with_shape(Component::Scatter).unwrap(), vec![]),
            (
                Prior::one(long, Span::UNIT)
                    .with_lifetimes(&[short, Span::fixed(1.5), long])
                    .unwrap(),
                vec![(Quantity::FMiddle, 31), (Quantity::TauShort, 5), (Quantity::TauLong, 5)],
            ),
        ];
        for (prior, sizes) in priors {
            let grid = UniformGrid::new(&prior, &sizes).unwrap();
            let total = (0..grid.points()).map(|point| grid.point(point).1.exp()).sum::<f64>();
            let ratio = total / prior.volume();
            assert!((ratio - 1.0).abs() < 0.01, "{sizes:?}: {ratio}");
        }
    }
}
