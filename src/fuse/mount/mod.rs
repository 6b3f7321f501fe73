//! Creating the mount in the kernel: its options, its loop device, and aborting its connection.

pub(super) mod abort;
pub(super) mod barrier;
pub(super) mod loop_device;
pub(super) mod options;
pub(super) mod root;
pub(super) mod source_name;
pub(super) mod sync_relay;
