//! Serving the kernel's requests. `handlers` unpacks each request, and `server` holds the state.

pub(super) mod burst;
pub(super) mod changes;
pub(super) mod contents;
pub(super) mod convert;
pub(super) mod current_filesystem;
pub(super) mod handlers;
pub(super) mod ioctl;
pub(super) mod lane;
pub(super) mod own_mount;
pub(super) mod privileges;
pub(super) mod public_status;
pub(super) mod readdir;
pub(super) mod replies;
pub(super) mod server;
