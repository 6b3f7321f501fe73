//! `extract` gives no user access to a file that the user could not access in the pool.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

const EXTRACT: &str = "extract d0 d1 d2 --to";

/// A pool that is not mounted, in whose top directory `script` has been run.
fn pool_with(script: &str) -> Pool {
    let pool = Pool::mounted(3, "");
    pool.shell(&format!("cd mnt; {script}")).succeeds();
    pool.unmount();
    pool
}

#[track_caller]
fn stat(pool: &Pool, format: &str, paths: &str) -> String {
    let printed = pool.shell(&format!("stat -c {format} {paths} | xargs")).succeeds().stdout;
    printed.trim_end().to_owned()
}

#[test]
fn the_destination_is_no_more_open_than_the_top_of_the_pool() {
    let pool = pool_with("echo private >keys; chown 7:8 .; chmod 750 .");
    pool.shell("mkdir -m 777 open; mkdir -m 700 closed; setfacl -m u:65534:rx open").succeeds();
    for destination in ["above/new", "open", "closed"] {
        pool.twillfs(&format!("{EXTRACT} {destination}")).succeeds();
        pool.shell(&format!("{AS_NOBODY} cat {destination}/keys")).exits(1).says("denied");
    }
    assert_eq!(stat(&pool, "%u:%g:%a", "above/new open closed"), "7:8:750 7:8:750 7:8:700");
}

#[test]
fn a_destination_keeps_its_owner_and_acls_but_no_file_inherits_them() {
    let pool = pool_with("mkdir in; echo private >in/keys; mkfifo pipe; chmod 640 in/keys pipe");
    pool.shell("mkdir out; chown 7:8 out; setfacl -m u:9:rx,d:u:65534:rx out; getfacl out >before")
        .succeeds();
    pool.twillfs(&format!("{EXTRACT} out")).succeeds();
    pool.shell(&format!("{AS_NOBODY} cat out/in/keys")).exits(1).says("denied");
    pool.shell("getfacl out | diff before -; getfacl -R --skip-base out/* | diff /dev/null -")
        .succeeds();
}

#[test]
fn the_copy_of_a_snapshot_does_not_undo_a_later_chmod() {
    let pool = pool_with("echo 1 >keys; twillfs snapshot create . --name old; chmod 600 keys");
    pool.twillfs(&format!("{EXTRACT} out --snapshot old")).succeeds().says("Only you can enter");
    assert_eq!(stat(&pool, "%a", "out out/keys"), "700 644");
}

#[test]
fn a_destination_that_keeps_no_modes_must_be_private_by_other_means() {
    let pool = pool_with("echo private >keys; chmod 600 keys");
    pool.shell(
        "truncate -s 32M exfat.img; mkfs.exfat exfat.img
         mkdir -p media/stick; mount -t exfat-fuse -o loop exfat.img media/stick",
    )
    .succeeds();
    for destination in ["media/stick", "media/stick/new"] {
        pool.twillfs(&format!("{EXTRACT} {destination}")).exits(1).says("umask=077");
        assert!(is_empty(&pool.path("media/stick")));
    }
    pool.shell(&format!("chmod 700 media; twillfs {EXTRACT} media/stick; cat media/stick/keys"))
        .succeeds()
        .says("private");
}

#[test]
fn without_its_acl_a_copy_is_kept_to_its_owner() {
    let pool = pool_with(
        "echo 1 | tee plain masked denied; mkfifo pipe; chmod 600 masked pipe
         setfacl -m u:7:rw masked pipe; setfacl -m u:65534:- denied",
    );
    pool.shell("mkdir bare; mount -t ramfs ramfs bare").succeeds();
    pool.twillfs(&format!("{EXTRACT} bare")).succeeds().says("ACL not set");
    assert_eq!(stat(&pool, "%a", "bare/{plain,masked,denied,pipe}"), "644 600 600 600");
    pool.twillfs(&format!("{EXTRACT} whole")).succeeds();
    pool.shell("getfacl -n whole/pipe").succeeds().says("user:7:rw-").says("group::---");
}

#[test]
fn a_copy_that_cannot_have_its_owner_or_group_gives_the_new_ones_nothing() {
    let pool = pool_with("touch program notes; chown 7:8 *; chmod 6755 program; chmod 660 notes");
    pool.shell("mkdir behind").succeeds();
    pool.serve("bindfs -f --chown-ignore --chgrp-ignore $PWD/behind ignoring", "ignoring");
    pool.twillfs(&format!("{EXTRACT} ignoring")).succeeds().says("owner not set");
    assert_eq!(stat(&pool, "%a", "behind/{program,notes}"), "755 600");

    share_program(&pool);
    pool.shell("mkdir -m 777 shared; chown -R 65534 d0/ d1/ d2/").succeeds();
    let as_user = |to: &str| pool.shell(&format!("{AS_NOBODY} ./twillfs {EXTRACT} {to}"));
    as_user("shared").exits(1).says("belongs to another user");
    as_user("shared/own").succeeds();
    assert_eq!(stat(&pool, "%a", "shared/own/{program,notes}"), "755 600");
}

#[test]
fn the_attributes_in_which_xfs_stores_acls_are_not_copied() {
    let pool = pool_with("touch x; for n in SGI_ACL_FILE other; do setfattr -n trusted.$n x; done");
    pool.twillfs(&format!("{EXTRACT} out")).succeeds();
    let listed = pool.shell("getfattr -m - out/x").succeeds().says("trusted.other");
    assert!(!listed.stdout.contains("SGI"), "{listed}");
}

#[test]
fn a_link_that_takes_the_place_of_an_entry_is_not_followed() {
    for (make, call) in [("echo 1 >x", "pwrite64"), ("mkfifo x", "mknodat")] {
        let pool = pool_with(&format!("{make}; chmod 666 x"));
        pool.shell("mkdir out; chown 65534 out; install -m 600 /dev/null bystander").succeeds();
        let stop = format!("-e trace={call} -e inject={call}:signal=STOP:when=1");
        let extract = pool.start(&format!("strace -D -o trace {stop} twillfs {EXTRACT} out"));
        wait_until("the entry has been made", || {
            fs::read_to_string(pool.path("trace"))
                .is_ok_and(|trace| trace.contains("stopped by SIGSTOP"))
        });
        let meanwhile = stat(&pool, "%u:%a", "out");
        pool.shell("ln -sfn ../bystander out/x").succeeds();
        extract.signal(Signal::CONT);
        extract.wait();
        assert_eq!(stat(&pool, "%a", "bystander"), "600");
        assert_eq!((&*meanwhile, &*stat(&pool, "%u:%a", "out")), ("0:700", "65534:755"));
    }
}
