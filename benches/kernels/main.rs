//! Code 5-6 beside ISA-L, on one core: `cargo bench --bench kernels`.
//!
//! Both get the same memory and compute two or three columns from the others. Rates are bytes of data per
//! second of the thread's processor time. The two take turns, and each figure is a median.

mod isal;

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use isal::Isal;
use rustix::time::{ClockId, clock_gettime};
use twillfs::code::{Code, Layout, Plan, Raid5Layout, Shape};

/// Width, parities, and the KiB that a pool gives an element of a full stripe.
const SHAPES: [(usize, usize, usize); 6] =
    [(5, 2, 64), (7, 2, 64), (11, 2, 16), (6, 3, 64), (8, 3, 64), (12, 3, 16)];
/// That of the smallest partial stripes.
const LEAST_ELEMENT_KIB: usize = 4;
const PAGE_BYTES: usize = 4096;
/// Several times any last-level cache that one core can use.
const MEMORY_BYTES: usize = 256 << 20;
/// A turn in cache repeats one stripe for this many bytes; a turn in memory goes through it all.
const TURN_BYTES: usize = 256 << 20;
const TURNS: usize = 9;

/// [`Plan::run`] or [`Plan::run_streaming`].
type Run = fn(&Plan, &[&[u8]], &mut [&mut [u8]]);

/// Stripes that lie one after another, each column by column.
struct Stripes<'a> {
    layout: &'static Layout,
    element_bytes: usize,
    bytes: &'a mut [u8],
}

impl Stripes<'_> {
    fn stripe_bytes(&self) -> usize {
        self.layout.cells() * self.element_bytes
    }

    fn rounds(&self) -> usize {
        (TURN_BYTES / self.bytes.len()).max(1)
    }

    fn time_isal(&mut self, run: impl Fn(&mut [u8])) -> Duration {
        let (rounds, stripe_bytes) = (self.rounds(), self.stripe_bytes());
        time(rounds, || self.bytes.chunks_exact_mut(stripe_bytes).for_each(&run))
    }

    fn time_plan(&mut self, plan: &Plan, run: Run) -> Duration {
        let (rounds, stripe_bytes) = (self.rounds(), self.stripe_bytes());
        let stripes = self.bytes.chunks_exact_mut(stripe_bytes);
        let mut calls: Vec<_> = stripes.map(|stripe| buffers(self.layout, plan, stripe)).collect();
        time(rounds, || {
            for (inputs, outputs) in &mut calls {
                run(plan, inputs, outputs);
            }
        })
    }

    /// The median GB/s of ours and of theirs.
    fn race(&mut self, ours: &Plan, run: Run, theirs: impl Fn(&mut [u8])) -> [f64; 2] {
        let turn = |_| [self.time_plan(ours, run), self.time_isal(&theirs)];
        let mut turns: Vec<[Duration; 2]> = (0..TURNS).map(turn).collect();
        let data_bytes =
            self.rounds() * self.bytes.len() / self.layout.cells() * self.layout.data_cells();
        [0, 1].map(|side| {
            turns.sort_by_key(|turn| turn[side]);
            data_bytes as f64 / turns[TURNS / 2][side].as_secs_f64() / 1e9
        })
    }
}

/// A plan's inputs and outputs within one stripe.
fn buffers<'a>(
    layout: &Layout,
    plan: &Plan,
    stripe: &'a mut [u8],
) -> (Vec<&'a [u8]>, Vec<&'a mut [u8]>) {
    let elements = stripe.chunks_exact_mut(stripe.len() / layout.cells());
    let order = (0..layout.width()).flat_map(|column| layout.column(column));
    let mut cells: Vec<(&usize, &mut [u8])> = order.zip(elements).collect();
    cells.sort_by_key(|&(&cell, _)| cell);

    let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
    for (cell, bytes) in cells {
        if plan.outputs().contains(cell) {
            outputs.push(bytes);
        } else if plan.inputs().contains(cell) {
            inputs.push(&*bytes);
        }
    }
    (inputs, outputs)
}

fn time(rounds: usize, mut work: impl FnMut()) -> Duration {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).expect("not negative");
    let start = now();
    (0..rounds).for_each(|_| work());
    now() - start
}

/// Of all ways to lose as many columns as there are parities, the one that takes most XORs.
fn costliest_recovery(layout: &Layout, parity: usize) -> Result<Arc<Plan>, Box<dyn Error>> {
    let mut plans = Vec::new();
    for lost in (0u32..1 << layout.width()).filter(|lost| lost.count_ones() as usize == parity) {
        let columns = (0..layout.width()).filter(|column| lost >> column & 1 == 1);
        plans.push(layout.plan(&layout.rebuilding(layout.cells_in(columns)))?);
    }
    Ok(plans.into_iter().max_by_key(|plan| plan.xors()).ok_or("there is nothing to lose")?)
}

fn print_rows(
    (width, parity, full_element_kib): (usize, usize, usize),
    memory: &mut [u8],
) -> Result<(), Box<dyn Error>> {
    let isal = Isal::load(width, parity)?;
    let layout = Shape::new(Code::Code56, Raid5Layout::default(), width, parity)?.layout();
    let encoding = layout.encoding(layout.data_cells());
    let recovery = costliest_recovery(layout, parity)?;

    for element_kib in [LEAST_ELEMENT_KIB, full_element_kib] {
        let element_bytes = element_kib << 10;
        let stripe_bytes = layout.cells() * element_bytes;
        for (place, count) in [("cache", 1), ("memory", memory.len() / stripe_bytes)] {
            let bytes = &mut memory[..count * stripe_bytes];
            let mut stripes = Stripes { layout, element_bytes, bytes };
            // Parity that is not in the cache is streamed. A pool verifies recovered blocks at
            // once, so recovery never streams.
            let run = if place == "memory" { Plan::run_streaming } else { Plan::run };
            let encode = stripes.race(&encoding, run, |stripe| isal.encode(stripe));
            let recover = stripes.race(&recovery, Plan::run, |stripe| isal.recover(stripe));
            let [encode, recover] = [encode, recover]
                .map(|[ours, theirs]| format!("{ours:.1} | {theirs:.1} | {:.2}", ours / theirs));
            println!("| {width} | {parity} | {element_kib} KiB | {place} | {encode} | {recover} |");
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, without the flag and perhaps without ISA-L.
    if !std::env::args().any(|argument| argument == "--bench") {
        println!("kernels is a benchmark: run it with `cargo bench --bench kernels`");
        return ExitCode::SUCCESS;
    }
    let mut allocation = vec![0; MEMORY_BYTES + PAGE_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut allocation);
    let start = allocation.as_ptr().align_offset(PAGE_BYTES);
    let memory = &mut allocation[start..][..MEMORY_BYTES];

    println!(
        "| Columns | Parities | Element | In | Encode, GB/s | ISA-L | Ratio | Recover, GB/s | ISA-L | Ratio |"
    );
    println!("|---|---|---|---|---|---|---|---|---|---|");
    if let Err(error) = SHAPES.into_iter().try_for_each(|shape| print_rows(shape, memory)) {
        eprintln!("kernels: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
