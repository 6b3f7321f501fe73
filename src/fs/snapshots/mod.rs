//! Snapshots: the whole tree as it was at some moment.
//!
//! A snapshot is a number and a name. It shows the catalog's rows as of that number, so taking one
//! copies nothing, and the live tree pays nothing to be read.
//!
//! - Snapshot numbers only rise, and so does the first inode created after each snapshot.
//! - A row that a snapshot shows gets a version before it changes.
//! - A version that no snapshot shows follows a deleted snapshot, and is freed along with it.

mod control_directory;
mod delete;
mod diff;
mod forecast;
mod retention;
mod rollback;
mod schedule;
mod take;
mod usage;
mod version_walk;

pub(crate) use control_directory::{is_in_a_snapshot, is_under_control_directory};
pub use diff::{Change, Difference};
pub(crate) use forecast::Forecast;
pub use retention::Schedule;
pub(crate) use take::Origin;
pub(crate) use usage::Sharing;
