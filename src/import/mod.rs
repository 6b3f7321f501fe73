//! `twillfs import`: copies or moves directories into a mounted pool.
//!
//! ```text
//! scan --> plan --> create directories --> batches --> remove source directories --> set times
//!                                            |
//!                   read --> stage --> read back --> place --> sync --> remove
//! ```
//!
//! - A copy gets its name in one step, once it is complete and has been read back from the backends.
//!   No name is ever replaced.
//! - A source file is removed only once all of its names in the pool are durable, and it is verified
//!   to be unchanged since it was read. That check runs in a quarantine, where no program can
//!   replace the file.
//! - If a source could be a view of the pool, the pool's file has a second name during the removal.
//! - The sources and the destination are therefore the record of what is done. A second run finds
//!   some files in both, compares them, and continues. The journal holds only the options and the
//!   directories' final attributes, above all their times, which removing files overwrites.
//! - No file goes into a directory that admits users whom its own directory kept out.
//! - Below a source or the destination, no link is followed and no mount is entered.
//!
//! An import is a client of the daemon, and writes through the mount like any other program.

mod destination;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod inode;
mod names;
mod plan;
mod report;
mod run;
mod scan;
mod transfer;

#[cfg(any(test, fuzzing))]
pub(crate) use destination::Journal;
pub(crate) use error::Error;
pub(crate) use report::{Note, Observer, Report, Summary};
pub(crate) use run::{DryRun, ImportOptions, dry_run, import};
pub(crate) use scan::Pattern;
