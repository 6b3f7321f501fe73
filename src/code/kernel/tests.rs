//! Every kernel that this processor can run, against a bytewise reference.

use super::{Program, STREAM_ALIGNMENT_BYTES, Stores, Sum, supported_kernels};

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

/// Runs a random program on buffers that start `skew()` bytes after the start of a cache line.
fn check_every_kernel(random: &mut fastrand::Rng, len: usize, mut skew: impl FnMut() -> usize) {
    let program = random_program(random);
    let mut buffers = vec![vec![0; len + 4 * MARGIN_BYTES]; program.inputs + program.outputs];
    buffers.iter_mut().for_each(|buffer| random.fill(buffer));
    let mut window = |all: &Vec<u8>| {
        let start = MARGIN_BYTES + all.as_ptr().align_offset(STREAM_ALIGNMENT_BYTES) + skew();
        start..start + len
    };
    let (inputs, outputs) = buffers.split_at_mut(program.inputs);
    let inputs: Vec<&[u8]> = inputs.iter().map(|all| &all[window(all)]).collect();
    let windows: Vec<_> = outputs.iter().map(window).collect();
    let original = outputs.to_vec();
    let mut outcome = |run: &dyn Fn(&mut [&mut [u8]])| {
        outputs.iter_mut().zip(&original).for_each(|(all, bytes)| all.copy_from_slice(bytes));
        let parts = outputs.iter_mut().zip(&windows).map(|(all, window)| &mut all[window.clone()]);
        run(&mut parts.collect::<Vec<_>>());
        outputs.to_vec()
    };

    let expected = outcome(&|outputs| reference(&program.sums, &inputs, outputs));
    for (rank, kernel) in supported_kernels().into_iter().enumerate() {
        for stores in [Stores::Cached, Stores::Streaming] {
            let actual = outcome(&|outputs| program.run_with(kernel, stores, &inputs, outputs));
            assert!(actual == expected, "kernel {rank} is wrong on {len} bytes, {stores:?}");
        }
    }
}

#[test]
fn every_kernel_agrees_with_the_reference_at_any_length_and_alignment() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut skews = random.fork();
    let around_blocks = [256, 512, 1024, 4096].into_iter().flat_map(|len| len - 1..=len + 1);
    for len in (0..=130).chain(around_blocks).chain([20_001]) {
        check_every_kernel(&mut random, len, || 0);
        check_every_kernel(&mut random, len, || skews.usize(..STREAM_ALIGNMENT_BYTES));
        // Most buffers are aligned, and a few only enough for a narrower register.
        check_every_kernel(&mut random, len, || if skews.u8(..8) == 0 { 32 } else { 0 });
    }
}

#[test]
fn an_output_that_is_read_or_written_again_is_not_streamed() {
    let sum = |target, outputs: &[usize]| Sum { target, inputs: vec![0], outputs: outputs.into() };
    let sums = vec![sum(0, &[]), sum(1, &[0]), sum(2, &[2]), sum(3, &[]), sum(3, &[])];
    assert_eq!(Program::new(1, 4, sums).streamable, [false, true, false, false]);
}

#[test]
#[should_panic(expected = "buffers differ in length")]
fn a_short_buffer_is_refused() {
    let copy = Sum { target: 0, inputs: vec![0], outputs: vec![] };
    Program::new(1, 1, vec![copy]).run(&[&[0; 63]], &mut [&mut [0; 64]]);
}
