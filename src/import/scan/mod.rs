//! The sources: which directories they are, whether they may be used, and what they hold.
//!
//! Nothing here changes a file.

mod backends;
mod exclusions;
mod freed_space;
mod listing;
mod mounts;
mod sources;

pub(crate) use exclusions::Pattern;
pub(super) use listing::{
    Listing, SourceDirectory, SourceDirectoryId, SourceFile, SourceName, list_all,
};
pub(super) use sources::Source;
