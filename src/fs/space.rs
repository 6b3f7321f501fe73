//! Room for new bytes: a write is refused only when cleaning could not make any.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use super::{Error, Filesystem, Result};
use crate::pool::Fault;
use crate::store::Tier;

/// How full a pool is, in bytes of file data: parity and metadata are already taken off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// What the files hold.
    pub used_bytes: u64,
    /// What can still be written, counting what cleaning gives back.
    pub available_bytes: u64,
}

impl Filesystem {
    /// How full the pool is.
    pub fn capacity(&self) -> Capacity {
        let usage = self.store.usage();
        Capacity { used_bytes: usage.live_bytes, available_bytes: usage.available_bytes }
    }

    /// A number that no count of inodes exceeds.
    pub(crate) fn inodes_issued(&self) -> u64 {
        self.next_inode.load(Ordering::Relaxed) - 1
    }

    /// Waits until the store takes `bytes` more, cleaning if it is full. No lock may be held.
    pub(super) fn admit_growth(&self, bytes: u64) -> Result<()> {
        if self.fits(bytes)? {
            return Ok(());
        }
        let _cleaning = self.cleaning.lock();
        // Whoever held the lock may have made room for us too.
        if self.fits(bytes)? {
            return Ok(());
        }
        // Dead bytes are freed only once their death is durable.
        self.reclaim_bytes()?;
        self.store.commit()?;
        if self.clean_until_fits(bytes)? {
            return Ok(());
        }
        // What is left to gain is in the open segment, or was deleted while we cleaned.
        self.reclaim_bytes()?;
        self.store.end_segment()?;
        self.store.commit()?;
        if self.clean_until_fits(bytes)? { Ok(()) } else { Err(Fault::NoSpace.into()) }
    }

    fn fits(&self, bytes: u64) -> Result<bool> {
        match self.store.admit(bytes, Tier::Write) {
            Ok(()) => Ok(true),
            Err(Fault::NoSpace) => Ok(false),
            Err(fault) => Err(fault.into()),
        }
    }

    /// Evacuates the sparsest segments until `bytes` fit. Each is tried once, since one that holds
    /// unreadable bytes stays however often it is evacuated.
    fn clean_until_fits(&self, bytes: u64) -> Result<bool> {
        let mut tried = BTreeSet::new();
        while !self.fits(bytes)? {
            let candidates = self.store.sparsest(tried.len() + 1)?;
            let mut spans = candidates.iter().map(|(segment, _)| segment.span());
            let Some(span) = spans.find(|span| tried.insert(span.start)) else {
                return Ok(false);
            };
            let outcome = self.evacuate(span);
            self.store.commit()?;
            match outcome {
                Ok(_unreadable) => {}
                Err(Error::Storage(Fault::NoSpace)) => return self.fits(bytes),
                Err(error) => return Err(error),
            }
        }
        Ok(true)
    }
}
