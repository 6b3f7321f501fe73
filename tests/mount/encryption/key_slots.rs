//! `key list`, `key add` and `key remove`.

use std::fs;

use serde_json::{Value, json};

use super::{label_paths, position_of, unlock};
use crate::harness::*;

/// How a label begins slot 0: its number, its kind, and 128 MiB and four passes for Argon2.
const FIRST_SLOT_HEADER: [u8; 6] = [0, 0, 0x80, 0x80, 0x08, 4];

fn slots(pool: &Pool, location: &str) -> Value {
    let outcome = pool.twillfs_without_terminal(&format!("key list {location} --json")).succeeds();
    serde_json::from_str::<Value>(&outcome.stdout).unwrap()["key_slots"].take()
}

/// The two salts, the encrypted master key and the tag of slot 0.
fn first_slot(pool: &Pool) -> Vec<u8> {
    let label = fs::read(&label_paths(pool, 0)[0]).unwrap();
    let start = position_of(&FIRST_SLOT_HEADER, &label).expect("the label has a passphrase slot");
    label[start + FIRST_SLOT_HEADER.len()..][..80].to_vec()
}

/// Whether either label of a backend has any part of `slot`.
fn has_slot(pool: &Pool, index: usize, slot: &[u8]) -> bool {
    let labels = label_paths(pool, index).map(|path| fs::read(path).unwrap()).concat();
    slot.chunks(16).any(|part| position_of(part, &labels).is_some())
}

fn changes_the_passphrase(is_mounted: bool) {
    let pool = Pool::encrypted(3, "");
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [100, 2 * MIB]);
    pool.unmount();
    if is_mounted {
        pool.mount();
    }
    let (location, key) = if is_mounted { ("mnt", "") } else { ("d0", "--key-file recovery-key") };
    let run = |command| pool.twillfs_without_terminal(&format!("key {command} {location} {key}"));
    let (columns, old_slot) = (pool.fingerprint(3), first_slot(&pool));
    assert!((0..3).all(|index| has_slot(&pool, index, &old_slot)));

    fs::write(pool.path("new"), "a new passphrase\n").unwrap();
    run("add").exits(1).says("--new-key-file");
    run("add --new-key-file new").succeeds().says("slot 2");
    run("remove --slot 0").succeeds();
    assert!((0..3).all(|index| !has_slot(&pool, index, &old_slot)), "a label has the removed slot");
    run("remove --slot 0").exits(1).says("no key slot 0");
    let expected = json!([{"slot": 1, "kind": "recovery"}, {"slot": 2, "kind": "passphrase"}]);
    assert_eq!(slots(&pool, location), expected);
    if is_mounted {
        pool.kill();
    }
    assert!(pool.fingerprint(3) == columns, "a column file has changed");

    unlock(&pool, "passphrase").exits(1).says("wrong key");
    pool.use_key_file("new");
    pool.mount();
    files.verify();
}

#[test]
fn the_passphrase_of_a_mounted_pool_is_changed_without_rewriting_data() {
    changes_the_passphrase(true);
}

#[test]
fn the_passphrase_of_an_unmounted_pool_is_changed_without_rewriting_data() {
    changes_the_passphrase(false);
}

#[test]
fn the_recovery_key_is_replaced_and_the_last_slot_stays() {
    let pool = Pool::encrypted(3, "");
    let run = |command| pool.twillfs(&format!("key {command} d0 d1 d2 --key-file recovery-key"));
    run("remove --slot 0").succeeds();
    run("remove --slot 1").exits(1).says("at least one key slot");
    fs::write(pool.path("new"), recovery_key_in(&run("add --recovery").succeeds())).unwrap();
    run("remove --slot 1").succeeds();
    unlock(&pool, "recovery-key").exits(1).says("wrong key");

    pool.use_key_file("new");
    pool.mount();
    pool.twillfs("key remove mnt --slot 0").exits(1).says("at least one key slot");
    assert_eq!(slots(&pool, "mnt"), json!([{"slot": 0, "kind": "recovery"}]));
}

#[test]
fn a_removed_passphrase_is_refused_although_a_stale_backend_has_its_slot() {
    let pool = Pool::encrypted(3, "");
    let old_slot = first_slot(&pool);
    pool.without(&[0], || {
        let removed = pool.twillfs("key remove d1 d2 --slot 0 --key-file recovery-key").succeeds();
        removed.says("d0 cannot be written, and keeps the key slot");
    });
    assert!(has_slot(&pool, 0, &old_slot));
    pool.stays_unchanged(|| {
        pool.twillfs("mount d0 d1 d2 mnt --key-file passphrase").exits(1).says("wrong key");
    });
    pool.mount();
    pool.wait_until_healthy();
    assert!(!has_slot(&pool, 0, &old_slot), "the backend has rejoined with the removed slot");
}

#[test]
fn a_mounted_pool_refuses_a_wrong_key_file_although_it_needs_none() {
    let pool = Pool::encrypted(3, "");
    pool.mount();
    fs::write(pool.path("wrong"), "another passphrase").unwrap();
    let before = slots(&pool, "mnt");
    pool.twillfs("key remove mnt --slot 1 --key-file wrong").exits(1).says("wrong key");
    pool.twillfs("key add mnt --recovery --key-file absent").exits(1).says("absent");
    assert_eq!(slots(&pool, "mnt"), before);
    pool.twillfs("key remove mnt --slot 0 --key-file recovery-key").succeeds();
}
