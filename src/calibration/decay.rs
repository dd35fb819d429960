//! The likelihood of one summed decay, in its fractions, its lifetimes and its IRF's shift, and the way to its peak.
//!
//! The peak is found by Fisher scoring, which is Newton's method with the expected information for the curvature.
//! Steps are damped as in Levenberg and Marquardt's method, and kept within the parameters' ranges.

use std::ops::Range;

use super::measurable;
use super::response::Shape;
use crate::model::irf::Spread;
use crate::model::linear::{Cholesky, dot};
use crate::model::{
    MAX_COMPONENTS, MAX_DECAYS, Model, Parameters, Point, Prior, Quantity, Response, Span,
    Template, relative_rates,
};

/// The coordinates. Each component has one: the background its fraction, and the others weights on any scale,
/// by which they share the rest. Then come the log of each lifetime, the log of a factor on a Gaussian IRF's
/// width, and the shift in ns.
pub(super) const LIFETIMES: usize = MAX_COMPONENTS;
pub(super) const WIDTH: usize = LIFETIMES + MAX_DECAYS;
pub(super) const SHIFT: usize = WIDTH + 1;
pub(super) const COORDINATES: usize = SHIFT + 1;

pub(super) type Vector = [f64; COORDINATES];
pub(super) type Matrix = [Vector; COORDINATES];
/// Equal ends hold a coordinate.
pub(super) type Ranges = [Span; COORDINATES];

/// Added to every bin's mean, so that a stray photon where the model has died away costs a finite amount.
const LEAST_MEAN: f64 = 1e-6;

/// Slopes are differences over this share of a coordinate's [stride](Decay::strides): far above the rounding of
/// an `f64`, and far below the curvature.
const DIFFERENCE: f64 = 1e-6;

/// A climb ends when a step promises less than this in log-likelihood, which is 0.03 standard deviations.
pub(super) const ARRIVED: f64 = 5e-4;
const MAX_STEPS: usize = 100;

/// Lifetimes stay this far apart in their logs, so that they keep their order when they are rounded.
pub(super) const LEAST_GAP: f64 = 1e-3;

#[derive(Clone)]
pub(super) struct Decay {
    /// The instrument's IRF is replaced by the one that the coordinates give.
    pub model: Model,
    pub shape: Shape,
    pub spread: Spread,
    /// In the used bins.
    pub counts: Vec<f64>,
    /// The centre of a normal prior on the log-lifetimes, with a standard deviation of 1.
    pub anchor: Option<Vector>,
}

/// A point, and what the model expects there.
#[derive(Clone)]
pub(super) struct State {
    pub at: Vector,
    templates: Vec<Template>,
    pub means: Vec<f64>,
    /// Relative to the saturated model, and with the anchor's term.
    pub log_likelihood: f64,
}

/// `ranges` with these coordinates held where they are.
pub(super) fn holding(
    mut ranges: Ranges,
    at: &Vector,
    held: impl IntoIterator<Item = usize>,
) -> Ranges {
    held.into_iter().for_each(|j| ranges[j] = Span::fixed(at[j]));
    ranges
}

/// The factor of the rows and columns of `matrix` that are `open`.
pub(super) fn factor(matrix: &Matrix, open: &[bool; COORDINATES]) -> Cholesky<COORDINATES> {
    Cholesky::new(std::array::from_fn(|j| {
        std::array::from_fn(|k| if open[j] && open[k] { matrix[j][k] } else { 0.0 })
    }))
}

/// The peak of a quadratic within `room`. The coordinate that leaves it first is held at its end, and the others
/// make up for that. `damping` is added to the curvature's diagonal, as a share of it.
pub(super) fn bounded_step(
    (score, information): &(Vector, Matrix),
    room: &Ranges,
    damping: f64,
) -> Vector {
    let mut damped = *information;
    (0..COORDINATES).for_each(|j| damped[j][j] *= 1.0 + damping);
    let is_pressed = |j: usize| room[j].clamp(score[j]) == 0.0;
    let mut open: [bool; COORDINATES] = std::array::from_fn(|j| !is_pressed(j));
    let mut held = [0.0; COORDINATES];
    loop {
        let factor = factor(&damped, &open);
        let left = std::array::from_fn(|j| score[j] - dot(&damped[j], &held));
        let step = factor.backward(factor.forward(left));
        let reach = |j: usize| room[j].clamp(step[j]) / step[j];
        let leaving = (0..COORDINATES).filter(|&j| open[j] && reach(j) < 1.0);
        match leaving.min_by(|&a, &b| reach(a).total_cmp(&reach(b))) {
            Some(j) => (open[j], held[j]) = (false, room[j].clamp(step[j])),
            None => return std::array::from_fn(|j| step[j] + held[j]),
        }
    }
}

impl Decay {
    /// The same model of another histogram, which has all the bins of the record.
    pub(super) fn of(&self, histogram: &[f64]) -> Self {
        Self { counts: self.model.instrument.select(histogram), ..self.clone() }
    }

    pub(super) fn lifetimes(&self) -> Range<usize> {
        LIFETIMES..LIFETIMES + self.model.prior.decays()
    }

    pub(super) fn pulse_ns(&self) -> f64 {
        self.shape.scale_ns(&self.model.instrument.time)
    }

    pub(super) fn coordinates(&self, parameters: &Parameters, shift_ns: f64) -> Vector {
        let mut at = [0.0; COORDINATES];
        at[..LIFETIMES].copy_from_slice(&parameters.fractions);
        self.lifetimes().for_each(|j| at[j] = parameters.tau_ns[j - LIFETIMES].ln());
        at[SHIFT] = shift_ns;
        at
    }

    fn parameters(&self, at: &Vector) -> Parameters {
        let (mut parameters, background) = (Parameters::default(), self.model.prior.background());
        let scale = (1.0 - at[background]) / at[..background].iter().sum::<f64>();
        (0..background).for_each(|k| parameters.fractions[k] = scale * at[k]);
        parameters.fractions[background] = at[background];
        self.lifetimes().for_each(|j| parameters.tau_ns[j - LIFETIMES] = at[j].exp());
        parameters
    }

    /// Those of the prior, with the IRF held at `at`.
    pub(super) fn ranges(&self, at: &Vector) -> Ranges {
        let (prior, mut ranges) = (&self.model.prior, at.map(Span::fixed));
        ranges[..prior.background()].fill(Span::new(0.0, f64::MAX));
        // With no signal at all, nothing would have a slope by which to come back.
        let Span { low, high } = prior.f_background;
        ranges[prior.background()] = Span::new(low, high.min(0.9999).max(low));
        self.lifetimes().for_each(|j| ranges[j] = prior.lifetime(j - LIFETIMES).ln());
        ranges
    }

    /// How far each coordinate may go in one step: about as far as the model stays linear in it.
    pub(super) fn strides(&self) -> Vector {
        let mut strides = [0.7; COORDINATES];
        strides[SHIFT] = self.pulse_ns();
        strides
    }

    /// The IRF at a point, before it is spread.
    pub(super) fn response(&self, at: &Vector) -> Response {
        let time = &self.model.instrument.time;
        match self.shape {
            Shape::Gaussian { fwhm_ns, centre_ns } => {
                Shape::Gaussian { fwhm_ns: fwhm_ns * at[WIDTH].exp(), centre_ns }
                    .response(time, at[SHIFT])
            }
            Shape::Measured(_) => self.shape.response(time, at[SHIFT]),
        }
    }

    fn model_at(&self, at: &Vector) -> Model {
        let Model { instrument, prior } = &self.model;
        let irf = self.spread.apply(self.response(at), instrument.time.bin_width_ns);
        Model { instrument: instrument.with_irf(irf), prior: *prior }
    }

    fn means(&self, at: &Vector, templates: &[&Template]) -> Vec<f64> {
        let photons: f64 = self.counts.iter().sum();
        let mut means = relative_rates(&self.parameters(at).fractions, templates);
        for (mean, efficiency) in means.iter_mut().zip(&self.model.instrument.efficiency) {
            *mean = photons * efficiency * *mean + LEAST_MEAN;
        }
        means
    }

    pub(super) fn state(&self, at: Vector) -> State {
        let templates = self.model_at(&at).templates(&self.parameters(&at));
        let means = self.means(&at, &Vec::from_iter(&templates));
        let term = |(&count, &mean): (&f64, &f64)| {
            count - mean + if count > 0.0 { count * (mean / count).ln() } else { 0.0 }
        };
        let mut log_likelihood: f64 = self.counts.iter().zip(&means).map(term).sum();
        if let Some(anchor) = &self.anchor {
            log_likelihood -=
                self.lifetimes().map(|j| (at[j] - anchor[j]).powi(2) / 2.0).sum::<f64>();
        }
        if log_likelihood.is_nan() || !at[self.lifetimes()].is_sorted_by(|a, b| a + LEAST_GAP <= *b)
        {
            log_likelihood = f64::MIN;
        }
        State { at, templates, means, log_likelihood }
    }

    /// The means with one coordinate moved. Only the templates that it changes are made anew.
    pub(super) fn means_beside(&self, state: &State, j: usize, step: f64) -> Vec<f64> {
        let (mut at, mut templates) = (state.at, Vec::from_iter(&state.templates));
        at[j] += step;
        let (one, all);
        if j >= WIDTH {
            all = self.model_at(&at).templates(&self.parameters(&at));
            templates = all.iter().collect();
        } else if let Some(decay) = j.checked_sub(LIFETIMES) {
            let component = self.model.prior.components()[decay];
            one = self.model_at(&at).instrument.template(component, at[j].exp());
            templates[decay] = &one;
        }
        self.means(&at, &templates)
    }

    /// The derivatives of the means by each coordinate that `ranges` leave free; empty for the others. The largest
    /// weight counts as held, since only the weights' ratios matter.
    pub(super) fn slopes(&self, state: &State, ranges: &Ranges) -> [Vec<f64>; COORDINATES] {
        let weights = 0..self.model.prior.background();
        let largest = weights.max_by(|&a, &b| state.at[a].total_cmp(&state.at[b]));
        let strides = self.strides();
        std::array::from_fn(|j| {
            if !ranges[j].is_free() || Some(j) == largest {
                return Vec::new();
            }
            let step = DIFFERENCE * strides[j];
            let beside = self.means_beside(state, j, step);
            beside.iter().zip(&state.means).map(|(beside, mean)| (beside - mean) / step).collect()
        })
    }

    /// `Σ slope·(count − mean)/variance` and `Σ slope·slope/variance`, where a bin's variance is its mean plus
    /// `floor`. The first coordinates are the decay's own, and get the anchor's terms.
    pub(super) fn normal_equations<const N: usize>(
        &self,
        state: &State,
        slopes: &[Vec<f64>; N],
        floor: f64,
    ) -> ([f64; N], [[f64; N]; N]) {
        let residuals = Vec::from_iter(self.counts.iter().zip(&state.means).map(|(h, mu)| h - mu));
        let weights = Vec::from_iter(state.means.iter().map(|mean| (mean + floor).recip()));
        let (mut score, mut information) = ([0.0; N], [[0.0; N]; N]);
        for j in (0..N).filter(|&j| !slopes[j].is_empty()) {
            let weighted = Vec::from_iter(slopes[j].iter().zip(&weights).map(|(a, b)| a * b));
            score[j] = dot(&weighted, &residuals);
            for k in (0..=j).filter(|&k| !slopes[k].is_empty()) {
                let product = dot(&weighted, &slopes[k]);
                (information[j][k], information[k][j]) = (product, product);
            }
            if let Some(anchor) = self.anchor.filter(|_| self.lifetimes().contains(&j)) {
                score[j] -= state.at[j] - anchor[j];
                information[j][j] += 1.0;
            }
        }
        (score, information)
    }

    /// The gradient of the log-likelihood, and Fisher's information.
    pub(super) fn derivatives(&self, state: &State, ranges: &Ranges) -> (Vector, Matrix) {
        self.normal_equations(state, &self.slopes(state, ranges), 0.0)
    }

    /// The steps from `at` that stay within `ranges` and the strides, and keep the lifetimes in their order. A step
    /// that broke it would be refused whole, and hold back the other coordinates too.
    pub(super) fn room(&self, at: &Vector, ranges: &Ranges) -> Ranges {
        let strides = self.strides();
        let mut room: Ranges = std::array::from_fn(|j| {
            let Span { low, high } = ranges[j];
            Span::new((low - at[j]).max(-strides[j]), (high - at[j]).min(strides[j]))
        });
        for j in self.lifetimes().skip(1) {
            let half = ((at[j] - at[j - 1]) / 2.0 - LEAST_GAP).max(0.0);
            (room[j - 1].high, room[j].low) = (room[j - 1].high.min(half), room[j].low.max(-half));
        }
        room
    }

    /// The peak within `ranges` that is reached from `start`.
    pub(super) fn climb(&self, start: Vector, ranges: &Ranges) -> State {
        let within = |at: Vector| self.state(std::array::from_fn(|j| ranges[j].clamp(at[j])));
        let (mut state, mut damping) = (within(start), 1e-6);
        let mut derivatives = self.derivatives(&state, ranges);
        for _ in 0..MAX_STEPS {
            let step = bounded_step(&derivatives, &self.room(&state.at, ranges), damping);
            if (0.0..2.0 * ARRIVED).contains(&dot(&step, &derivatives.0)) {
                break;
            }
            let next = within(std::array::from_fn(|j| state.at[j] + step[j]));
            let gain = next.log_likelihood - state.log_likelihood;
            if gain > 0.0 {
                (state, damping) = (next, damping / 10.0);
                if gain < ARRIVED {
                    break;
                }
                derivatives = self.derivatives(&state, ranges);
            } else {
                damping = (10.0 * damping).max(1e-3);
            }
        }
        state
    }

    pub(super) fn value(&self, quantity: Quantity, state: &State) -> f64 {
        let parameters = self.parameters(&state.at);
        let decays = 0..self.model.prior.decays();
        let per_photon = decays.map(|k| state.templates[k].amplitude(parameters.tau_ns[k]));
        quantity.value(&self.model.prior, &Point::new(parameters, &Vec::from_iter(per_photon)))
    }

    /// The highest count in a bin that is not background.
    pub(super) fn height(&self, state: &State) -> f64 {
        let mut at = state.at;
        let background = std::mem::take(&mut at[self.model.prior.background()]);
        let signal = self.means(&at, &Vec::from_iter(&state.templates));
        (1.0 - background) * signal.into_iter().fold(0.0, f64::max)
    }
}

/// `prior` with these lifetimes fixed at their coordinates. `None` if that breaks their order.
pub(super) fn with_lifetimes(prior: &Prior, at: &Vector, lifetimes: &[usize]) -> Option<Prior> {
    let mut ranges = Vec::from_iter((0..prior.decays()).map(|decay| prior.lifetime(decay)));
    lifetimes.iter().for_each(|&j| ranges[j - LIFETIMES] = Span::fixed(at[j].exp()));
    prior.with_lifetimes(&ranges)
}

/// A decay with at least two plain exponentials, of any lifetimes that the record can measure, and any background;
/// and the like of `at` in it.
pub(super) fn widened(decay: &Decay, mut at: Vector) -> Option<(Decay, Vector)> {
    let (own, any) = (&decay.model.prior, measurable(&decay.model.instrument.time));
    let mut prior = own.with_lifetimes(&vec![any; own.decays().max(2)])?;
    if !own.has_short() {
        at[..LIFETIMES].rotate_right(1);
        at[LIFETIMES..WIDTH].rotate_right(1);
        (at[0], at[LIFETIMES]) = (0.1 * at[1], at[LIFETIMES + 1] - 1.0);
    }
    let mut decay = decay.clone();
    (prior.f_background, prior.has_donor, decay.model.instrument.controls.donor) =
        (Span::UNIT, false, None);
    decay.model.prior = prior;
    Some((decay, at))
}
