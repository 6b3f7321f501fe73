//! Computes XOR sums of buffers, with the widest vectors the processor has.
//!
//! `execute` is the one loop, and a kernel is that loop compiled for one vector type. All `unsafe`
//! of the codes is in this directory, and rests on the checks in `Program`.

mod execute;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

pub(super) use execute::Sum;
use execute::{Buffers, Kernel, STREAM_ALIGNMENT_BYTES, execute};

static FASTEST: LazyLock<Kernel> = LazyLock::new(|| supported_kernels()[0]);

/// Sums, ready to be done in order on any buffers of the right number.
#[derive(Debug)]
pub(super) struct Program {
    inputs: usize,
    outputs: usize,
    sums: Vec<Sum>,
    /// For each output, whether the sums name it only once, so that nothing follows its store.
    streamable: Vec<bool>,
}

/// How outputs are written.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stores {
    Cached,
    /// Non-temporal for the streamable outputs, if all outputs are aligned.
    Streaming,
}

impl Program {
    pub fn new(inputs: usize, outputs: usize, sums: Vec<Sum>) -> Self {
        let mut uses = vec![0; outputs];
        for sum in &sums {
            assert!(sum.target < outputs);
            assert!(sum.inputs.iter().all(|&index| index < inputs));
            assert!(sum.outputs.iter().all(|&index| index < outputs));
            sum.outputs.iter().chain([&sum.target]).for_each(|&index| uses[index] += 1);
        }
        let streamable = uses.into_iter().map(|uses: usize| uses == 1).collect();
        Self { inputs, outputs, sums, streamable }
    }

    /// How many times one buffer is XORed into another.
    pub fn xors(&self) -> usize {
        let terms = self.sums.iter().map(|sum| sum.inputs.len() + sum.outputs.len());
        terms.map(|terms| terms.saturating_sub(1)).sum()
    }

    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_with(*FASTEST, Stores::Cached, inputs, outputs);
    }

    pub fn run_streaming(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.run_with(*FASTEST, Stores::Streaming, inputs, outputs);
    }

    fn run_with(
        &self,
        kernel: Kernel,
        stores: Stores,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
    ) {
        assert_eq!(inputs.len(), self.inputs, "one buffer for each input");
        assert_eq!(outputs.len(), self.outputs, "one buffer for each output");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        let have_same_length = inputs.iter().all(|input| input.len() == len)
            && outputs.iter().all(|output| output.len() == len);
        assert!(have_same_length, "buffers differ in length");
        let can_stream = stores == Stores::Streaming
            && outputs.iter().all(|output| output.as_ptr().addr() % STREAM_ALIGNMENT_BYTES == 0);
        let streamed = if can_stream { &self.streamable[..] } else { &[] };
        let mut buffers = Buffers { inputs, outputs, len, streamed };
        // SAFETY: kernels come only from `supported_kernels`. `new` checked that the sums name
        // only buffers within these counts, and each buffer has `len` bytes. Streamed outputs are
        // aligned and named only once.
        unsafe { kernel(&self.sums, &mut buffers) }
    }
}

/// The kernels that this processor can run, fastest first.
fn supported_kernels() -> Vec<Kernel> {
    let kernels: [Option<Kernel>; _] = [
        #[cfg(target_arch = "x86_64")]
        is_x86_feature_detected!("avx512f").then_some(x86::run_avx512),
        #[cfg(target_arch = "x86_64")]
        is_x86_feature_detected!("avx2").then_some(x86::run_avx2),
        #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
        Some(execute::<std::arch::aarch64::uint8x16_t>),
        // Machine words, which the compiler may still pack into vectors.
        Some(execute::<u64>),
    ];
    kernels.into_iter().flatten().collect()
}
