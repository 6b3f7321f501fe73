//! Notifying the administrator of events: in the log, by mail, and through the `on_event` program.

pub(super) mod mail;
pub(super) mod notifier;

use std::sync::mpsc::Sender;

use crate::jobs::Event;

/// What the threads that send mail and run the program receive.
enum Message {
    Event(Event),
    /// The daemon is exiting. The sender is dropped once all earlier events have been delivered.
    Drain(Sender<()>),
}
