//! An import preserves every kind of file and attribute.

use super::*;

const ODD_TREE: &str = r#"
    mkdir -p films/old shared private empty
    head -c 5000000 /dev/urandom >films/big; ln films/big films/old/link; ln films/big private/link
    : >nothing; printf 'x%.0s' {1..4097} >odd
    truncate -s 64M holes; echo middle | dd of=holes bs=1 seek=33554433 conv=notrunc status=none
    echo name >$'new\nline \xff\\'; echo long >"$(printf 'n%.0s' {1..255})"; echo dash >-rf
    ln -s ../nowhere films/dangling; ln films/dangling dangling-too; ln -s /etc absolute
    mkfifo pipe; mknod device c 1 3; mknod disk b 259 70000
    python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("socket")'
    cp /bin/true program; chown 7:8 program; chmod 6755 program; setcap cap_net_raw=ep program
    chown -h 1234:5678 absolute pipe films; chmod 2750 films; chmod 1777 shared; chmod 0 odd
    setfacl -m u:1234:r,g:9:rw nothing pipe; setfacl -m d:u:77:rwx,u:78:x shared
    echo plain >shared/plain; setfacl -b shared/plain; mkdir shared/bare; setfacl -bk shared/bare
    setfattr -n user.note -v 0x00ff films films/big; setfattr -n user.empty odd
    setfattr -n user.long -v "$(printf 'v%.0s' {1..2000})" holes; setfattr -h -n trusted.t -v 1 absolute
    chmod 500 private
    touch -h -d '1961-02-03 04:05:06.123456789' odd absolute empty; touch -d 2101-01-01 films films/old"#;

#[test]
fn every_kind_of_file_and_attribute_arrives_and_nothing_is_inherited() {
    let pool = pool_and_sources();
    pool.make_disk(9, Disk::Ext4(32 * MIB));
    pool.shell(&format!(
        "(cd d9; {ODD_TREE})
         cp -a d9/. a; rmdir a/lost+found; touch -a -d 1999-09-09 d9/holes
         mkdir mnt/to; chgrp 55 mnt/to; chmod 2775 mnt/to; setfacl -m d:u:66:rwx mnt/to
         getfacl mnt/to >before"
    ))
    .succeeds();

    pool.twillfs("import d9 --to mnt/copy").succeeds();
    pool.twillfs("import d9 --to mnt/copy").succeeds().says("Copied and verified 0 files");
    pool.twillfs("import d9/ --to mnt/to/ --move").succeeds().says("Removed 18 files");
    pool.remount();
    assert_same(&pool, "a", "mnt/copy");
    assert_same(&pool, "a", "mnt/to");
    assert_eq!(names(&pool, "d9"), "lost+found");
    pool.shell(
        "getfacl mnt/to | diff before -
         test $(stat -c %b mnt/to/holes) = 8; test $(date -r mnt/to/odd +%Y) = 1961
         stat -c %x mnt/to/holes | grep ^1999-09-09; getcap mnt/to/program | grep cap_net_raw",
    )
    .succeeds();
    pool.unmount_and_check(&[]);
}

#[test]
fn links_are_kept_by_device_and_inode() {
    let pool = pool_and_sources();
    pool.shell(
        "for disk in a b; do echo $disk >$disk/$disk; ln $disk/$disk $disk/$disk-too; done
         touch -r a/a b/b; test $(stat -c %i a/a) = $(stat -c %i b/b)
         twillfs import a b --to mnt --move
         test mnt/a -ef mnt/a-too -a mnt/b -ef mnt/b-too -a ! mnt/a -ef mnt/b

         mkdir a/one a/two; echo both >a/one/x; ln a/one/x a/two/x; ln a/one/x a/two/y; ln a/one/x a/z
         twillfs import a/one a/two --to mnt/joined --move
         test mnt/joined/x -ef mnt/joined/y -a $(stat -c %h mnt/joined/x) = 2",
    )
    .succeeds();
    assert_eq!(names(&pool, "mnt"), "a a-too b b-too joined joined/x joined/y");
    assert_eq!((text(&pool, "mnt/b-too"), text(&pool, "a/z")), ("b".into(), "both".into()));
}

#[test]
fn a_path_may_be_longer_than_the_kernel_takes() {
    let pool = pool_and_sources();
    pool.shell(
        r#"name=$(printf 'd%.0s' {1..200})
           (cd a; for _ in {1..50}; do mkdir $name; cd $name; done
            echo deep >file; ln -s file link; setfattr -h -n trusted.t -v 1 link; touch -d 2001-01-01 .)
           twillfs import a --to mnt --move
           cd mnt; for _ in {1..50}; do cd $name; done
           grep deep link; getfattr -h -n trusted.t link; test $(date -r . +%Y) = 2001"#,
    )
    .succeeds();
    assert_eq!(names(&pool, "a"), "");
}

#[test]
fn a_file_longer_than_a_chunk_and_a_very_sparse_file_are_copied() {
    let pool = pool_and_sources();
    write_file(&pool.path("a/long"), 1, 70 * MIB + 3);
    pool.shell(
        "echo start >b/vast; truncate -s 8T b/vast; echo end >>b/vast; truncate -s 9T b/vast",
    )
    .succeeds();
    pool.twillfs("import a b --to mnt --move").succeeds();
    verify_file(&pool.at("long"), 1, 70 * MIB + 3);
    pool.shell(
        "test $(stat -c %s:%b mnt/vast) = $((9 << 40)):16
         dd if=mnt/vast bs=1 skip=8T count=3 | grep end",
    )
    .succeeds();
}

#[test]
fn what_is_immutable_is_copied_with_its_flag_and_stays_until_that_is_cleared() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir a/vault; echo 1 >a/fixed; ln a/fixed a/too; echo 2 >a/log; echo 3 >a/vault/kept
         echo 4 >a/free; chattr +i a/fixed a/vault; chattr +a a/log",
    )
    .succeeds();
    pool.twillfs("import a --to mnt --move").exits(1).says("a/fixed is left").says("chattr -ia");
    assert_eq!(names(&pool, "a"), "fixed log too vault vault/kept");
    pool.shell(
        "chattr -ia a/fixed a/log a/vault; twillfs import a --to mnt --move
         lsattr -d mnt/too mnt/vault | grep -c -- -i- | grep 2; lsattr mnt/log | grep -- -a-",
    )
    .succeeds();
    assert_eq!(names(&pool, "a"), "");
    assert_eq!(names(&pool, "mnt"), "fixed free log too vault vault/kept");
}

#[test]
fn an_ordinary_user_moves_what_is_theirs_and_is_told_of_the_rest() {
    let pool = Pool::blank(3);
    share_program(&pool);
    pool.shell(
        "mkdir -p home/{old/{sealed,closed},mnt}; cd home/old
         echo mine >mine; echo secret >secret; echo in >sealed/in; echo hidden >closed/hidden
         setfattr -n user.note -v 1 mine; setfacl -m u:7:r mine; chown -R 65534:65534 ..
         chmod 444 mine; chmod 0 secret closed; chmod 555 sealed; echo theirs >theirs; chmod 4755 theirs",
    )
    .succeeds();
    let as_user = |words: &str| pool.shell(&format!("{AS_NOBODY} ./twillfs {words}"));
    as_user("create home/d0 home/d1 home/d2").succeeds();
    // Whether other users may open /dev/fuse is up to the machine, so only the user id differs.
    let user = format!(
        "{AS_NOBODY} --ambient-caps +dac_override,+sys_admin --inh-caps +dac_override,+sys_admin"
    );
    pool.serve(
        &format!("{user} ./twillfs mount -f -o allow_other,nosyncfs home/d? home/mnt"),
        "home/mnt",
    );

    as_user("import home/old --to home/mnt --move")
        .exits(1)
        .says("old/secret is left: it cannot be read: Permission denied")
        .says("old/closed is left: it cannot be read")
        .says("old/theirs is left: it is in the pool, but without its owner")
        .says("sealed/in is left: it is in the pool, but cannot be removed");
    as_user("import home/old --to home/mnt --move").exits(1).says("Found 2 files there already");
    assert_eq!(names(&pool, "home/old"), "closed closed/hidden sealed sealed/in secret theirs");
    assert_eq!(names(&pool, "home/mnt"), "mine sealed sealed/in theirs");
    pool.shell(
        "cd home/mnt; stat -c %a mine sealed theirs | xargs | grep '444 555 755'
         getfattr -n user.note mine; getfacl -n mine | grep user:7:r",
    )
    .succeeds();
}

#[test]
fn hard_links_that_will_be_split_are_announced() {
    let pool = pool_and_sources();
    pool.shell("mkdir a/{library,seeding}; echo 1 >a/seeding/film; ln a/seeding/film a/library")
        .succeeds();
    assert!(!pool.twillfs("import a --to mnt --dry-run").succeeds().stderr.contains("hard link"));
    for arguments in ["a/library --dry-run", "a --exclude seeding --dry-run", "a/library --move"] {
        pool.twillfs(&format!("import {arguments} --to mnt"))
            .succeeds()
            .says("library/film has a hard link that is excluded or outside")
            .says("will be split for 1 of the files");
    }
    pool.shell("echo 2 >b/one; ln b/one b/two; cp -p b/one mnt; cp -p b/two mnt").succeeds();
    pool.twillfs("import b --to mnt").succeeds().says("its hard link is not kept");
}

#[test]
fn a_name_that_is_too_long_is_left_and_the_rest_is_moved() {
    let pool = pool_and_sources();
    // exFAT counts characters, so these names have 300 bytes.
    pool.shell(
        "truncate -s 32M exfat.img; mkfs.exfat exfat.img
         mkdir stick; mount -t exfat-fuse -o loop exfat.img stick; cd stick
         long=$(printf '写真%.0s' {1..50}); mkdir -p $long in/$long.d
         echo 1 >$long/inner; echo 2 >$long.txt; echo 3 >plain; echo 4 >in/plain",
    )
    .succeeds();
    for flags in ["", "--move"] {
        let outcome = pool.twillfs(&format!("import stick --to mnt {flags}")).exits(1);
        outcome.says("写真 is left: its name is longer than 255 bytes").says("3 files were left");
        assert_eq!(names(&pool, "mnt"), "in in/plain plain");
    }
    assert_eq!(pool.shell("cat stick/*/inner stick/*.txt").succeeds().stdout, "1\n2\n");
}

#[test]
fn a_directory_that_the_pool_refuses_is_left_and_the_rest_is_moved() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir -p a/vault/new/empty mnt/vault; echo 1 >a/vault/new/x; echo 2 >a/plain
         chattr +i mnt/vault",
    )
    .succeeds();
    pool.twillfs("import a --to mnt --move")
        .exits(1)
        .says("a/vault/new is left: the pool does not");
    assert_eq!(names(&pool, "a"), "vault vault/new vault/new/empty vault/new/x");
    assert_eq!(names(&pool, "mnt"), "plain vault");
    pool.shell("chattr -i mnt/vault; twillfs import a --to mnt --move").succeeds();
    assert_eq!(names(&pool, "mnt"), "plain vault vault/new vault/new/empty vault/new/x");
}
