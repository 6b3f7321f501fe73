//! Creating the mount in the kernel: its options, its loop device, and aborting its connection.

pub(super) mod abort;
mod loop_device;
pub(super) mod options;
pub(super) mod root;
mod source_name;
mod sync_relay;
mod syscalls;
pub(super) mod unmount_gate;
