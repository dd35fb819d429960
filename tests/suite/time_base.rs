//! Records that are not one period of one pulse: longer ones, strays, interleaved pulses, wide gates.

use ndarray::{Array1, Axis, s};
use rand::SeedableRng;
use rand_distr::{Distribution, Poisson};

use crate::support::*;

const DECAY: &str = "--shape 4 --pattern gradient --photons 5e5 --f-short 0.3";

fn with_noise(means: Array1<f64>) -> ndarray::ArrayD<f64> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    means.mapv(|mean| Poisson::new(mean).map_or(0.0, |counts| counts.sample(&mut rng))).into_dyn()
}

#[test]
fn a_record_longer_than_the_period_counts_its_pulse_once() {
    let folder = Folder::new();
    let long = folder.fit("%long_record.h5");
    let cut = folder.fit("%long_record.h5 --irf %irf_one_period.txt");
    assert_eq!(long.setting("irf_shift"), 0.0);
    assert_near(long.setting("tau_short"), cut.setting("tau_short"), 1e-4);
    long.assert_pooled("tau_short", 0.5);

    // It ends in the rise, in the fall or in the third pulse, or starts within the first.
    for (bins, centre) in [(275, 1.0), (281, 1.0), (534, 1.0), (262, 0.05), (300, 0.0)] {
        let irf =
            format!("--irf-center {centre} --irf-tail 0.05 --irf-photons 2e6 --irf-background 9");
        folder.simulate("in.h5", &format!("{DECAY} --bins {bins} --bin-width 48.7ps {irf}"));
        let result = folder.fit("in.h5");
        result.assert_pooled("tau_short", 0.6);
        assert_near(result.setting("irf_shift"), 0.0, 0.003);
        assert_eq!(result.json("settings")["window"], format!("0bin:{bins}bin"));
    }
}

#[test]
fn strays_past_the_period_stay_outside_the_window() {
    let folder = Folder::new();
    let result = folder.fit("%past_period.ptu --irf %irf_fine.txt");
    assert_eq!(result.json("settings")["window"], "0bin:129bin");
    assert_near(result.setting("tau_short"), 0.5, 0.005);

    // They follow one period closely, or for many more, or follow a record that is truly longer.
    for (recorded, bins, rate) in [(250, 253, 2.0), (250, 4000, 0.01), (290, 400, 0.2)] {
        let full =
            folder.simulate("full.h5", &format!("{DECAY} --bins {recorded} --bin-width 0.05"));
        let mut counts = with_noise(Array1::from_elem(bins, rate));
        counts.slice_mut(s![..recorded]).assign(&full.array("counts").sum_axis(Axis(0)));
        folder.write_like("in.h5", &full, &counts);
        let result = folder.fit("in.h5");
        assert_eq!(result.json("settings")["window"], format!("0bin:{recorded}bin"));
        result.assert_pooled("tau_short", 0.6);
    }
}

#[test]
fn the_shift_follows_the_pulse_in_the_window() {
    let folder = Folder::new();
    let result = folder.fit("%pie.h5 --tau 1:6 --window 13.5:25");
    assert_near(result.setting("irf_shift"), 12.5, 0.02);
    result.assert_warns(&["earlier pulse", "--window", "14."]);
    let tail = folder.fit("%pie.h5 --tau 1:6 --window 14.5:25");
    assert_near(tail.setting("irf_shift"), 12.5, 0.02);
    tail.assert_pooled("tau", 3.8);

    // Either pulse may be the brighter, and the window may hold its rise or only its tail.
    for photons in [[1e6, 1e5], [1e5, 1e6]] {
        let pulses = [(0, 0.8, 0.0), (1, 1.2, 13.0)].map(|(at, tau, shift)| {
            let own = format!("--photons {} --tau {tau} --irf-shift {shift}", photons[at]);
            folder.simulate(&format!("{at}.h5"), &format!("--shape 1 --period 25 --bins 512 {own}"))
        });
        let both = pulses[0].array("counts") + pulses[1].array("counts");
        folder.write_like("in.h5", &pulses[0], &both);
        for (window, tau, shift) in
            [("0:12.5", 0.8, 0.0), ("2:12.5", 0.8, 0.0), ("13:25", 1.2, 13.0), ("15:25", 1.2, 13.0)]
        {
            let result = folder.fit(&format!("in.h5 --tau 0.3:6 --window {window}"));
            assert_near(result.setting("irf_shift"), shift, 0.005);
            result.assert_pooled("tau", tau);
            assert_eq!(result.warnings(), [""; 0], "{window} of {photons:?}");
        }
    }
}

#[test]
fn a_wide_gate_is_not_taken_for_the_floor() {
    let folder = Folder::new();
    let result = folder.fit("%wide_gate.h5 --tau 1:5");
    assert_near(result.json("calibration")["irf_background"].as_f64().unwrap(), 50.0, 8.0);
    // The noise of this IRF is larger than the data's, and no interval allows for it.
    assert_near(result.one("pooled/tau/mean"), 2.5, 0.1);

    // A gate is the sum of the narrow responses at each of its delays.
    for (bins, open, floor) in [(100, 45, 2e3), (100, 60, 0.0), (100, 88, 2e3), (25, 17, 2e3)] {
        let narrow = format!("--shape 1 --bins {bins} --irf-fwhm 1.6bin --irf-center 5 --tau 2.5");
        let narrow = folder.simulate("narrow.h5", &format!("{narrow} --photons 2e6"));
        let gated = |values: Vec<f64>| {
            Array1::from_shape_fn(bins, |bin| {
                (0..open).map(|lag| values[(bin + bins - lag) % bins]).sum::<f64>()
            })
        };
        let (counts, irf) = (gated(narrow.values("counts")), gated(narrow.values("irf")));
        let faint = with_noise(&irf * 20.0);
        let (counts, irf) = (with_noise(counts / open as f64), with_noise(irf * 1e6 + floor));
        folder.write(
            "in.h5",
            &[("counts", counts.view()), ("irf", irf.view())],
            Some(("H", narrow.times())),
        );
        let result = folder.fit("in.h5 --tau 1:5");
        assert_near(result.json("calibration")["irf_background"].as_f64().unwrap(), floor, 100.0);
        result.assert_pooled("tau", 2.5);
        assert_eq!(result.warnings(), [""; 0], "{open} of {bins}");

        // A noisy gate is a gate still, and its dips are no decay.
        folder.write("faint.h5", &[("irf", faint.view())], None);
        assert_eq!(folder.fit("in.h5 --tau 1:5 --irf faint.h5").warnings(), [""; 0]);
    }
}
