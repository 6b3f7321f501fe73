//! Limits how many serving threads one class of requests can occupy.
//!
//! Any change may have to wait: for dirty data to be flushed, for the cleaner, or for a disk that
//! hangs. If such requests took every serving thread, not even a read from the cache would be
//! answered. So only a few threads work in a lane at a time. A request that finds the lane full is
//! queued, and its thread returns to the kernel. A thread empties the queue before it leaves the
//! lane, so a lane needs no threads of its own, and no hand-off while it has a free slot.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// The memory that a queued request is assumed to take, besides its payload.
const REQUEST_OVERHEAD_BYTES: usize = 1 << 10;

type Task<Context> = Box<dyn FnOnce(&Context) + Send>;

/// No task may wait for another request, which could be queued behind it.
pub(crate) struct Lane<Context> {
    thread_limit: usize,
    queue_limit_bytes: usize,
    state: Mutex<State<Context>>,
}

/// The queue is empty unless `threads` has reached its limit.
struct State<Context> {
    threads: usize,
    /// Each task with its weight in bytes, oldest first.
    queue: VecDeque<(usize, Task<Context>)>,
    queued_bytes: usize,
}

/// The calling thread's place in a lane.
#[must_use]
struct Slot<'a, Context>(&'a Lane<Context>);

impl<Context> Lane<Context> {
    pub fn new(thread_limit: usize, queue_limit_bytes: usize) -> Self {
        let state = Mutex::new(State { threads: 0, queue: VecDeque::new(), queued_bytes: 0 });
        Self { thread_limit, queue_limit_bytes, state }
    }

    /// Like [`submit`](Self::submit), for a borrowed payload. It is copied only if the lane is full.
    pub fn submit_with(
        &self,
        context: &Context,
        payload: &[u8],
        task: impl FnOnce(&Context, &[u8]) + Send + 'static,
    ) {
        if let Some(slot) = self.try_enter() {
            return slot.run(context, |context| task(context, payload));
        }
        let payload = payload.to_vec();
        self.submit(context, payload.len(), move |context| task(context, &payload));
    }

    fn try_enter(&self) -> Option<Slot<'_, Context>> {
        let mut state = self.state.lock();
        (state.threads < self.thread_limit).then(|| {
            state.threads += 1;
            Slot(self)
        })
    }

    /// Runs `task` now or queues it. If the queue is full too, the task runs now anyway, so that
    /// further requests wait in the kernel and take no memory here.
    pub fn submit(
        &self,
        context: &Context,
        payload_bytes: usize,
        task: impl FnOnce(&Context) + Send + 'static,
    ) {
        let weight_bytes = payload_bytes + REQUEST_OVERHEAD_BYTES;
        let mut state = self.state.lock();
        if state.threads < self.thread_limit {
            state.threads += 1;
            drop(state);
            Slot(self).run(context, task);
        } else if state.queued_bytes + weight_bytes <= self.queue_limit_bytes {
            state.queued_bytes += weight_bytes;
            state.queue.push_back((weight_bytes, Box::new(task)));
        } else {
            drop(state);
            task(context);
        }
    }
}

impl<Context> Slot<'_, Context> {
    /// Runs `task` and then the queued tasks, and frees the slot.
    fn run(self, context: &Context, task: impl FnOnce(&Context)) {
        task(context);
        loop {
            let mut state = self.0.state.lock();
            let Some((weight_bytes, task)) = state.queue.pop_front() else {
                state.threads -= 1;
                return;
            };
            state.queued_bytes -= weight_bytes;
            drop(state);
            task(context);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Log = Mutex<Vec<u32>>;

    fn submit(lane: &Lane<Log>, log: &Log, payload_bytes: usize, number: u32) {
        lane.submit(log, payload_bytes, move |log| log.lock().push(number));
    }

    #[test]
    fn a_full_lane_queues_tasks_for_the_thread_that_is_in_it() {
        let (lane, log) = (Lane::new(1, 1 << 20), Log::default());
        let slot = lane.try_enter().unwrap();
        assert!(lane.try_enter().is_none());
        (1..=3).for_each(|number| submit(&lane, &log, 0, number));
        assert!(log.lock().is_empty());

        slot.run(&log, |log| log.lock().push(0));
        submit(&lane, &log, 0, 4);
        assert_eq!(*log.lock(), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn a_full_queue_makes_the_caller_do_the_work() {
        let (lane, log) = (Lane::new(1, 1 << 20), Log::default());
        for _ in 0..2 {
            let slot = lane.try_enter().unwrap();
            (1..=3).for_each(|number| submit(&lane, &log, 400 << 10, number));
            slot.run(&log, |_| {});
        }
        assert_eq!(*log.lock(), [3, 1, 2, 3, 1, 2]);
    }
}
