//! The threads that keep an open pool going, mounted or not.
//!
//! One thread watches the backends, one commits, and one works on jobs, so that none waits for
//! another. They wake periodically, but on an idle pool none of them touches a disk.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::{error, info};
use parking_lot::Mutex;

use crate::engine::Engine;
use crate::jobs::{Accepted, Event, JobControl, Maintenance, Rejection, Request, Step};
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

struct Waker(SyncSender<()>);

impl Waker {
    /// Ends a thread's present sleep, or else its next.
    fn wake(&self) {
        // If the channel is full, the thread has been woken already.
        _ = self.0.try_send(());
    }
}

impl Service {
    /// From now on, whatever is written is durable within `commit_interval`.
    pub fn start(
        engine: Engine,
        commit_interval: Duration,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> io::Result<Arc<Self>> {
        let [watch, commit, jobs] = [(); 3].map(|()| mpsc::sync_channel(1));
        let service = Arc::new(Self {
            engine,
            on_event: Box::new(on_event),
            is_closing: false.into(),
            watch_waker: Waker(watch.0),
            commit_waker: Waker(commit.0),
            job_waker: Waker(jobs.0),
            threads: Mutex::default(),
        });
        // A write may just miss a commit. The next commit has the other half of the interval to run.
        let period = commit_interval / 2;
        let started = (service.spawn("watch", move |this| this.watch_backends(&watch.1)))
            .and_then(|()| {
                service.spawn("commit", move |this| this.commit_every(period, &commit.1))
            })
            .and_then(|()| service.spawn("jobs", move |this| this.work_on_jobs(&jobs.1)));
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
    fn sleep_until(&self, time: Instant, wakeups: &Receiver<()>) -> bool {
        _ = wakeups.recv_timeout(time.saturating_duration_since(Instant::now()));
        !self.is_closing.load(SeqCst)
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn submit(
        &self,
        request: &Request,
        dry_run: bool,
        force: bool,
    ) -> Result<Accepted, Rejection> {
        self.engine.submit(request, dry_run, force).inspect(|_| self.job_waker.wake())
    }

    pub fn control(&self, control: JobControl) -> Result<(), Rejection> {
        self.engine.control(control).inspect(|()| self.job_waker.wake())
    }

    pub fn maintain(&self, command: &Maintenance) -> Result<(), Rejection> {
        self.engine.maintain(command).inspect(|()| self.job_waker.wake())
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

    fn watch_backends(&self, wakeups: &Receiver<()>) {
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
            if !self.sleep_until(next, wakeups) {
                return;
            }
        }
    }

    fn commit_every(&self, period: Duration, wakeups: &Receiver<()>) {
        let mut next = Instant::now() + period;
        let mut last_failure = None;
        while self.sleep_until(next, wakeups) {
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

    fn work_on_jobs(&self, wakeups: &Receiver<()>) {
        let mut delay = Duration::ZERO;
        while self.sleep_until(Instant::now() + delay, wakeups) {
            delay = match self.engine.step() {
                Step::Worked { pause } => pause,
                Step::Idle => self.engine.pool().limits().idle_period,
            };
        }
    }
}
