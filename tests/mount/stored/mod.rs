//! Pools that earlier versions wrote, which every later version must open.
//!
//! The archives in `tests/data/pools` are made by the scripts beside them, and never change.

mod details;
mod features;
mod forks;
mod layouts;
mod raced;
mod states;
mod unpacked;
mod wedged;

use std::path::{Path, PathBuf};

fn archive(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/data/pools/{name}.tar.xz"))
}
