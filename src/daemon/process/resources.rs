//! The process's limits on memory and open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Every backend has many files open, and the usual soft limit is only 1024.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}

/// By default glibc gives each thread its own arena, which never shrinks from its peak. Cached and
/// dirty data is allocated by whichever thread is free, so that adds up to twice the memory in use.
///
/// Call this before any thread is started.
pub(crate) fn use_one_malloc_arena() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and changes only how later allocations are placed.
    if unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) } == 0 {
        log::warn!("the allocator keeps its many arenas, so memory may grow beyond its bound");
    }
}
