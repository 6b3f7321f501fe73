//! Runs a mount, and lets other processes talk to it.
//!
//! - All timers and all long-lived threads above the I/O workers are here. [`Service`] owns those of
//!   the pool.
//! - The pool's locks are held until everything is durable, which on a plain FUSE mount is after the
//!   kernel's unmount has returned. The next user of the pool waits in [`when_released`].
//! - Nothing that serves or closes the pool waits for `sync`, or for a program that may call it.
//! - After a panic nothing more is written. The process ends as in a crash, which the pool is built
//!   to survive and which unblocks every caller.
//! - No lock here is held while another is taken, or across a call into the engine, except to reopen
//!   the pool. `MountedPool` gives that lock order.

mod control;
mod error;
mod events;
mod key_source;
mod logging;
mod mount;
mod options;
mod process;
mod service;

pub(crate) use control::client::Client;
#[cfg(any(test, fuzzing))]
pub(crate) use control::protocol;
pub(crate) use control::protocol::Call;
pub(crate) use control::public_status::status_of;
pub(crate) use control::wait_for_release::when_released;
pub(crate) use error::Error;
pub(crate) use events::notifier::event_logger;
pub(crate) use key_source::KeySource;
pub(crate) use logging::{log_to_syslog, start_logging};
pub(crate) use mount::mount_table::{Mount, MountTable};
pub(crate) use mount::nesting::fuse_sources;
pub(crate) use mount::preflight::{is_backend, is_mounted_already};
pub(crate) use mount::serve::serve;
pub(crate) use mount::termination::exit_on_panic;
pub(crate) use mount::unmount::{UnmountMode, unmount};
pub(crate) use options::mount_options::MountOptions;
pub(crate) use options::quantity::{parse_seconds, parse_size};
pub(crate) use options::source::Source;
pub(crate) use process::login_session::leave_login_session;
pub(crate) use process::namespace::enter_mount_namespace;
pub(crate) use process::resources::{forbid_core_dumps, raise_descriptor_limit};
pub(crate) use service::Service;
