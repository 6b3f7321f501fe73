//! The pool-wide lock that views share and a transaction holds alone, and how it is kept free of I/O.
//!
//! Which rows an operation needs shows only as it reads them, and any row may have to come from a
//! disk. So an operation that is [`restartable`] releases the gate before it reads a page.
//! Afterwards it takes the gate back if no transaction has ended meanwhile. Otherwise what it has read
//! may be out of date, so its read fails and it starts again, now with that page in the cache.
//!
//! - The gate is taken back only if it is free at once. The operation may hold locks that come after
//!   the gate in the lock order.
//! - The guard of a restartable operation is kept in its thread, because pages are read in a callback
//!   from redb.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{ArcRwLockReadGuard, ArcRwLockWriteGuard, RawRwLock, RwLock};
use serde::{Deserialize, Serialize};

use crate::pool::Fault;

#[derive(Default)]
pub(super) struct Gate {
    /// Guards the rows. The number counts the exclusive holds that have ended.
    lock: Arc<RwLock<u64>>,
    waited_ns: AtomicU64,
    exclusive_ns: Arc<AtomicU64>,
}

/// The field names are part of `twillfs status --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LockStats {
    /// How long all threads together have waited for the gate.
    pub(crate) waited_seconds: f64,
    /// How long transactions have held it.
    pub(crate) exclusive_seconds: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Shared,
    Exclusive,
}

/// One run of a restartable operation. It is used up by the view or transaction that it begins.
pub(crate) struct Attempt {
    may_release: bool,
}

/// Holds the gate until it is dropped.
pub(crate) struct Hold {
    /// `None` while the guard is in [`RELEASABLE`].
    guard: Option<Guard>,
    _stays_on_its_thread: PhantomData<*const ()>,
}

enum Guard {
    Shared(ArcRwLockReadGuard<RawRwLock, u64>),
    Exclusive(ArcRwLockWriteGuard<RawRwLock, u64>, Stopwatch),
}

/// Adds its own lifetime to a counter of nanoseconds.
struct Stopwatch(Arc<AtomicU64>, Instant);

/// What has become of the gate in this thread's restartable operation.
#[derive(Default)]
enum Releasable {
    #[default]
    Absent,
    Held(Guard),
    Released {
        lock: Arc<RwLock<u64>>,
        /// The counter of an exclusive hold.
        exclusive_ns: Option<Arc<AtomicU64>>,
        transactions: u64,
    },
    /// It could not be taken back.
    Lost,
    /// The same, after a read that has failed. Starting again would only repeat the failure.
    Failed,
}

/// Puts back the state of an enclosing operation, also after a panic.
struct Enclosing(Releasable);

thread_local! {
    static RELEASABLE: RefCell<Releasable> = RefCell::default();
}

impl Attempt {
    /// For an operation that cannot start again, and so keeps the gate while it reads pages.
    pub(crate) const ONLY: Self = Self { may_release: false };
}

impl Gate {
    pub(super) fn acquire(&self, access: Access, attempt: Attempt) -> Hold {
        #[cfg(test)]
        super::cost_counter::count_gate();
        let lock = &self.lock;
        let guard = match access {
            Access::Shared => Guard::Shared(
                lock.try_read_arc().unwrap_or_else(|| self.timing_the_wait(|| lock.read_arc())),
            ),
            Access::Exclusive => Guard::Exclusive(
                lock.try_write_arc().unwrap_or_else(|| self.timing_the_wait(|| lock.write_arc())),
                Stopwatch(Arc::clone(&self.exclusive_ns), Instant::now()),
            ),
        };
        let mut hold = Hold { guard: Some(guard), _stays_on_its_thread: PhantomData };
        if let Some(guard) = hold.guard.take_if(|_| attempt.may_release) {
            RELEASABLE.set(Releasable::Held(guard));
        }
        hold
    }

    fn timing_the_wait<T>(&self, lock: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let guard = lock();
        self.waited_ns.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
        guard
    }

    pub(super) fn stats(&self) -> LockStats {
        let seconds =
            |counter: &AtomicU64| Duration::from_nanos(counter.load(Relaxed)).as_secs_f64();
        let (waited_seconds, exclusive_seconds) =
            (seconds(&self.waited_ns), seconds(&self.exclusive_ns));
        LockStats { waited_seconds, exclusive_seconds }
    }
}

impl Hold {
    /// Keeps the gate from now on, even while pages are read. This must succeed before the operation
    /// changes anything that others can see.
    pub(super) fn keep(&mut self) -> Result<(), Fault> {
        if self.guard.is_none() {
            self.guard = take_releasable_guard();
        }
        self.guard.as_ref().map(drop).ok_or(Fault::Restarting)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(Guard::Exclusive(mut transactions, _)) =
            self.guard.take().or_else(take_releasable_guard)
        {
            *transactions += 1;
        }
    }
}

impl Drop for Enclosing {
    fn drop(&mut self) {
        RELEASABLE.set(std::mem::take(&mut self.0));
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        self.0.fetch_add(self.1.elapsed().as_nanos() as u64, Relaxed);
    }
}

fn take_releasable_guard() -> Option<Guard> {
    match RELEASABLE.take() {
        Releasable::Held(guard) => Some(guard),
        without_guard => {
            RELEASABLE.set(without_guard);
            None
        }
    }
}

/// Runs `operation` until it gets through without losing the gate. After `restarts` failures it keeps
/// the gate, so that it ends even if its pages do not stay in the cache.
pub(super) fn restartable<T>(restarts: usize, mut operation: impl FnMut(Attempt) -> T) -> T {
    for _ in 0..restarts {
        let _enclosing = Enclosing(RELEASABLE.take());
        let outcome = operation(Attempt { may_release: true });
        if !matches!(RELEASABLE.take(), Releasable::Lost) {
            return outcome;
        }
    }
    operation(Attempt::ONLY)
}

/// Releases the gate if this thread holds it for a restartable operation.
pub(super) fn release_for_io() {
    RELEASABLE.with_borrow_mut(|state| {
        let (lock, exclusive_ns, transactions) = match state {
            Releasable::Held(Guard::Shared(guard)) => {
                (ArcRwLockReadGuard::rwlock(guard), None, **guard)
            }
            Releasable::Held(Guard::Exclusive(guard, Stopwatch(counter, _))) => {
                (ArcRwLockWriteGuard::rwlock(guard), Some(Arc::clone(counter)), **guard)
            }
            _ => return,
        };
        *state = Releasable::Released { lock: Arc::clone(lock), exclusive_ns, transactions };
    });
}

/// Undoes [`release_for_io`], if that has released the gate. Every read of the database passes its
/// `outcome` through this.
pub(super) fn resume<T>(outcome: Result<T, Fault>) -> Result<T, Fault> {
    RELEASABLE.with_borrow_mut(|state| {
        if let Releasable::Released { lock, exclusive_ns, transactions } = state {
            let guard = match exclusive_ns.take() {
                None => lock.try_read_arc().filter(|now| **now == *transactions).map(Guard::Shared),
                Some(counter) => lock
                    .try_write_arc()
                    .filter(|now| **now == *transactions)
                    .map(|guard| Guard::Exclusive(guard, Stopwatch(counter, Instant::now()))),
            };
            let without_guard = if outcome.is_ok() { Releasable::Lost } else { Releasable::Failed };
            *state = guard.map_or(without_guard, Releasable::Held);
        }
        if matches!(state, Releasable::Lost) { Err(Fault::Restarting) } else { outcome }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs an operation that reads one page, during which `meanwhile` runs. Returns what each attempt got.
    fn attempts(
        access: Access,
        restarts: usize,
        meanwhile: impl Fn(&Gate, usize) + Sync,
    ) -> Vec<bool> {
        let (gate, mut outcomes) = (Gate::default(), Vec::new());
        restartable(restarts, |attempt| {
            let mut hold = gate.acquire(access, attempt);
            release_for_io();
            if !gate.lock.is_locked() {
                std::thread::scope(|scope| _ = scope.spawn(|| meanwhile(&gate, outcomes.len())));
            }
            let is_resumed = resume(Ok(())).is_ok();
            assert_eq!([hold.keep().is_ok(), gate.lock.is_locked()], [is_resumed; 2]);
            outcomes.push(is_resumed);
        });
        assert!(!gate.lock.is_locked());
        outcomes
    }

    #[test]
    fn only_a_transaction_during_the_read_restarts_an_operation() {
        for access in [Access::Shared, Access::Exclusive] {
            let view = |gate: &Gate, _| drop(gate.acquire(Access::Shared, Attempt::ONLY));
            assert_eq!(attempts(access, 8, view), [true]);
            let two_transactions = |gate: &Gate, attempt| {
                if attempt < 2 {
                    restartable(1, |attempt| drop(gate.acquire(Access::Exclusive, attempt)));
                }
            };
            assert_eq!(attempts(access, 8, two_transactions), [false, false, true]);
        }
    }

    #[test]
    fn a_read_that_fails_is_not_repeated() {
        let (gate, mut attempts) = (Gate::default(), 0);
        let outcome = restartable(8, |attempt| {
            let _hold = gate.acquire(Access::Shared, attempt);
            attempts += 1;
            release_for_io();
            drop(gate.acquire(Access::Exclusive, Attempt::ONLY));
            resume::<()>(Err(Fault::CorruptCatalog))
        });
        assert!(matches!((outcome, attempts), (Err(Fault::CorruptCatalog), 1)));
    }

    #[test]
    fn the_last_attempt_keeps_the_gate() {
        let transaction = |gate: &Gate, _| drop(gate.acquire(Access::Exclusive, Attempt::ONLY));
        assert_eq!(attempts(Access::Exclusive, 2, transaction), [false, false, true]);
    }
}
