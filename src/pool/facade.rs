//! An open pool: who its members are, as wanted and as the labels have it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use crate::backend::{Host, Limits, Pending};
use crate::pool::base::failure_domains::have_common_disk;
use crate::pool::discovery::attach::Probe;
use crate::pool::hosts::heartbeat::Heartbeat;
use crate::pool::label::state::{Ancestor, State};
use crate::pool::membership::quorum::Attendance;
use crate::pool::{
    Access, Event, FailureDomains, Fault, Feature, FreeSpace, Health, Link, Member, MemberId,
    PoolId, ReadLog, Role, Settings, WriterId,
};

/// A set of backends, locked for as long as this lives.
///
/// Lock order: `probes`, `config`, `labels`, then a member's own state. None but `probes` is
/// held across I/O.
pub(crate) struct Pool {
    pub(in crate::pool) id: PoolId,
    pub(in crate::pool) host: Arc<dyn Host>,
    pub(in crate::pool) access: Access,
    /// Higher than that of any earlier writer.
    pub(in crate::pool) epoch: u64,
    pub(in crate::pool) writer: WriterId,
    pub(in crate::pool) read_log: ReadLog,
    /// Whether it is read-only for want of backends, and not by request.
    pub(in crate::pool) awaits_backends: bool,
    /// Whether another host has mounted it since. That is never undone.
    pub(in crate::pool) is_taken_over: AtomicBool,
    /// Set during [`Pool::allowing_shared_disks`].
    pub(in crate::pool) may_share_disks: AtomicBool,
    pub(in crate::pool) heartbeat: Arc<Heartbeat>,
    pub(in crate::pool) warnings: Vec<String>,
    /// The pool as it is wanted, which the labels follow at the next commit.
    pub(in crate::pool) config: RwLock<Config>,
    /// The pool as the labels have it.
    pub(in crate::pool) labels: Mutex<Labels>,
    /// Rises whenever a new segment might be placed better than the open one.
    pub(in crate::pool) revision: AtomicU64,
    pub(in crate::pool) space_measured_at: Mutex<Duration>,
    /// Checks on members that have not answered yet.
    pub(in crate::pool) probes: Mutex<BTreeMap<MemberId, Pending<Probe>>>,
}

pub(in crate::pool) struct Config {
    pub settings: Settings,
    pub features: u64,
    pub members: Vec<Arc<Member>>,
    /// No longer members, and to be wiped once the labels agree.
    pub removed: Vec<Arc<Member>>,
}

pub(in crate::pool) struct Labels {
    /// The newest state that any member's label may hold.
    pub latest: State,
    /// Who made `latest`.
    pub latest_writer: WriterId,
    /// What this writer has taken over, until it has made its first state.
    pub parent: Option<Ancestor>,
    /// The current members, if all of them are known to hold the last state that was published.
    pub settled: Option<Vec<Link>>,
}

impl Pool {
    pub(crate) fn id(&self) -> PoolId {
        self.id
    }

    /// What tells this opening of the pool from every other.
    pub(crate) fn writer(&self) -> WriterId {
        self.writer
    }

    /// Has the labels say that the pool uses `feature`, no later than any change that is made
    /// after this call becomes durable.
    pub(crate) fn require(&self, feature: Feature) {
        if self.uses(feature) || self.access.read_only {
            return;
        }
        self.config.write().features |= feature.mask();
        if !self.anchor().is_empty() {
            log::warn!(
                "the pool now uses {}, so versions of twillfs that lack them will refuse it",
                feature.name()
            );
        }
    }

    /// Whether the labels say, or are about to, that the pool uses `feature`.
    pub(crate) fn uses(&self, feature: Feature) -> bool {
        self.config.read().features & feature.mask() != 0
    }

    pub(crate) fn host(&self) -> &Arc<dyn Host> {
        &self.host
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.host.limits()
    }

    pub(crate) fn settings(&self) -> Settings {
        self.config.read().settings
    }

    pub(crate) fn revision(&self) -> u64 {
        self.revision.load(Ordering::Relaxed)
    }

    /// What the owner should know about how the pool was put together.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        self.config.read().members.clone()
    }

    pub(crate) fn member(&self, id: MemberId) -> Option<Arc<Member>> {
        self.config.read().members.iter().find(|member| member.id() == id).cloned()
    }

    /// Links to every member that can be read, the current ones first and slow ones last.
    pub(crate) fn readable(&self) -> Vec<Link> {
        let mut links: Vec<_> = self.members().iter().filter_map(Member::link).collect();
        links.sort_by_cached_key(|link| (link.member().is_late(), !link.member().is_online()));
        links
    }

    /// Links to the members that are current or waiting to become so.
    pub(crate) fn present(&self) -> Vec<Link> {
        self.members().iter().filter_map(Member::link).filter(Link::is_healthy).collect()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.access.read_only
    }

    /// Whether it came up read-only only because too few backends were there.
    pub(crate) fn awaits_backends(&self) -> bool {
        self.awaits_backends
    }

    /// Whether a change made now could be committed.
    pub(crate) fn is_writable(&self) -> bool {
        self.check_writable().is_ok()
    }

    pub(crate) fn check_writable(&self) -> Result<(), Fault> {
        let config = self.config.read();
        let members = config.members.iter().map(|it| (it.id(), it.role(), it.is_present()));
        self.check_quorum(members, config.settings)
    }

    /// Fails while a member waits to be admitted too, as a segment placed without it might get
    /// less parity than the pool can give.
    pub(crate) fn check_ready_for_columns(&self) -> Result<(), Fault> {
        self.check_writable()?;
        let members = self.members();
        let online = members.iter().filter(|member| member.is_online()).count();
        if members.iter().any(|member| member.health() == Health::Joining) {
            return Err(Fault::TooFewBackends { present: online, members: members.len() });
        }
        Ok(())
    }

    /// Fails unless enough of `members` are present, and a holder among them. Unless the labels have
    /// confirmed these very members, enough of the former rosters must be among them too.
    pub(in crate::pool) fn check_quorum(
        &self,
        members: impl Iterator<Item = (MemberId, Role, bool)>,
        settings: Settings,
    ) -> Result<(), Fault> {
        let members: Vec<_> = members.collect();
        let (all, for_data) = Attendance::take(members.iter().map(|it| (it.1, it.2)));
        let (parity, is_degraded) = (settings.shape.parity(), self.access.degraded);
        let latest = &self.labels.lock().latest;
        let is_source = |id| latest.anchor.is_empty() || latest.has_replica(id);
        let has_source = members.iter().any(|&(id, _, is_present)| is_present && is_source(id));
        let former_member_lists = latest.member_lists_other_than(members.iter().map(|it| it.0));
        let is_present = |id| members.iter().any(|it| it.0 == id && it.2);
        let outvoted = Attendance::first_outvoted(&former_member_lists, is_present);
        if self.access.read_only {
            Err(Fault::ReadOnly)
        } else if self.is_taken_over.load(Ordering::Relaxed) {
            Err(Fault::TakenOver)
        } else if !has_source || !(is_degraded || all.prevents_a_split(parity)) {
            Err(all.too_few())
        } else if !(is_degraded || for_data.is_enough_for_data(parity)) {
            Err(for_data.too_few())
        } else if let Some(former) = outvoted.filter(|_| !is_degraded) {
            Err(former.too_few())
        } else {
            Ok(())
        }
    }

    /// Which of the members that can be read share disks. The name of an absent member's disk may
    /// have passed to another.
    pub(crate) fn failure_domains(&self) -> FailureDomains {
        let mut members = self.members();
        members.retain(|member| member.is_readable());
        let disks: Vec<_> = members.iter().map(|member| (member.id(), member.disks())).collect();
        FailureDomains::new(disks.iter().map(|(member, disks)| (*member, &**disks)))
    }

    /// Whether one disk lies under all members. The labels answer for those that are absent.
    pub(crate) fn is_on_single_disk(&self) -> bool {
        !self.spans_disks(&self.members())
    }

    pub(in crate::pool) fn spans_disks(&self, members: &[Arc<Member>]) -> bool {
        let readable = members.iter().filter(|member| member.is_readable());
        let disks: Vec<_> = readable.map(|member| member.disks()).collect();
        !have_common_disk(&disks.iter().map(|disks| &**disks).collect::<Vec<_>>())
            || (disks.len() < members.len() && self.labels.lock().latest.member_list.spans_disks)
    }

    /// The free space that new segments may use, as last measured.
    pub(crate) fn free_space(&self) -> FreeSpace {
        FreeSpace::of(&self.config.read().members)
    }

    /// The same once the files that wait to be removed are gone.
    pub(crate) fn free_space_after_removals(&self) -> FreeSpace {
        FreeSpace::once_freed(&self.config.read().members)
    }

    /// Runs `work`, during which data that fits nowhere else may lie on backends that share a disk,
    /// although it then survives fewer disk failures than the pool's other data.
    pub(crate) fn allowing_shared_disks<T>(&self, work: impl FnOnce() -> T) -> T {
        self.may_share_disks.store(true, Ordering::Relaxed);
        let outcome = work();
        self.may_share_disks.store(false, Ordering::Relaxed);
        outcome
    }

    pub(crate) fn may_share_disks(&self) -> bool {
        self.may_share_disks.load(Ordering::Relaxed)
    }

    /// Measures free space afresh, without waiting long for a member that is slow.
    pub(crate) fn measure_space(&self) {
        let prompt = self.present().into_iter().filter(|link| !link.member().is_late());
        let requests: Vec<_> = prompt.map(|link| link.measure_space()).collect();
        requests.iter().for_each(|request| _ = request.is_fast());
        *self.space_measured_at.lock() = self.host.uptime();
    }

    /// The host's uptime at the last [`Pool::measure_space`].
    pub(crate) fn space_measured_at(&self) -> Duration {
        *self.space_measured_at.lock()
    }

    /// What has happened to members since the last call.
    pub(crate) fn take_events(&self) -> Vec<Event> {
        self.members().iter().flat_map(|member| member.take_events()).collect()
    }

    /// Releases the backends. All later I/O fails.
    pub(crate) fn close(&self) {
        self.heartbeat.stop();
        self.probes.lock().clear();
        let config = self.config.read();
        let members: Vec<_> = config.members.iter().chain(&config.removed).cloned().collect();
        drop(config);
        let releases: Vec<_> = members.iter().filter_map(|member| member.release()).collect();
        for release in releases {
            release.wait(self.access.io_timeout.min(Duration::from_secs(2)));
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}
