//! Passes each event to the log, the mail thread and the `on_event` program.
//!
//! The program runs without a shell, for one event at a time and in order. Control characters are
//! removed from its arguments, and the pool never waits for it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use log::{Level, log, warn};

use super::Message;
use super::mail::{self, Recipient};
use crate::backend::RawPath;
use crate::daemon::process::launcher;
use crate::jobs::{Event, JobEnding, JobOutcome, Status};
use crate::pool::Pool;

const PROGRAM_QUEUE_LENGTH: usize = 256;
/// Far more events than can occur during one run of `sendmail`.
const MAIL_QUEUE_LENGTH: usize = 4096;
const PROGRAM_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a daemon that is exiting waits for its last events to be delivered.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Notifier {
    mount_point: RawPath,
    /// The queue of each delivering thread, with its name for the log.
    queues: Vec<(&'static str, SyncSender<Message>)>,
}

impl Notifier {
    pub fn start(
        mount_point: RawPath,
        program: Option<PathBuf>,
        recipient: Option<Recipient>,
    ) -> io::Result<Self> {
        let mut queues = Vec::new();
        if let Some(recipient) = recipient {
            let (path, (queue, messages)) =
                (mount_point.clone(), mpsc::sync_channel(MAIL_QUEUE_LENGTH));
            let deliver = move || mail::deliver(&recipient, &path, &messages);
            thread::Builder::new().name("mail".into()).spawn(deliver)?;
            queues.push(("sendmail", queue));
        }
        if let Some(program) = program {
            let (path, (queue, messages)) =
                (mount_point.clone(), mpsc::sync_channel(PROGRAM_QUEUE_LENGTH));
            let deliver = move || run_program(&program, &path, &messages);
            thread::Builder::new().name("events".into()).spawn(deliver)?;
            queues.push(("the on_event program", queue));
        }
        Ok(Self { mount_point, queues })
    }

    pub fn listener(&self) -> impl Fn(Event) + use<> {
        let notifier = self.clone();
        move |event| {
            log_event(&event, &notifier.mount_point);
            notifier.enqueue(&event);
        }
    }

    /// Reports the backends that are missing at mount time. The log already has them, as warnings.
    pub fn report_absences(&self, status: &Status) {
        for backend in &status.backends {
            if let Some(reason) = backend.reason.clone() {
                let (id, path) = (backend.id.clone(), backend.path.clone());
                self.enqueue(&Event::BackendLost { id, path, reason });
            }
        }
    }

    /// Reports the backends that were missing `before` a pool was reopened, and are present now.
    pub fn report_returns(&self, before: &Status, after: &Status) {
        let was_missing =
            |id: &str| before.backends.iter().any(|old| old.id == id && old.is_offline());
        for backend in after.backends.iter().filter(|new| !new.is_offline() && was_missing(&new.id))
        {
            let (id, path) = (backend.id.clone(), backend.path.clone());
            self.listener()(Event::BackendBack { id, path });
        }
    }

    fn enqueue(&self, event: &Event) {
        for (name, queue) in &self.queues {
            if queue.try_send(Message::Event(event.clone())).is_err() {
                warn!("{name} is too far behind, and will not be told of {}", event.name());
            }
        }
    }

    /// Waits briefly for all events so far to be delivered.
    pub fn drain(&self) {
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        for (name, queue) in &self.queues {
            let (sender, drained) = mpsc::channel();
            let timeout = deadline.saturating_duration_since(Instant::now());
            if queue.try_send(Message::Drain(sender)).is_err()
                || drained.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout)
            {
                warn!("not waiting for {name} to finish");
            }
        }
    }
}

/// Logs the events of a pool that has no mount, under the path of one of its backends.
pub(crate) fn event_logger(pool: &Pool) -> impl Fn(Event) + use<> {
    let backend = RawPath(pool.members().first().map(|member| member.path()).unwrap_or_default());
    move |event| log_event(&event, &backend)
}

fn log_event(event: &Event, mount_point: &RawPath) {
    let level = match event {
        Event::BackendLost { .. }
        | Event::Damage { .. }
        | Event::TakenOver
        | Event::JobEnded(JobOutcome { ending: JobEnding::Damaged, .. }) => Level::Error,
        Event::BackendFull { .. }
        | Event::BackendSlow { .. }
        | Event::Errors { .. }
        | Event::NearlyFull { .. }
        | Event::SnapshotFailed { .. } => Level::Warn,
        Event::BackendBack { .. } | Event::JobEnded(_) => Level::Info,
    };
    log!(level, "{}", describe(event, mount_point));
}

fn describe(event: &Event, mount_point: &RawPath) -> String {
    format!("{mount_point}: {event}").replace(char::is_control, " ")
}

fn run_program(program: &Path, mount_point: &RawPath, messages: &Receiver<Message>) {
    while let Ok(Message::Event(event)) = messages.recv() {
        let mut command = Command::new(program);
        command.args([event.name(), &describe(&event, mount_point)]);
        command.env("TWILLFS_EVENT", event.name()).env("TWILLFS_MOUNT", mount_point.to_string());
        command.envs(details(&event));
        if let Err(error) = launcher::run(command, PROGRAM_TIMEOUT) {
            warn!("on_event={} failed on {}: {error}", RawPath(program.into()), event.name());
        }
    }
}

/// Further environment variables for the program.
fn details(event: &Event) -> Vec<(&'static str, String)> {
    if let Some((id, path)) = event.backend() {
        return vec![("TWILLFS_BACKEND", path.to_string()), ("TWILLFS_BACKEND_ID", id.into())];
    }
    let Event::JobEnded(outcome) = event else {
        return Vec::new();
    };
    let ending = match outcome.ending {
        JobEnding::Done => "done",
        JobEnding::Damaged => "damaged",
        JobEnding::Cancelled => "cancelled",
    };
    vec![("TWILLFS_JOB", outcome.kind.to_string()), ("TWILLFS_ENDING", ending.into())]
}
