//! The members' free space, and where new segments go.

mod choose_backends;
mod free_space;
pub(crate) mod reserve;

pub(crate) use choose_backends::Placement;
pub(crate) use free_space::{FreeSpace, catalog_share};
pub(crate) use reserve::write_using_reserve;
