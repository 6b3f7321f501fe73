//! Several files that want the same name.

use super::*;

#[test]
fn different_files_are_all_kept_and_equal_ones_once() {
    let pool = pool_and_sources();
    pool.shell(
        "echo pool >mnt/x.txt; echo aaaa >a/x.txt; echo bbbb >b/x.txt; touch -r mnt/x.txt [ab]/x.txt
         echo first >a/y; echo the second >b/y; echo real >b/y.conflict-1
         echo same >a/same; echo same >b/same; ln -s t a/link; ln -s t b/link; ln -s 1 a/to; ln -s 2 b/to
         echo mode >a/mode; echo mode >b/mode; chmod 600 b/mode
         echo pool >mnt/pair; echo twin >a/pair; echo twin >b/pair
         cp -a a a-copy; cp -a b b-copy",
    )
    .succeeds();
    pool.twillfs("import a b --to mnt --dry-run").succeeds().says("At least 1 file has the name");
    let expected = "link mode mode.conflict-1 pair pair.conflict-1 same to to.conflict-1 \
                    x.conflict-1.txt x.conflict-2.txt x.txt y y.conflict-1 y.conflict-2";
    for arguments in ["a b", "a b", "a b --move", "b-copy a-copy --move"] {
        pool.twillfs(&format!("import {arguments} --to mnt"))
            .succeeds()
            .says("/y is taken, so it is ")
            .says("mnt/y.conflict-2");
        assert_eq!(names(&pool, "mnt"), expected, "after {arguments}");
    }
    let contents = pool.shell("cd mnt; cat x.txt x.conflict-* y y.conflict-* | xargs").succeeds();
    assert_eq!(contents.stdout, "pool aaaa bbbb first real the second\n");
    assert_eq!(names(&pool, "a b a-copy b-copy"), "");
}

#[test]
fn a_file_and_a_directory_of_one_name_are_both_kept() {
    let pool = pool_and_sources();
    pool.shell(
        "echo file >a/x; mkdir b/x {a,b}/taken; echo in >b/x/in; echo 1 >a/taken/1; echo 2 >b/taken/2
         echo pool >mnt/taken; mkdir mnt/folder; echo file >a/folder",
    )
    .succeeds();
    pool.twillfs("import a b --to mnt --move").succeeds().says("mnt/taken.conflict-1");
    assert_eq!(
        names(&pool, "mnt"),
        "folder folder.conflict-1 taken taken.conflict-1 taken.conflict-1/1 taken.conflict-1/2 \
         x x.conflict-1 x/in"
    );
}

#[test]
fn a_merged_directory_has_the_first_ones_mode_and_the_latest_time() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir {a,b}/both {a,mnt}/had; echo 1 >a/both/1; echo 2 >b/both/2; echo 3 >a/had/3
         chmod 750 a/both; chmod 700 mnt/had; setfattr -n user.b -v 1 b/both
         touch -d 2001-01-01 a/both mnt/had; touch -d 2002-01-01 b/both a/had",
    )
    .succeeds();
    pool.twillfs("import a b --to mnt --move").succeeds().says("b/both joins").says("a/had joins");
    let found = pool
        .shell(r"getfattr -n user.b mnt/both >&2; find mnt/{both,had} -prune -printf '%m %TY '");
    assert_eq!(found.succeeds().stdout, "750 2002 700 2002 ");
}

#[test]
fn a_link_or_a_mount_in_the_destination_is_never_taken_for_a_copy() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir a/{linked,bound} mnt/bound; echo 1 >a/linked/x; echo 2 >a/bound/x; echo 3 >a/file
         ln -s ../a/linked mnt/linked; mount --bind a/bound mnt/bound
         touch mnt/file; mount --bind a/file mnt/file",
    )
    .succeeds();
    pool.twillfs("import a --to mnt --move").succeeds();
    let contents = pool.shell("cat mnt/{linked,bound}.conflict-1/x mnt/file.conflict-1").succeeds();
    assert_eq!(contents.stdout, "1\n2\n3\n");
}

#[test]
fn snapshots_and_the_names_that_the_pool_uses_are_no_obstacle() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir a/.twillfs a/.twillfs-import; echo 1 >a/.twillfs/x; echo 2 >a/.twillfs-import/journal
         echo old >mnt/old; twillfs snapshot create mnt --name before",
    )
    .succeeds();
    let import = paused_after(&pool, "pwrite64", "a --to mnt --move");
    pool.twillfs("snapshot create mnt --name during").succeeds();
    resume(&import).succeeds();
    assert_eq!(
        names(&pool, "mnt"),
        ".twillfs-import.conflict-1 .twillfs-import.conflict-1/journal .twillfs.conflict-1 \
         .twillfs.conflict-1/x old"
    );
    assert_eq!(names(&pool, "mnt/.twillfs/snapshots/before"), "old");
    pool.twillfs("import a --to mnt/.twillfs/snapshots/before").exits(1).says("live tree");
    pool.twillfs("import mnt/.twillfs/snapshots/before --to mnt").exits(1).says("shows the pool");
    pool.unmount_and_check(&[]);
}
