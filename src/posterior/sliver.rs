//! The variance of `a_short` that a lattice or random draws can miss.
//!
//! If the window starts after most of the short component has decayed, each of its photons stands for
//! a vast amplitude. `a_short` is then all but 1, and falls to 0 within a sliver of `f_short` next to 0.
//! That sliver can hold most of the variance and none of the points, whose weights then show no error.

use std::f64::consts::TAU;

use super::lattice::SPREAD;
use super::{PixelFit, Templates};
use crate::model::{Prior, Quantity};

/// Up to this amplitude of a short photon over a long one's, there is a slope and no sliver.
const GENTLE_RATIO: f64 = 20.0;

/// The share of the variance that may be missed: half of what the accuracy contract allows.
const DOUBTFUL_SHARE: f64 = 0.1;

/// Random draws leave a gap of more than this many times the mean one in under 1% of cases.
const UNLUCKY: f64 = 5.0;

/// What a posterior was integrated on, and how many of them.
#[derive(Clone, Copy)]
pub(crate) enum Cover {
    Lattice(f64),
    IndependentDraws(f64),
}

/// Whether any lifetimes of the prior make one.
pub(super) fn is_possible(templates: &Templates, prior: &Prior) -> bool {
    prior.has_short()
        && templates.amplitude_ratio([prior.short().low, prior.tau_long_ns.high]) > GENTLE_RATIO
}

/// The error estimate. It takes `f_short` for Gaussian, whose tail toward 0 is heavier than a Poisson likelihood's.
pub(super) fn error(templates: &Templates, fit: &PixelFit, cover: Cover) -> f32 {
    let (short, amplitude) = (fit.of(Quantity::FShort), fit.of(Quantity::AShort));
    let ratio = templates.amplitude_ratio([fit.centre.tau_short_ns, fit.centre.tau_long_ns]);
    // Lengths are in standard deviations of `f_short`.
    let (sd, spread) = (f64::from(short.sd), f64::from(SPREAD));
    let distance = f64::from(short.mean) / sd;
    let width = f64::from(fit.of(Quantity::FLong).mean) / ratio / sd;
    let density = (-0.5 * distance * distance).exp() / TAU.sqrt();
    let gap = match cover {
        Cover::Lattice(points) => {
            2.0 * spread * (1.0 + (distance / spread).powi(2)).powf(1.5) / points
        }
        Cover::IndependentDraws(draws) => (UNLUCKY / (density * draws)).min(distance),
    };
    // What the gap between 0 and the first point holds, beyond what that point gives it.
    let missed = density * width * (f64::from(amplitude.mean) * gap / (gap + width)).powi(2);
    ((missed / DOUBTFUL_SHARE).sqrt() / f64::from(amplitude.sd)).min(1e30) as f32
}
