//! The process's limits on memory, open files and core dumps.

use std::io;

use rustix::process::{
    DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit,
};

/// Every backend has many files open, and the usual soft limit is only 1024.
pub(crate) fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Keeps keys and plaintext out of core dumps, and away from debuggers that are not root's.
pub(crate) fn forbid_core_dumps() -> io::Result<()> {
    setrlimit(Resource::Core, Rlimit { current: Some(0), ..getrlimit(Resource::Core) })?;
    // The limit alone does not stop a dump that is piped to a program.
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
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
