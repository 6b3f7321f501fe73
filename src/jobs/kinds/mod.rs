//! The kinds of job, one to a file, and their list.
//!
//! A kind's file holds all that sets it apart, as a [`Spec`]. To add one, write its file and name
//! it here, at the end of [`JobKind`].

mod catch_up;
mod convert;
mod defragment;
mod delete_snapshot;
mod demote;
mod grow;
mod kind;
mod promote;
mod replace;
mod scrub;
mod shrink;

use std::fmt;

use serde::{Deserialize, Serialize};

pub(crate) use kind::{Finish, Spec};

/// What a job is for. The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum JobKind {
    Promote,
    Demote,
    Grow,
    Shrink,
    Replace,
    Convert,
    Scrub,
    /// Started by the pool itself, for data written while a backend was away.
    CatchUp,
    Defragment,
    DeleteSnapshot,
}

impl JobKind {
    pub(super) fn spec(self) -> &'static Spec {
        match self {
            Self::Promote => &promote::SPEC,
            Self::Demote => &demote::SPEC,
            Self::Grow => &grow::SPEC,
            Self::Shrink => &shrink::SPEC,
            Self::Replace => &replace::SPEC,
            Self::Convert => &convert::SPEC,
            Self::Scrub => &scrub::SPEC,
            Self::CatchUp => &catch_up::SPEC,
            Self::Defragment => &defragment::SPEC,
            Self::DeleteSnapshot => &delete_snapshot::SPEC,
        }
    }
}

impl fmt::Display for JobKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.spec().name)
    }
}
