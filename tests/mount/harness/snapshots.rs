//! Taking and listing snapshots.

use std::path::PathBuf;

use serde_json::Value;

use super::Pool;

impl Pool {
    /// Takes a snapshot, and returns where it is.
    #[track_caller]
    pub(crate) fn snapshot(&self, name: &str) -> PathBuf {
        self.twillfs(&format!("snapshot create mnt --name {name}")).succeeds();
        self.at(".twillfs/snapshots").join(name)
    }

    /// What `twillfs snapshot` prints with these arguments and `--json`.
    #[track_caller]
    pub(crate) fn snapshot_json(&self, arguments: &str) -> Value {
        let outcome = self.twillfs(&format!("snapshot {arguments} --json")).succeeds();
        serde_json::from_str(&outcome.stdout).unwrap()
    }
}
