//! Black-box tests: the `twillfs` binary on real FUSE mounts.
//!
//! They need root and `/dev/fuse`. `tests/run.sh` installs the other tools and runs them.
//! With `TWILLFS_LONG=1` each runs at its full size.

mod harness;

mod cli;
mod daemon;
mod encryption;
mod failures;
mod import;
mod migration;
mod monitoring;
mod network;
mod offline;
mod old_pools;
mod posix;
mod snapshots;
mod space;
mod storage;
