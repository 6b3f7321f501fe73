//! The kernel for any processor: machine words, which the compiler may still pack into vectors.

use super::execute::{Kernel, Vector, execute};

pub(super) fn kernel() -> Kernel {
    execute::<u64>
}

// SAFETY: 8 plain bytes.
unsafe impl Vector for u64 {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }
}
