//! A serving thread that is lent to a busy program's core keeps no other program waiting, and comes back.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

/// Makes small requests, from one process, until it is killed.
const BUSY_CLIENT: &str = "bash -c 'while :; do echo line >>mnt/log; done'";

/// How many of the daemon's threads have the idle policy, and how many may use fewer cores than its first.
fn lent_threads(pool: &Pool) -> (usize, usize) {
    let process = format!("/proc/{}", pool.daemon().pid());
    let field = |directory: &str, file: &str, name: &str| {
        let text = fs::read_to_string(format!("{directory}/{file}")).ok()?;
        Some(
            text.lines().find(|line| line.starts_with(name))?.split_whitespace().last()?.to_owned(),
        )
    };
    let threads = fs::read_dir(format!("{process}/task")).unwrap();
    let threads: Vec<_> =
        threads.map(|entry| entry.unwrap().path().display().to_string()).collect();
    let count_unusual = |file, name| {
        let usual = field(&process, file, name).unwrap();
        threads
            .iter()
            .filter_map(|thread| field(thread, file, name))
            .filter(|it| *it != usual)
            .count()
    };
    (count_unusual("sched", "policy"), count_unusual("status", "Cpus_allowed_list"))
}

#[test]
fn a_thread_is_lent_during_a_burst_and_none_stays_lent() {
    let pool = Pool::mounted(3, "");
    let client = pool.start(BUSY_CLIENT);
    wait_until("a thread is lent", || lent_threads(&pool).0 > 0);
    client.signal(Signal::KILL);
    client.wait();
    wait_until("no thread is lent", || lent_threads(&pool) == (0, 0));
    pool.unmount_and_check(&[]);
}

#[test]
fn a_program_that_hogs_the_clients_core_does_not_starve_the_daemon() {
    let pool = Pool::mounted(3, "");
    let on_one_core =
        "taskset -c $(grep -oP 'Cpus_allowed_list:\\s*\\K\\d+' /proc/self/status) bash -c";
    let hog = pool.start(&format!("{on_one_core} 'while :; do :; done'"));
    // A starved thread would get a three-hundredth of the core, and take minutes.
    let client = "for i in {1..20000}; do echo line >>mnt/log; done";
    pool.shell(&format!("timeout 60 {on_one_core} '{client}'")).succeeds();
    hog.signal(Signal::KILL);
    hog.wait();
    assert_eq!(fs::metadata(pool.at("log")).unwrap().len(), 5 * 20_000);
    pool.unmount_and_check(&[]);
}
