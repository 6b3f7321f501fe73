//! Black-box tests: the `twillfs` binary on real FUSE mounts.
//!
//! They need root and `/dev/fuse`. `tests/run.sh` installs the other tools and runs them.
//! With `TWILLFS_LONG=1` each runs at its full size.

mod harness;

mod admin;
mod backups;
mod basics;
mod catalog;
mod conformance;
mod copies;
mod crash;
mod damaged;
mod dead_disks;
mod demo;
mod disks;
mod faults;
mod full;
mod import;
mod interface;
mod layout;
mod migrate;
mod offline;
mod posix;
mod privacy;
mod programs;
mod promote;
mod refusals;
mod scrub;
mod shared_disks;
mod slips;
mod slow;
mod snapshots;
mod soak;
mod space;
mod stored;
mod third_parity;
mod unplug;
mod usage;
