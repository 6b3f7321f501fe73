//! The snapshot commands and their answers, which cross the control socket.
//!
//! The serialised forms of [`ListedSnapshot`] and [`PathChange`] are what `--json` prints: add
//! fields, rename none.

use serde::{Deserialize, Serialize};

use super::Engine;
use crate::backend::RawPath;
use crate::fs::{Change, Difference, Forecast, Schedule};
use crate::jobs::{Rejection, unix_seconds};

/// This many changes fit in a message, even with the longest paths.
const CHANGES_AT_ONCE: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum SnapshotCall {
    Create {
        name: Option<RawPath>,
    },
    List,
    Diff {
        from: RawPath,
        to: Option<RawPath>,
    },
    /// The hourly, daily, weekly, monthly and yearly counts. A count that is `None` stays
    /// unchanged.
    Schedule {
        counts: [Option<u32>; 5],
        dry_run: bool,
    },
}

/// A call can have many answers, so that no message grows with the pool.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotAnswer {
    Created(RawPath),
    Listed(ListedSnapshot),
    Changes(Vec<PathChange>),
    /// The counts, and how many snapshots they no longer keep.
    Schedule([u32; 5], usize),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ListedSnapshot {
    pub name: RawPath,
    /// In seconds since 1970.
    pub created: u64,
    pub scheduled: bool,
    pub exclusive_bytes: u64,
    pub freed_with_older_bytes: u64,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PathChange {
    pub path: RawPath,
    pub change: ChangeKind,
    /// The earlier path of a renamed entry.
    pub from: Option<RawPath>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ChangeKind {
    Removed,
    Added,
    Renamed,
    Modified,
}

impl SnapshotCall {
    pub fn writes(&self) -> bool {
        match self {
            Self::Create { .. } => true,
            Self::Schedule { counts, dry_run } => !dry_run && counts.iter().any(Option::is_some),
            Self::List | Self::Diff { .. } => false,
        }
    }
}

impl From<Forecast> for ListedSnapshot {
    fn from(Forecast { snapshot, exclusive_bytes, freed_with_older_bytes }: Forecast) -> Self {
        let (created, scheduled) = (unix_seconds(snapshot.created), snapshot.is_scheduled);
        let name = RawPath(snapshot.name.into());
        Self { name, created, scheduled, exclusive_bytes, freed_with_older_bytes }
    }
}

impl From<Difference> for PathChange {
    fn from(Difference { path, change }: Difference) -> Self {
        let (change, from) = match change {
            Change::Added => (ChangeKind::Added, None),
            Change::Removed => (ChangeKind::Removed, None),
            Change::Modified => (ChangeKind::Modified, None),
            Change::Renamed(from) => (ChangeKind::Renamed, Some(RawPath(from))),
        };
        Self { path: RawPath(path), change, from }
    }
}

impl Engine {
    /// Passes each answer to `wants_more`, until that returns false. This waits for no job.
    pub fn answer(
        &self,
        call: &SnapshotCall,
        mut wants_more: impl FnMut(SnapshotAnswer) -> bool,
    ) -> Result<(), Rejection> {
        let (fs, unnamed) = (self.filesystem(), RawPath(Default::default()));
        let refuse = |error| Rejection::of_snapshot(&unnamed, error);
        match call {
            SnapshotCall::Create { name } => {
                let taken = fs.take_snapshot(name.as_ref().map(|name| name.as_os_str()));
                let refuse =
                    |error| Rejection::of_snapshot(name.as_ref().unwrap_or(&unnamed), error);
                let name = RawPath(taken.map_err(refuse)?.name.into());
                self.record_command(format_args!("Take the snapshot {name}."));
                wants_more(SnapshotAnswer::Created(name));
            }
            SnapshotCall::List => {
                for forecast in fs.forecasts().map_err(refuse)? {
                    if !wants_more(SnapshotAnswer::Listed(forecast.into())) {
                        break;
                    }
                }
            }
            SnapshotCall::Diff { from, to } => {
                for name in [from].into_iter().chain(to) {
                    fs.snapshot(name.as_os_str())
                        .map_err(|error| Rejection::of_snapshot(name, error))?;
                }
                let to = to.as_ref().map(|to| to.as_os_str());
                let found = fs.differences(from.as_os_str(), to).map_err(refuse)?;
                let mut found = found.map(|difference| difference.map(PathChange::from));
                loop {
                    let some: Result<Vec<_>, _> = found.by_ref().take(CHANGES_AT_ONCE).collect();
                    let some = some.map_err(|error| Rejection::of_snapshot(from, error))?;
                    if some.is_empty() || !wants_more(SnapshotAnswer::Changes(some)) {
                        break;
                    }
                }
            }
            SnapshotCall::Schedule { counts, dry_run } => {
                let old = fs.schedule().counts();
                let new = std::array::from_fn(|kind| counts[kind].unwrap_or(old[kind]));
                let expired = fs.count_expired_snapshots(Schedule::of_counts(new));
                if new != old && !dry_run {
                    fs.set_schedule(Schedule::of_counts(new))
                        .and_then(|()| fs.sync())
                        .map_err(refuse)?;
                    self.record_command(Schedule::of_counts(new).describe());
                }
                wants_more(SnapshotAnswer::Schedule(new, expired));
            }
        }
        Ok(())
    }
}
