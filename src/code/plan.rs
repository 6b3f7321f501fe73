//! A planner's steps, bound to the order in which the caller passes its buffers.

use super::cell_set::CellSet;
use super::kernel::{Operand, Program, Sum};
use super::planner::Step;

/// XORs that compute some cells of a stripe from others.
///
/// A plan works byte by byte, so it can be run on whole elements or on the same range of each.
#[derive(Debug)]
pub struct Plan {
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    xors: usize,
    program: Program,
}

impl Plan {
    /// The inputs are the cells that `steps` read, and any more in `inputs`.
    pub(super) fn new(steps: &[Step], inputs: CellSet) -> Self {
        let outputs: CellSet = steps.iter().map(|step| step.cell).collect();
        let inputs = steps.iter().fold(inputs, |all, step| all | step.terms) - outputs;
        let (inputs, outputs): (Vec<_>, Vec<_>) =
            (inputs.iter().collect(), outputs.iter().collect());

        let output = |cell| outputs.partition_point(|&other| other < cell);
        let operand = |cell| match inputs.binary_search(&cell) {
            Ok(index) => Operand::Input(index),
            Err(_) => Operand::Output(output(cell)),
        };
        let sum = |step: &Step| Sum {
            output: output(step.cell),
            terms: step.terms.iter().map(operand).collect(),
        };
        let sums: Vec<Sum> = steps.iter().map(sum).collect();
        Self {
            xors: sums
                .iter()
                .map(|sum| sum.terms.len().saturating_sub(1))
                .sum(),
            program: Program::new(inputs.len(), outputs.len(), &sums),
            inputs,
            outputs,
        }
    }

    /// The cells it reads, ascending.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// The cells it computes, ascending: the wanted cells that are lost, and any other lost cells
    /// on the way to them. For EVENODD the last may be its adjuster, numbered past the stripe.
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// How many XORs of one element into another it takes.
    pub fn xors(&self) -> usize {
        self.xors
    }

    /// Overwrites `outputs`. The buffers are in the order of [`Self::inputs`] and
    /// [`Self::outputs`]. Any length and alignment will do; multiples of 512 bytes aligned to 64
    /// are fastest. It does not allocate.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or their lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.program.run(inputs, outputs);
    }
}
