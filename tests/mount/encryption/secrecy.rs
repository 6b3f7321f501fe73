//! Neither the backends nor the daemon give away data or keys.

use std::fs;

use super::planted::{Planted, assert_all_readable, assert_none_readable};
use super::{position_of, read_recovery_key};
use crate::harness::*;

#[test]
fn no_backend_file_has_planted_text_after_a_kill_or_an_unmount() {
    let plain = Pool::mounted(3, "");
    Planted::write(&plain);
    plain.kill();
    assert_all_readable(&plain);

    for options in ["", "--compression off"] {
        let pool = Pool::encrypted(3, options);
        pool.mount();
        let planted = Planted::write(&pool);
        pool.kill();
        assert_none_readable(&pool);
        pool.mount();
        planted.verify(&pool);
        pool.unmount_and_check(&[]);
        assert_none_readable(&pool);
    }
}

#[test]
fn no_key_is_in_arguments_the_environment_logs_history_or_backends() {
    let pool = Pool::encrypted(3, "");
    let mut shown = Vec::new();
    let mut inspect_daemon = || {
        let pid = pool.status().pid.unwrap();
        shown.extend(
            ["cmdline", "environ"].map(|it| fs::read(format!("/proc/{pid}/{it}")).unwrap()),
        );
        assert_eq!(core_limit(pid), "0");
    };
    pool.shell("ulimit -Sc hard; twillfs mount -o key_file=passphrase d0 d1 d2 mnt").succeeds();
    inspect_daemon();
    pool.try_unmount().succeeds();

    pool.mount_in("RUST_LOG=twillfs=trace", "");
    inspect_daemon();
    fs::write(pool.path("second"), "another passphrase").unwrap();
    let added = pool.twillfs("key add mnt --new-key-file second").succeeds();
    let new_key = recovery_key_in(&pool.twillfs("key add mnt --recovery").succeeds());
    let reports =
        pool.shell("twillfs history mnt; twillfs history mnt --json; twillfs status --json mnt");
    let reports = reports.succeeds().says("key slot 3");
    pool.unmount();
    let log = pool.daemon().wait().says("key slot 3");
    shown.extend([added, reports, log].map(|it| (it.stdout + &it.stderr).into_bytes()));

    let old_key = read_recovery_key(&pool);
    for secret in ["horse battery", "another passphrase", &old_key[..17], &new_key[..17]] {
        for bytes in &shown {
            let text = String::from_utf8_lossy(bytes);
            assert_eq!(position_of(secret.as_bytes(), bytes), None, "{secret} is in {text}");
        }
        assert_eq!(pool.files_containing(secret), [""; 0], "files with {secret}");
    }
}

#[test]
fn the_daemon_gives_up_core_dumps_when_its_pool_is_encrypted() {
    let pool = Pool::create(3, "");
    // The files in /proc of a process that is not dumpable are root's, whatever its own group is.
    let launcher = "prlimit --core=4096: setpriv --regid=65534 --clear-groups";
    let pid =
        pool.serve(&format!("{launcher} twillfs mount -f -o allow_other d0 mnt"), "mnt").pid();
    let group = || pool.shell(&format!("stat -c %g /proc/{pid}/environ")).succeeds().stdout;
    assert_eq!((&*core_limit(pid), &*group()), ("4096", "65534\n"));
    pool.encrypt_with("convert mnt --wait");
    assert_eq!((&*core_limit(pid), &*group()), ("0", "0\n"));
}

/// The soft limit on the size of a core dump, in bytes.
fn core_limit(pid: u32) -> String {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    let values = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    values.split_whitespace().next().unwrap().to_owned()
}
