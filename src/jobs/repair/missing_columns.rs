//! Segments with missing columns: how much redundancy each has left, and whether it can be
//! repaired.

use std::collections::{BTreeMap, BTreeSet};

use crate::backend::RetryTimer;
use crate::pool::{MemberId, Pool};
use crate::store::Segment;

/// The redundancy of a segment that has lost columns on backends that are present.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DegradedSegment {
    pub parity: usize,
    pub members: Vec<MemberId>,
    /// The members whose column files are missing or too short.
    pub lacking: Vec<MemberId>,
}

/// The inventory's results, as `status` needs them.
#[derive(Clone, Debug, Default)]
pub(crate) struct InventorySummary {
    pub degraded: BTreeSet<DegradedSegment>,
    /// Members that have returned, and have not been scanned since.
    pub returned: BTreeSet<MemberId>,
    /// Members with more missing columns than the inventory can hold in memory.
    pub overflowed: BTreeSet<MemberId>,
    /// Whether the first scan since the pool was opened is still incomplete.
    pub is_pending: bool,
    /// Whether there are columns to rebuild, or a scrub to start.
    pub is_repairing: bool,
}

/// A segment's missing columns, and when to try rebuilding them.
pub(super) struct PendingRepair {
    pub state: DegradedSegment,
    /// The free space that a member needs for its column.
    pub column_bytes: u64,
    /// `None` if the segment is beyond repair.
    pub retry: Option<RetryTimer>,
    pub attempts: u32,
}

impl DegradedSegment {
    /// How many more members the segment can lose, not counting those for which `is_out` holds.
    /// Negative if it has lost too many.
    pub fn failures_left(&self, is_out: impl Fn(MemberId) -> bool) -> isize {
        let lost = self.members.iter().filter(|id| self.lacking.contains(id) || is_out(**id));
        self.parity as isize - lost.count() as isize
    }
}

impl PendingRepair {
    pub fn new(segment: &Segment, lacking: Vec<MemberId>) -> Self {
        let (parity, members) = (segment.shape().parity(), segment.members());
        let columns = members.iter().enumerate();
        let missing = columns.filter(|(_, member)| lacking.contains(member));
        Self {
            column_bytes: missing.map(|(column, _)| segment.file_bytes(column)).max().unwrap_or(0),
            state: DegradedSegment { parity, members, lacking },
            retry: Some(RetryTimer::default()),
            attempts: 0,
        }
    }

    /// Whether a member has space for its column, and no missing member is needed to rebuild it.
    pub fn is_repairable(&self, can_take: &BTreeMap<MemberId, u64>) -> bool {
        let has_space = |member| can_take.get(member) > Some(&self.column_bytes);
        let is_unreadable = |member| !can_take.contains_key(&member);
        self.state.lacking.iter().any(has_space)
            && (self.state.failures_left(is_unreadable) >= 0
                || !self.state.members.iter().copied().any(is_unreadable))
    }
}

/// The bytes that can be written to each readable member.
pub(super) fn writable_bytes(pool: &Pool) -> BTreeMap<MemberId, u64> {
    let readable = pool.members().into_iter().filter(|member| member.is_readable());
    readable
        .map(|member| (member.id(), if member.is_online() { member.space().free_bytes } else { 0 }))
        .collect()
}
