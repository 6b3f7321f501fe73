//! Walking the index of versions, which finds what changed between snapshots.

use std::ops::Range;

use crate::catalog::{Changed, RowKey, Rows};
use crate::fs::Result;

/// A walk through the versions whose numbers lie in a range, by number and then by key.
#[derive(Clone)]
pub(super) struct VersionWalk {
    pub next: (u64, RowKey),
    pub end_number: u64,
}

impl VersionWalk {
    pub fn during(numbers: Range<u64>) -> Self {
        Self { next: (numbers.start, RowKey::default()), end_number: numbers.end }
    }

    /// The next `limit` versions. The list is empty only at the end.
    pub fn take(&mut self, rows: &impl Rows, limit: usize) -> Result<Vec<(u64, RowKey)>> {
        let range = self.next.clone()..(self.end_number, RowKey::default());
        let found: Vec<_> =
            rows.scan::<Changed>(range, limit)?.into_iter().map(|row| row.0).collect();
        found.last().inspect(|(number, key)| self.next = (*number, key.next()));
        Ok(found)
    }

    /// The versions of one table among the next `limit`, or `None` at the end. It skips the other
    /// tables without reading all their versions.
    pub fn take_of(
        &mut self,
        rows: &impl Rows,
        tag: u8,
        limit: usize,
    ) -> Result<Option<Vec<(u64, RowKey)>>> {
        let mut found = self.take(rows, limit)?;
        let Some((number, last)) = found.last() else {
            return Ok(None);
        };
        if last.tag() != Some(tag) {
            let number = number + u64::from(last.tag() > Some(tag));
            self.next = (number, RowKey::starting(tag, &()));
        }
        found.retain(|(_, key)| key.tag() == Some(tag));
        Ok(Some(found))
    }
}
