//! `status`, its metrics, and events.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn status_says_what_is_wrong_and_gives_a_command_that_fixes_it() {
    let pool = Pool::blank(0);
    pool.shell("twillfs create --parity 2 d0 d1 d2 \"it's \"$'\\xff'; twillfs mount d0 mnt")
        .succeeds();
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("status mnt").succeeds().says("pool      healthy: survives 2 failures");
    pool.shell("rm -r it*").succeeds();
    wait_until("the loss is noticed", || pool.status().state == "degraded");

    let report = pool
        .twillfs("status mnt")
        .exits(3)
        .says("degraded: survives 1 more failure; all backends are on one disk");
    let report =
        report.says("Code 5-6, 4 backends, 2 parities").says("All files are readable. Plug ");
    let command = report.stdout.lines().find(|line| line.starts_with("  twillfs replace")).unwrap();
    pool.shell(&command.replace("NEW_DIR", "d3")).succeeds();
    pool.wait_until_healthy();
    files.verify();
}

#[test]
fn colour_goes_only_to_a_terminal_that_wants_it() {
    let pool = Pool::mounted(3, "");
    let has_colour = |prefix: &str, suffix: &str| {
        let script = format!(
            "unset NO_COLOR CLICOLOR CLICOLOR_FORCE; export TERM=xterm; {prefix}twillfs status mnt{suffix}"
        );
        pool.shell(&script).succeeds().says("healthy").stdout.contains('\x1b')
    };
    assert!(has_colour("script -qec '", "' /dev/null"));
    assert!(!has_colour("NO_COLOR=1 script -qec '", "' /dev/null"));
    assert!(!has_colour("", ""));
}

#[test]
fn names_are_escaped_in_text_json_metrics_and_events() {
    let pool = Pool::blank(0);
    install_recorder(&pool);
    let name = r#"$'$(touch pwned)"\\\n\e[2J\xff'"#;
    let shown = r#"$(touch pwned)"\\\x0a\x1b[2J\xff"#;
    pool.twillfs(&format!("create d0 d1 {name}")).succeeds();
    pool.twillfs("mount -o on_event=./record d0 mnt").succeeds();
    pool.shell(&format!("mv {name} away")).succeeds();
    wait_for_event(&pool, &format!("backend-lost|{}/{shown}|", pool.root().display()));

    assert!(pool.status().backends.iter().any(|backend| backend.path.ends_with(shown)));
    assert!(!pool.twillfs("status mnt").exits(3).says(shown).stdout.contains('\x1b'));
    pool.twillfs("status --prometheus mnt >metrics").exits(3);
    pool.shell("promtool check metrics <metrics").succeeds();
    pool.shell("test ! -e pwned && test ! -e /pwned").succeeds();
}

#[test]
fn metrics_pass_promtool_and_follow_the_pool() {
    let pool = Pool::mounted(4, "");
    Files::assorted(&pool.at("files"), 1);
    pool.shell("twillfs scrub mnt --wait; twillfs jobs mnt pause; twillfs scrub mnt").succeeds();
    let label = format!("{{pool={}", pool.status().json["id"]);
    pool.shell("twillfs status --prometheus mnt | tee metrics; promtool check metrics <metrics")
        .succeeds()
        .says(&format!("twillfs_state{label},state=\"healthy\"}} 1\n"))
        .says(&format!("twillfs_survives{label}}} 1\n"))
        .says(&format!("twillfs_job_done_bytes{label},kind=\"scrub\"}} 0\n"))
        .says(&format!("twillfs_last_scrub_timestamp_seconds{label}}} "));
    pool.unmount();
    pool.unplug(0);
    pool.twillfs("status --prometheus d1").exits(3).says(&format!("twillfs_survives{label}}} 0\n"));
}

#[test]
fn a_backend_that_is_read_only_has_a_metric() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 3], "");
    pool.shell("mount -o remount,ro d1").succeeds();
    pool.mount();
    let metrics = pool.twillfs("status --prometheus mnt").stdout;
    let flagged: Vec<_> = metrics
        .lines()
        .filter(|line| line.starts_with("twillfs_backend_read_only") && line.ends_with(" 1"))
        .collect();
    assert!(matches!(flagged[..], [line] if line.contains("/d1\"")), "{metrics}");
}

#[test]
fn metrics_say_when_the_daemon_is_hung_dead_or_gone() {
    let pool = Pool::mounted(3, "");
    let is_up = |code, value| {
        pool.twillfs("status --prometheus mnt/ >metrics").exits(code);
        pool.shell("cat metrics; promtool check metrics <metrics")
            .succeeds()
            .says(&format!("twillfs_up{{path=\"{}\"}} {value}\n", pool.mount_point().display()));
    };
    is_up(0, 1);
    pool.kill_leaving_mount();
    is_up(1, 0);
    pool.detach("mnt");
    is_up(1, 0);
    pool.twillfs("status --prometheus d0 | grep '^twillfs_up'").succeeds().says("} 0\n");

    // Root's usual mount would hold up the other tests' `sync` while it is stopped.
    pool.mount_with("nosyncfs");
    pool.daemon().signal(Signal::STOP);
    is_up(1, 0);
}

#[test]
fn a_fault_that_repeats_is_logged_a_few_times_and_then_counted() {
    let pool = Pool::mounted(3, "");
    write_file(&pool.at("file"), 1, MIB);
    pool.remount();
    pool.shell("find d?/segments -type f -exec shred --iterations=1 {} +").succeeds();
    let file = fs::File::open(pool.at("file")).unwrap();
    for block in 0..200 {
        file.read_at(&mut [0], block * 4 * KIB).unwrap_err();
    }
    drop(file);
    pool.unmount();
    let log = pool.daemon().wait().says("similar lines were suppressed").stderr;
    assert!(log.lines().count() < 100, "{log}");
}

#[test]
fn the_event_program_is_told_of_backends_errors_jobs_and_a_full_pool() {
    let pool = Pool::create_on(&[Disk::Tmpfs(96 * MIB); 3], "");
    install_recorder(&pool);
    let about = |event: &str, index| format!("{event}|{}|", pool.backend(index).display());
    pool.unplug(2);
    pool.mount_with("on_event=record");
    wait_for_event(&pool, &about("backend-lost", 2));
    pool.replug(2);
    wait_for_event(&pool, &about("backend-back", 2));
    pool.wait_until_healthy();

    Files::assorted(&pool.at("files"), 1);
    pool.shell("find d1/segments -type f -exec shred --iterations=1 --size=8K {} +").succeeds();
    pool.twillfs("scrub mnt --wait").succeeds().says("bad blocks repaired");
    wait_for_event(&pool, &about("errors", 1));
    wait_for_event(&pool, "job-ended||scrub|done|");
    pool.twillfs("status mnt").succeeds().says("checksum error");

    pool.shell("cat /dev/urandom >mnt/filler").exits(1).says("No space left");
    wait_for_event(&pool, "nearly-full|");
    assert!(pool.daemon().stderr().contains("nearly full"));
}

#[test]
fn the_event_program_is_told_of_a_backend_that_hangs() {
    let pool = Pool::blank(3);
    install_recorder(&pool);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f disks/d0 d0", "d0");
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount_with("io_timeout=2,on_event=record");
    Files::assorted(&pool.at("before"), 1);
    server.signal(Signal::STOP);
    Files::assorted(&pool.at("after"), 2);
    wait_for_event(&pool, &format!("backend-lost|{}|", pool.backend(0).display()));
    server.signal(Signal::CONT);
}
