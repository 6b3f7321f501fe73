//! Every kernel that this processor can run, against a bytewise reference.

use super::schedule::MAX_CARRIES;
use super::{Operand, Program, Sum, supported_kernels};

/// Bytes on each side of a buffer, which no kernel may change.
const MARGIN_BYTES: usize = 64;

fn reference(sums: &[Sum], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    for sum in sums {
        for at in 0..outputs[sum.output].len() {
            let bytes = sum.terms.iter().map(|&term| match term {
                Operand::Input(index) => inputs[index][at],
                Operand::Output(index) => outputs[index][at],
            });
            outputs[sum.output][at] = bytes.fold(0, |all, byte| all ^ byte);
        }
    }
}

/// Sums of any terms: none, repeated ones, inputs used many times, a sum's own output.
fn random_sums(random: &mut fastrand::Rng, inputs: usize, outputs: usize) -> Vec<Sum> {
    let sum = |output| {
        let count = random.usize(..9);
        let term = |_| match random.usize(..5) {
            0 => Operand::Output(random.usize(..outputs)),
            _ => Operand::Input(random.usize(..inputs)),
        };
        let terms = (0..count).map(term).collect();
        Sum { output, terms }
    };
    (0..outputs).map(sum).collect()
}

#[test]
fn every_kernel_agrees_with_the_reference_at_any_length_and_alignment() {
    let mut random = fastrand::Rng::with_seed(1);
    for len in (0..=130).chain([
        255, 256, 257, 511, 512, 1023, 1024, 1025, 4096, 9000, 20_000,
    ]) {
        let (inputs, outputs) = (random.usize(1..30), random.usize(1..2 * MAX_CARRIES));
        let sums = random_sums(&mut random, inputs, outputs);
        let program = Program::new(inputs, outputs, &sums);

        let start = random.usize(..=MARGIN_BYTES);
        let mut buffers = vec![vec![0; start + len + MARGIN_BYTES]; inputs + outputs];
        buffers.iter_mut().for_each(|buffer| random.fill(buffer));
        let (sources, targets) = buffers.split_at(inputs);
        let sources: Vec<&[u8]> = sources.iter().map(|all| &all[start..][..len]).collect();
        let outcome = |run: &dyn Fn(&mut [&mut [u8]])| {
            let mut targets = targets.to_vec();
            let windows = targets.iter_mut().map(|all| &mut all[start..][..len]);
            run(&mut windows.collect::<Vec<_>>());
            targets
        };

        let expected = outcome(&|targets| reference(&sums, &sources, targets));
        for (rank, kernel) in supported_kernels().into_iter().enumerate() {
            let actual = outcome(&|targets| program.run_with(kernel, &sources, targets));
            assert!(actual == expected, "kernel {rank} is wrong on {len} bytes");
        }
    }
}

#[test]
fn an_input_of_two_sums_is_loaded_once() {
    let sum = |output, terms: [usize; 2]| Sum {
        output,
        terms: terms.map(Operand::Input).to_vec(),
    };
    let rows_and_diagonals = [
        sum(0, [0, 1]),
        sum(1, [2, 3]),
        sum(2, [0, 3]),
        sum(3, [1, 2]),
    ];
    let passes = Program::new(4, 4, &rows_and_diagonals).schedule.passes;
    let loads = passes
        .iter()
        .map(|pass| pass.inputs.len() + pass.starting.len() + pass.adding.len());
    assert_eq!(loads.sum::<usize>(), 4);
}

#[test]
#[should_panic(expected = "buffers differ in length")]
fn a_short_buffer_is_refused() {
    let terms = vec![Operand::Input(0)];
    let program = Program::new(1, 1, &[Sum { output: 0, terms }]);
    program.run(&[&[0; 63]], &mut [&mut [0; 64]]);
}
