//! A pool in a scratch directory, and the things that people and accidents do to one.

use std::fs::{self, File};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::mount::mount_bind;
use rustix::process::Signal;

use super::{Outcome, Process, Scratch, Status, wait_until};

/// What a backend is kept on. Sizes are in bytes.
#[derive(Clone, Copy)]
pub(crate) enum Disk {
    /// A directory on the filesystem that holds the scratch directory.
    Plain,
    Tmpfs(u64),
    /// This and the following are on a loop device.
    Ext4(u64),
    Xfs(u64),
    Btrfs(u64),
}

/// Every way to lose `count` out of `backends`.
pub(crate) fn losses(backends: usize, count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let ending_in =
        |last| losses(last, count - 1).into_iter().map(move |lost| [lost, vec![last]].concat());
    (0..backends).flat_map(ending_in).collect()
}

/// Backends `d0`, `d1`, ... and the mount point `mnt`.
///
/// The daemon runs in the foreground, so the test owns it and prints its log on failure.
pub(crate) struct Pool {
    scratch: Scratch,
    /// The backends that `mount` names.
    members: Mutex<Vec<usize>>,
    /// The key file with which the helpers open the pool, once that is encrypted.
    key_file: Mutex<Option<String>>,
    /// Every daemon so far, the current one last.
    daemons: Mutex<Vec<Process>>,
}

impl Pool {
    /// A mounted pool on plain directories. `options` go to `create`.
    #[track_caller]
    pub(crate) fn mounted(backends: usize, options: &str) -> Self {
        let pool = Self::create(backends, options);
        pool.mount();
        pool
    }

    /// Five backends with two parities, mounted with `-o options` after `lost` were unplugged.
    #[track_caller]
    pub(crate) fn mounted_without(lost: &[usize], options: &str) -> Self {
        let pool = Self::create(5, "--parity 2");
        lost.iter().for_each(|&index| pool.unplug(index));
        pool.mount_with(options);
        pool
    }

    /// A pool on plain directories, not yet mounted.
    #[track_caller]
    pub(crate) fn create(backends: usize, options: &str) -> Self {
        Self::create_on(&vec![Disk::Plain; backends], options)
    }

    /// A pool with one backend on each of `disks`, not yet mounted.
    #[track_caller]
    pub(crate) fn create_on(disks: &[Disk], options: &str) -> Self {
        let pool = Self::blank(disks.len());
        for (index, disk) in disks.iter().enumerate() {
            pool.make_disk(index, *disk);
        }
        pool.twillfs(&format!("create {options} {}", pool.dirs())).succeeds();
        pool
    }

    /// Only the mount point, for a test that makes the backends by itself.
    pub(crate) fn blank(backends: usize) -> Self {
        let scratch = Scratch::new();
        for name in ["mnt", "disks"] {
            fs::create_dir(scratch.path(name)).unwrap();
        }
        let members = Mutex::new((0..backends).collect());
        Self { scratch, members, key_file: Mutex::default(), daemons: Mutex::default() }
    }

    /// Makes an empty `d{index}`. A filesystem is mounted under `disks/` and bound from there, so
    /// that it keeps its contents while unplugged.
    #[track_caller]
    pub(crate) fn make_disk(&self, index: usize, disk: Disk) {
        fs::create_dir(self.backend(index)).unwrap();
        let home = format!("disks/d{index}");
        let on_loop_device = |bytes: u64, mkfs: &str| {
            format!(
                "truncate -s {bytes} {home}.img; {mkfs} {home}.img; mount -o loop {home}.img {home}"
            )
        };
        let mount = match disk {
            Disk::Plain => return,
            Disk::Tmpfs(bytes) => format!("mount -t tmpfs -o size={bytes} tmpfs {home}"),
            Disk::Ext4(bytes) => {
                on_loop_device(bytes, "mkfs.ext4 -q -b 4096 -m 0 -E lazy_itable_init=0")
            }
            Disk::Xfs(bytes) => on_loop_device(bytes, "mkfs.xfs -q"),
            Disk::Btrfs(bytes) => on_loop_device(bytes, "mkfs.btrfs -q"),
        };
        self.shell(&format!("mkdir {home}; {mount}")).succeeds();
        self.replug(index);
    }

    pub(crate) fn backend(&self, index: usize) -> PathBuf {
        self.path(format!("d{index}"))
    }

    /// Says which backends belong to the pool after it has gained or lost some.
    pub(crate) fn set_members(&self, members: impl IntoIterator<Item = usize>) {
        *self.members.lock() = members.into_iter().collect();
    }

    pub(crate) fn members(&self) -> Vec<usize> {
        self.members.lock().clone()
    }

    /// The members as arguments: `d0 d1 d2`.
    pub(crate) fn dirs(&self) -> String {
        self.members.lock().iter().map(|index| format!("d{index}")).collect::<Vec<_>>().join(" ")
    }

    /// Makes the helpers open the pool with the key in the file `name`.
    pub(crate) fn use_key_file(&self, name: &str) {
        *self.key_file.lock() = Some(name.to_owned());
    }

    /// The arguments that open the unmounted pool: its members, and its key if it has one.
    pub(crate) fn dirs_and_key(&self) -> String {
        match &*self.key_file.lock() {
            Some(name) => format!("--key-file {name} {}", self.dirs()),
            None => self.dirs(),
        }
    }

    pub(crate) fn mount_point(&self) -> PathBuf {
        self.path("mnt")
    }

    /// The path of `name` inside the mount.
    pub(crate) fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mount_point().join(name)
    }

    #[track_caller]
    pub(crate) fn mount(&self) {
        self.mount_with("");
    }

    /// Mounts with `-o options`.
    #[track_caller]
    pub(crate) fn mount_with(&self, options: &str) {
        self.mount_in("", options);
    }

    /// The same, with the arguments of `env` that make the daemon's environment.
    #[track_caller]
    pub(crate) fn mount_in(&self, environment: &str, options: &str) {
        let options = if options.is_empty() { String::new() } else { format!("-o {options}") };
        let mount =
            format!("env {environment} twillfs mount -f {options} {} mnt", self.dirs_and_key());
        let daemon = self.serve(&mount, "mnt");
        self.daemons.lock().push(daemon);
    }

    /// Unmounts, and checks that the daemon ends well.
    #[track_caller]
    pub(crate) fn unmount(&self) {
        self.try_unmount().succeeds();
        self.daemon().wait().succeeds();
    }

    /// Runs `twillfs unmount` and returns what it said.
    pub(crate) fn try_unmount(&self) -> Outcome {
        // A child that another test is spawning holds copies of our descriptors for a moment.
        for _ in 0..20 {
            let outcome = self.twillfs("unmount mnt");
            if outcome.status.success() || !self.is_mount_point("mnt") {
                return outcome;
            }
            thread::sleep(Duration::from_millis(100));
        }
        self.twillfs("unmount mnt")
    }

    /// Starts over with cold caches and default options.
    #[track_caller]
    pub(crate) fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// The daemon of the latest mount.
    pub(crate) fn daemon(&self) -> Process {
        self.daemons.lock().last().expect("the pool was never mounted").clone()
    }

    /// Sends the daemon SIGKILL and clears away its dead mount.
    ///
    /// Paths under `mnt` then lead to the bare directory: stop writing by path at the first error.
    #[track_caller]
    pub(crate) fn kill(&self) {
        self.kill_leaving_mount();
        self.detach("mnt");
    }

    /// Sends the daemon SIGKILL. Every call under `mnt` fails until `detach("mnt")`.
    #[track_caller]
    pub(crate) fn kill_leaving_mount(&self) {
        let daemon = self.daemon();
        assert!(daemon.is_running(), "the daemon had already ended: {}", daemon.wait());
        daemon.signal(Signal::KILL);
        daemon.wait();
    }

    /// Makes all that was written so far durable, as any `fsync` does.
    #[track_caller]
    pub(crate) fn sync(&self) {
        File::open(self.mount_point()).unwrap().sync_all().unwrap();
    }

    /// Takes a backend away: a directory by `mv`, a filesystem by `umount -l`.
    #[track_caller]
    pub(crate) fn unplug(&self, index: usize) {
        if self.is_mount_point(self.backend(index)) {
            self.detach(self.backend(index));
        } else {
            fs::rename(self.backend(index), self.home(index)).unwrap();
        }
    }

    #[track_caller]
    pub(crate) fn replug(&self, index: usize) {
        if self.is_mount_point(self.home(index)) {
            mount_bind(self.home(index), self.backend(index)).unwrap();
        } else {
            fs::rename(self.home(index), self.backend(index)).unwrap();
        }
    }

    /// Unplugs some backends for the length of `action`.
    #[track_caller]
    pub(crate) fn without(&self, lost: &[usize], action: impl FnOnce()) {
        lost.iter().for_each(|&index| self.unplug(index));
        action();
        lost.iter().for_each(|&index| self.replug(index));
    }

    /// Where a backend's files are while it is unplugged.
    pub(crate) fn home(&self, index: usize) -> PathBuf {
        self.path(format!("disks/d{index}"))
    }

    /// The status of the mount if there is one, else of the backends.
    #[track_caller]
    pub(crate) fn status(&self) -> Status {
        let pool = if self.is_mount_point("mnt") { "mnt".to_owned() } else { self.dirs_and_key() };
        Status::parse(&self.twillfs(&format!("status --json {pool}")))
    }

    /// Waits until every backend is online and no job is left.
    #[track_caller]
    pub(crate) fn wait_until_healthy(&self) {
        wait_until("the pool is healthy", || {
            let status = self.status();
            status.state == "healthy" && status.jobs.is_empty()
        });
    }

    /// Unmounts and runs `check`, which must find nothing wrong but that `lost` are unplugged.
    #[track_caller]
    pub(crate) fn unmount_and_check(&self, lost: &[usize]) {
        self.unmount();
        self.twillfs(&format!("check {}", self.dirs_and_key())).exits(if lost.is_empty() {
            0
        } else {
            3
        });
    }

    /// Runs `check` on the unmounted pool, which must find nothing wrong.
    #[track_caller]
    pub(crate) fn check(&self) {
        self.twillfs(&format!("check {}", self.dirs_and_key())).succeeds();
    }
}

impl Deref for Pool {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let logs: Vec<_> = self.daemons.lock().iter().map(Process::stderr).collect();
        let daemon_panicked = logs.iter().any(|log| log.contains("panicked"));
        if daemon_panicked || thread::panicking() {
            for (number, log) in (1..).zip(&logs) {
                if number + 3 > logs.len() || log.contains("panicked") {
                    println!("log of mount {number} of {}:\n{log}", logs.len());
                }
            }
        }
        assert!(!daemon_panicked || thread::panicking(), "the daemon panicked");
    }
}
