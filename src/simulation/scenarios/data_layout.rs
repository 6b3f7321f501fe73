//! Where bytes come to lie and what reading them takes, by counts of requests and bytes.

use std::ffi::OsStr;
use std::time::Duration;

use fastrand::Rng;

use crate::backend::RawPath;
use crate::engine::{Engine, Options};
use crate::fs::{Creator, InodeId, Node, Tolerance};
use crate::jobs::{BackgroundOptions, Event, Purpose, Request, Step};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::rig::{FILE, Rig, write};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A pool with so much space that it delays all that it has memory for.
struct LargePool {
    rig: Rig,
    engine: Engine,
    options: Options,
}

impl LargePool {
    fn new(cache_bytes: usize) -> Self {
        let (rig, engine) = Rig::new(0);
        rig.disks.iter().for_each(|disk| rig.machine.set_capacity(disk, 8 << 30));
        let options = Options { cache_bytes: cache_bytes as u64, ..Options::default() };
        Self { rig, engine, options }.remounted()
    }

    fn remounted(self) -> Self {
        self.engine.close().unwrap();
        let engine = Engine::open(self.rig.machine.host(), &self.rig.disks, &self.options).unwrap();
        Self { engine, ..self }
    }

    fn create(&self, name: &str) -> InodeId {
        let (fs, name) = (self.engine.filesystem(), OsStr::new(name));
        fs.create(InodeId::ROOT, name, Node::File, 0o600, Creator::default()).unwrap().inode
    }

    fn write(&self, file: InodeId, bytes: &[u8], offset: usize, len: usize) {
        self.engine.filesystem().write(file, offset as u64, &bytes[offset..][..len]).unwrap();
    }

    /// Writes `bytes` in pieces, in no order, with a commit after each few.
    fn trickle(&self, file: InodeId, bytes: &[u8], piece_bytes: usize) {
        let other = self.create(&format!("beside {file}"));
        let mut offsets: Vec<_> = (0..bytes.len()).step_by(piece_bytes).collect();
        Rng::with_seed(1).shuffle(&mut offsets);
        for few in offsets.chunks(4) {
            few.iter().for_each(|offset| self.write(file, bytes, *offset, piece_bytes));
            self.write(other, bytes, 0, MIB);
            self.engine.store().commit().unwrap();
        }
    }

    /// Reads a file from front to back, and returns the requests and the bytes that it took.
    fn read(&self, file: InodeId, expected: &[u8]) -> (u64, usize) {
        let read_bytes =
            || self.engine.status().backends.iter().map(|it| it.read_bytes).sum::<u64>();
        let before = (self.rig.machine.reads(), read_bytes());
        let mut found = vec![0; expected.len()];
        for (part, offset) in found.chunks_mut(128 * KIB).zip((0..).step_by(128 * KIB)) {
            self.engine.filesystem().read(file, offset, part).unwrap();
        }
        assert!(found == expected, "the file has other bytes");
        (self.rig.machine.reads() - before.0, (read_bytes() - before.1) as usize)
    }

    fn written_bytes(&self) -> usize {
        self.engine.status().backends.iter().map(|it| it.written_bytes as usize).sum()
    }

    fn is_fragmented(&self, file: InodeId) -> bool {
        let window = self.engine.filesystem().window_from(file, 0).unwrap();
        window.unwrap().is_fragmented(Tolerance::Strict)
    }

    fn rest(&self, time: Duration) {
        self.rig.machine.pass_time(time);
        while matches!(self.engine.step(), Step::Worked { .. }) {}
    }
}

fn noise(len: usize) -> Vec<u8> {
    Noise { seed: 1, len }.bytes()
}

#[test]
fn files_that_are_written_together_are_read_as_cheaply_as_one_written_alone() {
    let (pool, bytes) = (LargePool::new(64 * MIB), noise(12 * MIB));
    let alone = pool.create("alone");
    (0..bytes.len()).step_by(64 * KIB).for_each(|at| pool.write(alone, &bytes, at, 64 * KIB));
    let files = ["a", "b", "c", "d"].map(|name| pool.create(name));
    for at in (0..bytes.len()).step_by(64 * KIB) {
        files.iter().for_each(|file| pool.write(*file, &bytes, at, 64 * KIB));
    }
    assert!(pool.engine.status().cache.bytes <= 40 * MIB as u64);
    let pool = pool.remounted();
    let (requests, read_bytes) = pool.read(files[2], &bytes);
    let pool = pool.remounted();
    assert!(requests <= pool.read(alone, &bytes).0 * 5 / 4, "{requests} requests");
    assert!(read_bytes <= bytes.len() * 5 / 4, "{read_bytes} bytes");
}

#[test]
fn pieces_that_arrive_in_no_order_are_allocated_in_order() {
    let (pool, bytes) = (LargePool::new(64 * MIB), noise(8 * MIB));
    let (file, mut offsets) =
        (pool.create("download"), Vec::from_iter((0..8 * MIB).step_by(16 * KIB)));
    Rng::with_seed(1).shuffle(&mut offsets);
    offsets.iter().for_each(|offset| pool.write(file, &bytes, *offset, 16 * KIB));
    assert_eq!(pool.read(file, &bytes).1, 0);
    let pool = pool.remounted();
    assert!(!pool.is_fragmented(file));
    let (requests, _) = pool.read(file, &bytes);
    assert!(requests < offsets.len() as u64 / 4, "{requests} requests");
}

#[test]
fn bytes_that_are_overwritten_or_deleted_in_time_reach_no_disk() {
    let (pool, bytes) = (LargePool::new(64 * MIB), noise(2 * MIB));
    let (kept, doomed) = (pool.create("kept"), pool.create("doomed"));
    for _ in 0..20 {
        [kept, doomed].iter().for_each(|file| pool.write(*file, &bytes, MIB, MIB));
    }
    pool.engine.filesystem().unlink(InodeId::ROOT, OsStr::new("doomed")).unwrap();
    pool.engine.store().commit().unwrap();
    assert!(pool.written_bytes() <= MIB * 8 / 5, "{} bytes", pool.written_bytes());
}

#[test]
fn any_mix_of_held_writes_and_holes_reads_back_before_and_after_a_cut() {
    let (mut pool, source, mut rng) = (LargePool::new(MIB), noise(MIB), Rng::with_seed(1));
    let mut files = ["a", "b"].map(|name| (pool.create(name), vec![0; 200 * KIB], 0_usize));
    for (file, bytes, _) in &files {
        pool.write(*file, bytes, bytes.len() - 1, 1);
    }
    for round in 1..=3000 {
        let ((file, bytes, last_end), fs) = (&mut files[rng.usize(..2)], pool.engine.filesystem());
        let near = last_end.saturating_sub(rng.usize(..2) * rng.usize(..3000));
        let start = if rng.u8(..3) == 0 { rng.usize(..bytes.len()) } else { near % bytes.len() };
        let range = start..bytes.len().min(start + rng.usize(1..9000));
        *last_end = range.end;
        if rng.u8(..6) == 0 {
            bytes[range.clone()].fill(0);
            fs.punch_hole(*file, range.start as u64..range.end as u64).unwrap();
        } else {
            bytes[range.clone()].copy_from_slice(&source[round * 100..][..range.len()]);
            pool.write(*file, bytes, start, range.len());
        }
        if round % 50 == 0 {
            pool.read(*file, bytes);
        }
        if round % 300 == 0 {
            fs.sync().unwrap();
            pool.rig.machine.cut_power();
            pool.engine =
                Engine::open(pool.rig.machine.host(), &pool.rig.disks, &pool.options).unwrap();
            files.iter().for_each(|(file, bytes, _)| _ = pool.read(*file, bytes));
            pool.engine.store().commit().unwrap();
            assert_eq!(pool.engine.filesystem().audit().unwrap(), [""; 0]);
        }
    }
}

#[test]
fn a_scattered_file_is_defragmented_once_it_is_quiet_unless_that_is_forbidden_or_too_late() {
    let bytes = noise(8 * MIB);
    for (defragments, seconds, is_left) in
        [(true, 10, true), (true, 40, false), (true, 600, true), (false, 40, true)]
    {
        let mut pool = LargePool::new(64 * MIB);
        pool.options.background = BackgroundOptions { defragments, ..BackgroundOptions::default() };
        let pool = pool.remounted();
        let file = pool.create("download");
        pool.trickle(file, &bytes, 256 * KIB);
        let attributes = pool.engine.filesystem().attributes(file).unwrap();
        pool.rest(Duration::from_secs(seconds));
        assert_eq!(pool.is_fragmented(file), is_left, "after {seconds} s");
        assert_eq!(pool.engine.filesystem().attributes(file).unwrap(), attributes);
        pool.read(file, &bytes);
    }
}

#[test]
fn an_old_scattered_file_is_defragmented_for_being_streamed_but_not_for_small_changes() {
    let (pool, bytes) = (LargePool::new(64 * MIB), noise(8 * MIB));
    let file = pool.create("image");
    pool.trickle(file, &bytes, 256 * KIB);
    let pool = pool.remounted();
    for _ in 0..3 {
        [0, 7 * MIB].iter().for_each(|offset| pool.write(file, &bytes, *offset, 4 * KIB));
        pool.rest(Duration::from_secs(40));
    }
    assert!(pool.is_fragmented(file) && pool.written_bytes() < MIB);
    pool.read(file, &bytes);
    pool.rest(Duration::from_secs(40));
    assert!(!pool.is_fragmented(file));
}

#[test]
fn defragmenting_goes_on_after_a_cut_at_any_step() {
    let (mut rig, engine) = Rig::new(0);
    for seed in 0..4 {
        let (offset, noise) = (seed as usize * 20 * KIB + KIB, Noise { seed, len: 9 * KIB });
        rig.change_and_sync(&engine, &Operation::Write { path: FILE.into(), offset, noise });
    }
    rig.change_and_sync(&engine, &write(9, 100));
    let file = engine.filesystem().lookup(InodeId::ROOT, OsStr::new(&FILE[1..])).unwrap().inode;
    engine.request(&Request::Defragment { inodes: Vec::new() }, false).unwrap();
    engine.close().unwrap();
    let is_fragmented = |engine: &Engine| {
        let window = engine.filesystem().window_from(file, 0);
        window.is_ok_and(|window| window.unwrap().is_fragmented(Tolerance::Strict))
    };
    assert!(is_fragmented(&rig.fork().open(Default::default())));
    let done = rig.cut_at_every_step(Rig::work).open(Default::default());
    assert!(done.status().jobs.is_empty() && !is_fragmented(&done));
}

#[test]
fn shared_bytes_stay_shared_after_a_cut_at_any_step_of_their_move() {
    let (mut rig, engine) = Rig::new(0);
    let (from, to) = (FILE.to_owned(), "/copy".to_owned());
    rig.change(&engine, &Operation::Create { path: to.clone(), kind: Kind::File });
    rig.change(
        &engine,
        &Operation::Copy { snapshot: None, from, range: KIB..90 * KIB, to, offset: 7 },
    );
    rig.change_and_sync(&engine, &write(1, 10 * KIB));
    let disk = rig.machine.add_disk();
    rig.disks.push(disk.clone());
    let add = Request::Add { backends: vec![RawPath(disk)], purpose: Some(Purpose::Capacity) };
    engine.request(&add, false).unwrap();
    engine.close().unwrap();
    let sizes = |engine: &Engine| (engine.status().used_bytes, engine.status().shared_bytes);
    let done = rig.cut_at_every_step(Rig::work).open(Default::default());
    assert!(done.status().jobs.is_empty() && done.status().backends[3].used_bytes > 0);
    assert_eq!(sizes(&done), (109 * KIB as u64, 80 * KIB as u64));
}

#[test]
fn a_slow_backend_is_named_and_spared_and_later_given_its_share() {
    let (pool, bytes) = (LargePool::new(64 * MIB), noise(2 * MIB));
    let disk = pool.rig.machine.add_disk();
    let add = Request::Add { backends: vec![RawPath(disk)], purpose: Some(Purpose::Capacity) };
    pool.engine.request(&add, false).unwrap();
    pool.rest(Duration::ZERO);
    let slow = &pool.engine.pool().members()[3];
    (0..2).for_each(|_| {
        pool.engine.pool().record_write_latency(slow, Duration::from_secs(8), Duration::ZERO)
    });
    let file = pool.create("new");
    pool.write(file, &bytes, 0, bytes.len());
    let before_bytes = slow.counters().written_bytes;
    pool.engine.store().commit().unwrap();
    pool.rest(Duration::from_secs(1));
    let status = pool.engine.status();
    assert!(status.backends[3].slow && !status.backends[3].has_catalog && status.survives == 1);
    assert!(pool.engine.take_events().iter().any(|it| matches!(it, Event::BackendSlow { .. })));
    pool.read(file, &bytes);
    assert_eq!((slow.counters().written_bytes, slow.counters().read_bytes), (before_bytes, 0));

    pool.rest(Duration::from_mins(11));
    assert!(slow.counters().written_bytes > before_bytes + MIB as u64 / 2);
    pool.read(file, &bytes);
}
