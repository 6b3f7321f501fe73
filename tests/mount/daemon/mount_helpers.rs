//! The mount helpers and the commands, with what fstab, bind mounts and containers bring.

use std::fs;

use super::link_helpers;
use crate::harness::*;

#[test]
fn the_helper_knows_a_mounted_pool_by_either_form_of_source() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    let root = pool.root().display();
    for prefix in ["pool=", ""] {
        let source = format!("{prefix}{root}/d0:{root}/d1:{root}/d2/");
        // `mount --all` calls the helper again, since the mount table spells the source differently.
        pool.shell(&format!("./mount.twillfs {source} mnt; ./mount.twillfs {source} mnt"))
            .succeeds();
        assert_eq!(pool.shell("findmnt -no TARGET mnt").stdout.lines().count(), 1);
        pool.shell("./mount.twillfs e0:e1 mnt").exits(1).says("already mounted");
        pool.twillfs("unmount mnt").succeeds();
    }
    pool.shell("./mount.twillfs pool= mnt").exits(1).says("pool=DIR:DIR");
}

#[test]
fn the_documented_mounts_come_before_services_and_require_no_disk() {
    let read = |name| fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let page = read("docs/install.md");
    let mut lines = page.lines().filter(|line| line.split_whitespace().nth(2) == Some("twillfs"));
    let line = lines.find(|line| line.ends_with("0 0")).unwrap();
    assert!(line.starts_with("pool=") && !line.contains("requires"), "{line}");
    assert!(line.contains("x-systemd.before=local-fs.target"), "{line}");
    let unit = read("mountscripts/systemd/mnt-pool.mount");
    assert!(unit.contains("\nWhat=pool=") && unit.contains("\nBefore=local-fs.target"));
}

#[test]
fn the_flags_of_a_mount_are_those_that_were_asked_for() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    for (options, flags) in [
        ("rw", "rw,nosuid,nodev,noatime"),
        ("allow_suid,allow_dev,nosymfollow", "rw,noatime,nosymfollow"),
        ("nosyncfs,nosuid,allow_suid,noexec,nosymfollow", "rw,nodev,noexec,noatime,nosymfollow"),
    ] {
        let script = format!(
            "./mount.twillfs d0 mnt -s -n -v -v -o {options} -t twillfs
             findmnt -n -o VFS-OPTIONS mnt; ./umount.fuse.twillfs mnt -n -v -r"
        );
        assert_eq!(pool.shell(&script).succeeds().stdout.trim(), flags);
    }
    // No policy knows this context, so the refusal has to be the kernel's.
    pool.shell(r#"./mount.twillfs d0 mnt -o 'context="no:such:type:s0:c1,c2"'"#)
        .exits(1)
        .says("SELinux");
    pool.shell("./mount.twillfs d0 mnt; ./umount.fuseblk.twillfs mnt -l -f").succeeds();
    pool.check();
}

#[test]
fn the_helpers_work_in_the_namespace_that_they_are_given() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    let (_process, namespace) = start_mount_namespace(&pool);
    let root = pool.root().display();
    let inside = |script: &str| pool.shell(&format!("nsenter --mount={namespace} {script}"));
    // As in a container, the `/proc` in there does not show the helper.
    inside("mount -t tmpfs tmpfs /proc").succeeds();
    pool.shell(&format!("./mount.twillfs pool={root}/d0 {root}/mnt -N {namespace}")).succeeds();
    inside(&format!("touch {root}/mnt/file")).succeeds();
    assert!(!pool.is_mount_point("mnt") && is_empty(&pool.mount_point()));
    pool.shell(&format!(
        "./umount.fuseblk.twillfs {root}/mnt -N {namespace}; flock -n d0/lock true"
    ))
    .succeeds();
    pool.shell("./mount.twillfs d0 mnt -N d0").exits(1).says("cannot enter the mount namespace");
}

#[test]
fn commands_and_the_helper_work_through_bind_mounts() {
    for options in ["commit=3600", "commit=3600,nosyncfs"] {
        let pool = Pool::create(3, "");
        link_helpers(&pool);
        let bind = "mkdir -p mnt/part whole part; mount -B mnt whole; mount -B mnt/part part";
        pool.mount_with(options);
        pool.shell(&format!("{bind}; echo kept >part/file; ./umount.fuse.twillfs whole"))
            .succeeds();
        pool.kill();
        pool.shell("./umount.fuse.twillfs part").succeeds().says("had died");

        pool.mount_with(options);
        pool.shell(&format!("{bind}; ./umount.fuse.twillfs whole; ./umount.fuse.twillfs mnt"))
            .succeeds();
        pool.shell("cat part/file; twillfs status part; twillfs scrub part --wait")
            .succeeds()
            .says("kept");
        pool.twillfs("add part --backend part/new").exits(1).says("outside the mount point");
        let place = format!("already mounted at {}", pool.path("part").display());
        pool.twillfs("mount d0 mnt").exits(1).says(&place);
        pool.shell("./umount.fuse.twillfs part; flock -n d0/lock true").succeeds();
        pool.daemon().wait().succeeds();
    }
}

#[test]
fn the_helper_makes_durable_a_pool_that_another_namespace_keeps() {
    let pool = Pool::create(3, "");
    link_helpers(&pool);
    pool.mount_with("commit=3600");
    let (process, _) = start_mount_namespace(&pool);
    pool.shell("echo kept >mnt/file; ./umount.fuseblk.twillfs mnt").succeeds();
    pool.kill_leaving_mount();
    pool.mount();
    pool.shell("cat mnt/file").succeeds().says("kept");
    assert!(process.is_running());
}

#[test]
fn commands_work_from_another_pid_namespace() {
    let pool = Pool::mounted(3, "");
    link_helpers(&pool);
    let apart = "unshare --pid --kill-child";
    pool.shell(&format!("{apart} twillfs scrub mnt --wait; {apart} ./umount.fuseblk.twillfs mnt"))
        .succeeds();
    pool.daemon().wait().succeeds();

    let parent = pool.serve(&format!("{apart} twillfs mount -f d0 mnt"), "mnt");
    let child = fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.pid())).unwrap();
    assert_eq!(pool.status().pid, child.trim().parse().ok());
    pool.twillfs("unmount mnt").succeeds();
    parent.wait().succeeds();
}
