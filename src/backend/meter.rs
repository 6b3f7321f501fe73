//! Counting the requests to one backend, and how long they take.
//!
//! That costs two readings of the host's clock and a lock for each request.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

/// The upper bounds of the latency histogram, from an SSD's read to a disk's spin-up.
pub(crate) const LATENCY_BOUNDS_MICROSECONDS: [u64; 12] = [
    100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000,
    30_000_000,
];

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Read,
    Write,
    Sync,
}

/// The requests of one kind that have ended, successfully or not.
#[derive(Clone, Copy, Default)]
pub(crate) struct RequestCounts {
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    pub(crate) time: Duration,
    /// How many took no longer than each of [`LATENCY_BOUNDS_MICROSECONDS`].
    pub(crate) within: [u64; LATENCY_BOUNDS_MICROSECONDS.len()],
}

/// What a meter shows at one moment.
pub(crate) struct MeterReading {
    /// When it began to count, and how long ago that is.
    pub(crate) since: SystemTime,
    pub(crate) age: Duration,
    pub(crate) reads: RequestCounts,
    pub(crate) writes: RequestCounts,
    pub(crate) syncs: RequestCounts,
    /// How many tasks are under way, and for how long the oldest has been.
    pub(crate) running: usize,
    pub(crate) longest_wait: Duration,
}

pub(crate) struct Meter {
    uptime: Box<dyn Fn() -> Duration + Send + Sync>,
    since: SystemTime,
    since_uptime: Duration,
    /// Not held across I/O.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By [`Operation`].
    stats: [RequestCounts; 3],
    /// The number of each task that is under way and the uptime at which it began, oldest first.
    running: VecDeque<(u64, Duration)>,
    tasks_begun: u64,
}

impl Meter {
    pub(crate) fn new(
        since: SystemTime,
        uptime: impl Fn() -> Duration + Send + Sync + 'static,
    ) -> Self {
        Self { since, since_uptime: uptime(), uptime: Box::new(uptime), state: Mutex::default() }
    }

    /// Counts a `task` as under way while it runs. Any call can hang, not only those that are timed.
    pub(crate) fn while_running<T>(&self, task: impl FnOnce() -> T) -> T {
        let (began, mut state) = ((self.uptime)(), self.state.lock());
        state.tasks_begun += 1;
        let number = state.tasks_begun;
        state.running.push_back((number, began));
        drop(state);
        let result = task();
        self.state.lock().running.retain(|(other, _)| *other != number);
        result
    }

    /// Stops counting the tasks that are under way, as they hang on a mount that has been replaced.
    pub(crate) fn forget_running(&self) {
        self.state.lock().running.clear();
    }

    /// Makes a `request`, and counts it with the `bytes` that its result stands for.
    pub(super) fn time<T>(
        &self,
        operation: Operation,
        request: impl FnOnce() -> T,
        bytes: impl FnOnce(&T) -> usize,
    ) -> T {
        let began = (self.uptime)();
        let result = request();
        let took = (self.uptime)().saturating_sub(began);
        self.state.lock().stats[operation as usize].add(bytes(&result) as u64, took);
        result
    }

    pub(crate) fn reading(&self) -> MeterReading {
        let (now, state) = ((self.uptime)(), self.state.lock());
        let [reads, writes, syncs] = state.stats;
        let oldest = state.running.front().map_or(now, |(_, began)| *began);
        MeterReading {
            since: self.since,
            age: now.saturating_sub(self.since_uptime),
            reads,
            writes,
            syncs,
            running: state.running.len(),
            longest_wait: now.saturating_sub(oldest),
        }
    }
}

impl RequestCounts {
    fn add(&mut self, bytes: u64, took: Duration) {
        self.requests += 1;
        self.bytes += bytes;
        self.time += took;
        for (count, bound) in self.within.iter_mut().zip(LATENCY_BOUNDS_MICROSECONDS) {
            *count += u64::from(took <= Duration::from_micros(bound));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::simulated::Machine;

    #[test]
    fn a_request_counts_under_every_bound_that_it_meets() {
        let machine = Machine::new(0);
        let host = machine.host();
        let meter = Meter::new(host.now(), move || host.uptime());
        for microseconds in [100, 101, 2_000_000, 31_000_000] {
            let request = || machine.pass_time(Duration::from_micros(microseconds));
            meter.time(Operation::Write, request, |()| 4096);
        }
        let MeterReading { reads, writes, age, .. } = meter.reading();
        assert_eq!((reads.requests, writes.requests, writes.bytes), (0, 4, 4 * 4096));
        assert_eq!(writes.within, [1, 2, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3]);
        assert_eq!([writes.time, age], [Duration::from_micros(33_000_201); 2]);
    }

    #[test]
    fn the_oldest_task_shows_until_it_ends_or_is_forgotten() {
        let machine = Machine::new(0);
        let host = machine.host();
        let meter = Meter::new(host.now(), move || host.uptime());
        let shown = || (meter.reading().running, meter.reading().longest_wait.as_secs());
        meter.while_running(|| {
            machine.pass_time(Duration::from_secs(5));
            assert_eq!(meter.while_running(shown), (2, 5));
            assert_eq!(shown(), (1, 5));
            meter.forget_running();
            assert_eq!(meter.while_running(shown), (1, 0));
        });
        assert_eq!(shown(), (0, 0));
    }
}
