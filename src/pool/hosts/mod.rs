//! Keeping two hosts from writing to one pool, on network filesystems whose locks do not reach the
//! server.

mod exclusion;
mod heartbeat;

pub(crate) use exclusion::Exclusion;
pub(crate) use heartbeat::Heartbeat;
