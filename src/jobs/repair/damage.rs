//! The record of bytes beyond repair.
//!
//! It holds addresses, not files. Addresses are never reused, so a file is damaged for exactly as
//! long as it refers to a recorded address: renaming the file changes the name that is shown, and
//! deleting or overwriting it clears the record.

use crate::catalog::{Rows, tables};
use crate::jobs::rows;
use crate::pool::Fault;
use crate::store::{Address, ScrubFindings, Segment, Span, Store, merge_spans};

tables! {
    /// Bytes found to be beyond repair, by the start of their segment.
    LostSpans = 50: Address => Vec<Span>;
}

/// Repairs what can be repaired in `segment`, and records what cannot.
pub(crate) fn repair_segment(store: &Store, segment: &Segment) -> Result<ScrubFindings, Fault> {
    let findings = store.scrub(segment, true)?;
    set(store, segment.span().start, findings.lost.clone())?;
    Ok(findings)
}

/// Records `lost` as all that is beyond repair in the segment that starts at `segment`.
pub(crate) fn set(store: &Store, segment: Address, lost: Vec<Span>) -> Result<(), Fault> {
    let lost = merge_spans(lost, 0);
    if store.catalog().get::<LostSpans>(&segment)?.unwrap_or_default() == lost {
        return Ok(());
    }
    rows::write(store, |rows| {
        if lost.is_empty() {
            rows.delete::<LostSpans>(&segment);
        } else {
            rows.put::<LostSpans>(&segment, &lost);
        }
    })
}

/// Adds `lost` to the record of the segment that starts at `segment`.
pub(crate) fn add(store: &Store, segment: Address, mut lost: Vec<Span>) -> Result<(), Fault> {
    lost.extend(store.catalog().get::<LostSpans>(&segment)?.unwrap_or_default());
    set(store, segment, lost)
}

/// The first segment at or after `from` that has a record, with the record.
pub(crate) fn next(store: &Store, from: Address) -> Result<Option<(Address, Vec<Span>)>, Fault> {
    Ok(store.catalog().scan::<LostSpans>(from.., 1)?.pop())
}

/// The lost spans of every segment that has a record.
pub(crate) fn all(store: &Store) -> impl Iterator<Item = Result<Vec<Span>, Fault>> {
    let mut from = Some(Address(0));
    std::iter::from_fn(move || {
        let record = next(store, from.take()?).transpose()?;
        from = record.as_ref().ok().map(|(segment, _)| *segment + 1);
        Some(record.map(|(_, lost)| lost))
    })
}
