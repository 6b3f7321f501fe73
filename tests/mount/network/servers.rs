//! Gluster's servers, in namespaces that have no network but loopback.

use crate::harness::*;

/// Reserved for documentation, and here an address of loopback.
const ADDRESS: &str = "192.0.2.1";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/network/glusterd.sh");
pub(super) const ALL: [usize; 3] = [0, 1, 2];

/// Three volumes as `docs/network.md` makes them, each of one brick with a process of its own.
pub(super) struct Servers<'a> {
    pool: &'a Pool,
    namespaces: Process,
}

impl<'a> Servers<'a> {
    /// Starts them, and mounts each for both hosts.
    pub(super) fn start(pool: &'a Pool) -> Self {
        let unshare = "unshare --mount --net --pid --fork --kill-child --mount-proc";
        let namespaces = pool.start(&format!("{unshare} '{SCRIPT}' {ADDRESS}"));
        let servers = Self { pool, namespaces };
        wait_until("glusterd answers", || {
            assert!(servers.namespaces.is_running(), "{}", servers.namespaces.wait());
            // Until then the namespaces may not be there, and the command would run outside.
            pool.path("gluster/glusterd.pid").exists()
                && servers.inside("gluster volume list").status.success()
        });
        for index in ALL {
            let brick = pool.home(index).display().to_string();
            servers.gluster(&format!("volume create v{index} \"{ADDRESS}:{brick}\" force"));
            servers.gluster(&format!("volume set v{index} client.strict-locks on"));
            servers.gluster(&format!("volume start v{index}"));
        }
        for name in ALL.into_iter().flat_map(mount_points) {
            let network = format!("nsenter --net=/proc/{}/ns/net", servers.namespaces.pid());
            let volume = format!("--volfile-server {ADDRESS} --volfile-id v{}", &name[1..]);
            let paths = format!("--log-file \"$PWD/gluster/{name}.log\" \"$PWD/{name}\"");
            pool.serve(&format!("{network} glusterfs --no-daemon {volume} {paths}"), &name);
        }
        servers.wait_until_connected(&ALL, true);
        servers
    }

    /// Kills bricks, which forget their locks.
    pub(super) fn stop(&self, indices: &[usize]) {
        for index in indices {
            self.inside(&format!("kill -KILL $(cat /run/gluster/vols/v{index}/*.pid)")).succeeds();
        }
        self.wait_until_connected(indices, false);
    }

    pub(super) fn resume(&self, indices: &[usize]) {
        for index in indices {
            // glusterd may not have heard yet that the brick is gone.
            wait_until("the brick is started", || {
                self.gluster(&format!("volume start v{index} force"));
                let script = format!("kill -0 $(cat /run/gluster/vols/v{index}/*.pid)");
                self.inside(&script).status.success()
            });
        }
        self.wait_until_connected(indices, true);
    }

    fn wait_until_connected(&self, indices: &[usize], is_connected: bool) {
        for name in indices.iter().copied().flat_map(mount_points) {
            wait_until(&format!("the client at {name} has noticed"), || {
                rustix::fs::statvfs(self.pool.path(&name)).is_ok() == is_connected
            });
        }
    }

    fn gluster(&self, arguments: &str) {
        self.inside(&format!("gluster --mode=script {arguments}")).succeeds();
    }

    fn inside(&self, script: &str) -> Outcome {
        let files = format!("/proc/{}/ns", self.namespaces.pid());
        let which = format!("--mount={files}/mnt --net={files}/net --pid={files}/pid_for_children");
        self.pool.shell(&format!("nsenter {which} bash -c '{script}'"))
    }
}

/// Where the two hosts mount a volume.
fn mount_points(index: usize) -> [String; 2] {
    [format!("d{index}"), format!("e{index}")]
}

impl Drop for Servers<'_> {
    /// The bricks end with their namespace, and have to before their directories are removed.
    fn drop(&mut self) {
        if let Ok(pid) = std::fs::read_to_string(self.pool.path("gluster/glusterd.pid"))
            && self.namespaces.is_running()
        {
            self.inside(&format!("kill -KILL {pid}"));
            self.namespaces.wait();
        }
    }
}
