//! Why a command did not succeed.

use std::io;

use crate::daemon;

/// Why a command did not succeed. Each message gives the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command makes no sense, whatever the state of the pool.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Refused(String),
    /// The error has been printed already. This is the exit code.
    #[error("the daemon ended with exit code {0}")]
    Reported(u8),
    #[error(transparent)]
    Daemon(#[from] daemon::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
