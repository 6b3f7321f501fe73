//! Encodes and writes full chunks ahead of a commit, and throttles writers that outrun the
//! backends.
//!
//! Durability does not depend on the flusher. Chunks that it cannot write stay dirty, and the next
//! commit tries again and reports the error to its caller.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::dirty::DirtyData;
use super::segment_writer::FlushGoal;
use super::writer::Writer;
use crate::backend::{Host, Workers};
use crate::pool::Fault;

const PARITY_THREADS: usize = 2;

pub(crate) struct Flusher {
    dirty: Arc<DirtyData>,
    writer: Arc<Writer>,
    parity_workers: Workers,
    flush_worker: Workers,
    is_flush_queued: AtomicBool,
}

impl Flusher {
    pub(crate) fn new(host: &dyn Host, writer: &Arc<Writer>) -> Arc<Self> {
        Arc::new(Self {
            dirty: Arc::clone(writer.dirty()),
            writer: Arc::clone(writer),
            parity_workers: Workers::new(host, "parity", PARITY_THREADS),
            flush_worker: Workers::new(host, "flush", 1),
            is_flush_queued: false.into(),
        })
    }

    /// Makes the background workers encode and write the chunks that are full.
    pub(crate) fn start(self: &Arc<Self>) {
        if !self.encode_ahead(1) || self.is_flush_queued.swap(true, Relaxed) {
            return;
        }
        let this = Arc::downgrade(self);
        self.flush_worker.spawn(move || {
            if let Some(Err(fault)) = this.upgrade().map(|this| this.write_full_chunks()) {
                log::debug!("background writing has failed: {fault}");
            }
        });
    }

    /// Makes the parity workers encode the new chunks if there are at least `least_chunks`, and
    /// says whether there were.
    pub(crate) fn encode_ahead(&self, least_chunks: usize) -> bool {
        let mut chunks = self.dirty.chunks();
        let (fresh, geometry) = (chunks.take_newly_closed(), chunks.geometry);
        drop(chunks);
        let are_enough = fresh.len() >= least_chunks;
        for chunk in fresh.iter().filter(|_| are_enough).map(Arc::downgrade) {
            self.parity_workers
                .spawn(move || _ = chunk.upgrade().inspect(|chunk| chunk.encode_ahead(geometry)));
        }
        are_enough
    }

    /// Back-pressure: a writer that is ahead of the backends helps them catch up.
    pub(crate) fn wait_for_memory(&self, unwritten_limit_bytes: u64) -> Result<(), Fault> {
        while self.dirty.is_over_limit(unwritten_limit_bytes) {
            let mut writer = self.writer.lock();
            if self.dirty.is_over_limit(unwritten_limit_bytes) {
                writer.flush(FlushGoal::OneBatch)?;
            }
        }
        Ok(())
    }

    fn write_full_chunks(&self) -> Result<(), Fault> {
        self.is_flush_queued.store(false, Relaxed);
        while self.dirty.chunks().unwritten().next().is_some() {
            // A running commit's syncs would otherwise wait for these bytes too, and the disks
            // would have to seek between the two.
            self.writer.wait_for_commit();
            self.writer.lock().flush(FlushGoal::OneBatch)?;
        }
        Ok(())
    }
}
