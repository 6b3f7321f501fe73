//! Admitting changes to the tree. A write is refused only if cleaning could not free enough space.

use std::collections::BTreeSet;

use super::gc::cleaner::Need;
use super::{Filesystem, Result};
use crate::catalog::FEW_ROW_BYTES;
use crate::pool::Fault;
use crate::store::{Reservation, Span, Tier, Usage, push_joined};

/// How full a pool is, in bytes of file data: parity and metadata are already taken off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// What the files hold.
    pub used_bytes: u64,
    /// What that takes after compression.
    pub stored_bytes: u64,
    /// What can still be written if it does not compress, counting what cleaning gives back.
    pub available_bytes: u64,
}

impl Filesystem {
    /// How full the pool is.
    pub fn capacity(&self) -> Capacity {
        let Usage { live_bytes, stored_bytes, available_bytes, .. } = self.store.usage();
        Capacity { used_bytes: live_bytes, stored_bytes, available_bytes }
    }

    /// A number that no count of inodes exceeds.
    pub(crate) fn inodes_issued(&self) -> u64 {
        self.summary.next_inode().0 - 1
    }

    /// Waits until a change that adds nothing may begin. It is never refused for lack of space, but the
    /// versions that it leaves for a snapshot may be. No lock may be held.
    pub(super) fn admit(&self) -> Result<()> {
        let has_snapshots = self.snapshots.read().newest().is_some();
        match if has_snapshots { self.store.admit_rows(FEW_ROW_BYTES) } else { self.store.admit() }
        {
            Ok(()) | Err(Fault::NoSpace) => Ok(()),
            Err(fault) => Err(fault.into()),
        }
    }

    /// Waits until the pool takes new names or attributes, which a pool with no space for data does not.
    /// No lock may be held.
    pub(super) fn admit_names(&self) -> Result<()> {
        self.reserve(0, Tier::Write).map(drop)
    }

    /// Waits until the store takes `bytes` more, cleaning if it is full, unless they are the
    /// cleaner's own. No lock may be held but the cleaner's, for those.
    pub(super) fn reserve(&self, bytes: u64, tier: Tier) -> Result<Reservation<'_>> {
        if tier == Tier::Move {
            return Ok(self.store.reserve(bytes, tier)?);
        }
        self.cleaner.throttle_writer(bytes);
        let mut outcome = Err(Fault::NoSpace);
        self.free_space_until(|| {
            outcome = self.store.reserve(bytes, tier);
            !matches!(outcome, Err(Fault::NoSpace))
        })?;
        Ok(outcome?)
    }

    /// Frees space, in the cheapest ways first, until `is_enough` or no more can be freed.
    fn free_space_until(&self, mut is_enough: impl FnMut() -> bool) -> Result<()> {
        if is_enough() {
            return Ok(());
        }
        // Whoever holds the lock may be freeing space for us too.
        let _cleaning = self.cleaner.lock();
        let mut has_more = true;
        while has_more {
            if is_enough() {
                return Ok(());
            }
            has_more = self.keep_freeing_snapshots(self.limits().writer_freeing_transactions)?;
            self.reclaim_bytes()?;
            // Dead bytes are freed only once their death is durable.
            self.store.commit()?;
        }
        if !self.clean_until(&mut is_enough)? {
            // What is left to gain is in the open segment, or was deleted while we cleaned.
            self.reclaim_bytes()?;
            self.store.writer.end_segment()?;
            self.store.commit()?;
            self.clean_until(is_enough)?;
        }
        Ok(())
    }

    /// Cleans until `is_enough`, and says whether that was reached. Each segment is tried once, since
    /// one that holds unreadable bytes stays however often it is evacuated. Those that this writes
    /// are not tried at all: their padding looks dead, and moving them would only pad the next.
    fn clean_until(&self, mut is_enough: impl FnMut() -> bool) -> Result<bool> {
        let (mut tried, mut written) = (BTreeSet::new(), Vec::<Span>::new());
        while !is_enough() {
            self.store.catalog().make_space(FEW_ROW_BYTES)?;
            if is_enough() {
                break;
            }
            let is_eligible =
                |start| !tried.contains(&start) && !written.iter().any(|span| span.contains(start));
            let (began_at, evacuate) = (self.store.unstored().end(), |span| self.evacuate(span));
            let round = self.cleaner.run_round(&self.store, Need::Now, is_eligible, evacuate)?;
            if round.cleaned.is_empty() || round.ran_out_of_space {
                return Ok(is_enough());
            }
            tried.extend(round.cleaned);
            push_joined(&mut written, Span::between(began_at, self.store.unstored().end()));
        }
        Ok(true)
    }
}
