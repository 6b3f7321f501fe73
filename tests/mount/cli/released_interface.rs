//! No command, flag, mount option, JSON field or metric of a release may go or change its type.
//!
//! The listings in `tests/data/interface` are made by the script beside them, and never change.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::*;

const LISTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/interface");

#[test]
fn all_that_was_released_is_still_there() {
    let listing = Scratch::new().shell(&format!("'{LISTINGS}/list.sh' '{TWILLFS}'")).succeeds();
    let present: BTreeSet<_> = listing.stdout.lines().collect();
    let released = fs::read_to_string(format!("{LISTINGS}/0.1.0.txt")).unwrap();
    let gone: Vec<_> = released.lines().filter(|line| !present.contains(line)).collect();
    assert!(gone.is_empty(), "gone or changed since 0.1.0:\n{}", gone.join("\n"));
}
