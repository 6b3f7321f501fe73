//! Other programs use a source's file in the moment between the import's check and its removal.

use super::*;

/// Starts moving `a`, which holds one file under two names, and stops once the first is unlinked.
/// Returns the import and the path of the other name.
fn paused_between_two_names(pool: &Pool, more_options: &str) -> (Process, String) {
    pool.shell("echo old >a/one; ln a/one a/two").succeeds();
    let in_source = "-f -P $PWD/a -P $PWD/a/.twillfs-removing-0";
    let options = format!("{in_source} -e inject=unlinkat:signal=STOP:when=1 {more_options}");
    let import = paused_by(pool, &options, "a --to mnt --move");
    let other = pool.shell("echo a/*").succeeds().stdout.trim_end().to_owned();
    assert_eq!(text(pool, &other), "old");
    (import, other)
}

fn save_by_rename(pool: &Pool, path: &str, text: &str) {
    pool.shell(&format!("echo {text} >a/saving; touch -r mnt/one a/saving; mv a/saving {path}"))
        .succeeds();
}

/// Finishes the move, and returns the sorted contents of the pool's files.
fn finish(pool: &Pool) -> String {
    pool.twillfs("import a --to mnt --move").succeeds();
    assert_eq!(names(pool, "a"), "");
    pool.shell("cat mnt/* | sort | xargs").succeeds().stdout.trim_end().to_owned()
}

#[test]
fn a_file_that_is_saved_under_the_name_stays() {
    // NFS has no `RENAME_NOREPLACE`, and a full disk has no space for the quarantine.
    for failure in ["", "-e inject=renameat2:error=EINVAL", "-e inject=mkdirat:error=ENOSPC"] {
        let pool = pool_and_sources();
        let (import, other) = paused_between_two_names(&pool, failure);
        save_by_rename(&pool, &other, "new");
        resume(&import).exits(1).says(&format!("{other} is left: it has changed"));
        assert_eq!(format!("a/{}", names(&pool, "a")), other);
        assert_eq!(finish(&pool), "new old old");
    }
}

#[test]
fn a_saved_file_that_is_not_put_back_is_imported_by_the_next_run() {
    for failure in ["signal=KILL", "error=EEXIST"] {
        let pool = pool_and_sources();
        let inject = format!("-e inject=renameat2:{failure}");
        let (import, other) = paused_between_two_names(&pool, &inject);
        save_by_rename(&pool, &other, "new");
        assert!(!resume(&import).status.success());
        assert_eq!(text(&pool, &other.replace("a/", "a/.twillfs-removing-0/")), "new");
        save_by_rename(&pool, &other, "newer");
        assert_eq!(finish(&pool), "new newer old old");
    }
}

#[test]
fn a_writer_that_waits_for_the_lease_keeps_its_file() {
    let pool = pool_and_sources();
    let (import, other) = paused_between_two_names(&pool, "");
    let writer = pool.start(&format!("sh -c 'echo appended >>{other}'"));
    wait_until("the writer waits for the lease", || {
        let locks = fs::read_to_string("/proc/locks").unwrap();
        let pid = format!(" {} ", import.pid());
        locks.lines().any(|line| line.contains("BREAKING") && line.contains(&pid))
    });
    resume(&import).exits(1).says("a program has it open for writing");
    writer.wait().succeeds();
    assert_eq!(finish(&pool), "appended old old old");
}

#[test]
fn a_source_with_no_space_for_a_directory_is_emptied() {
    let pool = pool_and_sources();
    pool.shell("echo 1 >a/x; echo 2 >a/y; mount -o remount,nr_inodes=3 a; ! mkdir a/z").succeeds();
    assert_eq!(finish(&pool), "1 2");
}

#[test]
fn on_a_full_source_a_file_that_is_saved_after_the_last_check_stays() {
    let pool = pool_and_sources();
    pool.shell("echo old >a/x").succeeds();
    // The unlink is made to wait, so the check before it has passed by then.
    let options = "-f -P $PWD/a -e inject=mkdirat:error=ENOSPC -e inject=unlinkat:delay_enter=2s";
    let import = pool.start(&format!("strace -o trace {options} twillfs import a --to mnt --move"));
    wait_until("the unlink is under way", || {
        fs::read_to_string(pool.path("trace")).is_ok_and(|trace| trace.contains("unlinkat("))
    });
    pool.shell("echo new >a/saving; mv a/saving a/x").succeeds();
    import.wait().succeeds();
    assert_eq!(finish(&pool), "new old");
}

#[test]
fn a_file_that_a_crash_has_left_renamed_is_imported_under_its_former_name() {
    let pool = pool_and_sources();
    pool.shell("echo 1 >a/x").succeeds();
    let options = "-f -P $PWD/a -e inject=mkdirat:error=ENOSPC -e inject=unlinkat:signal=KILL";
    pool.shell(&format!("strace -o trace {options} twillfs import a --to mnt --move || exit $?"))
        .exits(128 + 9);
    assert_eq!(names(&pool, "a"), ".twillfs-removing.x");
    pool.shell("echo 2 >a/.twillfs-removing.y; echo 3 >a/y").succeeds();
    assert_eq!(finish(&pool), "1 2 3");
    assert_eq!(names(&pool, "mnt"), "x y y.conflict-1");
}
