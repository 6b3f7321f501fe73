//! Keeping a panic from making damage durable.
//!
//! A panic shows that some state in memory is wrong, and unwinding may leave more of it half changed.
//! So it sets a latch, after which the pool writes no log record and no label. To the pool that is a
//! crash, which loses nothing that was synced.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

static HAS_PROCESS_PANICKED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_CONTAINING: Cell<bool> = const { Cell::new(false) };
}

/// Whether one pool's state in memory can no longer be trusted.
#[derive(Default)]
pub(crate) struct PanicLatch(AtomicBool);

/// Sets its latch if a panic unwinds through it. It must be dropped before the locks that guard the
/// state in question.
pub(crate) struct PanicGuard<'a> {
    latch: &'a PanicLatch,
    /// A pool may be closed, in good order, while an unrelated panic unwinds.
    was_panicking: bool,
}

impl PanicLatch {
    pub(crate) fn guard(&self) -> PanicGuard<'_> {
        PanicGuard { latch: self, was_panicking: thread::panicking() }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(SeqCst) || HAS_PROCESS_PANICKED.load(SeqCst)
    }

    /// Sets every latch in the process. A panic hook calls this before anything unwinds.
    pub(crate) fn set_all() {
        HAS_PROCESS_PANICKED.store(true, SeqCst);
    }
}

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if thread::panicking() && !self.was_panicking {
            self.latch.0.store(true, SeqCst);
        }
    }
}

/// Runs `work`, and gives `None` if it panics. The caller must then discard all that it could have
/// changed. This is for dependencies that panic on malformed bytes.
pub(crate) fn contain_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    let was_containing = IS_CONTAINING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINING.set(was_containing);
    outcome.ok()
}

/// A value whose destructor runs within [`contain_panic`].
pub(crate) struct Contained<T>(Option<T>);

impl<T> From<T> for Contained<T> {
    fn from(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only dropping takes the value")
    }
}

impl<T> DerefMut for Contained<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect("only dropping takes the value")
    }
}

impl<T> Drop for Contained<T> {
    fn drop(&mut self) {
        contain_panic(|| drop(self.0.take()));
    }
}

/// Whether [`contain_panic`] would catch a panic in this thread, so that the process need not end.
pub(crate) fn is_panic_contained() -> bool {
    IS_CONTAINING.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_the_destructor_of_a_contained_value_is_contained() {
        struct Poisoned<'a>(&'a Cell<bool>);
        impl Drop for Poisoned<'_> {
            fn drop(&mut self) {
                self.0.set(is_panic_contained());
                panic!("on purpose");
            }
        }
        let was_contained = Cell::new(false);
        drop(Contained::from(Poisoned(&was_contained)));
        assert!(was_contained.get());
    }
}
