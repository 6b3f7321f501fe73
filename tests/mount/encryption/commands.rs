//! Remounts and the commands for unmounted pools, on a pool that is encrypted.

use std::fs;

use crate::harness::*;

fn remount(pool: &Pool, options: &str) -> Outcome {
    pool.twillfs_without_terminal(&format!("mount -o remount,{options} d0 d1 d2 mnt"))
}

/// Takes a mounted pool to read-only and back, with no key at hand.
fn remounts_without_a_key(pool: &Pool) {
    let before = Files::write(&pool.at("before"), 1, [100, MIB]);
    fs::rename(pool.path("recovery-key"), pool.path("moved-key")).unwrap();
    pool.use_key_file("moved-key");
    wait_until("no forked child holds a file", || remount(pool, "ro").status.success());
    pool.shell("touch mnt/new").exits(1).says("Read-only");
    before.verify();
    remount(pool, "rw").succeeds();
    let after = Files::write(&pool.at("after"), 2, [100, MIB]);
    assert_eq!(pool.status().encryption, "on");
    pool.unmount_and_check(&[]);
    pool.mount();
    before.verify();
    after.verify();
}

#[test]
fn a_pool_that_was_unlocked_read_only_is_remounted_without_its_key() {
    let pool = Pool::encrypted(3, "");
    pool.mount_with("ro");
    remount(&pool, "rw").succeeds();
    remounts_without_a_key(&pool);
}

#[test]
fn a_pool_that_was_encrypted_while_mounted_is_remounted_without_its_key() {
    let pool = Pool::mounted(3, "");
    Files::write(&pool.at("plain"), 3, [MIB]);
    pool.encrypt_with("convert mnt --wait");
    remounts_without_a_key(&pool);
}

#[test]
fn a_remount_accepts_the_key_file_option_that_fstab_repeats() {
    let pool = Pool::encrypted(3, "");
    let option = format!("key_file={}", pool.path("recovery-key").display());
    pool.twillfs(&format!("mount -o {option} d0 d1 d2 mnt")).succeeds();
    remount(&pool, &format!("ro,{option}")).succeeds();
    remount(&pool, &format!("rw,{option}")).succeeds();
    fs::write(pool.at("file"), "written").unwrap();
    pool.try_unmount().succeeds();
}

#[test]
fn every_command_for_an_unmounted_pool_works_with_the_key() {
    let pool = Pool::encrypted(3, "");
    let run = |command: &str| pool.twillfs(&format!("{command} {}", pool.dirs_and_key()));
    pool.mount();
    Files::assorted(&pool.at("random"), 1);
    Files::write_text(&pool.at("texts"), 2, [100, MIB]);
    let tree = Tree::read(&pool.mount_point());
    pool.kill();

    pool.stays_unchanged(|| {
        run("check").succeeds();
        run("extract --to saved").succeeds();
        run("repair --dry-run").succeeds();
        assert_eq!(run("damaged").succeeds().stdout, "");
    });
    tree.verify(&pool.path("saved"));
    run("snapshot create --name first").succeeds();
    run("snapshot list").succeeds().says("first");
    run("repair").succeeds().says("Nothing is lost");
    run("scrub").succeeds();
    run("history").succeeds().says("scrub");
    run("clear").succeeds();
    pool.without(&[1], || drop(run("extract --snapshot first --to degraded").exits(3)));
    tree.verify(&pool.path("degraded"));

    pool.mount();
    fs::remove_dir_all(pool.at("texts")).unwrap();
    pool.unmount();
    run("snapshot rollback --name first").succeeds();
    run("snapshot delete --name first").succeeds();
    pool.check();
    pool.mount();
    tree.verify(&pool.mount_point());
    assert_eq!(pool.files_containing("texts"), [""; 0]);
}
