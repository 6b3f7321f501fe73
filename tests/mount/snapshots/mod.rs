//! Snapshots: their commands, their schedule, and what they show.

mod commands;
mod migrations;
mod samba;
pub(crate) mod schedule;
mod tree;
