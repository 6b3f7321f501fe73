//! Mails a mount's failures to the administrator, from a thread that nothing waits for.
//!
//! The `outbox` says what to mail and when, and `sendmail` writes a message and hands it over.

mod outbox;
mod sendmail;

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use log::{info, warn};
use parking_lot::{Condvar, Mutex, MutexGuard};

use self::outbox::Outbox;
pub(crate) use self::sendmail::Recipient;
use crate::backend::RawPath;
use crate::jobs::Event;

#[derive(Clone)]
pub(crate) struct Mailer(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Never held while `sendmail` runs.
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    outbox: Outbox,
    is_finishing: bool,
    has_finished: bool,
}

impl Mailer {
    pub fn start(recipient: Recipient, mount_point: RawPath) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let mailer = Self(Arc::clone(&shared));
        let deliver = move || shared.deliver(&recipient, &mount_point);
        thread::Builder::new().name("mail".into()).spawn(deliver).map(|_| mailer)
    }

    pub fn report(&self, event: &Event) {
        self.0.state.lock().outbox.add(event, Instant::now());
        self.0.changed.notify_all();
    }

    /// Sends the failures that have not been mailed yet, and waits for that until `deadline`.
    pub fn finish(&self, deadline: Instant) {
        let mut state = self.0.state.lock();
        state.is_finishing = true;
        self.0.changed.notify_all();
        self.0.changed.wait_while_until(&mut state, |state| !state.has_finished, deadline);
        if !state.has_finished {
            warn!("not waiting for sendmail to finish");
        }
    }
}

impl Shared {
    fn deliver(&self, recipient: &Recipient, mount_point: &RawPath) {
        let mut state = self.state.lock();
        while !state.is_finishing {
            match state.outbox.next_mail() {
                None => self.changed.wait(&mut state),
                Some(due) if Instant::now() < due => _ = self.changed.wait_until(&mut state, due),
                Some(_) => send(&mut state, recipient, mount_point),
            }
        }
        if state.outbox.has_news(Instant::now()) {
            send(&mut state, recipient, mount_point);
        }
        state.has_finished = true;
        self.changed.notify_all();
    }
}

fn send(state: &mut MutexGuard<'_, State>, recipient: &Recipient, mount_point: &RawPath) {
    let reports = state.outbox.reports();
    let outcome = MutexGuard::unlocked(state, || match sendmail::find() {
        Some(program) => sendmail::send(&program, recipient, mount_point, &reports)
            .inspect_err(|error| warn!("cannot mail {recipient}: {}: {error}", RawPath(program))),
        None => {
            info!("{recipient} gets no mail about this, since no sendmail is installed");
            Ok(())
        }
    });
    match outcome {
        Ok(()) => state.outbox.note_sent(&reports, Instant::now()),
        Err(_) => state.outbox.note_failure(Instant::now()),
    }
}
