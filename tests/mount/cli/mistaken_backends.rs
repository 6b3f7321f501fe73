//! New backends that are not where the administrator thinks, or that would expose the pool's files.

use crate::harness::*;

fn on_three_disks() -> Pool {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 3], "");
    pool.mount();
    pool
}

#[test]
fn a_backend_whose_disk_is_not_mounted_is_refused_unless_forced() {
    let pool = on_three_disks();
    let files = Files::write(&pool.at("files"), 1, [MIB]);
    pool.twillfs("add mnt --backend new --dry-run").exits(1).says("not mounted").says("--force");
    pool.twillfs("add mnt --backend ssd --as metadata --force --wait").succeeds();
    pool.unmount();
    pool.unplug(2);
    let replace = "--backend d2 --with d2 --wait";
    pool.twillfs(&format!("replace d0 d1 {replace}")).exits(1).says("not mounted");
    pool.mount();
    pool.twillfs(&format!("replace mnt {replace}")).exits(1).says("not mounted");
    assert!(is_empty(&pool.backend(2)) && !pool.path("new").exists());
    pool.twillfs(&format!("replace mnt {replace} --force")).succeeds().says("warning");
    pool.wait_until_healthy();
    files.verify();
}

#[test]
fn a_backend_on_the_disk_of_another_is_refused_unless_forced() {
    let pool = Pool::blank(3);
    (0..3).for_each(|index| pool.make_disk(index, Disk::Tmpfs(64 * MIB)));
    pool.shell("twillfs create d{0,1,2}/pool; twillfs mount d0/pool mnt").succeeds();
    for command in [
        "add mnt --backend d0/second",
        "add mnt --backend d0/second --as spare",
        "replace mnt --backend d1/pool --with d0/second",
    ] {
        pool.twillfs(command).exits(1).says("fewer failed disks").says("--force");
        pool.twillfs(&format!("{command} --force --dry-run")).succeeds().says("shares a device");
    }
    pool.twillfs("replace mnt --backend d1/pool --with d1/moved --wait").succeeds();
    assert_eq!(pool.status().survives, 1);
    pool.twillfs("unmount mnt").succeeds();
}

#[test]
fn a_backend_within_the_pool_is_refused_by_whatever_path() {
    let pool = Pool::mounted(3, "");
    pool.shell("mkdir -p other/only-here image; truncate -s 32M mnt/image; mkfs.ext4 -q mnt/image")
        .succeeds();
    pool.serve("mergerfs -f -o minfreespace=1M $PWD/mnt:$PWD/other union", "union");
    pool.serve("bindfs -f mnt view", "view");
    pool.shell("mount -o loop mnt/image image").succeeds();
    for path in ["union/new", "union/only-here/new", "view/a/b", "image/new"] {
        pool.twillfs(&format!("add mnt --backend {path} --force")).exits(1).says("into this pool");
        pool.twillfs(&format!("replace mnt --backend d0 --with {path}"))
            .exits(1)
            .says("into this pool");
    }
    pool.shell("umount image").succeeds();
    assert_eq!(pool.status().backends.len(), 3);
}

#[test]
fn a_device_name_is_refused_with_what_to_do_instead() {
    let pool = Pool::mounted(3, "");
    pool.shell("ln -s /dev/null by-id").succeeds();
    for device in ["/dev/twillfs-no-such-disk", "/dev/null", "by-id"] {
        for command in ["create e0", "add mnt --backend", "replace mnt --backend d0 --with"] {
            pool.twillfs(&format!("{command} {device} --force")).exits(1).says("Make a filesystem");
        }
    }
}

#[test]
fn a_backend_that_every_user_could_read_is_refused_unless_forced() {
    let pool = Pool::blank(3);
    share_program(&pool);
    pool.shell("mkdir stick; truncate -s 64M image; mkfs.exfat image; mount -t exfat-fuse -o loop image stick")
        .succeeds();
    for backend in ["stick", "stick/pool"] {
        pool.twillfs(&format!("create d0 d1 {backend}"))
            .exits(1)
            .says("every user")
            .says("--force");
    }
    pool.shell(&format!("{AS_NOBODY} ./twillfs create stick/a stick/b"))
        .exits(1)
        .says("every user");
    assert!(is_empty(&pool.path("stick")));

    pool.shell("twillfs create d0 d1 d2; twillfs mount d0 mnt").succeeds();
    pool.twillfs("add mnt --backend stick/pool").exits(1).says("umask=077");
    pool.shell("twillfs add mnt --backend stick/pool --force --wait; twillfs unmount mnt")
        .succeeds();
    pool.shell(
        "twillfs mount d0 mnt; twillfs status mnt >shown || true; twillfs unmount mnt; cat shown",
    )
    .succeeds()
    .says("every user");

    pool.shell("umount stick; mount -t exfat-fuse -o loop,umask=077 image stick").succeeds();
    pool.twillfs("create e0 stick/private").succeeds();
}
