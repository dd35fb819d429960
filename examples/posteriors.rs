//! From an array of counts to posteriors in memory, with regions and a progress callback.
//!
//!     cargo run --release --example posteriors

use std::ops::ControlFlow;

use flimgrid::ndarray::{Array1, Array2, Array3};
use flimgrid::{Analysis, Flag, Quantity};

const BINS: usize = 256;
const PERIOD_NS: f64 = 12.5;
const BIN_WIDTH_NS: f64 = PERIOD_NS / BINS as f64;
/// The laser's pulse: its first bin, and its share in each.
const PULSE: (usize, [f64; 5]) = (20, [0.0625, 0.25, 0.375, 0.25, 0.0625]);

/// The share of one lifetime's photons that falls in a bin.
fn decay(tau_ns: f64, bin: usize) -> f64 {
    let left =
        |ns: f64| (-ns.rem_euclid(PERIOD_NS) / tau_ns).exp() / -(-PERIOD_NS / tau_ns).exp_m1();
    let excited_in = |(source, share): (usize, f64)| {
        let delay_ns = (bin as f64 - source as f64 - 0.5) * BIN_WIDTH_NS;
        share * (left(delay_ns) - left(delay_ns + BIN_WIDTH_NS)).rem_euclid(1.0)
    };
    (PULSE.0..).zip(PULSE.1).map(excited_in).sum()
}

fn main() -> flimgrid::Result<()> {
    // A fifth of the photons on the left have the short lifetime, and three fifths on the right.
    let labels = Array2::from_shape_fn((64, 64), |(_, x)| if x < 32 { 1_u8 } else { 2 });
    let counts = Array3::from_shape_fn((64, 64, BINS), |(y, x, bin)| {
        let f_short = if labels[[y, x]] == 1 { 0.2 } else { 0.6 };
        (20_000.0 * (f_short * decay(0.6, bin) + (1.0 - f_short) * decay(2.8, bin))).round() as u16
    });
    let irf = Array1::from_iter(
        (0..BINS).map(|bin| *PULSE.1.get(bin.wrapping_sub(PULSE.0)).unwrap_or(&0.0)),
    );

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
