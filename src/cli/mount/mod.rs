//! `twillfs mount` and `twillfs unmount`, and the helpers that `mount(8)` and `umount(8)` run.

pub(super) mod arguments;
pub(super) mod commands;
pub(super) mod helpers;
