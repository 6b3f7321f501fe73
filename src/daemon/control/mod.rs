//! The control socket, through which commands talk to the daemon of a mounted pool.

pub(super) mod client;
pub(crate) mod protocol;
pub(super) mod public_status;
pub(super) mod server;
pub(super) mod socket;
pub(super) mod wait_for_release;
