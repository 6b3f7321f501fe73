//! The real engine on a simulated machine, held to its promises by a model.
//!
//! A run follows from its seed alone. `setup` makes a pool, and `run` mounts it, uses it and crashes it, again and
//! again. `workload` is its user and `owner` its administrator, who also keeps `backups`; `harm`
//! befalls its disks, and `fullness` its space. After each crash a `sighting` of the whole tree has
//! to equal the `model` at some point since the last acknowledged sync, and a `probe` asks the same
//! with backends lost. `disks` has seeded runs of its own, for backends that share a disk.
//!
//! `docs/internals/testing.md` has the commands for a long run and for replaying one seed.

mod backups;
mod corruption;
mod crowding;
mod disks;
mod edges;
mod full_disks;
mod fullness;
mod harm;
mod layout;
mod maintenance;
mod model;
mod orderings;
mod owner;
mod placement;
mod probe;
mod quorum;
mod regressions;
mod replacement;
mod rig;
mod run;
mod scripts;
mod setup;
mod sighting;
mod snapshots;
mod takeover;
mod tests;
mod upgrade;
mod workload;

use std::collections::BTreeMap;

use crate::jobs::{BackendStatus, Status};

/// `RUST_LOG=twillfs=info` tells what happens, and `trace` shows each I/O.
pub(crate) fn log_if_asked() {
    let environment = env_logger::Env::new().default_filter_or("off");
    _ = env_logger::Builder::from_env(environment).is_test(true).try_init();
}

/// What runs have been through.
#[derive(Debug, Default, PartialEq)]
struct Tally {
    /// Those that the pool went on from.
    power_cuts: u64,
    cuts_during_recovery: u64,
    cuts_by_code: BTreeMap<String, u64>,
    /// While a job of each kind was unfinished, and jobs were not paused.
    cuts_by_job: BTreeMap<String, u64>,
    /// By what was special about the catalog or the space.
    cuts_by_situation: BTreeMap<String, u64>,
    /// Crashes that kept the unsynced writes.
    kills: u64,
    /// Further power cuts, each to a copy of the machine that also lost backends or was damaged.
    probes: u64,
    /// Those beyond parity in which reads did give `EIO`.
    probes_with_loss: u64,
    /// Those that took three backends away, and required everything.
    probes_without_three: u64,
    operations: u64,
    rollbacks: u64,
    fair_errors: u64,
    harms: u64,
    outages: u64,
    backups_mounted: u64,
    restores: u64,
    /// Those of them from a backup that had been mounted.
    foreign_restores: u64,
    files_removed: u64,
    /// How often the pool was filled by its user, and all of its disks by another program.
    fillings: u64,
    floods: u64,
    healings: u64,
    /// Calls that changed or synced a disk, and a hash of them all.
    changes: u64,
    fingerprint: u64,
}

impl Tally {
    /// Counts a power cut, which came before the pool had opened if there is no `status`.
    fn count_cut(&mut self, status: Option<&Status>) {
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

    fn add(&mut self, other: Self) {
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
        self.healings += other.healings;
        self.changes += other.changes;
        self.fingerprint ^= other.fingerprint;
    }
}
