//! The unit of a job's progress: the same bytes that the reply to its request gave as the total.

use crate::jobs::membership::total_column_bytes;
use crate::pool::{Fault, MemberId};
use crate::store::{Segment, Store};

#[derive(Clone, Copy)]
pub(crate) enum Measure {
    /// The data in segments, live or dead, without parity.
    Data,
    /// The data that files and snapshots hold.
    LiveData,
    /// Data and parity on all backends.
    AllColumns,
    /// Data and parity on one backend.
    ColumnsOn(MemberId),
}

impl Measure {
    /// The progress that `segment` stands for. Call this before the segment is changed.
    pub fn of(self, store: &Store, segment: &Segment) -> Result<u64, Fault> {
        let column_bytes = |only: Option<MemberId>| {
            let columns = segment.members().into_iter().enumerate();
            let counted = columns.filter(|(_, member)| only.is_none_or(|only| only == *member));
            counted.map(|(column, _)| segment.column_bytes(column)).sum()
        };
        Ok(match self {
            Self::Data => segment.span().len,
            Self::LiveData => store.live_bytes(segment)?,
            Self::AllColumns => column_bytes(None),
            Self::ColumnsOn(member) => column_bytes(Some(member)),
        })
    }

    /// The work that remains for a job whose remaining segments hold `data_bytes`.
    pub fn remaining(self, store: &Store, data_bytes: u64) -> u64 {
        match self {
            Self::Data => data_bytes,
            Self::LiveData => data_bytes.min(store.usage().live_bytes),
            Self::AllColumns => total_column_bytes(store.pool()),
            Self::ColumnsOn(member) => {
                store.pool().member(member).map_or(0, |member| member.used_bytes())
            }
        }
    }
}
