//! The record of bytes beyond repair.
//!
//! It holds addresses, not files. Addresses are never reused, so a file is damaged for exactly as
//! long as it refers to one of them: renaming it changes the name that is shown, and deleting or
//! overwriting it clears the record.

use crate::catalog::{Rows, Table};
use crate::jobs::rows;
use crate::pool::Fault;
use crate::store::{Address, Span, Store};

/// Bytes found to be beyond repair, by the start of their segment.
struct LostSpans;

impl Table for LostSpans {
    const TAG: u8 = 50;
    type Key = Address;
    type Value = Vec<Span>;
}

/// Records `lost` as all that is beyond repair in the segment that starts at `segment`.
pub(crate) fn set(store: &Store, segment: Address, lost: Vec<Span>) -> Result<(), Fault> {
    let lost = merge(lost);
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

/// Records `lost` beside what is already known of the segment that starts at `segment`.
pub(crate) fn add(store: &Store, segment: Address, mut lost: Vec<Span>) -> Result<(), Fault> {
    lost.extend(store.catalog().get::<LostSpans>(&segment)?.unwrap_or_default());
    set(store, segment, lost)
}

/// The first segment at or after `from` that has a record, with the record.
pub(crate) fn next(store: &Store, from: Address) -> Result<Option<(Address, Vec<Span>)>, Fault> {
    Ok(store.catalog().scan::<LostSpans>(from.., 1)?.pop())
}

/// The lost spans of every segment on record.
pub(crate) fn all(store: &Store) -> impl Iterator<Item = Result<Vec<Span>, Fault>> {
    let mut from = Some(Address(0));
    std::iter::from_fn(move || {
        let record = next(store, from.take()?).transpose()?;
        from = record.as_ref().ok().map(|(segment, _)| *segment + 1);
        Some(record.map(|(_, lost)| lost))
    })
}

/// Sorts `spans` and joins those that touch.
fn merge(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let touches = next.start <= kept.end();
        if touches {
            kept.len = kept.len.max(next.end().0 - kept.start.0);
        }
        touches
    });
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_that_touch_or_overlap_are_joined() {
        let spans = |pairs: &[(u64, u64)]| -> Vec<_> {
            pairs.iter().map(|&(start, len)| Span { start: Address(start), len }).collect()
        };
        assert_eq!(merge(spans(&[(30, 5), (0, 10), (2, 3), (10, 5)])), spans(&[(0, 15), (30, 5)]));
    }
}
