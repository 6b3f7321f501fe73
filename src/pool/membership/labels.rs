//! Moving the labels from one state of the pool to the next.
//!
//! A checkpoint calls [`Labels::claim`] before it writes any page and [`Labels::publish`] once its
//! pages are durable. Together they keep these things true:
//!
//! - The label with the highest stamp that a majority can show holds all that was acknowledged.
//!   A writer's epoch is recorded on a majority before it appears in any stamp, so a state that
//!   reached only some members before a crash never outranks what a later writer acknowledges.
//! - A state is confirmed, by a second round of labels, before anything depends on it. So a backend
//!   can tell a state that a crash interrupted from a state that may have acknowledged writes.
//! - A state that changes the member list is confirmed only with a quorum of the old list too.
//! - The pages of the state before last are overwritten only where the last state has a label.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::Membership;
use crate::pool::base::{Context, Presence, have_common_disk};
use crate::pool::hosts::Heartbeat;
use crate::pool::label::{Ancestor, HostRecord, MemberEntry, MemberList, State, StateId};
use crate::pool::{Fault, Link, Member, MemberId, Role, Settings, WriterId, settle};

/// The members that take part in a commit or a checkpoint.
#[derive(Clone)]
pub(crate) struct Participants {
    pub(crate) member_list: MemberList,
    /// All members that are given the label.
    pub(crate) links: Vec<Link>,
    /// The members that are given the log and the pages too.
    pub(crate) replicas: Vec<MemberId>,
}

impl Participants {
    pub(crate) fn has_replica(&self, link: &Link) -> bool {
        self.replicas.contains(&link.member().id())
    }

    pub(crate) fn replica_links(&self) -> Vec<Link> {
        self.links.iter().filter(|link| self.has_replica(link)).cloned().collect()
    }
}

pub(crate) struct Labels {
    context: Context,
    membership: Arc<Membership>,
    /// Higher than that of any earlier writer.
    pub(super) epoch: u64,
    pub(in crate::pool) writer: WriterId,
    pub(in crate::pool) heartbeat: Arc<Heartbeat>,
    published: Mutex<Published>,
}

struct Published {
    /// The newest state that any member's label may hold.
    latest: State,
    /// The writer that made `latest`.
    latest_writer: WriterId,
    /// What this writer has taken over, until it has made its first state.
    parent: Option<Ancestor>,
    /// The current members, if all of them are known to hold the last state that was published.
    settled: Option<Vec<Link>>,
}

impl Labels {
    /// Continues under `epoch` from the state `latest`, which `latest_writer` made.
    pub(in crate::pool) fn new(
        context: &Context,
        membership: &Arc<Membership>,
        epoch: u64,
        (latest, latest_writer): (State, WriterId),
    ) -> Arc<Self> {
        let writer = WriterId(context.host.random());
        Arc::new(Self {
            context: context.clone(),
            membership: Arc::clone(membership),
            epoch,
            writer,
            heartbeat: Heartbeat::new(&*context.host, writer),
            published: Published { latest, latest_writer, parent: None, settled: None }.into(),
        })
    }

    /// The newest state that any member's label may hold.
    pub(in crate::pool) fn latest(&self) -> MappedMutexGuard<'_, State> {
        MutexGuard::map(self.published.lock(), |published| &mut published.latest)
    }

    pub(super) fn latest_with_writer(&self) -> (State, WriterId) {
        let published = self.published.lock();
        (published.latest.clone(), published.latest_writer)
    }

    /// The settings and members as they are wanted now.
    pub(crate) fn member_list(&self) -> MemberList {
        let entry = |member: &Arc<Member>| MemberEntry {
            member: member.id(),
            role: member.role(),
            last_path: member.path().into_os_string().into_vec(),
        };
        let config = self.membership.config();
        let restored = config.members.iter().filter(|member| member.is_restored());
        MemberList {
            settings: config.settings,
            compression: config.compression,
            encryption: config.encryption.as_ref().map(|(encryption, _)| encryption.clone()),
            entries: config.members.iter().map(entry).collect(),
            restored: restored.map(|member| member.id()).collect(),
            spans_disks: self.spans_disks(&config.members),
        }
    }

    /// Whether `members` lie on more than one disk. The labels answer for those that are absent.
    pub(in crate::pool) fn spans_disks(&self, members: &[Arc<Member>]) -> bool {
        let readable = members.iter().filter(|member| member.is_readable());
        let disks: Vec<_> = readable.map(|member| member.disks()).collect();
        !have_common_disk(&disks)
            || (disks.len() < members.len() && self.latest().member_list.spans_disks)
    }

    /// Records that the last writer's log was replayed up to the record numbered `log_end`, which
    /// the members in `asked` do not have.
    pub(crate) fn inherit_log(&self, log_end: u64, asked: &[MemberId]) {
        let Published { latest, latest_writer, parent, .. } = &mut *self.published.lock();
        let is_unasked = |id: &MemberId| !asked.contains(id) && !latest.label_only.contains(id);
        *parent = Some(Ancestor {
            last: StateId { writer: *latest_writer, stamp: latest.stamp },
            log_end,
            unasked: latest.member_list.members().filter(is_unasked).collect(),
        });
    }

    /// The current members, if the labels list exactly the members that are present and hold the
    /// member list that is wanted. Otherwise nothing may be acknowledged before a checkpoint.
    pub(crate) fn settled(&self) -> Option<Participants> {
        let (member_list, present) = (self.member_list(), self.membership.present().len());
        let published = self.published.lock();
        let links = published.settled.as_ref()?;
        let is_complete = links.len() == present && links.iter().all(Link::is_healthy);
        (is_complete && published.latest.member_list == member_list).then(|| Participants {
            member_list,
            links: links.clone(),
            replicas: published.latest.replicas().collect(),
        })
    }

    /// The members that are present, after preparing the directories of those that are joining. The
    /// catalog replicas are the same as before.
    pub(crate) fn prepare_members(&self) -> Result<Participants, Fault> {
        let (member_list, mut links) = (self.member_list(), self.membership.present());
        links.retain(|link| member_list.contains(link.member().id()));
        self.keep_quorum(&mut links, &member_list)?;
        settle(links.iter().filter(|link| !link.member().is_online()).map(Link::prepare_directory));
        self.keep_quorum(&mut links, &member_list)?;
        Ok(Participants { member_list, links, replicas: self.latest().replicas().collect() })
    }

    /// Records this writer's epoch on all participants. Those that the latest state counts as
    /// current are also given that state, unless they lack the replica that it says they hold.
    pub(crate) fn claim(&self, participants: &mut Participants) -> Result<(), Fault> {
        let Participants { member_list, links, replicas } = participants;
        Link::reject_overwritten(links);
        self.keep_quorum(links, member_list)?;
        let latest = self.latest().clone();
        // A member's own state keeps the MAC that it has, since it may be forged.
        let latest = self.authenticated(latest);
        settle(links.iter().filter_map(|link| {
            let own = link.member().label()?;
            let is_claimed = link.member().is_online() && own.state.stamp == latest.stamp;
            let lacks_replica = latest.has_replica(own.member) && !replicas.contains(&own.member);
            let gets_latest = latest.current.contains(&own.member) && !lacks_replica;
            let state = || if gets_latest { latest.clone() } else { own.state };
            (!is_claimed).then(|| link.write_label(state(), self.epoch))
        }));
        self.keep_quorum(links, member_list)
    }

    /// Records this writer's epoch on all members that are present, and changes no state. A host that
    /// still has them open fails its next sync.
    pub(in crate::pool) fn fence_last_writer(&self) -> Result<(), Fault> {
        let Participants { member_list, mut links, .. } = self.prepare_members()?;
        let claim = |link: &Link| Some(link.write_label(link.member().label()?.state, self.epoch));
        settle(links.iter().filter_map(claim));
        self.keep_quorum(&mut links, &member_list)
    }

    /// Makes `anchor` the pool's state, with the participants that do not fail as its current
    /// members. They must have passed [`Self::keep_replicas`] since all that `anchor` leads to was
    /// synced. Even if this fails, some label may hold the new state.
    pub(crate) fn publish(
        &self,
        participants: &mut Participants,
        anchor: &[u8],
    ) -> Result<(), Fault> {
        let were_current = self.latest().current.clone();
        loop {
            let (state, links) = (self.advance(participants, anchor), &participants.links);
            // Joining members go first. Otherwise a label could list as current a member that does
            // not know it yet, and that might be mounted separately without the split being noticed.
            let (old, joining): (Vec<_>, Vec<_>) =
                links.iter().partition(|link| were_current.contains(&link.member().id()));
            let reaches = |group: Vec<&Link>, state: &State| {
                if links.iter().all(Link::is_healthy) {
                    let state = self.authenticated(state.clone());
                    settle(group.iter().map(|link| link.write_label(state.clone(), self.epoch)));
                }
                links.iter().all(Link::is_healthy)
            };
            if reaches(joining, &state)
                && reaches(old, &state)
                && reaches(links.iter().collect(), &self.confirm())
            {
                break;
            }
            self.published.lock().settled = None;
            self.keep_quorum(&mut participants.links, &participants.member_list)?;
        }
        participants.links.iter().for_each(|link| link.bring_online(&self.membership.revision));
        self.published.lock().settled = Some(participants.links.clone());
        // Any other heartbeat on a backend that has returned is that of an earlier writer.
        self.heartbeat.keep_on(&participants.links, true)?;
        self.membership.wipe_removed(&participants.member_list, self.context.access.io_timeout);
        Ok(())
    }

    /// Reads both label slots of every current member back, and returns how many were wrong. No
    /// checkpoint may run meanwhile.
    pub(crate) fn verify_labels(&self, repair: bool) -> Result<u64, Fault> {
        let online = self.membership.present().into_iter().filter(|link| link.member().is_online());
        online.map(|link| link.verify_labels(repair.then_some(self.epoch))).sum()
    }

    /// Drops the participants that have failed, and fails if too few are left, or no replica.
    pub(crate) fn keep_replicas(&self, participants: &mut Participants) -> Result<(), Fault> {
        self.keep_quorum(&mut participants.links, &participants.member_list)?;
        let (present, members) = (participants.links.len(), participants.member_list.entries.len());
        let has_replica = !participants.replica_links().is_empty();
        if has_replica { Ok(()) } else { Err(Fault::TooFewBackends { present, members }) }
    }

    /// Drops the links that have failed, and fails if too few are left.
    fn keep_quorum(&self, links: &mut Vec<Link>, member_list: &MemberList) -> Result<(), Fault> {
        links.retain(Link::is_healthy);
        let is_present = |id| links.iter().any(|link| link.member().id() == id);
        let entries = member_list.entries.iter();
        let members = entries.map(|entry| (entry.member, entry.role, is_present(entry.member)));
        self.check_quorum(members.collect(), member_list.settings)
            .inspect_err(|_| self.membership.reinstate_removed())
    }

    /// Fails unless enough of `members`, each given with whether it is present, are present, and a
    /// replica among them. Unless the labels have confirmed exactly these members, enough of each
    /// former member list must be among them too.
    pub(in crate::pool) fn check_quorum(
        &self,
        members: Vec<(MemberId, Role, bool)>,
        settings: Settings,
    ) -> Result<(), Fault> {
        let all = Presence::count(members.iter().map(|member| member.2));
        let for_data = members.iter().filter(|(_, role, _)| !role.is_metadata());
        let for_data = Presence::count(for_data.map(|member| member.2));
        let is_present = |id| members.iter().any(|member| member.0 == id && member.2);
        let (latest, parity) = (self.latest(), settings.shape.parity());
        let is_new_pool = latest.anchor.is_empty() && all.present > 0;
        let former_lists = latest.member_lists_other_than(members.iter().map(|member| member.0));
        if self.context.access.read_only {
            Err(Fault::ReadOnly)
        } else if self.membership.is_taken_over.load(Relaxed) {
            Err(Fault::TakenOver)
        } else if !is_new_pool && !latest.replicas().any(is_present) {
            Err(all.too_few())
        } else if self.context.access.degraded {
            Ok(())
        } else if !all.prevents_a_split(parity) {
            Err(all.too_few())
        } else if !for_data.is_enough_for_data(parity) {
            Err(for_data.too_few())
        } else {
            Presence::first_minority(&former_lists, is_present)
                .map_or(Ok(()), |former| Err(former.too_few()))
        }
    }

    fn advance(&self, participants: &Participants, anchor: &[u8]) -> State {
        let Participants { member_list, links, replicas } = participants;
        let (name, local_members) = (self.context.host.name(), self.heartbeat.local_members());
        let Published { latest, latest_writer, parent, .. } = &mut *self.published.lock();
        let current = links.iter().map(|link| link.member().id()).collect();
        let origin = (self.epoch, parent.take());
        *latest = latest.successor(origin, member_list, (current, replicas), anchor);
        (latest.host, *latest_writer) = (HostRecord { name, local_members }, self.writer);
        latest.clone()
    }

    fn authenticated(&self, state: State) -> State {
        state.authenticated(self.membership.key().as_ref())
    }

    fn confirm(&self) -> State {
        let mut latest = self.latest();
        latest.confirm(self.writer);
        latest.clone()
    }
}
