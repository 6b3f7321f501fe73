//! Notifying the administrator of events: in the log, by mail, and through the `on_event` program.

pub(super) mod mail;
pub(super) mod notifier;
