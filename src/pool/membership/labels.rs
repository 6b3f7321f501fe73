//! Moving the labels from one state of the pool to the next.
//!
//! A checkpoint calls [`Pool::claim`] before it writes any page and [`Pool::publish`] once its
//! pages are durable. Between them they keep these things true:
//!
//! - The label with the highest stamp that a majority can show holds all that was acknowledged.
//!   A writer's epoch is recorded on a majority before it appears in any stamp, so a state that
//!   reached only some members before a crash never outranks what a later writer acknowledges.
//! - A state is confirmed, by a second round of labels, before anything rests on it. So a backend
//!   can tell a state that a crash cut short from one that may have acknowledged writes.
//! - A state that changes the roster is confirmed only once it has a quorum of the old roster too.
//! - The pages of the state before last are overwritten only where the last one has a label.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::backend::{FileName, LABEL_FILES, SEGMENTS_DIRECTORY, is_out_of_space};
use crate::pool::discovery::directory::wipe;
use crate::pool::facade::Config;
use crate::pool::label::slots::{Label, LabelError};
use crate::pool::label::state::{Ancestor, HostRecord, MemberEntry, State, StateId};
use crate::pool::{
    CATALOG_DIRECTORY, Fault, Feature, Health, Link, Member, MemberId, MemberList, Participants,
    Pool, Request, Reserve, settle,
};

impl Pool {
    /// The settings and members as they are wanted now.
    pub(crate) fn member_list(&self) -> MemberList {
        let entry = |member: &Arc<Member>| MemberEntry {
            member: member.id(),
            role: member.role(),
            last_path: member.path().into_os_string().into_vec(),
        };
        let config = self.config.read();
        let entries = config.members.iter().map(entry).collect();
        let restored = config.members.iter().filter(|it| it.is_restored()).map(|it| it.id());
        let Config { settings, features, .. } = *config;
        let spans_disks = self.spans_disks(&config.members);
        MemberList { settings, entries, features, restored: restored.collect(), spans_disks }
    }

    /// Notes that the last writer's log was replayed up to the record numbered `log_end`, which
    /// `witnesses` said they do not have.
    pub(crate) fn inherit_log(&self, log_end: u64, witnesses: &[MemberId]) {
        let mut labels = self.labels.lock();
        let members = labels.latest.member_list.entries.iter().map(|entry| entry.member);
        let is_unheard = |member: &MemberId| {
            !witnesses.contains(member) && !labels.latest.label_only.contains(member)
        };
        labels.parent = Some(Ancestor {
            last: StateId { writer: labels.latest_writer, stamp: labels.latest.stamp },
            log_end,
            unheard: members.filter(is_unheard).collect(),
        });
    }

    /// The catalog's part of the newest label. Empty in a new pool.
    pub(crate) fn anchor(&self) -> Vec<u8> {
        self.labels.lock().latest.anchor.clone()
    }

    /// Whether `member` was given the newest label.
    pub(crate) fn is_current(&self, member: &Member) -> bool {
        self.labels.lock().latest.current.contains(&member.id())
    }

    /// The current members, if the labels name exactly those that are present and hold the roster
    /// that is wanted. Otherwise nothing may be acknowledged before a checkpoint.
    pub(crate) fn settled(&self) -> Option<Participants> {
        let (member_list, present) = (self.member_list(), self.present().len());
        let labels = self.labels.lock();
        let links = labels.settled.as_ref()?;
        let is_whole = links.len() == present && links.iter().all(Link::is_healthy);
        (is_whole && labels.latest.member_list == member_list).then(|| Participants {
            member_list,
            links: links.clone(),
            replicas: labels.latest.replicas().collect(),
        })
    }

    /// The members that are present, with the directories of those that are joining made ready.
    /// All who held the catalog are taken to go on holding it.
    pub(crate) fn prepare_members(&self) -> Result<Participants, Fault> {
        let (member_list, mut links) = (self.member_list(), self.present());
        links.retain(|link| member_list.entry(link.member().id()).is_some());
        self.keep_quorum(&mut links, &member_list)?;
        let prepare = |link: &Link| {
            let is_new = link.member().state.lock().label.is_none();
            link.write_label(move |backend| {
                // A process that was killed may have left the newer label unsynced, and the older
                // one is about to be overwritten.
                for slot in LABEL_FILES {
                    if backend.exists(slot)? {
                        backend.sync(&FileName::direct(slot))?;
                    }
                }
                backend.make_directory(CATALOG_DIRECTORY)?;
                backend.make_directory(SEGMENTS_DIRECTORY)?;
                backend.sync_directory("")?;
                // Its disk may be filled as soon as a label counts on it.
                match is_new.then(|| Reserve::restore_all(backend)) {
                    Some(Err(error)) if !is_out_of_space(&error) => Err(error),
                    _ => Ok(()),
                }
            })
        };
        settle(links.iter().filter(|link| !link.member().is_online()).map(prepare));
        self.keep_quorum(&mut links, &member_list)?;
        Ok(Participants { member_list, links, replicas: self.replicas() })
    }

    /// Records this writer's epoch on all participants, and gives the latest state to those that it
    /// counts as current, unless they lack what it says that they hold.
    pub(crate) fn claim(&self, participants: &mut Participants) -> Result<(), Fault> {
        let Participants { member_list, links, replicas } = participants;
        set_aside_if_overwritten(links);
        self.keep_quorum(links, member_list)?;
        let latest = self.labels.lock().latest.clone();
        let claim_one = |link: &Link| {
            let own = link.member().state.lock().label.clone()?;
            let is_lacking = latest.has_replica(own.member) && !replicas.contains(&own.member);
            let is_given = latest.current.contains(&own.member) && !is_lacking;
            let state = if is_given { latest.clone() } else { own.state };
            Some(self.write_label(link, state))
        };
        settle(
            links
                .iter()
                .filter(|link| !link.member().is_online() || !holds(link, &latest))
                .filter_map(claim_one),
        );
        self.keep_quorum(links, member_list)
    }

    /// Records this writer's epoch on all members that are present, and changes no state. A host that
    /// still has them open fails its next sync.
    pub(in crate::pool) fn fence_last_writer(&self) -> Result<(), Fault> {
        let Participants { member_list, mut links, .. } = self.prepare_members()?;
        settle(links.iter().filter_map(|link| {
            let own = link.member().state.lock().label.clone()?;
            Some(self.write_label(link, own.state))
        }));
        self.keep_quorum(&mut links, &member_list)
    }

    /// Makes `anchor` the pool's state, with the participants that last as its current members.
    /// They must have passed [`Self::keep_replicas`] since all that `anchor` leads to was synced.
    /// Even if this fails, some label may hold the new state.
    pub(crate) fn publish(
        &self,
        participants: &mut Participants,
        anchor: &[u8],
    ) -> Result<(), Fault> {
        if !participants.links.iter().all(|link| participants.has_replica(link)) {
            self.require(Feature::PlacedCatalog);
        }
        // Any other bit is for rows that commits must not log before it is in the labels.
        let own_bits = Feature::PlacedCatalog.mask() | Feature::Overflow.mask();
        participants.member_list.features |= self.config.read().features & own_bits;
        let Participants { member_list, links, replicas } = participants;
        let were_current = self.labels.lock().latest.current.clone();
        let mut state = self.advance(links, replicas, member_list, anchor);
        loop {
            // Those that join go first, so that no label counts a member as current that does not
            // know it yet, and might go its own way without the split being noticed.
            let (old, joining): (Vec<_>, Vec<_>) =
                links.iter().partition(|link| were_current.contains(&link.member().id()));
            let reaches = |group: Vec<&Link>, state: &State| {
                if links.iter().all(Link::is_healthy) {
                    settle(group.into_iter().map(|link| self.write_label(link, state.clone())));
                }
                links.iter().all(Link::is_healthy)
            };
            if reaches(joining, &state)
                && reaches(old, &state)
                && reaches(links.iter().collect(), &self.confirm())
            {
                break;
            }
            self.labels.lock().settled = None;
            self.keep_quorum(links, member_list)?;
            state = self.advance(links, replicas, member_list, anchor);
        }
        links.iter().for_each(|link| self.admit(link));
        self.labels.lock().settled = Some(links.clone());
        // Any other heartbeat on a backend that has returned is that of an earlier writer.
        self.heartbeat.keep_on(links, |_| true)?;
        self.wipe_removed(member_list);
        Ok(())
    }

    /// Drops the participants that have failed, and fails if too few are left, or no holder.
    pub(crate) fn keep_replicas(&self, participants: &mut Participants) -> Result<(), Fault> {
        self.keep_quorum(&mut participants.links, &participants.member_list)?;
        if participants.replica_links().is_empty() {
            let (present, members) =
                (participants.links.len(), participants.member_list.entries.len());
            return Err(Fault::TooFewBackends { present, members });
        }
        Ok(())
    }

    /// Drops the links that have failed, and fails if too few are left.
    fn keep_quorum(&self, links: &mut Vec<Link>, member_list: &MemberList) -> Result<(), Fault> {
        links.retain(Link::is_healthy);
        let is_present = |member| links.iter().any(|link| link.member().id() == member);
        let members =
            member_list.entries.iter().map(|it| (it.member, it.role, is_present(it.member)));
        self.check_quorum(members, member_list.settings).inspect_err(|_| self.reinstate_removed())
    }

    /// Reads both label slots of every current member back, and returns how many were wrong. No
    /// checkpoint may run meanwhile.
    pub(crate) fn verify_labels(&self, repair: bool) -> Result<u64, Fault> {
        let mut bad_slots = 0;
        let (present, label_of) =
            (self.present(), |it: &Link| it.member().state.lock().label.clone());
        let online = present.iter().filter(|link| link.member().is_online());
        for (link, expected) in online.filter_map(|link| Some((link, label_of(link)?))) {
            let slots = link
                .read(|backend| Ok(LABEL_FILES.map(|slot| Label::read_slot(backend, slot).ok())))
                .wait()?;
            let newer = (expected.writes % 2) as usize;
            let is_wrong = [slots[newer].as_ref() != Some(&expected), slots[1 - newer].is_none()];
            let wrong = is_wrong.into_iter().filter(|is_wrong| *is_wrong).count() as u64;
            if wrong > 0 {
                link.member().count_checksum_errors(wrong);
                bad_slots += wrong;
            }
            if wrong > 0 && repair {
                link.member().state.lock().lost_label = is_wrong[0].then_some(expected.writes);
                self.write_label(link, expected.state.clone()).wait()?;
                self.write_label(link, expected.state).wait()?;
            }
        }
        Ok(bad_slots)
    }

    fn advance(
        &self,
        links: &[Link],
        replicas: &[MemberId],
        member_list: &MemberList,
        anchor: &[u8],
    ) -> State {
        let host =
            HostRecord { name: self.host.name(), local_members: self.heartbeat.local_members() };
        let mut labels = self.labels.lock();
        let current = links.iter().map(|link| link.member().id()).collect();
        let origin = (self.epoch, labels.parent.take());
        labels.latest = labels.latest.successor(origin, member_list, (current, replicas), anchor);
        (labels.latest.host, labels.latest_writer) = (host, self.writer);
        labels.latest.clone()
    }

    fn confirm(&self) -> State {
        let mut labels = self.labels.lock();
        labels.latest.confirm(self.writer);
        labels.latest.clone()
    }

    fn write_label(&self, link: &Link, state: State) -> Request<()> {
        let member = Arc::clone(link.member());
        let mut known = member.state.lock();
        let before = known.label.as_ref().map(|label| (label.writes, label.claimed_by));
        let (mut writes, claimed_by) = before.unwrap_or_default();
        // Begin with a slot that is bad anyway, so that a crash leaves the good one.
        writes += u64::from(known.lost_label.take() == Some(writes));
        drop(known);
        let mut label = Label {
            pool: self.id,
            member: member.id(),
            writes: writes + 1,
            claimed_by: claimed_by.max(self.epoch),
            state,
        };
        link.write_label(move |backend| {
            label.write(backend)?;
            if before.is_none() {
                // A new member fills both slots, so that an empty one always means damage.
                label.writes += 1;
                label.write(backend)?;
            }
            member.state.lock().label = Some(label);
            Ok(())
        })
    }

    fn admit(&self, link: &Link) {
        let mut state = link.member().state.lock();
        if link.is_of(&state) && state.health == Health::Joining {
            state.health = Health::Online;
            self.revision.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn wipe_removed(&self, member_list: &MemberList) {
        let is_out = |member: &mut Arc<Member>| member_list.entry(member.id()).is_none();
        let removed: Vec<_> = self.config.write().removed.extract_if(.., is_out).collect();
        for member in removed {
            // As a read, since a write is not allowed to outlive the label.
            if let Some(Err(fault)) =
                member.link().filter(Link::is_healthy).map(|link| link.read(wipe).wait())
            {
                log::warn!("a removed backend was not emptied: {fault}");
            }
            if let Some(release) = member.release() {
                release.wait(self.access.io_timeout);
            }
        }
    }
}

/// Sets aside the members whose label another program has replaced, as by copying a backup over
/// them, before new labels hide that. They then come back like any other, if they may.
fn set_aside_if_overwritten(links: &[Link]) {
    let ask = |link: &Link| {
        let expected = link.member().state.lock().label.clone()?;
        let slot = LABEL_FILES[(expected.writes % 2) as usize];
        let found = link.read(move |backend| Ok(Label::read_slot(backend, slot)));
        Some((link.clone(), expected, found))
    };
    let requests: Vec<_> =
        links.iter().filter(|link| link.member().is_online()).filter_map(ask).collect();
    for (link, expected, found) in requests {
        match found.wait() {
            Ok(Ok(found)) if found != expected => {
                link.reject("its label is not the one that it was given".into());
            }
            // That is damage, which the labels to come repair.
            Ok(Err(LabelError::Absent | LabelError::Damaged)) => {
                link.member().state.lock().lost_label = Some(expected.writes);
            }
            _ => {}
        }
    }
}

fn holds(link: &Link, state: &State) -> bool {
    link.member().state.lock().label.as_ref().is_some_and(|label| label.state.stamp == state.stamp)
}
