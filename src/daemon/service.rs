//! The threads that keep an open pool going, mounted or not.
//!
//! There is one each for watching the backends, committing, and working on jobs, so that none waits
//! for another. They wake by the clock, but on an idle pool none of them touches a disk.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use log::{error, info};
use parking_lot::{Condvar, Mutex};

use crate::engine::Engine;
use crate::jobs::{Accepted, Event, JobControl, Maintenance, Rejection, Request, Step};
use crate::pool::{Fault, Health};

/// An open pool with its threads running.
pub(crate) struct Service {
    engine: Engine,
    on_event: Box<dyn Fn(Event) + Send + Sync>,
    watch_alarm: Alarm,
    commit_alarm: Alarm,
    job_alarm: Alarm,
    threads: Mutex<Vec<JoinHandle<()>>>,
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
            watch_alarm: Alarm::default(),
            commit_alarm: Alarm::default(),
            job_alarm: Alarm::default(),
            threads: Mutex::default(),
        });
        // A write may just miss a commit. The next one has the other half of the interval to run.
        let commit = move |service: &Self| service.commit_every(commit_interval / 2);
        let started = (service.spawn("watch", Self::watch_backends))
            .and_then(|()| service.spawn("commit", commit))
            .and_then(|()| service.spawn("jobs", Self::work_on_jobs));
        // Those that did start would keep the backends locked.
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
        duty: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<()> {
        let service = Arc::clone(self);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            // Without this thread the pool could not keep its promises, so it must not go on writing.
            let _panic_guard = service.engine.store().catalog().guard_against_panic();
            duty(&service);
        })?;
        self.threads.lock().push(thread);
        Ok(())
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn request(&self, request: &Request, dry_run: bool) -> Result<Accepted, Rejection> {
        self.engine.request(request, dry_run).inspect(|_| self.job_alarm.ring())
    }

    pub fn control(&self, control: JobControl) -> Result<(), Rejection> {
        self.engine.control(control).inspect(|()| self.job_alarm.ring())
    }

    pub fn maintain(&self, command: &Maintenance) -> Result<(), Rejection> {
        self.engine.maintain(command).inspect(|()| self.job_alarm.ring())
    }

    /// Stops the threads, makes everything durable and releases the backends.
    pub fn close(&self) -> Result<(), Fault> {
        for alarm in [&self.watch_alarm, &self.commit_alarm, &self.job_alarm] {
            alarm.switch_off();
        }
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
            // A commit admits those who have returned, and records in the labels who has left.
            if pool.members().iter().any(|member| matches!(member.health(), Health::Joining))
                || events.iter().any(|event| matches!(event, Event::BackendLost { .. }))
            {
                self.commit_alarm.ring();
            }
            events.into_iter().for_each(&self.on_event);
            if !self.watch_alarm.sleep_until(next) {
                return;
            }
        }
    }

    fn commit_every(&self, period: Duration) {
        let mut next = Instant::now() + period;
        let mut last_failure = None;
        while self.commit_alarm.sleep_until(next) {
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
        let mut rest = Duration::ZERO;
        while self.job_alarm.sleep_until(Instant::now() + rest) {
            rest = match self.engine.step() {
                Step::Worked { pause } => pause,
                Step::Idle => self.engine.pool().limits().idle_period,
            };
        }
    }
}

/// Lets one thread sleep, and others wake it.
#[derive(Default)]
struct Alarm {
    state: Mutex<AlarmState>,
    changed: Condvar,
}

#[derive(Default)]
struct AlarmState {
    has_rung: bool,
    is_off: bool,
}

impl Alarm {
    /// Ends the present sleep, or else the next.
    fn ring(&self) {
        self.state.lock().has_rung = true;
        self.changed.notify_one();
    }

    fn switch_off(&self) {
        self.state.lock().is_off = true;
        self.changed.notify_one();
    }

    /// Returns whether the sleeper is to go on.
    fn sleep_until(&self, time: Instant) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_until(&mut state, |state| !state.has_rung && !state.is_off, time);
        state.has_rung = false;
        !state.is_off
    }
}
