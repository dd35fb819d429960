//! The decay of one lifetime as the instrument records it.

/// Bin `i` covers `[i·bin_width_ns, (i+1)·bin_width_ns)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TimeBase {
    pub bins: usize,
    pub bin_width_ns: f64,
    pub period_ns: f64,
}

/// An instrument response, constant within each of its own bins.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Response {
    /// Not negative, and summing to 1.
    pub weights: Vec<f64>,
    /// How many of its bins make one bin of the data.
    pub oversampling: usize,
    /// Where its first bin starts on the data's time axis.
    pub start_ns: f64,
}

impl Response {
    pub(crate) fn new(values: &[f64], oversampling: usize, start_ns: f64) -> Self {
        let total: f64 = values.iter().sum();
        Self { weights: values.iter().map(|value| value / total).collect(), oversampling, start_ns }
    }

    pub(crate) fn shifted(&self, shift_ns: f64) -> Self {
        Self { start_ns: self.start_ns + shift_ns, ..self.clone() }
    }
}

/// The share of one period's photons of lifetime `tau_ns` that falls in each bin.
///
/// Every pulse is added on its own. From two bins after a pulse its response falls by a constant
/// ratio per bin, so the convolution is a running sum, and no term is ever subtracted: the far tail
/// keeps its relative precision.
pub(crate) fn template(time: &TimeBase, irf: &Response, tau_ns: f64) -> Vec<f64> {
    let width = time.bin_width_ns / irf.oversampling as f64;
    let (x, period) = (width / tau_ns, time.period_ns / width);
    let ratio = (-x).exp();
    // Times are in bins of the response from here on. A photon is excited uniformly within one bin
    // and recorded in another, `lag` later: the exponential is convolved with a triangle.
    let ramp = |lag: f64| lag.max(0.0) + (-lag.max(0.0) * x).exp_m1() / x;
    let rising = |lag: f64| (ramp(lag + 1.0) - 2.0 * ramp(lag) + ramp(lag - 1.0)).max(0.0);
    let tail = |lag: f64| ((1.0 - lag) * x).exp() * (-x).exp_m1().powi(2) / x;

    let (length, parts) = (irf.weights.len(), irf.oversampling);
    // running[i] = Σ_j weights[i − j]·ratio^j
    let mut sum = 0.0;
    let running: Vec<f64> = (irf.weights.iter())
        .map(|weight| {
            sum = flushed(sum * ratio + weight);
            sum
        })
        .collect();

    // Adds a geometric series from the response's bin `from` on, a whole bin of the data at a time.
    let add_falling = |values: &mut [f64], from: usize, mut value: f64| {
        let sum_of = |terms: usize| (-x * terms as f64).exp_m1() / (-x).exp_m1();
        let Some((partial, whole)) =
            values.get_mut(from / parts..).and_then(<[_]>::split_first_mut)
        else {
            return;
        };
        let terms = parts - from % parts;
        *partial += value * sum_of(terms);
        value *= (-x * terms as f64).exp() * sum_of(parts);
        let per_bin = (-x * parts as f64).exp();
        for sum in whole {
            value = flushed(value);
            *sum += value;
            value *= per_bin;
        }
    };

    let mut values = vec![0.0; time.bins];
    // The oldest pulse that is added on its own is the last to have ended before the record starts;
    // those before it form a geometric series with it.
    let ended = -(length as f64) - 1.0;
    let oldest = ended - (ended - irf.start_ns / width).rem_euclid(period);
    let left = tail(-(oldest + length as f64 - 1.0)) * running[length - 1];
    add_falling(&mut values, 0, left / -(-period * x).exp_m1());
    let pulses = (1..).map(|pulse| oldest + f64::from(pulse) * period);
    for start in pulses.take_while(|&start| start < (time.bins * parts) as f64) {
        let first = start.floor();
        let lag = first - start;
        let (early, late, rest) = (rising(lag), rising(lag + 1.0), tail(lag + 2.0));
        let first = first as isize;
        let at = |values: &[f64], i: isize| values.get(i as usize).copied().unwrap_or(0.0);
        let (from, to) = (first.max(0) as usize, (first + length as isize + 2).max(0) as usize);
        for (bin, value) in
            values.iter_mut().enumerate().take(to.div_ceil(parts)).skip(from / parts)
        {
            let share = |part: usize| {
                let i = part as isize - first;
                early * at(&irf.weights, i)
                    + late * at(&irf.weights, i - 1)
                    + rest * at(&running, i - 2)
            };
            *value += (bin * parts..to.min((bin + 1) * parts)).map(share).sum::<f64>();
        }
        add_falling(&mut values, to, rest * running[length - 1] * ratio);
    }
    values
}

/// Zero for what is about to become subnormal, and slow.
fn flushed(value: f64) -> f64 {
    if value < 1e-290 { 0.0 } else { value }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The definition, by brute force: a point source at each of many instants of the response.
    fn integrated(time: &TimeBase, irf: &Response, tau: f64) -> Vec<f64> {
        let width = time.bin_width_ns / irf.oversampling as f64;
        let emitted_by = |t: f64| {
            let periods = (t / time.period_ns).floor();
            periods
                + (-(t - periods * time.period_ns) / tau).exp_m1()
                    / (-time.period_ns / tau).exp_m1()
        };
        let steps = 400;
        let mut values = vec![0.0; time.bins];
        for (j, weight) in irf.weights.iter().enumerate() {
            for step in 0..steps {
                let source =
                    irf.start_ns + (j as f64 + (f64::from(step) + 0.5) / f64::from(steps)) * width;
                for (i, value) in values.iter_mut().enumerate() {
                    let left = i as f64 * time.bin_width_ns - source;
                    *value += weight / f64::from(steps)
                        * (emitted_by(left + time.bin_width_ns) - emitted_by(left));
                }
            }
        }
        values
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(48))]

        #[test]
        fn sums_to_one_over_a_period(
            values in prop::collection::vec(0.01..1.0f64, 1..90),
            oversampling in 1..4usize,
            shift in -30.0..30.0f64,
            tau in 0.005..60.0f64,
        ) {
            let time = TimeBase { bins: 64, bin_width_ns: 0.2, period_ns: 12.8 };
            let total: f64 = template(&time, &Response::new(&values, oversampling, shift), tau).iter().sum();
            prop_assert!((total - 1.0).abs() < 1e-9, "{total}");
        }

        #[test]
        fn equals_the_integral_for_any_period(
            values in prop::collection::vec(0.01..1.0f64, 1..30),
            oversampling in 1..3usize,
            shift in -9.0..9.0f64,
            period in 1.1..15.0f64,
            tau in 0.1..20.0f64,
        ) {
            let time = TimeBase { bins: 20, bin_width_ns: 0.25, period_ns: period };
            let irf = Response::new(&values, oversampling, shift);
            for (got, want) in template(&time, &irf, tau).iter().zip(integrated(&time, &irf, tau)) {
                prop_assert!((got - want).abs() < 1e-5, "{got} {want}");
            }
        }
    }
}
