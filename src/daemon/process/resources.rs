//! Keeping the C library's allocator within the memory that the pool means to use.

/// By default each thread gets a heap of its own, and keeps the most that it ever took. Cached and
/// held bytes come from whichever thread is free, so that adds up to twice what is in use.
///
/// Call this before any thread is started.
pub(crate) fn use_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and changes only how later allocations are placed.
    if unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) } == 0 {
        log::warn!("the allocator keeps its many heaps, so memory may grow beyond its bound");
    }
}
