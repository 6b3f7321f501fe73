//! Keeping the kernel's page cache consistent with the pool, including pages dirtied through `mmap`.

pub(super) mod eviction;
pub(super) mod mapped_files;
pub(super) mod open_files;
