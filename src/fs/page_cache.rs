//! The kernel's page cache, which can be ahead of the pool.
//!
//! A store into a shared mapping reaches the pool only when the kernel writes its page back, yet
//! programs can read it at once. Whatever looks at files from inside the daemon therefore asks for
//! those pages first.

use super::InodeId;

/// A cache above the filesystem that may hold changes which it has not passed on yet.
pub(crate) trait PageCache: Send + Sync {
    /// Returns once all earlier changes to the selected files have been written or refused.
    fn write_back(&self, is_selected: &dyn Fn(InodeId) -> bool);
}
