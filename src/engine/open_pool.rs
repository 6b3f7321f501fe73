//! An open pool: its store, its filesystem and its background work.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use indicatif::HumanBytes;
use parking_lot::{FairMutex, Mutex};

use super::import::UnfinishedImports;
use crate::backend::{Host, shown};
use crate::catalog::read_log;
use crate::fs::{self, Filesystem, InodeId, Snapshot};
use crate::jobs::{
    Accepted, BackgroundOptions, Event, HistoryEntry, JobControl, JobId, LabelStatus, Maintenance,
    Rejection, Request, Runner, SharedStatus, Status, Step, plan_request, status,
};
use crate::pool::{Access, Credential, Fault, NewPool, Pool, Refusal};
use crate::store::Store;

const STALLED: &str = "the backends are too full for the data that is waiting, so recent changes are \
    not durable and deletions free no space yet; `twillfs status` says what to do";

/// How a pool is opened.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Options {
    pub access: Access,
    /// It must be given if and only if the pool is encrypted.
    pub credential: Option<Credential>,
    pub cache_bytes: u64,
    pub background: BackgroundOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            access: Access::default(),
            credential: None,
            cache_bytes: 256 << 20,
            background: BackgroundOptions::default(),
        }
    }
}

impl Options {
    pub(crate) fn read_only(&self) -> Self {
        Self { access: Access { read_only: true, ..self.access }, ..self.clone() }
    }
}

/// An open pool. Dropping it without [`Engine::close`] is a crash.
///
/// It owns no thread and no timer. Whoever keeps it open calls [`Engine::step`] in a loop,
/// [`Pool::watch`] once a second, and [`Store::commit`] every few seconds.
///
/// Lock order: `runner`, then `shared`.
pub(crate) struct Engine {
    fs: Arc<Filesystem>,
    /// Held for a whole step or request. It is fair, so that a request waits for one step at most.
    runner: FairMutex<Runner>,
    shared: Arc<Mutex<SharedStatus>>,
    imports: UnfinishedImports,
}

impl Engine {
    /// Creates a pool, with further backends that hold only `metadata`. It is durable on return.
    pub fn create(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        metadata: &[PathBuf],
        new: impl Into<NewPool>,
        options: &Options,
    ) -> Result<Self, Refusal> {
        let engine = Self::assemble(
            Pool::create(host, directories, metadata, new, read_log)?,
            SharedStatus::default(),
            options,
        )?;
        engine.store().commit()?;
        Ok(engine)
    }

    pub fn open(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        options: &Options,
    ) -> Result<Self, Refusal> {
        let pool =
            Pool::open(host, directories, options.access, options.credential.as_ref(), read_log)?;
        let behind = pool.members().into_iter().filter(|member| {
            member.is_readable() && !pool.is_current(member) && !pool.is_read_only()
        });
        let shared = SharedStatus {
            returned: behind.map(|member| member.id()).collect(),
            ..SharedStatus::default()
        };
        Self::assemble(pool, shared, options).map_err(|fault| match fault {
            Fault::NoSpace => Refusal::DisksFull,
            fault => fault.into(),
        })
    }

    /// What the labels of a pool that is not mounted say. This needs no key.
    pub fn read_labels(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
    ) -> Result<LabelStatus, Refusal> {
        Pool::read_labels(host, directories, read_log).map(LabelStatus::from)
    }

    fn assemble(pool: Arc<Pool>, shared: SharedStatus, options: &Options) -> Result<Self, Fault> {
        let fs = Filesystem::open(Store::open(pool, options.cache_bytes)?)?;
        let shared =
            Arc::new(Mutex::new(SharedStatus { groups: fs.store().index().groups()?, ..shared }));
        let runner = Runner::open(Arc::clone(&fs), Arc::clone(&shared), options.background)?;
        let imports = UnfinishedImports::load(&fs);
        Ok(Self { fs, runner: FairMutex::new(runner), shared, imports })
    }

    pub fn filesystem(&self) -> &Arc<Filesystem> {
        &self.fs
    }

    pub fn store(&self) -> &Arc<Store> {
        self.fs.store()
    }

    pub fn pool(&self) -> &Arc<Pool> {
        self.store().pool()
    }

    #[cfg(any(test, fuzzing))]
    pub fn request(&self, request: &Request, dry_run: bool) -> Result<Accepted, Rejection> {
        self.submit(request, dry_run, true)
    }

    /// Checks `request` and durably starts it, unless this is a dry run, or the request has risks
    /// and is not forced.
    pub fn submit(
        &self,
        request: &Request,
        dry_run: bool,
        force: bool,
    ) -> Result<Accepted, Rejection> {
        let mut runner = self.runner.lock();
        if !(dry_run && self.pool().is_read_only()) {
            self.pool().check_writable()?;
        }
        // The estimates have to include the data that is still in memory.
        self.store().commit_if_space_allows()?;
        let mut plan = plan_request(&self.fs, request)?;
        let mut reply = std::mem::take(&mut plan.reply);
        if runner.is_paused() && plan.kind.is_some() {
            reply
                .warnings
                .push("jobs are paused; this one waits for `twillfs jobs POOL resume`".into());
        }
        if !dry_run && (force || reply.risks.is_empty()) {
            let is_copying = || self.store().catalog().lacks_replica();
            reply.job = runner.start(plan)?.or_else(|| is_copying().then_some(JobId::CATCH_UP));
            self.record_command(reply.summary.join(" "));
            reply.warnings.extend(self.store().is_stalled().then(|| STALLED.into()));
        } else if !plan.snapshots.is_empty() {
            // The forecast can take long, and jobs need not wait for it.
            drop(runner);
            let freed_bytes = self.fs.stored_bytes_freed_by(&plan.snapshots);
            let freed_bytes = freed_bytes.map_err(Rejection::of_selected_snapshots)?;
            let rounded = HumanBytes(freed_bytes);
            reply.summary.push(format!("That frees {rounded} ({freed_bytes} bytes)."));
        }
        Ok(reply)
    }

    /// Takes effect durably, and before it returns.
    pub fn control(&self, control: JobControl) -> Result<(), Rejection> {
        self.runner.lock().control(control)
    }

    /// Takes effect durably, and before it returns.
    pub fn maintain(&self, command: &Maintenance) -> Result<(), Rejection> {
        self.runner.lock().maintain(command)
    }

    /// The pool's commands and events, oldest first.
    pub fn history(&self) -> Result<Vec<HistoryEntry>, Fault> {
        self.runner.lock().history()
    }

    pub(super) fn record_command(&self, summary: impl Display) {
        self.shared.lock().record(HistoryEntry::new(self.pool(), HistoryEntry::COMMAND, summary));
    }

    /// Durably rolls back to a snapshot, and returns the snapshot that is first taken of the
    /// present tree. The pool must not be mounted.
    pub fn roll_back(&self, name: &OsStr) -> Result<Snapshot, fs::Error> {
        let _no_steps = self.runner.lock();
        let present = self.fs.roll_back(name, None)?;
        self.record_command(format_args!(
            "Roll back to the snapshot {}, and keep the present files as {}.",
            shown(name),
            shown(&present.name)
        ));
        self.fs.sync().map(|()| present)
    }

    /// Adds a directory to the unfinished imports that [`Self::status`] lists, or removes it.
    pub fn note_import(&self, directory: InodeId, is_unfinished: bool) -> Result<(), fs::Error> {
        self.imports.note(&self.fs, directory, is_unfinished)
    }

    /// Does one bounded piece of background work.
    pub fn step(&self) -> Step {
        self.runner.lock().step()
    }

    /// Finishes the inventory that opening the pool began, so that [`Self::status`] is final.
    pub fn finish_inventory(&self) {
        self.runner.lock().finish_inventory();
    }

    /// Waits for no step, and does no I/O to the backends: the few rows it needs stay in the cache.
    pub fn status(&self) -> Status {
        let (groups, sharing) = (self.store().index().groups(), self.fs.sharing());
        let unfinished_imports = self.imports.paths(&self.fs);
        let rollback_waiting = self.fs.rollback_awaits_space();
        let mut shared = self.shared.lock();
        shared.listen(self.pool());
        match groups {
            Ok(groups) => shared.groups = groups,
            Err(fault) => log::warn!("the status shows earlier totals for the segments: {fault}"),
        }
        match sharing {
            Ok(sharing) => shared.sharing = sharing,
            Err(error) => log::warn!("the status shows earlier totals for shared data: {error}"),
        }
        status(self.store(), &shared, unfinished_imports, rollback_waiting)
    }

    /// The events since the last call, including the pool's own.
    pub fn take_events(&self) -> Vec<Event> {
        let mut shared = self.shared.lock();
        shared.listen(self.pool());
        shared.events.drain(..).collect()
    }

    /// Makes everything durable and releases the backends.
    pub fn close(&self) -> Result<(), Fault> {
        let mut runner = self.runner.lock();
        runner.store_history();
        let saved = if self.pool().is_writable() { runner.commit() } else { Ok(()) };
        self.fs.close()?;
        saved
    }
}
