//! The Nelder–Mead search, for the few smooth parameters of a pooled fit.

/// The highest point found from `start`, and its value. `steps` sets the first simplex.
pub(super) fn maximise(
    start: &[f64],
    steps: &[f64],
    mut value: impl FnMut(&[f64]) -> f64,
) -> (Vec<f64>, f64) {
    let mut visit = |point: Vec<f64>| {
        let height = value(&point);
        (point, if height.is_nan() { f64::MIN } else { height })
    };
    let mut best = visit(start.to_vec());
    let n = start.len();
    // A simplex can collapse before it arrives, so it is rebuilt for as long as that gains anything.
    for restart in 0..if n == 0 { 0 } else { 5 } {
        let scale = if restart == 0 { 1.0 } else { -0.1 };
        let corner = |i: usize| {
            (0..n).map(|j| best.0[j] + if i == j { scale * steps[j] } else { 0.0 }).collect()
        };
        let mut simplex: Vec<_> = (0..n).map(|i| visit(corner(i))).collect();
        simplex.push(best.clone());
        for _ in 0..200 * n {
            simplex.sort_by(|a, b| b.1.total_cmp(&a.1));
            if simplex[0].1 - simplex[n].1 < 1e-3 + 1e-14 * simplex[0].1.abs() {
                break;
            }
            let middle: Vec<f64> = (0..n)
                .map(|j| simplex[..n].iter().map(|p| p.0[j]).sum::<f64>() / n as f64)
                .collect();
            let along = |t: f64| {
                middle.iter().zip(&simplex[n].0).map(|(m, worst)| m + t * (m - worst)).collect()
            };
            let mut next = visit(along(1.0));
            if next.1 > simplex[0].1 {
                let farther = visit(along(2.0));
                next = if farther.1 > next.1 { farther } else { next };
            } else if next.1 <= simplex[n - 1].1 {
                next = visit(along(if next.1 > simplex[n].1 { 0.5 } else { -0.5 }));
            }
            if next.1 > simplex[n].1 {
                simplex[n] = next;
            } else {
                for i in 1..=n {
                    simplex[i] = visit(
                        simplex[i]
                            .0
                            .iter()
                            .zip(&simplex[0].0)
                            .map(|(a, b)| (a + b) / 2.0)
                            .collect(),
                    );
                }
            }
        }
        let before = best.1;
        best = simplex
            .into_iter()
            .fold(best, |best, point| if point.1 > best.1 { point } else { best });
        if best.1 - before < 0.02 {
            break;
        }
    }
    best
}

#[cfg(test)]
mod tests {
    #[test]
    fn follows_a_curved_valley() {
        let valley =
            |p: &[f64]| -1e4 * (100.0 * (p[1] - p[0] * p[0]).powi(2) + (1.0 - p[0]).powi(2));
        let (top, _) = super::maximise(&[-1.2, 1.0], &[0.3, 0.3], valley);
        assert!((top[0] - 1.0).abs() < 1e-3 && (top[1] - 1.0).abs() < 2e-3, "{top:?}");
    }
}
