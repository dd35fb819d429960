//! Whether Markov chains agree, and how many independent draws they are worth.

/// What the chains say of one quantity.
pub(crate) struct Diagnosis {
    pub values: Mixing,
    /// Of the squared distances from the mean.
    pub squares: Mixing,
}

impl Diagnosis {
    /// `draws` holds one sweep of `chains` after another.
    pub(crate) fn of(draws: &[f64], chains: usize) -> Self {
        let values = diagnose(draws, chains);
        let squares: Vec<f64> = draws.iter().map(|draw| (draw - values.mean).powi(2)).collect();
        Self { values, squares: diagnose(&squares, chains) }
    }

    /// The relative standard error of the variance. Chains that agree on the mean can leave it large,
    /// if a rare and far arm holds much of the variance.
    pub(crate) fn variance_error(&self) -> f64 {
        (self.squares.variance / self.squares.effective).sqrt() / self.squares.mean
    }
}

pub(crate) struct Mixing {
    pub r_hat: f64,
    pub effective: f64,
    mean: f64,
    variance: f64,
}

/// Split R-hat and the effective sample size.
///
/// With this many chains the variance between their means measures the error of the grand mean
/// directly, and no autocorrelation has to be estimated.
fn diagnose(draws: &[f64], chains: usize) -> Mixing {
    let length = draws.len() / chains / 2;
    let grand = draws.iter().sum::<f64>() / draws.len() as f64;
    let (mut means, mut total) = (vec![0.0; 2 * chains], 0.0);
    for (half, means) in draws.chunks_exact(length * chains).zip(means.chunks_mut(chains)) {
        for sweep in half.chunks(chains) {
            for (mean, draw) in means.iter_mut().zip(sweep) {
                *mean += (draw - grand) / length as f64;
                total += (draw - grand).powi(2) / draws.len() as f64;
            }
        }
    }
    let between = means.iter().map(|mean| mean * mean).sum::<f64>() / (2 * chains) as f64;
    let within = (total - between) * length as f64 / (length - 1) as f64;
    let (first, second) = means.split_at(chains);
    let whole = first.iter().zip(second).map(|(a, b)| ((a + b) / 2.0).powi(2));
    let error = whole.sum::<f64>() / (chains * (chains - 1)) as f64;
    let (r_hat, effective) = ((total / within).sqrt(), (total / error).min(draws.len() as f64));
    Mixing { r_hat, effective, mean: grand, variance: total }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn autoregressive(memory: f64, offset: f64) -> Vec<f64> {
        let mut rng = ChaCha8Rng::seed_from_u64(3);
        let mut state = [0.0; 256];
        let mut draws = Vec::new();
        for _ in 0..1000 {
            for (chain, x) in state.iter_mut().enumerate() {
                *x = memory * *x + rng.random_range(-1.0..1.0);
                draws.push(*x + offset * (chain % 2) as f64);
            }
        }
        draws
    }

    #[test]
    fn counts_correlated_draws_and_sees_split_chains() {
        let Mixing { r_hat, effective, .. } = diagnose(&autoregressive(0.8, 0.0), 256);
        assert!(r_hat < 1.02, "{r_hat}");
        assert!((effective / (256_000.0 / 9.0) - 1.0).abs() < 0.25, "{effective}");
        let Mixing { r_hat, effective, .. } = diagnose(&autoregressive(0.8, 2.0), 256);
        assert!(r_hat > 1.3 && effective < 1000.0, "{r_hat} {effective}");
    }

    #[test]
    fn a_rare_far_draw_puts_the_variance_in_doubt_and_not_the_mean() {
        let mut draws = autoregressive(0.0, 0.0);
        // A uniform distribution has a kurtosis of 1.8.
        let error = Diagnosis::of(&draws, 256).variance_error();
        assert!((error / (0.8 / 256_000.0_f64).sqrt() - 1.0).abs() < 0.15, "{error}");
        // This one holds half of the variance.
        draws[1000] = (256_000.0_f64 / 3.0).sqrt();
        let diagnosis = Diagnosis::of(&draws, 256);
        let (error, Mixing { r_hat, effective, .. }) =
            (diagnosis.variance_error(), diagnosis.values);
        assert!(r_hat < 1.02 && effective > 100_000.0, "{r_hat} {effective}");
        assert!((error - 0.5).abs() < 0.05, "{error}");
    }
}
