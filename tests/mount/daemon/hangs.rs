//! A daemon that is killed or stopped leaves nobody waiting for ever.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;

use super::link_helpers;
use crate::harness::*;

const PATIENCE: Duration = Duration::from_secs(20);

/// Aborts a mount's connections when dropped, so that a test that fails leaves nothing stuck.
struct Aborts(Vec<File>);

impl Aborts {
    /// For `mnt`, as the process with this id sees it, and for its sync relay if it has one.
    fn of(pool: &Pool, pid: u32) -> Self {
        let script = format!(
            r#"mkdir -p fusectl; mountpoint -q fusectl || mount -t fusectl none fusectl
               device=$(awk '$5 == "{}" {{ print $3 }}' /proc/{pid}/mountinfo)
               for it in $device $(losetup -nl -O BACK-MAJ:MIN /dev/loop${{device#7:}} | grep 7:); do
                   echo $((${{it%:*}} << 20 | ${{it#*:}}))
               done"#,
            pool.mount_point().display()
        );
        let open = |number| {
            File::options().write(true).open(pool.path(format!("fusectl/{number}/abort"))).unwrap()
        };
        Self(pool.shell(&script).succeeds().stdout.lines().map(open).collect())
    }
}

impl Drop for Aborts {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|abort| abort.write_all(b"1").unwrap());
    }
}

/// The states of the threads whose names start with `name`, such as `D` for an uninterruptible wait.
fn thread_states(process: &Process, name: &str) -> Vec<char> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.pid())).unwrap().flatten();
    let state = |status: String| {
        status.split_once(&format!("({name}"))?.1.split_once(") ")?.1.chars().next()
    };
    threads
        .filter_map(|thread| state(fs::read_to_string(thread.path().join("stat")).ok()?))
        .collect()
}

fn stop(daemon: &Process) {
    daemon.signal(Signal::STOP);
    wait_until("the serving threads have stopped", || {
        thread_states(daemon, "fuser-").iter().all(|&state| state == 'T')
    });
}

#[test]
fn a_daemon_that_is_killed_as_the_last_of_its_namespace_ends() {
    let pool = Pool::create(3, "");
    let root = pool.root().display();
    for _ in 0..8 {
        let (founder, namespace) = start_mount_namespace(&pool);
        // Hiding the shell leaves the daemon with no child, as when all of a container is killed.
        pool.shell(&format!("nsenter --mount={namespace} mount --bind /dev/null /bin/sh"))
            .succeeds();
        let daemon = pool
            .start(&format!("nsenter --mount={namespace} twillfs mount -f {root}/d0 {root}/mnt"));
        let file = format!("/proc/{}/root{root}/mnt/file", daemon.pid());
        wait_until("the pool is mounted", || {
            assert!(daemon.is_running(), "{}", daemon.wait());
            let table = fs::read_to_string(format!("/proc/{}/mountinfo", daemon.pid())).unwrap();
            table.contains(&format!(" {root}/mnt "))
        });
        fs::write(file, "data").unwrap();
        founder.signal(Signal::KILL);
        founder.wait();

        let _aborts = Aborts::of(&pool, daemon.pid());
        daemon.signal(Signal::KILL);
        wait_at_most(PATIENCE, "the daemon has ended", || !daemon.is_running());
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_the_kernel_ends() {
    let pool = Pool::create_on(&[Disk::Tmpfs(64 * MIB); 3], "");
    pool.mount();
    let daemon = pool.daemon();
    let _aborts = Aborts::of(&pool, daemon.pid());
    fs::write(pool.at("file"), vec![0; 1 << 20]).unwrap();
    // Setting the time has the daemon wait until the kernel has sent it each page.
    let script = "import mmap, os
file = os.open('mnt/file', os.O_RDWR)
mapping = mmap.mmap(file, 0)
while True:
    mapping[:] = os.urandom(len(mapping))
    os.utime(file)";
    fs::write(pool.path("store.py"), script).unwrap();
    let program = pool.start("python3 store.py");
    let is_evicting = || thread_states(&daemon, "evict").contains(&'D');
    wait_until("the daemon was stopped while it evicted pages", || {
        daemon.signal(Signal::CONT);
        wait_until("the daemon evicts pages", is_evicting);
        stop(&daemon);
        is_evicting()
    });
    daemon.signal(Signal::KILL);
    wait_at_most(PATIENCE, "both have ended", || !daemon.is_running() && !program.is_running());
}

/// Stops the daemon, has a program wait on it, and requires `force` to free that and `mnt`.
fn force_frees(pool: &Pool, force: &str) {
    pool.shell("echo accepted >mnt/file").succeeds();
    let daemon = &pool.daemon();
    stop(daemon);
    let waiter = pool.start("cat mnt/file");
    wait_until("the program waits", || {
        fs::read_to_string(format!("/proc/{}/wchan", waiter.pid())).unwrap().contains("request")
    });
    let unmount = pool.start(force);
    wait_at_most(PATIENCE, "both have ended", || !unmount.is_running() && !waiter.is_running());
    unmount.wait().succeeds();
    waiter.wait().exits(1);
    assert!(!pool.is_mount_point("mnt"));

    daemon.signal(Signal::CONT);
    daemon.wait().succeeds();
    pool.mount();
    assert_eq!(fs::read_to_string(pool.at("file")).unwrap(), "accepted\n");
    pool.unmount();
}

#[test]
fn a_forced_unmount_frees_programs_that_wait_for_a_stopped_daemon() {
    for (options, force) in [
        ("commit=300,nosyncfs", "./umount.fuse.twillfs mnt -f"),
        ("commit=300", "./umount.fuseblk.twillfs mnt -f"),
        ("commit=300", "twillfs unmount --force mnt"),
    ] {
        let pool = Pool::create(3, "");
        link_helpers(&pool);
        pool.mount_with(options);
        force_frees(&pool, force);
    }
}
