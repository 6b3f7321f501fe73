//! Two hosts and one pool. The first has the backends at `d0` to `d2`, the second at `e0` to `e2`.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

/// A daemon that the test stops would otherwise hold up the other tests' `sync`.
const OPTIONS: &str = "nosyncfs,commit=600";
const SECOND_HOSTS_FILES: [u64; 3] = [100, 70 * KIB, 2 * MIB];

pub(super) struct Hosts<'a> {
    pool: &'a Pool,
    synced: Files,
}

impl<'a> Hosts<'a> {
    /// The first host makes the pool, syncs some files, and writes one that it does not sync.
    pub(super) fn start_first(pool: &'a Pool) -> Self {
        install_recorder(pool);
        pool.twillfs("create d0 d1 d2").succeeds();
        pool.mount_with(&format!("{OPTIONS},on_event=record"));
        let synced = Files::write(&pool.at("first"), 1, [100, MIB]);
        fs::write(pool.at("unsynced"), "lost").unwrap();
        Self { pool, synced }
    }

    /// Suspends the first host with an `fsync` on its way, which it takes up as soon as it wakes.
    pub(super) fn freeze_first(&self) {
        let script = "exec 3>>mnt/unsynced; echo ready; until [ -e frozen ]; do sleep 0.02; done
                      dd conv=fsync </dev/null >&3 && touch acknowledged";
        let writer = self.pool.start(&format!("bash -c '{script}'"));
        wait_until("the file is open", || writer.stdout().contains("ready"));
        self.pool.daemon().signal(Signal::STOP);
        fs::write(self.pool.path("frozen"), "").unwrap();
    }

    /// The second host mounts the pool, and syncs files of its own. Returns its daemon.
    pub(super) fn start_second(&self) -> Process {
        let daemon =
            self.pool.serve(&format!("twillfs mount -f -o {OPTIONS} e0 e1 e2 other"), "other");
        for (path, seed, len) in (0..).zip(SECOND_HOSTS_FILES).map(second_hosts_file) {
            write_file(&self.pool.path("other").join(path), seed, len);
            self.pool.shell("sync other").succeeds();
        }
        daemon
    }

    pub(super) fn unmount_second(&self, daemon: &Process) {
        wait_until("the second host has unmounted", || {
            self.pool.twillfs("unmount other");
            !self.pool.is_mount_point("other")
        });
        daemon.wait().succeeds();
    }

    /// Requires that from `wake` to its unmount the first host changes no byte, acknowledges
    /// nothing, and says why it has stopped.
    pub(super) fn first_gives_way(&self, wake: impl FnOnce()) {
        let pool = self.pool;
        let script = "find disks/d?/{label.?,catalog,segments} -type f | sort | xargs sha256sum";
        let before = pool.shell(script).succeeds().stdout;
        wake();
        pool.shell("echo more >>mnt/unsynced; sync mnt/unsynced")
            .exits(1)
            .says("Input/output error");
        assert_eq!(pool.shell(script).succeeds().stdout, before, "the first host has written");

        wait_for_event(pool, "taken-over|");
        assert!(pool.daemon().stderr().contains("another host has taken the pool over"));
        assert_eq!(pool.status().json["taken_over"], true);
        let status = pool.twillfs("status mnt").exits(4).says("another host has taken it over");
        assert!(!status.says("  twillfs unmount ").stdout.contains("replace"));
        pool.twillfs("status --prometheus mnt | grep ^twillfs_taken_over").says("} 1\n");
        // A careless administrator might try these next.
        for command in ["replace mnt --backend d0 --with d3", "scrub mnt", "snapshot create mnt"] {
            pool.twillfs(command).exits(1).says("another host has taken the pool over");
        }
        pool.try_unmount().exits(1).says("could not be made durable: another host");
        pool.daemon().wait().exits(1);
        assert_eq!(pool.shell(script).succeeds().stdout, before, "the first host has written");
        assert!(!pool.path("acknowledged").exists());
    }

    /// With both hosts gone, the first mounts again, and finds what either has synced.
    pub(super) fn nothing_is_lost(&self) {
        self.pool.check();
        self.pool.mount();
        self.synced.verify();
        for (path, seed, len) in (0..).zip(SECOND_HOSTS_FILES).map(second_hosts_file) {
            verify_file(&self.pool.at(path), seed, len);
        }
        self.pool.unmount();
    }
}

fn second_hosts_file((index, len): (u64, u64)) -> (String, u64, u64) {
    (format!("second-{index}"), 100 + index, len)
}
