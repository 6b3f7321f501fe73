//! Merges directories into a mount, and may empty them as it goes.
//!
//! ```text
//! survey --> plan --> directories --> batch, batch, ... --> empty ones go --> directories' times
//!                                       |
//!              read --> stage --> read back --> place --> sync --> remove
//! ```
//!
//! - A file gets its name in one step, once it is whole and has been read back from the backends.
//!   No name is ever replaced.
//! - A source is removed only once all of its names in the pool are durable, and it is seen to be
//!   as it was when it was read. That is seen in a quarantine, where no program can replace it.
//! - If a source could be a view of the pool, the pool's file has a second name during the removal.
//! - So the sources and the destination are the record of what is done. Running again finds some
//!   files in both, compares them, and goes on. The journal holds only the order, and what
//!   the directories get at the end: above all their times, which removing files erases.
//! - No file goes into a directory that admits users whom its own directory kept out.
//! - Below a source or the destination, no link is followed and no mount is entered.
//!
//! It is a client of the daemon, and writes through the mount like any other program.

mod access;
mod attributes;
mod data;
mod destination;
mod error;
mod exclusions;
mod freed;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod journal;
mod mounts;
mod names;
mod plan;
mod report;
mod run;
mod stat;
mod survey;
mod transfer;
mod tree;
mod widening;
mod workspace;

pub(crate) use error::Error;
pub(crate) use exclusions::Pattern;
#[cfg(any(test, fuzzing))]
pub(crate) use journal::Journal;
pub(crate) use report::{Note, Report, Summary, Watcher};
pub(crate) use run::{Order, Outlook, foresee, import};
