//! Instructions that have no portable form.

pub(super) mod avx2 {
    use std::arch::x86_64::{
        __m256, _mm256_permute2f128_ps, _mm256_shuffle_ps, _mm256_unpackhi_ps, _mm256_unpacklo_ps,
    };

    use bytemuck::cast;

    fearless_simd::kernel!(
        /// Only one of its three steps crosses the halves of a register, which is slow.
        #[inline(always)]
        pub(crate) fn transpose(avx2: Avx2, rows: [[f32; 8]; 8]) -> [[f32; 8]; 8] {
            let rows: [__m256; 8] = cast(rows);
            let (mut pairs, mut quads, mut out) = (rows, rows, rows);
            for i in [0, 2, 4, 6] {
                pairs[i] = _mm256_unpacklo_ps(rows[i], rows[i + 1]);
                pairs[i + 1] = _mm256_unpackhi_ps(rows[i], rows[i + 1]);
            }
            for (from, to) in [(0, 0), (1, 2), (4, 4), (5, 6)] {
                quads[to] = _mm256_shuffle_ps::<0x44>(pairs[from], pairs[from + 2]);
                quads[to + 1] = _mm256_shuffle_ps::<0xee>(pairs[from], pairs[from + 2]);
            }
            for i in 0..4 {
                out[i] = _mm256_permute2f128_ps::<0x20>(quads[i], quads[i + 4]);
                out[i + 4] = _mm256_permute2f128_ps::<0x31>(quads[i], quads[i + 4]);
            }
            cast(out)
        }
    );
}
