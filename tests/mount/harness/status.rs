//! The answer of `status --json`, as a script would read it.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::Outcome;

#[derive(Debug, Deserialize)]
pub(crate) struct Status {
    pub(crate) state: String,
    pub(crate) code: String,
    pub(crate) parity: u64,
    pub(crate) survives: i64,
    pub(crate) pid: Option<u32>,
    pub(crate) compression: String,
    pub(crate) encryption: String,
    pub(crate) used_bytes: u64,
    pub(crate) stored_bytes: u64,
    pub(crate) catalog_bytes: u64,
    pub(crate) shared_bytes: u64,
    pub(crate) snapshot_bytes: u64,
    pub(crate) backends: Vec<Backend>,
    pub(crate) jobs: Vec<Job>,
    pub(crate) cache: Cache,
    pub(crate) damaged_files: Vec<String>,
    /// The whole answer, with the fields that are not named here.
    #[serde(skip)]
    pub(crate) json: Value,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Backend {
    pub(crate) id: String,
    pub(crate) path: PathBuf,
    pub(crate) state: String,
    pub(crate) has_catalog: bool,
    pub(crate) metadata_only: bool,
    pub(crate) full: bool,
    pub(crate) slow: bool,
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) checksum_errors: u64,
    pub(crate) io_errors: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Job {
    pub(crate) kind: String,
    pub(crate) done_bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Cache {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) bytes: u64,
}

impl Status {
    #[track_caller]
    pub(crate) fn parse(outcome: &Outcome) -> Self {
        match serde_json::from_str(&outcome.stdout) {
            Ok(status) => Self { json: serde_json::from_str(&outcome.stdout).unwrap(), ..status },
            Err(error) => panic!("no status ({error}) from {outcome}"),
        }
    }

    /// The backend at `d{index}`.
    #[track_caller]
    pub(crate) fn backend(&self, index: usize) -> &Backend {
        let name = format!("d{index}");
        let found = self.backends.iter().find(|backend| backend.path.ends_with(Path::new(&name)));
        found.unwrap_or_else(|| panic!("no backend {name} in {:#}", self.json))
    }

    /// The numbers of the backends that hold a catalog replica.
    pub(crate) fn replicas(&self) -> Vec<usize> {
        let replicas = self.backends.iter().filter(|backend| backend.has_catalog);
        let number = |path: &Path| path.file_name()?.to_str()?.strip_prefix('d')?.parse().ok();
        replicas.map(|backend| number(&backend.path).unwrap()).collect()
    }

    /// Column data read from all backends since the mount.
    pub(crate) fn read_bytes(&self) -> u64 {
        self.backends.iter().map(|backend| backend.read_bytes).sum()
    }

    /// Column data written to all backends since the mount.
    pub(crate) fn written_bytes(&self) -> u64 {
        self.backends.iter().map(|backend| backend.written_bytes).sum()
    }
}
