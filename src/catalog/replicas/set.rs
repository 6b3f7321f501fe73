//! Adding and dropping replicas.
//!
//! A new replica is copied in steps while commits go on. It counts only once a blocking checkpoint has
//! finished it, since from then on the log must go to it too.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::policy::{Fit, ReplicaCandidate, ReplicaPlan};
use super::resyncs::Resyncs;
use crate::backend::{BLOCK_BYTES, Backend, Backoff, RetryTimer, shown};
use crate::catalog::files;
use crate::catalog::mirror::{Mirror, TreeKind};
use crate::catalog::space::{Headroom, floor_bytes};
use crate::pool::{Fault, Link, Member, MemberId, Participants, Pool, settle};

/// How long a backend gets no new replica after one that failed or was not kept.
const BACKOFF: Backoff = Backoff::exponential(Duration::from_secs(30), Duration::from_hours(1));

pub(crate) struct ReplicaSet {
    pool: Arc<Pool>,
    mirror: Arc<Mirror>,
    headroom: Arc<Headroom>,
    /// Held through a step of a resync, and through a checkpoint that may change the replicas.
    resyncs: Mutex<Resyncs>,
    /// When each backend may be given a replica again. Its lock is not held across I/O.
    retries: Mutex<BTreeMap<MemberId, RetryTimer>>,
}

/// The right to change the replicas, which a blocking checkpoint has.
pub(crate) struct ReplicaChange<'a> {
    set: &'a ReplicaSet,
    resyncs: MutexGuard<'a, Resyncs>,
}

/// Planning. It goes by the free space as last measured, and so waits for no backend.
impl ReplicaSet {
    pub(crate) fn new(
        pool: &Arc<Pool>,
        mirror: &Arc<Mirror>,
        headroom: &Arc<Headroom>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            mirror: Arc::clone(mirror),
            headroom: Arc::clone(headroom),
            resyncs: Mutex::default(),
            retries: Mutex::default(),
        })
    }

    /// Whether a backend still lacks the replica that it should have.
    pub(crate) fn is_incomplete(&self) -> bool {
        !self.present_plan().missing.is_empty()
    }

    /// Whether the catalog is as safe as it can be without `member`.
    pub(crate) fn can_do_without(&self, member: &Member) -> bool {
        let ReplicaPlan { wanted, missing, .. } = self.present_plan();
        let present = self.pool.present();
        let staying = present.iter().filter(|link| !link.member().role().is_leaving()).count();
        let needed = staying.clamp(1, self.parity() + 1);
        !self.pool.has_replica(member) || (missing.is_empty() && wanted.len() >= needed)
    }

    /// Whether enough backends have space for a replica with `new_row_bytes` more, if need be after
    /// the replicas have moved.
    pub(crate) fn could_grow_by(&self, new_row_bytes: u64) -> bool {
        let candidates =
            self.candidates(&self.pool.replicas(), &self.pool.present(), new_row_bytes);
        let replicas = candidates.iter().filter(|candidate| candidate.has_replica).count();
        let ample = candidates.iter().filter(|candidate| candidate.fit == Fit::Ample).count();
        ample >= replicas.min(self.parity() + 1)
    }

    /// The backends that have, or are meant for, a replica that has no space to grow.
    pub(crate) fn members_low_on_space(&self) -> Vec<MemberId> {
        let candidates = self.candidates(&self.pool.replicas(), &self.pool.present(), 0);
        let is_low = |candidate: &&ReplicaCandidate| {
            candidate.fit != Fit::Ample && (candidate.has_replica || candidate.role.is_metadata())
        };
        candidates.iter().filter(is_low).map(|candidate| candidate.member).collect()
    }

    /// The space that file data must leave for replicas that do not exist yet, by device.
    pub(crate) fn planned_bytes(&self) -> Vec<(u64, u64)> {
        let (replicas, links) = (self.pool.replicas(), self.pool.present());
        let ReplicaPlan { wanted, missing, .. } = self.plan(&replicas, &links);
        let members = || links.iter().map(Link::member);
        // A metadata backend may fail or be removed, and even a full pool must then take its replica.
        let needs_standby = wanted.len() <= self.parity() + 1
            && members()
                .all(|member| member.role().is_metadata() || !wanted.contains(&member.id()));
        let planned = members().filter(|member| needs_standby || missing.contains(&member.id()));
        let missing_bytes = |member| self.headroom.footprints.missing_bytes(member, &replicas);
        planned.map(|member| (member.space().device, missing_bytes(member.id()))).collect()
    }

    fn present_plan(&self) -> ReplicaPlan {
        self.plan(&self.pool.replicas(), &self.pool.present())
    }

    fn plan(&self, replicas: &[MemberId], links: &[Link]) -> ReplicaPlan {
        ReplicaPlan::new(&self.candidates(replicas, links, 0), self.parity())
    }

    fn candidates(
        &self,
        replicas: &[MemberId],
        links: &[Link],
        new_row_bytes: u64,
    ) -> Vec<ReplicaCandidate> {
        let (now, domains) = (self.pool.host().uptime(), self.pool.failure_domains());
        let (growth_bytes, retries) =
            (self.headroom.needed_bytes(new_row_bytes), self.retries.lock());
        let candidate = |link: &Link| {
            let (member, footprints) = (link.member(), &self.headroom.footprints);
            let (id, free_bytes) = (member.id(), member.space().free_bytes);
            let (has_replica, missing_bytes) =
                (replicas.contains(&id), footprints.missing_bytes(id, replicas));
            let needed_bytes = missing_bytes.saturating_add(growth_bytes);
            // A new replica needs a margin, or it would be added and dropped in turn.
            let margin_bytes =
                if has_replica { 0 } else { floor_bytes(member) + missing_bytes / 8 };
            let is_backed_off = retries.get(&id).is_some_and(|timer| !timer.is_due(now));
            let fit = if !has_replica && (is_backed_off || free_bytes < needed_bytes) {
                Fit::Impossible
            } else if self.headroom.could_take(member, needed_bytes.saturating_add(margin_bytes)) {
                Fit::Ample
            } else {
                Fit::Tight
            };
            ReplicaCandidate {
                member: id,
                role: member.role(),
                domain: domains.of(id),
                has_replica,
                has_pages: footprints.of(id).pages_bytes > 0,
                fit,
                is_slow: member.is_slow(),
                free_bytes,
            }
        };
        links.iter().map(candidate).collect()
    }

    fn parity(&self) -> usize {
        self.pool.settings().shape.parity()
    }
}

/// Carrying the plan out.
impl ReplicaSet {
    /// Copies some pages to the next new replica. Returns how many bytes that was, and whether a
    /// checkpoint has to follow, or `None` if the replicas are where they should be.
    pub(crate) fn step(&self) -> Option<(u64, bool)> {
        let (ReplicaPlan { missing, surplus, .. }, links) =
            (self.present_plan(), self.pool.present());
        let next =
            missing.first().and_then(|next| links.iter().find(|link| link.member().id() == *next));
        let has_leftovers = |link: &Link| {
            !self.pool.has_replica(link.member())
                && self.headroom.footprints.of(link.member().id()).pages_bytes > 0
        };
        match next {
            Some(link) if link.member().is_online() => Some(self.copy_some(link)),
            None if surplus.is_empty() && !links.iter().any(has_leftovers) => None,
            _ => Some((0, true)),
        }
    }

    pub(crate) fn start_change(&self) -> ReplicaChange<'_> {
        ReplicaChange { set: self, resyncs: self.resyncs.lock() }
    }

    /// The replicas that are present and have lost one of their files.
    pub(crate) fn members_lacking_files(&self) -> Vec<MemberId> {
        let (links, kind) = (self.headroom.replica_links(), self.mirror.root().kind());
        let has_all_files = move |backend: &dyn Backend| {
            files::of_replica(kind.file())
                .iter()
                .try_fold(true, |all, file| Ok(backend.exists(file.as_str())? && all))
        };
        let requests: Vec<_> = links.iter().map(|link| link.read(has_all_files)).collect();
        let lacking = links.iter().zip(requests).filter_map(|(link, has_all_files)| {
            let is_complete = has_all_files.wait().unwrap_or(false);
            // A checkpoint may have dropped the replica or encrypted it meanwhile.
            let is_replica = link.is_healthy()
                && self.pool.has_replica(link.member())
                && self.mirror.root().kind() == kind;
            (!is_complete && is_replica).then(|| link.member().id())
        });
        lacking.collect()
    }

    fn copy_some(&self, link: &Link) -> (u64, bool) {
        let mut resyncs = self.resyncs.lock();
        if self.pool.has_replica(link.member()) {
            return (0, false);
        }
        let outcome = resyncs.step(&self.mirror, link);
        link.measure_space().is_fast();
        self.headroom.footprints.measure(std::slice::from_ref(link));
        outcome.unwrap_or_else(|fault| {
            self.give_up(link, &fault);
            (0, true)
        })
    }

    fn give_up(&self, link: &Link, fault: &Fault) {
        let path = shown(link.member().path());
        match fault {
            Fault::NoSpace => log::warn!("{path} has no space for a replica of the catalog"),
            _ => log::warn!("{path} cannot be given a replica of the catalog for now: {fault}"),
        }
        self.back_off(link.member().id());
    }

    fn back_off(&self, member: MemberId) {
        self.retries.lock().entry(member).or_default().back_off(self.pool.host().uptime(), BACKOFF);
    }
}

impl ReplicaChange<'_> {
    /// Brings the replicas on joining backends up to date. A crash may have left the newest state on
    /// only some of them.
    pub(crate) fn resync_joining(&mut self, participants: &mut Participants) {
        let (set, Participants { links, replicas, .. }) = (self.set, participants);
        let joining: Vec<_> =
            links.iter().filter(|link| !link.member().is_online()).cloned().collect();
        set.headroom.footprints.measure(&joining);
        for link in &joining {
            if replicas.contains(&link.member().id())
                && let Err(fault) = self.resyncs.finish(&set.mirror, link, None)
            {
                replicas.retain(|replica| *replica != link.member().id());
                match fault {
                    Fault::NoSpace => set.give_up(link, &fault),
                    _ => link.reject(format!("it could not be given the catalog: {fault}")),
                }
            }
        }
        links.retain(Link::is_healthy);
        replicas.retain(|replica| links.iter().any(|link| link.member().id() == *replica));
    }

    /// Finishes the planned replicas that lack no more than `max_bytes`, and drops the surplus ones.
    /// Says whether it added any.
    pub(crate) fn follow_plan(
        &mut self,
        participants: &mut Participants,
        max_bytes: Option<u64>,
    ) -> bool {
        let (set, Participants { links, replicas, .. }) = (self.set, participants);
        let (missing, count_before) = (set.plan(replicas, links).missing, replicas.len());
        let abandoned = self.resyncs.keep_only(&missing);
        let planned: Vec<_> =
            links.iter().filter(|link| missing.contains(&link.member().id())).cloned().collect();
        let max_pages = max_bytes.map(|bytes| bytes as usize / BLOCK_BYTES);
        for link in &planned {
            match self.resyncs.finish(&set.mirror, link, max_pages) {
                Ok(is_complete) => replicas.extend(is_complete.then(|| link.member().id())),
                Err(fault) => set.give_up(link, &fault),
            }
        }
        let has_added = replicas.len() > count_before;
        set.headroom.footprints.measure(&planned);
        links.retain(Link::is_healthy);
        let surplus = set.plan(replicas, links).surplus;
        replicas.retain(|replica| !surplus.contains(replica));
        // If its own size is what made a replica unwanted, it is wanted again as soon as it is gone.
        let short_lived = surplus.iter().filter(|member| missing.contains(member));
        abandoned.iter().chain(short_lived).for_each(|member| set.back_off(*member));
        has_added
    }

    /// Runs `write`, and repeats it without the replicas that it finds full, as long as parity + 1 remain.
    pub(crate) fn dropping_full_replicas(
        &self,
        participants: &mut Participants,
        write: impl Fn(&mut Participants) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        loop {
            let outcome = write(participants);
            let (full, mut rest): (Vec<_>, Vec<_>) = participants
                .replica_links()
                .into_iter()
                .partition(|link| link.member().has_run_out());
            rest.retain(Link::is_healthy);
            if !matches!(outcome, Err(Fault::NoSpace))
                || full.is_empty()
                || rest.len() <= self.set.parity()
            {
                return outcome;
            }
            full.iter().for_each(|link| self.set.give_up(link, &Fault::NoSpace));
            participants.replicas = rest.iter().map(|link| link.member().id()).collect();
        }
    }

    /// Removes the files of the replicas that the labels no longer name, unless they are being resynced.
    pub(crate) fn remove_dropped(&self, participants: &Participants) {
        let is_dropped =
            |link: &&Link| !participants.has_replica(link) && !self.resyncs.has(link.member().id());
        settle(participants.links.iter().filter(is_dropped).map(|link| {
            self.set.headroom.footprints.forget(link.member().id());
            link.write_data(remove_replica)
        }));
    }
}

fn remove_replica(backend: &dyn Backend) -> io::Result<()> {
    let files = TreeKind::ALL.into_iter().flat_map(|kind| files::of_replica(kind.file()));
    files::remove(backend, files)
}
