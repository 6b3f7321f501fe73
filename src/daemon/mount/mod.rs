//! Mounting, remounting and unmounting a pool. `serve` is the main function of the daemon.

pub(super) mod busy;
pub(super) mod late_backends;
pub(super) mod mount_table;
pub(super) mod mounted_pool;
pub(super) mod nesting;
pub(super) mod preflight;
pub(super) mod serve;
pub(super) mod termination;
pub(super) mod unmount;
