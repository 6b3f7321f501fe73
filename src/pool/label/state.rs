//! What a label holds: one state of the pool, with its members, its catalog and its ancestry.
//!
//! The order of all fields here is part of the on-disk format.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::crypto::{Key, Keyring, Mac, Purpose};
use crate::pool::base::{Compression, Encryption};
use crate::pool::base::{MAX_MEMBER_ENTRIES, MemberId, PoolId, Role, Settings, WriterId};

/// How many earlier writers a state remembers. A copy that is older cannot prove that it belongs.
pub(super) const MAX_ANCESTORS: usize = 512;
/// No real pool's counters reach this value.
const COUNTER_LIMIT: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: PoolId,
    pub member: MemberId,
    /// Counts this member's label writes. It picks the slot, and tells which slot is newer.
    pub writes: u64,
    /// The highest epoch that has claimed this member.
    pub claimed_by: u64,
    pub state: State,
}

/// What all current members agree on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct State {
    pub stamp: Stamp,
    pub member_list: MemberList,
    pub current: Vec<MemberId>,
    /// The current members that hold no catalog replica.
    pub label_only: Vec<MemberId>,
    /// For each member that is not current, the last state in which it was.
    pub departures: Vec<(MemberId, Stamp)>,
    /// The newest state, this one or an earlier one, that is known to have reached all of its
    /// current members. Nothing is acknowledged under a state until it is confirmed.
    pub confirmed: StateId,
    /// For each member, the last confirmed state in which it was current.
    pub held: Vec<(MemberId, Stamp)>,
    /// The writers before this state's own, oldest first.
    pub ancestors: Vec<Ancestor>,
    /// Every other member list since the last confirmed state, including the list of that state.
    pub former_member_lists: Vec<Vec<MemberId>>,
    pub host: HostRecord,
    /// Where the catalog starts. Only the catalog knows what it means; empty in a new pool.
    #[serde(with = "serde_bytes")]
    pub anchor: Vec<u8>,
    /// In an encrypted pool, the proof that a holder of the master key made all the other fields.
    pub mac: Option<Mac>,
}

/// Orders the states of one history. It does not show whether two states are of the same history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub epoch: u64,
    pub sequence: u64,
}

/// A pool's settings and members at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberList {
    pub settings: Settings,
    pub compression: Compression,
    /// It lies in the label's first block, so each new label overwrites all earlier key slots.
    pub encryption: Option<Encryption>,
    pub entries: Vec<MemberEntry>,
    /// The members that were restored from an older copy, and have not been scrubbed since.
    pub restored: Vec<MemberId>,
    /// Whether the members lie on more than one disk, which cannot be seen while some are absent.
    pub spans_disks: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberEntry {
    pub member: MemberId,
    pub role: Role,
    #[serde(with = "serde_bytes")]
    pub last_path: Vec<u8>,
}

/// Identifies a state among all the histories that a pool and its copies may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StateId {
    pub writer: WriterId,
    pub stamp: Stamp,
}

/// How much of one writer's work the next writer took over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ancestor {
    /// The last of its states.
    pub last: StateId,
    /// The sequence number of the first of its log records that was not found.
    pub log_end: u64,
    /// The members that could not be asked for that record.
    pub unasked: Vec<MemberId>,
}

/// The host that wrote a state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HostRecord {
    /// Empty if it is not known.
    pub name: String,
    /// The members that are local to that host, which keeps no heartbeat on them.
    pub local_members: Vec<MemberId>,
}

impl Label {
    /// Whether the counters are low enough for later labels to be plausible too.
    pub fn can_be_followed(&self) -> bool {
        self.highest_counter() < COUNTER_LIMIT / 2
    }

    pub fn highest_epoch(&self) -> u64 {
        self.claimed_by.max(self.state.stamp.epoch)
    }

    fn highest_counter(&self) -> u64 {
        self.highest_epoch().max(self.writes).max(self.state.stamp.sequence)
    }

    pub(super) fn is_plausible(&self) -> bool {
        let State { member_list, current, ancestors, .. } = &self.state;
        let is_unique = |member| member_list.members().filter(|id| *id == member).count() == 1;
        member_list.entries.len() <= MAX_MEMBER_ENTRIES
            && member_list.members().all(is_unique)
            && member_list.contains(self.member)
            && current.iter().all(|member| member_list.contains(*member))
            && self.highest_counter() < COUNTER_LIMIT
            && ancestors.len() <= MAX_ANCESTORS
            && member_list.settings.check().is_ok()
            && self.state.keyring().is_none_or(Keyring::is_plausible)
    }
}

impl MemberEntry {
    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.last_path))
    }
}

impl MemberList {
    pub fn members(&self) -> impl Iterator<Item = MemberId> + Clone {
        self.entries.iter().map(|entry| entry.member)
    }

    pub fn contains(&self, member: MemberId) -> bool {
        self.last_path(member).is_some()
    }

    pub fn last_path(&self, member: MemberId) -> Option<&Path> {
        self.entries.iter().find(|entry| entry.member == member).map(MemberEntry::path)
    }
}

impl State {
    /// The state of a pool that has no label yet.
    pub fn initial(settings: Settings) -> Self {
        let (encryption, entries, restored, spans_disks) = Default::default();
        let compression = Compression::OFF;
        Self {
            stamp: Stamp::default(),
            member_list: MemberList {
                settings,
                compression,
                encryption,
                entries,
                restored,
                spans_disks,
            },
            current: Vec::new(),
            label_only: Vec::new(),
            departures: Vec::new(),
            confirmed: StateId::default(),
            held: Vec::new(),
            ancestors: Vec::new(),
            former_member_lists: Vec::new(),
            host: HostRecord::default(),
            anchor: Vec::new(),
            mac: None,
        }
    }

    /// The state that follows this one under `epoch`. For a writer's first state, `parent` is the
    /// writer that it takes over from.
    pub fn successor(
        &self,
        (epoch, parent): (u64, Option<Ancestor>),
        member_list: &MemberList,
        (current, replicas): (Vec<MemberId>, &[MemberId]),
        anchor: &[u8],
    ) -> Self {
        let mut next = Self {
            stamp: Stamp { epoch, sequence: self.stamp.sequence + 1 },
            member_list: member_list.clone(),
            label_only: current.iter().copied().filter(|id| !replicas.contains(id)).collect(),
            current,
            former_member_lists: self.member_lists_other_than(member_list.members()),
            anchor: anchor.to_vec(),
            ..self.clone()
        };
        next.departures.extend(self.current.iter().map(|member| (*member, self.stamp)));
        next.departures.retain(|(id, _)| member_list.contains(*id) && !next.current.contains(id));
        next.held.retain(|(id, _)| member_list.contains(*id));
        next.ancestors.extend(parent);
        next.ancestors.drain(..next.ancestors.len().saturating_sub(MAX_ANCESTORS));
        next
    }

    /// The other member lists that a successor with `members` needs a quorum of.
    pub fn member_lists_other_than(
        &self,
        members: impl Iterator<Item = MemberId> + Clone,
    ) -> Vec<Vec<MemberId>> {
        let mut member_lists = self.former_member_lists.clone();
        member_lists.retain(|member_list| !member_list.iter().copied().eq(members.clone()));
        if !self.member_list.entries.is_empty() && !self.member_list.members().eq(members) {
            member_lists.push(self.member_list.members().collect());
        }
        member_lists
    }

    /// Records that this state, which `writer` made, has reached all of its current members.
    pub fn confirm(&mut self, writer: WriterId) {
        self.former_member_lists.clear();
        self.confirmed = StateId { writer, stamp: self.stamp };
        self.held.retain(|(member, _)| !self.current.contains(member));
        self.held.extend(self.current.iter().map(|member| (*member, self.stamp)));
    }

    pub fn keyring(&self) -> Option<&Keyring> {
        self.member_list.encryption.as_ref().map(|encryption| &encryption.keyring)
    }

    /// This state with its MAC, if it is that of an encrypted pool.
    pub fn authenticated(self, key: Option<&Key>) -> Self {
        let key = key.filter(|_| self.keyring().is_some());
        Self { mac: key.map(|key| key.mac(Purpose::Label, &self.authenticated_bytes())), ..self }
    }

    /// Whether it claims to be of an encrypted pool, and was not made with `key`.
    pub fn is_forged(&self, key: &Key) -> bool {
        let is_valid = |mac| key.has_made(&mac, Purpose::Label, &self.authenticated_bytes());
        self.keyring().is_some() && !self.mac.is_some_and(is_valid)
    }

    fn authenticated_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(&Self { mac: None, ..self.clone() }).expect("a state is plain data")
    }

    pub fn is_confirmed(&self) -> bool {
        self.confirmed.stamp == self.stamp
    }

    /// The members that have the whole catalog and log.
    pub fn replicas(&self) -> impl Iterator<Item = MemberId> {
        self.current.iter().copied().filter(|member| !self.label_only.contains(member))
    }

    pub fn has_replica(&self, member: MemberId) -> bool {
        self.replicas().any(|replica| replica == member)
    }

    /// Stops counting `member` as current.
    pub fn mark_stale(&mut self, member: MemberId) {
        if self.current.contains(&member) {
            self.current.retain(|other| *other != member);
            self.label_only.retain(|other| *other != member);
            self.departures.push((member, self.stamp));
        }
    }
}
