//! One seed: a pool that is mounted, used, crashed and examined, several times over.

use std::sync::Arc;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::administrator::Administrator;
use super::browser::browse;
use super::client::{Client, Habits};
use super::history::{History, NEVER, intersection, require_allowed};
use super::mount::Mount;
use super::tree::{self, Tree, read_tree};
use crate::backend::simulated::Machine;
use crate::backend::{BLOCK_BYTES, Host, Limits};
use crate::code::{Code, Raid5Layout, Shape};
use crate::daemon::Service;
use crate::engine::{self, Engine, Options, Repair};
use crate::fs::InodeId;
use crate::jobs::{BackgroundOptions, EncryptionState};
use crate::pool::{Access, Settings};
use crate::simulation::secrets::{Keys, require_no_plaintext};

const MOUNTS: usize = 6;
const BROWSERS: usize = 2;
const LONGEST_MOUNT_MS: u64 = 4000;
/// The threads of a mount are stuck if none has made a call for this long.
const PATIENCE: Duration = Duration::from_secs(180);

/// What runs have been through.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub changes: u64,
    pub crashes: u64,
    unmounts: u64,
    snapshots_verified: u64,
    requests: u64,
    broken_disks: u64,
    compressed_mounts: u64,
    encrypted_mounts: u64,
    /// Each with a key and a nonce that had met no other plaintext.
    encryptions: u64,
}

pub(super) struct Run {
    rng: Rng,
    machine: Machine,
    limits: Limits,
    options: Options,
    may_fill: bool,
    habits: Vec<Habits>,
    administrator: Administrator,
    /// What the pool held when it was last examined.
    tree: Tree,
}

impl Run {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (machine, may_fill) = (Machine::new(rng.u64(..)), rng.u8(..5) == 0);
        let (shape, metadata) = (any_shape(&mut rng), [0, 0, 1, 3][rng.usize(..4)]);
        // The size of a segment follows from that of the disks.
        let disk_bytes = if may_fill { rng.u64(4..12) << 20 } else { 128 << rng.u8(20..23) };
        let disks: Vec<_> = (0..shape.width() + metadata).map(|_| machine.add_disk()).collect();
        disks.iter().for_each(|disk| machine.set_capacity(disk, disk_bytes));
        let options = Options {
            access: Access::default(),
            credential: None,
            cache_bytes: 256 << rng.u8(10..16),
            background: BackgroundOptions {
                spare_after: Duration::from_secs(8),
                defragments: true,
                scrubs: true,
            },
        };
        let settings = Settings { shape, element_bytes: Some(rng.u32(1..=4) * BLOCK_BYTES as u32) };
        let habits: Vec<_> = (0..rng.usize(4..=16)).map(|_| Habits::draw(&mut rng)).collect();
        let limits = Limits::shrunk(&mut rng);
        let keys = Keys::new(&machine);
        let new = keys.choose_pool(settings, seed);
        log::info!("{new:?}, {metadata} for metadata, {options:?}, {limits:?}, {habits:?}");

        let (data, metadata) = disks.split_at(shape.width());
        let engine = Engine::create(machine.host(), data, metadata, new, &options).unwrap();
        tree::plant(engine.filesystem(), habits.len()).unwrap();
        let tree = read_tree(engine.filesystem(), InodeId::ROOT).unwrap();
        engine.close().unwrap();
        let administrator = Administrator {
            rng: rng.fork(),
            disks,
            disk_bytes,
            keys,
            snapshots: Default::default(),
            breaks_disks: !may_fill && rng.bool(),
            absent: None,
            has_rot: false,
            requests: 0,
            broken_disks: 0,
        };
        Self { rng, machine, limits, options, may_fill, habits, administrator, tree }
    }

    pub(super) fn play(mut self, tally: &mut Tally) {
        for _ in 0..MOUNTS {
            let (histories, durable_until) = self.mount_and_use(tally);
            tally.changes += histories.iter().map(|it| it.changes.len() as u64).sum::<u64>();
            self.examine(&histories, durable_until, tally);
        }
        tally.encryptions += self.machine.encryptions();
        tally.requests += self.administrator.requests;
        tally.broken_disks += self.administrator.broken_disks;
    }

    /// Returns what the clients did, and the time until which that must have become durable.
    fn mount_and_use(&mut self, tally: &mut Tally) -> (Vec<History>, u64) {
        let longest_delay = Duration::from_micros(50 << self.rng.u8(..7));
        let host = self.machine.host_with(self.limits, Some(longest_delay));
        let commit_interval = Duration::from_millis(self.rng.u64(10..500));
        let service =
            Service::start(self.open(host, &self.options), commit_interval, drop).unwrap();
        let mount = Mount::new(&self.machine, service.engine(), self.may_fill);
        let end = Instant::now() + Duration::from_millis(self.rng.u64(..LONGEST_MOUNT_MS));
        let crashes = self.rng.u8(..4) > 0;

        let histories = thread::scope(|scope| {
            let clients = self.habits.iter().enumerate().map(|(number, habits)| {
                let client = Client::new(&mount, number, *habits, &self.tree, self.rng.fork());
                scope.spawn(|| client.work())
            });
            let clients: Vec<_> = clients.collect();
            let mut others = vec![scope.spawn(|| self.administrator.work(&mount))];
            for _ in 0..BROWSERS {
                let (mount, rng) = (&mount, self.rng.fork());
                others.push(scope.spawn(move || browse(mount, rng)));
            }
            let finished = || count_finished(&clients) + count_finished(&others);
            // A thread that ends by itself has failed.
            keep_time(&mount, || Instant::now() > end || finished() > 0);
            match crashes {
                true => self.machine.kill(),
                false => mount.end(),
            }
            keep_time(&mount, || finished() == clients.len() + others.len());
            clients.into_iter().map(|client| client.join().expect("a client failed")).collect()
        });

        // A corrupt catalog is rebuilt unasked, which must not hide how it came to be so.
        assert!(
            !service.engine().store().catalog().has_been_corrupt(),
            "the catalog was corrupted"
        );
        let closed = service.close();
        if crashes {
            tally.crashes += 1;
            if self.rng.bool() {
                self.machine.cut_power();
            }
            return (histories, mount.durable_until());
        }
        closed.expect("the pool closes");
        tally.unmounts += 1;
        (histories, mount.now())
    }

    /// Requires that the pool is consistent, and holds a tree and snapshots that `histories` allow.
    fn examine(&mut self, histories: &[History], durable_until: u64, tally: &mut Tally) {
        if self.rng.bool() {
            self.administrator.return_the_disk(&self.machine);
        }
        self.machine.kill();
        if !self.may_fill && self.rng.u8(..4) == 0 {
            let Administrator { disks, keys, .. } = &self.administrator;
            let repair = keys.unlock(&self.options, |options| {
                Repair::prepare(self.machine.host(), disks, options.credential.as_ref(), false)
            });
            let repair = repair.expect("a sound catalog can be salvaged");
            assert_eq!(repair.losses, []);
            repair.commit().expect("a sound catalog can be rebuilt");
        }
        // What a kill has left may not be durable yet, so the pool takes it over before it is read.
        let engine = self.open(self.machine.host(), &self.options);
        assert!(
            !engine.store().catalog().has_been_corrupt(),
            "the catalog on the disks is corrupt"
        );
        let fs = engine.filesystem();
        self.tree = read_tree(fs, InodeId::ROOT).expect("the tree can be read");
        let mut times =
            require_allowed("the tree", &self.tree, histories, vec![durable_until..=NEVER]);

        let present = fs.snapshots();
        for snapshot in &present {
            let seen = read_tree(fs, snapshot.root).expect("a snapshot can be read");
            self.administrator.note_snapshot(&snapshot.name.to_string_lossy(), seen);
        }
        self.administrator.snapshots.retain(|name, snapshot| {
            let is_present = present.iter().any(|other| other.name == **name);
            times = intersection(&times, &snapshot.times_of(is_present));
            assert!(
                !times.is_empty(),
                "snapshot {name} is wrongly present, or absent: {is_present}"
            );
            if let Some((taken, seen)) = snapshot.taken.take().zip(snapshot.tree.as_ref()) {
                require_allowed("a snapshot", seen, histories, vec![taken]);
                tally.snapshots_verified += 1;
            }
            snapshot.deleted = None;
            is_present
        });
        engine.close().expect("the pool closes");

        let Administrator { disks, keys, has_rot, .. } = &self.administrator;
        let check = |it: &_| engine::check(self.machine.host(), disks, it, &mut |_, _| {});
        let audit = keys.unlock(&self.options, check).expect("the pool can be checked");
        require_no_plaintext(&self.machine, &audit.status);
        tally.compressed_mounts += u64::from(audit.status.stored_bytes < audit.status.used_bytes);
        tally.encrypted_mounts += u64::from(audit.status.encryption == EncryptionState::On);
        assert!(audit.inconsistencies.is_empty() && audit.damaged_files.is_empty(), "{audit:#?}");
        assert!(*has_rot || audit.bad_blocks + audit.bad_metadata == 0, "{audit:#?}");
    }

    fn open(&self, host: Arc<dyn Host>, options: &Options) -> Engine {
        let Administrator { disks, keys, .. } = &self.administrator;
        keys.unlock(options, |options| Engine::open(Arc::clone(&host), disks, options))
            .expect("the pool opens")
    }
}

fn any_shape(rng: &mut Rng) -> Shape {
    loop {
        let code = rng.choice([Code::Code56, Code::Code56, Code::Short, Code::PCode, Code::Rdp]);
        let (width, parity) = (rng.usize(4..=6), rng.usize(1..=3));
        if let Ok(shape) = Shape::new(code.unwrap(), Raid5Layout::default(), width, parity) {
            return shape;
        }
    }
}

fn count_finished<T>(threads: &[ScopedJoinHandle<'_, T>]) -> usize {
    threads.iter().filter(|thread| thread.is_finished()).count()
}

/// Runs the machine's clock some fifty times as fast as the real one until `is_over`. That shrinks
/// every period that the pool measures.
fn keep_time(mount: &Mount<'_>, is_over: impl Fn() -> bool) {
    let (mut last, mut last_call) = (mount.now(), Instant::now());
    while !is_over() {
        thread::sleep(Duration::from_millis(5));
        mount.machine.pass_time(Duration::from_millis(250));
        let now = mount.now();
        if now > last + 1 {
            last_call = Instant::now();
        } else if last_call.elapsed() > PATIENCE {
            // A panic would wait for the threads that are stuck, and its message be held back.
            _ = std::io::Write::write_all(&mut std::io::stderr(), b"the stress test is stuck\n");
            std::process::abort();
        }
        last = now;
    }
}
