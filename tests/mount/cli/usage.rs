//! The mistakes that a new user makes. Each gets its cause and the next step.

use std::fs::File;

use crate::harness::*;

#[test]
fn wrong_usage_exits_with_2_and_says_what_is_expected() {
    let pool = Pool::mounted(3, "");
    for (arguments, hint) in [
        ("", "Usage"),
        ("staus mnt", "status"),
        ("status --prometheus", "<POOL>"),
        ("status mnt --json --prometheus", "cannot be used with"),
        ("mount mnt", "<DIR>... <MNT>"),
        ("mount -o cahce=1G d0 disks", "cache=SIZE"),
        ("mount -o cache=lots d0 disks", "1.5G"),
        ("create --parity 4 a b c d e", "1..=3"),
        ("create --code xcode a b c d e", "code56, short, pcode, rdp"),
        ("create --code rdp --layout left-symmetric a b c d", "only code56"),
        ("create --element-size big a b", "64KiB"),
        ("add mnt d3", "--backend"),
        ("add --backend d3 mnt", "<POOL>... --backend <DIR>..."),
        ("remove mnt --backend d0 --as spare", "parity, capacity"),
        ("replace mnt d0 d3", "--with"),
        ("scrub mnt d0", "is a mount point"),
        ("jobs pause mnt", "name the pool, then"),
        ("jobs mnt limit", "limit RATE"),
        ("jobs mnt limit fast", "not a size"),
        ("extract d0 d1 out", "--to"),
    ] {
        pool.twillfs(arguments).exits(2).says(hint);
    }
}

#[test]
fn the_mount_point_is_given_first_or_left_out() {
    let pool = Pool::create(3, "");
    let before = Tree::read(&pool.backend(2));
    for arguments in ["mnt d0 d1 d2", "d0 d1 d2"] {
        pool.twillfs(&format!("mount {arguments}"))
            .exits(1)
            .says("d2 is a backend")
            .says("comes last");
    }
    before.verify(&pool.backend(2));
}

#[test]
fn the_mount_point_is_no_directory() {
    let pool = Pool::create(3, "");
    pool.twillfs("mount d0 d1 d2 absent").exits(1).says("does not exist").says("mkdir");
    pool.shell("touch file; twillfs mount d0 d1 d2 file").exits(1).says("name a directory");
}

#[test]
fn a_backend_is_inside_the_mount_point() {
    let pool = Pool::blank(2);
    pool.twillfs("create d0 mnt/d1").succeeds();
    for backends in ["d0 mnt/d1", "d0"] {
        pool.twillfs(&format!("mount {backends} mnt"))
            .exits(1)
            .says("mnt/d1")
            .says("outside the mount point");
    }
    pool.shell("mv mnt/d1 d1; ln -s mnt alias").succeeds();
    pool.mount();
    for command in ["add mnt --backend mnt/new", "replace mnt --backend d0 --with alias/a/b"] {
        pool.twillfs(command).exits(1).says("outside the mount point");
    }
    assert_eq!(pool.shell("ls mnt").stdout, "");
}

#[test]
fn the_mount_point_is_inside_a_backend() {
    let pool = Pool::create(3, "");
    pool.shell("mkdir d1/mnt; twillfs mount d0 d1/mnt").exits(1).says("outside the backends");
}

#[test]
fn a_backend_is_inside_another() {
    let pool = Pool::blank(2);
    pool.twillfs("create d0 d0/d1")
        .exits(1)
        .says("inside the backend")
        .says("a directory of its own");
    assert!(!pool.backend(0).exists());
    pool.twillfs("create d0 d1").succeeds();
    pool.mount();
    pool.twillfs("add mnt --backend d0/d2").exits(1).says("inside the backend");
}

#[test]
fn relative_paths_outlast_a_change_of_directory() {
    let pool = Pool::blank(3);
    pool.shell(
        "mkdir start; cd start
         twillfs create ../d0/ ../d1 ./../d2
         twillfs mount ../d0 ../mnt/
         cd ../disks; rmdir ../start
         twillfs add ../mnt --backend d3 --wait
         twillfs replace ../mnt --backend ../d1/ --with d4 --wait
         cd ../mnt; echo kept >file; twillfs status .",
    )
    .succeeds();
    pool.shell("twillfs unmount mnt; twillfs mount d0 mnt; twillfs status mnt; cat mnt/file")
        .succeeds()
        .says(&pool.home(4).display().to_string())
        .says("kept");
}

#[test]
fn a_pool_is_moved_to_new_paths() {
    let pool = Pool::mounted(3, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.shell("mv d0 d1 d2 disks/").succeeds();
    pool.twillfs("mount d0 d1 d2 mnt").exits(1).says("no pool found");
    pool.twillfs("status disks/d0").exits(4).says("missing").says("has moved");

    pool.shell("twillfs mount disks/d? mnt; twillfs unmount mnt; twillfs mount disks/d1 mnt")
        .succeeds();
    assert_eq!(pool.status().state, "healthy");
    files.verify();
}

#[test]
fn paths_may_hold_spaces_colons_and_bytes_that_are_not_text() {
    let pool = Pool::blank(0);
    pool.shell(
        r"mkdir -- $'m \\n\n\xfe'
          twillfs create -- 'a b' $'c,\xff' -d:e
          twillfs mount -- ./-d:e $'c,\xff' $'m \\n\n\xfe'
          twillfs add m\ * --backend $'f\xff' --wait
          twillfs remove m\ * --backend $'c,\xff' --as parity --wait
          twillfs status m\ *
          twillfs unmount m\ *",
    )
    .succeeds()
    .says(r"f\xff");
}

#[test]
fn the_user_has_no_permission() {
    let pool = Pool::create(3, "");
    share_program(&pool);
    let as_nobody =
        |arguments: &str| pool.shell(&format!("{AS_NOBODY} ./twillfs {arguments}")).exits(1);
    for arguments in ["create d5 d6", "status d0", "status d0 d1", "check d0 d1 d2"] {
        as_nobody(arguments).says("Permission denied").says("you may read");
    }
    as_nobody("manual disks").says("Permission denied");
}

#[test]
fn the_fuse_device_is_missing_or_forbidden() {
    let pool = Pool::create(3, "");
    make_jail(&pool);
    pool.shell("chroot . /twillfs mount -f d0 d1 d2 mnt")
        .exits(1)
        .says("/dev/fuse")
        .says("modprobe fuse");
    pool.shell(
        "install -m 600 /dev/null dev/fuse; chroot --userspec=65534 . /twillfs mount -f d0 mnt",
    )
    .exits(1)
    .says("/dev/fuse: Permission denied")
    .says("as root");
}

#[test]
fn the_mount_is_busy() {
    let pool = Pool::mounted(3, "");
    let file = File::create(pool.at("open")).unwrap();
    pool.twillfs("unmount mnt").exits(1).says("is busy").says(&format!("({})", std::process::id()));
    drop(file);
    pool.shell("cd mnt; twillfs unmount .; true").exits(1).says("bash (").says("--lazy");
    pool.shell("touch mnt/still-works").succeeds();
    pool.unmount();
}

#[test]
fn the_wrong_kind_of_path_is_named() {
    let pool = Pool::mounted(3, "");
    pool.shell("mkdir mnt/inner").succeeds();
    for (arguments, hint) in [
        ("status mnt/inner", "name the mount that contains it"),
        ("unmount d0", "is a backend; name the pool's mount point"),
        ("wait d0", "is a backend"),
        ("status disks", "no pool is mounted at"),
        ("unmount disks", "findmnt"),
        ("status typo", "No such file"),
        ("check mnt", "twillfs scrub"),
        ("extract mnt --to out", "copy the files from there"),
    ] {
        pool.twillfs(arguments).exits(1).says(hint);
    }
}

#[test]
fn a_read_only_mount_is_asked_to_change() {
    let pool = Pool::create(3, "");
    pool.mount_with("ro");
    for command in ["scrub mnt", "add mnt --backend d3", "jobs mnt pause"] {
        pool.twillfs(command).exits(1).says("read-only; it is writable if it is mounted without");
    }
}

#[test]
fn the_event_program_cannot_be_run() {
    let pool = Pool::create(3, "");
    pool.twillfs("mount -o 'on_event=mail root' d0 mnt").exits(1).says("executable file");
}

#[test]
fn the_defaults_follow_the_number_of_backends() {
    let pool = Pool::blank(0);
    for (arguments, layout) in [
        ("a{1..4}", "Code 5-6, 4 backends, 1 parity"),
        ("b{1..5}", "Code 5-6, 5 backends, 2 parities"),
        ("--code pcode --element-size 8KiB c{1..4}", "P-Code, 4 backends, 2 parities"),
        ("e{1..19}", "Code 5-6, 17 backends, 2 parities"),
        ("--code rdp f{1..19}", "RDP, 14 backends, 2 parities"),
    ] {
        pool.twillfs(&format!("create {arguments}")).succeeds().says(layout);
    }
    pool.twillfs("status e1").succeeds().says("stripes of 17 on 19 backends");
    pool.twillfs("create --code short g{1..6}").exits(1).says("--width 5");
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let pool = Pool::create(3, "");
    assert_eq!(pool.shell("twillfs status d0 | true").succeeds().stderr, "");
    pool.twillfs("status d0 >/dev/full").exits(1).says("cannot print");
}
