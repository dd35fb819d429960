//! The little linear algebra that a few parameters need.

/// Sums in eight strands, which lets the compiler use vector instructions.
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut strands = [0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for i in 0..8 {
            strands[i] += a[i] * b[i];
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(a, b)| a * b);
    strands.into_iter().chain(rest).sum()
}

/// `L` of `A = L·Lᵀ`. A direction in which `A` vanishes is left out of every solution.
pub(crate) struct Cholesky<const N: usize>([[f64; N]; N]);

impl<const N: usize> Cholesky<N> {
    /// Reads the lower triangle only.
    pub(crate) fn new(mut a: [[f64; N]; N]) -> Self {
        for i in 0..N {
            for j in 0..=i {
                let rest = a[i][j] - (0..j).map(|k| a[i][k] * a[j][k]).sum::<f64>();
                // The diagonal holds reciprocals.
                a[i][j] = if j < i {
                    rest * a[j][j]
                } else if rest > 1e-12 * a[i][i] {
                    rest.sqrt().recip()
                } else {
                    0.0
                };
            }
        }
        Self(a)
    }

    /// `log det L`, over the directions that are not left out.
    pub(crate) fn log_determinant(&self) -> f64 {
        -(0..N).map(|i| self.0[i][i]).filter(|&entry| entry > 0.0).product::<f64>().ln()
    }

    /// `Lᵀ·x`, which [`Self::backward`] undoes.
    pub(crate) fn times_transpose(&self, x: [f64; N]) -> [f64; N] {
        std::array::from_fn(|i| match self.0[i][i] {
            0.0 => 0.0,
            reciprocal => x[i] / reciprocal + (i + 1..N).map(|k| self.0[k][i] * x[k]).sum::<f64>(),
        })
    }

    /// `L⁻¹·b`
    pub(crate) fn forward(&self, mut b: [f64; N]) -> [f64; N] {
        for i in 0..N {
            b[i] = (b[i] - (0..i).map(|k| self.0[i][k] * b[k]).sum::<f64>()) * self.0[i][i];
        }
        b
    }

    /// `L⁻ᵀ·b`
    pub(crate) fn backward(&self, mut b: [f64; N]) -> [f64; N] {
        for i in (0..N).rev() {
            b[i] = (b[i] - (i + 1..N).map(|k| self.0[k][i] * b[k]).sum::<f64>()) * self.0[i][i];
        }
        b
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solves_and_skips_empty_directions() {
        let factor = Cholesky::new([[4.0, 0.0, 2.0], [0.0; 3], [2.0, 0.0, 3.0]]);
        let x = factor.backward(factor.forward([8.0, 5.0, 8.0]));
        for (got, want) in x.into_iter().zip([1.0, 0.0, 2.0]) {
            assert!((got - want).abs() < 1e-12);
        }
    }
}
