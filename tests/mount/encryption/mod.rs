//! Encrypted pools: their keys, what their backends reveal, and what happens if those are changed.

mod commands;
mod conversion;
mod key_files;
mod key_slots;
mod planted;
mod prompt;
mod secrecy;
mod tampering;

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

/// Opens the unmounted pool with the key in the file `name`, and changes nothing.
fn unlock(pool: &Pool, name: &str) -> Outcome {
    pool.twillfs_without_terminal(&format!("history --key-file {name} {}", pool.dirs()))
}

fn label_paths(pool: &Pool, index: usize) -> [PathBuf; 2] {
    ["label.0", "label.1"].map(|name| pool.backend(index).join(name))
}

fn read_recovery_key(pool: &Pool) -> String {
    fs::read_to_string(pool.path("recovery-key")).unwrap()
}

fn position_of(needle: &[u8], bytes: &[u8]) -> Option<usize> {
    bytes.windows(needle.len()).position(|window| window == needle)
}
