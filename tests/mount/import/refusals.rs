//! Wrong arguments, and routes that lead back to the pool.

use super::*;

/// Checks that a move is refused in these words, and changes neither `a` nor the pool.
#[track_caller]
fn assert_refused(pool: &Pool, arguments: &str, words: &str) {
    let before = names(pool, "a mnt");
    pool.twillfs(&format!("import {arguments} --move --force")).exits(1).says(words);
    assert_eq!(names(pool, "a mnt"), before, "after {arguments}");
}

#[test]
fn wrong_arguments_are_named_and_change_nothing() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir a/sub mnt/other; echo 1 >a/sub/x; echo 2 >mnt/file; mount -t tmpfs x mnt/other",
    )
    .succeeds();
    pool.twillfs("import a").exits(2);
    pool.twillfs("import --to mnt").exits(2);
    for (arguments, words) in [
        ("a absent --to mnt", "cannot import from absent: No such file"),
        ("a/sub/x --to mnt", "Not a directory"),
        ("a --to b", "b is not in a mounted pool"),
        ("a --to d0", "d0 is not in a mounted pool"),
        ("a --to mnt/other", "mnt/other is not in a mounted pool"),
        ("a --to mnt/file", "cannot import to mnt/file: Not a directory"),
        ("a --to mnt/no/such", "cannot import to mnt/no/such: No such file"),
        ("a a/sub --to mnt/new", "a/sub lies inside"),
        ("a/sub a --to mnt", "a/sub lies inside"),
        ("d0 --to mnt", "is a backend or lies in one"),
        ("d0/catalog --to mnt", "is a backend or lies in one"),
    ] {
        assert_refused(&pool, arguments, words);
    }
    pool.shell("mount -o remount,ro b").succeeds();
    assert_refused(&pool, "a b --to mnt", "read-only filesystem");
    share_program(&pool);
    pool.shell(&format!("{AS_NOBODY} ./twillfs import a --to mnt"))
        .exits(1)
        .says("belongs to user 0");

    pool.twillfs("import a b --to mnt/new --dry-run").succeeds().says("a: 1 file, 2 B");
    assert!(!pool.at("new").exists());
    pool.shell("ln -s a link; ln -s mnt way; twillfs import a ./a/ link --to way/new/ --move")
        .succeeds()
        .says("named twice");
    assert_eq!(names(&pool, "mnt/new"), "sub sub/x");
}

#[test]
fn a_source_that_is_holds_or_shows_the_destination_is_refused() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir -p mnt/to/films a/sub bound holder/in union upper work layered
         echo only >mnt/to/films/copy; echo 1 >a/x; ln -s mnt/to link
         mount --bind mnt/to bound; mount --bind mnt/to/films holder/in
         mount -t overlay overlay -o lowerdir=$PWD/mnt/to:$PWD/a layered",
    )
    .succeeds();
    pool.serve("mergerfs -f $PWD/a:$PWD/mnt/to $PWD/union", "union");
    pool.serve("bindfs -f $PWD/mnt view", "view");
    for source in
        "mnt mnt/to mnt/to/films . link bound holder union union/sub layered view".split(' ')
    {
        assert_refused(&pool, &format!("b {source} --to mnt/to"), "shows the pool");
        pool.twillfs(&format!("import {source} --to mnt/to --dry-run"))
            .exits(1)
            .says("shows the pool");
    }

    // Of these, the mount table tells nothing.
    pool.serve("bindfs -f -o fsname=unknown $PWD/mnt masked", "masked");
    assert_refused(&pool, "masked --to mnt/to", "shows the pool");
    pool.shell("ln -s $PWD/mnt/to/films b/films").succeeds();
    pool.serve("bindfs -f --resolve-symlinks $PWD/b resolved", "resolved");
    assert_refused(&pool, "resolved --to mnt/to", "resolved/films is, holds or shows the pool");
}

#[test]
fn no_backend_and_no_other_mount_is_entered() {
    let pool = pool_and_sources();
    pool.shell(
        "twillfs create a/deep/one a/two b/three; echo rotten | tee a/two/label.? >/dev/null
         mkdir -p a/{own,columns,data} part; mount --bind d0 a/own; mount --bind d1/catalog a/columns
         mount --bind b/three/catalog part; echo cat >a/data/label.0; touch a/data/lock",
    )
    .succeeds();
    let before = names(&pool, "a/deep/one a/two");
    assert_refused(&pool, "part --to mnt", "is a backend or lies in one");
    write_file(&pool.at("file"), 1, MIB);
    pool.sync();
    pool.serve("bindfs -f $PWD/d2/catalog rows", "rows");
    assert_refused(&pool, "rows --to mnt", "is a backend or lies in one");
    pool.serve("bindfs -f $PWD/d2/segments view", "view");
    pool.twillfs("import view --to mnt/deep --move --force")
        .succeeds()
        .says("Skipping the backend");
    pool.twillfs("import a --to mnt --move")
        .exits(1)
        .says("a/deep/one")
        .says("a/own is left: something else is mounted there")
        .says("a/columns is left");
    assert_eq!(names(&pool, "mnt"), "data data/label.0 data/lock deep file");
    assert_eq!(names(&pool, "a/deep/one a/two"), before);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_mergerfs_mount_stands_for_its_branches() {
    let pool = pool_and_sources();
    pool.shell("mkdir {a,b}/films; echo shown >a/films/x; echo hidden >b/films/x; echo 1 >b/y")
        .succeeds();
    pool.serve("mergerfs -f $PWD/a:$PWD/b=RO $PWD/guarded", "guarded");
    assert_refused(&pool, "guarded --to mnt", "name the branches");
    pool.serve("mergerfs -f $PWD/a:$PWD/b $PWD/union", "union");
    pool.twillfs("import union/films --to mnt --move").succeeds();
    assert_eq!(
        (text(&pool, "mnt/x"), text(&pool, "mnt/x.conflict-1")),
        ("shown".into(), "hidden".into())
    );
    assert_eq!(names(&pool, "a b"), "films films y");
}

#[test]
fn nothing_is_moved_into_a_pool_that_is_read_only_degraded_or_dead() {
    let pool = pool_and_sources();
    pool.shell("echo 1 >a/x").succeeds();
    pool.unmount();
    assert_refused(&pool, "a --to mnt", "not in a mounted pool");
    pool.mount_with("ro");
    assert_refused(&pool, "a --to mnt", "is read-only");
    pool.unmount();
    pool.unplug(2);
    pool.mount();
    assert_refused(&pool, "a --to mnt", "short of a backend");
    pool.twillfs("import a --to mnt").succeeds().says("short of a backend");
    pool.kill_leaving_mount();
    for destination in ["mnt", "mnt/new"] {
        pool.twillfs(&format!("import a --to {destination} --move")).exits(1).says("has died");
    }
    assert_eq!(names(&pool, "a"), "x");
}

#[test]
fn a_second_import_with_the_same_source_or_destination_is_refused() {
    let pool = pool_and_sources();
    pool.shell("echo 1 >a/x; echo 2 >b/y; mkdir mnt/{one,two}").succeeds();
    let first = paused_after(&pool, "pwrite64", "a --to mnt/one --move");
    assert_refused(&pool, "b --to mnt/one", "another import is using");
    assert_refused(&pool, "a --to mnt/two", "another import is using");
    pool.twillfs("import b --to mnt/two --move").succeeds();
    resume(&first).succeeds();
    assert_eq!(names(&pool, "mnt"), "one one/x two two/y");
}
