//! A simulated machine whose calls can be intercepted, and the pools that the tests put on it.

use std::io::IoSlice;
use std::path::{Path, PathBuf};
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use super::injection::{Injector, Selection};
use crate::backend::simulated::Machine;
use crate::backend::{Backend, FileName, Host, Limits};
use crate::catalog::read_log;
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{self, Engine, Options};
use crate::fs::{self, Creator, InodeId, Node};
use crate::pool::{Access, Change, Member, Pool, Refusal, Role, Settings};
use crate::simulation::log_if_asked;
use crate::simulation::model::Noise;

/// The length of the file that [`Fixture::create`] makes.
pub(super) const FILE_BYTES: usize = 100 << 10;

pub(super) struct Fixture {
    pub machine: Arc<Machine>,
    pub disks: Vec<PathBuf>,
    pub injector: Injector,
    pub limits: Limits,
    pub is_threaded: bool,
}

impl Fixture {
    /// So many empty disks.
    pub(super) fn new(disks: usize) -> Self {
        log_if_asked();
        let (machine, injector) = (Arc::new(Machine::new(1)), Injector::default());
        let limits = Limits::default();
        let fixture = Self { machine, disks: Vec::new(), injector, limits, is_threaded: false };
        Self { disks: (0..disks).map(|_| fixture.add_disk()).collect(), ..fixture }
    }

    /// The same, and the catalog's pages are read from the disks whenever they are wanted.
    pub(super) fn uncached(disks: usize) -> Self {
        let limits = Limits { catalog_cache_bytes: 0, ..Limits::default() };
        Self { limits, ..Self::new(disks) }
    }

    pub(super) fn threaded(self) -> Self {
        Self { is_threaded: true, ..self }
    }

    /// A copy of the disks as they are, with no pool open and nothing injected.
    pub(super) fn fork(&self) -> Self {
        let (machine, injector) = (Arc::new(self.machine.fork()), Injector::default());
        Self { machine, disks: self.disks.clone(), injector, ..*self }
    }

    pub(super) fn add_disk(&self) -> PathBuf {
        let disk = self.machine.add_disk();
        self.machine.set_capacity(&disk, 32 << 20);
        disk
    }

    pub(super) fn host(&self) -> Arc<dyn Host> {
        let longest_delay = self.is_threaded.then_some(Duration::ZERO);
        self.injector.wrap(self.machine.host_with(self.limits, longest_delay))
    }

    pub(super) fn on(&self, disk: &PathBuf, method: &'static str, name: &'static str) -> Selection {
        self.injector.on(slice::from_ref(disk), method, name)
    }

    pub(super) fn on_all(&self, method: &'static str, name: &'static str) -> Selection {
        self.injector.on(&self.disks, method, name)
    }

    pub(super) fn create_pool(&self, parity: usize) -> Arc<Pool> {
        let settings = settings(self.disks.len(), parity);
        Pool::create(self.host(), &self.disks, &[], settings, read_log).unwrap()
    }

    pub(super) fn open_pool(&self) -> Result<Arc<Pool>, Refusal> {
        Pool::open(self.host(), &self.disks, Access::default(), None, read_log)
    }

    /// A pool on all the disks, whose one file is named `file` and fills a sealed segment.
    pub(super) fn create(&self, parity: usize) -> Engine {
        let settings = settings(self.disks.len(), parity);
        let engine =
            Engine::create(self.host(), &self.disks, &[], settings, &Options::default()).unwrap();
        add_file(&engine, "file", FILE_BYTES);
        engine.store().writer.end_segment().unwrap();
        engine.store().commit().unwrap();
        engine
    }

    pub(super) fn open(&self) -> Engine {
        Engine::open(self.host(), &self.disks, &Options::default()).unwrap()
    }

    /// Adds a new disk to `pool`. The next commit admits it.
    pub(super) fn add_member(&mut self, pool: &Pool, role: Role) -> Arc<Member> {
        let disk = self.add_disk();
        let add = vec![(pool.check_candidate(&disk).unwrap(), role)];
        pool.reconfigure(Change { add, ..Change::default() }).unwrap();
        self.disks.push(disk.clone());
        member_at(pool, &disk)
    }

    /// Lets the pool notice which disks are there.
    pub(super) fn watch(&self, pool: &Pool) {
        for _ in 0..4 {
            self.machine.pass_time(Duration::from_secs(1));
            pool.watch();
        }
    }

    /// A disk as another program sees it.
    pub(super) fn backend(&self, disk: &Path) -> Arc<dyn Backend> {
        self.machine.host().open(disk).unwrap()
    }

    /// Changes a file behind the pool's back.
    pub(super) fn edit(&self, disk: &Path, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let (backend, file) = (self.backend(disk), FileName::direct(name));
        let mut bytes = vec![0; backend.len(&file).unwrap().unwrap() as usize];
        backend.read(&file, 0, &mut bytes).unwrap();
        edit(&mut bytes);
        backend.truncate(&file, 0).unwrap();
        backend.write(&file, 0, &[IoSlice::new(&bytes)]).unwrap();
        backend.sync(&file).unwrap();
    }

    /// Requires that a power cut now would leave the pool consistent, with `file` and no file damaged.
    #[track_caller]
    pub(super) fn assert_intact(&self) {
        let copy = Self { is_threaded: false, ..self.fork() };
        copy.machine.cut_power();
        let audit =
            engine::check(copy.host(), &copy.disks, &Options::default(), &mut |_, _| {}).unwrap();
        assert_eq!(audit.inconsistencies, [""; 0]);
        assert!(audit.damaged_files.is_empty());
        let engine = Engine::open(copy.host(), &copy.disks, &Options::default().read_only());
        verify_file(&engine.unwrap(), "file", FILE_BYTES).unwrap();
    }
}

pub(super) fn settings(width: usize, parity: usize) -> Settings {
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), width, parity).unwrap();
    Settings { shape, element_bytes: None }
}

pub(super) fn member_at(pool: &Pool, disk: &Path) -> Arc<Member> {
    pool.members().into_iter().find(|member| member.path() == disk).unwrap()
}

/// Makes a file in the root, whose bytes follow from its length.
pub(super) fn add_file(engine: &Engine, name: &str, len: usize) -> InodeId {
    let fs = engine.filesystem();
    let file = fs.create(InodeId::ROOT, name.as_ref(), Node::File, 0o644, Creator::default());
    let file = file.unwrap().inode;
    fs.write(file, 0, &Noise { seed: len as u64, len }.bytes()).unwrap();
    file
}

/// Reads a file that [`add_file`] has made. It panics if the read succeeds with other bytes.
pub(super) fn verify_file(engine: &Engine, name: &str, len: usize) -> Result<(), fs::Error> {
    let (fs, mut bytes) = (engine.filesystem(), vec![0; len + 1]);
    let read_len = fs.read(fs.lookup(InodeId::ROOT, name.as_ref())?.inode, 0, &mut bytes)?;
    assert!(bytes[..read_len] == Noise { seed: len as u64, len }.bytes(), "{name} has wrong bytes");
    Ok(())
}
