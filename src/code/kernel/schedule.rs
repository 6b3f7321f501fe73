//! Arranges sums so that each input is loaded from its buffer once.
//!
//! A data cell is a term of two sums. The first of them, while it has the bytes in registers, also
//! adds them to a *carry* for the second: a small accumulator that stays in the first-level cache.
//! Loading the cell again instead would miss that cache, since buffers that are all aligned alike
//! compete for the same few sets of it.
//!
//! Each carry is started exactly once, before anything adds to it or takes it.

/// More than the longest plan of any code needs. A sum that gets no carry loads its own terms.
pub(super) const MAX_CARRIES: usize = 36;

/// A buffer, by its place among the inputs or the outputs.
#[derive(Clone, Copy, Debug)]
pub(in crate::code) enum Operand {
    Input(usize),
    Output(usize),
}

/// An output becomes the XOR of the terms.
pub(in crate::code) struct Sum {
    pub output: usize,
    pub terms: Vec<Operand>,
}

/// An input that a later sum needs too.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shared {
    pub input: usize,
    pub carry: usize,
}

/// One sum, with its terms grouped by what has to be done with them.
#[derive(Debug, Default)]
pub(super) struct Pass {
    pub output: usize,
    /// Holds the terms that earlier passes loaded.
    pub carry: Option<usize>,
    pub outputs: Vec<usize>,
    pub inputs: Vec<usize>,
    /// Inputs that are also the first term of a carry.
    pub starting: Vec<Shared>,
    /// Inputs that are also a further term of a carry.
    pub adding: Vec<Shared>,
}

#[derive(Debug)]
pub(super) struct Schedule {
    pub passes: Vec<Pass>,
}

impl Schedule {
    pub fn new(inputs: usize, sums: &[Sum]) -> Self {
        let mut passes: Vec<Pass> = Vec::with_capacity(sums.len());
        let mut carries = 0;
        // For each input, an earlier pass that loads it and does not yet share it.
        let mut loaded_by: Vec<Option<usize>> = vec![None; inputs];

        for sum in sums {
            let mut pass = Pass {
                output: sum.output,
                ..Pass::default()
            };
            // By pass, so that the earliest one starts the carry.
            let mut borrowed = Vec::new();
            for &term in &sum.terms {
                match term {
                    Operand::Output(output) => pass.outputs.push(output),
                    Operand::Input(input) => match loaded_by[input].take() {
                        Some(lender) if carries < MAX_CARRIES => borrowed.push((lender, input)),
                        _ => pass.inputs.push(input),
                    },
                }
            }
            borrowed.sort_unstable();
            for (index, &(lender, input)) in borrowed.iter().enumerate() {
                passes[lender].share(input, carries, index == 0);
            }
            if !borrowed.is_empty() {
                pass.carry = Some(carries);
                carries += 1;
            }
            for &input in &pass.inputs {
                loaded_by[input] = Some(passes.len());
            }
            passes.push(pass);
        }
        Self { passes }
    }
}

impl Pass {
    fn share(&mut self, input: usize, carry: usize, is_first: bool) {
        let place = self.inputs.iter().position(|&other| other == input);
        self.inputs
            .remove(place.expect("the lender loads the input"));
        let group = if is_first {
            &mut self.starting
        } else {
            &mut self.adding
        };
        group.push(Shared { input, carry });
    }
}
