//! One state of a pool: who is in it, where its catalog starts, and what it descends from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::pool::Settings;
use crate::pool::base::ids::{MemberId, Stamp, WriterId};

/// How many earlier writers a state remembers. A copy that is older cannot show that it belongs.
pub(in crate::pool) const MAX_ANCESTORS: usize = 512;

/// What a member is for. Any of them may hold the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Takes new columns.
    Active,
    /// Waits to stand in for another.
    Spare,
    /// Takes no new columns, and goes once it holds none.
    Leaving,
    /// Takes no columns, and is the first choice for the catalog unless it is leaving.
    Metadata { is_leaving: bool },
}

impl Role {
    pub(crate) const METADATA: Self = Self::Metadata { is_leaving: false };

    pub(crate) fn is_metadata(self) -> bool {
        matches!(self, Self::Metadata { .. })
    }

    pub(crate) fn is_leaving(self) -> bool {
        matches!(self, Self::Leaving | Self::Metadata { is_leaving: true })
    }

    /// The role of a member on its way out.
    pub(crate) fn leaving(self) -> Self {
        if self.is_metadata() { Self::Metadata { is_leaving: true } } else { Self::Leaving }
    }

    /// The role of a member that was to leave and stays, or of its replacement.
    pub(crate) fn staying(self) -> Self {
        if self.is_metadata() { Self::METADATA } else { Self::Active }
    }
}

/// Something in a pool that a version which does not know of it would get wrong. The value is its
/// bit in the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    /// Some inode may be immutable or append-only.
    FileFlags = 0,
    /// Some member may hold no catalog, or nothing but the catalog.
    PlacedCatalog = 1,
    /// Some rows may be in an overflow file.
    Overflow = 2,
    /// Some files may share bytes.
    Shares = 3,
    /// There may be snapshots, and earlier versions of rows.
    Snapshots = 4,
    /// Settings and segments may have three parities.
    ThirdParity = 5,
}

impl Feature {
    pub(in crate::pool) const ALL: [Self; 6] = [
        Self::FileFlags,
        Self::PlacedCatalog,
        Self::Overflow,
        Self::Shares,
        Self::Snapshots,
        Self::ThirdParity,
    ];

    /// What a pool must use before it stores `shape` anywhere.
    pub(crate) fn needed_by(shape: Shape) -> Option<Self> {
        (shape.parity() > 2).then_some(Self::ThirdParity)
    }

    pub(in crate::pool) fn mask(self) -> u64 {
        1 << self as u32
    }

    pub(in crate::pool) fn name(self) -> &'static str {
        match self {
            Self::FileFlags => "file flags",
            Self::PlacedCatalog => "backends without a catalog or without data",
            Self::Overflow => "overflow files",
            Self::Shares => "copies that share their bytes",
            Self::Snapshots => "snapshots",
            Self::ThirdParity => "three parities",
        }
    }
}

/// What all current members agree on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct State {
    pub(in crate::pool) stamp: Stamp,
    pub(in crate::pool) member_list: MemberList,
    pub(in crate::pool) current: Vec<MemberId>,
    /// For each of the other members, the last state in which it was current.
    pub(in crate::pool) departures: Vec<(MemberId, Stamp)>,
    /// Where the catalog starts. Only the catalog knows what it means; empty in a new pool.
    #[serde(with = "serde_bytes")]
    pub(in crate::pool) anchor: Vec<u8>,
    /// Stored after the label proper. Release 0.1 neither writes nor keeps it.
    #[serde(skip)]
    pub(in crate::pool) lineage: Option<Lineage>,
    /// The current members that hold no catalog. They are stored after the restored members.
    #[serde(skip)]
    pub(in crate::pool) label_only: Vec<MemberId>,
    /// The members of each other roster since the last confirmed state, that one's included.
    #[serde(skip)]
    pub(in crate::pool) former_member_lists: Vec<Vec<MemberId>>,
    #[serde(skip)]
    pub(in crate::pool) host: HostRecord,
}

/// The host that made a state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct HostRecord {
    /// Empty if it is not known.
    pub(in crate::pool) name: String,
    /// The members that are local to that host, which keeps no heartbeat on them.
    pub(in crate::pool) local_members: Vec<MemberId>,
}

/// A pool's settings and members at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberList {
    pub(in crate::pool) settings: Settings,
    pub(in crate::pool) entries: Vec<MemberEntry>,
    /// The bits of its [`Feature`]s, which are stored in the label's frame.
    #[serde(skip)]
    pub(in crate::pool) features: u64,
    /// The members that were older copies, and have not been scrubbed since. They are stored after
    /// the lineage.
    #[serde(skip)]
    pub(in crate::pool) restored: Vec<MemberId>,
    /// Whether the members lie on more than one disk, which cannot be seen while some are absent. It
    /// is stored after the members that hold no catalog.
    #[serde(skip)]
    pub(in crate::pool) spans_disks: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct MemberEntry {
    pub(in crate::pool) member: MemberId,
    pub(in crate::pool) role: Role,
    #[serde(with = "serde_bytes")]
    pub(in crate::pool) last_path: Vec<u8>,
}

/// Where a state comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct Lineage {
    /// The newest state, this one or one before it, that all of its current members are known to
    /// have held. Nothing is acknowledged under a state until it is confirmed.
    pub(in crate::pool) confirmed: StateId,
    /// For each member, the last confirmed state in which it was current.
    pub(in crate::pool) held: Vec<(MemberId, Stamp)>,
    /// The writers before this state's own, oldest first.
    pub(in crate::pool) ancestors: Vec<Ancestor>,
}

/// Names a state among all the histories that a pool and its copies may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct StateId {
    pub(in crate::pool) writer: WriterId,
    pub(in crate::pool) stamp: Stamp,
}

/// How much of one writer's work the next took over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::pool) struct Ancestor {
    /// The last of its states.
    pub(in crate::pool) last: StateId,
    /// The number of the first of its log records that was not found.
    pub(in crate::pool) log_end: u64,
    /// The members that could not be asked for that record.
    pub(in crate::pool) unheard: Vec<MemberId>,
}

impl MemberEntry {
    pub(in crate::pool) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.last_path))
    }
}

impl MemberList {
    pub(in crate::pool) fn members(&self) -> impl Iterator<Item = MemberId> + Clone {
        self.entries.iter().map(|entry| entry.member)
    }

    pub(in crate::pool) fn entry(&self, member: MemberId) -> Option<&MemberEntry> {
        self.entries.iter().find(|entry| entry.member == member)
    }
}

impl State {
    /// That of a pool which has no label yet.
    pub(in crate::pool) fn unborn(settings: Settings) -> Self {
        Self {
            stamp: Stamp::default(),
            member_list: MemberList {
                settings,
                entries: Vec::new(),
                features: 0,
                restored: Vec::new(),
                spans_disks: false,
            },
            current: Vec::new(),
            departures: Vec::new(),
            anchor: Vec::new(),
            lineage: None,
            label_only: Vec::new(),
            former_member_lists: Vec::new(),
            host: HostRecord::default(),
        }
    }

    /// The state that follows this one under `epoch`. A writer's first state is given the writer
    /// that it takes over from.
    pub(in crate::pool) fn successor(
        &self,
        (epoch, parent): (u64, Option<Ancestor>),
        member_list: &MemberList,
        (current, replicas): (Vec<MemberId>, &[MemberId]),
        anchor: &[u8],
    ) -> Self {
        let leaving = self.current.iter().map(|member| (*member, self.stamp));
        let mut departures: Vec<_> = self.departures.iter().copied().chain(leaving).collect();
        departures.retain(|(member, _)| {
            member_list.entry(*member).is_some() && !current.contains(member)
        });
        let mut lineage = self.lineage.clone().unwrap_or_else(|| Lineage {
            confirmed: parent.as_ref().map(|parent| parent.last).unwrap_or_default(),
            ..Lineage::default()
        });
        lineage.held.retain(|(member, _)| member_list.entry(*member).is_some());
        lineage.ancestors.extend(parent);
        lineage.ancestors.drain(..lineage.ancestors.len().saturating_sub(MAX_ANCESTORS));
        Self {
            stamp: Stamp { epoch, sequence: self.stamp.sequence + 1 },
            member_list: member_list.clone(),
            label_only: current.iter().copied().filter(|it| !replicas.contains(it)).collect(),
            former_member_lists: self.member_lists_other_than(member_list.members()),
            host: self.host.clone(),
            current,
            departures,
            anchor: anchor.to_vec(),
            lineage: Some(lineage),
        }
    }

    /// The rosters that a state with `members` needs a quorum of besides its own, if it follows this.
    pub(in crate::pool) fn member_lists_other_than(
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

    /// Notes that all of its current members hold this state, which `writer` made.
    pub(in crate::pool) fn confirm(&mut self, writer: WriterId) {
        self.former_member_lists.clear();
        let lineage = self.lineage.get_or_insert_default();
        lineage.confirmed = StateId { writer, stamp: self.stamp };
        lineage.held.retain(|(member, _)| !self.current.contains(member));
        lineage.held.extend(self.current.iter().map(|member| (*member, self.stamp)));
    }

    /// The newest state that `member` is known to have held.
    pub(in crate::pool) fn held_by(&self, member: MemberId) -> Option<Stamp> {
        stamp_of(member, &self.lineage.as_ref()?.held)
    }

    pub(in crate::pool) fn is_confirmed(&self) -> bool {
        self.lineage.as_ref().is_some_and(|lineage| lineage.confirmed.stamp == self.stamp)
    }

    /// The members that have the whole catalog and log.
    pub(in crate::pool) fn replicas(&self) -> impl Iterator<Item = MemberId> {
        self.current.iter().copied().filter(|member| !self.label_only.contains(member))
    }

    pub(in crate::pool) fn has_replica(&self, member: MemberId) -> bool {
        self.replicas().any(|replica| replica == member)
    }

    /// Stops counting `member` as current.
    pub(in crate::pool) fn write_off(&mut self, member: MemberId) {
        if self.current.contains(&member) {
            self.current.retain(|other| *other != member);
            self.label_only.retain(|other| *other != member);
            self.departures.push((member, self.stamp));
        }
    }

    /// The last state in which `member` was current, unless it still is.
    pub(in crate::pool) fn departure(&self, member: MemberId) -> Option<Stamp> {
        stamp_of(member, &self.departures)
    }

    pub(in crate::pool) fn ancestors(&self) -> &[Ancestor] {
        self.lineage.as_ref().map_or(&[], |lineage| &lineage.ancestors)
    }

    pub(in crate::pool) fn ancestor(&self, writer: WriterId) -> Option<&Ancestor> {
        self.ancestors().iter().find(|ancestor| ancestor.last.writer == writer)
    }
}

fn stamp_of(member: MemberId, stamps: &[(MemberId, Stamp)]) -> Option<Stamp> {
    stamps.iter().find(|(other, _)| *other == member).map(|(_, stamp)| *stamp)
}
