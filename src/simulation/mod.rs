//! The real engine on a simulated machine, checked against a model of what its files should hold.
//!
//! The `random` runs follow from a seed. The `scenarios` arrange each step themselves, on a `rig`. Both
//! perform the operations of the `workload`, and compare the `observed_tree` with the `model`.
//!
//! `docs/internals/testing.md` has the commands for a long run and for replaying one seed.

mod injected_errors;
mod model;
mod observed_tree;
mod random;
mod rig;
mod scenarios;
pub(crate) mod secrets;
mod workload;

/// `RUST_LOG=twillfs=info` tells what happens, and `trace` shows each I/O.
pub(crate) fn log_if_asked() {
    let environment = env_logger::Env::new().default_filter_or("off");
    _ = env_logger::Builder::from_env(environment).is_test(true).try_init();
}
