//! How a member is doing, and what can happen to it.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::backend::Host;
use crate::pool::{Access, MemberId};

pub(in crate::pool) const DISPLACED: &str = "another backend is in its place";
pub(in crate::pool) const READ_ONLY: &str = "its filesystem is read-only";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    /// Current, and taking writes.
    Online,
    /// Present and readable. The next commit makes it current.
    Joining,
    /// Its path does not lead to it.
    Missing(Absence),
    /// Set aside after an error or a missed deadline. It is still read if only writing has failed.
    Failing(Absence),
}

impl Health {
    /// How a member that has just been found starts out. In a read-only pool there will be no
    /// commit to admit it, so the labels have to speak for it.
    pub(in crate::pool) fn on_arrival(
        host: &dyn Host,
        is_current: bool,
        is_read_only: bool,
        access: Access,
    ) -> Self {
        if access.read_only && is_current {
            Self::Online
        } else if is_read_only && !access.read_only {
            Self::Failing(Absence::new(host, READ_ONLY.into()))
        } else {
            Self::Joining
        }
    }

    /// Gives a new reason why the member is away, if it is.
    pub(in crate::pool) fn explain_absence(&mut self, reason: String) {
        if let Self::Missing(absence) | Self::Failing(absence) = self {
            absence.reason = reason;
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Absence {
    pub(crate) since: SystemTime,
    /// The same by the host's uptime, which neither sleep nor setting the clock moves.
    pub(crate) since_uptime: Duration,
    pub(crate) reason: String,
}

impl Absence {
    pub(in crate::pool) fn new(host: &dyn Host, reason: String) -> Self {
        Self { since: host.now(), since_uptime: host.uptime(), reason }
    }
}

/// Why a member may not hold all that the pool gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Doubt {
    /// Another program has changed its directories.
    Disturbed,
    /// It has been away.
    Returned,
    /// It is an older copy of itself.
    Restored,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Lost { member: MemberId, path: PathBuf, reason: String },
    Back { member: MemberId, path: PathBuf },
    Errors { member: MemberId, path: PathBuf },
}

/// How a member let the pool down.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::pool) enum Failure {
    Unplugged,
    Unresponsive,
    /// Its filesystem is still mounted, but its disk serves no request.
    Dead,
    WriteFailed,
}
