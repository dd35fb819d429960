//! From an array of counts to posteriors in memory, with regions and a progress callback.
//!
//!     cargo run --release --example posteriors

use std::ops::ControlFlow;

use flimgrid::ndarray::{Array1, Array2, Array3};
use flimgrid::{Analysis, Flag, Quantity};

const BINS: usize = 256;
const PERIOD_NS: f64 = 12.5;
const BIN_WIDTH_NS: f64 = PERIOD_NS / BINS as f64;
const PULSE_BIN: usize = 20;

/// The share of one lifetime's photons in a bin, after a pulse that fills one bin.
fn decay(tau_ns: f64, bin: usize) -> f64 {
    let by = |ns: f64| (-ns.rem_euclid(PERIOD_NS) / tau_ns).exp() / -(-PERIOD_NS / tau_ns).exp_m1();
    let delay_ns = (bin as f64 - PULSE_BIN as f64) * BIN_WIDTH_NS;
    let share = by(delay_ns - BIN_WIDTH_NS / 2.0) - by(delay_ns + BIN_WIDTH_NS / 2.0);
    share.rem_euclid(1.0)
}

fn main() -> flimgrid::Result<()> {
    // A fifth of the photons on the left have the short lifetime, and three fifths on the right.
    let labels = Array2::from_shape_fn((64, 64), |(_, x)| if x < 32 { 1_u8 } else { 2 });
    let counts = Array3::from_shape_fn((64, 64, BINS), |(y, x, bin)| {
        let f_short = if labels[[y, x]] == 1 { 0.2 } else { 0.6 };
        (20_000.0 * (f_short * decay(0.6, bin) + (1.0 - f_short) * decay(2.8, bin))).round() as u16
    });
    let irf = Array1::from_shape_fn(BINS, |bin| u16::from(bin == PULSE_BIN));

    let fit = Analysis::new()
        .time_base(BIN_WIDTH_NS, PERIOD_NS)
        .irf(&irf)
        .tau_short(0.6)
        .tau_long(1.5..=5.0)
        .labels(&labels)
        .on_progress(|done, total| {
            eprint!("\r{done} of {total}");
            ControlFlow::Continue(())
        })
        .fit(&counts)?;
    eprintln!();

    let tau = fit.pixels.summary(Quantity::TauLong).expect("the long lifetime is free");
    println!("tau_long of the first pixel: {:.2} ± {:.2} ns", tau.mean[[0, 0]], tau.sd[[0, 0]]);
    let poor = fit.pixels.flagged(Flag::PoorFit).into_iter().filter(|&poor| poor).count();
    println!("{poor} pixels fit poorly");
    if let Some(f_short) = fit.regions.as_ref().and_then(|own| own.summary(Quantity::FShort)) {
        for (index, label) in fit.labels.iter().enumerate() {
            println!("f_short of region {label}: {:.3}", f_short.mean[index]);
        }
    }
    for warning in &fit.warnings {
        println!("warning: {warning}");
    }
    Ok(())
}
