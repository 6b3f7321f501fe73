//! Checks that the column files that the catalog refers to exist and are long enough.
//!
//! No data is read, and a missing backend is not reported as lacking any column.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::pool::{Fault, MemberId};
use crate::store::base::{Address, Segment};
use crate::store::facade::Store;

/// A segment, and the backends that are present but lack all or part of their column.
pub(crate) type SegmentInventory = (Arc<Segment>, Vec<MemberId>);

impl Store {
    /// Looks for the columns of the first `limit` segments that start at or after `from`.
    pub(crate) fn take_inventory(
        &self,
        from: Address,
        limit: usize,
    ) -> Result<Vec<SegmentInventory>, Fault> {
        let _pin = self.context.pending_frees.pin();
        let segments = self.index().segments(from, limit)?;
        let mut columns = BTreeMap::<_, Vec<_>>::new();
        for (index, segment) in segments.iter().enumerate() {
            for (column, member) in segment.members().into_iter().enumerate() {
                let (expected, bytes) =
                    (columns.entry(member).or_default(), segment.file_bytes(column));
                expected.extend((bytes > 0).then(|| (index, segment.file(column), bytes)));
            }
        }
        let ask = |(member, columns): (MemberId, Vec<_>)| {
            let link = self.pool().member(member)?.link()?;
            let files: Vec<_> = columns.iter().map(|(_, file, _)| Clone::clone(file)).collect();
            let lengths =
                link.read(move |backend| files.iter().map(|file| backend.len(file)).collect());
            Some((link, columns, lengths))
        };
        let requests: Vec<_> = columns.into_iter().filter_map(ask).collect();

        let mut lacking = vec![Vec::new(); segments.len()];
        for (link, columns, lengths) in requests {
            let lengths: Vec<Option<u64>> = match lengths.wait() {
                Ok(lengths) => lengths,
                Err(_) if !link.member().is_readable() => continue,
                // The error has been counted. A file that cannot be examined cannot be relied on.
                Err(_) => vec![None; columns.len()],
            };
            for ((index, _, expected_bytes), len_bytes) in columns.into_iter().zip(lengths) {
                if len_bytes < Some(expected_bytes) {
                    lacking[index].push(link.member().id());
                }
            }
        }
        Ok(segments.into_iter().zip(lacking).collect())
    }
}
