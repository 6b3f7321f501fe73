//! Black-box tests: the `twillfs` binary on real FUSE mounts.
//!
//! They need root and `/dev/fuse`. `tests/run.sh` installs the other tools and runs them.
//! With `TWILLFS_LONG=1` each runs at its full size.

mod harness;

mod basics;
mod crash;
mod demo;
mod faults;
mod privacy;
mod refusals;
mod slow;
mod stored;
mod unplug;
mod conformance;
mod posix;
mod programs;
