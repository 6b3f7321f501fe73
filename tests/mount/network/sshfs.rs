//! Each backend is an sshfs mount of an SFTP server on loopback.

use std::net::{Ipv4Addr, TcpListener, TcpStream};

use rustix::process::Signal;

use super::takeover::Hosts;
use crate::harness::*;

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// A machine that exports `disks/d{index}` to one host at a time.
struct Server<'a> {
    pool: &'a Pool,
    index: usize,
    port: u16,
    process: Option<Process>,
}

impl<'a> Server<'a> {
    fn new(pool: &'a Pool, index: usize) -> Self {
        // No SSH stands in front of the server, so it gets no rights worth having.
        pool.shell(&format!("install -d -o 65534 disks/d{index}")).succeeds();
        let port =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        let mut server = Self { pool, index, port, process: None };
        server.start();
        server
    }

    /// The server has a session of its own, so that one signal reaches all its connections.
    fn start(&mut self) {
        let listen = format!("TCP-LISTEN:{},bind=127.0.0.1,reuseaddr,fork,nodelay", self.port);
        let session = format!("EXEC:flock -w 3 disks/d{} {SFTP_SERVER},nofork", self.index);
        self.process =
            Some(self.pool.start(&format!("setsid {AS_NOBODY} socat {listen} '{session}'")));
        wait_until("the server listens", || {
            TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_ok()
        });
    }

    /// Kills the server and all its connections.
    fn stop(&mut self) {
        if let Some(process) = self.process.take() {
            self.pool.shell(&format!("kill -KILL -- -{}", process.pid()));
            process.wait();
        }
    }

    fn mount_command(&self, name: &str) -> String {
        let options = format!("directport={},reconnect,dir_cache=no", self.port);
        let export = self.pool.home(self.index);
        format!("sshfs -f -o {options} '127.0.0.1:{}' {name}", export.display())
    }

    fn mount_at(&self, name: &str) {
        self.pool.serve(&self.mount_command(name), name);
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}

#[test]
fn a_pool_on_sshfs_outlives_a_server_that_is_stopped_and_restarted() {
    let pool = Pool::blank(3);
    let mut servers: Vec<_> = (0..3).map(|index| Server::new(&pool, index)).collect();
    for server in &servers {
        server.mount_at(&format!("d{}", server.index));
    }
    pool.twillfs("create d0 d1 d2").succeeds();
    pool.mount();
    let before = Files::assorted(&pool.at("before"), 1);
    pool.remount();

    servers[0].stop();
    before.verify();
    let during = Files::assorted(&pool.at("during"), 2);
    pool.twillfs("status mnt").exits(3);

    servers[0].start();
    pool.wait_until_healthy();
    pool.remount();
    servers[1].stop();
    before.verify();
    during.verify();

    servers[1].start();
    pool.wait_until_healthy();

    // The host's own network drops, and with it every connection at once.
    servers.iter_mut().for_each(Server::stop);
    servers.iter_mut().for_each(Server::start);
    pool.wait_until_healthy();
    wait_until("the pool can be written", || {
        pool.shell("echo new >mnt/after; sync mnt/after").status.success()
    });
    pool.wait_until_healthy();
    pool.unmount();
    pool.check();
}

#[test]
fn a_lock_on_the_server_keeps_a_second_host_out() {
    let pool = Pool::blank(0);
    let server = Server::new(&pool, 0);
    server.mount_at("first");
    // This is why the server must lock: a lock through sshfs does not reach it.
    pool.shell("flock first/lock flock --nonblock disks/d0/lock true; mkdir second").succeeds();
    pool.shell(&server.mount_command("second")).exits(1);

    pool.shell("umount first").succeeds();
    server.mount_at("second");
}

/// sshfs keeps a lock to itself, and never says that it is gone. Only the labels can tell.
#[test]
fn a_host_that_reconnects_after_another_has_had_the_pool_writes_nothing() {
    let pool = Pool::blank(3);
    let mut servers: Vec<_> = (0..3).map(|index| Server::new(&pool, index)).collect();
    servers.iter().for_each(|server| server.mount_at(&format!("d{}", server.index)));
    let hosts = Hosts::start_first(&pool);
    hosts.freeze_first();
    servers.iter_mut().for_each(Server::stop);
    servers.iter_mut().for_each(Server::start);

    servers.iter().for_each(|server| server.mount_at(&format!("e{}", server.index)));
    let second = hosts.start_second();
    hosts.unmount_second(&second);
    pool.shell("umount e0 e1 e2").succeeds();
    wait_until("sshfs has reconnected", || pool.shell("ls d0 d1 d2").status.success());
    hosts.first_gives_way(|| pool.daemon().signal(Signal::CONT));
    hosts.nothing_is_lost();
}

#[test]
fn a_backend_on_sshfs_that_is_removed_is_left_empty() {
    let pool = Pool::mounted(3, "");
    let server = Server::new(&pool, 3);
    server.mount_at("d3");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("add mnt --backend d3 --wait").succeeds();
    pool.twillfs("remove mnt --backend d3 --as parity --wait").succeeds();
    wait_until("it is empty", || is_empty(&pool.home(3)));
    files.verify();
    assert!(!pool.daemon().stderr().contains("/d3:"), "{}", pool.daemon().stderr());
}
