//! What the catalog has let go of, kept until neither a crash nor a reader could want it back.
//!
//! Frees are carried out in order, each once its transaction is durable and every [`Pin`] taken
//! before it is gone.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::backend::FileName;
use crate::catalog::Transaction;
use crate::pool::{Freeing, MemberId, Pool};
use crate::store::base::{Address, column};

/// Keeps alive whatever the catalog named at any time since it was taken.
#[derive(Clone, Default)]
pub(crate) struct Pin(Arc<()>);

/// What one transaction let go of.
#[derive(Default)]
pub(super) struct Freed {
    /// Each with the bytes that it is known to take.
    pub(super) files: Vec<(MemberId, FileName, u64)>,
    /// The sums of segments that were sealed or freed, by their start.
    pub(super) sums: Vec<(Address, Vec<u64>)>,
}

/// A [`Freed`] that waits to be carried out.
struct Pending {
    /// The pin that was given out until it was queued.
    readers: Weak<()>,
    files: Vec<Freeing>,
    sums: Vec<(Address, Vec<u64>)>,
}

#[derive(Default)]
pub(crate) struct PendingFrees {
    /// Held while space goes from the segments' totals to the frees, so that it is never seen in
    /// both or in neither.
    update: Mutex<()>,
    /// Held while removing files, so that whoever wants their space can wait for it.
    removal: Mutex<()>,
    /// Guards the frees, and the pin that changes with each.
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    pin: Pin,
    /// Oldest first.
    pending: VecDeque<Pending>,
    /// How many have been carried out.
    done: u64,
    /// How many, counting those that are done, belong to transactions that are durable.
    durable: u64,
}

impl PendingFrees {
    pub(crate) fn pin(&self) -> Pin {
        self.queue.lock().pin.clone()
    }

    /// Applies `transaction`, which releases `freed`.
    pub(super) fn apply(&self, transaction: Transaction<'_>, freed: Freed, pool: &Pool) {
        if freed.files.is_empty() && freed.sums.is_empty() {
            return transaction.apply();
        }
        let mut queue = self.queue.lock();
        transaction.apply();
        let readers = Arc::downgrade(&std::mem::take(&mut queue.pin).0);
        let files = freed.files.into_iter().filter_map(|(member, file, bytes)| {
            Some(Freeing::new(pool.member(member)?, file, bytes))
        });
        queue.pending.push_back(Pending { readers, files: files.collect(), sums: freed.sums });
    }

    /// Runs `work` while no other call of this does.
    pub(crate) fn between_updates<T>(&self, work: impl FnOnce() -> T) -> T {
        let _update = self.update.lock();
        work()
    }

    /// How many frees have ever been queued.
    pub(crate) fn count(&self) -> u64 {
        let queue = self.queue.lock();
        queue.done + queue.pending.len() as u64
    }

    /// Notes that the transactions behind the first `count` are durable.
    pub(crate) fn mark_durable(&self, count: u64) {
        self.queue.lock().durable = count;
    }

    /// Whether some space would be free if a read had ended.
    pub(crate) fn is_waiting_for_readers(&self) -> bool {
        let queue = self.queue.lock();
        queue.done < queue.durable
    }

    /// The checksums that the catalog held for the segment at this address.
    pub(crate) fn sums_of(&self, segment: Address) -> Option<Vec<u64>> {
        let queue = self.queue.lock();
        let mut all = queue.pending.iter().flat_map(|pending| &pending.sums);
        all.find(|(start, _)| *start == segment).map(|(_, sums)| sums.clone())
    }

    pub(crate) fn holds(&self, file: &FileName) -> bool {
        let queue = self.queue.lock();
        queue.pending.iter().flat_map(|pending| &pending.files).any(|other| other.file() == file)
    }

    /// Removes the files that nothing needs any more, and says whether there were any.
    pub(crate) fn remove_unneeded(&self) -> bool {
        let _removal = self.removal.lock();
        let mut queue = self.queue.lock();
        let mut files = Vec::new();
        while queue.done < queue.durable
            && let Some(freed) = queue.pending.pop_front_if(|free| free.readers.strong_count() == 0)
        {
            queue.done += 1;
            files.extend(freed.files);
        }
        drop(queue);
        let has_files = !files.is_empty();
        column::remove(files);
        has_files
    }
}
