//! The kernels for x86-64: AVX2, and AVX-512 with a cache line to a register.

use std::arch::x86_64::{
    __m256i, __m512i, _mm256_stream_si256, _mm256_xor_si256, _mm512_stream_si512, _mm512_xor_si512,
};

use super::execute::{Buffers, Sum, Vector, execute};

/// # Safety
/// As for [`Kernel`](super::Kernel).
#[target_feature(enable = "avx2")]
pub(super) unsafe fn run_avx2(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller.
    unsafe { execute::<__m256i>(sums, buffers) }
}

/// # Safety
/// As for [`Kernel`](super::Kernel).
#[target_feature(enable = "avx512f")]
pub(super) unsafe fn run_avx512(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller.
    unsafe { execute::<__m512i>(sums, buffers) }
}

// SAFETY: 32 plain bytes.
unsafe impl Vector for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn stream(self, target: *mut Self) {
        // SAFETY: the caller vouches for the instruction set, the alignment and the fence.
        unsafe { _mm256_stream_si256(target, self) }
    }
}

// SAFETY: 64 plain bytes.
unsafe impl Vector for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn stream(self, target: *mut Self) {
        // SAFETY: the caller vouches for the instruction set, the alignment and the fence.
        unsafe { _mm512_stream_si512(target, self) }
    }
}
