//! No command, flag, mount option, JSON field or metric of a release may be removed or change its type.
//!
//! The listing in `tests/data/interface` is what the script beside it prints for the latest release.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::*;

const LISTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/interface");

#[test]
fn the_released_interface_is_still_there() {
    let listing = Scratch::new().shell(&format!("'{LISTINGS}/list.sh' '{TWILLFS}'")).succeeds();
    let present: BTreeSet<_> = listing.stdout.lines().collect();
    let released = fs::read_to_string(format!("{LISTINGS}/0.2.0.txt")).unwrap();
    let gone: Vec<_> = released.lines().filter(|line| !present.contains(line)).collect();
    assert!(gone.is_empty(), "gone or changed since 0.2.0:\n{}", gone.join("\n"));
}
