//! The pool, the disks and the habits that a run starts with.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;

use super::run::Run;
use super::tally::Tally;
use crate::backend::BLOCK_BYTES;
use crate::backend::simulated::{Machine, Omission};
use crate::code::{Code, MAX_PARITY, Raid5Layout, Shape};
use crate::engine::{Engine, Options};
use crate::jobs::BackgroundOptions;
use crate::pool::{Access, Settings};
use crate::simulation::model::Tree;
use crate::simulation::secrets::Keys;
use crate::simulation::workload::Habit;

pub(crate) const CODES: [Code; 4] = [Code::Code56, Code::Short, Code::PCode, Code::Rdp];
const LAYOUTS: [Raid5Layout; 4] = [
    Raid5Layout::LeftSymmetric,
    Raid5Layout::LeftAsymmetric,
    Raid5Layout::RightSymmetric,
    Raid5Layout::RightAsymmetric,
];
pub(crate) const MOST_BACKENDS: usize = 7;
/// Those that every run of the tests plays.
pub(crate) const QUICK_SEEDS: Range<u64> = 0..32;
/// For all other seeds. Reaching a crash takes far longer than trying what else it could have kept.
const PROBES_PER_CRASH: usize = 4;

impl Run {
    /// Makes a pool. The seed chooses in turn its code and whether it has snapshots, and all else at
    /// random.
    pub(crate) fn new(seed: u64, omission: Option<Omission>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let code = CODES[seed as usize % CODES.len()];
        let mut parities = Vec::from_iter(1..=MAX_PARITY);
        parities.retain(|&parity| !Shape::widths(code, parity).is_empty());
        let parity = parities[rng.usize(..parities.len())];
        let mut widths = Shape::widths(code, parity);
        widths.retain(|width| *width <= MOST_BACKENDS);
        let width = widths[rng.usize(..widths.len()).min(rng.usize(..widths.len()))];
        let shape = Shape::new(code, LAYOUTS[rng.usize(..LAYOUTS.len())], width, parity).unwrap();
        let (disks, has_small_disks) = (width + usize::from(rng.u8(..4) == 0), rng.u8(..5) == 0);
        let machine = Machine::new(rng.u64(..));
        omission.into_iter().for_each(|omission| machine.omit(omission));
        let metadata = [0, 0, 0, 1, parity + 1][rng.usize(..5)];
        let takes_snapshots = seed % 3 == 1;
        Self {
            takes_snapshots,
            probes_per_crash: if QUICK_SEEDS.contains(&seed) { 1 } else { PROBES_PER_CRASH },
            ..Self::on(machine, shape, (disks, metadata), has_small_disks, Some(seed), rng)
        }
    }

    /// Makes a pool on large disks, for a script.
    pub(crate) fn plain(seed: u64, shape: Shape, disks: usize) -> Self {
        Self::on(Machine::new(seed), shape, (disks, 0), false, None, Rng::with_seed(seed))
    }

    /// A mounted pool of Code 5-6 that holds some files.
    pub(crate) fn with_files(seed: u64, width: usize, parity: usize) -> (Self, Engine) {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), width, parity).unwrap();
        let mut run = Self::plain(seed, shape, width);
        let engine = run.mount().unwrap();
        (0..12).for_each(|_| run.operate(&engine).unwrap());
        assert!(run.sync(&engine).unwrap());
        (run, engine)
    }

    /// Without a `framing_seed`, the pool has the default compression and is not encrypted.
    fn on(
        machine: Machine,
        shape: Shape,
        (disks, metadata): (usize, usize),
        has_small_disks: bool,
        framing_seed: Option<u64>,
        mut rng: Rng,
    ) -> Self {
        let settings = Settings { shape, element_bytes: Some(rng.u32(1..=2) * BLOCK_BYTES as u32) };
        let mut run = Self {
            keys: Keys::new(&machine),
            machine,
            tally: Tally::default(),
            options: Options {
                access: Access::default(),
                credential: None,
                cache_bytes: 1 << 20,
                background: BackgroundOptions {
                    spare_after: Duration::from_secs(8),
                    defragments: true,
                    scrubs: true,
                },
            },
            disks: Vec::new(),
            possible: vec![Tree::default()],
            history: vec![Tree::default()],
            protection: shape.parity(),
            harmed: BTreeSet::new(),
            silently_harmed: BTreeSet::new(),
            foreign: BTreeSet::new(),
            once_foreign: BTreeSet::new(),
            backups: Vec::new(),
            mounts: 0,
            has_restored: false,
            is_low_on_space: has_small_disks,
            is_filled_by_others: false,
            is_in_outage: false,
            has_small_disks,
            habit: match rng.u8(..8) {
                _ if has_small_disks => Habit::LargeFiles,
                0 => Habit::LargeFiles,
                1 => Habit::LargeXattrs,
                _ => Habit::SmallFiles,
            },
            takes_snapshots: false,
            has_cancelled: false,
            has_failed_reads: false,
            probes_per_crash: 1,
            process: 0,
            rng,
        };
        (0..disks + metadata).for_each(|_| _ = run.add_disk());
        let new = framing_seed.map_or(settings.into(), |seed| run.keys.choose_pool(settings, seed));
        log::info!("{new:?} on {disks} disks, and {metadata} for metadata");
        let (disks, metadata) = run.disks.split_at(disks);
        Engine::create(run.machine.host(), disks, metadata, new, &run.options)
            .expect("a pool is made");
        run.machine.cut_power();
        run
    }

    pub(crate) fn add_disk(&mut self) -> PathBuf {
        let path = self.machine.add_disk();
        let capacity_bytes = if self.has_small_disks { self.small_size() } else { 32 << 20 };
        self.machine.set_capacity(&path, capacity_bytes);
        self.disks.push(path.clone());
        path
    }

    /// Mostly tiny, and now and then twice that.
    pub(crate) fn small_size(&mut self) -> u64 {
        self.rng.u64(2 << 20..4 << 20) * if self.rng.u8(..4) == 0 { 2 } else { 1 }
    }
}
