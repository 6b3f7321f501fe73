//! A machine in memory, whose disks fail in the ways that real ones do.
//!
//! A test holds the [`Machine`] and gives the code under test the [`Host`](super::Host) of one process on it.
//! Stopping a process and cutting the power are separate steps. After the first, unsynced writes
//! are still seen, as after `SIGKILL`; only the second takes them back.
//!
//! Requests to several disks run one after another here, but side by side on a real machine. So
//! when a process stops, each disk falls back to any point since the process last waited.
//!
//! All chance comes from the seed, so a run without threads replays exactly. With
//! `RUST_LOG=twillfs::backend=trace` every call that changes a disk is logged.

mod disk;
mod faults;
mod file;
mod machine;
#[cfg(test)]
mod nonces;
mod process;
mod state;
#[cfg(test)]
mod tests;

pub(crate) use disk::Damage;
pub(crate) use faults::{Omission, Trouble, Unplug};
#[cfg(test)]
pub(crate) use machine::Image;
pub(crate) use machine::Machine;
#[cfg(test)]
pub(crate) use nonces::NonceLedger;
pub(super) use state::note_wait;
