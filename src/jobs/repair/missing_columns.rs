//! Segments that lack columns: how much protection each has left, and whether it can be mended.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::pool::{MemberId, Pool};
use crate::store::Segment;

/// A segment's protection, where some of its members lack their columns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Gap {
    pub parity: usize,
    pub members: Vec<MemberId>,
    pub lacking: Vec<MemberId>,
}

/// What `status` is told.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shortages {
    pub gaps: BTreeSet<Gap>,
    /// Members that have been away, and have not been looked through since.
    pub returned: BTreeSet<MemberId>,
    /// Members that lack more than `gaps` has room to say.
    pub overflowed: BTreeSet<MemberId>,
    /// Whether some files have not been looked at since the pool was opened.
    pub is_pending: bool,
    /// Whether there is a gap to be mended, or a scrub to be started.
    pub is_mending: bool,
}

/// A gap, and when to try to close it.
pub(super) struct PendingRepair {
    pub gap: Gap,
    /// The room that a member needs in order to be given its column.
    pub column_bytes: u64,
    /// `None` if it is beyond repair.
    pub repair_at: Option<Duration>,
    pub attempts: u32,
}

impl Gap {
    /// How many more members the segment can lose, without those that `is_out`. Negative if it has
    /// lost too many.
    pub fn margin(&self, is_out: impl Fn(MemberId) -> bool) -> isize {
        let lost = self.members.iter().filter(|it| self.lacking.contains(it) || is_out(**it));
        self.parity as isize - lost.count() as isize
    }
}

impl PendingRepair {
    pub fn new(segment: &Segment, lacking: Vec<MemberId>) -> Self {
        let columns = segment.members().into_iter().enumerate();
        let missing = columns.filter(|(_, member)| lacking.contains(member));
        Self {
            column_bytes: missing.map(|(column, _)| segment.file_bytes(column)).max().unwrap_or(0),
            gap: Gap { parity: segment.shape().parity(), members: segment.members(), lacking },
            repair_at: Some(Duration::ZERO),
            attempts: 0,
        }
    }

    /// Whether a member could take its column, and no absence stands in the way of making it.
    pub fn is_repairable(&self, can_take: &BTreeMap<MemberId, u64>) -> bool {
        let has_space = |member| can_take.get(member) > Some(&self.column_bytes);
        let is_away = |member| !can_take.contains_key(&member);
        self.gap.lacking.iter().any(has_space)
            && (self.gap.margin(is_away) >= 0 || !self.gap.members.iter().copied().any(is_away))
    }
}

/// How much each member that can be read could be given.
pub(super) fn writable_bytes(pool: &Pool) -> BTreeMap<MemberId, u64> {
    let readable = pool.members().into_iter().filter(|member| member.is_readable());
    readable.map(|it| (it.id(), if it.is_online() { it.space().free_bytes } else { 0 })).collect()
}
