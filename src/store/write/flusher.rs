//! Encodes and writes full chunks ahead of a commit, and throttles writers that outrun the
//! backends.
//!
//! Durability does not depend on this. Chunks that cannot be written stay dirty, and the next
//! commit tries again and reports the error to its caller.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::segment_writer::FlushGoal;
use super::writer::Writer;
use crate::backend::leave_lent_core;
use crate::pool::Fault;

impl Writer {
    /// Makes the background workers encode and write the chunks that are full.
    pub(crate) fn start_flushing(self: &Arc<Self>) {
        if !self.encode_ahead(1) || self.is_flush_queued.swap(true, Relaxed) {
            return;
        }
        let this = Arc::downgrade(self);
        self.flush_worker.spawn(move || {
            leave_lent_core();
            if let Some(Err(fault)) = this.upgrade().map(|this| this.write_full_chunks()) {
                log::debug!("background writing has failed: {fault}");
            }
        });
    }

    /// Makes the parity workers encode the new chunks if there are at least `least_chunks`, and
    /// says whether there were.
    pub(crate) fn encode_ahead(&self, least_chunks: usize) -> bool {
        let mut chunks = self.dirty.chunks();
        let (fresh, geometry) = (chunks.take_newly_closed(), chunks.geometry.clone());
        drop(chunks);
        let are_enough = fresh.len() >= least_chunks;
        for chunk in fresh.iter().filter(|_| are_enough).map(Arc::downgrade) {
            let (geometry, framer) = (geometry.clone(), Arc::clone(&self.context.framer));
            self.parity_workers.spawn(move || {
                leave_lent_core();
                chunk.upgrade().inspect(|chunk| chunk.encode_ahead(&geometry, &framer));
            });
        }
        are_enough
    }

    /// Back-pressure: a writer that is ahead of the backends helps them catch up.
    pub(crate) fn wait_for_memory(&self, unwritten_limit_bytes: u64) -> Result<(), Fault> {
        while self.dirty.is_over_limit(unwritten_limit_bytes) {
            let mut writer = self.lock();
            if self.dirty.is_over_limit(unwritten_limit_bytes) {
                writer.segments().flush(FlushGoal::OneBatch)?;
            }
        }
        Ok(())
    }

    fn write_full_chunks(&self) -> Result<(), Fault> {
        self.is_flush_queued.store(false, Relaxed);
        while self.dirty.chunks().unwritten().next().is_some() {
            // A running commit's syncs would otherwise wait for these bytes too, and the disks
            // would have to seek between the two.
            drop(self.context.catalog.start_commit());
            self.lock().segments().flush(FlushGoal::OneBatch)?;
        }
        Ok(())
    }
}
