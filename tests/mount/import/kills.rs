//! An import is killed before each of its changes in turn.

use super::*;

const SOURCES: &str = "
    rm -rf {a,b}/* mnt/to; mkdir -p mnt/to {a,b}/both a/only/deep
    echo linked >a/both/one; ln a/both/one a/only/two; ln a/both/one a/only/deep/three
    echo first >a/both/rival; echo other >b/both/rival; ln b/both/rival b/both/rival-too
    echo same >a/twin; echo same >b/twin; ln -s nowhere b/link
    chown 7:8 a/both/one a/only; chmod 4755 a/both/one; setfacl -m d:u:9:rx a/only
    setfattr -n user.note -v 1 a/both/one a/only
    find a b -mindepth 1 -exec touch -h -d 2001-01-01 {} +";

/// Every call by which it changes the pool or a source.
const CALLS: [&str; 13] = [
    "mkdirat",
    "mknodat",
    "symlinkat",
    "pwrite64",
    "fchownat",
    "fchmod",
    "fchmodat",
    "setxattr",
    "utimensat",
    "renameat",
    "renameat2",
    "linkat",
    "unlinkat",
];

#[test]
fn a_move_ends_the_same_wherever_it_was_killed() {
    // Calls are counted for each thread, so those in the sources are singled out by their paths.
    let in_sources = ["a/only", "b/both"].map(|path| ("unlinkat", format!("-P $PWD/{path}")));
    let in_folders = [("unlinkat", "-P $PWD/a/both -P $PWD/a/only -P $PWD/a/only/deep".to_owned())];
    let in_quarantine = ["renameat", "unlinkat"]
        .map(|call| (call, "-P $PWD/a/both/.twillfs-removing-0".to_owned()));
    let anywhere = CALLS.map(|call| (call, String::new()));
    for (call, filter) in
        anywhere.into_iter().chain(in_sources).chain(in_folders).chain(in_quarantine)
    {
        kill_at_each(call, &filter);
    }
}

/// Each kind of call gets its own pool, since all together can exceed one pool's time limit.
fn kill_at_each(call: &str, filter: &str) {
    let pool = pool_and_sources();
    pool.shell(&format!("{SOURCES}; twillfs import a b --to mnt/expected --move")).succeeds();
    assert_eq!(
        names(&pool, "mnt/expected"),
        "both both/one both/rival both/rival-too both/rival.conflict-1 link only only/deep \
         only/deep/three only/two twin"
    );
    let import = "twillfs import a b --to mnt/to --move";
    // The calls that change names matter most.
    let step = if call.contains("link") || call.contains("rename") { 1 } else { scaled(4, 1) };
    for count in (1..).step_by(step) {
        let inject = format!("-e trace={call} -e inject={call}:signal=KILL:when={count}");
        let script = format!("{SOURCES}; strace -f -o /dev/null {filter} {inject} {import}");
        let outcome = pool.shell(&format!("{script} || exit $?"));
        if outcome.status.success() {
            assert!(count > 1, "there was no {call} {filter} to be killed at");
            break;
        }
        outcome.exits(128 + 9);
        println!("killed at {call} {count} {filter}");
        pool.shell(&format!(
            r"cd mnt/to; find . -name .twillfs-import -prune -o -type f -print0 |
                  xargs -0rI@ cmp @ ../expected/@
              cd ../..; {import}; find a b -mindepth 1 | diff /dev/null -"
        ))
        .succeeds();
        assert_same(&pool, "mnt/expected", "mnt/to");
    }
    pool.unmount_and_check(&[]);
}
