//! Executing a plan: the directories first, then the files in batches.
//!
//! A whole batch goes through each step together. The disks therefore have long runs of one kind of
//! work, and a few syncs serve all of the batch's files.

mod batches;
mod context;
mod directories;
mod place;
mod prune;
mod quarantine;
mod read;
mod remove;
mod source_files;
mod spare_links;
mod stage;

pub(super) use batches::transfer_files;
pub(super) use context::Context;
pub(super) use directories::{create_directories, finish_directories, probe_directories};
pub(super) use prune::remove_directories;
pub(super) use spare_links::release_safeguards;
