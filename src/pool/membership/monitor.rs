//! Noticing that members leave and return, or that another host has taken the pool over.
//!
//! A remote backend refuses to write once its lock is lost, and is taken offline. It does not come
//! back if a later writer has claimed it, even a writer that got no further: that writer may have
//! overwritten pages that this one has written and no label names yet. If the remaining members could
//! never write without the claimed ones, all locks are released for the other host, also with
//! `-o degraded`. Only a new mount can then use the pool from this host.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Labels, Membership};
use crate::backend::{Pending, shown};
use crate::pool::base::{MemberId, Presence, diverged_from};
use crate::pool::discovery::{AttachError, Attachment, DISPLACED};
use crate::pool::label::{Evidence, History, LabelError};
use crate::pool::member::{Failure, Member, Probe};

/// A probe that takes longer than this is collected by a later round.
const ROUND: Duration = Duration::from_millis(300);
const GIVEN_UP: &str = "it is left to the host that has taken the pool over";

pub(crate) struct Monitor {
    membership: Arc<Membership>,
    labels: Arc<Labels>,
    is_read_only: bool,
    /// The checks of members that have not answered yet.
    probes: Mutex<BTreeMap<MemberId, Pending<Probe>>>,
}

impl Monitor {
    pub fn new(membership: &Arc<Membership>, labels: &Arc<Labels>, is_read_only: bool) -> Self {
        let (membership, labels) = (Arc::clone(membership), Arc::clone(labels));
        Self { membership, labels, is_read_only, probes: Mutex::default() }
    }

    pub fn probe_all(&self) {
        if self.membership.is_taken_over.load(Relaxed) {
            return;
        }
        let members = self.membership.members();
        let mut probes = self.probes.lock();
        probes.retain(|id, _| members.iter().any(|member| member.id() == *id));
        for member in &members {
            if member.time_out_if_hung() {
                probes.remove(&member.id());
            }
            probes.entry(member.id()).or_insert_with(|| {
                let is_displaced = is_displaced(member, &members);
                if is_displaced {
                    member.explain_absence(DISPLACED);
                }
                member.probe(self.labels.epoch, !is_displaced)
            });
        }
        let finished: Vec<_> =
            probes.extract_if(.., |_, probe| probe.finishes_within(ROUND)).collect();
        for (id, probe) in finished {
            let Some(member) = self.membership.member(id) else { continue };
            match probe.wait(ROUND) {
                Some(Probe::Arrived(found)) => {
                    self.rejoin(&member, *found).unwrap_or_else(|why| member.keep_offline(why));
                }
                Some(Probe::StillAbsent(AttachError::Absent(LabelError::Absent))) => {
                    member.explain_absence(LabelError::Absent);
                }
                Some(Probe::StillAbsent(error)) => member.keep_offline(error),
                Some(Probe::Taken) => member.mark_taken(),
                Some(Probe::Unchanged) | None => {}
            }
        }
        if self.yield_if_taken_over() {
            probes.clear();
        }
    }

    /// Drops the probes that are running, and with them any directory that they have locked.
    pub fn stop(&self) {
        self.probes.lock().clear();
    }

    /// Attaches the backend that was `found` at the path of `expected`, which is another member if
    /// disks were swapped. The error says why it is not used.
    fn rejoin(&self, expected: &Member, found: Attachment) -> Result<(), String> {
        let (latest, writer) = self.labels.latest_with_writer();
        let evidence = found.evidence.as_ref();
        let id = evidence.map_or(expected.id(), Evidence::member);
        let Some(member) = self.membership.member(id) else {
            return Err("a backend that was removed from the pool is in its place".into());
        };
        if !member.may_attach(id == expected.id()) {
            return Err(format!("a clone of {} is in its place", shown(member.path())));
        }
        let history = History { state: &latest, writer };
        // A reader can use any member's columns, since it verifies them against its own checksums.
        if !self.is_read_only && evidence.is_some_and(|evidence| !history.includes(evidence)) {
            return Err(diverged_from("this pool", true));
        }
        let is_restored = evidence.is_some_and(|own| history.shows_as_restored(&own.label));
        let has_other_replica = latest.replicas().any(|other| other != id);
        // The administrator may be going back to a backup, which attaching it would destroy.
        if is_restored && !self.is_read_only && !(has_other_replica && self.has_parity_for(id)) {
            let reason = "it is an older copy, and the other backends cannot repair it; to go back \
                          to what it holds, unmount the pool and mount it again";
            return Err(reason.into());
        }
        // The expected member is probably where this one was, unless it has been found already.
        if expected.path() == found.path {
            expected.set_path(member.path());
        }
        if is_restored && has_other_replica {
            self.labels.latest().mark_stale(id);
        }
        let is_current = self.labels.latest().current.contains(&id);
        member.attach(found, is_current, is_restored);
        member.announce_return();
        Ok(())
    }

    /// Whether parity would cover `member` as an older copy, in addition to those that already are.
    fn has_parity_for(&self, member: MemberId) -> bool {
        let config = self.membership.config();
        let others = config.members.iter().filter(|other| other.id() != member);
        others.filter(|other| other.is_restored()).count() < config.settings.shape.parity()
    }

    /// Releases every member if another host has claimed too many, and returns whether it did.
    fn yield_if_taken_over(&self) -> bool {
        let members = self.membership.members();
        let remaining = Presence::count(members.iter().map(|member| !member.is_taken()));
        if remaining.prevents_a_split(self.membership.config().settings.shape.parity()) {
            return false;
        }
        self.membership.is_taken_over.store(true, Relaxed);
        for member in members.iter().filter(|member| !member.is_taken()) {
            member.explain_absence(GIVEN_UP);
        }
        for link in members.iter().filter_map(Member::link) {
            link.take_offline(Failure::Unplugged, GIVEN_UP.into());
        }
        true
    }
}

/// Whether `member` is absent and its path has passed to another member, as when a dead disk is
/// replaced in place. Searching for it there would only meet this pool's own lock.
fn is_displaced(member: &Member, members: &[Arc<Member>]) -> bool {
    let is_leaving = member.role().is_leaving();
    let has_priority =
        |other: &Member| other.is_readable() || (is_leaving && !other.role().is_leaving());
    !member.is_readable()
        && members.iter().any(|other| other.path() == member.path() && has_priority(other))
}
