//! The daemon as a process: its child programs, namespace, cgroup and resource limits.

pub(super) mod abort_guard;
pub(super) mod launcher;
pub(super) mod login_session;
pub(super) mod namespace;
pub(super) mod resources;
