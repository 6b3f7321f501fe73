//! A pool: creating one, opening one, and what the layers above ask of it.

use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::base::{Compression, Context, Credential, Encryption, NewPool, ReadLog};
use super::discovery::{Discovery, Found, acquire_all, shared_device_warning, visit_all};
use super::hosts::Exclusion;
use super::label::{Label, MemberEntry, MemberList, State};
use super::membership::{Labels, Membership, Monitor};
use super::{
    Access, Candidate, Change, Event, FailureDomains, Fault, FreeSpace, Health, Link, MAX_MEMBERS,
    Member, MemberId, PoolId, Refusal, Request, Role, Settings, WriterId, settle,
};
use crate::backend::{Host, Limits};
use crate::crypto::{Key, Keyring};

/// A set of backends, locked for as long as this lives.
pub(crate) struct Pool {
    context: Context,
    membership: Arc<Membership>,
    labels: Arc<Labels>,
    monitor: Monitor,
    awaits_backends: bool,
    warnings: Vec<String>,
    /// Set during [`Pool::allowing_shared_disks`].
    may_share_disks: AtomicBool,
    space_measured_at: Mutex<Duration>,
}

/// What can be known of a pool without opening it. None of it has been authenticated.
pub(crate) struct LabelSummary {
    pub id: PoolId,
    pub settings: Settings,
    pub compression: Compression,
    pub encryption: Option<Encryption>,
    /// Each with its path, and whether it was found.
    pub members: Vec<(MemberId, Role, PathBuf, bool)>,
}

impl Pool {
    /// Makes a pool in memory and locks its directories, and those that are only for `metadata`. It
    /// exists on disk from the first commit on.
    pub(crate) fn create(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        metadata: &[PathBuf],
        new: impl Into<NewPool>,
        read_log: ReadLog,
    ) -> Result<Arc<Self>, Refusal> {
        let NewPool { settings, compression, key_slots } = new.into();
        let (width, members) = (settings.shape.width(), directories.len());
        if !(2..=MAX_MEMBERS).contains(&members) {
            return Err(Refusal::MemberCount(members));
        }
        if width > members {
            return Err(Refusal::TooWide { width, members });
        }
        settings.check()?;
        let inspect = |path: &PathBuf| Candidate::inspect(&*host, path, |_| false);
        let candidates: Vec<_> =
            directories.iter().chain(metadata).map(inspect).collect::<Result<_, _>>()?;
        let pool = PoolId(host.random());
        let (mut initial, mut key) = (State::initial(settings), None);
        initial.member_list.compression = compression;
        if !key_slots.is_empty() {
            let (keyring, master) = Keyring::create(pool.0, &key_slots, &*host)?;
            initial.member_list.encryption = Some(Encryption { keyring, is_converting: false });
            key = Some(master);
        }
        let context = Context { pool, host, access: Access::default(), read_log };
        let mut pool = Self::new(context, (Vec::new(), key), 1, (initial, WriterId(0)));
        pool.warnings.extend(shared_device_warning(&candidates));
        let roles = iter::repeat_n(Role::Active, members).chain(iter::repeat(Role::METADATA));
        let add = candidates.into_iter().zip(roles).collect();
        pool.reconfigure(Change { add, ..Change::default() })?;
        Ok(Arc::new(pool))
    }

    /// Opens the pool that `directories` belong to. Members that are not among them are searched
    /// for at their last paths. Nothing is written except to keep other hosts out.
    pub(crate) fn open(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        access: Access,
        credential: Option<&Credential>,
        read_log: ReadLog,
    ) -> Result<Arc<Self>, Refusal> {
        let mut discovery = Discovery::search(host, directories, (access, credential), read_log)?;
        if discovery.is_encrypted && discovery.key.is_none() {
            return Err(Refusal::Locked);
        }
        discovery.refuse_rollback()?;
        discovery.refuse_without_catalog()?;
        let mut warnings = discovery.warnings();
        let shortage = discovery.why_not_writable().filter(|_| !access.read_only);
        let awaits_backends = shortage.is_some();
        discovery.context.access.read_only |= awaits_backends;
        warnings.extend(shortage.map(|why| format!("the pool is read-only, as {why}")));

        let (latest, mut members) = (&discovery.latest, Vec::new());
        for entry in &latest.member_list.entries {
            let (id, absence) = (entry.member, discovery.why_missing(entry));
            let member = Member::new(&discovery.context, id, entry.role, absence);
            member.set_restored(latest.member_list.restored.contains(&id));
            if let Some(Found { attachment, is_restored }) = discovery.found.remove(&id) {
                member.attach(attachment, latest.current.contains(&id), is_restored);
            }
            members.push(member);
        }
        let Discovery { context, latest, latest_writer, highest_epoch, key, .. } = discovery;
        let mut pool =
            Self::new(context, (members, key), highest_epoch + 1, (latest, latest_writer));
        (pool.warnings, pool.awaits_backends) = (warnings, awaits_backends);
        let last_host = pool.labels.latest().host.clone();
        Exclusion { context: &pool.context, links: pool.readable(), last_host }
            .establish(&pool.labels.heartbeat, || pool.labels.fence_last_writer())?;
        if awaits_backends {
            // The pool can then be opened again, with the late backends, before it is released.
            settle(pool.readable().iter().map(|link| link.read(|backend| backend.share_lock())));
        }
        if discovery.has_old_labels && !pool.is_read_only() {
            log::info!("upgrading to format 2; twillfs 0.2 and earlier will refuse this pool");
        }
        Ok(Arc::new(pool))
    }

    /// What the labels of a pool say, which needs no key. Nothing is written.
    pub(crate) fn read_labels(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        read_log: ReadLog,
    ) -> Result<LabelSummary, Refusal> {
        let access = Access { read_only: true, ..Access::default() };
        let discovery = Discovery::search(host, directories, (access, None), read_log)?;
        let MemberList { settings, compression, encryption, entries, .. } =
            discovery.latest.member_list.clone();
        let member = |entry: &MemberEntry| {
            let found = discovery.found.get(&entry.member).map(|found| &*found.attachment.path);
            (entry.member, entry.role, found.unwrap_or(entry.path()).into(), found.is_some())
        };
        let (id, members) = (discovery.context.pool, entries.iter().map(member).collect());
        Ok(LabelSummary { id, settings, compression, encryption, members })
    }

    fn new(
        context: Context,
        (members, key): (Vec<Arc<Member>>, Option<Key>),
        epoch: u64,
        latest: (State, WriterId),
    ) -> Self {
        let membership = Membership::new(&latest.0.member_list, key, members);
        let labels = Labels::new(&context, &membership, epoch, latest);
        Self {
            monitor: Monitor::new(&membership, &labels, context.access.read_only),
            context,
            membership,
            labels,
            awaits_backends: false,
            warnings: Vec::new(),
            may_share_disks: false.into(),
            space_measured_at: Mutex::default(),
        }
    }

    pub(crate) fn id(&self) -> PoolId {
        self.context.pool
    }

    /// What tells this opening of the pool from every other.
    pub(crate) fn writer(&self) -> WriterId {
        self.labels.writer
    }

    pub(crate) fn host(&self) -> &Arc<dyn Host> {
        &self.context.host
    }

    /// The labels, which commits and checkpoints move from one state to the next.
    pub(crate) fn labels(&self) -> &Labels {
        &self.labels
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.host().limits()
    }

    pub(crate) fn settings(&self) -> Settings {
        self.membership.config().settings
    }

    /// How new data is compressed.
    pub(crate) fn compression(&self) -> Compression {
        self.membership.config().compression
    }

    /// The key slots as they are wanted now, and the master key.
    pub(crate) fn encryption(&self) -> Option<(Encryption, Key)> {
        self.membership.config().encryption.clone()
    }

    /// The next commit makes this durable. A pool gets its first key slots only from its catalog.
    pub(crate) fn set_encryption(&self, encryption: (Encryption, Key)) {
        let change = Change { encryption: Some(encryption), ..Change::default() };
        self.membership.apply(&change, Vec::new());
    }

    /// The master key, if the pool is encrypted or is about to be.
    pub(crate) fn key(&self) -> Option<Key> {
        self.membership.key()
    }

    /// The master key, once the newest label has its slots. The log must not use it before.
    pub(crate) fn labelled_key(&self) -> Option<Key> {
        self.key().filter(|_| self.labels.latest().keyring().is_some())
    }

    /// A number that rises whenever a new segment might be placed better than the open one.
    pub(crate) fn revision(&self) -> u64 {
        self.membership.revision.load(Relaxed)
    }

    /// What the administrator should know about the backends that the pool was opened with.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        self.membership.members()
    }

    pub(crate) fn member(&self, id: MemberId) -> Option<Arc<Member>> {
        self.membership.member(id)
    }

    /// Links to every member that can be read, the current members first and slow members last.
    pub(crate) fn readable(&self) -> Vec<Link> {
        let mut links: Vec<_> = self.members().iter().filter_map(Member::link).collect();
        links.sort_by_cached_key(|link| (link.member().is_late(), !link.member().is_online()));
        links
    }

    /// Links to the members that are current or joining.
    pub(crate) fn present(&self) -> Vec<Link> {
        self.membership.present()
    }

    /// The catalog's part of the newest label. Empty in a new pool.
    pub(crate) fn anchor(&self) -> Vec<u8> {
        self.labels.latest().anchor.clone()
    }

    /// Whether `member` was given the newest label.
    pub(crate) fn is_current(&self, member: &Member) -> bool {
        self.labels.latest().current.contains(&member.id())
    }

    /// The members that have the whole catalog and log, according to the newest label.
    pub(crate) fn replicas(&self) -> Vec<MemberId> {
        self.labels.latest().replicas().collect()
    }

    pub(crate) fn has_replica(&self, member: &Member) -> bool {
        self.labels.latest().has_replica(member.id())
    }

    /// Whether every catalog replica can be read.
    pub(crate) fn has_all_replicas(&self) -> bool {
        self.members().iter().all(|member| member.is_readable() || !self.has_replica(member))
    }

    /// Links to the members that have a catalog to read, even an old one.
    pub(crate) fn catalog_sources(&self) -> Vec<Link> {
        let mut links = self.readable();
        links.retain(|link| self.has_replica(link.member()) || link.member().anchor().is_some());
        links
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.context.access.read_only
    }

    /// Whether the pool is read-only because too few backends were found, and not by request.
    pub(crate) fn awaits_backends(&self) -> bool {
        self.awaits_backends
    }

    /// Whether the pool has stopped permanently, because another host has mounted it.
    pub(crate) fn is_taken_over(&self) -> bool {
        self.membership.is_taken_over.load(Relaxed)
    }

    /// Whether a change made now could be committed.
    pub(crate) fn is_writable(&self) -> bool {
        self.check_writable().is_ok()
    }

    pub(crate) fn check_writable(&self) -> Result<(), Fault> {
        self.check_quorum_without(&[])
    }

    /// Fails unless the pool could commit the removal of `removed` with the members that are present.
    pub(crate) fn check_quorum_without(&self, removed: &[MemberId]) -> Result<(), Fault> {
        let config = self.membership.config();
        let members = config.members.iter().filter(|member| !removed.contains(&member.id()));
        let members = members.map(|member| (member.id(), member.role(), member.is_present()));
        self.labels.check_quorum(members.collect(), config.settings)
    }

    /// Also fails while a member is joining, because a segment placed without it might get less
    /// parity than the pool can give.
    pub(crate) fn check_ready_for_columns(&self) -> Result<(), Fault> {
        self.check_writable()?;
        let members = self.members();
        let online = members.iter().filter(|member| member.is_online()).count();
        if members.iter().any(|member| member.health() == Health::Joining) {
            return Err(Fault::TooFewBackends { present: online, members: members.len() });
        }
        Ok(())
    }

    /// Checks that the directory at `path` could be added. Nothing is written.
    pub(crate) fn check_candidate(&self, path: &Path) -> Result<Candidate, Refusal> {
        let (pool, members) = (self.id(), self.members());
        let ids: Vec<_> = members.iter().map(|member| member.id()).collect();
        let is_former_member =
            move |label: &Label| label.pool == pool && !ids.contains(&label.member);
        let visit = move |host: &dyn Host, path: &Path| {
            Ok(Candidate::inspect(host, path, &is_former_member))
        };
        let mut visited =
            visit_all(self.host(), &[path.into()], self.context.access.io_timeout, visit);
        let candidate = visited.remove(0).map_err(|cause| Refusal::unusable(path, cause))??;
        members.iter().try_for_each(|member| candidate.refuse_nesting(&member.path()))?;
        Ok(candidate)
    }

    /// Fails if `change` would give the pool too many members.
    pub(crate) fn check_size(&self, change: &Change) -> Result<(), Refusal> {
        self.membership.check_size(change)
    }

    /// Applies `change`, and returns the ids of the members that it adds. The next commit makes it
    /// durable, brings the new members online and wipes the removed ones. If that commit lacks a
    /// quorum, the removal is undone.
    pub(crate) fn reconfigure(&self, change: Change) -> Result<Vec<MemberId>, Refusal> {
        if self.is_read_only() {
            return Err(Fault::ReadOnly.into());
        }
        change.settings.iter().try_for_each(Settings::check)?;
        self.check_size(&change)?;
        if !change.remove.is_empty() {
            self.check_quorum_without(&change.remove)?;
        }
        let (candidates, roles): (Vec<_>, Vec<_>) = change.add.iter().cloned().unzip();
        let mut added = Vec::new();
        for (attachment, role) in acquire_all(&self.context, &candidates)?.into_iter().zip(roles) {
            let id = MemberId(self.host().random());
            let member = Member::new(&self.context, id, role, Default::default());
            member.attach(attachment, false, false);
            added.push(member);
        }
        let ids = added.iter().map(|member| member.id()).collect();
        self.membership.apply(&change, added);
        Ok(ids)
    }

    /// Checks every member once. To be called about once a second. It spins up no disk that is in
    /// place, and does not wait for a disk that hangs.
    pub(crate) fn watch(&self) {
        self.monitor.probe_all();
    }

    /// What has happened to members since the last call.
    pub(crate) fn take_events(&self) -> Vec<Event> {
        self.members().iter().flat_map(|member| member.take_events()).collect()
    }

    /// Waits for parallel writes of similar size, and compares their latencies to find slow members.
    pub(crate) fn wait_comparing_latency(
        &self,
        requests: Vec<Request<()>>,
    ) -> Vec<Result<(), Fault>> {
        let finishes: Vec<_> = requests.into_iter().map(Request::wait_timed).collect();
        // A disk is not compared with an SSD, and a simulated disk takes no time.
        for is_metadata in [false, true].into_iter().filter(|_| self.host().is_threaded()) {
            let mut peers: Vec<_> = finishes.iter().collect();
            peers.retain(|(member, _, result)| {
                result.is_ok() && member.role().is_metadata() == is_metadata
            });
            peers.sort_by_key(|(_, took, _)| *took);
            for (member, took, _) in &peers {
                self.record_write_latency(member, *took, peers[(peers.len() - 1) / 2].1);
            }
        }
        finishes.into_iter().map(|(.., result)| result).collect()
    }

    /// Records how long a write to `member` took, and how long was `typical` of its peers.
    pub(crate) fn record_write_latency(&self, member: &Member, took: Duration, typical: Duration) {
        if member.record_write(took, typical) {
            self.membership.revision.fetch_add(1, Relaxed);
        }
    }

    /// Which of the readable members share disks. The name of an absent member's disk may have
    /// passed to another disk.
    pub(crate) fn failure_domains(&self) -> FailureDomains {
        let readable = self.members().into_iter().filter(|member| member.is_readable());
        let disks: Vec<_> = readable.map(|member| (member.id(), member.disks())).collect();
        FailureDomains::new(disks.iter().map(|(member, disks)| (*member, &**disks)))
    }

    /// Whether all members lie on one disk.
    pub(crate) fn is_on_single_disk(&self) -> bool {
        !self.labels.spans_disks(&self.members())
    }

    /// The free space that new segments may use, as last measured.
    pub(crate) fn free_space(&self) -> FreeSpace {
        FreeSpace::of(&self.membership.config().members)
    }

    /// The same once the files that wait to be removed are gone.
    pub(crate) fn free_space_after_removals(&self) -> FreeSpace {
        FreeSpace::once_freed(&self.membership.config().members)
    }

    /// Runs `work`, during which data that fits nowhere else may lie on backends that share a disk,
    /// although it then survives fewer disk failures than the pool's other data.
    pub(crate) fn allowing_shared_disks<T>(&self, work: impl FnOnce() -> T) -> T {
        self.may_share_disks.store(true, Relaxed);
        let outcome = work();
        self.may_share_disks.store(false, Relaxed);
        outcome
    }

    pub(crate) fn may_share_disks(&self) -> bool {
        self.may_share_disks.load(Relaxed)
    }

    /// Measures free space again, without waiting long for a member that is slow.
    pub(crate) fn measure_space(&self) {
        let fast = self.present().into_iter().filter(|link| !link.member().is_late());
        let requests: Vec<_> = fast.map(|link| link.measure_space()).collect();
        requests.iter().for_each(|request| _ = request.is_fast());
        *self.space_measured_at.lock() = self.host().uptime();
    }

    /// The host's uptime at the last [`Pool::measure_space`].
    pub(crate) fn space_measured_at(&self) -> Duration {
        *self.space_measured_at.lock()
    }

    /// Releases the backends. All later I/O fails.
    pub(crate) fn close(&self) {
        self.labels.heartbeat.stop();
        self.monitor.stop();
        self.membership.release_all(self.context.access.io_timeout.min(Duration::from_secs(2)));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}
