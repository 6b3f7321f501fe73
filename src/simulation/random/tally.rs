//! Counting what the seeded runs have been through.

use std::collections::BTreeMap;

use crate::jobs::{BackendStatus, EncryptionState, Status};

/// What runs have been through.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Tally {
    /// The power cuts after which the run went on.
    pub power_cuts: u64,
    pub cuts_during_recovery: u64,
    pub cuts_by_code: BTreeMap<String, u64>,
    /// While a job of each kind was unfinished, and jobs were not paused.
    pub cuts_by_job: BTreeMap<String, u64>,
    /// By what was special about the catalog or the space.
    pub cuts_by_situation: BTreeMap<String, u64>,
    /// Crashes that kept the unsynced writes.
    pub kills: u64,
    /// Further power cuts, each to a copy of the machine that also lost backends or was damaged.
    pub probes: u64,
    /// The probes beyond parity in which reads did give `EIO`.
    pub probes_with_loss: u64,
    /// The probes that took three backends away, and required everything.
    pub probes_without_three: u64,
    pub operations: u64,
    pub rollbacks: u64,
    pub fair_errors: u64,
    pub harms: u64,
    pub outages: u64,
    pub backups_mounted: u64,
    pub restores: u64,
    /// The restores from a backup that had been mounted.
    pub foreign_restores: u64,
    pub files_removed: u64,
    /// How often the pool was filled by its user, and all of its disks by another program.
    pub fillings: u64,
    pub floods: u64,
    pub healings: u64,
    /// Each with a key and a nonce that had met no other plaintext.
    pub encryptions: u64,
    /// Calls that changed or synced a disk, and a hash of them all.
    pub changes: u64,
    pub fingerprint: u64,
}

impl Tally {
    /// Counts a power cut, which came before the pool had opened if there is no `status`.
    pub fn count_cut(&mut self, status: Option<&Status>) {
        self.power_cuts += 1;
        let Some(status) = status else {
            self.cuts_during_recovery += 1;
            return;
        };
        *self.cuts_by_code.entry(status.code.clone()).or_default() += 1;
        let any = |test: fn(&BackendStatus) -> bool| status.backends.iter().any(test);
        for (situation, is_so) in [
            ("a backend full", any(|it| it.full)),
            ("a backend without the catalog", any(|it| !it.has_catalog && !it.is_offline())),
            ("a metadata backend", any(|it| it.metadata_only)),
            ("compressed data", status.stored_bytes < status.used_bytes),
            ("encryption", status.encryption == EncryptionState::On),
            ("an unfinished encryption", status.encryption == EncryptionState::Converting),
            ("snapshots", status.snapshots > 0),
            ("three parities", status.parity == 3),
        ] {
            if is_so {
                *self.cuts_by_situation.entry(situation.into()).or_default() += 1;
            }
        }
        for job in status.jobs.iter().filter(|_| !status.paused) {
            *self.cuts_by_job.entry(job.kind.to_string()).or_default() += 1;
        }
    }

    pub fn add(&mut self, other: Self) {
        let merge = |sums: &mut BTreeMap<String, u64>, counts: BTreeMap<String, u64>| {
            counts.into_iter().for_each(|(name, count)| *sums.entry(name).or_default() += count);
        };
        merge(&mut self.cuts_by_code, other.cuts_by_code);
        merge(&mut self.cuts_by_situation, other.cuts_by_situation);
        merge(&mut self.cuts_by_job, other.cuts_by_job);
        self.power_cuts += other.power_cuts;
        self.cuts_during_recovery += other.cuts_during_recovery;
        self.kills += other.kills;
        self.probes += other.probes;
        self.probes_with_loss += other.probes_with_loss;
        self.probes_without_three += other.probes_without_three;
        self.operations += other.operations;
        self.rollbacks += other.rollbacks;
        self.fair_errors += other.fair_errors;
        self.harms += other.harms;
        self.outages += other.outages;
        self.backups_mounted += other.backups_mounted;
        self.restores += other.restores;
        self.foreign_restores += other.foreign_restores;
        self.files_removed += other.files_removed;
        self.fillings += other.fillings;
        self.floods += other.floods;
        self.encryptions += other.encryptions;
        self.healings += other.healings;
        self.changes += other.changes;
        self.fingerprint ^= other.fingerprint;
    }
}
