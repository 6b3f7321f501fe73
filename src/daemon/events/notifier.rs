//! Tells the administrator of events: in the log, by mail, and through the `on_event` program.
//!
//! The program runs without a shell, for one event at a time and in their order. It is given names
//! only as inert text, and the pool never waits for it.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use log::{Level, log, warn};

use super::mail::{Mailer, Recipient};
use crate::backend::RawPath;
use crate::daemon::process::launcher;
use crate::jobs::{Ending, Event, Outcome, Status};
use crate::pool::Pool;

const QUEUE_LENGTH: usize = 256;
const PROGRAM_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a daemon that is ending waits for its last events to be delivered.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// An event in words.
struct Notice {
    name: &'static str,
    level: Level,
    message: String,
    /// Environment variables for the program.
    details: Vec<(&'static str, String)>,
}

enum Errand {
    Deliver(Notice),
    /// Dropped once all that came before it is delivered.
    Mark(SyncSender<()>),
}

#[derive(Clone)]
pub(crate) struct Notifier {
    mount_point: RawPath,
    queue: Option<SyncSender<Errand>>,
    mailer: Option<Mailer>,
}

impl Notifier {
    pub fn start(
        mount_point: RawPath,
        program: Option<PathBuf>,
        recipient: Option<Recipient>,
    ) -> io::Result<Self> {
        let mailer = recipient.map(|it| Mailer::start(it, mount_point.clone())).transpose()?;
        let Some(program) = program else {
            return Ok(Self { mount_point, queue: None, mailer });
        };
        let (queue, errands) = mpsc::sync_channel(QUEUE_LENGTH);
        thread::Builder::new()
            .name("events".into())
            .spawn(move || run_errands(&program, errands))?;
        Ok(Self { mount_point, queue: Some(queue), mailer })
    }

    pub fn listener(&self) -> impl Fn(Event) + use<> {
        let notifier = self.clone();
        move |event| {
            let notice = Notice::of(&event, &notifier.mount_point);
            log!(notice.level, "{}", notice.message);
            notifier.pass_on(&event, notice);
        }
    }

    /// A pool that starts with backends away is news too, above all at boot. The log has it already,
    /// among the pool's warnings.
    pub fn report_absences(&self, status: &Status) {
        for backend in &status.backends {
            if let Some(reason) = backend.reason.clone() {
                let (id, path) = (backend.id.clone(), backend.path.clone());
                let lost = Event::BackendLost { id, path, reason };
                self.pass_on(&lost, Notice::of(&lost, &self.mount_point));
            }
        }
    }

    /// Tells of the backends that were away `before` a pool was opened afresh, and are not now.
    pub fn report_returns(&self, before: &Status, after: &Status) {
        let was_away = |id: &str| before.backends.iter().any(|it| it.id == id && it.is_away());
        for backend in after.backends.iter().filter(|it| !it.is_away() && was_away(&it.id)) {
            self.listener()(Event::BackendBack {
                id: backend.id.clone(),
                path: backend.path.clone(),
            });
        }
    }

    fn pass_on(&self, event: &Event, notice: Notice) {
        if let Some(mailer) = &self.mailer {
            mailer.report(event);
        }
        let Some(queue) = &self.queue else { return };
        let name = notice.name;
        if queue.try_send(Errand::Deliver(notice)).is_err() {
            warn!("the on_event program is too far behind, and will not hear of {name}");
        }
    }

    /// Waits a little for the mail to be sent, and for the program to have heard of every event so far.
    pub fn drain(&self) {
        let deadline = Instant::now() + DRAIN_TIMEOUT;
        if let Some(mailer) = &self.mailer {
            mailer.finish(deadline);
        }
        let Some(queue) = &self.queue else { return };
        let (mark, reached) = mpsc::sync_channel(0);
        if queue.try_send(Errand::Mark(mark)).is_err()
            || reached.recv_timeout(deadline.saturating_duration_since(Instant::now()))
                == Err(mpsc::RecvTimeoutError::Timeout)
        {
            warn!("not waiting for the on_event program to finish");
        }
    }
}

/// Logs the events of a pool that has no mount, under one of its backends' paths.
pub(crate) fn event_logger(pool: &Pool) -> impl Fn(Event) + use<> {
    let backend = RawPath(pool.members().first().map(|it| it.path()).unwrap_or_default());
    move |event| {
        let notice = Notice::of(&event, &backend);
        log!(notice.level, "{}", notice.message);
    }
}

fn run_errands(program: &Path, errands: Receiver<Errand>) {
    for errand in errands {
        match errand {
            Errand::Mark(mark) => drop(mark),
            Errand::Deliver(notice) => {
                if let Err(error) = deliver(program, &notice) {
                    warn!(
                        "on_event={} failed on {}: {error}",
                        RawPath(program.into()),
                        notice.name
                    );
                }
            }
        }
    }
}

fn deliver(program: &Path, notice: &Notice) -> io::Result<()> {
    let mut command = Command::new(program);
    command.args([notice.name, &notice.message]).env("TWILLFS_EVENT", notice.name);
    command.envs(notice.details.iter().cloned());
    launcher::run(command, PROGRAM_TIMEOUT)
}

impl Notice {
    fn of(event: &Event, mount_point: &RawPath) -> Self {
        let level = match event {
            Event::BackendLost { .. }
            | Event::Damage { .. }
            | Event::TakenOver
            | Event::JobEnded(Outcome { ending: Ending::Damaged, .. }) => Level::Error,
            Event::BackendFull { .. }
            | Event::BackendSlow { .. }
            | Event::Errors { .. }
            | Event::NearlyFull { .. }
            | Event::SnapshotFailed { .. } => Level::Warn,
            Event::BackendBack { .. } | Event::JobEnded(_) => Level::Info,
        };
        let message = format!("{mount_point}: {event}").replace(char::is_control, " ");
        let mut details = details(event);
        details.push(("TWILLFS_MOUNT", mount_point.to_string()));
        Self { name: event.name(), level, message, details }
    }
}

fn details(event: &Event) -> Vec<(&'static str, String)> {
    if let Some((id, path)) = event.backend() {
        return vec![("TWILLFS_BACKEND", path.to_string()), ("TWILLFS_BACKEND_ID", id.into())];
    }
    let Event::JobEnded(outcome) = event else {
        return Vec::new();
    };
    let ending = match outcome.ending {
        Ending::Done => "done",
        Ending::Damaged => "damaged",
        Ending::Cancelled => "cancelled",
    };
    vec![("TWILLFS_JOB", outcome.kind.to_string()), ("TWILLFS_ENDING", ending.into())]
}
