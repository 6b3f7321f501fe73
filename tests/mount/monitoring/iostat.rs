//! `twillfs iostat`.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

/// The reports among the whole lines of `text`.
fn reports(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// What a report says of `d{index}`, or null.
fn backend(report: &Value, index: usize) -> &Value {
    let has_path =
        |backend: &&Value| backend["path"].as_str().unwrap().ends_with(&format!("/d{index}"));
    report["backends"].as_array().unwrap().iter().find(has_path).unwrap_or(&Value::Null)
}

fn since_the_mount(pool: &Pool) -> Value {
    let [report] =
        reports(&pool.twillfs("iostat mnt --json").succeeds().stdout).try_into().unwrap();
    report
}

/// Starts `iostat`, and returns once it has its first sample.
fn follow(pool: &Pool) -> Process {
    let iostat = pool.start("twillfs iostat mnt --interval 0.1 --json");
    wait_for_report(&iostat, "it has begun", |_| true);
    iostat
}

/// Waits for a report that is made from now on.
#[track_caller]
fn wait_for_report(iostat: &Process, what: &str, is_wanted: impl Fn(&Value) -> bool) {
    let known = reports(&iostat.stdout()).len();
    wait_until(&format!("iostat shows that {what}"), || {
        assert!(iostat.is_running(), "{}", iostat.wait());
        reports(&iostat.stdout())[known..].iter().any(&is_wanted)
    });
}

#[test]
fn the_reports_add_up_to_what_each_backend_has_moved() {
    let pool = Pool::mounted(3, "");
    let iostat = follow(&pool);
    write_file(&pool.at("file"), 1, 16 * MIB);
    pool.sync();
    let sum = |index, field: &str| -> u64 {
        let of = |report: &Value| backend(report, index)["writes"][field].as_u64().unwrap();
        reports(&iostat.stdout()).iter().map(of).sum()
    };
    wait_until("the writes are reported", || (0..3).all(|index| sum(index, "bytes") >= 8 * MIB));
    assert!((0..3).all(|index| sum(index, "bytes") < 10 * MIB && sum(index, "requests") > 0));
    let syncs = backend(&since_the_mount(&pool), 0)["syncs"].clone();
    assert!(syncs["requests"].as_u64() > Some(0) && syncs["latency_seconds"].as_f64() > Some(0.0));
    wait_for_report(&iostat, "the pool is idle", |report| {
        let writes = &backend(report, 0)["writes"];
        writes["requests"] == 0 && writes["latency_seconds"].is_null()
    });
    iostat.signal(Signal::TERM);

    pool.remount();
    verify_file(&pool.at("file"), 1, 16 * MIB);
    let (status, report) = (pool.status(), since_the_mount(&pool));
    for index in 0..3 {
        let (backend, column_bytes) = (backend(&report, index), status.backend(index).read_bytes);
        let number = |pointer| backend.pointer(pointer).unwrap().as_f64().unwrap();
        let bytes = number("/reads/bytes");
        assert!((column_bytes..column_bytes + 2 * MIB).contains(&(bytes as u64)), "{backend}");
        assert!((number("/reads/bytes_per_second") * number("/seconds") - bytes).abs() < 1.0);
    }
    assert!(status.read_bytes() >= 16 * MIB);
}

#[test]
fn the_table_has_a_row_for_each_backend_and_escapes_names() {
    let pool = Pool::blank(0);
    pool.shell(r"twillfs create d0 d1 $'\e[2J\xff'; twillfs mount d0 mnt").succeeds();
    let text = pool.twillfs("iostat mnt --count 2 --interval 0.05").succeeds().says(r"\x1b[2J\xff");
    let tables: Vec<Vec<_>> =
        text.stdout.split("\n\n").map(|table| table.lines().collect()).collect();
    assert_eq!(tables.iter().map(Vec::len).collect::<Vec<_>>(), [4, 4], "{text}");
    assert!(tables[0][0].starts_with("backend ") && tables[0][1].contains(" online "), "{text}");
    assert!(tables[0].iter().all(|row| row.len() == tables[0][0].len()), "{text}");
    assert!(tables[0][0].len() <= 80 && !text.stdout.contains('\x1b'), "{text}");
}

#[test]
fn iostat_follows_backends_that_leave_and_return_and_a_daemon_that_restarts() {
    let pool = Pool::mounted(3, "");
    Files::assorted(&pool.at("files"), 1);
    let iostat = follow(&pool);
    let shows = |index, state: &str| {
        let what = format!("d{index} is {state}");
        wait_for_report(&iostat, &what, |report| backend(report, index)["state"] == state);
    };
    pool.without(&[0], || shows(0, "missing"));
    shows(0, "online");
    pool.twillfs("add mnt --backend d3 --wait").succeeds();
    shows(3, "online");
    pool.twillfs("replace mnt --backend d1 --with d4 --wait").succeeds();
    pool.set_members([0, 2, 3, 4]);
    wait_for_report(&iostat, "d1 has left", |report| backend(report, 1).is_null());

    let warnings = || iostat.stderr().matches("waiting for the pool").count();
    for (absences, end) in [(1, Pool::unmount as fn(&Pool)), (2, Pool::kill)] {
        end(&pool);
        wait_until("the daemon is missed", || warnings() == absences);
        pool.mount();
        shows(4, "online");
    }
    assert_eq!(warnings(), 2, "{}", iostat.stderr());
    for report in reports(&iostat.stdout()) {
        let backend = backend(&report, 0);
        assert!(backend["seconds"].as_f64() > Some(0.0), "{report}");
        assert!(backend["writes"]["bytes"].as_u64() < Some(64 * MIB), "{report}");
    }
}

#[test]
fn a_count_ends_iostat_even_if_the_pool_never_returns() {
    let pool = Pool::mounted(3, "");
    let iostat = pool.start("twillfs iostat mnt --interval 0.5 --count 8 --json");
    wait_until("it has begun", || !iostat.stdout().is_empty());
    iostat.signal(Signal::STOP);
    pool.unmount();
    iostat.signal(Signal::CONT);
    iostat.wait().exits(1).says("no pool is mounted at");
}

#[test]
fn a_request_that_hangs_shows_in_the_table_and_the_metrics() {
    let pool = Pool::blank(3);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f disks/d0 d0", "d0");
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount_with("io_timeout=1");
    let iostat = follow(&pool);
    let waited = |report: &Value| backend(report, 0)["longest_wait_seconds"].as_f64().unwrap();
    server.signal(Signal::STOP);
    // By then the pool has given up on it, and the request is still there.
    wait_for_report(&iostat, "d0 hangs", |report| waited(report) > 3.0);
    pool.twillfs("iostat mnt | grep /d0").succeeds().says("s\n");
    let metrics = pool.twillfs("status --prometheus mnt | grep '^twillfs_backend_longest.*/d0'");
    assert!(metrics.stdout.trim().rsplit(' ').next().unwrap().parse::<f64>().unwrap() > 3.0);
    server.signal(Signal::CONT);
    wait_for_report(&iostat, "d0 answers", |report| {
        waited(report) == 0.0 && backend(report, 0)["running"] == 0
    });
}

#[test]
fn iostat_ends_when_its_output_cannot_be_written() {
    let pool = Pool::mounted(3, "");
    for script in ["--interval 0.01 | head -n 1", "--interval 3600 | true", "--count 1 >&-"] {
        assert_eq!(pool.shell(&format!("twillfs iostat mnt {script}")).succeeds().stderr, "");
    }
    pool.twillfs("iostat mnt --interval 0.01 >/dev/full").exits(1).says("No space left");
}

#[test]
fn invalid_arguments_are_refused_by_name() {
    let pool = Pool::mounted(3, "");
    for (arguments, code, complaint) in [
        ("mnt --interval 0", 2, "the shortest interval is"),
        ("mnt --interval 0.0001", 2, "the shortest interval is"),
        ("mnt --interval -1", 2, "not a number of seconds"),
        ("mnt --interval nan", 2, "not a number of seconds"),
        ("mnt --interval 5s", 2, "not a number of seconds"),
        ("mnt --interval 99999999999999999999", 2, "too large"),
        ("mnt --count 0", 2, "a whole number, at least 1"),
        ("mnt --count -3", 2, "a whole number, at least 1"),
        ("d0", 1, "is a backend"),
        ("disks --interval 1", 1, "no pool is mounted at"),
        ("nowhere", 1, "nowhere"),
    ] {
        pool.twillfs(&format!("iostat {arguments}")).exits(code).says(complaint);
    }
}
