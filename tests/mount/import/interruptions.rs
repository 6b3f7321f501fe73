//! Things that go wrong while an import runs.

use std::fs::File;

use super::*;

#[test]
fn a_source_that_changes_or_is_being_written_is_left() {
    let pool = pool_and_sources();
    pool.shell("cd a; for name in calm edited held late replaced; do echo old >$name; done")
        .succeeds();
    let _held = File::options().append(true).open(pool.path("a/held")).unwrap();
    // By then all are in the pool under their names.
    let import = paused_after(&pool, "fsync", "a --to mnt --move");
    let _late = File::options().append(true).open(pool.path("a/late")).unwrap();
    pool.shell(
        "cd a; cp -p edited ../then; echo new >edited; touch -r ../then edited
         echo new >other; mv other replaced",
    )
    .succeeds();
    resume(&import)
        .exits(1)
        .says("a/held is left: a program has it open for writing")
        .says("a/late is left: a program has it open for writing")
        .says("a/edited is left: it has changed")
        .says("a/replaced is left: it has changed");
    assert_eq!(names(&pool, "a"), "edited held late replaced");
    assert_eq!(names(&pool, "mnt"), "calm edited late replaced");
}

#[test]
fn a_source_that_changes_before_it_is_placed_gets_no_name_and_new_files_stay() {
    let pool = pool_and_sources();
    pool.shell("mkdir a/in; echo old >a/x; echo 1 >a/in/first").succeeds();
    let import = paused_after(&pool, "pwrite64", "a --to mnt --move");
    pool.shell("echo new >a/x; echo 2 >a/in/second").succeeds();
    resume(&import).exits(1).says("a/x is left: it has changed").says("a/in is left");
    assert_eq!(names(&pool, "mnt"), "in in/first");
    pool.twillfs("import a --to mnt --move").succeeds();
    assert_eq!(
        (names(&pool, "mnt"), text(&pool, "mnt/x")),
        ("in in/first in/second x".into(), "new".into())
    );
}

#[test]
fn a_file_that_its_disk_cannot_read_is_reported_and_left() {
    let pool = pool_and_sources();
    pool.shell("mkdir a/in; echo 1 >a/in/bad; echo 2 >a/in/good; touch -d 2001-01-01 a/in")
        .succeeds();
    let failing = "strace -f -o /dev/null -P $PWD/a/in/bad -e inject=pread64:error=EIO";
    pool.shell(&format!("{failing} twillfs import a --to mnt --move"))
        .exits(1)
        .says("a/in/bad is left: it cannot be read: Input/output error");
    assert_eq!((names(&pool, "a"), names(&pool, "mnt")), ("in in/bad".into(), "in in/good".into()));
    pool.shell("twillfs import a --to mnt --move; test $(date -r mnt/in +%Y) = 2001").succeeds();
}

/// Overwrites every column, so that only memory still has the pool's bytes.
fn corrupt_all_columns(pool: &Pool) {
    pool.sync();
    for column in (0..4).flat_map(|index| pool.columns(index)) {
        let len = column.metadata().unwrap().len();
        corrupt_bytes(&column, 0, len);
    }
}

#[test]
fn a_source_is_kept_if_its_copy_is_intact_only_in_the_caches() {
    let pool = pool_and_sources();
    write_file(&pool.path("a/x"), 1, 3 * MIB);
    let import = paused_after(&pool, "pwrite64", "a --to mnt --move");
    pool.sync();
    verify_file(&pool.at(".twillfs-import/staged/0"), 1, 3 * MIB);
    corrupt_all_columns(&pool);
    resume(&import).exits(1).says("cannot be read back");
    verify_file(&pool.path("a/x"), 1, 3 * MIB);
    assert!(!pool.at("x").exists());
}

#[test]
fn a_duplicate_that_is_intact_only_in_the_caches_is_not_trusted() {
    let pool = pool_and_sources();
    write_file(&pool.path("a/x"), 1, 3 * MIB);
    pool.shell("twillfs jobs mnt pause; twillfs import a --to mnt").succeeds();
    verify_file(&pool.at("x"), 1, 3 * MIB);
    let import = paused_after(&pool, "renameat", "a --to mnt");
    pool.shell("twillfs status --json mnt | jq -e '.cache.bytes >= 3145728'").succeeds();
    corrupt_all_columns(&pool);
    resume(&import).succeeds().says("x.conflict-1");
    verify_file(&pool.at("x.conflict-1"), 1, 3 * MIB);
}

#[test]
fn nothing_is_removed_once_a_backend_is_unplugged() {
    let pool = pool_and_sources();
    let files = Files::assorted(&pool.path("a/files"), 1);
    let tree = Tree::read(&pool.path("a"));
    let import = paused_after(&pool, "pwrite64", "a --to mnt --move");
    pool.without(&[1], || {
        resume(&import).exits(1).says("short of a backend").says("run it again");
        files.verify();
    });
    pool.wait_until_healthy();
    pool.twillfs("import a --to mnt --move").succeeds();
    tree.verify(&pool.mount_point());
    assert_eq!(names(&pool, "a"), "");
}

#[test]
fn an_interrupted_import_shows_in_the_status_and_resumes() {
    let pool = pool_and_sources();
    Files::assorted(&pool.path("a/files"), 1);
    let tree = Tree::read(&pool.path("a"));
    let import = paused_after(&pool, "renameat2", "a --to mnt/to --move");
    import.signal(Signal::INT);
    assert!(!resume(&import).status.success());
    pool.twillfs("status mnt").succeeds().says("to /to in the pool is unfinished");

    let import = paused_after(&pool, "pwrite64", "a --to mnt/to --move");
    pool.sync();
    pool.kill();
    resume(&import).exits(1).says("run it again");
    pool.twillfs("check d?").succeeds().says("is unfinished");
    pool.mount();
    assert_eq!(pool.status().json["unfinished_imports"][0], "/to");

    pool.twillfs("import a --to mnt/to --move").succeeds();
    tree.verify(&pool.at("to"));
    assert_eq!(pool.status().json["unfinished_imports"], serde_json::json!([]));
    assert_eq!(pool.shell("getfattr -d -m - mnt").succeeds().stdout, "");
}

#[test]
fn a_copy_resumes_without_rereading_finished_files() {
    let pool = pool_and_sources();
    Files::write(&pool.path("a"), 1, [KIB, 4 * MIB, 4 * MIB]);
    pool.shell("strace -o /dev/null -e inject=renameat2:signal=KILL:when=3 twillfs import a --to mnt || true")
        .succeeds();
    // The same size and time, and yet another file.
    pool.shell("cp -p a/file-0 then; echo x | dd of=a/file-0 conv=notrunc; touch -r then a/file-0")
        .succeeds();
    let before_bytes = pool.status().read_bytes();
    pool.twillfs("import a --to mnt").succeeds().says("Found 1 file there already");
    assert_near("read back", pool.status().read_bytes() - before_bytes, 4 * MIB, 10);
    assert_eq!(names(&pool, "mnt"), "file-0 file-0.conflict-1 file-1 file-2");
}
