//! Serving a burst of small requests from one program on a single thread, which need not be woken.
//!
//! The kernel gives each request to the thread that has waited longest. That thread has to be woken, on
//! another core and with cold caches, which takes longer than a small request itself. So while one program
//! sends request after request, all threads but one, the *listener*, are parked. The first to be parked
//! is the *watcher*, which [lends](LentThread) the listener to the program's core. Where that is not
//! possible, the listener polls for the next request instead.
//!
//! - A burst ends when several programs are active, when a request is large, when the mount is idle, and
//!   when a request has been kept waiting for a [`TICK`]. All threads are then released together. So a
//!   listener that is blocked or starved delays other requests by two ticks at most.
//! - The watcher takes no lock while the listener is lent.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::thread::{Pid, gettid};

use crate::backend::LentThread;
use crate::backend::polling::{self, BRIEF};
use crate::fuse::thread_status::ThreadStatus;

const TICK: Duration = Duration::from_millis(1);
/// A burst outlasts this many ticks without a request, as while its program waits for a commit.
const IDLE_TICKS: u32 = 4;
/// A listener that starves within this many ticks of being lent shares its core with a busy program. It is
/// then not lent for the [`LENDING_PAUSE`].
const TRIAL_TICKS: u32 = 4;
const LENDING_PAUSE: Duration = Duration::from_millis(50);
/// Each request from the previous request's caller adds one to the score, up to this. A burst lasts from
/// then until the score is zero.
const FULL_SCORE: u32 = 32;
/// What a pause, or a request from another caller, takes off. An occasional one does not end a burst.
const PENALTY: u32 = 4;

pub(crate) struct Bursts {
    threads: usize,
    /// The connection to the kernel.
    device: OnceLock<OwnedFd>,
    /// It is not held while a request is served.
    state: Mutex<State>,
    burst_ended: Condvar,
    progress: Progress,
    /// One more than the core of the last caller, or zero if that is not known. The listener looks it up,
    /// because that can block.
    callers_core: AtomicUsize,
    is_listener_lent: AtomicBool,
}

struct State {
    parked: usize,
    watcher: Option<Thread>,
    last_caller: u32,
    caller_located_at: Instant,
    last_finished_at: Instant,
    lending_paused_until: Instant,
    score: u32,
    is_in_burst: bool,
}

/// What the watcher reads. It changes only under the lock of the [`State`].
#[derive(Default)]
struct Progress {
    /// How many threads are serving a request.
    serving: AtomicUsize,
    finished_requests: AtomicU64,
    ended_bursts: AtomicU64,
    /// The listener's thread id, or zero.
    listener: AtomicI32,
}

/// A request that this thread is serving. Dropping it may park the thread, so no lock may be held then.
#[must_use]
pub(crate) struct Serving<'a>(&'a Bursts);

impl Bursts {
    pub fn new(threads: usize) -> Self {
        let now = Instant::now();
        let state = Mutex::new(State {
            parked: 0,
            watcher: None,
            last_caller: 0,
            caller_located_at: now,
            last_finished_at: now,
            lending_paused_until: now,
            score: 0,
            is_in_burst: false,
        });
        let (device, burst_ended, progress, callers_core, is_listener_lent) = Default::default();
        Self { threads, device, state, burst_ended, progress, callers_core, is_listener_lent }
    }

    pub fn connect(&self, device: OwnedFd) {
        self.device.get_or_init(|| device);
    }

    /// Begins a request from the thread with the id `caller`, which is zero for the kernel's own.
    pub fn begin(&self, caller: u32) -> Serving<'_> {
        let mut state = self.state.lock();
        self.progress.serving.fetch_add(1, Relaxed);
        let is_switch = caller != 0 && std::mem::replace(&mut state.last_caller, caller) != caller;
        state.score = match is_switch || state.last_finished_at.elapsed() > IDLE_TICKS * TICK {
            true => state.score.saturating_sub(PENALTY),
            false => FULL_SCORE.min(state.score + 1),
        };
        state.is_in_burst |= state.score == FULL_SCORE;
        if state.score == 0 {
            self.end_burst(&mut state);
        }
        Serving(self)
    }

    /// Begins a request that is worth a thread of its own, because others like it come at the same time.
    pub fn begin_large(&self) -> Serving<'_> {
        let mut state = self.state.lock();
        self.progress.serving.fetch_add(1, Relaxed);
        state.score = 0;
        self.end_burst(&mut state);
        Serving(self)
    }

    fn finish_request(&self) {
        thread_local! {
            static THREAD_ID: i32 = gettid().as_raw_pid();
        }
        let (mut state, progress) = (self.state.lock(), &self.progress);
        let others_serving = progress.serving.fetch_sub(1, Relaxed) - 1;
        progress.finished_requests.fetch_add(1, Relaxed);
        state.last_finished_at = Instant::now();
        if !state.is_in_burst {
            return;
        }
        if others_serving + state.parked + 1 < self.threads {
            return self.park(&mut state);
        }
        progress.listener.store(THREAD_ID.with(|id| *id), Relaxed);
        let (caller, now) = (state.last_caller, state.last_finished_at);
        let is_location_due = now >= state.caller_located_at + TICK;
        if is_location_due {
            state.caller_located_at = now;
        }
        drop(state);
        if is_location_due {
            let core = ThreadStatus::of(caller).and_then(|status| status.core());
            self.callers_core.store(core.map_or(0, |core| core + 1), Relaxed);
        }
        if !self.is_listener_lent.load(Relaxed) {
            polling::poll(BRIEF, || self.is_request_waiting());
        }
    }

    fn end_burst(&self, state: &mut State) {
        if std::mem::take(&mut state.is_in_burst) {
            (state.parked, state.score) = (0, state.score.saturating_sub(PENALTY));
            self.progress.listener.store(0, Relaxed);
            self.progress.ended_bursts.fetch_add(1, Relaxed);
            state.watcher.take().inspect(|watcher| watcher.unpark());
            self.burst_ended.notify_all();
        }
    }

    /// Returns when the burst has ended.
    fn park(&self, state: &mut MutexGuard<'_, State>) {
        state.parked += 1;
        let burst = self.progress.ended_bursts.load(Relaxed);
        let goes_on = || self.progress.ended_bursts.load(Relaxed) == burst;
        if state.watcher.is_some() {
            return self.burst_ended.wait_while(state, |_| goes_on());
        }
        state.watcher = Some(thread::current());
        let lend_from = state.lending_paused_until;
        if MutexGuard::unlocked(state, || self.watch(lend_from, goes_on)) {
            state.lending_paused_until = Instant::now() + LENDING_PAUSE;
        }
        if goes_on() {
            self.end_burst(state);
        }
    }

    /// Keeps the listener on its caller's core until the burst should end, and says whether it starved on trial.
    fn watch(&self, lend_from: Instant, goes_on: impl Fn() -> bool) -> bool {
        let Progress { serving, finished_requests, listener, .. } = &self.progress;
        let (mut lent, mut lent_ticks, mut idle_ticks, mut is_stuck) = (None, 0, 0, false);
        while goes_on() && idle_ticks < IDLE_TICKS && !is_stuck {
            if Instant::now() >= lend_from {
                lent = self.follow_caller(lent);
                self.is_listener_lent.store(lent.is_some(), Relaxed);
                lent_ticks += u32::from(lent.is_some());
            }
            let finished = finished_requests.load(Relaxed);
            thread::park_timeout(TICK);
            let is_still = goes_on() && finished_requests.load(Relaxed) == finished;
            idle_ticks = if is_still { idle_ticks + 1 } else { 0 };
            is_stuck = is_still && (serving.load(Relaxed) > 0 || self.is_request_waiting());
        }
        self.is_listener_lent.store(false, Relaxed);
        let status = || ThreadStatus::of(listener.load(Relaxed).unsigned_abs());
        is_stuck
            && (1..=TRIAL_TICKS).contains(&lent_ticks)
            && status().is_some_and(|status| status.is_runnable())
    }

    fn follow_caller(&self, lent: Option<LentThread>) -> Option<LentThread> {
        let listener = Pid::from_raw(self.progress.listener.load(Relaxed))?;
        let core = self.callers_core.load(Relaxed).checked_sub(1)?;
        lent.filter(|lent| lent.is(listener, core)).or_else(|| LentThread::new(listener, core))
    }

    /// The end of the connection counts too.
    fn is_request_waiting(&self) -> bool {
        self.device.get().is_some_and(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.finish_request();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Serves requests of one caller on a second thread until that thread is parked, and on this thread
    /// after it. Then runs `disturb`, which must get the second thread released.
    fn assert_released_by(disturb: impl FnOnce(&Bursts)) {
        let bursts = Bursts::new(2);
        let has_been_parked = || bursts.progress.ended_bursts.load(Relaxed) > 0;
        thread::scope(|scope| {
            let second = scope.spawn(|| {
                while !has_been_parked() {
                    drop(bursts.begin(7));
                }
            });
            while bursts.state.lock().parked == 0 && !second.is_finished() {}
            disturb(&bursts);
        });
        assert_eq!(bursts.state.lock().parked, 0);
    }

    #[test]
    fn parked_threads_are_released_when_the_mount_is_idle_or_a_request_is_stuck() {
        assert_released_by(|_| {});
        assert_released_by(|bursts| {
            let _stuck = bursts.begin(7);
            while bursts.state.lock().is_in_burst {}
        });
    }

    #[test]
    fn only_small_requests_of_mostly_one_caller_are_a_burst() {
        let bursts = Bursts::new(1);
        let is_burst_after = |callers: &[u32]| {
            // A pause would count against the burst.
            bursts.state.lock().last_finished_at = Instant::now() + Duration::from_secs(3600);
            callers.iter().for_each(|caller| std::mem::forget(bursts.begin(*caller)));
            bursts.state.lock().is_in_burst
        };
        assert!(!is_burst_after(&[1, 1, 0, 2, 2, 0].repeat(100)));
        assert!(is_burst_after(&[1, 0].repeat(100)) && is_burst_after(&[2, 1, 1]));
        assert!(!is_burst_after(&[2, 1].repeat(4)));
        assert!(is_burst_after(&[1; 100]));
        std::mem::forget(bursts.begin_large());
        assert!(!is_burst_after(&[1]));
    }
}
