//! Seeing that the column files which the catalog names are there, and long enough.
//!
//! No data is read, and a backend that is away is not said to lack anything.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::pool::{MemberId, Pool};
use crate::store::base::Segment;

/// A segment, and the backends that are present and yet lack all or part of their column.
pub(crate) type Shortfall = (Arc<Segment>, Vec<MemberId>);

/// Looks for the columns of `segments`, which the caller has pinned.
pub(crate) fn take_inventory(pool: &Pool, segments: Vec<Arc<Segment>>) -> Vec<Shortfall> {
    let mut columns = BTreeMap::<_, Vec<_>>::new();
    for (index, segment) in segments.iter().enumerate() {
        for (column, member) in segment.members().into_iter().enumerate() {
            let expected = (index, segment.file(column), segment.file_bytes(column));
            columns.entry(member).or_default().extend(Some(expected).filter(|it| it.2 > 0));
        }
    }
    let ask = |(member, columns): (MemberId, Vec<_>)| {
        let link = pool.member(member)?.link()?;
        let files: Vec<_> = columns.iter().map(|(_, file, _)| Clone::clone(file)).collect();
        let lengths = link.read(move |backend| files.iter().map(|it| backend.len(it)).collect());
        Some((link, columns, lengths))
    };
    let requests: Vec<_> = columns.into_iter().filter_map(ask).collect();

    let mut lacking = vec![Vec::new(); segments.len()];
    for (link, columns, lengths) in requests {
        let lengths: Vec<Option<u64>> = match lengths.wait() {
            Ok(lengths) => lengths,
            Err(_) if !link.member().is_readable() => continue,
            // The error has been counted. What cannot be looked at cannot be relied on.
            Err(_) => vec![None; columns.len()],
        };
        for ((index, _, expected_bytes), len_bytes) in columns.into_iter().zip(lengths) {
            if len_bytes < Some(expected_bytes) {
                lacking[index].push(link.member().id());
            }
        }
    }
    segments.into_iter().zip(lacking).collect()
}
