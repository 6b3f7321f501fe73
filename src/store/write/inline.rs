//! Inline writes: small synced writes that the intent log carries until their stripe is written.
//!
//! A full commit waits for the backends three times: to write the columns, to sync them, and to log
//! the rows. When few bytes are new, they go into a row of their own, an *inline write*, and one
//! log record makes everything durable on every catalog replica. The stripe keeps filling.
//!
//! - Inline writes hold the beginning of the chunk that is being filled, and all changes in
//!   liveness since the last full commit. Opening a pool puts both back into memory.
//! - A full commit deletes them in the transaction that adds their bytes to the segments' live
//!   counts.

use serde::{Deserialize, Serialize};

use super::chunk::Geometry;
use super::chunk_queue::ChunkQueue;
use super::dirty::DirtyData;
use crate::backend::BLOCK_BYTES;
use crate::catalog::{Catalog, Commit, Rows, Salvage, Table, Transaction};
use crate::pool::{Fault, Pool};
use crate::store::base::{Address, Span};
use crate::store::space::{Context, LiveChanges};

/// Copying more than this to every replica would cost more than the waits that it saves. This also
/// bounds what an inline write may release, since only a full commit frees space.
const MAX_INLINE_WRITE_BYTES: u64 = 32 << 10;
/// A catalog with more than this is malformed.
const MAX_INLINE_WRITES: u64 = 1024;

/// Numbered from 0.
struct InlineWrites;
impl Table for InlineWrites {
    const TAG: u8 = 8;
    type Key = u64;
    type Value = InlineWrite;
}

#[derive(Serialize, Deserialize)]
struct InlineWrite {
    start: Address,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
    changes: LiveChanges,
}

impl InlineWrite {
    fn span(&self) -> Span {
        Span { start: self.start, len: self.bytes.len() as u64 }
    }
}

fn is_small(appended: Span, changes: &LiveChanges) -> bool {
    [&[appended][..], &changes.added, &changes.released].into_iter().all(|spans| {
        let bytes = spans.iter().fold(0, |total, span| span.len.saturating_add(total));
        bytes <= MAX_INLINE_WRITE_BYTES && spans.iter().all(|span| span.start < Address::LIMIT)
    })
}

/// The inline writes that the catalog holds.
#[derive(Default)]
pub(super) struct InlineWriteLog {
    count: u64,
    end: Address,
}

impl InlineWriteLog {
    /// Replays the inline writes that a crash left, as if their bytes had just been appended to
    /// `queue`, which is empty and begins where the segments end. Returns their changes too.
    pub(super) fn replay(
        catalog: &Catalog,
        queue: &mut ChunkQueue,
    ) -> Result<(Self, LiveChanges), Fault> {
        let stored_to = queue.end();
        let (mut log, mut changes) = (Self::default(), LiveChanges::default());
        let rows = catalog.scan::<InlineWrites>(.., MAX_INLINE_WRITES as usize + 1)?;
        for (number, inline_write) in rows {
            // Its chunk may have filled up and reached a segment while the inline write was being
            // logged.
            let is_stored = inline_write.span().end() <= stored_to;
            let is_first = queue.end() == stored_to && inline_write.start >= stored_to;
            if is_first && inline_write.start.0.is_multiple_of(BLOCK_BYTES as u64) {
                *queue = ChunkQueue::new(inline_write.start, queue.geometry.clone());
            }
            if number != log.count
                || !is_small(inline_write.span(), &inline_write.changes)
                || !(is_stored || inline_write.start == queue.end())
            {
                return Err(Fault::damaged("data carried in the intent log"));
            }
            if !is_stored {
                queue.append(&inline_write.bytes);
            }
            log.count += 1;
            changes.absorb(inline_write.changes);
        }
        queue.close_chunk();
        Ok((log, changes))
    }

    /// Stages all transactions so far. If the new bytes fit in an inline write, this stages that
    /// too and returns its changes. At most `limit_bytes` after the end of the last full commit may
    /// wait for their stripe.
    pub(super) fn stage(
        &mut self,
        commit: &mut Commit<'_>,
        Context { pool, catalog, index, .. }: &Context,
        dirty: &DirtyData,
        limit_bytes: u64,
    ) -> Option<LiveChanges> {
        let base = index.counted_to();
        let start = base.max(self.end);
        let fits = |end: Address, changes: &LiveChanges| {
            end - base <= limit_bytes
                && self.count < pool.limits().inline_writes.min(MAX_INLINE_WRITES)
                && is_small(Span::between(start, end), changes)
        };
        let mut last = catalog.begin();
        dirty.allocate_all(&mut last);
        let (bytes, changes) =
            commit.cut(last, || dirty.take_changes_within_chunk(base, start, fits))?;
        let inline_write = InlineWrite { start, bytes, changes };
        if !inline_write.bytes.is_empty() || inline_write.changes.span_count() > 0 {
            let mut rows = catalog.begin_staged();
            rows.put::<InlineWrites>(&self.count, &inline_write);
            rows.apply();
            *self = Self { count: self.count + 1, end: inline_write.span().end() };
        }
        Some(inline_write.changes)
    }

    pub(super) fn delete_rows(&self, rows: &mut Transaction<'_>) {
        (0..self.count).for_each(|number| rows.delete::<InlineWrites>(&number));
    }
}

/// Drops the inline writes unless they can all be replayed, and returns the addresses that they
/// hold beyond the segments, which end at `stored_to`.
pub(crate) fn salvage_inline_writes(
    pool: &Pool,
    rows: &Salvage,
    stored_to: Address,
) -> Result<Span, Fault> {
    rows.drop_malformed::<InlineWrites>()?;
    let mut queue = ChunkQueue::new(stored_to, Geometry::expected_in(pool));
    match InlineWriteLog::replay(rows.catalog(), &mut queue) {
        Err(Fault::Damaged { .. }) => rows.clear::<InlineWrites>()?,
        replayed => _ = replayed?,
    }
    let mut inline: Option<Span> = None;
    rows.visit::<InlineWrites>(.., |_, inline_write| {
        let span = inline_write.span();
        if span.end() > stored_to {
            inline = Some(Span::between(inline.unwrap_or(span).start, span.end()));
        }
        Ok(())
    })?;
    Ok(inline.unwrap_or(Span { start: stored_to, len: 0 }))
}

/// Makes each inline write count as live exactly the bytes that `owned` gives, and release none.
pub(crate) fn recount_inline_writes(
    rows: &Salvage,
    owned: impl Fn(Span) -> Result<Vec<Span>, Fault>,
) -> Result<(), Fault> {
    rows.visit::<InlineWrites>(.., |number, inline_write| {
        let changes = LiveChanges { added: owned(inline_write.span())?, released: Vec::new() };
        rows.put::<InlineWrites>(&number, &InlineWrite { changes, ..inline_write })
    })
}
