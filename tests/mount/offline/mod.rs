//! `check`, `extract` and jobs on a pool that is not mounted.

mod commands;
mod extract_permissions;
