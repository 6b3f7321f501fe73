//! The threads that keep an open pool going, mounted or not.
//!
//! One thread watches the backends, one commits, and one works on jobs, so that none waits for
//! another. They wake periodically, but on an idle pool none of them touches a disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::{error, info};
use parking_lot::{Condvar, Mutex};

use crate::engine::Engine;
use crate::jobs::{Event, Step};
use crate::pool::{Fault, Health};

/// An open pool with its threads running.
pub(crate) struct Service {
    engine: Engine,
    on_event: Box<dyn Fn(Event) + Send + Sync>,
    is_closing: AtomicBool,
    watch_waker: Waker,
    commit_waker: Waker,
    job_waker: Waker,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// Lets one thread sleep until a deadline, or until another wakes it.
#[derive(Default)]
struct Waker {
    is_woken: Mutex<bool>,
    woken: Condvar,
}

impl Waker {
    /// Ends the thread's present sleep, or else its next.
    fn wake(&self) {
        *self.is_woken.lock() = true;
        self.woken.notify_one();
    }
}

impl Service {
    /// From now on, whatever is written is durable within `commit_interval`.
    pub fn start(
        engine: Engine,
        commit_interval: Duration,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> io::Result<Arc<Self>> {
        let service = Arc::new(Self {
            engine,
            on_event: Box::new(on_event),
            is_closing: false.into(),
            watch_waker: Waker::default(),
            commit_waker: Waker::default(),
            job_waker: Waker::default(),
            threads: Mutex::default(),
        });
        // A write may just miss a commit. The next commit has the other half of the interval to run.
        let period = commit_interval / 2;
        let started = (service.spawn("watch", Self::watch_backends))
            .and_then(|()| service.spawn("commit", move |this| this.commit_every(period)))
            .and_then(|()| service.spawn("jobs", Self::work_on_jobs));
        // The threads that did start would keep the backends locked.
        if started.is_err()
            && let Err(fault) = service.close()
        {
            log::warn!("the pool was not closed cleanly: {fault}");
        }
        started.map(|()| service)
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        task: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<()> {
        let service = Arc::clone(self);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            // Without this thread the pool could not keep its guarantees, so it must stop writing.
            let _panic_guard = service.engine.store().catalog().guard_against_panic();
            task(&service);
        })?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Returns false if the thread is to exit.
    fn sleep_until(&self, time: Instant, waker: &Waker) -> bool {
        let mut is_woken = waker.is_woken.lock();
        waker.woken.wait_while_until(&mut is_woken, |is_woken| !*is_woken, time);
        *is_woken = false;
        !self.is_closing.load(SeqCst)
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Runs a command that may give the job thread something to do.
    pub fn command<T, E>(&self, command: impl FnOnce(&Engine) -> Result<T, E>) -> Result<T, E> {
        command(&self.engine).inspect(|_| self.job_waker.wake())
    }

    /// Stops the threads, makes everything durable and releases the backends.
    pub fn close(&self) -> Result<(), Fault> {
        self.is_closing.store(true, SeqCst);
        [&self.watch_waker, &self.commit_waker, &self.job_waker].into_iter().for_each(Waker::wake);
        let threads = std::mem::take(&mut *self.threads.lock());
        for thread in threads {
            // Closing the engine reports a thread that has panicked.
            _ = thread.join();
        }
        let closed = self.engine.close();
        self.engine.take_events().into_iter().for_each(&self.on_event);
        closed
    }

    fn watch_backends(&self) {
        let pool = self.engine.pool();
        loop {
            let next = Instant::now() + pool.limits().watch_period;
            pool.watch();
            let events = self.engine.take_events();
            // A commit readmits backends that have returned, and records lost ones in the labels.
            if pool.members().iter().any(|member| matches!(member.health(), Health::Joining))
                || events.iter().any(|event| matches!(event, Event::BackendLost { .. }))
            {
                self.commit_waker.wake();
            }
            events.into_iter().for_each(&self.on_event);
            if !self.sleep_until(next, &self.watch_waker) {
                return;
            }
        }
    }

    fn commit_every(&self, period: Duration) {
        let mut next = Instant::now() + period;
        let mut last_failure = None;
        while self.sleep_until(next, &self.commit_waker) {
            next = Instant::now() + period;
            let failure = self.engine.store().commit().err().map(|fault| fault.to_string());
            match &failure {
                _ if failure == last_failure => {}
                Some(cause) => error!("changes cannot be made durable for now: {cause}"),
                None => info!("changes are being made durable again"),
            }
            last_failure = failure;
        }
    }

    fn work_on_jobs(&self) {
        let mut delay = Duration::ZERO;
        while self.sleep_until(Instant::now() + delay, &self.job_waker) {
            delay = match self.engine.step() {
                Step::Worked { pause } => pause,
                Step::Idle => self.engine.pool().limits().idle_period,
            };
        }
    }
}
