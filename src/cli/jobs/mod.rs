//! The commands that start, control and wait for background jobs.

pub(super) mod control;
pub(super) mod layout;
pub(super) mod maintenance;
pub(super) mod progress;
pub(super) mod submit;
