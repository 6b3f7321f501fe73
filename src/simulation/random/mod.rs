//! Runs in which a seed chooses everything: the pool, the operations, the faults and the crashes.
//!
//! `setup` creates a pool, and `run` mounts it, uses it and crashes it, again and again. Meanwhile the
//! `administrator` starts jobs and restores `backups`, and there are `disk_faults` and `full_disks`. After
//! each crash, the whole tree must equal the model at some point since the last acknowledged sync. A
//! `probe` checks the same with backends lost.

mod administrator;
mod backups;
mod disk_faults;
mod full_disks;
mod probe;
pub(super) mod run;
mod setup;
mod tally;
pub(super) mod tests;
