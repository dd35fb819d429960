//! Each kernel against the scalar one that specifies it, on tables of no model.

use proptest::prelude::*;

use crate::backend::cpu::Cpu;
use crate::backend::gpu::{self, Gpu};
use crate::model::population::STATES;
use crate::posterior::Summary;
use crate::posterior::cell::table::{RUN, Table};
use crate::posterior::sum::{Goal, Kernel, Sum, Totals, logs, scalar};

/// Two cells of a call: the level of their points, their terms, their quantities, an interval, a seed, and the
/// coefficients that their members share out.
type Case = (usize, [usize; 2], usize, f64, u64, Vec<f32>);

fn cases() -> impl Strategy<Value = Case> {
    let (terms, intervals) =
        (prop::array::uniform2(1..20usize), prop::sample::select(vec![0.5, 0.68, 0.95, 0.99]));
    (
        8..12usize,
        terms,
        1..12usize,
        intervals,
        any::<u64>(),
        prop::collection::vec(-1.0..1.0f32, 20..300),
    )
}

fn follows_its_specification(
    kernel: &dyn Kernel,
    (level, terms, quantities, interval, seed, all): &Case,
) {
    let goal = Goal {
        tail: (1.0 - *interval as f32) / 2.0,
        doubtful_end: 0.3,
        doubtful_variance: 0.1,
        band_doubts: 1.0 + (seed % 3) as f32,
        widest_band: [0.8, 0.3][(seed % 2) as usize],
    };
    let mut cells = terms.map(|terms| {
        let mut table = Table::random(1 << level, terms, *quantities, *seed);
        // Members with weights of their own need the longer lists of coefficients.
        if terms % 2 == 0 && all.len() >= terms + STATES {
            let states = |run: usize| {
                std::array::from_fn(|point| ((run * 7 + point * point) % STATES) as u8)
            };
            table.states = (0..table.points() / RUN).map(states).collect();
        }
        let (terms, members) = (table.coefficients(), all.len() / table.coefficients());
        (
            table,
            &all[..members * terms],
            vec![Totals::default(); members],
            vec![Summary::default(); members * quantities],
        )
    });
    kernel
        .run(
            goal,
            &mut cells.each_mut().map(|(table, coefficients, totals, summaries)| Sum {
                table,
                coefficients,
                totals,
                summaries,
            }),
        )
        .unwrap();
    for (table, coefficients, totals, summaries) in &cells {
        for ((coefficients, totals), summaries) in
            coefficients.chunks(table.coefficients()).zip(totals).zip(summaries.chunks(*quantities))
        {
            let (want_totals, want) = scalar::sum(table, goal, coefficients);
            let [best, want_best] = [totals, &want_totals]
                .map(|totals| logs(table, coefficients, totals.best_point as usize).0);
            assert!(
                (best - want_best).abs() < 1e-4,
                "the dot products: {totals:?} {want_totals:?}"
            );
            assert!(
                (totals.log_evidence - want_totals.log_evidence).abs() < 1e-3,
                "the weights: {totals:?} {want_totals:?}"
            );
            for (got, want) in summaries.iter().zip(want) {
                let near = |a: f32, b: f32, tolerance: f32| (a - b).abs() <= tolerance * want.sd;
                assert!(
                    near(got.mean, want.mean, 1e-3) && near(got.sd, want.sd, 1e-3),
                    "the moments: {got:?} {want:?}"
                );
                assert!(
                    near(got.lower, want.lower, 5e-3) && near(got.upper, want.upper, 5e-3),
                    "the interval: {got:?} {want:?}"
                );
                assert!(
                    near(got.mode, want.mode, 0.05) && got.cut == want.cut,
                    "the peak: {got:?} {want:?}"
                );
                assert!((got.error / want.error - 1.0).abs() < 0.02, "the error: {got:?} {want:?}");
            }
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(24))]

    #[test]
    fn with_every_instruction_set(case in cases()) {
        Cpu::every_level().iter().for_each(|cpu| follows_its_specification(cpu, &case));
    }
}

#[test]
#[cfg_attr(skip_gpu, ignore = "FLIMGRID_SKIP_GPU is set")]
fn on_the_gpu() {
    let gpu = Gpu::open(&gpu::choose(None).unwrap()).unwrap();
    proptest!(crate::testing::seeded(24), |(case in cases())| follows_its_specification(&gpu, &case));
}
