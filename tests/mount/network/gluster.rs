//! Each backend is a Gluster volume.

use rustix::process::Signal;

use super::servers::{ALL, Servers};
use super::takeover::Hosts;
use crate::harness::*;

#[test]
fn a_pool_on_gluster_outlives_its_servers_and_keeps_a_second_host_out() {
    let pool = Pool::blank(3);
    let servers = Servers::start(&pool);
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount();
    let before = Files::assorted(&pool.at("before"), 1);
    pool.remount();

    servers.stop(&[0]);
    before.verify();
    let during = Files::assorted(&pool.at("during"), 2);
    pool.twillfs("status mnt").exits(3);
    servers.resume(&[0]);
    pool.wait_until_healthy();

    pool.remount();
    servers.stop(&[1]);
    before.verify();
    during.verify();
    // With no other host, a host that has lost all its locks takes them again, and continues.
    write_file(&pool.at("unsynced"), 3, MIB);
    servers.stop(&[0, 2]);
    pool.shell("sync mnt/unsynced").exits(1);
    servers.resume(&ALL);
    pool.wait_until_healthy();
    pool.sync();

    for index in ALL {
        pool.shell(&format!("flock --nonblock e{index}/lock true")).exits(1);
    }
    pool.shell("mkdir other; twillfs mount e0 e1 e2 other").exits(1).says("is in use");
    pool.unmount_and_check(&[]);
    pool.serve("twillfs mount -f e0 e1 e2 other", "other");
    verify_file(&pool.path("other/unsynced"), 3, MIB);
}

#[test]
fn a_host_that_wakes_after_another_has_had_the_pool_writes_nothing() {
    let pool = Pool::blank(3);
    let servers = Servers::start(&pool);
    let hosts = Hosts::start_first(&pool);
    hosts.freeze_first();
    servers.stop(&ALL);
    servers.resume(&ALL);

    let second = hosts.start_second();
    hosts.unmount_second(&second);
    hosts.first_gives_way(|| pool.daemon().signal(Signal::CONT));
    hosts.nothing_is_lost();
}

/// No look at the lock can stop these writes: `strace` holds them after the last one.
#[test]
fn writes_that_were_held_up_do_not_land_in_the_pool_of_another_host() {
    let pool = Pool::blank(3);
    let servers = Servers::start(&pool);
    let hosts = Hosts::start_first(&pool);
    let hold = "-e trace=pwritev -e inject=pwritev:delay_enter=600s";
    let tracer = pool.start(&format!("strace -f -y {hold} -p {}", pool.daemon().pid()));
    wait_until("strace has attached", || tracer.stderr().contains("attached"));
    pool.start("bash -c 'sync mnt/unsynced && touch acknowledged'");
    wait_until("a write to each backend is held", || {
        let is_data = |line: &&str| line.contains("pwritev(") && !line.contains("heartbeat");
        tracer.stderr().lines().filter(is_data).count() >= ALL.len()
    });
    servers.stop(&ALL);
    servers.resume(&ALL);

    let second = hosts.start_second();
    second.signal(Signal::STOP);
    hosts.first_gives_way(|| tracer.signal(Signal::KILL));
    second.signal(Signal::CONT);
    pool.twillfs("scrub other --wait").succeeds().says("no errors found");
    hosts.unmount_second(&second);
    hosts.nothing_is_lost();
}

/// For a second, Gluster would show the second host the labels as it has last seen them.
#[test]
fn a_host_that_has_waited_for_the_pool_sees_the_last_change_of_the_other() {
    let pool = Pool::blank(3);
    let _servers = Servers::start(&pool);
    pool.shell(
        "twillfs create d{0,1,2}/pool; twillfs mount d0/pool mnt
         twillfs add mnt --backend d0/spare --as spare --force
         mkdir earlier later; cp --parents d?/pool/label.? earlier
         twillfs remove mnt --backend d0/spare; twillfs unmount mnt
         cp --parents d?/pool/label.? later",
    )
    .succeeds();
    assert!(is_empty(&pool.home(0).join("spare")));
    // The last change is made again, by its labels alone, which even a busy machine does in time.
    let status = pool.shell(
        "cp -r earlier/* .; cat e{0,1,2}/pool/label.{0,1} >/dev/null
         cp -r later/* .; twillfs status --json e{0,1,2}/pool",
    );
    assert_eq!(Status::parse(&status.succeeds()).backends.len(), 3);
}
