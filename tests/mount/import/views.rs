//! Sources that show the pool's own files, in ways that no probe can see.

use super::*;

/// Mounts `view`, which shows `b` with its links resolved. It remembers that `films` and the
/// directories in it have no probe, as a union that caches its listings would, and shows no change
/// times.
fn mount_caching_view(pool: &Pool, options: &str) {
    let caching = "--resolve-symlinks --ctime-from-mtime -o negative_timeout=3600";
    pool.serve(&format!("bindfs -f {caching} {options} $PWD/b view"), "view");
    pool.shell(
        "for directory in $(find view/ -type d); do
             for inode in {1..50}; do test ! -e $directory/.twillfs-import-probe-$inode; done
         done",
    )
    .succeeds();
}

/// What the pool holds, without the workspace of an unfinished import.
fn names_in_pool(pool: &Pool) -> String {
    let all = names(pool, "mnt");
    let names: Vec<_> =
        all.split(' ').filter(|name| !name.starts_with(".twillfs-import")).collect();
    names.join(" ")
}

#[track_caller]
fn assert_move_stops(pool: &Pool) {
    pool.twillfs("import view --to mnt --move --force").exits(1).says("seems to show the pool");
}

#[test]
fn a_file_of_the_pool_is_never_taken_for_its_own_copy() {
    let pool = pool_and_sources();
    pool.shell("mkdir mnt/films; echo only >mnt/films/x; ln -s $PWD/mnt/films b/films").succeeds();
    mount_caching_view(&pool, "");
    assert_move_stops(&pool);
    assert_eq!(names_in_pool(&pool), "films films/x");
    assert_eq!(text(&pool, "mnt/films/x"), "only");
}

#[test]
fn a_file_that_was_removed_through_a_view_is_restored_after_a_crash() {
    let pool = pool_and_sources();
    // Here it is the unlink, and not the rename before it, that reaches the pool.
    pool.shell("mkdir {b,mnt}/films; echo only >mnt/films/x; ln -s $PWD/mnt/films/x b/films/x")
        .succeeds();
    mount_caching_view(&pool, "--resolved-symlink-deletion=target-first");
    let import =
        paused_by(&pool, "-f -e inject=syncfs:signal=STOP:when=1", "view --to mnt --move --force");
    assert_eq!(names_in_pool(&pool), "films");
    pool.sync();
    import.signal(Signal::KILL);
    import.wait();
    pool.kill();
    pool.mount();
    pool.twillfs("import view --to mnt --move --force").succeeds().says("has been restored");
    assert_eq!(names(&pool, "mnt"), "films films/x");
    assert_eq!(text(&pool, "mnt/films/x"), "only");
}

#[test]
fn a_file_of_the_pool_that_a_union_hides_is_kept() {
    let pool = pool_and_sources();
    pool.shell("mkdir {a,mnt}/films; echo shown >a/films/x; echo hidden >mnt/films/x").succeeds();
    pool.serve("mergerfs -f $PWD/a:$PWD/mnt $PWD/union", "union");
    pool.shell("ln -s $PWD/union/films b/films").succeeds();
    mount_caching_view(&pool, "");
    assert_move_stops(&pool);
    assert_eq!(pool.shell("cat mnt/films/x{,.conflict-1}").succeeds().stdout, "hidden\nshown\n");
}

#[test]
fn an_empty_directory_of_the_pool_is_not_removed_through_a_view() {
    let pool = pool_and_sources();
    pool.shell("mkdir -p mnt/films/empty; ln -s $PWD/mnt/films b/films").succeeds();
    mount_caching_view(&pool, "");
    pool.twillfs("import view --to mnt --move --force").exits(1).says("films/empty is left");
    assert_eq!(names(&pool, "mnt"), "films films/empty");
}

#[test]
fn a_view_of_other_files_is_emptied_and_leaves_no_link_behind() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir -p b/films/empty; echo 1 >b/films/x; ln b/films/x b/y; echo 2 >b/z; mkfifo b/pipe
         cp -a b expected",
    )
    .succeeds();
    pool.serve("bindfs -f $PWD/b view", "view");
    pool.twillfs("import view --to mnt --move --force").succeeds();
    assert_eq!(names(&pool, "b"), "");
    assert_same(&pool, "expected", "mnt");
}

#[test]
fn a_view_is_emptied_only_by_force_since_its_writers_cannot_be_seen() {
    let pool = pool_and_sources();
    pool.shell("echo 1 >b/log").succeeds();
    pool.serve("bindfs -f $PWD/b view", "view");
    let _writer = fs::File::options().append(true).open(pool.path("b/log")).unwrap();
    for flags in ["--move --dry-run", "--move"] {
        pool.twillfs(&format!("import view --to mnt {flags}")).exits(1).says("add --force");
    }
    assert_eq!((names(&pool, "b"), names(&pool, "mnt")), ("log".into(), "".into()));
    pool.twillfs("import view --to mnt").succeeds();
    assert_eq!(text(&pool, "mnt/log"), "1");
}
