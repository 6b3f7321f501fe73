//! Starting, controlling and waiting for jobs, as the command line shows it.

use rustix::process::Signal;

use crate::harness::*;

/// A pool with a scrub that will take hours.
fn pool_with_slow_job() -> Pool {
    let pool = Pool::mounted(3, "");
    for seed in 0..3 {
        Files::assorted(&pool.at(format!("files{seed}")), seed);
        pool.remount();
    }
    pool.twillfs("jobs mnt limit 1k/s").succeeds().says("1.00 KiB/s");
    pool
}

#[test]
fn wait_ends_when_the_jobs_do() {
    let pool = pool_with_slow_job();
    pool.twillfs("wait mnt").succeeds();
    pool.twillfs("scrub mnt").succeeds().says("twillfs wait");
    pool.twillfs("status mnt").succeeds().says("scrub: ").says("limited to 1.00 KiB/s");
    let waiter = pool.start("twillfs wait mnt");
    pool.twillfs("jobs mnt limit none").succeeds();
    assert_eq!(waiter.wait().succeeds().stderr, "");
    assert!(pool.status().jobs.is_empty());
}

#[test]
fn wait_fails_if_the_jobs_are_paused() {
    let pool = pool_with_slow_job();
    pool.twillfs("jobs mnt pause").succeeds();
    pool.twillfs("scrub mnt --wait").exits(1).says("resume");
    pool.twillfs("wait mnt").exits(1).says("paused");
    pool.unmount();
    pool.twillfs("status d0").succeeds().says("scrub: queued, paused");
    pool.mount();
    pool.twillfs("status mnt").succeeds().says("mnt resume");
}

#[test]
fn a_wait_fails_if_its_job_is_cancelled_or_its_pool_unmounted() {
    let pool = pool_with_slow_job();
    let start_scrub = || {
        let waiter = pool.start("twillfs scrub mnt --wait");
        wait_until("the scrub has begun", || !waiter.stdout().is_empty());
        waiter
    };
    let waiter = start_scrub();
    pool.twillfs("jobs mnt cancel").succeeds();
    waiter.wait().exits(1).says("scrub was cancelled");

    let waiter = start_scrub();
    pool.unmount();
    waiter.wait().exits(1).says("next mount");
}

#[test]
fn a_terminal_gets_a_bar_with_the_rate_and_the_time_left() {
    let pool = pool_with_slow_job();
    let waiter = pool.start("env TERM=xterm script -qfec 'twillfs scrub mnt --wait' /dev/null");
    wait_until("the bar is shown", || {
        waiter.stdout().contains("/s, ") && waiter.stdout().contains(" left")
    });
    pool.twillfs("jobs mnt limit 0").succeeds();
    waiter.wait().succeeds().says("scrub finished");
}

#[test]
fn a_wait_fails_if_its_job_is_blocked_and_the_job_stays() {
    let pool = Pool::mounted(4, "");
    Files::assorted(&pool.at("files"), 1);
    pool.shell("twillfs jobs mnt pause; twillfs add mnt --backend d4").succeeds();
    pool.unplug(4);
    wait_until("the loss is noticed", || pool.status().backend(4).state == "missing");
    pool.twillfs("jobs mnt resume").succeeds();
    pool.twillfs("wait mnt").exits(1).says("promote job is blocked").says("d4");
    pool.twillfs("status mnt").exits(3).says("blocked");

    pool.replug(4);
    pool.twillfs("wait mnt").succeeds();
    assert_eq!(pool.status().survives, 2);
}

#[test]
fn a_backend_that_hangs_can_be_replaced() {
    let pool = Pool::blank(3);
    pool.shell("mkdir disks/d0").succeeds();
    let server = pool.serve("bindfs -f -o entry_timeout=0,attr_timeout=0 disks/d0 d0", "d0");
    pool.twillfs("create d0/pool d1 d2").succeeds();
    pool.twillfs("mount -o io_timeout=2 d1 mnt").succeeds();
    let files = Files::assorted(&pool.at("files"), 1);
    server.signal(Signal::STOP);
    pool.twillfs("replace mnt --backend d0/pool --with d3 --wait --force").succeeds();
    pool.wait_until_healthy();
    files.verify();
    server.signal(Signal::CONT);
}

#[test]
fn a_dry_run_on_directories_writes_nothing() {
    let pool = Pool::create(3, "");
    let before = Tree::read(&pool.backend(0));
    pool.twillfs("add d0 --backend d3 --dry-run").succeeds().says("2 parities").says("dry run");
    before.verify(&pool.backend(0));
    assert!(!pool.backend(3).exists());
}

#[test]
fn progress_counts_the_bytes_that_the_plan_named() {
    let pool = Pool::mounted(4, "--parity 1");
    Files::write(&pool.at("files"), 1, [MIB; 24]);
    pool.remount();
    pool.shell("rm mnt/files/file-?").succeeds();
    pool.remount();
    for (request, verb) in [
        ("scrub mnt", "catalog and"),
        ("replace mnt --backend d0 --with d4", "Copy"),
        ("add mnt --backend d5 --as capacity", "Restripe"),
        ("add mnt --backend d6 --as parity", "Read"),
        ("remove mnt --backend d6 --as parity", "rest of the"),
        ("remove mnt --backend d5", "Restripe"),
        ("convert mnt --parity 2", "Restripe"),
    ] {
        pool.twillfs("jobs mnt pause").succeeds();
        let plan = pool.twillfs(request).succeeds();
        let (_, rest) =
            plan.stdout.split_once(&format!("{verb} ")).unwrap_or_else(|| panic!("{plan}"));
        let named = format!("{} MiB", rest.split_once(" MiB").unwrap().0);
        pool.twillfs("status mnt").says(&format!("0 B of {named}"));
        pool.shell("twillfs jobs mnt resume; twillfs wait mnt").succeeds();
        pool.twillfs("history mnt | tail -n 1").says(&format!("finished: {named} processed"));
    }
}
