//! Lifetimes that were not given, from the posterior of the pooled decay.

use crate::backend::cpu::Cpu;
use crate::counts::Counts;
use crate::error::Result;
use crate::model::{Instrument, Model, Prior, Quantity, Span};
use crate::notes::{Notes, rounded};
use crate::posterior::{Backend, PixelFit, Problem};

/// The log Bayes factor that two lifetimes need over one.
const SUPPORT: f64 = 3.0;

/// The posterior of one histogram. It is always taken on the CPU, so that every backend is given the same model.
pub(super) fn posterior(
    instrument: &Instrument,
    prior: Prior,
    pooled: &[f64],
    interval: f64,
) -> Result<PixelFit> {
    let model = Model { instrument: instrument.clone(), prior };
    let problem = Problem { interval, histograms: 64, ..Problem::image(model) };
    Ok(Cpu::new().prepare(&problem)?.fit_each(&Counts::F64(pooled.to_vec()))?[0])
}

/// Fixes the lifetimes marked in `unknown` (short, long), which `prior` leaves free and `fit` is the pooled posterior of.
pub(super) fn fix(
    instrument: &Instrument,
    prior: Prior,
    unknown: [bool; 2],
    pooled: &[f64],
    (fit, interval): (&PixelFit, f64),
    notes: &mut Notes,
) -> Result<Prior> {
    let counts = instrument.select(pooled);
    let evidence = |fit: &PixelFit, prior| {
        fit.log_evidence
            + Model { instrument: instrument.clone(), prior }.log_likelihood(&counts, &fit.centre)
    };
    let mut ranges = [prior.short(), prior.long()];
    // The single lifetime is the one that was given, if just one was.
    let alone = match unknown {
        [true, true] => Span::new(ranges[0].low, ranges[1].high),
        [_, long_unknown] => ranges[usize::from(!long_unknown)],
    };
    let mut single = prior.with_one_lifetime(alone);
    if !alone.is_free() {
        single.f_background = Span::UNIT;
    }
    let one = posterior(instrument, single, pooled, interval)?;
    let supported = evidence(fit, prior) - evidence(&one, single) > SUPPORT;

    if supported && !fit.is_resolved() {
        notes.warn("The posterior of the pooled decay is unresolved, so its lifetimes may be off; give --tau-short and --tau-long.");
    }
    let mut summaries = [*fit.of(Quantity::TauShort), *fit.of(Quantity::TauLong)];
    if !supported && unknown == [true, true] && prior.middle().is_none() {
        // The posterior has two arms then, and its means lie on neither. Take the one with no FRET.
        summaries[1] = *one.of(Quantity::Tau);
        let long = Span::fixed(f64::from(summaries[1].mean).max(1.1 * ranges[0].low));
        let arm = prior.with_lifetimes(&[ranges[0], long]).unwrap_or(prior);
        summaries[0] = *posterior(instrument, arm, pooled, interval)?.of(Quantity::TauShort);
        summaries[1].mean = long.low as f32;
    }
    for (j, name) in ["tau_short", "tau_long"].into_iter().enumerate().filter(|&(j, _)| unknown[j])
    {
        let summary = &summaries[j];
        let [mean, lower, upper] =
            [summary.mean, summary.lower, summary.upper].map(|ns| rounded(ns.into(), 4));
        notes.choose(format!(
            "{name}: {mean} ns ({}% interval {lower} to {upper}) from the pooled decay, and fixed for the pixels.",
            (100.0 * interval) as f32
        ));
        if summary.cut != 0 && supported {
            notes.warn(format!(
                "{name} is at an end of the range searched, {} to {} ns; give it with --{}.",
                rounded(ranges[j].low, 3),
                rounded(ranges[j].high, 3),
                name.replace('_', "-")
            ));
        }
        ranges[j] = Span::fixed(summary.mean.into());
    }
    let least = [Quantity::FShort, Quantity::FLong]
        .map(|quantity| fit.of(quantity).mean)
        .into_iter()
        .fold(1.0, f32::min);
    let signal = fit.of(Quantity::FShort).mean + fit.of(Quantity::FLong).mean;
    if prior.has_donor {
        let efficiency = fit.of(Quantity::FretEfficiency);
        let [mean, lower, upper] = [efficiency.mean, efficiency.lower, efficiency.upper];
        notes.choose(format!("That is a FRET efficiency of {mean:.3} ({lower:.3} to {upper:.3})."));
        if !supported {
            notes.warn(
                "The pooled decay does not differ from the donor's, so it says little of the quenched lifetime, \
                 and a_short means little. Give --tau-short.",
            );
        }
    } else if !supported || least < 0.005 * signal || ranges[1].high < 1.2 * ranges[0].low {
        notes.warn(
            "The pooled decay does not support two lifetimes, so the split between them means little. \
             Give --tau-short and --tau-long, or fit one lifetime with --tau.",
        );
    }
    let ranges =
        Vec::from_iter([Some(ranges[0]), prior.middle(), Some(ranges[1])].into_iter().flatten());
    Ok(prior.with_lifetimes(&ranges).unwrap_or(prior))
}
