//! The kernel for 64-bit Arm with NEON.

use std::arch::aarch64::{uint8x16_t, veorq_u8};

use super::execute::{Buffers, Kernel, Sum, Vector, execute};

/// The kernel, if this processor can run it.
pub(super) fn kernel() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(run)
}

/// # Safety
/// As for [`Kernel`].
#[target_feature(enable = "neon")]
unsafe fn run(sums: &[Sum], buffers: &mut Buffers) {
    // SAFETY: passed on from the caller.
    unsafe { execute::<uint8x16_t>(sums, buffers) }
}

// SAFETY: 16 plain bytes.
unsafe impl Vector for uint8x16_t {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction set.
        unsafe { veorq_u8(self, other) }
    }
}
