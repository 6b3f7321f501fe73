//! The kernel for x86-64 with AVX2.

use std::arch::x86_64::{__m256i, _mm256_xor_si256};

use super::execute::{Buffers, Kernel, Sum, Vector, execute};

/// The kernel, if this processor can run it.
pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx2").then_some(run)
}

/// # Safety
/// As for [`Kernel`].
#[target_feature(enable = "avx2")]
unsafe fn run(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller.
    unsafe { execute::<__m256i>(sums, buffers) }
}

// SAFETY: 32 plain bytes.
unsafe impl Vector for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { _mm256_xor_si256(self, other) }
    }
}
