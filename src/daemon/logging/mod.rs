//! The rate-limited log, on standard error or in syslog.

pub(super) mod logger;
pub(super) mod rate_limit;
