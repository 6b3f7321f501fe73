//! Runs a mount, and lets other processes talk to it.
//!
//! - All timers and all long-lived threads above the I/O workers are here. [`Service`] has the pool's.
//! - The pool's locks are held until everything is durable, which on a plain FUSE mount is later
//!   than the kernel's unmount returns. Whoever wants the pool next waits in [`when_released`].
//! - Nothing that serves or closes the pool waits for `sync`, or for a program that may call it.
//! - After a panic nothing more is written. The process ends as in a crash, which the pool is
//!   built to survive and which frees every caller.
//! - No lock here is held while another is taken, or across a call into the engine, except to open
//!   the pool again. That holds the mount's tree, and then the server's service, until it is done.

mod abort_guard;
mod allocator;
mod client;
mod error;
mod events;
mod latecomers;
mod launcher;
mod mail;
mod mount_table;
mod namespace;
mod nesting;
mod options;
mod preflight;
pub(crate) mod protocol;
mod public_status;
mod quantity;
mod rate_limit;
mod reopening;
mod scope;
mod serve;
mod server;
mod service;
mod socket;
mod source;
mod syslog;
mod termination;
mod unmount;
mod users;

pub(crate) use client::{Client, when_released};
pub(crate) use error::Error;
pub(crate) use events::event_logger;
pub(crate) use mount_table::{Mount, MountTable};
pub(crate) use namespace::enter_mount_namespace;
pub(crate) use options::MountOptions;
pub(crate) use preflight::{is_backend, is_mounted_already};
pub(crate) use protocol::Remount;
pub(crate) use public_status::status_of;
pub(crate) use quantity::{parse_seconds, parse_size};
pub(crate) use scope::leave_login_session;
pub(crate) use serve::{exit_on_panic, raise_descriptor_limit, serve};
pub(crate) use service::Service;
pub(crate) use source::Source;
pub(crate) use syslog::{log_to_syslog, start_logging};
pub(crate) use unmount::{detach, force_unmount, unmount, unmount_one};
