//! Mails a mount's failures to the administrator, from a thread that nothing waits for.
//!
//! The `outbox` decides what to mail and when, and `sendmail` composes a message and hands it over.

mod outbox;
mod sendmail;

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use self::outbox::Outbox;
pub(crate) use self::sendmail::Recipient;
use self::sendmail::send;
use super::Message;
use crate::backend::RawPath;

/// The mail thread. Before it exits, it sends the failures that have not been mailed yet.
pub(super) fn deliver(recipient: &Recipient, mount_point: &RawPath, messages: &Receiver<Message>) {
    let (mut outbox, mut origin) = (Outbox::default(), Instant::now());
    loop {
        let delay = outbox.delay_until_next_mail(origin.elapsed());
        match messages.recv_timeout(delay.unwrap_or(Duration::MAX)) {
            Ok(Message::Event(event)) => outbox.add(&event, origin.elapsed()),
            Err(RecvTimeoutError::Timeout) => {
                let (now, started) = (origin.elapsed(), Instant::now());
                match send(recipient, mount_point, &outbox.reports) {
                    Ok(()) => outbox.note_sent(now),
                    Err(_) => outbox.note_failure(now),
                }
                // The clock stops while `sendmail` runs, so that one that hangs is backed off too.
                origin += started.elapsed();
            }
            Ok(Message::Drain(_sender)) if outbox.has_new_failure(origin.elapsed()) => {
                return drop(send(recipient, mount_point, &outbox.reports));
            }
            Ok(Message::Drain(_)) | Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
