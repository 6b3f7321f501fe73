//! A planner's steps, bound to the order in which the caller passes its buffers.

use super::cell_set::CellSet;
use super::kernel::{Program, Sum};
use super::step::Step;

/// XORs that compute some cells of a stripe from others.
///
/// A plan works byte by byte, so it can be run on whole elements or on the same range of each.
#[derive(Debug)]
pub struct Plan {
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    program: Program,
}

impl Plan {
    /// The inputs are the cells that `steps` read, and any more in `inputs`.
    pub(super) fn new(steps: &[Step], inputs: CellSet) -> Self {
        let computed: CellSet = steps.iter().map(|step| step.cell).collect();
        let outputs: Vec<usize> = computed.iter().collect();
        let inputs: Vec<usize> = (inputs | Step::reads(steps)).iter().collect();

        let place = |cells: &[usize], cell| cells.partition_point(|&other| other < cell);
        let places = |cells, terms: CellSet| terms.iter().map(|cell| place(cells, cell)).collect();
        let sum = |step: &Step| Sum {
            target: place(&outputs, step.cell),
            inputs: places(&inputs, step.terms - computed),
            outputs: places(&outputs, step.terms & computed),
        };
        Self {
            program: Program::new(inputs.len(), outputs.len(), steps.iter().map(sum).collect()),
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
        self.program.xors()
    }

    /// Overwrites `outputs`. The buffers are in the order of [`Self::inputs`] and
    /// [`Self::outputs`]. Any length and alignment will do; multiples of 1 KiB aligned to 64
    /// are fastest. It does not allocate.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or their lengths differ.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.program.run(inputs, outputs);
    }

    /// Like [`Self::run`], for outputs that are not in the processor's cache and will not be read
    /// soon, such as parity on its way to a disk. Non-temporal stores then save loading their old
    /// bytes from memory. For outputs that are cached or about to be read, `run` is faster.
    ///
    /// The stores are ordinary ones unless the processor is an x86-64 with AVX2 and all outputs are
    /// aligned to 64 bytes. Outputs that the plan itself reads again always stay in the cache.
    ///
    /// # Panics
    /// If the number of buffers is wrong, or their lengths differ.
    pub fn run_streaming(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.program.run_streaming(inputs, outputs);
    }
}
