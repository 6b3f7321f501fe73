//! Keys from files and systemd credentials, and keys that are wrong or missing.

use std::fs;

use serde_json::Value;

use super::{read_recovery_key, unlock};
use crate::harness::*;

/// Every kind of command that opens a pool of three backends.
const COMMANDS: [&str; 9] = [
    "mount d0 d1 d2 mnt",
    "check d0 d1 d2",
    "extract d0 d1 d2 --to saved",
    "repair d0 d1 d2",
    "scrub d0 d1 d2",
    "history d0 d1 d2",
    "snapshot create d0 d1 d2",
    "convert d0 d1 d2 --compression off",
    "add d0 d1 d2 --backend d3",
];

#[test]
fn line_endings_and_a_byte_order_mark_are_not_part_of_the_passphrase() {
    let pool = Pool::encrypted(3, "");
    for (start, end) in [("", "\n"), ("", "\r\n"), ("\u{feff}", "\r\n")] {
        fs::write(pool.path("key"), format!("{start}{PASSPHRASE}{end}")).unwrap();
        unlock(&pool, "key").succeeds();
    }
    fs::write(pool.path("key"), format!("{PASSPHRASE} \n")).unwrap();
    unlock(&pool, "key").exits(1).says("wrong key").says("white space");
}

#[test]
fn the_recovery_key_unlocks_however_it_is_grouped() {
    let pool = Pool::encrypted(3, "");
    let key = read_recovery_key(&pool);
    fs::write(pool.path("key"), key.replace('-', " ").to_uppercase() + "\r\n").unwrap();
    unlock(&pool, "key").succeeds();
    pool.shell("cat recovery-key | twillfs mount --key-file /dev/stdin d0 d1 d2 mnt").succeeds();
    assert_eq!(pool.status().encryption, "on");
    pool.try_unmount().succeeds();
}

#[test]
fn a_key_file_that_cannot_be_used_is_named_with_the_reason() {
    let pool = Pool::encrypted(3, "");
    let utf_16 = format!("\u{feff}{PASSPHRASE}");
    let utf_16: Vec<_> = utf_16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(pool.path("utf-16"), utf_16).unwrap();
    pool.shell("touch empty; echo >newline; head -c 1M /dev/zero >huge").succeeds();
    for (name, reason) in [
        ("utf-16", "save it as UTF-8"),
        ("empty", "it is empty"),
        ("newline", "it is empty"),
        ("huge", "longer than"),
        ("missing", "No such file"),
        ("disks", "Is a directory"),
    ] {
        for command in [
            "check d0 --key-file ",
            "mount d0 mnt -o key_file=",
            "create e0 e1 e2 --encrypt --key-file ",
        ] {
            let outcome = pool.twillfs_without_terminal(&format!("{command}{name}")).exits(1);
            outcome.says("cannot use the key file").says(name).says(reason);
        }
    }
    assert!(!pool.path("e0").exists() && !pool.is_mount_point("mnt"));
}

#[test]
fn a_wrong_or_missing_key_is_refused_and_changes_nothing() {
    let pool = Pool::encrypted(3, "");
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [100, MIB]);
    // Without a passphrase slot, a wrong key is refused quickly.
    pool.twillfs("key remove mnt --slot 0").succeeds();
    pool.kill();
    fs::write(pool.path("wrong"), ["01234567"; 8].join("-")).unwrap();
    pool.stays_unchanged(|| {
        for command in COMMANDS.into_iter().chain(["key add d0 --recovery"]) {
            let missing = pool.twillfs_without_terminal(command).exits(1);
            missing.says("no key was given").says("--key-file");
            let wrong = pool.twillfs_without_terminal(&format!("{command} --key-file wrong"));
            wrong.exits(1).says("wrong key");
        }
    });
    assert!(
        !pool.is_mount_point("mnt") && !pool.path("saved").exists() && !pool.path("d3").exists()
    );
    pool.mount();
    files.verify();
}

#[test]
fn status_without_a_key_shows_a_locked_pool_and_its_missing_backends() {
    let pool = Pool::encrypted(3, "");
    pool.stays_unchanged(|| {
        pool.twillfs_without_terminal("status d0").succeeds().says("locked").says("--key-file");
        let outcome = pool.twillfs_without_terminal("status --json d0 d1 d2").succeeds();
        assert_eq!(serde_json::from_str::<Value>(&outcome.stdout).unwrap()["encryption"], "locked");
        assert_eq!(pool.status().encryption, "on");
    });
    pool.unplug(1);
    pool.twillfs_without_terminal("status d0").exits(3).says("locked: a backend is missing");
}

#[test]
fn a_key_for_a_pool_that_is_not_encrypted_is_refused() {
    let pool = Pool::create(3, "");
    fs::write(pool.path("key"), PASSPHRASE).unwrap();
    pool.stays_unchanged(|| {
        for command in COMMANDS.into_iter().chain(["status d0", "key remove d0 --slot 0"]) {
            pool.twillfs(&format!("{command} --key-file key")).exits(1).says("not encrypted");
        }
        pool.twillfs("key add d0 --recovery").exits(1).says("--encrypt");
        pool.twillfs("key list d0").succeeds().says("not encrypted");
    });
    pool.twillfs("create e0 e1 e2 --key-file key").exits(2).says("--encrypt");
}

#[test]
fn a_systemd_credential_unlocks_unless_a_key_file_is_named() {
    let pool = Pool::encrypted(3, "");
    let with_credentials = |command: &str| {
        pool.shell(&format!(
            "CREDENTIALS_DIRECTORY=$PWD/credentials setsid --wait twillfs {command}"
        ))
    };
    pool.shell("mkdir credentials; cp recovery-key credentials/other-name").succeeds();
    with_credentials("mount d0 d1 d2 mnt").exits(1).says("no key was given");
    pool.shell("cp recovery-key credentials/twillfs-key").succeeds();
    with_credentials("mount d0 d1 d2 mnt").succeeds();
    assert_eq!(pool.status().encryption, "on");
    pool.try_unmount().succeeds();
    with_credentials("check d0 d1 d2").succeeds();

    fs::write(pool.path("credentials/twillfs-key"), "wrong").unwrap();
    with_credentials("check d0 d1 d2").exits(1).says("wrong key");
    with_credentials("check d0 d1 d2 --key-file recovery-key").succeeds();
}
