//! A pool of unequal disks that lives at 100% full, under eight writers and kills.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::harness::*;

const WRITERS: u64 = 8;

/// One user, with a directory of their own.
struct Writer {
    directory: PathBuf,
    random: Rng,
    /// The length of each file that is known to be durable, by its seed, which is also its name.
    synced: BTreeMap<u64, u64>,
}

impl Writer {
    fn path(&self, seed: u64) -> PathBuf {
        self.directory.join(seed.to_string())
    }

    /// Writes files until the pool is full, and syncs all that was accepted.
    fn fill(&mut self) -> io::Result<()> {
        let mut written = Vec::new();
        let refusal = loop {
            let seed = self.random.u64(..);
            let most_bytes =
                [1, 2 * KIB, 20 * KIB, 20 * KIB, 200 * KIB, 2 * MIB][self.random.usize(..6)];
            let bytes = content(seed, 0, self.random.u64(..most_bytes));
            let mut file = match File::create(self.path(seed)) {
                Ok(file) => file,
                Err(error) => break error,
            };
            let outcome = file.write_all(&bytes);
            written.push((seed, file.metadata()?.len()));
            if let Err(error) = outcome {
                break error;
            }
            if self.random.u8(..16) == 0 {
                file.sync_all()?;
                self.synced.extend(written.drain(..));
            }
        };
        if refusal.kind() != ErrorKind::StorageFull {
            return Err(refusal);
        }
        File::open(&self.directory)?.sync_all()?;
        self.synced.extend(written);
        Ok(())
    }

    /// Deletes `percent` of its files in random order, and truncates a few.
    fn delete(&mut self, percent: u8) -> io::Result<()> {
        let mut seeds: Vec<_> = self.synced.keys().copied().collect();
        self.random.shuffle(&mut seeds);
        for seed in seeds.iter().take(seeds.len() * usize::from(percent) / 100) {
            self.synced.remove(seed);
            if self.random.u8(..8) == 0 {
                File::options().write(true).open(self.path(*seed))?.set_len(0)?;
            }
            fs::remove_file(self.path(*seed))?;
            if self.random.u8(..64) == 0 {
                File::open(&self.directory)?.sync_all()?;
            }
        }
        Ok(())
    }

    /// Verifies every synced file. Any other file must hold a prefix of what was written, and counts
    /// as synced from now on.
    fn verify(&mut self) {
        self.synced.iter().for_each(|(seed, len)| verify_file(&self.path(*seed), *seed, *len));
        for entry in fs::read_dir(&self.directory).unwrap().map(Result::unwrap) {
            let seed = entry.file_name().to_str().unwrap().parse().unwrap();
            let len = entry.metadata().unwrap().len();
            if self.synced.insert(seed, len).is_none() {
                verify_file(&entry.path(), seed, len);
            }
        }
    }
}

/// Has all writers do `work` at once, and kills the daemon after `kill_after`. Returns whether they
/// all got to the end.
fn together(
    pool: &Pool,
    writers: &mut [Writer],
    kill_after: Option<Duration>,
    work: impl Fn(&mut Writer) -> io::Result<()> + Sync,
) -> bool {
    let is_killed = AtomicBool::new(false);
    let has_ended = thread::scope(|scope| {
        let run = |writer| {
            work(writer).inspect_err(|error| assert!(is_killed.load(SeqCst), "{error}")).is_ok()
        };
        let threads: Vec<_> =
            writers.iter_mut().map(|writer| scope.spawn(move || run(writer))).collect();
        if let Some(delay) = kill_after {
            thread::sleep(delay);
            assert!(
                pool.status()
                    .backends
                    .iter()
                    .all(|backend| backend.io_errors + backend.checksum_errors == 0)
            );
            is_killed.store(true, SeqCst);
            pool.kill_leaving_mount();
        }
        let ends: Vec<_> = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
        !ends.contains(&false)
    });
    if kill_after.is_some() {
        pool.detach("mnt");
        pool.mount();
        writers.iter_mut().for_each(Writer::verify);
        pool.sync();
    }
    has_ended
}

#[test]
fn filling_and_deleting_at_random_fails_only_with_enospc() {
    let pool =
        Pool::create_on(&[12, 20, 24, 32, 48].map(|mib| Disk::Tmpfs(mib * MIB)), "--parity 2");
    pool.mount();
    let writer = |index| {
        let directory = pool.at(format!("{index}"));
        fs::create_dir(&directory).unwrap();
        Writer { directory, random: Rng::with_seed(index), synced: BTreeMap::new() }
    };
    let (mut writers, mut random): (Vec<_>, _) =
        ((0..WRITERS).map(writer).collect(), Rng::with_seed(1));
    pool.sync();
    let (mut fillings, mut kills) = (0, 0);
    while fillings < scaled(8, 200) {
        let mut kill_within = |millis| {
            let delay = (random.u8(..4) == 0).then(|| Duration::from_millis(random.u64(..millis)));
            delay.inspect(|_| kills += 1)
        };
        let (first, second) = (kill_within(1500), kill_within(100));
        if together(&pool, &mut writers, first, Writer::fill) {
            fillings += 1;
            let percent = random.choice([5, 20, 50, 50, 100]).unwrap();
            together(&pool, &mut writers, second, |writer| writer.delete(percent));
        }
    }
    println!("{fillings} fillings and {kills} kills");
    writers.iter_mut().for_each(Writer::verify);
    pool.wait_until_healthy();
    pool.unmount();
    pool.check();
}
