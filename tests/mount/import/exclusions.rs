//! `--exclude`.

use super::*;

#[test]
fn each_pattern_leaves_out_what_rsync_leaves_out() {
    let pool = pool_and_sources();
    pool.shell(
        r"cd a; mkdir -p cache/deep films/{cache,old/cache/x} tmp.d
          touch {.,cache,cache/deep,films,films/old,films/old/cache/x}/{x.tmp,b1,.hidden} tmp.d/cache
          touch 'st*r' 'back\slash' 'a]' 'a-' $'caf\xe9'; ln -s films link",
    )
    .succeeds();
    let patterns = r"cache cache/ /cache /cache/ cache/* cache/** cache/*** /films/*** *.tmp /*.tmp
        .* * */ /*/x.tmp */x.tmp old/cache ld/cache films/**/x.tmp **/cache /**/cache films**1 **
        **/old/* old/**/b1 b? caf? films?old [ab]1 b[0-9] b[!0-9] [^b]* a[]] a[x-] b[[:digit:]]
        st\*r back\slash back\\* link link/ {b1,x.tmp} films[/]old";
    for (number, pattern) in patterns.split_whitespace().enumerate() {
        pool.shell(&format!(
            "rsync -a --exclude '{pattern}' a/ b/{number}
             twillfs import a --to mnt/{number} --exclude '{pattern}'
             diff -r --no-dereference b/{number} mnt/{number}"
        ))
        .succeeds();
    }
    for pattern in ["''", "/", "'[a'", "'[[:vowel:]]'", "'+ a'"] {
        pool.twillfs(&format!("import a --to mnt --exclude {pattern}")).exits(2).says("--exclude");
    }
}

#[test]
fn a_move_removes_nothing_that_is_excluded_even_if_it_is_resumed_without_the_patterns() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir -p a/{in/deep,cache/empty,gone,bound} b/cache; mount -t tmpfs tmpfs a/bound
         touch a/{in/deep/x.tmp,in/y,cache/z,gone/w} b/cache/v; ln a/in/y a/y.tmp
         mkdir a/in/.twillfs-removing-0; touch a/in/.twillfs-removing-0/{kept,taken}",
    )
    .succeeds();
    let patterns = "--exclude '*.tmp' --exclude /cache/ --exclude /in/kept --exclude '.*'";
    let arguments = format!("a b --to mnt --move {patterns} --exclude bound");
    pool.twillfs(&format!("import {arguments} --dry-run")).succeeds().says("Excluded 6 files");
    let import = paused_after(&pool, "renameat2", &arguments);
    import.signal(Signal::KILL);
    import.wait();
    pool.remount();
    pool.twillfs("import a b --to mnt --move").succeeds().says("*.tmp stays excluded");
    assert_eq!(names(&pool, "mnt"), "gone gone/w in in/deep in/taken in/y");
    assert_eq!(
        names(&pool, "a"),
        "bound cache cache/empty cache/z in in/.twillfs-removing-0 in/.twillfs-removing-0/kept \
         in/deep in/deep/x.tmp y.tmp"
    );
    assert_eq!(names(&pool, "b"), "cache cache/v");

    // The patterns end with the import.
    pool.twillfs("import b --to mnt --move").succeeds();
    assert!(pool.at("cache/v").exists());
}
