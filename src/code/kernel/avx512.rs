//! The kernel for x86-64 with AVX-512: a cache line to a register.

use std::arch::x86_64::{__m512i, _mm512_xor_si512};

use super::execute::{Buffers, Kernel, Sum, Vector, execute};

/// The kernel, if this processor can run it.
pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx512f").then_some(run)
}

/// # Safety
/// As for [`Kernel`].
#[target_feature(enable = "avx512f")]
unsafe fn run(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller.
    unsafe { execute::<__m512i>(sums, buffers) }
}

// SAFETY: 64 plain bytes.
unsafe impl Vector for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { _mm512_xor_si512(self, other) }
    }
}
