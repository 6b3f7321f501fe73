//! Every kernel that this processor can run, against a bytewise reference.

use super::{Program, Sum, supported_kernels};

/// Bytes beside a buffer, which no kernel may change.
const MARGIN_BYTES: usize = 64;

fn reference(sums: &[Sum], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    for sum in sums {
        for at in 0..outputs[sum.target].len() {
            let read = sum.inputs.iter().map(|&index| inputs[index][at]);
            let computed = sum.outputs.iter().map(|&index| outputs[index][at]);
            outputs[sum.target][at] = read.chain(computed).fold(0, |all, byte| all ^ byte);
        }
    }
}

/// Sums of any terms: none, repeated ones, a sum's own target.
fn random_program(random: &mut fastrand::Rng) -> Program {
    let (inputs, outputs) = (random.usize(1..30), random.usize(1..20));
    let mut terms = |buffers, at_most| {
        let count = random.usize(..=at_most);
        (0..count).map(|_| random.usize(..buffers)).collect()
    };
    let sum = |target| Sum { target, inputs: terms(inputs, 17), outputs: terms(outputs, 2) };
    Program::new(inputs, outputs, (0..outputs).map(sum).collect())
}

#[test]
fn every_kernel_agrees_with_the_reference_at_any_length_and_alignment() {
    let mut random = fastrand::Rng::with_seed(1);
    for len in (0..=130).chain([255, 256, 257, 511, 512, 513, 4095, 4096, 4097, 20_001]) {
        let program = random_program(&mut random);
        let start = random.usize(..=MARGIN_BYTES);
        let mut buffers =
            vec![vec![0; start + len + MARGIN_BYTES]; program.inputs + program.outputs];
        buffers.iter_mut().for_each(|buffer| random.fill(buffer));
        let (inputs, outputs) = buffers.split_at(program.inputs);
        let inputs: Vec<&[u8]> = inputs.iter().map(|all| &all[start..][..len]).collect();
        let outcome = |run: &dyn Fn(&mut [&mut [u8]])| {
            let mut outputs = outputs.to_vec();
            let windows = outputs.iter_mut().map(|all| &mut all[start..][..len]);
            run(&mut windows.collect::<Vec<_>>());
            outputs
        };

        let expected = outcome(&|outputs| reference(&program.sums, &inputs, outputs));
        for (rank, kernel) in supported_kernels().into_iter().enumerate() {
            let actual = outcome(&|outputs| program.run_with(kernel, &inputs, outputs));
            assert!(actual == expected, "kernel {rank} is wrong on {len} bytes");
        }
    }
}

#[test]
#[should_panic(expected = "buffers differ in length")]
fn a_short_buffer_is_refused() {
    let copy = Sum { target: 0, inputs: vec![0], outputs: vec![] };
    Program::new(1, 1, vec![copy]).run(&[&[0; 63]], &mut [&mut [0; 64]]);
}
