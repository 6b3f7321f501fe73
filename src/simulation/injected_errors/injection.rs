//! Failing, delaying or interrupting chosen calls to the disks of a simulated machine.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::backend::{Backend, FileName, Host, Limits, PhysicalDisk, Space};

/// Wraps hosts, and runs the injections that are in force before each call that they select.
#[derive(Clone, Default)]
pub(super) struct Injector(Arc<Mutex<Vec<Weak<Rule>>>>);

/// Some of the calls to one method of [`Host`] or [`Backend`].
pub(super) struct Selection {
    injector: Injector,
    disks: Vec<PathBuf>,
    method: &'static str,
    name_prefix: &'static str,
    /// The matching calls are numbered from 0, across all of the disks.
    numbers: Range<usize>,
}

struct Rule {
    selection: Selection,
    matches: AtomicUsize,
    action: Box<dyn Fn() -> io::Result<()> + Send + Sync>,
}

/// In force until it is dropped.
#[must_use]
pub(super) struct Injection(Arc<Rule>);

impl Injector {
    pub(super) fn wrap(&self, host: Arc<dyn Host>) -> Arc<dyn Host> {
        Arc::new(InjectedHost { injector: self.clone(), host })
    }

    /// Selects the calls to `method` on any of `disks`, for the files whose names start like this.
    pub(super) fn on(
        &self,
        disks: &[PathBuf],
        method: &'static str,
        name_prefix: &'static str,
    ) -> Selection {
        let (injector, disks) = (self.clone(), disks.to_vec());
        Selection { injector, disks, method, name_prefix, numbers: 0..usize::MAX }
    }

    fn before(&self, disk: &Path, method: &str, name: &str) -> io::Result<()> {
        let rules: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        for rule in rules {
            let selection = &rule.selection;
            if selection.method == method
                && name.starts_with(selection.name_prefix)
                && selection.disks.iter().any(|it| it == disk)
                && selection.numbers.contains(&rule.matches.fetch_add(1, SeqCst))
            {
                (rule.action)()?;
            }
        }
        Ok(())
    }
}

impl Selection {
    pub(super) fn numbered(self, numbers: Range<usize>) -> Self {
        Self { numbers, ..self }
    }

    pub(super) fn once(self) -> Self {
        self.numbered(0..1)
    }

    pub(super) fn fail(self, errno: Errno) -> Injection {
        self.inject(move || Err(errno.into()))
    }

    /// Runs `action` as if another thread had got in just before the call.
    pub(super) fn run(self, action: impl Fn() + Send + Sync + 'static) -> Injection {
        self.inject(move || {
            action();
            Ok(())
        })
    }

    pub(super) fn delay(self, time: Duration) -> Injection {
        self.run(move || thread::sleep(time))
    }

    pub(super) fn inject(
        self,
        action: impl Fn() -> io::Result<()> + Send + Sync + 'static,
    ) -> Injection {
        let injector = self.injector.clone();
        let rule = Arc::new(Rule { selection: self, matches: 0.into(), action: Box::new(action) });
        injector.0.lock().push(Arc::downgrade(&rule));
        Injection(rule)
    }
}

impl Injection {
    pub(super) fn has_struck(&self) -> bool {
        self.0.matches.load(SeqCst) > self.0.selection.numbers.start
    }

    /// Runs `work`, which has to make one of the selected calls, and then ends the injection.
    #[track_caller]
    pub(super) fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let outcome = work();
        assert!(self.has_struck(), "no selected call to `{}` was made", self.0.selection.method);
        outcome
    }
}

struct InjectedHost {
    injector: Injector,
    host: Arc<dyn Host>,
}

impl Host for InjectedHost {
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.injector.before(path, "resolve", "")?;
        self.host.resolve(path)
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn Backend>> {
        self.injector.before(path, "open", "")?;
        let (injector, backend) = (self.injector.clone(), self.host.open(path)?);
        Ok(Arc::new(InjectedBackend { injector, disk: path.to_owned(), backend }))
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        self.host.make_directory(path)
    }

    fn name(&self) -> String {
        self.host.name()
    }

    fn now(&self) -> SystemTime {
        self.host.now()
    }

    fn uptime(&self) -> Duration {
        self.host.uptime()
    }

    fn random(&self) -> u64 {
        self.host.random()
    }

    fn fill_with_entropy(&self, bytes: &mut [u8]) {
        self.host.fill_with_entropy(bytes);
    }

    fn is_threaded(&self) -> bool {
        self.host.is_threaded()
    }

    fn limits(&self) -> &Limits {
        self.host.limits()
    }
}

struct InjectedBackend {
    injector: Injector,
    disk: PathBuf,
    backend: Arc<dyn Backend>,
}

impl InjectedBackend {
    fn enter(&self, method: &str, name: &str) -> io::Result<&dyn Backend> {
        self.injector.before(&self.disk, method, name).map(|()| &*self.backend)
    }
}

impl Backend for InjectedBackend {
    fn create(&self, file: &FileName) -> io::Result<()> {
        self.enter("create", file.as_str())?.create(file)
    }

    fn read(&self, file: &FileName, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.enter("read", file.as_str())?.read(file, offset, out)
    }

    fn write(&self, file: &FileName, offset: u64, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.enter("write", file.as_str())?.write(file, offset, parts)
    }

    fn sync(&self, file: &FileName) -> io::Result<()> {
        self.enter("sync", file.as_str())?.sync(file)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.enter("remove", name)?.remove(name)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        self.enter("exists", name)?.exists(name)
    }

    fn len(&self, file: &FileName) -> io::Result<Option<u64>> {
        self.enter("len", file.as_str())?.len(file)
    }

    fn allocated_bytes(&self, file: &FileName) -> io::Result<u64> {
        self.backend.allocated_bytes(file)
    }

    fn truncate(&self, file: &FileName, len_bytes: u64) -> io::Result<()> {
        self.enter("truncate", file.as_str())?.truncate(file, len_bytes)
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        self.backend.make_directory(name)
    }

    fn sync_directory(&self, name: &str) -> io::Result<()> {
        self.backend.sync_directory(name)
    }

    fn list(&self, name: &str) -> io::Result<Vec<String>> {
        self.enter("list", name)?.list(name)
    }

    fn space(&self) -> io::Result<Space> {
        self.enter("space", "")?.space()
    }

    fn lock(&self, exclusive: bool) -> io::Result<()> {
        self.enter("lock", "")?.lock(exclusive)
    }

    fn share_lock(&self) -> io::Result<()> {
        self.backend.share_lock()
    }

    fn is_in_place(&self) -> io::Result<bool> {
        self.backend.is_in_place()
    }

    fn check_device(&self) -> io::Result<()> {
        self.backend.check_device()
    }

    fn disks(&self) -> io::Result<Vec<PhysicalDisk>> {
        self.backend.disks()
    }

    fn identity(&self) -> io::Result<u64> {
        self.backend.identity()
    }

    fn is_read_only(&self) -> io::Result<bool> {
        self.backend.is_read_only()
    }

    fn is_remote(&self) -> io::Result<bool> {
        self.enter("is_remote", "")?.is_remote()
    }

    fn was_modified_externally(&self) -> io::Result<bool> {
        self.backend.was_modified_externally()
    }
}
