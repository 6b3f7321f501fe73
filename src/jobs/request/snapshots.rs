//! Which snapshots a request deletes, and how the plan describes them.

use std::collections::HashSet;
use std::ffi::OsString;

use super::message::SnapshotSelection;
use super::preconditions::Planner;
use super::rejection::{Rejection, impossible};
use crate::backend::{RawPath, shown};
use crate::fs::{self, Filesystem};
use crate::jobs::kinds::JobKind;

/// The plan is kept in the pool's history, so it spells out no more names than this.
const MOST_NAMES_SHOWN: usize = 8;

impl Planner<'_> {
    pub(super) fn delete_snapshots(
        &mut self,
        fs: &Filesystem,
        selection: &SnapshotSelection,
    ) -> Result<(), Rejection> {
        let names = select(fs, selection)?;
        let subject = match (selection, &names[..]) {
            (_, []) => return Err(impossible!("name at least one snapshot to delete")),
            (_, [only]) => format!("the snapshot {}", shown(only)),
            (SnapshotSelection::Through(newest), _) => {
                format!("the snapshot {newest} and {} older", names.len() - 1)
            }
            (SnapshotSelection::Named(_), _) => format!("the snapshots {}", abridged(&names)),
        };
        self.explain(format!("Delete {subject}, and free what nothing else holds."));
        (self.plan.kind, self.plan.snapshots) = (Some(JobKind::DeleteSnapshot), names);
        Ok(())
    }
}

/// The names of the selected snapshots, oldest first, each once.
fn select(fs: &Filesystem, selection: &SnapshotSelection) -> Result<Vec<OsString>, Rejection> {
    let mut names: Vec<_> = fs.snapshots().into_iter().map(|snapshot| snapshot.name).collect();
    let unknown = |name: &RawPath| Rejection::of_snapshot(name, fs::Error::NoSnapshot);
    match selection {
        SnapshotSelection::Through(newest) => {
            let position = names.iter().position(|name| name == newest.as_os_str());
            names.truncate(position.ok_or_else(|| unknown(newest))? + 1);
        }
        SnapshotSelection::Named(typed) => {
            let mut unmatched: HashSet<_> = typed.iter().map(|name| name.as_os_str()).collect();
            names.retain(|name| unmatched.remove(name.as_os_str()));
            if let Some(name) = typed.iter().find(|name| unmatched.contains(name.as_os_str())) {
                return Err(unknown(name));
            }
        }
    }
    Ok(names)
}

fn abridged(names: &[OsString]) -> String {
    let first: Vec<_> =
        names.iter().take(MOST_NAMES_SHOWN).map(|name| shown(name).to_string()).collect();
    match names.len() - first.len() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}
