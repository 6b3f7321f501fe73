//! Lets one commit serve all callers who were waiting when it began.
//!
//! Commits are numbered from 1 as they begin. The numbers change only under the catalog's commit
//! lock, and a caller reads them before it waits for that lock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How durable a caller needs its transactions to be.
#[derive(Clone, Copy)]
pub(super) enum Durability {
    /// Durable, though perhaps with their bytes in inline writes.
    Logged,
    /// Durable with their bytes in segments.
    InSegments,
}

#[derive(Default)]
pub(super) struct GroupCommit {
    last_started: AtomicU64,
    last_logged: AtomicU64,
    last_in_segments: AtomicU64,
}

impl GroupCommit {
    /// Returns the number of the commit that begins.
    pub(super) fn start(&self) -> u64 {
        self.last_started.fetch_add(1, SeqCst) + 1
    }

    pub(super) fn succeed(&self, number: u64, durability: Durability) {
        self.last_logged.store(number, SeqCst);
        if let Durability::InSegments = durability {
            self.last_in_segments.store(number, SeqCst);
        }
    }

    pub(super) fn last_started(&self) -> u64 {
        self.last_started.load(SeqCst)
    }

    pub(super) fn has_last_succeeded(&self) -> bool {
        self.last_logged.load(SeqCst) == self.last_started()
    }

    /// Whether a commit that began after `number` has reached `durability`.
    pub(super) fn has_succeeded_after(&self, number: u64, durability: Durability) -> bool {
        let last = match durability {
            Durability::Logged => &self.last_logged,
            Durability::InSegments => &self.last_in_segments,
        };
        last.load(SeqCst) > number
    }
}
