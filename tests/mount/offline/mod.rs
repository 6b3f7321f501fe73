//! `check`, `extract` and jobs on a pool that is not mounted.

mod extract;
mod extract_permissions;
