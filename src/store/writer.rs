//! Moving dirty chunks into segments.
//!
//! If a column cannot be written or synced, its segment ends at the last sync. The chunks after
//! that are still in memory, and go to a new segment on the members that remain. So a failed sync
//! is never tried again, and a failure costs new data none of its parity.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::chunk::Chunk;
use super::dirty::Turnover;
use super::open_segment::{OpenSegment, Setback};
use super::parcel::Carried;
use super::{Address, Store, graves, space};
use crate::pool::{Fault, MAX_MEMBERS, MemberId, Reserve, settle};

/// How much is written at once. More would keep a commit waiting for no gain.
const BATCH_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub(super) struct Writer {
    pub(super) open: Option<OpenSegment>,
    /// Counts segments, to rotate their columns.
    turn: usize,
    /// From transactions that have been cut, and that the catalog's counts do not include yet.
    pub(super) uncounted: Turnover,
    pub(super) carried: Carried,
}

/// How far a flush goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    /// One batch is written, and synced if much is waiting for that.
    OneBatch,
    /// All below this address is durable.
    Sync(Address),
    /// All below this address is durable, and no segment is open.
    End(Address),
}

impl Store {
    /// Has the background workers encode and write the chunks that are full.
    pub(super) fn start_flushing(&self) {
        let mut dirty = self.dirty.lock();
        let (fresh, geometry) = (dirty.announce(), dirty.geometry);
        drop(dirty);
        if fresh.is_empty() {
            return;
        }
        for chunk in fresh.iter().map(Arc::downgrade) {
            self.parity_workers
                .spawn(move || drop(chunk.upgrade().map(|chunk| chunk.encoding(geometry))));
        }
        if self.progress.is_flush_queued.swap(true, Relaxed) {
            return;
        }
        self.in_background(&self.flusher, |store| {
            store.progress.is_flush_queued.store(false, Relaxed);
            while store.dirty.lock().unwritten().next().is_some() {
                if let Err(fault) = store.flush(&mut store.writer.lock(), Goal::OneBatch) {
                    // The chunks stay dirty, and the next commit tries again and tells its caller.
                    return log::debug!("writing is held up: {fault}");
                }
            }
        });
    }

    /// Ends the open segment. All later writes lie at or above the result.
    pub(crate) fn end_segment(&self) -> Result<Address, Fault> {
        let end = self.dirty.lock().close_chunk();
        if !self.pool.is_read_only() {
            self.flush_when_settled(&mut self.catalog.start_commit(), Goal::End(end)).map(drop)?;
        }
        Ok(end)
    }

    /// Ends the open segment and leaves its checksums in the catalog, so that nothing more is
    /// appended to its files than the data that is waiting.
    pub(crate) fn end_segment_unsealed(&self) -> Result<(), Fault> {
        let end = self.dirty.lock().close_chunk();
        let mut commit = self.catalog.start_commit();
        let mut writer = self.flush_when_settled(&mut commit, Goal::Sync(end))?;
        self.abandon_open_segment(&mut writer);
        Ok(())
    }

    pub(super) fn flush(&self, writer: &mut Writer, goal: Goal) -> Result<(), Fault> {
        let (mut full, mut has_drawn_on_reserves) = (Vec::new(), false);
        // Every setback takes a member out of the running, so there cannot be many.
        let mut attempts = 2 * MAX_MEMBERS;
        loop {
            let Err(setback) = self.try_flush(writer, goal, &full) else {
                return Ok(());
            };
            let was_open = self.abandon_open_segment(writer);
            full.extend(setback.full);
            attempts -= 1;
            match setback.fault {
                _ if attempts == 0 => return Err(setback.fault),
                Fault::Io { .. } | Fault::NoSpace if was_open => self.pool.measure_space(),
                Fault::NoSpace if !has_drawn_on_reserves => {
                    let links =
                        full.drain(..).filter_map(|member| self.pool.member(member)?.link());
                    settle(links.map(|link| {
                        link.write_data(|backend| Reserve::Data.release(backend).map(drop))
                    }));
                    self.pool.measure_space();
                    has_drawn_on_reserves = true;
                }
                fault => return Err(fault),
            }
        }
    }

    fn try_flush(&self, writer: &mut Writer, goal: Goal, full: &[MemberId]) -> Result<(), Setback> {
        if writer.open.as_ref().is_some_and(|open| !open.is_sound()) {
            self.abandon_open_segment(writer);
        }
        let (Goal::Sync(end) | Goal::End(end)) = goal else {
            self.write_batch(writer, Address(u64::MAX), full)?;
            let is_sync_due =
                self.dirty.lock().written_weight_bytes() >= self.dirty_limit_bytes / 2;
            return if is_sync_due { self.sync_open_segment(writer, false) } else { Ok(()) };
        };
        while self.write_batch(writer, end, full)? {}
        self.sync_open_segment(writer, matches!(goal, Goal::End(_)))
    }

    /// Writes some of the chunks below `end`, and says whether there were any.
    fn write_batch(
        &self,
        writer: &mut Writer,
        end: Address,
        full: &[MemberId],
    ) -> Result<bool, Setback> {
        let dirty = self.dirty.lock();
        let Some(start) =
            dirty.unwritten().next().map(|first| first.span.start).filter(|start| *start < end)
        else {
            return Ok(false);
        };
        let end = end.min(start + BATCH_BYTES);
        let chunks: Vec<Arc<Chunk>> =
            dirty.unwritten().take_while(|chunk| chunk.span.start < end).cloned().collect();
        drop(dirty);

        if writer.open.as_ref().is_some_and(|open| !open.takes(start, &self.pool)) {
            self.sync_open_segment(writer, true)?;
        }
        let open = match &mut writer.open {
            Some(open) => open,
            vacant => {
                writer.turn += 1;
                vacant.insert(self.open_segment(start, writer.turn, full)?)
            }
        };
        let written_to = open.write(&chunks)?;
        self.dirty.lock().written_to = written_to;
        Ok(true)
    }

    fn open_segment(
        &self,
        start: Address,
        turn: usize,
        full: &[MemberId],
    ) -> Result<OpenSegment, Fault> {
        loop {
            let (revision, wanted) = (self.pool.revision(), self.pool.settings().shape);
            let room = space::utmost(self.pool.room(), self.pool.settings());
            self.pool.check_ready_for_columns()?;
            // These bytes have been accepted, so they may have what was kept for the catalog.
            let placement = room
                .place(wanted, turn, full)
                .or_else(|| room.overdrawn().place(wanted, turn, full));
            let Some(open) =
                OpenSegment::new(&self.pool, start, &placement.ok_or(Fault::NoSpace)?, revision)
            else {
                continue;
            };
            if revision == self.pool.revision() {
                self.dirty.lock().geometry = open.geometry;
                self.progress.open_start.store(start.0, Relaxed);
                return Ok(open);
            }
        }
    }

    /// Makes the open segment durable, tells the catalog, and lets go of its chunks.
    fn sync_open_segment(&self, writer: &mut Writer, seal: bool) -> Result<(), Setback> {
        let Some(open) = &mut writer.open else {
            return Ok(());
        };
        if seal || open.recorded.as_ref() != Some(&open.segment) {
            open.sync(seal)?;
            self.record_growth(open.recorded.as_ref(), &open.segment, &open.sums)?;
            open.recorded = Some(open.segment.clone());
            let end = open.segment.span().end();
            self.dirty.lock().forget(|chunk| chunk.end() <= end);
        }
        if seal {
            self.abandon_open_segment(writer);
        }
        Ok(())
    }

    /// Leaves the open segment as it was at its last sync, and says whether there was one.
    pub(super) fn abandon_open_segment(&self, writer: &mut Writer) -> bool {
        let Some(open) = writer.open.take() else {
            return false;
        };
        self.dirty.lock().rewind();
        self.progress.open_start.store(u64::MAX, Relaxed);
        if open.recorded.is_none() {
            graves::discard(&self.pool, &open.segment, None);
        }
        true
    }
}
