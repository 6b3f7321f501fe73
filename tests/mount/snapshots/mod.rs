//! Snapshots: their commands, their schedule, and what they show.

mod commands;
mod migrations;
mod ranges;
mod samba;
pub(crate) mod schedule;
mod tree;
