//! The scripts that a new user runs first.

use rustix::process::Signal;

use crate::harness::*;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/mountscripts");

/// The command line of a demo that works under `tmp`.
fn demo(scratch: &Scratch, arguments: &str) -> String {
    std::fs::create_dir_all(scratch.path("tmp")).unwrap();
    format!("env TMPDIR=tmp TWILLFS='{TWILLFS}' '{SCRIPTS}/demo.sh' {arguments}")
}

#[test]
fn the_demo_passes_and_leaves_nothing_behind() {
    let scratch = Scratch::new();
    let source = scaled("/usr/include/linux", "");
    // A pipe shows that the daemon in the background keeps no hold on the demo's output.
    let shown = scratch.shell(&format!("{} 2>&1 | cat", demo(&scratch, source)));
    shown.succeeds().says("snapshots/before/files").says("identical");
    assert!(is_empty(&scratch.path("tmp")));
}

#[test]
fn the_demo_keeps_a_pool_to_play_with() {
    let scratch = Scratch::new();
    Files::assorted(&scratch.path("my files"), 1);
    scratch.shell(&demo(&scratch, "--keep 'my files/'")).succeeds().says("still mounted");
    scratch.shell("diff -r 'my files' tmp/*/mnt/files").succeeds();

    let replug = |name| scratch.shell(&format!("cd tmp/*; '{SCRIPTS}/replug.sh' {name}"));
    replug("disk2").exits(1).says("there is no");
    replug("disk1/").succeeds();
    replug("disk3.unplugged").succeeds();
    wait_until("the pool is healthy", || scratch.twillfs("status tmp/*/mnt").status.success());
    scratch.shell(&format!("'{SCRIPTS}/unplug.sh' 'my files'")).exits(1).says("holds no label");
    scratch.twillfs("unmount tmp/*/mnt").succeeds();
}

#[test]
fn the_demo_cleans_up_when_interrupted() {
    for (signal, code, moment) in [(Signal::INT, 130, "Copying"), (Signal::TERM, 143, "Unplugged")]
    {
        let scratch = Scratch::new();
        let running = scratch.start(&demo(&scratch, "/usr/include/linux"));
        wait_until("the demo is under way", || {
            assert!(running.is_running(), "{}", running.wait());
            running.stdout().contains(moment)
        });
        running.signal(signal);
        running.wait().exits(code);
        assert!(is_empty(&scratch.path("tmp")));
    }
}

#[test]
fn the_demo_refuses_what_it_cannot_copy() {
    let scratch = Scratch::new();
    scratch.shell(&demo(&scratch, "nowhere")).exits(1).says("nowhere is not a directory");
    scratch.shell(&demo(&scratch, ".")).exits(1).says("set TMPDIR");
    scratch.shell(&demo(&scratch, "--kep")).exits(2).says("usage");
    assert!(is_empty(&scratch.path("tmp")));
}
