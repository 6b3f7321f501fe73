//! Each backend is a bindfs, which stands for a filesystem whose locks do not reach the server.

use std::fs;

use rustix::process::Signal;

use super::takeover::Hosts;
use crate::harness::*;

/// Mounts `count` servers for both hosts.
fn mount_servers(pool: &Pool, count: usize) {
    for index in 0..count {
        fs::create_dir(pool.home(index)).unwrap();
        for name in [format!("d{index}"), format!("e{index}")] {
            pool.serve(&format!("bindfs -f disks/d{index} {name}"), &name);
        }
    }
}

fn heartbeat_files(pool: &Pool) -> usize {
    pool.shell("find disks -name 'heartbeat-*'").succeeds().stdout.lines().count()
}

#[test]
fn a_second_host_is_refused_while_the_first_has_the_pool_mounted() {
    let pool = Pool::blank(3);
    mount_servers(&pool, 3);
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [MIB]);
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    fs::create_dir(pool.path("other")).unwrap();
    for command in ["jobs e0 e1 e2 limit 1G", "mount e0 e1 e2 other", "status e0 e1 e2"] {
        pool.twillfs(command).exits(1).says(&format!("is in use on the host {}", host.trim()));
    }
    let more = Files::write(&pool.at("more"), 2, [MIB]);
    assert!(!pool.daemon().stderr().contains("is lost"));
    pool.unmount();

    // After a clean unmount, the next host has nothing to wait for.
    assert_eq!(heartbeat_files(&pool), 0);
    pool.twillfs("jobs e0 e1 e2 limit 1G").succeeds();
    pool.mount();
    files.verify();
    more.verify();
}

#[test]
fn a_host_that_has_crashed_mounts_again_without_intervention() {
    let pool = Pool::blank(3);
    mount_servers(&pool, 3);
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount();
    let files = Files::write(&pool.at("files"), 1, [MIB]);
    pool.kill();
    assert_eq!(heartbeat_files(&pool), 3);
    pool.mount();
    files.verify();
    pool.unmount();
    assert_eq!(heartbeat_files(&pool), 0);
}

#[test]
fn only_remote_backends_have_a_heartbeat_also_if_they_are_added_later() {
    let pool = Pool::mounted(3, "");
    assert_eq!(pool.shell("find d?/ -name 'heartbeat-*'").succeeds().stdout, "");
    pool.shell("mkdir server").succeeds();
    pool.serve("bindfs -f server remote", "remote");
    pool.twillfs("add mnt --backend remote --as spare --wait").succeeds();
    let beat = || pool.shell("cat server/heartbeat-* | sha256sum").succeeds().stdout;
    let first = beat();
    wait_until("the heartbeat changes", || beat() != first);
    pool.twillfs("remove mnt --backend remote").succeeds();
    assert!(is_empty(&pool.path("server")));
}

#[test]
fn a_host_that_was_suspended_stops_at_the_labels_of_the_second() {
    let pool = Pool::blank(3);
    mount_servers(&pool, 3);
    let hosts = Hosts::start_first(&pool);
    pool.daemon().signal(Signal::STOP);
    let second = hosts.start_second();
    second.signal(Signal::STOP);
    pool.daemon().signal(Signal::CONT);
    // No lock reveals the takeover, so the periodic check of the labels has to find it.
    wait_until("the first host has noticed", || pool.status().json["taken_over"] == true);
    hosts.first_gives_way(|| ());
    second.signal(Signal::CONT);
    hosts.unmount_second(&second);
    hosts.nothing_is_lost();
}

#[test]
fn a_host_with_nothing_unsynced_unmounts_cleanly_after_a_takeover() {
    let pool = Pool::blank(3);
    mount_servers(&pool, 3);
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount_with("nosyncfs");
    let files = Files::write(&pool.at("files"), 1, [MIB]);
    pool.daemon().signal(Signal::STOP);
    pool.twillfs("jobs e0 e1 e2 limit 1G").succeeds();
    pool.daemon().signal(Signal::CONT);
    wait_until("the first host has noticed", || pool.status().json["taken_over"] == true);
    pool.shell("touch mnt/new").exits(1).says("Input/output error");
    pool.remount();
    files.verify();
}

#[test]
fn a_host_does_not_take_its_own_labels_for_those_of_another() {
    let pool = Pool::blank(3);
    mount_servers(&pool, 5);
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount();
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("add mnt --backend d3 --wait").succeeds();
    pool.twillfs("replace mnt --backend d0 --with d4 --wait").succeeds();
    wait_until("the old backend is empty", || is_empty(&pool.home(0)));
    pool.set_members(1..5);
    assert!(!pool.daemon().stderr().contains("is lost"));

    // A label that is corrupted or deleted on the server is no takeover either.
    pool.shell("shred --iterations=1 --exact disks/d1/label.0; rm disks/d2/label.1").succeeds();
    wait_until("the corruption is noticed", || pool.daemon().stderr().contains("/d1 is back"));
    pool.wait_until_healthy();
    pool.twillfs("scrub mnt --wait").succeeds();
    files.verify();
    pool.unmount_and_check(&[]);
}
