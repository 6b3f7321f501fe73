//! What is kept in memory about inodes: which are in use, and how far the backlog has been freed.

use std::collections::{HashMap, HashSet};

use crate::fs::InodeId;

#[derive(Default)]
pub(crate) struct Holds {
    /// How many times each open inode is held.
    pub open: HashMap<InodeId, u64>,
    /// Whether orphans wait for [`Filesystem::forget`](super::Filesystem::forget).
    pub awaits_forget: bool,
    pub backlog: Option<Backlog>,
}

impl Holds {
    /// Nothing is in use, and any inode below `end` may be waiting to be deleted or trimmed.
    pub fn with_backlog_before(end: InodeId) -> Self {
        Self { backlog: Some(Backlog::before(end)), ..Self::default() }
    }
}

/// A pass over the orphans, and then over the files to trim.
pub(crate) struct Backlog {
    pub position: Position,
    /// The first inode that was made since.
    pub end: InodeId,
    /// The inodes that have lost their last name since, and that the kernel may still use.
    pub spared: HashSet<InodeId>,
}

/// The lowest inode that has yet to be looked at.
#[derive(Clone, Copy)]
pub(crate) enum Position {
    Orphans(InodeId),
    Trims(InodeId),
}

impl Backlog {
    pub fn before(end: InodeId) -> Self {
        Self { position: Position::Orphans(InodeId::ROOT), end, spared: HashSet::new() }
    }
}
