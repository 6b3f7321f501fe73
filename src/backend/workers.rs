//! A queue of tasks with its own threads, so that a caller can give up on a task that hangs.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::thread::sched_getcpu;

use super::Host;
use super::clock::{TICK, running_time};
use super::polling::{self, BRIEF};
use super::scheduling::spawn_thread;

type Task = Box<dyn FnOnce() + Send>;

/// If two checks of a task are further apart than this, the process may have been stopped between.
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Runs tasks on threads that are started as they are needed. Once this is dropped they finish
/// what is queued and end; nobody waits for them.
pub(crate) struct Workers {
    name: &'static str,
    /// With none, a task runs at once on the thread that submits it.
    thread_limit: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    /// The numbers of the running tasks, oldest first.
    running: Vec<u64>,
    started: u64,
    oldest: Option<Observation>,
    /// Whether the last task to end was [`BRIEF`].
    was_brief: bool,
    /// The core on which the last task's caller polls for it. That caller is likely to bring another task
    /// soon, unless a thread that polls for that takes the core from it.
    pollers_core: Option<usize>,
    /// Whether a thread is polling for the next task, so that none has to be woken for that.
    is_lingering: bool,
    threads: usize,
    closed: bool,
}

/// A task as [`Workers::watch_oldest_task`] last saw it.
struct Observation {
    task: u64,
    at: Instant,
    seen_for: Duration,
}

impl Workers {
    pub(crate) fn new(host: &dyn Host, name: &'static str, thread_limit: usize) -> Self {
        let thread_limit = if host.is_threaded() { thread_limit } else { 0 };
        Self { name, thread_limit, shared: Arc::default() }
    }

    /// Queues a task whose result the caller may wait for.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let (pending, task) = Pending::of(task);
        self.spawn(task);
        pending
    }

    /// Queues a task whose caller has nothing else to do until it ends, and so may poll for it.
    pub(crate) fn submit_and_poll<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let mut queue = self.shared.queue.lock();
        let is_brief = queue.was_brief;
        queue.pollers_core = is_brief.then(sched_getcpu);
        drop(queue);
        Pending { is_brief, ..self.submit(task) }
    }

    /// Queues a task that overlaps with its caller. With no threads it runs only once it is waited
    /// for, so that a simulation sees the overlap too.
    pub(crate) fn submit_in_background<T: Send + 'static>(
        &self,
        task: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        if self.thread_limit > 0 {
            return self.submit(task);
        }
        let (pending, task) = Pending::of(task);
        *pending.unstarted.lock() = Some(Box::new(task));
        pending
    }

    /// Queues a task that has no result.
    pub(crate) fn spawn(&self, task: impl FnOnce() + Send + 'static) {
        let mut queue = self.shared.queue.lock();
        let all_busy = queue.running.len() + queue.tasks.len() >= queue.threads;
        if all_busy && queue.threads < self.thread_limit {
            let shared = Arc::clone(&self.shared);
            match spawn_thread(self.name, move || shared.work()) {
                Ok(()) => queue.threads += 1,
                Err(error) => log::warn!("cannot start another {} thread: {error}", self.name),
            }
        }
        if queue.threads == 0 {
            drop(queue);
            return task();
        }
        queue.tasks.push_back(Box::new(task));
        let is_expected = queue.is_lingering && queue.tasks.len() == 1;
        drop(queue);
        if !is_expected {
            self.shared.work_arrived.notify_one();
        }
    }

    /// How long the oldest task has been seen to run. To be called about once a second.
    pub(crate) fn watch_oldest_task(&self) -> Duration {
        let mut queue = self.shared.queue.lock();
        let (task, at) = (queue.running.first().copied(), Instant::now());
        let seen_for = match queue.oldest.take().filter(|earlier| Some(earlier.task) == task) {
            Some(earlier) if at - earlier.at > MAX_CHECK_INTERVAL => earlier.seen_for + TICK,
            Some(earlier) => earlier.seen_for + (at - earlier.at),
            None => Duration::ZERO,
        };
        queue.oldest = task.map(|task| Observation { task, at, seen_for });
        seen_for
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.work_arrived.notify_all();
    }
}

impl Shared {
    fn work(&self) {
        let mut queue = self.queue.lock();
        loop {
            if let Some(task) = queue.tasks.pop_front() {
                queue.started += 1;
                let number = queue.started;
                queue.running.push(number);
                let started = Instant::now();
                // The panic hook has reported it, and the next tasks still need their thread.
                _ = MutexGuard::unlocked(&mut queue, || {
                    panic::catch_unwind(AssertUnwindSafe(task))
                });
                queue.was_brief = started.elapsed() < BRIEF;
                queue.running.retain(|other| *other != number);
            } else if queue.closed {
                return;
            } else if queue.pollers_core.take().is_some_and(|core| core != sched_getcpu())
                && !queue.is_lingering
            {
                queue.is_lingering = true;
                let has_task = || !self.queue.lock().tasks.is_empty();
                MutexGuard::unlocked(&mut queue, || polling::poll(BRIEF, has_task));
                queue.is_lingering = false;
            } else {
                self.work_arrived.wait(&mut queue);
            }
        }
    }
}

/// The result of a task that may not have finished.
pub(crate) struct Pending<T> {
    slot: Arc<Slot<T>>,
    /// By the clock that stops while the process is stopped.
    submitted: Duration,
    /// Whether it is expected to be [`BRIEF`].
    is_brief: bool,
    unstarted: Mutex<Option<Task>>,
}

struct Slot<T> {
    /// With the running time at which the task ended. A task that panicked has no value.
    result: Mutex<Option<(Option<T>, Duration)>>,
    filled: Condvar,
}

impl<T: Send + 'static> Pending<T> {
    /// The result of `task`, and the closure that produces that result.
    fn of(task: impl FnOnce() -> T + Send + 'static) -> (Self, impl FnOnce() + Send + 'static) {
        let slot = Arc::new(Slot { result: Mutex::new(None), filled: Condvar::new() });
        let pending = Self {
            slot: Arc::clone(&slot),
            submitted: running_time(),
            is_brief: false,
            unstarted: Mutex::new(None),
        };
        (pending, move || {
            let (value, panic) = match panic::catch_unwind(AssertUnwindSafe(task)) {
                Ok(value) => (Some(value), None),
                Err(panic) => (None, Some(panic)),
            };
            *slot.result.lock() = Some((value, running_time()));
            slot.filled.notify_one();
            if let Some(panic) = panic {
                panic::resume_unwind(panic);
            }
        })
    }
}

impl<T> Pending<T> {
    /// Whether the task finishes within `timeout` of being submitted, waiting if need be.
    pub(crate) fn finishes_within(&self, timeout: Duration) -> bool {
        let unstarted = self.unstarted.lock().take_if(|_| !timeout.is_zero());
        unstarted.into_iter().for_each(|task| task());
        #[cfg(any(test, fuzzing))]
        super::simulated::note_wait();
        let waited = || running_time().saturating_sub(self.submitted);
        if self.is_brief {
            let limit = BRIEF.min(timeout).saturating_sub(waited());
            polling::poll(limit, || self.slot.result.lock().is_some());
        }
        let mut result = self.slot.result.lock();
        while result.is_none() {
            let waited = waited();
            if waited >= timeout {
                return false;
            }
            self.slot.filled.wait_for(&mut result, (timeout - waited).min(TICK));
        }
        true
    }

    /// The result, unless the task panics or takes longer than `timeout` from when it was submitted.
    pub(crate) fn wait(self, timeout: Duration) -> Option<T> {
        self.finishes_within(timeout);
        self.slot.result.lock().take().and_then(|(result, _)| result)
    }

    /// How long the task took from when it was submitted, or has taken so far.
    pub(crate) fn took(&self) -> Duration {
        let ended = self.slot.result.lock().as_ref().map_or_else(running_time, |(_, at)| *at);
        ended.saturating_sub(self.submitted)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use rustix::time::{ClockId, clock_gettime};

    use super::*;
    use crate::backend::LocalHost;

    #[test]
    fn a_hung_task_times_out_and_holds_up_no_other() {
        let workers = Workers::new(&LocalHost, "test", 2);
        let (release, released) = mpsc::channel::<()>();
        let hung = workers.submit(move || released.recv());
        assert_eq!(workers.submit(|| 7).wait(Duration::from_secs(60)), Some(7));
        assert!(!hung.finishes_within(Duration::from_millis(20)));
        release.send(()).unwrap();
        assert_eq!(hung.wait(Duration::from_secs(60)), Some(Ok(())));
    }

    #[test]
    fn a_task_that_panics_keeps_nobody_waiting() {
        let workers = Workers::new(&LocalHost, "test", 1);
        let failed = workers.submit::<()>(|| panic!("on purpose"));
        assert!(failed.finishes_within(Duration::from_secs(60)));
        assert_eq!(failed.wait(Duration::ZERO), None);
        assert_eq!(workers.submit(|| 7).wait(Duration::from_secs(60)), Some(7));
    }

    #[test]
    fn a_polling_caller_sleeps_when_a_task_is_not_as_brief_as_the_last() {
        let workers = Workers::new(&LocalHost, "test", 1);
        workers.shared.queue.lock().was_brief = true;
        let (release, released) = mpsc::channel::<()>();
        let hung = workers.submit_and_poll(move || released.recv());
        let busy_time =
            || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).expect("it is positive");
        let before = busy_time();
        assert!(hung.is_brief && !hung.finishes_within(Duration::from_millis(300)));
        assert!(busy_time() - before < Duration::from_millis(100));
        release.send(()).unwrap();
        assert_eq!(hung.wait(Duration::from_secs(60)), Some(Ok(())));
    }
}
