//! The phasor of a histogram at the laser's rate, calibrated by the IRF. `docs/model.md` defines it.

use std::f64::consts::TAU;

use super::linear::{Cholesky, dot};
use super::{Instrument, template};

/// The correction for missing bins is fitted to a flat background, and to one lifetime fewer than this,
/// evenly spaced in log τ over two decades up to the period. Twice as many change nothing.
const PROBES: usize = 33;

/// The correction minimises the probes' mean squared bias plus this times the variance that it gives one
/// photon, so it is best for a histogram of 10⁴ photons. With a fifth of the period missing it leaves a bias of
/// 0.001, for a tenth more noise. A tenth of this halves the bias, but doubles the noise of a window without the peak.
const RIDGE: f64 = 1e-4;

/// `[g, s]` of a single lifetime, given as `ωτ`.
pub(crate) fn of_lifetime(omega_tau: f64) -> [f64; 2] {
    let g = (1.0 + omega_tau * omega_tau).recip();
    [g, omega_tau * g]
}

/// A phasor is `Σ a·h / Σ u·h` over the bins, with complex weights `a` and real weights `u`.
pub(crate) struct Phasor {
    /// For each bin of the record: `Re a`, `Im a` and `u`.
    weights: [Vec<f64>; 3],
    /// If the used bins are not one whole period: how far a lifetime of up to half the period can lie from its place.
    pub bias: Option<f64>,
}

/// The modulus and the phase of what the instrument does to a wave: the IRF's transform, blurred by a bin of the data.
fn transfer(instrument: &Instrument, omega: f64) -> (f64, f64) {
    let (irf, bin_ns) = (&instrument.irf, instrument.time.bin_width_ns);
    let step_ns = bin_ns / irf.oversampling as f64;
    let (mut real, mut imaginary) = (0.0, 0.0);
    for (index, weight) in irf.weights.iter().enumerate() {
        let (sin, cos) = (omega * (irf.start_ns + (index as f64 + 0.5) * step_ns)).sin_cos();
        (real, imaginary) = (real + weight * cos, imaginary + weight * sin);
    }
    let blur = |width_ns: f64| (omega * width_ns / 2.0).sin() / (omega * width_ns / 2.0);
    (real.hypot(imaginary) * blur(step_ns) * blur(bin_ns), imaginary.atan2(real))
}

/// Changes the weights of the used bins as little as will put single lifetimes in their places again: a ridge
/// regression, in which a bin costs as much as its Poisson variance. Gives the bias that is left.
fn correct(instrument: &Instrument, weights: &mut [Vec<f64>; 3]) -> f64 {
    let (time, bins) = (&instrument.time, instrument.used.len());
    let probe = |index: usize| {
        if index == PROBES - 1 {
            return (vec![time.bin_width_ns / time.period_ns; bins], [0.0; 2]);
        }
        let tau_ns = time.period_ns * 0.01_f64.powf(index as f64 / (PROBES - 2) as f64);
        let shares = instrument.select(&template(time, &instrument.irf, tau_ns));
        (shares, of_lifetime(TAU * tau_ns / time.period_ns))
    };
    let probes: [_; PROBES] = std::array::from_fn(probe);
    let variance =
        |bin: usize| probes.iter().map(|probe| probe.0[bin]).sum::<f64>() / PROBES as f64;
    let variances = Vec::from_iter((0..bins).map(variance));
    let directions = probes.each_ref().map(|(shares, _)| {
        Vec::from_iter(shares.iter().zip(&variances).map(|(share, variance)| share / variance))
    });
    let gram = Cholesky::<PROBES>::new(std::array::from_fn(|i| {
        std::array::from_fn(|j| {
            dot(&directions[i], &probes[j].0) + if i == j { RIDGE * PROBES as f64 } else { 0.0 }
        })
    }));
    for (part, weights) in weights.iter_mut().enumerate() {
        let lacking =
            probes.each_ref().map(|(shares, [g, s])| [*g, *s, 1.0][part] - dot(shares, weights));
        for (amount, direction) in gram.backward(gram.forward(lacking)).iter().zip(&directions) {
            weights.iter_mut().zip(direction).for_each(|(weight, step)| *weight += amount * step);
        }
    }
    let bias = |(shares, [g, s]): &(Vec<f64>, [f64; 2])| {
        let [real, imaginary, total] = weights.each_ref().map(|weights| dot(shares, weights));
        (real / total - g).hypot(imaginary / total - s)
    };
    let least_g = of_lifetime(TAU / 2.0)[0];
    probes.iter().filter(|probe| probe.1[0] >= least_g).map(bias).fold(0.0, f64::max)
}

impl Phasor {
    pub(crate) fn new(instrument: &Instrument) -> Self {
        let (time, used) = (&instrument.time, &instrument.used);
        let omega = TAU / time.period_ns;
        let (modulus, phase) = transfer(instrument, omega);
        let angles = used.iter().map(|&bin| omega * (bin as f64 + 0.5) * time.bin_width_ns - phase);
        let mut weights = [
            angles.clone().map(|angle| angle.cos() / modulus).collect(),
            angles.map(|angle| angle.sin() / modulus).collect(),
            vec![1.0; used.len()],
        ];
        // A gap of a ten-thousandth of the period, as the rounding of a bin width leaves, moves a phasor by as much.
        let is_whole = used.len() == instrument.window.len()
            && (used.len() as f64 * time.bin_width_ns / time.period_ns - 1.0).abs() < 1e-4;
        let bias = (!is_whole).then(|| correct(instrument, &mut weights));
        let on_record = |weights: Vec<f64>| {
            let mut all = vec![0.0; time.bins];
            for ((&bin, weight), efficiency) in used.iter().zip(weights).zip(&instrument.efficiency)
            {
                all[bin] = weight / efficiency;
            }
            all
        };
        Self { weights: weights.map(on_record), bias }
    }

    /// `[g, s]` of a histogram of the whole record; NaN if it has no photons to speak of.
    pub(crate) fn of(&self, histogram: &[f64]) -> [f64; 2] {
        let [real, imaginary, total] =
            self.weights.each_ref().map(|weights| dot(histogram, weights));
        if total > 0.0 { [real / total, imaginary / total] } else { [f64::NAN; 2] }
    }
}
