//! Runs sums of buffers, with the widest vectors the processor has.
//!
//! `schedule` orders the work so that each input is loaded once, `execute` is the one loop that
//! does it, and each instruction set has a file that gives the loop its vector type. All `unsafe`
//! of the codes is in this directory, and rests on the checks in `Program`.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod execute;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod schedule;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use execute::{Buffers, Kernel};
use schedule::Schedule;
pub(super) use schedule::{Operand, Sum};

/// Sums, ready to run on any buffers of the right number.
#[derive(Debug)]
pub(super) struct Program {
    inputs: usize,
    outputs: usize,
    schedule: Schedule,
}

impl Program {
    /// The sums are done in order, so one may use the output of an earlier one, or the old bytes
    /// of its own.
    pub fn new(inputs: usize, outputs: usize, sums: &[Sum]) -> Self {
        let exists = |operand: &Operand| match *operand {
            Operand::Input(index) => index < inputs,
            Operand::Output(index) => index < outputs,
        };
        assert!(
            sums.iter()
                .all(|sum| sum.output < outputs && sum.terms.iter().all(exists))
        );
        Self {
            inputs,
            outputs,
            schedule: Schedule::new(inputs, sums),
        }
    }

    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        static FASTEST: LazyLock<Kernel> = LazyLock::new(|| supported_kernels()[0]);
        self.run_with(*FASTEST, inputs, outputs);
    }

    fn run_with(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.inputs, "one buffer for each input");
        assert_eq!(outputs.len(), self.outputs, "one buffer for each output");
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        let is_even = inputs.iter().all(|input| input.len() == len)
            && outputs.iter().all(|output| output.len() == len);
        assert!(is_even, "buffers differ in length");
        // SAFETY: kernels come only from `supported_kernels`. `new` checked that the schedule
        // names only buffers within these counts, and each buffer has `len` bytes.
        unsafe {
            kernel(
                &self.schedule,
                &mut Buffers {
                    inputs,
                    outputs,
                    len,
                },
            )
        }
    }
}

/// The kernels that this processor can run, fastest first.
fn supported_kernels() -> Vec<Kernel> {
    let kernels = [
        #[cfg(target_arch = "x86_64")]
        avx512::kernel(),
        #[cfg(target_arch = "x86_64")]
        avx2::kernel(),
        #[cfg(target_arch = "aarch64")]
        neon::kernel(),
        Some(portable::kernel()),
    ];
    kernels.into_iter().flatten().collect()
}
