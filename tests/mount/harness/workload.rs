//! Writers that keep a record, against which a pool can be verified after a crash.
//!
//! Each writer changes the files of its own directory one operation at a time. After a crash the
//! directory must be just as it was at some moment since the writer's last successful `fsync`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use fastrand::Rng;

use super::{KIB, Pool, content, wait_until};

const WRITERS: u64 = 3;
const FILES_PER_WRITER: u8 = 8;

/// The contents of each file in a directory, whose names are numbers.
type State = BTreeMap<u8, Vec<u8>>;

#[derive(Debug)]
enum Operation {
    Create(u8),
    Write { file: u8, offset: u64, len: u64, seed: u64 },
    Truncate { file: u8, len: u64 },
    Rename { from: u8, to: u8 },
    Remove(u8),
    Sync(u8),
}

impl Operation {
    fn choose(random: &mut Rng, state: &State) -> Self {
        let file = random.u8(..FILES_PER_WRITER);
        if !state.contains_key(&file) {
            return Self::Create(file);
        }
        let offset = random.u64(..1024 * KIB);
        match random.u8(..20) {
            0 => Self::Remove(file),
            1 => Self::Rename { from: file, to: random.u8(..FILES_PER_WRITER) },
            2 => Self::Truncate { file, len: offset },
            3..=5 => Self::Sync(file),
            kind => {
                let longest = if kind < 10 { 600 * KIB } else { 10 * KIB };
                Self::Write { file, offset, len: random.u64(1..longest), seed: random.u64(..) }
            }
        }
    }

    fn perform(&self, directory: &Path) -> io::Result<()> {
        let path = |file: u8| directory.join(file.to_string());
        let open = |file| File::options().write(true).open(path(file));
        match *self {
            Self::Create(file) => File::create_new(path(file)).map(drop),
            Self::Write { file, offset, len, seed } => {
                open(file)?.write_all_at(&content(seed, 0, len), offset)
            }
            Self::Truncate { file, len } => open(file)?.set_len(len),
            Self::Rename { from, to } => fs::rename(path(from), path(to)),
            Self::Remove(file) => fs::remove_file(path(file)),
            Self::Sync(file) => open(file)?.sync_all(),
        }
    }

    fn apply(&self, state: &mut State) {
        match *self {
            Self::Create(file) => drop(state.insert(file, Vec::new())),
            Self::Write { file, offset, len, seed } => {
                let (bytes, end) = (state.get_mut(&file).unwrap(), (offset + len) as usize);
                bytes.resize(end.max(bytes.len()), 0);
                bytes[offset as usize..end].copy_from_slice(&content(seed, 0, len));
            }
            Self::Truncate { file, len } => state.get_mut(&file).unwrap().resize(len as usize, 0),
            Self::Rename { from, to } => {
                let bytes = state.remove(&from).unwrap();
                state.insert(to, bytes);
            }
            Self::Remove(file) => drop(state.remove(&file)),
            Self::Sync(_) => {}
        }
    }

    /// The start of this write, as far as `found` shows it: the kernel sends a write in pieces.
    fn cut_short(&self, found: &State) -> Option<Self> {
        let Self::Write { file, offset, len, seed } = *self else {
            return None;
        };
        let there = found.get(&file)?.get(offset as usize..)?;
        let len = there.iter().zip(content(seed, 0, len)).take_while(|(a, b)| *a == b).count();
        (len > 0).then_some(Self::Write { file, offset, len: len as u64, seed })
    }
}

struct Writer {
    directory: PathBuf,
    random: Rng,
    /// The state at the last successful sync.
    synced: State,
    /// What was done since, including an operation that failed.
    unsynced: Vec<Operation>,
    latest: State,
    error: Option<io::Error>,
}

impl Writer {
    fn run(&mut self, progress: &Progress) {
        while self.error.is_none() && !progress.stop.load(Ordering::Relaxed) {
            let operation = Operation::choose(&mut self.random, &self.latest);
            self.error = operation.perform(&self.directory).err();
            operation.apply(&mut self.latest);
            if self.error.is_none() && matches!(operation, Operation::Sync(_)) {
                self.unsynced.drain(..).for_each(|done| done.apply(&mut self.synced));
                progress.syncs.fetch_add(1, Ordering::Relaxed);
            } else {
                self.unsynced.push(operation);
            }
        }
        if let Some(error) = &self.error {
            println!("a writer stopped at {:?}: {error}", self.unsynced.last().unwrap());
            progress.failed.store(true, Ordering::Relaxed);
        }
    }

    fn read(&self) -> State {
        let entries = fs::read_dir(&self.directory).unwrap().map(Result::unwrap);
        entries
            .map(|entry| {
                let bytes = fs::read(entry.path())
                    .unwrap_or_else(|error| panic!("cannot read {:?}: {error}", entry.path()));
                (entry.file_name().to_str().unwrap().parse().unwrap(), bytes)
            })
            .collect()
    }

    fn passed_through(&self, found: &State) -> bool {
        let mut state = self.synced.clone();
        for operation in &self.unsynced {
            if state == *found {
                return true;
            }
            if let Some(start) = operation.cut_short(found) {
                start.apply(&mut state);
                if state == *found {
                    return true;
                }
            }
            operation.apply(&mut state);
        }
        state == *found
    }

    #[track_caller]
    fn read_recovered(&self) -> State {
        let found = self.read();
        let lengths = |state: &State| -> Vec<_> {
            state.iter().map(|(file, bytes)| (*file, bytes.len())).collect()
        };
        assert!(
            self.passed_through(&found),
            "{:?} was never like this since its last sync\nfound: {:?}\nsynced: {:?}\nthen: {:?}",
            self.directory,
            lengths(&found),
            lengths(&self.synced),
            self.unsynced
        );
        found
    }
}

/// The progress of running writers.
#[derive(Default)]
pub(crate) struct Progress {
    syncs: AtomicU64,
    failed: AtomicBool,
    stop: AtomicBool,
}

impl Progress {
    /// Waits until `count` more syncs have been acknowledged.
    #[track_caller]
    pub(crate) fn wait_for_syncs(&self, count: u64) {
        let target = self.syncs.load(Ordering::Relaxed) + count;
        wait_until("the writers have synced", || {
            assert!(!self.failed.load(Ordering::Relaxed), "a writer met an error");
            self.syncs.load(Ordering::Relaxed) >= target
        });
    }
}

/// Stops the writers, also when the test panics.
struct StopOnDrop<'a>(&'a Progress);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Ordering::Relaxed);
    }
}

pub(crate) struct Workload {
    writers: Vec<Writer>,
}

impl Workload {
    /// Makes the writers' directories in a mounted pool.
    pub(crate) fn new(pool: &Pool, seed: u64) -> Self {
        let writers = (0..WRITERS).map(|index| {
            let directory = pool.at(format!("writer-{index}"));
            fs::create_dir(&directory).unwrap();
            Writer {
                directory,
                random: Rng::with_seed(seed * WRITERS + index),
                synced: State::new(),
                unsynced: Vec::new(),
                latest: State::new(),
                error: None,
            }
        });
        let workload = Self { writers: writers.collect() };
        pool.sync();
        workload
    }

    /// Runs the writers until `action` returns. Each stops early at its first error.
    pub(crate) fn run_during(&mut self, action: impl FnOnce(&Progress)) {
        let progress = Progress::default();
        thread::scope(|scope| {
            let _stop = StopOnDrop(&progress);
            for writer in &mut self.writers {
                scope.spawn(|| writer.run(&progress));
            }
            action(&progress);
        });
    }

    /// Checks that no operation failed and that none is missing.
    #[track_caller]
    pub(crate) fn verify_complete(&self) {
        for writer in &self.writers {
            assert!(writer.error.is_none(), "a writer failed: {:?}", writer.error);
            assert!(writer.read() == writer.latest, "{:?} is not as written", writer.directory);
        }
    }

    /// Checks that the pool shows a state that existed, with all that was synced.
    #[track_caller]
    pub(crate) fn verify_recovered(&self) {
        for writer in &self.writers {
            writer.read_recovered();
        }
    }

    /// Checks the same, and lets the writers continue from that state.
    #[track_caller]
    pub(crate) fn resume(&mut self, pool: &Pool) {
        pool.sync();
        for writer in &mut self.writers {
            writer.synced = writer.read_recovered();
            writer.latest = writer.synced.clone();
            writer.unsynced.clear();
            writer.error = None;
        }
    }
}

#[test]
fn the_verifier_accepts_only_states_since_the_last_sync() {
    let written = content(7, 0, 100);
    let holding = |file, bytes: &[u8]| State::from([(file, bytes.to_vec())]);
    let writer = Writer {
        directory: PathBuf::new(),
        random: Rng::with_seed(0),
        synced: holding(0, b"synced"),
        unsynced: vec![
            Operation::Write { file: 0, offset: 0, len: 100, seed: 7 },
            Operation::Rename { from: 0, to: 1 },
        ],
        latest: State::new(),
        error: None,
    };
    for state in [holding(0, b"synced"), holding(0, &written[..40]), holding(1, &written)] {
        assert!(writer.passed_through(&state));
    }
    for state in [State::new(), holding(0, &[0; 100]), holding(1, &written[..40])] {
        assert!(!writer.passed_through(&state));
    }
}
