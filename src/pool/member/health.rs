//! The states that a member can be in, what can happen to it, and what is counted.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::backend::Host;
use crate::pool::MemberId;

pub(super) const READ_ONLY: &str = "its filesystem is read-only";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Health {
    /// Current, and taking writes.
    Online,
    /// Present and readable. The next commit makes it current.
    #[default]
    Joining,
    /// Its path does not lead to it.
    Missing(Absence),
    /// Taken offline after an error or a timeout. It is still read if only writing has failed.
    Failing(Absence),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Absence {
    pub(crate) since: SystemTime,
    /// The same by the host's uptime, which neither sleep nor setting the clock moves.
    pub(crate) since_uptime: Duration,
    pub(crate) reason: String,
}

impl Absence {
    pub(super) fn new(host: &dyn Host, reason: String) -> Self {
        Self { since: host.now(), since_uptime: host.uptime(), reason }
    }
}

/// The bytes are those of columns, since the pool was opened. The errors are counted from when they
/// were last cleared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) checksum_errors: u64,
    pub(crate) io_errors: u64,
    /// How many errors of either kind have occurred since a scrub last covered the member.
    pub(crate) errors_since_scrub: u64,
}

/// Why a member may lack some of what was written to it, from the least serious reason to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RecheckReason {
    /// Another program has changed its directories.
    ModifiedExternally,
    /// It has been missing or offline.
    Returned,
    /// It was restored from an older copy.
    Restored,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Lost { member: MemberId, path: PathBuf, reason: String },
    Back { member: MemberId, path: PathBuf },
    Errors { member: MemberId, path: PathBuf },
}

/// Why a member is taken offline.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Failure {
    Unplugged,
    /// It does not answer, or its disk has died under a filesystem that is still mounted.
    Unusable,
    WriteFailed,
}
