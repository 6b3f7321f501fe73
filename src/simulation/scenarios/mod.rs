//! Tests that arrange each step themselves, most of them with the power cut after every write in turn.

mod catalog_replicas;
mod compression;
mod corrupt_catalog;
mod data_layout;
mod encryption;
mod full_catalog;
mod maintenance;
mod orderings;
mod power_cuts;
mod quorum;
mod regressions;
mod replacement;
mod shared_disks;
mod snapshots;
mod stalled_commits;
mod takeover;
mod upgrade;
