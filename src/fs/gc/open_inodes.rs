//! Which inodes are open, and so outlive their last name.
//!
//! The kernel's other references are not counted, as that would take memory for every inode that it
//! caches. Instead, the kernel reports when it forgets an inode, and only then is an orphan deleted.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::fs::InodeId;

#[derive(Default)]
pub(crate) struct OpenInodes(Mutex<OpenCounts>);

#[derive(Default)]
pub(crate) struct OpenCounts {
    by_inode: HashMap<InodeId, u64>,
    /// Whether orphans are kept until the kernel forgets them.
    awaits_forget: bool,
}

impl OpenInodes {
    pub fn open(&self, id: InodeId) {
        *self.0.lock().by_inode.entry(id).or_default() += 1;
    }

    /// Undoes one [`open`](Self::open). Returns whether the inode is no longer open.
    pub fn close(&self, id: InodeId) -> bool {
        let by_inode = &mut self.0.lock().by_inode;
        let left = by_inode.remove(&id).map(|count| count - 1).filter(|left| *left > 0);
        by_inode.extend(left.map(|left| (id, left)));
        left.is_none()
    }

    /// `None` if the inode is open. Otherwise it cannot be opened while the result lives.
    pub fn lock_if_closed(&self, id: InodeId) -> Option<impl Drop> {
        Some(self.0.lock()).filter(|counts| !counts.by_inode.contains_key(&id))
    }

    pub fn any_in_snapshot(&self, number: u64) -> bool {
        self.0.lock().by_inode.keys().any(|id| id.split().0 == Some(number))
    }

    pub fn await_forgets(&self) {
        self.0.lock().awaits_forget = true;
    }

    pub fn awaits_forget(&self) -> bool {
        self.0.lock().awaits_forget
    }

    pub fn replace(&self, counts: OpenCounts) -> OpenCounts {
        std::mem::replace(&mut self.0.lock(), counts)
    }
}
