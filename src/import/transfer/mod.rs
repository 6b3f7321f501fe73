//! Carrying out a plan: the directories first, then the files in batches.
//!
//! A batch goes through each step as a whole. So the disks have long runs of one kind of work, and
//! a few syncs serve all of its files.

mod batches;
mod directories;
mod original;
mod place;
mod prune;
mod quarantine;
mod read;
mod remove;
mod safeguard;
mod stage;

pub(super) use batches::transfer;
pub(super) use directories::{finish_directories, make_directories, probe_directories};
pub(super) use prune::remove_directories;
pub(super) use quarantine::restore_set_aside;
pub(super) use safeguard::release_safeguards;
