//! The members' free space, and where new segments go.

mod free_space;
pub(crate) mod reserve;

pub(crate) use free_space::{FreeSpace, Placement, catalog_share};
pub(crate) use reserve::write_using_reserve;
